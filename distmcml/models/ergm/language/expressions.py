"""The values of R's expressions: a term's arguments, and functions of the nodes' attributes.

Only the operators and functions that are listed here, or in `formulas.functions`, can be called.
"""

import math
import operator
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from distmcml.arrays import Array
from distmcml.errors import InputError
from distmcml.models.ergm.language.formula import CALL, LITERAL, NAME, Node, as_r_text, compact

_CONSTANTS = {
    **dict.fromkeys(("TRUE", "True", "T"), True),
    **dict.fromkeys(("FALSE", "False", "F"), False),
    **{"NULL": None, "NA": math.nan, "Inf": math.inf, "pi": math.pi},
}
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.true_divide},
    **{"^": np.float_power, "%%": np.mod, "%/%": np.floor_divide},
    **dict.fromkeys(("&", "&&"), np.logical_and),
    **dict.fromkeys(("|", "||"), np.logical_or),
}
COMPARISONS: dict[str, Callable[..., Any]] = {
    **{"==": operator.eq, "!=": operator.ne, "<": operator.lt, "<=": operator.le},
    **{">": operator.gt, ">=": operator.ge},
}
_LONGEST = 10**7


class ExpressionError(ValueError):
    """Why an expression has no value. Its term is named later."""


class AsIs(tuple[Any, ...]):
    """What `I(...)` holds: values, where numbers would otherwise be positions."""


class RFormula(NamedTuple):
    """An expression after a tilde, and any before it. Its term decides what they mean."""

    left: Node | None
    right: Node

    def __str__(self) -> str:
        return f"~{self.right.text}"


class Ranked(NamedTuple):
    """The `number` commonest or rarest levels or, if negated, all the others."""

    is_largest: bool
    number: int = 1
    is_negated: bool = False


class Collapsed(NamedTuple):
    """An attribute whose `number` rarest levels are merged `into` one."""

    attribute: Any
    number: int
    into: str


class Columns(NamedTuple):
    """A matrix with a name, which may be empty, for each column."""

    matrix: Array
    names: list[str]


def as_tuple(value: Any) -> tuple[Any, ...]:
    """The elements of a vector or a list. Any other value is its own one."""
    return tuple(value) if type(value) in (tuple, list, AsIs) else (value,)


def as_argument(value: Any) -> Any:
    """A vector as a tuple, or as its element if it has one. A matrix stays an array."""
    if isinstance(value, Columns):
        return value.matrix
    if isinstance(value, np.generic) or hasattr(value, "dtype"):
        array = np.asarray(value)
        if array.ndim > 1:
            return array
        items = (array.astype(float) if array.dtype.kind in "iu" else array).ravel().tolist()
        return items[0] if len(items) == 1 else tuple(items)
    return value


def _array(value: Any) -> Array:
    if isinstance(value, RFormula | Ranked | Collapsed | list) or value is None:
        raise ExpressionError("a number or a text is needed.")
    found = np.asarray(value.matrix if isinstance(value, Columns) else value)
    return found.astype(object) if found.dtype.kind == "U" else found


def _numbers(value: Any) -> Array:
    if (found := _array(value)).dtype != object:
        return found.astype(float)
    if not set(found.ravel().tolist()) <= {"yes", "no", "Yes", "No", "YES", "NO"}:
        raise ExpressionError(f"{str(found.ravel()[0])!r} is not a number.")
    return np.array([x.lower() == "yes" for x in found.ravel()], float).reshape(found.shape)


def _texts(array: Array) -> Array:
    return np.array(list(map(as_r_text, array.ravel().tolist())), object).reshape(array.shape)


def _recycled(one: Array, two: Array) -> tuple[Array, Array]:
    if one.shape == two.shape or not (one.ndim and two.ndim):
        return one, two
    shape = max(one, two, key=np.size).shape
    first, second = (np.resize(x.ravel("F"), shape[::-1]).T for x in (one, two))
    return first, second


def _comparable(left: Any, right: Any) -> tuple[Array, Array]:
    one, two = _array(left), _array(right)
    return (_texts(one), _texts(two)) if object in (one.dtype, two.dtype) else (one, two)


def _count(value: Any) -> int:
    if not 0 <= (number := float(_numbers(value).item())) <= _LONGEST:
        raise ExpressionError(f"a length must be from 0 to {_LONGEST:,}.")
    return int(number)


