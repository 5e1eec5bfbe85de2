"""The functions that a formula can call. All are pure: they compute, and do nothing else."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from distmcml.formulas import bases, factors, vectors
from distmcml.formulas.syntax import FormulaError
from distmcml.formulas.vectors import numbers

CONSTANTS = {
    **{"TRUE": True, "True": True, "FALSE": False, "False": False, "NULL": None, "None": None},
    **{"NA": np.nan, "Inf": np.inf},
}
# These may also be the names of columns, in another letter case.
SHORT_CONSTANTS = {"T": True, "F": False, "pi": np.pi}
CONTRASTS = {
    **{f"contr.{name}": name for name in ("treatment", "sum", "helmert", "poly", "diff", "SAS")},
    **{"contr.custom": "custom", "Sum": "sum", "Helmert": "helmert", "Poly": "poly"},
    **{"Diff": "diff", "Treatment": "treatment"},
}


def _of_numbers(function: Callable[..., Any]) -> Callable[..., Any]:
    # No column has a gap, so R's na.rm has nothing to do.
    return lambda *args, na_rm=False, **options: function(*map(numbers, args), **options)


def _special(name: str) -> Callable[..., Any]:
    def call(x: Any) -> Any:
        from scipy import special

        return getattr(special, name)(x)

    return call


def _contrasts(name: str, *args: Any, **options: Any) -> Any:
    if "reference" in options:
        options["base"] = options.pop("reference")
    return factors.contrast(name)(*args, **options)


def _combined(*parts: Any) -> Any:
    """R's `c`."""
    if any(map(vectors.is_text, parts)):
        parts = tuple(map(vectors.texts, parts))
    return np.concatenate([np.ravel(part) for part in parts])


