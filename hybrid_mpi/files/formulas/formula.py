"""A formula or a cut, tied to the columns of one table."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial, reduce
from itertools import islice, pairwise

import numpy as np

from hybrid_mpi.common.errors import InputError, suggest
from hybrid_mpi.files.formats.base import Columns, Table
from hybrid_mpi.files.formats.text_cells import MISSING, to_number
from hybrid_mpi.files.formulas import arithmetic
from hybrid_mpi.files.formulas.arithmetic import FUNCTIONS, Value
from hybrid_mpi.files.formulas.syntax import BITWISE, Node, parse
from hybrid_mpi.files.limits import MAX_FORMULA_CHARACTERS

Step = Callable[[Columns], Value]
_CONSTANTS = {"pi": math.pi, "inf": math.inf, "nan": math.nan, "true": 1, "false": 0}
_CONDITIONS = ("compare", "in", "and", "or", "not")
_GUARDS = ("compare", "in", "<<", ">>", *BITWISE)
_SIGN = re.compile("(<=|>=|==|!=|<|>|=)")


def _apply(function: Callable[..., Value], *steps: Step) -> Step:
    def step(chunk: Columns) -> Value:
        result = function(*(part(chunk) for part in steps))
        if np.ndim(result) or not isinstance(result, np.ndarray | np.generic):
            return result
        return float(result) if result.dtype.kind == "f" else int(result)

    return step


def _bare(word: str) -> str:
    return word.lower().removeprefix("np.").removeprefix("numpy.")


class Formula:
    """Call it on a chunk that holds its `numbers` and `texts`. `setting` names it in faults."""

    def __init__(
        self, table: Table, text: str, setting: str, *, condition: bool = False, tree: Node | None = None
    ) -> None:
        self.text, self._table, self.setting, self._is_cut = text, table, setting, condition
        self.numbers: list[str] = []
        self.texts: list[str] = []
        self.operands: list[Step] = []  # the columns whose marks for missing data would reach the result
        self.excludes_text = False
        with self._named():
            # A column's name, whatever its characters, is never taken for a formula.
            self._tree = tree = tree or (Node("column", value=text) if table.has(text) else parse(text))
            self._step = self._condition(tree) if condition else self._number(tree)
            if not self.columns:
                raise InputError("uses no column. A column's number is written as in $3.")
        if any(
            node.kind in _GUARDS or _bare(str(node.value)) in ("clip", "max", "min") for node in tree.walk()
        ):
            self.operands = []

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*self.numbers, *self.texts]))

    @property
    def label(self) -> str:
        return self.columns[0] if self._tree.kind == "column" else self.text

    def __call__(self, chunk: Columns) -> np.ndarray:
        """Whether each row passes, for a condition; else floats, with NaN where there is no value."""
        with self._named(), np.errstate(all="ignore"):
            result = self._step(chunk)
            return np.asarray(result == 1 if self._is_cut else result.astype(float))

    @contextmanager
    def _named(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            shown = self.text if len(self.text) < 100 else f"{self.text[:90]}…"
            raise InputError(*(f"{self.setting} {shown!r}: {fault}" for fault in error.args)) from None

    def _names_column(self, node: Node) -> bool:
        return node.kind == "column" or (node.kind == "word" and self._table.has(node.value))

    def _is_constant(self, node: Node) -> bool:
        return not any(part.kind == "index" or self._names_column(part) for part in node.walk())

    def _is_condition(self, node: Node) -> bool:
        if node.kind not in (*BITWISE, "~"):
            return node.kind in _CONDITIONS or (node.kind == "call" and _bare(node.value) in arithmetic.TESTS)
        leaves = list(node.bit_operands())
        # Text stores flags as 0 and 1, whose bitwise ~ would be −1 and −2.
        only_flags = node.sets_high_bits() and not any(map(self._is_constant, leaves))
        return only_flags or any(map(self._is_condition, leaves))

    def _column(self, node: Node, *, as_text: bool) -> tuple[str, Step]:
        name = self._table.find(node.value, self.setting)
        (self.texts if as_text else self.numbers).append(name)
        return name, lambda chunk: chunk[name]

    def _holds_text(self, node: Node) -> bool:
        return self._names_column(node) and self._table.holds_text(self._table.find(node.value, self.setting))

    def _is_blank(self, column: Node, word: Node) -> bool:
        """A column that starts with empty cells may yet hold the text `word`."""
        if not self._names_column(column) or self._names_column(word) or _bare(word.value) in _CONSTANTS:
            return False
        name = self._table.find(column.value, self.setting)
        return all(np.isnan(chunk[name]).all() for chunk in islice(self._table.chunks([name]), 1))

    def _condition(self, node: Node) -> Step:
        kind, parts = node.kind, node.parts
        if kind == "compare":
            self._refuse_unclear_grouping(node)
            return _all("and", list(map(self._comparison, node.value, *zip(*pairwise(parts), strict=True))))
        if kind == "in":
            return _all("or", [self._comparison("==", parts[0], item) for item in parts[1:]])
        if kind in ("not", "~"):
            return _apply(arithmetic.negate, self._condition(parts[0]))
        if kind == "&" and any(map(self._is_constant, parts)) and not self._is_condition(node):
            return _apply(partial(arithmetic.compare, "!="), self._number(node), lambda _: 0)
        if kind in ("and", "or", *BITWISE):
            return _all(kind, list(map(self._condition, parts)))
        if self._is_constant(node):
            self._number(node)  # a misspelt column is the likelier fault
            raise InputError("has a condition without a column. A column's number is written as in $3.")
        if self._holds_text(node):
            name, read = self._column(node, as_text=True)
            return _apply(
                lambda values: arithmetic.flags_in_text(name, arithmetic.single(name, values)), read
            )
        return _apply(arithmetic.as_condition, self._call(node) if kind == "call" else self._number(node))

    def _refuse_unclear_grouping(self, node: Node) -> None:
        """Refuse a < 1 & b < 2: as in Python, & binds tighter than <, which is rarely what is meant."""
        for at, part in enumerate(node.parts):
            if part.kind in BITWISE and not part.grouped:
                variables = sum(not self._is_constant(leaf) for leaf in part.bit_operands(grouped=False))
                if variables > (at == 0):
                    raise InputError(
                        f"it is unclear what {part.kind} joins. Add parentheses, or write 'and' or 'or'."
                    )

    def _comparison(self, sign: str, left: Node, right: Node) -> Step:
        if left.kind == "text":
            left, right = right, left
        named = right.kind in ("word", "column") and sign in ("==", "!=")
        if right.kind == "text" or (named and (self._holds_text(left) or self._is_blank(left, right))):
            return self._text_comparison(sign, left, right)
        steps = self._number(left), self._number(right)
        if self._is_constant(left) and self._is_constant(right):
            raise InputError("compares two numbers. A column's number is written as in $3.")
        if any(self._is_constant(x) and _bare(str(x.value)) == "nan" for x in (left, right)):
            raise InputError("nothing can be compared with NaN. Use isnan(…).")
        return _apply(partial(arithmetic.compare, sign), *steps)

    def _text_comparison(self, sign: str, left: Node, right: Node) -> Step:
        if sign not in ("==", "!=") or left.kind not in ("word", "column"):
            raise InputError("text can only be compared with a column, by ==, != or in.")
        name, read = self._column(left, as_text=True)
        read = _apply(partial(arithmetic.single, name), read)
        if right.kind == "column":
            return _apply(arithmetic.COMPARISONS[sign], read, self._column(right, as_text=True)[1])
        if right.kind == "word" and self._holds_text(right):
            raise InputError(f"write '{right.value}' for that text, or `{right.value}` for that column.")
        self.excludes_text |= sign == "!="
        # An accent is one character on most systems, and two on macOS.
        spellings = [right.value, *(unicodedata.normalize(form, right.value) for form in ("NFC", "NFD"))]
        return _apply(partial(np.isin, test_elements=spellings, invert=sign == "!="), read)

    def _number(self, node: Node) -> Step:
        kind = node.kind
        if self._is_condition(node):
            return self._condition(node)
        if kind == "text":
            raise InputError(f"{node.value!r} is text. A column's name goes bare, or in `backticks`.")
        if kind == "number":
            return lambda _: node.value
        if kind == "word" and not self._names_column(node) and _bare(node.value) in _CONSTANTS:
            return lambda _: _CONSTANTS[_bare(node.value)]
        if kind in ("word", "column", "index"):
            self.operands.append(step := self._operand(node))
            return step if self._is_cut else _apply(arithmetic.without_sentinels, step)
        if kind == "call":
            return self._call(node)
        steps = list(map(self._number, node.parts))
        if kind == "negative":
            return _apply(partial(arithmetic.calculate, "-", 0), *steps)
        if kind == "~":
            return _apply(arithmetic.invert_bits, *steps)
        on_bits = kind in (*BITWISE, "<<", ">>")
        return _apply(partial(arithmetic.combine_bits if on_bits else arithmetic.calculate, kind), *steps)

    def _operand(self, node: Node) -> Step:
        if node.kind == "index":
            (column,), indices = node.parts, node.value
            spelt_out = column.value + "".join(f"[{at}]" for at in indices)
            if not self._table.has(spelt_out):
                name, read = self._column(column, as_text=(as_text := self._holds_text(column)))
                read = _apply(partial(arithmetic.arrays_in_text, name), read) if as_text else read
                return _apply(lambda values: arithmetic.element(name, values, indices), read)
            node = Node("column", value=spelt_out)
        name, read = self._column(node, as_text=False)
        return _apply(partial(arithmetic.single, name), read)

    def _call(self, node: Node) -> Step:
        name = _bare(node.value)
        if name not in FUNCTIONS:
            raise InputError(f"there is no function {node.value!r}. {suggest(name, FUNCTIONS)}")
        function, count = FUNCTIONS[name]
        if len(node.parts) != count:
            raise InputError(f"{name} takes {count} argument{'s' * (count > 1)}, not {len(node.parts)}.")
        first = self._condition if name == "where" else self._number
        return _apply(function, first(node.parts[0]), *map(self._number, node.parts[1:]))


def _all(sign: str, conditions: list[Step]) -> Step:
    return lambda chunk: reduce(partial(arithmetic.join, sign), (step(chunk) for step in conditions))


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
