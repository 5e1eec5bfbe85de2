"""The value of an expression, over some rows of a table. Nothing is passed to `eval`."""

import ast
import builtins
import difflib
import operator
import warnings
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from distmcml.arrays import Array, Floats, Integers
from distmcml.errors import InputError
from distmcml.files.table import Table
from distmcml.files.values import is_amount
from distmcml.formulas import factors, vectors
from distmcml.formulas.functions import CONSTANTS, CONTRASTS, FUNCTIONS, SHORT_CONSTANTS, STATEFUL
from distmcml.formulas.memory import FormulaMemory, Variables
from distmcml.formulas.syntax import FormulaError, arguments_of, column_name, spelled

_ARITHMETIC: dict[type, Callable[[Any, Any], Any]] = {
    **{ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul},
    **{ast.Div: np.true_divide, ast.FloorDiv: np.floor_divide, ast.Mod: np.mod},
    **{ast.Pow: np.float_power, ast.MatMult: vectors.sequence},
}
_COMPARISONS: dict[type, Callable[[Any, Any], Any]] = {
    **{ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.In: np.isin},
    **{ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge},
}
_TAKE_LABELS = "factor", "C", "relevel", "ordered", "as.ordered", "interaction", "as.character"


class Scope:
    """An evaluator of expressions whose names are the columns of `table`, but for `response`.

    It notes in `memory` what it takes from the table.
    """

    # So many of the first rows are new data.
    new_rows = 0

    def __init__(
        self, table: Table, rows: Integers, response: str = "", memory: FormulaMemory | None = None
    ) -> None:
        self.table, self.rows, self._memory = table, rows, memory or FormulaMemory()
        self._response = response and table.find(response)

    def variable(self, node: ast.expr) -> Any:
        """The value of a variable of the formula. Raises `FormulaError` or `InputError`."""
        try:
            with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                value = self._value(node)
        except (InputError, RecursionError, MemoryError):
            raise
        except FormulaError as error:
            raise FormulaError(f"in {spelled(node)}, {error}") from None
        except Exception:  # a function that is given the wrong things can fail in any way
            raise FormulaError(
                f"{spelled(node)} cannot be worked out. Check the number, names and kinds of its "
                "arguments."
            ) from None
        name = column_name((arguments_of(node, "I") or [node])[0])
        raw = self.table.columns.get(self.table.find(name) or "") if name else None
        return value != 0 if getattr(raw, "dtype", None) == np.bool_ else value

    def numbers(self, node: ast.expr) -> Floats:
        """A finite number for each row, as an offset or a response needs."""
        try:
            found = np.broadcast_to(vectors.numbers(self.variable(node)), self.rows.shape)
        except InputError:
            raise
        except (ValueError, TypeError) as error:
            if isinstance(error, FormulaError) and str(error).startswith("in "):
                raise
            raise InputError(f"{self.table.source}: {spelled(node)} must be numbers.") from None
        if (is_bad := ~np.isfinite(found)).any():
            row = int(np.argmax(is_bad))
            raise InputError(
                f"{self.table.locate_row(self.rows[row])}: {spelled(node)} is {found[row]} here. "
                "Correct the value, or change the term."
            )
        return found.astype(float)

    def _value(self, node: ast.AST | None) -> Any:
        if not isinstance(node, ast.Call | ast.Subscript):
            return self._computed(node)
        constants = self._memory.constants
        if (key := ast.dump(node)) in constants:
            return constants[key]
        found = self._computed(node)
        is_plain = isinstance(found, int | float | np.generic | np.ndarray | pd.Series)
        if is_plain and np.shape(found)[:1] != self.rows.shape and not self.new_rows:
            constants[key] = found
        return found

    def _computed(self, node: ast.AST | None) -> Any:
        value, numbers, truths = self._value, vectors.numbers, vectors.truths
        match node:
            case ast.Constant(constant):
                return constant
            case ast.Name(name):
                return self._named(name)
            case ast.Call():
                return self._call(node)
            case ast.BinOp(left, ast.BitAnd(), right):
                return truths(value(left)) & truths(value(right))
            case ast.BinOp(left, ast.BitOr(), right) | ast.BoolOp(_, [left, right]):
                return truths(value(left)) | truths(value(right))
            case ast.BinOp(left, sign, right):
                return _ARITHMETIC[type(sign)](numbers(value(left)), numbers(value(right)))
            case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
                return np.logical_not(truths(value(operand)))
            case ast.UnaryOp(sign, operand):
                return numbers(value(operand)) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.Compare(left, [sign], [right]):
                return self._compare(value(left), sign, value(right))
            case ast.List(items) | ast.Tuple(items):
                return (list if isinstance(node, ast.List) else tuple)(map(value, items))
            case ast.Dict(keys, items):
                return dict(zip(map(value, keys), map(value, items), strict=True))
            case ast.Slice(lower, upper, step):
                return slice(value(lower), value(upper), value(step))
            case ast.Attribute(owner, name):
                return getattr(value(owner), name)
            case ast.Subscript(owner, index):
                if isinstance(index, ast.Constant) and isinstance(index.value, int):
                    self.table.note(f"In {spelled(node)}, places count from 0, unlike in R.")
                found = value(owner)
                if isinstance(index, ast.Tuple) and np.ndim(found) == 1:
                    found = pd.DataFrame(found)
                return (found.to_numpy() if np.ndim(found) == 2 else found)[value(index)]
        return None

    def _compare(self, left: Any, sign: ast.cmpop, right: Any) -> Any:
        is_order = not isinstance(sign, ast.Eq | ast.NotEq | ast.In)
        if is_order and (
            vectors.is_factor(left) or vectors.is_text(left) != vectors.is_text(right)
        ):
            left, right = vectors.numbers(left), vectors.numbers(right)
        found = _COMPARISONS[type(sign)](*vectors.comparable(left, right))
        return pd.Series(found) if np.ndim(found) == 1 else found

    def _named(self, word: str) -> Any:
        name, table = word.strip("`"), self.table
        found = table.find(name)
        if found != name and word in CONSTANTS:
            return CONSTANTS[word]
        if word in SHORT_CONSTANTS and found != name:
            if not found:
                return SHORT_CONSTANTS[word]
            table.note(f"In the formula, {word} was read as the column {found!r}.")
        if not found and word in CONTRASTS:
            return factors.contrast(CONTRASTS[word])
        if not found and word in ("int", "float", "bool", "str"):
            return getattr(builtins, word)
        if not found and word.startswith("np."):
            return self._function(word)
        return self._column(name)

    def _read(self, name: str, as_labels: bool) -> Array:
        table, memory = self.table, self._memory
        column, found = table.covariate(name, self.rows, as_labels=as_labels), str(table.find(name))
        is_truth = getattr(table.columns[found], "dtype", None) == np.bool_
        memory.variables[found] = column.astype(bool) if is_truth else column
        if found in table.ordered:
            memory.orders[found] = table.categories[found]
        return column

    def _column(self, name: str, *, as_labels: bool = False) -> Any:
        table = self.table
        if self._response and table.find(name) == self._response:
            raise InputError(f"The response {name!r} cannot also be a covariate.")
        column = self._read(name, as_labels)
        if column.dtype != object:
            return pd.Series(column)
        if all(map(is_amount, labels := set(column))):
            table.note(
                f"{table.source}, column {name!r}: values such as {column[0]!r} count as "
                f"{len(labels)} classes. For a trend, save them as plain numbers."
            )
        if (found := table.find(name)) in table.ordered:
            return pd.Series(pd.Categorical(column, table.categories[str(found)]))
        return pd.Series(column, dtype=object)

    def _function(self, name: str) -> Any:
        if name in FUNCTIONS:
            return FUNCTIONS[name]
        if name == "Q":
            return self._column
        column, _, method = name.rpartition(".")
        try:
            if name.startswith("np."):
                return reduce(getattr, name.split(".")[1:], np)
            if column and self.table.find(column):
                return getattr(self._column(column), method)
            return getattr(builtins, name)
        except AttributeError:
            close = difflib.get_close_matches(name, FUNCTIONS, 1, 0.75)
            advice = f"Is {close[0]} meant?" if close else "Compute the term in the data."
            raise FormulaError(f"there is no function {name!r}. {advice}") from None

    def _call(self, node: ast.Call) -> Any:
        name = node.func.id if isinstance(node.func, ast.Name) else ""
        if name == "offset":
            raise FormulaError("offset must be a term by itself, as in y ~ x + offset(z).")
        function = self._function(name) if name else self._value(node.func)
        args = [self._argument(name, index, each) for index, each in enumerate(node.args)]
        options = {
            str(each.arg).replace(".", "_"): self._option(each.value) for each in node.keywords
        }
        if name in STATEFUL:
            options["_state"] = self._memory.states.setdefault(ast.dump(node), {})
        found = function(*args, **options)
        if name in ("as.numeric", "as.double", "as.integer") and args:
            self._note_zero_based(node, args[0], found)
        return found

    def _argument(self, function: str, index: int, node: ast.expr) -> Any:
        name = column_name(node) or ""
        if function in _TAKE_LABELS and not index and self.table.find(name):
            return self._column(name, as_labels=True)
        if function == "C" and f"contr.{name}" in CONTRASTS:
            return factors.contrast(name)
        return self._value(node)

    def _option(self, node: ast.expr) -> Any:
        name = column_name(node)
        is_constant = name in SHORT_CONSTANTS and name not in self.table.columns
        return SHORT_CONSTANTS[str(name)] if is_constant else self._value(node)

    def _note_zero_based(self, node: ast.expr, given: Any, found: Any) -> None:
        """The order of a file's labels may not be the one that they had in R."""
        if vectors.is_text(given) and np.ndim(given) and not vectors.spells_truths(given):
            pairs = sorted(set(zip(found, map(str, given), strict=True)))
            if any(f"{number:g}" != label for number, label in pairs):
                listed = ", ".join(f"{label!r} is {number:g}" for number, label in pairs[:8])
                more = ", ..." if len(pairs) > 8 else ""
                self.table.note(f"In {spelled(node)}, {listed}{more}.")


class NewScope(Scope):
    """An evaluator for `new` data, which `table` locates.

    The fit's rows follow the new ones, so that every factor has the fit's levels.
    """

    def __init__(self, new: Variables, count: int, table: Table, memory: FormulaMemory) -> None:
        columns: Any = {name: np.append(new[name], own) for name, own in memory.variables.items()}
        both = Table(table.source, columns, lambda row: table.locate_row(min(row, count - 1)))
        both.ordered = set(memory.orders)
        both.categories = {
            name: list(dict.fromkeys([*order, *new[name]])) for name, order in memory.orders.items()
        }
        super().__init__(both, np.arange(len(both)), "", memory)
        self.new_rows = count

    def _read(self, name: str, as_labels: bool) -> Array:
        column = np.asarray(self.table.raw(name))
        return column if column.dtype == object else column.astype(float)