def _log(x: Any, base: Any = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _round(x: Any, digits: float = 0) -> Any:
    """As in R, the nearer of two candidates as they are stored, so that 0.15 goes down."""
    unit = 10.0**digits
    down, up = np.floor(x * unit), np.ceil(x * unit)
    below, above = x - down / unit, up / unit - x
    return (up - (up - down) * ((below < above) | ((below == above) & (down % 2 == 0)))) / unit


def _scale(
    x: Any, center: Any = True, scale: Any = True, ddof: float = 1, *, _state: dict[str, Any]
) -> Any:
    x = numbers(x)
    x = x - _state.setdefault("centre", np.mean(x, axis=0) if center is True else center)
    if scale is True:
        return x / _state.setdefault("scale", np.sqrt(np.sum(x**2, axis=0) / (len(x) - ddof)))
    return x if scale is False else x / scale


def _standardize(
    x: Any, center: bool = True, rescale: bool = True, ddof: int = 0, *, _state: dict[str, Any]
) -> Any:
    return _scale(x, center, rescale, ddof, _state=_state)


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    if vectors.is_factor(yes) or vectors.is_factor(no):
        raise FormulaError("R would take a factor's codes here. Write as.character or as.numeric.")
    if vectors.is_text(yes) or vectors.is_text(no):
        yes, no = (
            None if np.isscalar(each) and pd.isna(each) else vectors.texts(each)
            for each in (yes, no)
        )
    return pd.Series(np.where(vectors.truths(test), yes, no))


def _sequence(*args: Any, **options: Any) -> Any:
    ends = [options.pop(name) for name in ("from", "to") if name in options]
    return vectors.sequence(*args, *ends, **options)


def _range(*args: Any) -> Any:
    """R's of a column, and Python's of whole numbers."""
    if all(isinstance(each, int) for each in args):
        return np.array(range(*args)[: vectors.LONGEST_LIST])
    return np.array([np.min(_combined(*args)), np.max(_combined(*args))])


def _paste(*parts: Any, sep: str = " ") -> Any:
    return pd.Series(reduce(lambda one, two: one + sep + two, map(vectors.texts, parts)))


def _of_texts(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` takes the methods of pandas for text. A gap stays a gap."""

    def applied(x: Any, *given: Any, **named: Any) -> Any:
        texts = pd.Series(vectors.texts(x)).mask(np.asarray(pd.isna(x)))
        return function(texts.str, *given, **named)

    return applied


_TEXTUAL: dict[str, Callable[..., Any]] = {
    "substr": lambda texts, start, stop: texts.slice(max(int(start), 1) - 1, max(int(stop), 0)),
    "nchar": lambda texts: texts.len().astype(float),
    "toupper": lambda texts: texts.upper(),
    "tolower": lambda texts: texts.lower(),
}
_NUMERIC: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("exp", "exp2", "expm1", "log2", "log10", "log1p")},
    **{name: getattr(np, name) for name in ("sqrt", "abs", "sign", "floor", "trunc", "mean")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "median")},
    **{name: getattr(np, name) for name in ("asin", "acos", "atan", "atan2", "asinh", "atanh")},
    **{"log": _log, "ceiling": np.ceil, "exp10": partial(np.power, 10.0), "pow": np.float_power},
    **{"qlogis": _special("logit"), "plogis": _special("expit"), "cumsum": np.cumsum},
    **{"qnorm": _special("ndtri"), "pnorm": _special("ndtr"), "lgamma": _special("gammaln")},
    "sd": partial(np.std, ddof=1),
    "var": partial(np.var, ddof=1),
    "min": lambda *parts: np.min(_combined(*parts)),
    "max": lambda *parts: np.max(_combined(*parts)),
    "sum": lambda *parts: sum(np.sum(part, axis=0) if np.ndim(part) else part for part in parts),
    "pmin": lambda *parts: reduce(np.minimum, parts),
    "pmax": lambda *parts: reduce(np.maximum, parts),
    "round": _round,
    "signif": lambda x, digits=6: np.array(
        [float(f"{v:.{max(1, int(digits))}g}") for v in np.ravel(x)]
    ),
    "diff": np.diff,
    "quantile": lambda x, probs=(0, 0.25, 0.5, 0.75, 1): np.quantile(x, probs),
    "rank": lambda x: pd.Series(x).rank(),
    "center": partial(_scale, scale=False),
    "cbind": lambda *parts: pd.DataFrame(np.column_stack(parts), columns=range(1, len(parts) + 1)),
}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: _of_numbers(function) for name, function in _NUMERIC.items()},
    **{name: _of_texts(function) for name, function in _TEXTUAL.items()},
    **{name: partial(_contrasts, kind) for name, kind in CONTRASTS.items()},
    **{name: partial(bases.spline, name) for name in ("bs", "cr", "cs", "cc")},
    **{"poly": bases.poly, "ns": bases.natural_spline, "hashed": bases.hashed},
    **{"factor": factors.factor, "C": factors.with_contrasts, "relevel": factors.relevel},
    **{"cut": factors.cut, "interaction": factors.interaction},
    **dict.fromkeys(("ordered", "as.ordered"), partial(factors.factor, ordered=True)),
    **dict.fromkeys(("as.numeric", "as.double"), factors.level_numbers),
    **{"scale": _scale, "standardize": _standardize, "ifelse": _ifelse, "c": _combined},
    **{"seq": _sequence, "range": _range, "length": len, "len": len, "float": float, "int": int},
    **{"paste": _paste, "paste0": partial(_paste, sep=""), "is.na": pd.isna},
    **{"as.logical": vectors.truths, "as.character": lambda x: pd.Series(vectors.texts(x))},
    **dict.fromkeys(("I", "as.vector", "droplevels"), lambda x: x),
    "as.integer": lambda x: np.trunc(factors.level_numbers(x)),
    "xor": lambda x, y: vectors.truths(x) != vectors.truths(y),
}
# These learn from the data, and keep what they learn in the dictionary `_state`, for new data.
STATEFUL = frozenset(
    {"scale", "center", "standardize", "poly", "ns", "bs", "cr", "cs", "cc", "cut"}
)
