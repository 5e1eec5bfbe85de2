"""One sample of a block's effects that serves a whole grid of parameters.

Its proposal q is the equal mixture of a Student's t about Laplace's approximation at each point.
"""

import math

import numpy as np

from distmcml.arrays import Floats
from distmcml.compiled import kernel, noalloc
from distmcml.models.glmm.block import Block, Point
from distmcml.models.glmm.density import Lanes, evaluate, new_lanes
from distmcml.models.glmm.laplace import ROUGH_MODE, Laplace, approximate, unwhiten
from distmcml.models.glmm.values import one_of
from distmcml.models.glmm.vector_math import quick_exp, quick_log1p

# The draws from each component in a batch.
MIXTURE_LANES = 16


@noalloc
def _log_component(block: Block, laplace: Laplace, lanes: Lanes, dof: float, into: Floats) -> None:
    """The log density of the lanes' v, times (2π)^(q/2), if z = Lᵀ(v - centre) has independent
    t's."""
    size = len(block.columns)
    constant = math.lgamma((dof + 1) / 2) - math.lgamma(dof / 2) - math.log(dof / 2) / 2
    for lane in range(MIXTURE_LANES):
        into[lane] = size * constant - laplace.log_volume
        for effect in range(size):
            z = 0.0
            for entry in range(block.starts[effect], block.starts[effect + 1]):
                other = block.rows[entry]
                z += laplace.factor[entry] * (lanes.effects[other, lane] - laplace.centre[other])
            into[lane] -= (dof + 1) / 2 * quick_log1p(z * z / dof)


@kernel
def sample_mixture(
    block: Block, points: Point, batches: int, rng: np.random.Generator
) -> tuple[Floats, Floats, Floats]:
    """The arrays of `points` have a leading axis of length k.

    Returns
    -------
    scales : ndarray, shape (k,)
        Laplace's log-likelihood at each point.
    means : ndarray, shape (batches, k)
        Each batch's estimate of the likelihood, over the exponential of that.
    prior : ndarray, shape (3,)
        The largest of the weights φ(v)/q(v), their mean and their mean square.
    """
    size, count = len(block.columns), len(points.coefficients)
    guess, lanes, dof = np.zeros(size), new_lanes(size, MIXTURE_LANES), 4 * math.sqrt(size)
    # After a comprehension, Numba would drop the stores into `lanes.effects` as dead code.
    parts = []
    for index in range(count):
        parts.append(approximate(block, one_of(points, index), guess, ROUGH_MODE))
    scales, means, prior = np.zeros(count), np.zeros((batches, count)), np.zeros(3)
    logs, mixture, share = (
        np.zeros((count, MIXTURE_LANES)),
        np.zeros(MIXTURE_LANES),
        1 / (count * MIXTURE_LANES),
    )
    for index in range(count):
        scales[index] = parts[index].log_density + parts[index].log_volume
    for turn in range(batches * count):
        for effect in range(size):
            for lane in range(MIXTURE_LANES):
                lanes.effects[effect, lane] = rng.standard_t(dof)
        unwhiten(block, parts[turn % count], lanes)
        for index in range(count):
            _log_component(block, parts[index], lanes, dof, logs[index])
        for lane in range(MIXTURE_LANES):
            top, total, square = -math.inf, 0.0, 0.0
            for index in range(count):
                top = max(top, logs[index, lane])
            for index in range(count):
                total += quick_exp(logs[index, lane] - top)
            for effect in range(size):
                square += lanes.effects[effect, lane] ** 2
            mixture[lane] = top + math.log(total / count)
            weight = quick_exp(-square / 2 - mixture[lane])
            prior[0], prior[1] = max(prior[0], weight), prior[1] + weight * share / batches
            prior[2] += weight * weight * share / batches
        for index in range(count):
            evaluate(block, parts[index].given, lanes, parts[index].terms[:0])
            for lane in range(MIXTURE_LANES):
                weight = quick_exp(lanes.log_density[lane] - mixture[lane] - scales[index])
                means[turn // count, index] += weight * share
    return scales, means, prior
