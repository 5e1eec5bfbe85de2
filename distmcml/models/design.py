"""Design matrices: from a formula and a table, checked, and made orthogonal."""

import ast
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from distmcml.arrays import Floats, Integers
from distmcml.errors import InputError, join_names
from distmcml.files.table import Table
from distmcml.formulas.memory import FormulaMemory, Variables, read_like
from distmcml.formulas.syntax import FormulaError, column_name, explaining, parse, spelled
from distmcml.formulas.terms import FormulaTerms

INTERCEPT = "Intercept"
# A column is collinear if less than this share of its length lies outside those before it.
_COLLINEAR = 1e-9
_LARGEST_LOG_OFFSET = 80
_CHECKED_ROWS = 256


class Design(NamedTuple):
    """A design matrix, with the names of its columns."""

    names: tuple[str, ...]
    matrix: Floats


def numbered_rows(count: int, locate: Callable[[int], str] | None = None) -> Table:
    """A table that only says where each of its rows is, for `Covariates.recoded`."""
    rows: Any = {"": np.empty(count, bool)}
    return Table("The data", rows, locate or (lambda row: f"Row {row + 1} of the data"))


def _sampled(matrix: Floats) -> Floats:
    return matrix[:: 1 + len(matrix) // _CHECKED_ROWS]


class Covariates:
    """The right side of a formula, or some of its `terms`. Messages quote the whole `text`."""

    def __init__(self, text: str, terms: ast.expr, response: str = "") -> None:
        self.text, self.response, self.memory = text, response, FormulaMemory()
        self._sample: Floats = np.zeros((0, 0))
        with explaining(text):
            self.terms = FormulaTerms.of(terms)

    def _scope(self, table: Table, rows: Integers, response: str = "") -> Any:
        from distmcml.formulas.evaluate import Scope  # it imports pandas, which is slow

        return Scope(table, rows, response, self.memory)

    def _design_in(self, scope: Any, size: int) -> Design:
        """There need be no scope if there are no terms."""
        names = [INTERCEPT] if self.terms.has_intercept else []
        matrix: Floats = np.ones((size, len(names)))
        if not self.terms.terms:
            return Design(tuple(names), matrix)
        from distmcml.formulas.matrix import design_matrix

        with explaining(self.text):
            own, columns = design_matrix(self.terms, scope)
        names, matrix = names + own, np.column_stack([matrix, columns])
        if not np.isfinite(matrix).all():
            row, column = np.argwhere(~np.isfinite(matrix))[0]
            raise InputError(
                f"{scope.table.locate_row(scope.rows[row])}: the term {names[column]} is "
                f"{matrix[row, column]} here. Correct the value, or change the term."
            )
        return Design(tuple(names), matrix)

    def design(self, table: Table, rows: Integers) -> Design:
        """The covariates of the given rows of `table`."""
        scope = self._scope(table, rows, self.response) if self.terms.terms else None
        found = self._design_in(scope, len(rows))
        for note in self.terms.notes:
            table.note(note)
        self._sample = _sampled(found.matrix).copy()
        return found

    def read_new(self, table: Table, rows: Integers) -> Variables:
        """The variables of the fit, from some rows of new data."""
        known = self.memory.variables
        return {name: read_like(own, table, name, rows) for name, own in known.items()}

    def recoded(self, new: Variables, table: Table) -> tuple[Floats, Floats]:
        """The design matrix and the offset of `new` variables, coded as the fit's were.

        `table` has a row for each of theirs, and is for messages.
        """
        count, known = len(table), self.memory.variables
        if not known:
            scope = self._scope(table, np.arange(count)) if self.terms.offsets else None
            return np.tile(self._sample[0], (count, 1)), self._offset_in(scope, count)
        from distmcml.formulas.evaluate import NewScope

        scope = NewScope(new, count, table, self.memory)
        names, matrix = self._design_in(scope, len(scope.rows))
        again, sizes = _sampled(matrix[count:]), np.abs(self._sample).max(axis=0)
        is_alike = again.shape == self._sample.shape
        if not is_alike or (is_moved := np.abs(again - self._sample) > 1e-8 * sizes).any():
            term = f"The term {names[is_moved.any(axis=0).argmax()]}" if is_alike else "A term"
            raise InputError(
                f"{term} depends on other rows in a way that cannot be carried over to new data. "
                "Compute it in the data, and fit again."
            )
        return matrix[:count], self._offset_in(scope, len(scope.rows))[:count]

    def _offset_in(self, scope: Any, size: int) -> Floats:
        with explaining(self.text):
            return sum(map(scope.numbers, self.terms.offsets) if scope else (), np.zeros(size))

    def numbers(self, expression: ast.expr, table: Table, rows: Integers) -> Floats:
        """Of a response, which new data need not have."""
        from distmcml.formulas.evaluate import Scope

        with explaining(self.text):
            return Scope(table, rows).numbers(expression)

    def offset(self, table: Table, rows: Integers, *, is_log: bool = True) -> Floats | None:
        """The sum of the terms `offset(...)`, if there are any."""
        total = np.zeros(len(rows))
        for expression in self.terms.offsets:
            with explaining(self.text):
                total += self._scope(table, rows).numbers(expression)
            if is_log and (size := np.abs(total)).max() > _LARGEST_LOG_OFFSET:
                text = spelled(expression)
                raise InputError(
                    f"{table.locate_row(rows[size.argmax()])}: offset({text}) is "
                    f"{total[size.argmax()]:g}. An offset is on the scale of the link, so an "
                    f"exposure is written offset(log({text}))."
                )
            table.add_fact(f"the offset is {spelled(expression)}")
        return total if self.terms.offsets else None


class Formula(Covariates):
    """A field's `response ~ terms`."""

    def __init__(self, text: str) -> None:
        response, terms = parse(text, "y ~ x1 + x2")
        super().__init__(text, terms, column_name(response) or "y")
        self.columns = {name for node in ast.walk(terms) if (name := column_name(node))}
        with explaining(text):
            if response is not None and column_name(response) is None:
                raise FormulaError("the response must be a plain column. Compute it in the data.")
            if self.terms.random:
                raise FormulaError("there are no random effects or groups here.")


def _refuse_collinear(
    names: Sequence[str], column: int, loadings: Floats, if_zero: str
) -> InputError:
    others = [name for name, loading in zip(names, loadings, strict=False) if abs(loading) > 1e-7]
    if not others:
        return InputError(f"The term {names[column]} {if_zero}. Drop it from the formula.")
    return InputError(
        f"The terms {join_names([*others, names[column]])} are collinear, so their effects cannot "
        "be told apart. Drop one of them from the formula."
    )


def orthogonalise(design: Design, if_zero: str = "is 0 at every site") -> tuple[Floats, Floats]:
    """Orthogonal columns with mean square 1, and B such that they are `design.matrix @ B`.

    Gram-Schmidt by elementwise operations, not LAPACK: equal rows stay exactly equal, an intercept
    stays exactly 1, and the result does not vary with the number of BLAS threads.
    """
    columns = np.array(design.matrix.T, order="C")
    peaks = np.abs(columns).max(axis=1, initial=0)
    peaks[peaks == 0] = 1
    columns /= peaks[:, None]
    basis = np.eye(len(columns))
    for index, column in enumerate(columns):
        length = np.sqrt(np.mean(column**2))
        for _ in range(2):  # the second pass removes the rounding errors of the first
            for earlier in range(index):
                overlap = np.mean(column * columns[earlier])
                column -= overlap * columns[earlier]
                basis[:, index] -= overlap * basis[:, earlier]
        remainder = np.sqrt(np.mean(column**2))
        if remainder <= _COLLINEAR * length:
            raise _refuse_collinear(design.names, index, basis[:index, index], if_zero)
        column /= remainder
        basis[:, index] /= remainder
    return columns.T, basis / peaks[:, None]
