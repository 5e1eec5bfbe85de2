"""The shape of the weights' tail (Vehtari et al. 2024). Above 0.5 their variance is infinite."""

import math

import numpy as np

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
