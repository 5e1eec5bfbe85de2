"""The joint density of a block's data and its standardised random effects v, in many lanes."""

import math
from typing import NamedTuple

import numpy as np

from distmcml.arrays import Floats
from distmcml.compiled import inline, kernel, lean
from distmcml.intrinsics import multiply_add
from distmcml.models.glmm.layout import Block

# A mean's fourth power must be a number, even in a draw of no weight.
_LARGEST_EXPONENT = 100.0
_ROUNDER = 1.5 * 2**52
_LOG_TWO = math.log(2)
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(11, -1, -1))
_ATANH_SERIES = tuple(2 / power for power in range(23, 0, -2))


@inline
def quick_exp(x: float) -> float:
    """Unlike the C library's, it runs in vector registers. Good to 1e-14."""
    x = min(max(x, -700.0), _LARGEST_EXPONENT)
    shifted = x * (1 / _LOG_TWO) + _ROUNDER
    rest, total = x - (shifted - _ROUNDER) * _LOG_TWO, 0.0
    for coefficient in _EXP_SERIES:
        total = multiply_add(total, rest, coefficient)
    return total * np.int64((np.float64(shifted).view(np.int64) + 1023) << 52).view(np.float64)


@inline
def logistic(eta: float) -> tuple[float, float]:
    """log(1 + exp η), and its derivative."""
    small = quick_exp(-abs(eta))
    shared = 1 / ((1 + small) * (2 + small))
    ratio, total = small * (1 + small) * shared, 0.0
    for coefficient in _ATANH_SERIES:
        total = multiply_add(total, ratio * ratio, coefficient)
    return max(eta, 0.0) + ratio * total, (1.0 if eta > 0 else small) * (2 + small) * shared


class Lanes(NamedTuple):
    """Values of v and what follows from each, with the lanes on the last axis.

    Attributes
    ----------
    means : of one trial of each row.
    pulls : the log-likelihood's slope in each effect b = σ·v.
    heights : the log density, less constants.
    """

    effects: Floats
    means: Floats
    pulls: Floats
    heights: Floats


@kernel
def new_lanes(block: Block, count: int) -> Lanes:
    shape = len(block.terms), count
    return Lanes(
        np.zeros(shape), np.empty((len(block.counts), count)), np.empty(shape), np.empty(count)
    )


@lean
def evaluate(block: Block, bases: Floats, sds: Floats, lanes: Lanes) -> None:
    """Fills in the rest of `lanes` from its effects. `bases` is the fixed part of each row's η."""
    heights, count = lanes.heights, len(lanes.heights)
    for lane in range(count):
        heights[lane] = 0.0
    for level in range(len(block.terms)):
        effect, pull = lanes.effects[level], lanes.pulls[level]
        for lane in range(count):
            heights[lane] -= 0.5 * effect[lane] * effect[lane]
            pull[lane] = 0.0
    for row in range(len(bases)):
        mean, base, y, trials = lanes.means[row], bases[row], block.counts[row], block.trials[row]
        for lane in range(count):
            mean[lane] = base
        for term in range(len(sds)):
            effect, load = (
                lanes.effects[block.levels[row, term]],
                block.loads[row, term] * sds[term],
            )
            for lane in range(count):
                mean[lane] += load * effect[lane]
        if block.is_logit:
            for lane in range(count):
                eta = mean[lane]
                cumulant, mean[lane] = logistic(eta)
                heights[lane] += y * eta - trials * cumulant
        else:
            for lane in range(count):
                eta = mean[lane]
                mean[lane] = quick_exp(eta)
                heights[lane] += y * eta - trials * mean[lane]
        for term in range(len(sds)):
            pull, load = lanes.pulls[block.levels[row, term]], block.loads[row, term]
            for lane in range(count):
                pull[lane] += load * (y - trials * mean[lane])
