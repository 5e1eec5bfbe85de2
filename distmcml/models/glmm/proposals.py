"""Heavy-tailed draws about a block's Laplace approximation, as a Latin hypercube."""

import math
from functools import cache

import numpy as np
from scipy import special

from distmcml.arrays import Floats, frozen
from distmcml.compiled import helper, inline, noalloc
from distmcml.intrinsics import quick_bits
from distmcml.models.glmm.block import Block
from distmcml.models.glmm.cholesky import solve_upper
from distmcml.models.glmm.density import Lanes
from distmcml.models.glmm.laplace import Laplace, unwhiten, whitened_gradient
from distmcml.models.glmm.scan import Scan, quantile

_CELLS = 1024
# In d dimensions about 4√d degrees of freedom, at which the tails cost a tenth of the draws.
_DEGREES_OF_FREEDOM = 4, 8, 16, 32, 64, 128
_LOG_ROOT_TAU = math.log(math.tau) / 2


@cache
def tables() -> Floats:
    """Piecewise-constant approximations to Student's t, of shape (distributions, cells, 3).

    The cells have equal probability. Each has its left edge, its width, and its log density plus
    log √(2π). The outer two are Pareto tails, and hold their inner edge and the tail's index.
    """
    edges = special.stdtrit(np.array(_DEGREES_OF_FREEDOM)[:, None], np.arange(1, _CELLS) / _CELLS)
    widths, found = np.diff(edges), np.zeros((len(_DEGREES_OF_FREEDOM), _CELLS, 3))
    found[:, 1:, 0], found[:, 0, 0] = edges, edges[:, 0]
    found[:, 1:-1, 1], found[:, 1:-1, 2] = widths, _LOG_ROOT_TAU - np.log(_CELLS * widths)
    found[:, 0, 1] = found[:, -1, 1] = edges[:, -1] / widths[:, -1] / 1.5
    return frozen(found)


@inline
def is_absent(block: Block, laplace: Laplace, effect: int) -> bool:
    """Whether its column of Λ is 0."""
    root, total = laplace.given.point.root, 0.0
    for row in range(len(root)):
        total += abs(root[row, block.columns[effect]])
    return total == 0


@noalloc
def propose(
    block: Block,
    laplace: Laplace,
    scan: Scan,
    proposal_tables: Floats,
    stream: Floats,
    lanes: Lanes,
    log_weights: Floats,
) -> None:
    """Draw v into `lanes`, and its log importance weight into `log_weights`, of shape (lanes,).

    The coordinates of z are independent draws from a density f, which is a table's or the `scan`'s,
    and each has one lane in each stratum. The log weight is h(v) + log |∂v/∂z| -
    Σ_j log(√(2π)·f(z_j)). `stream` holds the generator's state.
    """
    size, state, count = len(block.columns), stream[0], len(log_weights)
    table = proposal_tables[min(len(proposal_tables) - 1, int(math.log2(size) / 2 + 0.5))]
    for lane in range(count):
        log_weights[lane] = laplace.log_volume
    for effect in range(size):
        own = lanes.effects[effect]
        if is_absent(block, laplace, effect):  # it adds no noise
            for lane in range(count):
                own[lane] = -laplace.centre[effect]
            continue
        for lane in range(count):
            state, bits = quick_bits(state)
            other = ((bits >> np.uint64(32)) * np.uint64(lane + 1)) >> np.uint64(32)
            jitter = (np.int64(bits & np.uint64(2**32 - 1)) + 0.5) * 2.0**-32
            own[lane] = own[other]
            own[other] = (lane + jitter) * (_CELLS / count)
        if len(scan.nodes):
            for lane in range(count):
                own[lane], log_density = quantile(scan, effect, own[lane] * (1 / _CELLS))
                log_weights[lane] -= log_density
            continue
        for lane in range(count):
            cell = np.uint64(np.int64(own[lane]))
            share, edge, width = own[lane] - np.int64(cell), table[cell, 0], table[cell, 1]
            if 0 < cell < _CELLS - 1:
                own[lane] = edge + width * share
                log_weights[lane] -= table[cell, 2]
            else:
                own[lane] = edge * share ** (-1 / width)
                density = width * share / (_CELLS * abs(own[lane]))
                log_weights[lane] -= _LOG_ROOT_TAU + math.log(density)
    stream[0] = state
    unwhiten(block, laplace, lanes)
    for lane in range(count):
        log_weights[lane] += lanes.log_density[lane]


@helper
def shift_toward_mean(
    block: Block, laplace: Laplace, own_shifts: Floats, stream: Floats, lanes: Lanes
) -> None:
    """Move `laplace.centre` from the mode toward the mean.

    The mean gradient of h over antithetic points z = ±1 estimates the difference. In many
    dimensions that difference causes most of the weights' variance. Any `own_shifts` are those
    that the proposal has already.
    """
    size, count = lanes.effects.shape
    for effect in range(size):
        stream[0], bits = quick_bits(stream[0])
        for lane in range(count):
            bit = (bits >> np.uint64(lane // 2)) & np.uint64(1)
            lanes.effects[effect, lane] = 1.0 if np.int64(bit) == lane % 2 else -1.0
    unwhiten(block, laplace, lanes)
    gradients, shift = np.zeros((size, count)), np.zeros((size, 1))
    whitened_gradient(block, laplace.given.point.root, laplace.factor, lanes, gradients)
    for effect in range(size):
        shift[effect, 0] = -own_shifts[effect] if len(own_shifts) else 0.0
        for lane in range(count):
            shift[effect, 0] += gradients[effect, lane] / count
        shift[effect, 0] /= 1 + abs(shift[effect, 0])
    solve_upper(block.starts, block.rows, laplace.factor, shift)
    for effect in range(size):
        laplace.centre[effect] += shift[effect, 0]
