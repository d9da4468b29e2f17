"""From a formula's text to its tree. docs/reference/formulas.md gives the grammar."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NoReturn

from hybrid_mpi.common.errors import InputError
from hybrid_mpi.files.limits import MAX_FORMULA_CHARACTERS, MAX_FORMULA_DEPTH

BITWISE = ("&", "|", "^")
_OR, _AND, _NOT, _COMPARE, _UNARY = 1, 2, 3, 4, 11
_BINDING = {
    "or": _OR,
    "and": _AND,
    **dict.fromkeys(("<", "<=", ">", ">=", "==", "!=", "in", "not"), _COMPARE),
    **{"|": 5, "^": 6, "&": 7, "<<": 8, ">>": 8, "+": 9, "-": 9, "*": 10, "/": 10, "//": 10, "%": 10},
    "**": 12,
}
_SPELLINGS = {"&&": "and", "||": "or", "=": "==", "<>": "!=", "≠": "!=", "≤": "<=", "≥": ">="}
_SPELLINGS |= {"−": "-", "×": "*"}
_TOKEN = re.compile(
    r"""\s*(?:
      (?P<number>(?:0x[0-9a-f]+|0b[01]+|(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[ed][-+]?[0-9]+)?)(?![\w.]))
    | (?P<sign>\*\*|//|<<|>>|<=|>=|==|!=|<>|&&|\|\||[-+*/%&|^~!<>=()\[\],≠≤≥−×]|(?:and|or|not|in)(?![\w.]))
    | (?P<word>\w+(?:\.\w+)*)
    | (?P<text>'[^']*'|"[^"]*")
    | (?P<column>`[^`]+`|\$[0-9]+)
    )""",
    re.VERBOSE | re.IGNORECASE,
)


@dataclass(frozen=True)
class Node:
    """One node of a parsed formula.

    `kind` is an operator, or one of number, text, word, column, index, call, compare and in.
    """

    kind: str
    parts: tuple["Node", ...] = ()
    value: Any = None
    grouped: bool = False  # written in parentheses
    depth: int = 1

    def walk(self) -> Iterator["Node"]:
        yield self
        for part in self.parts:
            yield from part.walk()

    def bit_operands(self, *, grouped: bool = True) -> Iterator["Node"]:
        """What a run of bitwise operators works on. With `grouped`, parentheses are looked into."""
        for part in self.parts:
            if part.kind in (*BITWISE, "~") and (grouped or not part.grouped):
                yield from part.bit_operands(grouped=grouped)
            else:
                yield part

    def sets_high_bits(self) -> bool:
        """Whether the bits that no operand has come out set."""
        if self.kind not in (*BITWISE, "~"):
            return False
        count = sum(part.sets_high_bits() for part in self.parts)
        return {"~": count == 0, "&": count == 2, "|": count > 0, "^": count == 1}[self.kind]


def parse(text: str) -> Node:
    if len(text) > MAX_FORMULA_CHARACTERS:
        raise InputError(f"has {len(text):,} characters, and the limit is {MAX_FORMULA_CHARACTERS:,}.")
    return _Parser(text.strip()).whole()


def _too_deep() -> NoReturn:
    raise InputError(f"is nested deeper than the limit of {MAX_FORMULA_DEPTH} operations. Split it.")


def _node(kind: str, *parts: Node, value: Any = None) -> Node:
    depth = 1 + max((part.depth for part in parts), default=0)
    if depth > MAX_FORMULA_DEPTH:
        _too_deep()
    return Node(kind, parts, value, depth=depth)


def _number(word: str) -> int | float:
    word = word.lower()
    if word.startswith(("0x", "0b")):
        if (number := int(word, 0)) >= 2**64:
            raise InputError(f"{word[:30]} has more than 64 bits.")
        return number
    # Identifiers and flags have more digits than a float.
    return int(word) if word.isdecimal() and int(word) < 2**64 else float(word.replace("d", "e"))


class _Parser:
    def __init__(self, text: str) -> None:
        self._text, self._end, self._depth = text, 0, 0
        self._kind = self._word = ""
        self._advance()

    def whole(self) -> Node:
        tree = self._expression(0)
        if self._kind != "end":
            self._stop("an operator")
        return tree

    def _advance(self) -> str:
        passed, self._start = self._word, self._end
        if match := _TOKEN.match(self._text, self._start):
            self._kind, self._end = str(match.lastgroup), match.end()
            self._word = match[self._kind]
            if self._kind == "sign":
                self._word = _SPELLINGS.get(self._word, self._word.lower())
        else:
            self._kind, self._word = "end" if self._start == len(self._text) else "unknown", ""
        return passed

    def _stop(self, expected: str) -> NoReturn:
        rest = self._text[self._start :].strip()
        where = f"at {rest[:20]!r}" if rest else "at its end"
        raise InputError(
            f"is not understood: {expected} is expected {where}. "
            "Text goes in quotes, and an unusual column name in `backticks`."
        )

    def _takes(self, *signs: str) -> str | None:
        return self._advance() if self._kind == "sign" and self._word in signs else None

    def _needs(self, *signs: str) -> str:
        return self._takes(*signs) or self._stop(" or ".join(map(repr, signs)))

    def _binding(self) -> int:
        return _BINDING.get(self._word, 0) if self._kind == "sign" else 0

    def _expression(self, above: int) -> Node:
        self._depth += 1
        if self._depth > MAX_FORMULA_DEPTH:
            _too_deep()
        left = self._operand()
        while (binding := self._binding()) > above:
            if binding == _COMPARE:
                left = self._comparison(left)
            else:
                sign = self._advance()
                left = _node(sign, left, self._expression(_UNARY - 1 if sign == "**" else binding))
        self._depth -= 1
        return left

    def _comparison(self, left: Node) -> Node:
        if word := self._takes("in", "not"):
            if word == "not":
                self._needs("in")
            closing = ")" if self._needs("(", "[") == "(" else "]"
            member = _node("in", left, *self._list(closing))
            if self._binding() == _COMPARE:
                self._stop("'and' or 'or'")
            return _node("not", member) if word == "not" else member
        operands, signs = [left], []
        while self._binding() == _COMPARE:
            signs.append(self._needs("<", "<=", ">", ">=", "==", "!="))
            operands.append(self._expression(_COMPARE))
        return _node("compare", *operands, value=tuple(signs))

    def _list(self, closing: str) -> list[Node]:
        items = [self._expression(0)]
        while self._needs(",", closing) == "," and not self._takes(closing):
            items.append(self._expression(0))
        return items

    def _operand(self) -> Node:
        if sign := self._takes("not", "!", "~", "-", "+"):
            operand = self._expression(_NOT if sign == "not" else _UNARY)
            return operand if sign == "+" else _node({"!": "not", "-": "negative"}.get(sign, sign), operand)
        if self._takes("("):
            inner = self._expression(0)
            self._needs(")")
            return replace(inner, grouped=True)
        kind = self._kind
        if kind not in ("number", "text", "word", "column"):
            self._stop("a column or a number")
        word = self._advance()
        if kind in ("number", "text"):
            return _node(kind, value=_number(word) if kind == "number" else word[1:-1])
        if kind == "word" and self._takes("("):
            return _node("call", *self._list(")"), value=word)
        name = _node(kind, value=word if kind == "word" else word[1:].removesuffix("`"))
        indices = []
        while self._takes("["):
            indices += [self._index(item) for item in self._list("]")]
        return _node("index", name, value=tuple(indices)) if indices else name

    def _index(self, item: Node) -> int:
        sign, number = (-1, item.parts[0]) if item.kind == "negative" else (1, item)
        if number.kind != "number" or not isinstance(number.value, int):
            raise InputError("an index in square brackets must be a whole number, counted from 0.")
        return sign * number.value
