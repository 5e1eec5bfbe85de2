"""The joint log density h(v) of a block's data and its standardised random effects."""

from typing import Any, NamedTuple

import numpy as np

from distmcml.arrays import Floats
from distmcml.compiled import helper, inline, noalloc
from distmcml.intrinsics import call_address, pointer_to
from distmcml.models.glmm import (
    AA,
    AE1,
    AE2,
    AZ,
    E1,
    E2,
    E3,
    E4,
    ETA,
    LANES,
    VALUE,
    ZE1,
    ZE2,
    ZZ,
    A,
    Z,
)
from distmcml.models.glmm.block import Block, Point
from distmcml.models.glmm.jets import Jet, composed
from distmcml.models.glmm.vector_math import logistic_series

# The log density of a 0 that the family cannot give.
_IMPOSSIBLE = -1e4


class Given(NamedTuple):
    """What a block's rows need of the parameters.

    Attributes
    ----------
    fixed_predictor, zero_predictor : ndarray, shape (n,)
        offset + X·β, and ζ.
    loads : ndarray, shape (n, K)
        The nonzero entries a of Z·Λ.
    """

    point: Point
    fixed_predictor: Floats
    zero_predictor: Floats
    loads: Floats
    alpha: float


class Lanes(NamedTuple):
    """Values of v, one in each lane, and what `evaluate` finds at them.

    Attributes
    ----------
    effects : ndarray, shape (q, lanes)
        v.
    gradients : ndarray, shape (q, lanes)
        g = Zᵀ·ℓ', the gradient in b of the log-likelihood given the effects.
    log_density : ndarray, shape (lanes,)
        h(v).
    terms : ndarray, shape (ETA + 1, LANES)
        Working space for one row.
    """

    effects: Floats
    gradients: Floats
    log_density: Floats
    terms: Floats


@helper
def new_lanes(size: int, count: int) -> Lanes:
    terms = np.zeros((ETA + 1, LANES))
    return Lanes(np.zeros((size, count)), np.zeros((size, count)), np.zeros(count), terms)


@helper
def given_at(block: Block, point: Point) -> Given:
    (rows, fixed), columns = block.fixed.shape, len(point.root)
    first = fixed + block.structure.dispersions
    predictor, zero_predictor, loads = np.zeros(rows), np.zeros(rows), np.zeros((rows, columns))
    for row in range(rows):
        predictor[row], zero_predictor[row] = block.offsets[row], block.zero_offsets[row]
        for index in range(fixed):
            predictor[row] += block.fixed[row, index] * point.coefficients[index]
        for index in range(block.zero_design.shape[1]):
            zero_predictor[row] += block.zero_design[row, index] * point.coefficients[first + index]
        for one in range(columns):
            for two in range(block.structure.spans[one, 0], block.structure.spans[one, 1]):
                loads[row, one] += block.loads[row, two] * point.root[two, one]
    alpha = float(point.coefficients[fixed]) if first > fixed else 0.0
    return Given(point, predictor, zero_predictor, loads, alpha)