def _combine(*parts: Any, **named: Any) -> Any:
    given = [part for part in (*parts, *named.values()) if part is not None]
    if any(isinstance(part, RFormula | list) for part in given):
        return [each for part in given for each in as_tuple(as_argument(part))]
    arrays = [_array(part).ravel("F") for part in given] or [np.zeros(0)]
    if any(array.dtype == object for array in arrays):
        arrays = [np.where(array != array, None, _texts(array)) for array in arrays]  # type: ignore[call-overload]
    return np.concatenate(arrays)


def _repeat(x: Any, times: Any = 1.0, each: Any = 1.0, length_out: Any = None) -> Array:
    _count(_array(x).size * _numbers(times).sum() * _count(each))
    found = np.repeat(_array(x), _count(each))
    if length_out is not None:
        return np.resize(found, _count(length_out))
    counts = _numbers(times).astype(int)
    return np.repeat(found, counts) if counts.size > 1 else np.tile(found, counts.item())


def _matrix(data: Any, nrow: Any = None, ncol: Any = None, byrow: Any = False) -> Array:
    cells = _array(data).ravel("F")
    rows = _count(nrow) if nrow is not None else -(-len(cells) // _count(ncol or 1.0))
    columns = _count(ncol) if ncol is not None else -(-len(cells) // rows)
    _count(rows * columns)
    return np.resize(cells, (rows, columns)) if byrow else np.resize(cells, (columns, rows)).T


def _diagonal(x: Any, nrow: Any = None) -> Array:
    values = _numbers(x).ravel()
    size = _count(nrow) if nrow is not None else len(values) if len(values) > 1 else _count(x)
    _count(size**2)
    return np.diag(np.resize(values if len(values) > 1 or nrow is not None else 1.0, size))


def _stacked(parts: list[Any]) -> Array:
    arrays = [np.atleast_1d(_array(part)) for part in parts]
    height = max(map(len, arrays))
    return np.column_stack([x if x.ndim > 1 else np.resize(x, height) for x in arrays])


def _range(left: Any, right: Any) -> Array:
    first, last = _numbers(left).item(), _numbers(right).item()
    return first + math.copysign(1, last - first) * np.arange(_count(abs(last - first)) + 1)


def positions(wanted: Any, count: int) -> list[int]:
    """What an index of R picks out of so many things: by truths, by places, or by leaving out."""
    index = np.ravel(_array(wanted), "F")
    if index.dtype == bool:
        return np.flatnonzero(np.resize(index, count)).tolist()
    if index.dtype == object or not np.isfinite(index).all() or (index % 1).any():
        raise ExpressionError("places must be whole numbers, such as 2 or 1:3.")
    if (index < 0).any() and (index <= 0).all():
        return np.setdiff1d(np.arange(count), -index - 1).tolist()
    if (index < 0).any() or (index > count).any():
        raise ExpressionError(f"places must be from 1 to {count}. For values, write I(...).")
    return (index[index > 0].astype(int) - 1).tolist()


def _of_numbers(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x: function(_numbers(x))


# These need no pandas, which is slow to import.
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: _of_numbers(getattr(np, name)) for name in ("exp", "sqrt", "abs")},
    **{"c": _combine, "rep": _repeat, "matrix": _matrix, "diag": _diagonal},
    "log": lambda x, base=math.e: np.log(_numbers(x)) / math.log(base),
    "list": lambda *parts, **named: list(map(as_argument, (*parts, *named.values()))),
    "rbind": lambda *parts: _stacked([_array(part).T for part in parts]).T,
    "t": lambda x: np.atleast_2d(_array(x).T),
    "which": lambda x: np.flatnonzero(_numbers(x)) + 1.0,
    "seq_len": lambda n: np.arange(_count(n)) + 1.0,
    "LARGEST": lambda n=1.0: Ranked(True, _count(n)),
    "SMALLEST": lambda n=1.0: Ranked(False, _count(n)),
    "COLLAPSE_SMALLEST": lambda object, n, into: Collapsed(
        as_argument(object), _count(n), as_r_text(as_argument(into))
    ),
}
# Each element of the result comes from the same element of the arguments.
ELEMENTWISE = frozenset(
    "I abs as.character as.integer as.logical as.numeric c cbind ceiling exp factor floor ifelse "  # noqa: SIM905
    "is.na log log10 log1p log2 paste paste0 pmax pmin round sign sqrt".split()
)


class Evaluator:
    """Finds the values of expressions.

    Parameters
    ----------
    bindings : mapping
        The values of some names.
    variable : callable, optional
        Gives the vector that any other name stands for, or None if that is a constant's. Without
        it, such a name is its own text.
    memory : dict, optional
        Keeps what functions such as `mean` and `scale` found, so that new nodes get the same.
    """

    def __init__(
        self,
        bindings: Mapping[str, Any],
        variable: Callable[[str, bool], Any] | None = None,
        memory: dict[str, Any] | None = None,
    ) -> None:
        self._bindings, self._variable = bindings, variable
        self._memory, self._reads = {} if memory is None else memory, 0

    def value(self, node: Node) -> Any:
        """Raises `ExpressionError`, or what `variable` does."""
        try:
            with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                return self._value(node)
        except (InputError, ExpressionError):
            raise
        except Exception:  # a function that is given the wrong things can fail in any way
            raise ExpressionError(
                f"{node.text[:80]} cannot be worked out. Check the number, names and kinds of its "
                "arguments."
            ) from None

    def _value(self, node: Node) -> Any:
        if node.kind == LITERAL:
            return node.value
        if node.kind == NAME:
            return self._named(node.value)
        if node.kind == CALL:
            return self._remembered(node)
        if node.value == "~":
            return RFormula(*(None, *node.operands)[-2:])  # type: ignore[arg-type]
        if node.value == "%v%":
            return self._named(self._value(node.operands[1]))
        given = list(map(self._value, node.operands))
        return self._prefix(node.value, *given) if len(given) == 1 else _infix(node.value, *given)

    def _named(self, name: str) -> Any:
        if name in self._bindings:
            return self._bindings[name]
        if name in ("LARGEST", "SMALLEST"):
            return _FUNCTIONS[name]()
        if self._variable and (found := self._variable(name, name in _CONSTANTS)) is not None:
            self._reads += 1
            return found
        return _CONSTANTS.get(name, name)

    @staticmethod
    def _prefix(sign: str, value: Any) -> Any:
        if sign == "(":
            return value
        if isinstance(value, Ranked) and sign == "-":
            return value._replace(is_negated=not value.is_negated)
        return _numbers(value) == 0 if sign == "!" else _numbers(value) * (-1 if sign == "-" else 1)

    def _remembered(self, node: Node) -> Any:
        if (key := compact(node)) in self._memory:
            return self._memory[key]
        reads, found = self._reads, self._call(node)
        if self._reads > reads and (np.isscalar(found) or node.value in ("quantile", "range")):
            self._memory[key] = found
        return found

    def _call(self, node: Node) -> Any:
        name = node.value
        if name == "network.size" and "network.size" in self._bindings:
            return self._bindings[name]
        given = list(map(self._value, node.operands))
        named = {key.replace(".", "_"): self._value(x) for key, x in node.keywords.items()}
        if name == "I":
            return given[0] if self._variable else AsIs(as_tuple(as_argument(*given)))
        if name == "cbind":
            names = [
                each.value * (each.kind == NAME) for each in node.operands if each.kind != LITERAL
            ]
            matrix = _stacked([*given, *named.values()])
            names += node.keywords
            return Columns(
                matrix, names if len(names) == matrix.shape[1] else [""] * matrix.shape[1]
            )
        if name in _FUNCTIONS:
            return _FUNCTIONS[name](*given, **named)
        from distmcml.formulas.functions import FUNCTIONS, STATEFUL
        from distmcml.formulas.syntax import FormulaError

        if name not in FUNCTIONS:
            raise ExpressionError(f"there is no function {name!r}. Compute its value beforehand.")
        if name in STATEFUL:
            named["_state"] = self._memory.setdefault(f"state of {compact(node)}", {})
        try:
            found = FUNCTIONS[name](*given, **named)
        except FormulaError as error:
            raise ExpressionError(str(error)) from None
        found = getattr(found, "__wrapped__", found)
        if hasattr(found, "columns") or isinstance(found, dict):
            parts = [np.asarray(found[key], float) for key in found]
            return Columns(np.column_stack(parts), [""] * len(parts))
        return found


def _infix(sign: str, left: Any, right: Any) -> Any:
    if sign == ":":
        return _range(left, right)
    if sign == "[":
        return _array(left)[positions(right, len(_array(left)))]
    if sign == "%in%":
        values, wanted = _comparable(left, right)
        return np.isin(values, wanted) if values.dtype != object else _is_among(values, wanted)
    if sign in COMPARISONS:
        return np.asarray(COMPARISONS[sign](*_recycled(*_comparable(left, right))), bool)
    if sign not in _ARITHMETIC:
        raise ExpressionError(f"there is no operator {sign}.")
    return _ARITHMETIC[sign](*_recycled(_numbers(left), _numbers(right)))


def _is_among(texts: Array, wanted: Array) -> Array:
    known = set(wanted.ravel().tolist())
    return np.array([text in known for text in texts.ravel().tolist()]).reshape(texts.shape)
