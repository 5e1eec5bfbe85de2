"""Exact sums over configurations, kept apart by a count such as the number of ones.

A *summary* of a set of configurations is one row: the log of their total weight, the mean of their
m statistics under that weight, and the covariance of the first p of those, flattened. Independent
parts add their summaries, and alternatives `merge` them.
"""

import math

import numpy as np
from scipy import special

from distmcml.arrays import Floats, Integers
from distmcml.compiled import inline, kernel
from distmcml.models.hessian import Moments


def points(values: Floats, p: int) -> Floats:
    """The summaries of single configurations, from their log weights and then their statistics."""
    return np.concatenate([values, np.zeros((*values.shape[:-1], p * p))], axis=-1)


def as_moments(summary: Floats, p: int) -> Moments:
    return Moments(float(summary[0]), summary[1 : -p * p], summary[-p * p :].reshape(p, p))


def log_factorials(top: int) -> Floats:
    return np.asarray(special.gammaln(np.arange(top + 1) + 1.0))


@inline
def merge(into: Floats, one: Floats, two: Floats, p: int, gaps: Floats) -> None:
    """Add to the set `into` the configurations that are made of `one` and `two`."""
    level, first = one[0] + two[0], len(into) - p * p
    if level == -math.inf:
        return
    ratio = math.exp(-abs(level - into[0]))
    large, small = 1 / (1 + ratio), ratio / (1 + ratio)
    share, rest = (large, small) if level > into[0] else (small, large)
    into[0] = max(level, into[0]) + math.log1p(ratio)
    for i in range(1, first):
        gaps[i] = one[i] + two[i] - into[i]
        into[i] = rest * into[i] + share * (one[i] + two[i])
    for i in range(p):
        for j in range(p):
            at = first + i * p + j
            own = one[at] + two[at] + rest * gaps[1 + i] * gaps[1 + j]
            into[at] = rest * into[at] + share * own


@kernel
def convolve(first: Floats, second: Floats, shifts: Integers, size: int, p: int) -> Floats:
    """Join two independent parts, whose counts add. Those from `size` on are dropped.

    Row k of `first` is for the count k, and row k of `second` for the count `shifts[k]`.
    """
    out, gaps = np.zeros((size, first.shape[1])), np.empty(first.shape[1])
    out[:, 0] = -math.inf
    for k in range(len(second)):
        for count in range(min(len(first), size - shifts[k])):
            merge(out[count + shifts[k]], first[count], second[k], p, gaps)
    return out


def total(summaries: Floats, p: int) -> Floats:
    """The summary of the union of these alternatives."""
    shifts = np.zeros(len(summaries), np.int64)
    return convolve(
        np.zeros((1, summaries.shape[1])), np.ascontiguousarray(summaries), shifts, 1, p
    )[0]


def by_count(gains: Floats, sizes: Integers, p: int) -> Floats:
    """The summary of independent binary variables for each number of ones, from 0 up.

    There are `sizes[k]` variables whose being 1 adds `gains[k]`: a log weight, and the statistics.
    """
    found = points(np.zeros((1, gains.shape[1])), p)
    factorials = log_factorials(int(sizes.max(initial=0)))
    for gain, size in zip(gains, sizes, strict=True):
        ones = np.arange(size + 1)
        group = points(np.outer(ones, gain), p)
        group[:, 0] += factorials[size] - factorials[ones] - factorials[size - ones]
        found = convolve(found, group, ones, len(found) + size, p)
    return found


def counting_work(sizes: Integers) -> float:
    """The merges that `by_count` makes, with an allowance for its loop in Python."""
    return float((np.cumsum(sizes) - sizes + 1.0) @ (sizes + 1) + 1000 * len(sizes))
