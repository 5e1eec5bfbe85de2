"""A variable of a formula, as the columns that it brings to a term."""

import ast
import inspect
import unicodedata
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from distmcml.arrays import Floats, Integers
from distmcml.errors import InputError
from distmcml.formulas import vectors
from distmcml.formulas.bases import SPANS_INTERCEPT
from distmcml.formulas.evaluate import Scope
from distmcml.formulas.factors import Contrasted, as_factor, contrast
from distmcml.formulas.syntax import FormulaError, arguments_of, column_name
from distmcml.formulas.terms import MAX_COLUMNS


class VariableCoding(NamedTuple):
    """The columns of the design matrix that code one variable.

    Row i of the data has the columns `values[codes[i]]`, or without codes `values[i]`.
    """

    names: list[str]
    values: Floats
    codes: Integers | None = None

    def matrix(self) -> Floats:
        return self.values if self.codes is None else self.values[self.codes]


class Variable(NamedTuple):
    """A variable of a formula, with its codings.

    A factor has an indicator for each level (`full`), and `contrasts` for where those would repeat
    an earlier term.
    """

    full: VariableCoding
    contrasts: VariableCoding | None = None
    baseline: str | None = None
    # To be told if the baseline is used.
    doubt: str | None = None


def in_locale_order(labels: Iterable[str]) -> list[str]:
    """As R sorts in an English locale: signs, digits and letters, whatever their case or accent."""

    def key(label: str) -> tuple[Any, ...]:
        spread = unicodedata.normalize("NFKD", label)
        bare = [c for c in spread.casefold() if not unicodedata.combining(c)]
        return [(c.isalnum(), c) for c in bare], spread.casefold(), spread.swapcase()

    return sorted(labels, key=key)


def _numeric(name: str, value: Any, size: int) -> Variable:
    matrix = np.asarray(value, float)
    if matrix.ndim == 0:
        matrix = np.full(size, matrix)
    if len(matrix) != size or matrix.ndim > 2:
        raise FormulaError(f"{name} does not give one value for each row.")
    if matrix.ndim == 1:
        return Variable(VariableCoding([name], matrix[:, None]))
    names = [f"{name}[{label}]" for label in getattr(value, "columns", range(matrix.shape[1]))]
    spans = getattr(value, "attrs", {}).get(SPANS_INTERCEPT)
    return Variable(
        VariableCoding(names, matrix), VariableCoding(names[1:], matrix[:, 1:]) if spans else None
    )


def _with_contrasts(name: str, full: VariableCoding, levels: list[Any], given: Any) -> Variable:
    try:
        kind: Any = given() if inspect.isclass(given) else given
        kind = kind if hasattr(kind, "get_coding_matrix") else contrast("custom")(kind)
        table, form = kind.get_coding_matrix(levels), kind.get_factor_format(levels)
    except Exception:  # formulaic's checks raise errors of many kinds
        listed = ", ".join(map(repr, levels[:20]))
        raise FormulaError(f"the contrasts of {name} do not fit its levels, {listed}.") from None
    names = [form.format(name=name, field=label) for label in table.columns]
    coding = VariableCoding(names, table.to_numpy(float), full.codes)
    if not kind.get_spans_intercept(levels, reduced_rank=False):
        return Variable(coding)
    bases = [str(level) for level, row in zip(levels, coding.values, strict=True) if not row.any()]
    return Variable(
        full, coding, bases[0] if issubclass(type(kind), contrast("treatment")) else None
    )


def _factor(name: str, node: ast.expr, value: Any, scope: Scope) -> Variable:
    table, factor = scope.table, as_factor(value).cat.remove_unused_categories()
    codes, levels = factor.cat.codes.to_numpy(), factor.cat.categories.tolist()
    if len(codes) != len(scope.rows):
        raise FormulaError(f"{name} does not give one value for each row.")
    if (codes < 0).any():
        raise InputError(
            f"{table.locate_row(scope.rows[np.argmax(codes < 0)])}: the term {name} has no level "
            f"here ({(codes < 0).sum():,} such row(s)). Give levels or breaks that cover the data."
        )
    if (is_new := ~np.isin(codes[: scope.new_rows], codes[scope.new_rows :])).any():
        raise InputError(
            f"{table.locate_row(int(np.argmax(is_new)))}: {name} is "
            f"{str(levels[codes[np.argmax(is_new)]])[:40]!r}, a level that the fit's data do not "
            "have, and so there is no coefficient for it. Recode it, or remove those rows."
        )
    if not 2 <= len(levels) <= MAX_COLUMNS:
        what = f"the column {name!r}" if column_name(node) else f"the term {name}"
        raise InputError(
            f"{table.source}: {what} has {len(levels):,} different label(s). A categorical "
            f"covariate needs from 2 to {MAX_COLUMNS}, which is the limit of columns."
        )
    full = VariableCoding([f"{name}[{level}]" for level in levels], np.eye(len(levels)), codes)
    if isinstance(value, Contrasted):
        return _with_contrasts(name, full, levels, value.contrasts)
    names, doubt = [f"{name}[T.{level}]" for level in levels[1:]], None
    bare = arguments_of(node, "factor", "C") or []
    is_sorted = not vectors.is_factor(value) or (
        len(bare) == 1 and table.find(column_name(bare[0]) or "") not in table.ordered
    )
    if (
        is_sorted
        and isinstance(levels[0], str)
        and (own := in_locale_order(levels)[0]) != levels[0]
    ):
        doubt = (
            f"The baseline of {name} is {levels[0]!r}, where R would usually take {own!r}. For "
            f"that, write relevel({name}, ref = {own!r})."
        )
    return Variable(full, VariableCoding(names, full.values[:, 1:], codes), str(levels[0]), doubt)


def variable(name: str, node: ast.expr, scope: Scope) -> Variable:
    value = scope.variable(node)
    try:
        if isinstance(value, Contrasted) or vectors.is_factor(value):
            return _factor(name, node, value, scope)
        if np.ndim(value) == 1 and vectors.is_text(value):
            return _factor(name, node, value, scope)
        if np.shape(value) == scope.rows.shape and vectors.is_logical(value):
            codes, names = np.asarray(value, int), [f"{name}[False]", f"{name}[True]"]
            return Variable(
                VariableCoding(names, np.eye(2), codes),
                VariableCoding([name], np.eye(2)[:, 1:], codes),
            )
        return _numeric(
            name, pd.DataFrame(value) if isinstance(value, dict) else value, len(scope.rows)
        )
    except (FormulaError, InputError):
        raise
    except (TypeError, ValueError):
        raise FormulaError(f"{name} gives neither numbers nor labels.") from None
