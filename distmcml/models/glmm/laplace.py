"""A block's Laplace approximation, on which its draws are centred."""

import math
from typing import NamedTuple

import numpy as np

from distmcml.arrays import Floats
from distmcml.compiled import helper, kernel, noalloc
from distmcml.models.glmm import AA, AE1, AZ, E2, ETA, ZE1, ZZ, Z
from distmcml.models.glmm.block import Block, Point, level_of
from distmcml.models.glmm.cholesky import factorise, solve_lower, solve_upper
from distmcml.models.glmm.density import Given, Lanes, evaluate, given_at, new_lanes

# Of the squared Newton step to the mode. Any centre gives valid draws, so for those it can be
# rough.
ROUGH_MODE, EXACT_MODE = 1e-3, 1e-16
_ITERATIONS, _HALVINGS = 200, 60
# Where h is flatter than this, the rows whose ℓ is convex are left out of its curvature.
_LEAST_PIVOT = 0.05


class Laplace(NamedTuple):
    """The normal approximation v = centre + L⁻ᵀz, z ~ N(0, I), to the effects given the data.

    With a_i the rows of Z·Λ,  L·Lᵀ = H = -∇²h = I - Σ_i ℓ_i''·a_i·a_iᵀ  at the mode.

    Attributes
    ----------
    centre : ndarray, shape (q,)
        The mode of h, until `shift_toward_mean` moves it.
    factor, diagonal : ndarray
        The entries of L, in the block's sparse pattern; and the diagonal of H.
    log_density, log_volume : float
        h at the mode; and log |∂v/∂z| = -log det L.
    terms : ndarray, shape (n, Z or ETA)
        Those of each row at the mode.
    """

    given: Given
    centre: Floats
    factor: Floats
    diagonal: Floats
    log_density: float
    log_volume: float
    terms: Floats


class Flow(NamedTuple):
    """How the mode follows the coefficients.

    Attributes
    ----------
    mode : ndarray, shape (q, F)
        J = ∂mode/∂(β, α, γ).
    predictor : ndarray, shape (n, F)
        x̃ = (X, 0, 0) + Z·Λ·J, the derivative of η when v moves with the mode.
    """

    mode: Floats
    predictor: Floats


@noalloc
def multiply_levels(block: Block, matrix: Floats, values: Floats, into: Floats) -> None:
    """Multiply each level's part of `values`, of shape (q,), by its term's block of `matrix`."""
    for effect in range(len(values)):
        (base, first, width), total = level_of(block, effect), 0.0
        for index in range(width):
            total += matrix[block.columns[effect], first + index] * values[base + index]
        into[effect] = total


@noalloc
def _factorise_hessian(
    block: Block, loads: Floats, terms: Floats, factor: Floats, diagonal: Floats
) -> None:
    for _ in range(2):
        for entry in range(len(factor)):
            factor[entry] = 0.0
        is_concave = True
        for row in range(len(terms)):
            weight, pair = -terms[row, E2], 0
            is_concave &= not weight < 0
            for one in range(loads.shape[1]):
                load = weight * loads[row, one]
                factor[block.starts[block.levels[row, one]]] += load * loads[row, one]
                for other in range(one + 1, loads.shape[1]):
                    factor[block.entries[row, pair]] += load * loads[row, other]
                    pair += 1
        for effect in range(len(diagonal)):
            diagonal[effect] = factor[block.starts[effect]] = factor[block.starts[effect]] + 1
        least = 1.0 if is_concave else _LEAST_PIVOT
        if factorise(block.starts, block.rows, factor, least) or is_concave:
            return
        for row in range(len(terms)):
            terms[row, E2] = min(terms[row, E2], 0.0)


@noalloc
def whitened_gradient(
    block: Block, root: Floats, factor: Floats, lanes: Lanes, into: Floats
) -> None:
    """Fill `into`, of shape (q, lanes), with the gradient of h in z: L⁻¹(Λᵀg - v)."""
    for effect in range(len(into)):
        (base, first, width), own, place = (
            level_of(block, effect),
            into[effect],
            lanes.effects[effect],
        )
        for lane in range(len(own)):
            own[lane] = -place[lane]
        for index in range(width):
            load, gradient = (
                root[first + index, block.columns[effect]],
                lanes.gradients[base + index],
            )
            for lane in range(len(own)):
                own[lane] += load * gradient[lane]
    solve_lower(block.starts, block.rows, factor, into)


