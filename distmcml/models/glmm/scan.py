"""Proposals that follow each effect's own conditional density, however many modes that has.

The zeros of a group may be extra ones, or may come from a low effect, so a zero-inflated density
can have two modes in it. A *scan* evaluates h along each effect's axis, through the mode and over
the whole range of its prior. The proposal's log density is linear between those nodes.
"""

import math
from typing import NamedTuple

import numpy as np

from distmcml.arrays import Array, Floats
from distmcml.compiled import helper, inline, kernel, noalloc
from distmcml.models.glmm import E3, ETA, LANES, VALUE
from distmcml.models.glmm.block import Block, BlockLayout, Point
from distmcml.models.glmm.density import row_terms
from distmcml.models.glmm.laplace import ROUGH_MODE, Laplace, approximate, multiply_levels
from distmcml.models.glmm.vector_math import quick_exp, quick_log, quick_log1p

# In the prior's standard deviations, beyond both 0 and the mode.
_REACH = 9.0
# Over the effects of a block, about this share of the proposal has the tails of Student's t. The
# scan holds the other effects at their modes, and its own tails may be too light when they move.
_HEAVY = 0.1
# A mode is another one if a valley this deep in the log parts it from the highest.
_VALLEY = 2.0
_LARGE = 64
_LOG_ROOT_TAU = math.log(math.tau) / 2


class Scan(NamedTuple):
    """Each array has a row for each effect, or none if there was no scan.

    Attributes
    ----------
    nodes, logs, cumulative : ndarray, shape (q, LANES)
        Values of z; the proposal's log density there, plus log √(2π); and its distribution
        function.
    shifts : ndarray, shape (q,)
        To first order, the mean of z that is due to the effect's own skewness.
    apart : float
        The probabilities of the effects' other modes, summed.
    """

    nodes: Floats
    logs: Floats
    cumulative: Floats
    shifts: Floats
    apart: float


def is_scanned(layout: BlockLayout) -> Array:
    """For each block. A large one gains from a proposal that has each effect's skewness."""
    return (np.diff(layout.edges[:, 1]) >= _LARGE) | bool(layout.whole.zero_design.shape[1])


@helper
def _heights(block: Block, laplace: Laplace, nodes: Floats, logs: Floats) -> None:
    """Fill `nodes` with steps of v, and `logs` with h there, less a constant for each effect."""
    given, terms = laplace.given, np.zeros((ETA + 1, LANES))
    for effect in range(len(nodes)):
        centre, scale = laplace.centre[effect], math.sqrt(laplace.diagonal[effect])
        low = -math.asinh((_REACH + max(centre, 0.0)) * scale)
        step = (math.asinh((_REACH + max(-centre, 0.0)) * scale) - low) / (LANES - 1)
        for lane in range(LANES):
            growth = quick_exp(low + lane * step)
            nodes[effect, lane] = (growth - 1 / growth) / (2 * scale)
            logs[effect, lane] = -0.5 * (centre + nodes[effect, lane]) ** 2
    for row in range(len(block.counts)):
        eta = given.fixed_predictor[row]
        for column in range(block.loads.shape[1]):
            eta += given.loads[row, column] * laplace.centre[block.levels[row, column]]
        for column in range(block.loads.shape[1]):
            steps, own = nodes[block.levels[row, column]], logs[block.levels[row, column]]
            load = given.loads[row, column]
            for lane in range(LANES):
                terms[ETA, lane] = eta + load * steps[lane]
            row_terms(block, given, row, terms, LANES, False)
            for lane in range(LANES):
                own[lane] += terms[VALUE, lane]


@noalloc
def _highest(values: Floats) -> int:
    top = 0
    for lane in range(len(values)):
        top = lane if values[lane] > values[top] else top
    return top


