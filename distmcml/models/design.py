"""Design matrices: from a formula and a table, checked, and made orthogonal."""

import ast
import re
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from distmcml.arrays import Array, Floats, Integers
from distmcml.errors import InputError, join_names
from distmcml.files.table import Table
from distmcml.files.values import is_amount, is_missing

INTERCEPT = "Intercept"
MAX_COLUMNS = 200
# A column is collinear if less than this share of its length lies outside those before it.
_COLLINEAR = 1e-9
_NAME = r"[^\W\d][\w.]*"
_QUOTED = r"""`[^`]*`|'[^']*'|"[^"]*\""""
# What users of R's formulas try, and where formulaic's own message would not help them.
_NOT_UNDERSTOOD = {
    r"^[^~]*[(<>]": "the response must be a plain column. Compute it in the data.",
    r"[~+]\s*\.\s*($|[-+*:])": "name the covariates, in place of the dot.",
    r"I\([^)]*\^": "write a power as x**2.",
    r"%in%": "write nesting as a/b or a:b.",
    r"\brelevel\(": "choose the base level as C(x, contr.treatment('level')).",
    r"\bns\(": "write a natural spline as cr(x, df=3, constraints='center').",
    r"[~+]\s*\(?[\w\s.+]*\|": "there are no random effects or groups here.",
}


class Design(NamedTuple):
    names: tuple[str, ...]
    matrix: Floats


class Formula:
    """`response ~ terms`. The simplest ones are read without formulaic, which is slow to import."""

    def __init__(self, text: str) -> None:
        if not isinstance(text, str) or text.count("~") != 1 or text.rstrip().endswith("~"):
            raise InputError(f"The formula {text!r} must have the form 'y ~ x1 + x2'.")
        self.text = text
        response, self._terms = (side.strip() for side in text.split("~"))
        self.response = response.strip("`") or "y"
        self._require_understood(text)

    @classmethod
    def within(cls, whole: str, terms: str, response: str) -> "Formula":
        """Some `terms` of a longer formula, which is the one that messages quote."""
        formula = cls.__new__(cls)
        formula.text, formula._terms, formula.response = whole, terms, response
        formula._require_understood(f"y ~ {terms}")
        return formula

    def _require_understood(self, text: str) -> None:
        for pattern, remedy in _NOT_UNDERSTOOD.items():
            if re.search(pattern, re.sub(_QUOTED, "x", text)):
                raise InputError(f"The formula {self.text!r} cannot be used: {remedy}")

    def design(self, table: Table, rows: Integers) -> Design:
        """The covariates of the given rows of `table`."""
        if self._terms == "1":
            return Design((INTERCEPT,), np.ones((len(rows), 1)))
        if self._terms.replace(" ", "") in ("0", "-1"):
            return Design((), np.ones((len(rows), 0)))
        design = self._evaluate(table, rows)
        if len(design.names) > MAX_COLUMNS:
            raise InputError(
                f"The formula makes {len(design.names)} columns, and the limit is {MAX_COLUMNS}."
            )
        if not np.isfinite(design.matrix).all():
            row, column = np.argwhere(~np.isfinite(design.matrix))[0]
            raise InputError(
                f"{table.locate_row(rows[row])}: the term {design.names[column]} is "
                f"{design.matrix[row, column]} here. Correct the value, or change the term."
            )
        return design

    def _evaluate(self, table: Table, rows: Integers) -> Design:
        import formulaic
        import pandas as pd

        functions = {"sqrt": np.sqrt, "abs": np.abs, "factor": _factor, "C": _factor}
        try:
            with warnings.catch_warnings(action="ignore"):
                # Terms keep the order in which they were written.
                formula = formulaic.Formula(self._terms, _ordering="none")
                if any(_adds_conditions(part.expr) for term in formula for part in term.factors):
                    raise ValueError("to count conditions, write 1*(x > 0) + 1*(z > 0).")
                frame = pd.DataFrame(
                    {name: _covariate(table, name, rows) for name in self._variables(table)},
                    index=range(len(rows)),
                )
                matrix = formula.get_model_matrix(frame, context=functions, na_action="ignore")
            return Design(tuple(matrix.columns), matrix.to_numpy(dtype=float))
        except InputError:
            raise
        except Exception as error:  # a term is an expression, and can fail in any way
            reason = (str(error).strip() or type(error).__name__).splitlines()[0]
            raise InputError(f"The formula {self.text!r} cannot be used: {reason}") from None

    def _variables(self, table: Table) -> list[str]:
        """The names in the terms, other than functions, their keywords and quoted text."""
        unquoted = re.sub(_QUOTED, " ", self._terms)
        bare = re.findall(rf"(?<![\w.])({_NAME})(?![\w.]|\s*\(|\s*=[^=])", unquoted)
        names = re.findall(r"`([^`]*)`", self._terms) + bare
        names = [name for name in dict.fromkeys(names) if name not in ("True", "False", "None")]
        response = self.response and table.find(self.response)
        if response and response in map(table.find, names):
            raise InputError(f"The response {self.response!r} cannot also be a covariate.")
        return names


def _is_condition(node: ast.AST) -> bool:
    if isinstance(node, ast.BinOp):
        return _is_condition(node.left) and _is_condition(node.right)
    return isinstance(node, ast.Compare)


def _adds_conditions(expression: str) -> bool:
    """NumPy would take that for "or"."""
    try:
        nodes = ast.walk(ast.parse(re.sub(_QUOTED, "x", expression)))
    except SyntaxError:  # a plain name
        return False
    return any(
        isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add) and _is_condition(node)
        for node in nodes
    )


def _covariate(table: Table, name: str, rows: Integers) -> Any:
    import pandas as pd

    if table.find(name) in table.dates:
        raise InputError(
            f"{table.source}: the column {name!r} holds times. Turn them into numbers for a trend, "
            "or into text for a factor."
        )
    labels = table.categories.get(table.find(name) or name)
    if labels is None:
        column: Array = table.column(name)[rows]
    else:
        table.note_lookalikes(name)
        texts = [None if is_missing(text) else text for text in table.texts(name)]
        column = np.array(texts, dtype=object)[rows]
    gaps = np.equal(column, np.array(None)) if column.dtype == object else np.isnan(column)
    if gaps.any():
        raise InputError(
            f"{table.where(name)(rows[np.argmax(gaps)])}: the value is missing ({gaps.sum()} "
            "gap(s) in this column). Fill the gaps, remove those rows, or leave the covariate out."
        )
    if column.dtype == object and not 2 <= (levels := len(set(column))) <= MAX_COLUMNS:
        raise InputError(
            f"{table.source}: the column {name!r} has {levels} different label(s). A categorical "
            f"covariate needs from 2 to {MAX_COLUMNS}."
        )
    if column.dtype == object and all(map(is_amount, set(column))):
        table.note(
            f"{table.source}, column {name!r}: values such as {column[0]!r} count as {levels} "
            "classes. For a trend, save them as plain numbers."
        )
    return column if labels is None else pd.Categorical(column, labels).remove_unused_categories()


def _factor(values: Any, *args: Any, **options: Any) -> Any:
    """formulaic's C, but whole numbers are labelled 1 and 2 rather than 1.0 and 2.0."""
    from formulaic.transforms import C

    if values.dtype.kind == "f" and (values % 1 == 0).all() and (abs(values) < 2**53).all():
        values = values.astype(int)
    return C(values, *args, **options)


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
