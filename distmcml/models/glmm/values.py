"""The log-likelihood alone, at many values of the parameters."""

import math

import numpy as np

from distmcml.arrays import Array, Floats
from distmcml.compiled import helper, kernel
from distmcml.models.glmm.block import BlockLayout, Point, block_of
from distmcml.models.glmm.density import new_lanes
from distmcml.models.glmm.laplace import ROUGH_MODE, approximate
from distmcml.models.glmm.proposals import propose, shift_toward_mean
from distmcml.models.glmm.scan import approximate_and_scan
from distmcml.models.glmm.vector_math import quick_exp


@helper
def one_of(points: Point, index: int) -> Point:
    own = points.coefficients[index], points.root[index], points.inverse_root[index]
    return Point(own[0], own[1], own[2], points.readout[index], points.density)


@kernel
def estimate_values(
    layout: BlockLayout,
    points: Point,
    guess: Floats,
    is_scanned: Array,
    lanes_and_batches: tuple[int, int],
    proposal_tables: Floats,
    stream: Floats,
) -> Floats:
    """The logs of unbiased estimates of the likelihood, by importance sampling.

    The arrays of `points` have a leading axis. With no batches, this gives Laplace's values.
    `guess` is as for `approximate`, but is left as it is.
    """
    (count, batches), found = lanes_and_batches, np.zeros(len(points.coefficients))
    weights = np.zeros(count)
    for number in range(len(is_scanned)):
        block, first = block_of(layout, number), layout.edges[number, 1]
        size = len(block.columns)
        lanes, own = new_lanes(size, count), np.zeros(size)
        for index in range(len(found)):
            for effect in range(size):
                own[effect] = guess[first + effect]
            if not batches:
                exact = approximate(block, one_of(points, index), own, ROUGH_MODE**3)
                found[index] += exact.log_density + exact.log_volume
                continue
            laplace, scan = approximate_and_scan(
                block, one_of(points, index), own, is_scanned[number]
            )
            if size > 1:
                shift_toward_mean(block, laplace, scan.shifts, stream, lanes)
            scale, total = -1e300, 0.0
            for _ in range(batches):
                propose(block, laplace, scan, proposal_tables, stream, lanes, weights)
                before = scale
                for lane in range(count):
                    scale = max(scale, weights[lane])
                total *= math.exp(before - scale)
                for lane in range(count):
                    total += quick_exp(weights[lane] - scale)
            found[index] += scale + math.log(total / (count * batches))
    return found
