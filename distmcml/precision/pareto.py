"""The shape of a tail (Vehtari et al. 2024). Above 0.5 the variance is infinite."""

import math

import numpy as np

from distmcml import thresholds
from distmcml.arrays import Floats

LONGEST_TAIL = 1024
_SHORTEST_TAIL = 10


def pareto_k(largest: Floats, count: int) -> float:
    """From at least the largest `LONGEST_TAIL` + 1 of `count` weights, by Zhang and Stephens's
    (2009) posterior mean. NaN if there are too few; -inf if the tail is flat."""
    size = int(min(count / 5, 3 * math.sqrt(count), LONGEST_TAIL, len(largest) - 1))
    if size < _SHORTEST_TAIL:
        return math.nan
    top = np.sort(largest)[-size - 1 :]
    excess = top[1:] - top[0]
    excess = excess[excess > 1e-9 * top[0]]
    if len(excess) < _SHORTEST_TAIL:
        return -math.inf
    excess, size = excess / excess[-1], len(excess)
    points = 30 + math.isqrt(size)
    quartile = max(excess[(size + 2) // 4 - 1], 1e-300)
    rates = 1 + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    rates = rates[rates != 0]
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    logs = size * (np.log(-rates / shapes) - shapes - 1)
    chances = np.exp(logs - logs.max())
    return float(np.log1p(-(chances @ rates / chances.sum()) * excess).mean())


def heavy_tail(draws: Floats) -> float | None:
    """The shape of either tail of these nearly independent draws, if it shows an infinite variance.

    Its estimate from m draws has an error of about (1 + k)/√m.
    """
    centred, limit = draws - np.median(draws), thresholds.MAX_PARETO_K
    size = min(3 * math.sqrt(len(draws)), LONGEST_TAIL, len(draws) / 5)
    least = thresholds.HEAVY_TAIL_SHARE * (centred @ centred)
    shapes = [pareto_k(side, len(side)) for side in (centred, -centred) if side.max() ** 2 > least]
    return max((k for k in shapes if k > limit + (1 + limit) / math.sqrt(size)), default=None)


def describe_heavy_tail(name: str, shape: float) -> str:
    return (
        f"{name!r} has so heavy a tail (Pareto k = {shape:.2f}, above {thresholds.MAX_PARETO_K}) "
        "that its variance seems infinite. Its mean then has no true Monte Carlo error, and more "
        "draws will not give one. Use its log or another transform, or leave it out."
    )
