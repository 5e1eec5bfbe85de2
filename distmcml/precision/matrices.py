"""Covariance matrices, handled so that the units of a column change nothing."""

import numpy as np

from distmcml.arrays import Floats, Integers

# An eigenvalue of a correlation matrix below this is rounding error.
_SINGULAR = 1e-11


def dependent_columns(covariance: Floats) -> Integers:
    """Columns that are constant, or else a set that is linearly dependent; none at full rank."""
    variances = np.diag(covariance)
    if not (variances > 0).all():
        return np.flatnonzero(~(variances > 0))
    scale = np.sqrt(variances)
    values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
    if values[0] > _SINGULAR:
        return np.zeros(0, int)
    return np.flatnonzero(np.abs(vectors[:, 0]) > 1e-6)


def independent_columns(covariance: Floats) -> Integers:
    """The columns that vary and are not linear in the columns before them."""
    kept: list[int] = []
    for column in range(len(covariance)):
        if not is_singular(covariance[np.ix_([*kept, column], [*kept, column])]):
            kept.append(column)
    return np.array(kept, int)


def is_singular(covariance: Floats) -> bool:
    return not np.isfinite(covariance).all() or len(dependent_columns(covariance)) > 0


def whitener(covariance: Floats) -> Floats:
    """W such that W @ covariance @ W.T is the identity."""
    scale = np.sqrt(np.diag(covariance))
    return np.linalg.inv(np.linalg.cholesky(covariance / scale / scale[:, None])) / scale


def generalised_variance(covariance: Floats) -> float:
    """The p-th root of the determinant."""
    return float(np.exp(np.linalg.slogdet(covariance)[1] / len(covariance)))


def scatter(rows: Floats) -> Floats:
    """The sum of squares and products of `rows` about their mean."""
    centred = rows - rows.mean(axis=0)
    return centred.T @ centred


def whiten_span(covariance: Floats) -> Floats:
    """Like `whitener`, but with a row only for each direction that has any variance."""
    variances = np.diag(covariance)
    scale = np.sqrt(np.where(variances > 0, variances, np.inf))
    values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
    kept = values > _SINGULAR
    return (vectors[:, kept] / np.sqrt(values[kept])).T / scale


def propagated(slopes: Floats, covariance: Floats, squares: Floats) -> Floats:
    """slopes @ covariance @ slopes.T, by way of a root, so that it is semidefinite even where a
    variance cancels to rounding error.

    `squares` are the variances before anything was taken from them, which set that error's size.
    """
    if not (np.isfinite(covariance).all() and np.isfinite(squares).all()):
        return np.full((len(slopes), len(slopes)), np.nan)
    sizes = np.sqrt(squares)
    scale = np.where(sizes > 0, sizes, np.inf)
    values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
    root = (slopes * sizes) @ (vectors * np.sqrt(np.maximum(values, 0)))
    return root @ root.T


def covariance_of(rows: Floats) -> Floats:
    """The covariance of draws along the last axis, whatever the other axes are."""
    flat = rows.reshape(-1, rows.shape[-1])
    return scatter(flat - flat[0]) / max(1, len(flat) - 1)
