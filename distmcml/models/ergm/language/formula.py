"""Formulas in the syntax of R, as trees. No part of one is ever passed to `eval`."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from distmcml.errors import InputError

_TOKEN = re.compile(
    r"""\s*(?:(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)L?"""
    r"""|(?P<name>(?:\w+:::?)?(?:[^\W\d]|\.)[\w.]*|`[^`]*`)"""
    r"""|(?P<text>"[^"]*"|'[^']*'|“[^”]*”|‘[^’]*’)"""
    r"""|(?P<sign>%[^%\s]*%|\|>|\|\||&&|\*\*|[<>=!]=|\S))"""
)
# How tightly each operator binds.
_INFIX = {
    **{"~": 1, "|": 2, "||": 2, "&": 3, "&&": 3},
    **dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), 5),
    **{"+": 6, "-": 6, "*": 7, "/": 7, "|>": 8, ":": 9, "^": 11, "**": 11},
}
_PREFIX, _PERCENT = {"~": 1, "!": 4, "-": 10, "+": 10}, 8
_UNSPACED = ":", "^", "/", "%%", "%/%"
_DEEPEST = 40
LITERAL, NAME, CALL, OPERATOR = "literal", "name", "call", "operator"


class Node(NamedTuple):
    """A part of a formula.

    Attributes
    ----------
    kind : str
        LITERAL, NAME, CALL or OPERATOR. Brackets are the operators "(" and "[".
    value : float or str
        The literal, or the name of the variable, function or operator.
    operands, keywords : tuple of Node, dict
        The arguments without names, and those with.
    text : str
        As it was written.
    """

    kind: str
    value: Any
    operands: tuple["Node", ...]
    keywords: dict[str, "Node"]
    text: str

    def is_operator(self, *signs: str, operands: int = 2) -> bool:
        return self.kind == OPERATOR and self.value in signs and len(self.operands) == operands

    def walk(self) -> Iterator["Node"]:
        yield self
        for inner in (*self.operands, *self.keywords.values()):
            yield from inner.walk()

    def bare(self) -> "Node":
        """Without the brackets around it."""
        return self.operands[0].bare() if self.is_operator("(", operands=1) else self


def as_r_text(value: Any) -> str:
    """As R would print it in a name."""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, float):
        return f"{value:.15g}".replace("inf", "Inf").replace("nan", "NA")
    return "NULL" if value is None else str(value)


def spaced(node: Node) -> str:
    """The expression as R writes it back, which is how it names a regression's coefficients."""
    parts = list(map(spaced, node.operands))
    if node.kind == LITERAL:
        return f'"{node.value}"' if isinstance(node.value, str) else as_r_text(node.value)
    if node.kind == NAME:
        return str(node.value)
    if node.kind == CALL:
        parts += [f"{name} = {spaced(each)}" for name, each in node.keywords.items()]
        return f"{node.value}({', '.join(parts)})"
    if node.value in ("(", "["):
        return f"({parts[0]})" if node.value == "(" else f"{parts[0]}[{', '.join(parts[1:])}]"
    if len(parts) == 1:
        return f"{node.value}{parts[0]}"
    return str(node.value if node.value in _UNSPACED else f" {node.value} ").join(parts)


def compact(node: Node) -> str:
    """The expression as it stands in the name of a term."""
    return str(node.value) if node.kind == NAME else "".join(spaced(node).split())


class _Parser:
    """A precedence-climbing parser of R's expressions."""

    def __init__(self, formula: str) -> None:
        self._formula, self._tokens = formula, list(_TOKEN.finditer(formula))
        self._position = self._depth = 0

    def _peek(self, ahead: int = 0) -> str:
        tokens = self._tokens[self._position + ahead : self._position + ahead + 1]
        return tokens[0][0].strip() if tokens else ""

    def _fail(self, wanted: str) -> InputError:
        rest = self._formula[self._tokens[self._position].start() :].strip() if self._peek() else ""
        found = f"at {rest[:30]!r}" if rest else "at its end"
        return InputError(f"The formula {self._formula[:200]!r} needs {wanted} {found}.")

    def _skip(self, sign: str) -> bool:
        self._position += (is_there := self._peek() == sign)
        return is_there

    def _take(self, kind: str) -> str | None:
        found = self._tokens[self._position][kind] if self._peek() else None
        self._position += found is not None
        return found

    def _node(self, first: int, kind: str, value: Any, *operands: Node, **keywords: Node) -> Node:
        text = self._formula[self._tokens[first].start() : self._tokens[self._position - 1].end()]
        return Node(kind, value, operands, keywords, text.strip())

    def whole(self) -> Node:
        found = self._expression(0)
        if self._peek():
            raise self._fail("'+' between its terms")
        return found

    def _binding(self) -> int:
        sign = self._peek()
        return _PERCENT if len(sign) > 1 and sign[0] == "%" else _INFIX.get(sign, 0)

    def _expression(self, weakest: int) -> Node:
        self._depth += 1
        if self._depth > _DEEPEST:
            raise self._fail("less nesting")
        first, left = self._position, self._operand()
        while (binding := self._binding()) > weakest:
            sign = str(self._take("sign")).replace("**", "^")
            right = self._expression(binding - 2 * (sign == "^"))
            if sign in ("|>", "%>%") and right.kind == CALL:
                piped = self._node(first, CALL, right.value, left, *right.operands)
                left = piped._replace(keywords=right.keywords)
            else:
                left = self._node(first, OPERATOR, sign, left, right)
        self._depth -= 1
        return left

    def _operand(self) -> Node:
        first = self._position
        if (sign := self._peek()) in _PREFIX:
            self._position += 1
            inner = self._expression(_PREFIX[sign])
            return self._node(first, OPERATOR, sign, inner)
        found = self._atom()
        while self._skip("["):
            indices = self._arguments("]")[0]
            found = self._node(first, OPERATOR, "[", found, *indices)
        return found

    def _atom(self) -> Node:
        first = self._position
        if self._skip("("):
            inner = self._expression(0)
            if not self._skip(")"):
                raise self._fail("')'")
            return self._node(first, OPERATOR, "(", inner)
        if number := self._take("number"):
            return self._node(first, LITERAL, float(number))
        if text := self._take("text"):
            return self._node(first, LITERAL, text[1:-1])
        if (name := self._take("name")) is None:
            raise self._fail("a term, a number or a quoted name")
        name = name[1:-1] if name[0] == "`" else name.rpartition(":")[2]
        if not self._skip("("):
            return self._node(first, NAME, name)
        if name == "function":
            self._position = first
            raise self._fail("an expression such as ~log(x), in place of the function")
        operands, keywords = self._arguments(")")
        return self._node(first, CALL, name, *operands)._replace(keywords=keywords)

    def _arguments(self, closer: str) -> tuple[list[Node], dict[str, Node]]:
        operands: list[Node] = []
        keywords: dict[str, Node] = {}
        while not self._skip(closer):
            if self._peek(1) == "=":
                if self._peek() in keywords or not (
                    key := self._take("name") or self._take("text")
                ):
                    raise self._fail("a new argument's name")
                self._position += 1
                keywords[key.strip("`\"'")] = self._expression(0)
            else:
                operands.append(self._expression(0))
            if not self._skip(",") and self._peek() != closer:
                raise self._fail(f"',' or {closer!r}")
        return operands, keywords


def summands(node: Node) -> list[Node]:
    """The parts between plus signs."""
    found = []
    while node.is_operator("+"):
        node, last = node.operands
        found.append(last)
    return [node, *reversed(found)]


def parse(formula: Any) -> list[Node]:
    """The terms of a formula. A network's name, to the left of a tilde, means nothing here."""
    if not isinstance(formula, str):
        raise InputError(f"The formula must be text, such as 'edges + triangle', not {formula!r}.")
    found = _Parser(formula).whole()
    return summands(found.operands[-1] if (found.kind, found.value) == (OPERATOR, "~") else found)
