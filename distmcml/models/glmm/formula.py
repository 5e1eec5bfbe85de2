"""lme4's formulas, split into response, fixed effects, offsets and random terms."""

import ast
from typing import NamedTuple

from distmcml.errors import InputError
from distmcml.formulas.syntax import (
    FormulaError,
    arguments_of,
    brackets,
    column_name,
    explaining,
    parse,
    spelled,
)
from distmcml.models.design import Covariates

_EXAMPLE = "y ~ x + (1|group)"


class RandomTerm(NamedTuple):
    """A term `(effects | a:b)` or, with `is_split`, `(effects || a:b)`; `text` is its left side."""

    effects: Covariates
    text: str
    grouping: tuple[str, ...]
    is_split: bool


def _responses(node: ast.expr) -> list[ast.expr]:
    if (both := arguments_of(node, "cbind")) is None:
        return [node]
    if len(both) != 2:
        raise FormulaError("cbind takes two counts, the successes and the failures.")
    return both


def _groupings(node: ast.expr) -> list[tuple[str, ...]]:
    """`a/b` is `a` and `a:b`."""
    match node:
        case ast.BinOp(left, ast.Div(), right):
            outer = _groupings(left)
            return [*outer, *(outer[-1] + inner for inner in _groupings(right))]
        case ast.BinOp(left, ast.MatMult(), right):
            return [one + two for one in _groupings(left) for two in _groupings(right)]
    parts = arguments_of(node, "factor", "C", "interaction") or [node]
    names = [column_name(part) for part in parts]
    if None in names or (isinstance(node, ast.Call) and node.keywords):
        raise FormulaError(
            f"the grouping {spelled(node)!r} must be a column, or columns as a:b or a/b."
        )
    return [tuple(map(str, names))]


def with_offset(formula: str, offset: str | None) -> str:
    if offset is None:
        return formula
    if not isinstance(offset, str) or not offset.strip() or "~" in offset:
        raise InputError(
            "offset must be an expression in the data's columns, such as 'log(hours)', not "
            f"{str(offset)[:40]!r}."
        )
    parse(formula, _EXAMPLE)
    parse(f"~ {offset}", "log(hours)")
    return f"{formula} + offset({offset.strip()})"


def _zero_formula(text: str) -> Covariates | None:
    response, terms = parse(text, "~ x")
    if response is not None:
        raise InputError(f"The ziformula {text!r} must have no response, as in '~ x'.")
    found = Covariates(text, terms)
    if found.terms.random:
        raise InputError(f"The ziformula {text!r} can have only fixed effects. Drop the others.")
    if found.terms.terms or found.terms.has_intercept:
        return found
    if found.terms.offsets:
        raise InputError(f"The ziformula {text!r} needs a coefficient, such as the intercept.")
    return None


class MixedFormula:
    """A parsed formula. `responses` has one expression, or the successes and the failures.

    `zero` is the formula of zero-inflation, if there is any.
    """

    def __init__(self, text: str, ziformula: str | None = None) -> None:
        self.text, self.zero = text, None if ziformula is None else _zero_formula(ziformula)
        response, terms = parse(text, _EXAMPLE)
        if response is None:
            raise InputError(f"The formula {text!r} must have the form {_EXAMPLE!r}.")
        with explaining(text):
            self.responses = _responses(response)
            self.fixed = Covariates(text, terms, column_name(response) or "")
            self.random = [each for node in self.fixed.terms.random for each in self._random(node)]

    def _random(self, node: ast.expr) -> list[RandomTerm]:
        left, right = (each for each in ast.iter_child_nodes(node) if isinstance(each, ast.expr))
        effects, is_split = Covariates(self.text, left), isinstance(node, ast.BoolOp)
        if not brackets(node) or effects.terms.random or effects.terms.offsets:
            raise FormulaError("write each random term in its own brackets, as + (1|group).")
        return [RandomTerm(effects, spelled(left), each, is_split) for each in _groupings(right)]