@noalloc
def _normalise(nodes: Floats, logs: Floats, cumulative: Floats, heavy: float) -> float:
    """Make one effect's proposal from its heights. Returns the probability of its other modes."""
    top = _highest(logs)
    peak, apart, total = logs[top], 0.0, 0.0
    for side in (-1, 1):
        lane, lowest = top, peak
        while 0 <= lane + side < LANES:
            lane, lowest = lane + side, min(lowest, logs[lane])
            mass = quick_exp(logs[lane] - peak) * abs(nodes[lane] - nodes[lane - side])
            total, apart = total + mass, apart + mass * (lowest < min(logs[lane], peak - _VALLEY))
    for lane in range(LANES):
        tail = heavy * quick_exp(-2.5 * quick_log1p(nodes[lane] ** 2 / 4))
        logs[lane] = quick_log(quick_exp(logs[lane] - peak) + tail)
    cumulative[0] = 0.0
    for lane in range(1, LANES):
        rise = logs[lane] - logs[lane - 1]
        mean = math.exp(logs[lane - 1]) * (math.expm1(rise) / rise if rise else 1.0)
        cumulative[lane] = cumulative[lane - 1] + mean * (nodes[lane] - nodes[lane - 1])
    whole = cumulative[LANES - 1]
    for lane in range(LANES):
        cumulative[lane] /= whole
        logs[lane] += _LOG_ROOT_TAU - quick_log(whole)
    return apart / (total + 1e-300)


@kernel
def approximate_and_scan(
    block: Block, point: Point, guess: Floats, is_scanned: bool
) -> tuple[Laplace, Scan]:
    """If the scan finds a higher mode, the search begins again from there."""
    size = len(guess) * is_scanned
    nodes, logs, cumulative = (
        np.zeros((size, LANES)),
        np.zeros((size, LANES)),
        np.zeros((size, LANES)),
    )
    shifts, apart, has_moved = np.zeros(size), 0.0, False
    while True:
        laplace, is_lower = approximate(block, point, guess, ROUGH_MODE), False
        if size:
            _heights(block, laplace, nodes, logs)
        for effect in range(size):
            step = nodes[effect, _highest(logs[effect])]
            is_far = step * step * laplace.diagonal[effect] > 1
            shifts[effect], is_lower = laplace.centre[effect] + step * is_far, is_lower or is_far
        if has_moved or not is_lower:
            break
        multiply_levels(block, point.root, shifts, guess)
        has_moved = True
    for effect in range(size):
        scale, shifts[effect] = math.sqrt(laplace.diagonal[effect]), 0.0
        for lane in range(LANES):
            nodes[effect, lane] *= scale
        apart += _normalise(nodes[effect], logs[effect], cumulative[effect], _HEAVY / size)
    for row in range(len(block.counts) * is_scanned):
        for column in range(block.loads.shape[1]):
            effect = block.levels[row, column]
            load = laplace.given.loads[row, column] / math.sqrt(laplace.diagonal[effect])
            shifts[effect] += laplace.terms[row, E3] * load**3 / 2
    return laplace, Scan(nodes, logs, cumulative, shifts, apart)


@inline
def _cell(edges: Floats, value: float) -> int:
    """The last of the first LANES - 1 edges that is at most `value`."""
    cell, step = 0, LANES // 2
    while step:
        cell += step * (cell + step < LANES - 1 and edges[cell + step] <= value)
        step //= 2
    return cell


@inline
def quantile(scan: Scan, effect: int, level: float) -> tuple[float, float]:
    """The z below which the proposal has this probability, and its entry of `logs`."""
    cumulative, nodes, logs = scan.cumulative[effect], scan.nodes[effect], scan.logs[effect]
    cell = _cell(cumulative, level)
    share = min((level - cumulative[cell]) / (cumulative[cell + 1] - cumulative[cell]), 1 - 1e-16)
    rise = logs[cell + 1] - logs[cell]
    part = quick_log1p(share * (quick_exp(rise) - 1))
    share = part / rise if abs(rise) > 1e-7 else share
    return nodes[cell] + share * (nodes[cell + 1] - nodes[cell]), logs[cell] + part


@inline
def log_proposal(scan: Scan, effect: int, z: float) -> float:
    """As in `logs`, and -inf beyond the nodes."""
    nodes, logs = scan.nodes[effect], scan.logs[effect]
    cell = _cell(nodes, z)
    share = (z - nodes[cell]) / (nodes[cell + 1] - nodes[cell])
    return logs[cell] + share * (logs[cell + 1] - logs[cell]) if 0 <= share <= 1 else -math.inf