@kernel
def approximate(block: Block, point: Point, guess: Floats, tolerance: float) -> Laplace:
    """Maximise h by Newton's method with step halving.

    `guess`, of shape (q,), is one of b = Λ·v at the mode, and is updated in place. Where the data
    are strong, that moves less with Σ than v does.
    """
    given, size = given_at(block, point), len(guess)
    mode, diagonal, factor = np.zeros(size), np.zeros(size), np.zeros(len(block.rows))
    terms = np.zeros((len(block.counts), ETA if block.zero_design.shape[1] else Z))
    lanes, step = new_lanes(size, 1), np.zeros((size, 1))
    multiply_levels(block, point.inverse_root, guess, mode)
    best, before = -math.inf, math.inf
    for _ in range(_ITERATIONS):
        length, decrement = 1.0, 0.0
        for _ in range(_HALVINGS):
            for effect in range(size):
                lanes.effects[effect, 0] = mode[effect] + length * step[effect, 0]
            evaluate(block, given, lanes, terms)
            if before < 1e-6 or lanes.log_density[0] >= best - 1e-13 * abs(best):
                break
            length /= 2
        _factorise_hessian(block, given.loads, terms, factor, diagonal)
        whitened_gradient(block, point.root, factor, lanes, step)
        best = lanes.log_density[0]
        for effect in range(size):
            mode[effect] = lanes.effects[effect, 0]
            decrement += step[effect, 0] ** 2
        # An exact mode needs a step, since a small σ makes v small too. At last only rounding is
        # left.
        is_small = not decrement > tolerance and (before < math.inf or tolerance >= ROUGH_MODE)
        if is_small or before <= decrement < 1e-6 or not size:
            break
        before = decrement
        solve_upper(block.starts, block.rows, factor, step)
    multiply_levels(block, point.root, mode, guess)
    log_volume = 0.0
    for effect in range(size):
        log_volume -= math.log(factor[block.starts[effect]])
    return Laplace(given, mode, factor, diagonal, best, log_volume, terms)


@noalloc
def fill_coefficients(
    block: Block, row: int, by_alpha: float, by_zeta: float, into: Floats
) -> None:
    """From a row's derivatives of something in α and ζ, those in α and γ, in their places."""
    first = block.fixed.shape[1] + block.structure.dispersions
    if block.structure.dispersions:
        into[first - 1] = by_alpha
    for index in range(block.zero_design.shape[1]):
        into[first + index] = by_zeta * block.zero_design[row, index]


@helper
def flow_of(block: Block, laplace: Laplace) -> Flow:
    (rows, fixed), loads, terms = block.fixed.shape, laplace.given.loads, laplace.terms
    size = len(laplace.given.point.coefficients)
    mode, predictor, pull = (
        np.zeros((len(laplace.centre), size)),
        np.zeros((rows, size)),
        np.zeros(size),
    )
    for row in range(rows):
        for index in range(fixed):
            predictor[row, index] = block.fixed[row, index]
            pull[index] = terms[row, E2] * block.fixed[row, index]
        fill_coefficients(
            block, row, terms[row, AE1], terms[row, min(ZE1, terms.shape[1] - 1)], pull
        )
        for column in range(loads.shape[1]):
            for index in range(size):
                mode[block.levels[row, column], index] += loads[row, column] * pull[index]
    solve_lower(block.starts, block.rows, laplace.factor, mode)
    solve_upper(block.starts, block.rows, laplace.factor, mode)
    for row in range(rows):
        for column in range(loads.shape[1]):
            for index in range(size):
                predictor[row, index] += loads[row, column] * mode[block.levels[row, column], index]
    return Flow(mode, predictor)


@noalloc
def add_row_curvature(
    block: Block, row: int, slopes: Floats, terms: Floats, spare: Floats, hessian: Floats
) -> None:
    """Add a row's second derivatives in the coefficients, along the `Flow`, to the upper triangle.

    `slopes` are its x̃, and `spare`, of shape (F,), is 0 at β.
    """
    fixed, size = block.fixed.shape[1], len(slopes)
    first = fixed + block.structure.dispersions
    fill_coefficients(block, row, terms[AE1], terms[ZE1] if first < size else 0.0, spare)
    for one in range(size):
        along, own = terms[E2] * slopes[one] + spare[one], hessian[one]
        for other in range(one, size):
            own[other] += along * slopes[other] + slopes[one] * spare[other]
    if first > fixed:
        hessian[fixed, fixed] += terms[AA]
    for one in range(first, size):
        covariate = block.zero_design[row, one - first]
        if first > fixed:
            hessian[fixed, one] += terms[AZ] * covariate
        for other in range(one, size):
            hessian[one, other] += terms[ZZ] * covariate * block.zero_design[row, other - first]


@noalloc
def add_prior_curvature(flow: Flow, weight: float, hessian: Floats) -> None:
    """Add `weight` times -JᵀJ to the upper triangle."""
    for effect in range(len(flow.mode)):
        for one in range(flow.mode.shape[1]):
            for other in range(one, flow.mode.shape[1]):
                hessian[one, other] -= weight * flow.mode[effect, one] * flow.mode[effect, other]


@noalloc
def unwhiten(block: Block, laplace: Laplace, lanes: Lanes) -> None:
    """Replace the z in `lanes.effects` by v = centre + L⁻ᵀz, and evaluate the density there."""
    solve_upper(block.starts, block.rows, laplace.factor, lanes.effects)
    for index in range(len(laplace.centre)):
        effect, centre = lanes.effects[index], laplace.centre[index]
        for lane in range(len(effect)):
            effect[lane] += centre
    evaluate(block, laplace.given, lanes, laplace.terms[:0])