@noalloc
def _inflate(terms: Any, count: int, is_full: bool, zeta: float, is_zero: bool) -> None:
    """Turn the family's terms into those of the mixture π·[y = 0] + (1 - π)·f, π = logistic(ζ).

    At 0, its log is log π - log(1 - p), where p = logistic(ℓ - ζ) is the chance that f gave it.
    """
    extra, usual = logistic_series(zeta)
    if not is_zero:
        for lane in range(count):
            terms[VALUE * LANES + lane] += usual[0]
        for lane in range(count * is_full):
            terms[Z * LANES + lane], terms[ZZ * LANES + lane] = usual[1], usual[2]
            terms[ZE1 * LANES + lane] = terms[ZE2 * LANES + lane] = terms[AZ * LANES + lane] = 0.0
    elif not is_full:
        for lane in range(count):
            rest = logistic_series(terms[VALUE * LANES + lane] - zeta)[1]
            terms[VALUE * LANES + lane] = extra[0] - rest[0]
            terms[E1 * LANES + lane] *= -rest[1]
    else:
        for lane in range(count):
            own = Jet(
                terms[VALUE * LANES + lane],
                terms[E1 * LANES + lane],
                terms[E2 * LANES + lane],
                terms[E3 * LANES + lane],
                terms[E4 * LANES + lane],
                terms[A * LANES + lane],
                terms[AE1 * LANES + lane],
                terms[AE2 * LANES + lane],
                terms[AA * LANES + lane],
            )
            rest = logistic_series(own.value - zeta)[1]
            less = composed(rest, own)
            terms[VALUE * LANES + lane], terms[E1 * LANES + lane] = extra[0] - rest[0], -less.e1
            terms[E2 * LANES + lane], terms[E3 * LANES + lane] = -less.e2, -less.e3
            terms[E4 * LANES + lane], terms[A * LANES + lane] = -less.e4, -less.a
            terms[AE1 * LANES + lane], terms[AE2 * LANES + lane] = -less.ae1, -less.ae2
            terms[AA * LANES + lane], terms[Z * LANES + lane] = -less.aa, extra[1] + rest[1]
            terms[ZE1 * LANES + lane] = rest[2] * own.e1
            terms[ZE2 * LANES + lane] = rest[3] * own.e1 * own.e1 + rest[2] * own.e2
            terms[ZZ * LANES + lane], terms[AZ * LANES + lane] = extra[2] - rest[2], rest[2] * own.a


@inline
def row_terms(
    block: Block, given: Given, row: int, terms: Floats, count: int, is_full: bool
) -> None:
    """From the η in the first `count` lanes of `terms`, fill in ℓ and ℓ'; or if `is_full`, all."""
    y, is_inflated, data = block.counts[row], block.zero_design.shape[1] > 0, pointer_to(terms)
    if is_inflated and y == 0 and not block.structure.has_zeros:
        for term in range(Z):
            for lane in range(count):
                terms[term, lane] = _IMPOSSIBLE * (term == VALUE)
    else:
        call_address(given.point.density, (y, block.trials[row], given.alpha, data, count, is_full))
    if is_inflated:
        _inflate(data, count, is_full, given.zero_predictor[row], y == 0)
    if block.weights[row] != 1:
        for term in range(ETA if is_full else E2):
            for lane in range(count):
                terms[term, lane] *= block.weights[row]


@inline
def terms_at(block: Block, given: Given, row: int, lanes: Lanes, is_full: bool) -> None:
    """Fill `lanes.terms` for one row, at the lanes' effects."""
    eta, count, base = lanes.terms[ETA], len(lanes.log_density), given.fixed_predictor[row]
    for lane in range(count):
        eta[lane] = base
    for column in range(given.loads.shape[1]):
        effect, load = lanes.effects[block.levels[row, column]], given.loads[row, column]
        for lane in range(count):
            eta[lane] += load * effect[lane]
    row_terms(block, given, row, lanes.terms, count, is_full)


@noalloc
def evaluate(block: Block, given: Given, lanes: Lanes, kept: Floats) -> None:
    """Fill in the rest of `lanes` from its effects. If `kept` has a row for each of the block's,
    that gets all the terms of the first lane."""
    log_density, count = lanes.log_density, len(lanes.log_density)
    values, slopes = lanes.terms[VALUE], lanes.terms[E1]
    for lane in range(count):
        log_density[lane] = 0.0
    for index in range(len(block.columns)):
        effect, gradient = lanes.effects[index], lanes.gradients[index]
        for lane in range(count):
            log_density[lane] -= 0.5 * effect[lane] * effect[lane]
            gradient[lane] = 0.0
    for row in range(len(block.counts)):
        terms_at(block, given, row, lanes, len(kept) > 0)
        for lane in range(count):
            log_density[lane] += values[lane]
        for column in range(block.loads.shape[1]):
            gradient, load = lanes.gradients[block.levels[row, column]], block.loads[row, column]
            for lane in range(count):
                gradient[lane] += load * slopes[lane]
        for term in range(kept.shape[1] * (len(kept) > 0)):
            kept[row, term] = lanes.terms[term, 0]
