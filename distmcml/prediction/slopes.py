"""Derivatives of marginal probabilities, from estimates that may be mostly noise.

The derivative of a unit's probability is its covariance with the score. That of one site among n is
of the order n^(-1/2), and N draws give it with an error of the order N^(-1/2). So unless N is far
above n, it can be had only by pooling units.
"""

from collections.abc import Iterable

import numpy as np

from distmcml.arrays import Floats

# The patterns' coefficients are fitted to so many units at most.
_FITTED_UNITS = 1 << 16


def pooled_slopes(
    raw: Floats,
    errors: Floats,
    noise: Floats,
    means: Floats,
    patterns: Iterable[list[Floats]],
) -> tuple[Floats, Floats]:
    """Shrink each column of `raw` toward its regression on that column's patterns.

    With v = means·(1 - means), what the regression leaves of a unit's derivative is given the prior
    N(0, s·v²), and its estimate the error N(0, c·noise). Both s and c are found by moments.

    Parameters
    ----------
    raw, errors : ndarray, shape (units, q)
        The estimates, and independent numbers with the law of their errors.
    noise : ndarray, shape (units,)
        The Monte Carlo variances of the `means`.

    Returns
    -------
    slopes : ndarray, shape (units, q)
        The posterior means.
    spare : ndarray, shape (units,)
        The sum of the posterior variances.
    """
    slopes, spare, spread = np.empty(raw.shape[::-1]), np.zeros(len(raw)), means * (1 - means)
    is_few = len(raw) <= _FITTED_UNITS
    some = (
        slice(None) if is_few else np.random.default_rng(0).choice(len(raw), _FITTED_UNITS, False)
    )
    weights = 1 / np.sqrt(spread[some] + 1e-9 * spread.max() + 1e-300)
    squares, noises = spread**2, (weights**2 @ noise[some]) + 1e-300
    for column, own in enumerate(patterns):
        design = np.column_stack([each[some] * weights for each in own])
        sizes = np.abs(design).max(axis=0) + 1e-300
        both = np.column_stack([raw[some, column], errors[some, column]]) * weights[:, None]
        coefficients = np.linalg.lstsq(design / sizes, both, 1e-7)[0] / sizes[:, None]
        total, error = ((both - design @ coefficients) ** 2).sum(axis=0)
        prior = squares * (max(total - error, 0) / (weights**2 @ squares[some] + 1e-300))
        own_noise = noise * (error / noises)
        share = 1 - own_noise / (prior + own_noise + 1e-300)
        fitted = sum(map(np.multiply, coefficients[:, 0], own))
        slopes[column] = fitted + share * (raw[:, column] - fitted)
        spare += (1 - share) * prior
    return slopes.T, spare
