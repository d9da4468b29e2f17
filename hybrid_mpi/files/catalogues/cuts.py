"""A cut on a catalogue's rows: a formula, or one column's plain comparison, which needs no quotes."""

import math
import re
from contextlib import suppress

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.files.formats.base import Table
from hybrid_mpi.files.formats.text_cells import MISSING, to_number
from hybrid_mpi.files.formulas.formula import Formula
from hybrid_mpi.files.formulas.syntax import BITWISE, Node, parse
from hybrid_mpi.files.limits import MAX_FORMULA_CHARACTERS

_SIGN = re.compile("(<=|>=|==|!=|<|>|=)")


def parse_cut(table: Table, text: str, setting: str) -> Formula:
    plain = _plain_comparison(table, text) if len(text) <= MAX_FORMULA_CHARACTERS else None
    if plain and plain.parts[1].kind == "text" and not text.rstrip().endswith(("'", '"')):
        # Unquoted words are text, unless they make a sound formula: a == b, or kind == star and good.
        column, words = (part.value for part in plain.parts)
        if words.startswith(("`", "$")) and table.has(words.strip("`$")):
            plain = None
        elif table.holds_text(table.find(column, setting)):
            with suppress(InputError):
                if parse(text).kind in ("and", "or", *BITWISE):
                    return Formula(table, text, setting, condition=True)
        elif words.lower() not in MISSING and (table.has(words) or re.search(r"[^\w.]", words)):
            plain = None
    return Formula(table, text, setting, condition=True, tree=plain)


def _plain_comparison(table: Table, text: str) -> Node | None:
    """Such as g-r < 1, 0.1 < 3 <= 0.3 or name == NGC 12, where g-r and 3 are columns."""
    pieces = [piece.strip() for piece in _SIGN.split(text)]
    if len(pieces) not in (3, 5) or not all(pieces):
        return None
    signs, at = tuple("==" if sign == "=" else sign for sign in pieces[1::2]), len(pieces) - 3
    parts = [Node("column", value=x) if k == at else _value(x) for k, x in enumerate(pieces) if k % 2 == 0]
    equality = [sign in ("==", "!=") for sign in signs]
    if not table.has(pieces[at]) or (len(signs) == 2 and any(equality)):
        return None
    if not equality[0] and any(part.kind == "text" for part in parts):
        return None
    return Node("compare", tuple(parts), signs)


def _value(word: str) -> Node:
    if len(word) > 1 and word[0] == word[-1] and word[0] in "'\"":
        return Node("text", value=word[1:-1])
    if re.fullmatch(r"[-+]?\d{1,19}", word):
        return Node("number", value=int(word))
    number = to_number(word)
    return Node("text", value=word) if number is None or math.isnan(number) else Node("number", value=number)
