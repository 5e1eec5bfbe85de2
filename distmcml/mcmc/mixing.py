"""Tests of whether replicas have forgotten where they started.

A `series` has shape (replicas, times, p), and holds draws or the means of blocks of draws. A
*stretch* is a replica's whole run or, where replicas are few, an equal part of it. The tests treat
the stretches' means as independent. Their limits are in `thresholds`.
"""

import numpy as np

from distmcml import thresholds
from distmcml.arrays import Floats, Integers
from distmcml.precision.batching import neighbour_correlation, regroup
from distmcml.precision.ellipsoid import hotelling_quantile
from distmcml.precision.matrices import covariance_of, scatter, whiten_span


def _stretch_means(series: Floats, per_replica: int) -> Floats:
    size = max(1, series.shape[1] // per_replica)
    return regroup(series, size) / size


def _stretches_per_replica(series: Floats) -> int:
    return -(-thresholds.STRETCHES // len(series))


def independent_means(series: Floats) -> Floats:
    """The means of at least `STRETCHES` stretches, if `series` has that many rows: a row each."""
    return _stretch_means(series, _stretches_per_replica(series)).reshape(-1, series.shape[2])


def exceeds_autocorrelation_time(series: Floats, covariance: Floats) -> bool:
    """Whether `series` is long against its slowest autocorrelation.

    The mean of L draws has about τ/L times their `covariance`, for the autocorrelation time τ. So
    the largest eigenvalue of covariance⁻¹·Cov(stretch means) estimates τ/L in the slowest
    direction. It must be at most `MAX_SLOW_SHARE`.
    """
    white = independent_means(series) @ whiten_span(covariance).T
    shares = np.linalg.eigvalsh(scatter(white) / max(1, len(white) - 1))
    return bool(shares.max(initial=0) <= thresholds.MAX_SLOW_SHARE)


def lie_apart(series: Floats) -> bool:
    """Whether, in some direction, the replicas are far from each other and hardly move."""
    white = series.mean(axis=1) @ whiten_span(covariance_of(series)).T
    shares = np.linalg.eigvalsh(scatter(white) / max(1, len(white) - 1))
    return bool(shares.max(initial=0) > thresholds.FROZEN_SHARE)


def agree_roughly(series: Floats) -> bool:
    """Whether replicas neither lie apart nor drift together. It needs only a few draws of each."""
    halves = _stretch_means(series, 2)
    drifts = halves[:, -1] - halves[:, 0]
    variances, level = drifts.var(axis=0, ddof=1) / len(drifts), thresholds.BURN_IN_LEVEL
    limit = hotelling_quantile(1, len(drifts), level / series.shape[2])
    return not lie_apart(series) and bool((drifts.mean(axis=0) ** 2 <= limit * variances).all())


def halves_correlated(series: Floats) -> bool:
    """Whether a stretch's first half still predicts its second.

    A slow component can be too small a share of one draw's variance to show in its
    autocorrelation time, and yet be most of the variance of the mean.
    """
    halves = _stretch_means(series, 2 * _stretches_per_replica(series))
    correlation = neighbour_correlation([halves - halves.mean(axis=(0, 1))]) or 0
    return correlation > thresholds.MAX_HALF_CORRELATION


def _is_significant(difference: Floats, covariance: Floats, count: int, level: float) -> bool:
    """Hotelling's test that `difference`, with a `covariance` from `count` rows, has mean 0."""
    white = whiten_span(covariance) @ difference
    rank, squared = len(white), float(white @ white)
    return 0 < rank < count and squared > hotelling_quantile(rank, count, level)


def is_centred(series: Floats, allowance: Floats, level: float) -> bool:
    """Whether the mean could be zero, give or take an error of covariance `allowance`."""
    rows = independent_means(series)
    variance = scatter(rows) / (len(rows) * (len(rows) - 1)) + allowance
    return not _is_significant(rows.mean(axis=0), variance, len(rows), level)


def is_stationary(series: Floats, starts: Integers, level: float) -> bool:
    """Whether neither the initial states nor the passing of time shows, by Hotelling's tests.

    One test is of the mean change from a stretch's first half to its second. Then the replicas of
    each initial state are tested against the mean of all.

    Parameters
    ----------
    series : ndarray, shape (replicas, times, p)
        The draws.
    starts : ndarray of int, shape (replicas,)
        The code of each replica's initial state.
    level : float
        The chance of a false alarm in each test.
    """
    columns, per_replica = series.shape[2], _stretches_per_replica(series)
    halves = _stretch_means(series, 2 * per_replica)
    half = halves.shape[1] // 2
    drifts = (halves[:, half : 2 * half] - halves[:, :half]).reshape(-1, columns)
    count = len(drifts)
    if count > 1:
        variance = scatter(drifts) / (count * (count - 1))
        if _is_significant(drifts.mean(axis=0), variance, count, level):
            return False

    means = _stretch_means(series, per_replica)
    rows, labels = means.reshape(-1, columns), np.repeat(starts, means.shape[1])
    # The spread of all rows, not that within groups, so that frozen groups count as different.
    spread = scatter(rows) / max(1, len(rows) - 1)
    for init in np.unique(labels):
        inside = labels == init
        variance = spread * (1 / inside.sum() - 1 / len(rows))
        if _is_significant(
            rows[inside].mean(axis=0) - rows.mean(axis=0), variance, len(rows), level
        ):
            return False
    return True


def has_mixed(series: Floats, starts: Integers | None = None) -> bool:
    """The test that ends a burn-in. `starts` has the replicas' initial states, if they differed."""
    starts = np.zeros(len(series), int) if starts is None else starts
    is_long = exceeds_autocorrelation_time(series, covariance_of(series))
    return is_long and is_stationary(series, starts, thresholds.BURN_IN_LEVEL)


def shows_slow_mixing(series: Floats, inits: tuple[int, ...] = (0,)) -> bool:
    """The test of a main run, whose replicas were given `inits` in turn before their burn-in."""
    starts = np.resize(inits, len(series))
    return halves_correlated(series) or not is_stationary(series, starts, thresholds.SAMPLING_LEVEL)
