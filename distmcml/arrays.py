"""Array types and the few array helpers that every layer uses."""

import hashlib
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from distmcml.errors import InputError

Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.integer[Any]]
Array = NDArray[Any]

_SAMPLED_ROWS = 2**13

_A = TypeVar("_A", bound=Array)
_T = TypeVar("_T", bound=tuple[Any, ...])


def frozen(array: _A) -> _A:
    """Make `array` read-only and return it.

    Arrays from Ray's object store are read-only, and Numba compiles anew for such arrays. Freezing
    them from the start lets both engines share one compiled kernel.
    """
    array.setflags(write=False)
    return array


def with_frozen_parts(parts: _T) -> _T:
    """Small arrays come back from a pickle writable, which would compile the kernels again."""
    for part in parts:
        if isinstance(part, np.ndarray):
            frozen(part)
    return parts


def as_objects(items: Any) -> Array:
    """A one-dimensional array of `items`, even if they are arrays of one shape."""
    return np.fromiter(items, object, len(items))


def digest(*parts: ArrayLike) -> str:
    """Of numbers, to single precision and seven decimals, so that rounding errors seldom show."""
    found = hashlib.sha256()
    for part in parts:
        found.update((np.round(np.asarray(part, float), 7) + 0.0).astype("<f4").tobytes())
    return found.hexdigest()[:16]


def log_sum_exp(values: Floats) -> float:
    """SciPy's takes several times as long on the short arrays of inner loops."""
    top = values.max()
    return float(top + np.log(np.exp(values - top).sum()))


def effective_count(log_weights: Floats) -> float:
    """Kish's effective size of a weighted sample: (Σw)² / Σw²."""
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / (weights**2).sum())


def sorted_distinct(keys: Integers) -> Integers:
    """As `np.unique`, whose table of hashes is ten times as slow for millions of keys."""
    keys = np.sort(keys)
    return keys[np.append(True, keys[1:] != keys[:-1])[: len(keys)]]


def is_among(keys: Integers, others: Integers) -> Array:
    """As `np.isin`, and quicker for the same reason."""
    others = np.sort(others)
    return np.asarray(np.searchsorted(others, keys, "right") > np.searchsorted(others, keys))


def distinct_rows(matrix: Floats) -> tuple[Floats, Integers]:
    """The distinct rows of `matrix`, and which of them each row is."""
    # Several times faster than np.unique(axis=0), which compares rows as records.
    order = np.lexsort(matrix.T)
    ordered = matrix[order]
    is_new = np.concatenate([[True], (ordered[1:] != ordered[:-1]).any(axis=1)])
    which = np.empty(len(matrix), np.int64)
    which[order] = np.cumsum(is_new) - 1
    return ordered[is_new], which


def merged_rows(matrix: Floats) -> tuple[Floats, Integers]:
    """As `distinct_rows`, but a long matrix with few repeats is left as it is. Merging those would
    take a sort, and make later passes jump about in memory."""
    sample = matrix[:: 1 + len(matrix) // _SAMPLED_ROWS]
    if len(matrix) > 8 * _SAMPLED_ROWS and len(distinct_rows(sample)[0]) > 0.9 * len(sample):
        return matrix, np.arange(len(matrix))
    return distinct_rows(matrix)


def require_grid(grid: ArrayLike, *, allow_rows: bool = False) -> Floats:
    """A copy of the points at which a user wants a curve."""
    try:
        points = np.atleast_1d(np.array(grid, float))
    except (TypeError, ValueError):
        points = np.zeros(0)
    if not points.size or points.ndim > 1 + allow_rows or not np.isfinite(points).all():
        raise InputError(
            f"grid must be a list of finite numbers{', or of rows of them' * allow_rows}."
        )
    return points
