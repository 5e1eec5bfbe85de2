"""Laplace's approximation to the log-likelihood, ℓ_L = h(v̂) - log det L, and its gradient.

It is exact for a Gaussian response with the identity link, and without random effects. With
t_i = H⁻¹·a_i, the leverage k_i = a_i·t_i, and u = H⁻¹·Σ k_i·ℓ_i'''·a_i/2, its differential is

    Σ_i [e_i·∂η_i + (∂ℓ_i + k_i·∂ℓ_i''/2 + (a_i·u)·∂ℓ_i') + (ℓ_i''·t_i + ℓ_i'·u)·∂a_i],

where e_i = ℓ_i' + k_i·ℓ_i'''/2 + (a_i·u)·ℓ_i'', v is held, and the middle ∂ are in α and ζ.
"""

from typing import NamedTuple

import numpy as np

from distmcml.arrays import Floats
from distmcml.compiled import helper, kernel, noalloc
from distmcml.models.glmm import AE1, AE2, E1, E2, E3, ZE1, ZE2, A, Z
from distmcml.models.glmm.block import Block, BlockLayout, Point, block_of, level_of
from distmcml.models.glmm.cholesky import invert, solve_lower, solve_upper
from distmcml.models.glmm.laplace import (
    EXACT_MODE,
    Laplace,
    add_prior_curvature,
    add_row_curvature,
    approximate,
    fill_coefficients,
    flow_of,
)


class LaplaceSums(NamedTuple):
    """What `add_laplace` finds.

    Attributes
    ----------
    gradient, root_gradient : ndarray, shapes (F,) and (K, K)
        In the coefficients, and in Λ.
    hessian : ndarray, shape (F, F)
        The upper triangle of that of h(v̂) in the coefficients. It leaves out log det L.
    effects : ndarray, shape (effects, 2)
        The means of the effects in the user's units, and of their squares.
    information : ndarray, shape (n,)
        Each row's -ℓ''.
    """

    gradient: Floats
    root_gradient: Floats
    hessian: Floats
    effects: Floats
    information: Floats


@noalloc
def _leverage(block: Block, loads: Floats, inverse: Floats, row: int, into: Floats) -> float:
    """Fill `into` with t at the row's own effects, and return k."""
    pair, total = 0, 0.0
    for one in range(len(into)):
        into[one] = inverse[block.starts[block.levels[row, one]]] * loads[row, one]
    for one in range(len(into)):
        for other in range(one + 1, len(into)):
            into[one] += inverse[block.entries[row, pair]] * loads[row, other]
            into[other] += inverse[block.entries[row, pair]] * loads[row, one]
            pair += 1
        total += into[one] * loads[row, one]
    return total


@helper
def _add_gradient(block: Block, laplace: Laplace, inverse: Floats, sums: LaplaceSums) -> None:
    (rows, fixed), loads, spans = block.fixed.shape, laplace.given.loads, block.structure.spans
    shift, own = np.zeros((len(laplace.centre), 1)), np.zeros(len(spans))
    spare = np.zeros(len(sums.gradient))
    for row in range(rows):
        skew = _leverage(block, loads, inverse, row, own) * laplace.terms[row, E3] / 2
        for column in range(len(spans)):
            shift[block.levels[row, column], 0] += skew * loads[row, column]
    solve_lower(block.starts, block.rows, laplace.factor, shift)
    solve_upper(block.starts, block.rows, laplace.factor, shift)
    for row in range(rows):
        half, terms, moved = _leverage(block, loads, inverse, row, own) / 2, laplace.terms[row], 0.0
        for column in range(len(spans)):
            moved += loads[row, column] * shift[block.levels[row, column], 0]
        by_eta, by_zeta = terms[E1] + half * terms[E3] + moved * terms[E2], 0.0
        if len(terms) > Z:
            by_zeta = terms[Z] + half * terms[ZE2] + moved * terms[ZE1]
        for index in range(fixed):
            spare[index] = by_eta * block.fixed[row, index]
        by_alpha = terms[A] + half * terms[AE2] + moved * terms[AE1]
        fill_coefficients(block, row, by_alpha, by_zeta, spare)
        for index in range(len(spare)):
            sums.gradient[index] += spare[index]
        for two in range(len(spans)):
            effect = block.levels[row, two]
            pull = (
                by_eta * laplace.centre[effect]
                + terms[E2] * own[two]
                + terms[E1] * shift[effect, 0]
            )
            for one in range(spans[two, 0], spans[two, 1]):
                sums.root_gradient[one, two] += block.loads[row, one] * pull


@noalloc
def _fill_effects(block: Block, laplace: Laplace, inverse: Floats, into: Floats) -> None:
    for effect in range(len(laplace.centre)):
        (base, first, width), mean, variance = level_of(block, effect), 0.0, 0.0
        loads = laplace.given.point.readout[block.columns[effect]]
        for one in range(width):
            mean += loads[first + one] * laplace.centre[base + one]
            for two in range(one, width):
                shared = inverse[block.starts[base + one] + two - one]
                variance += (1 + (two > one)) * loads[first + one] * loads[first + two] * shared
        into[effect, 0], into[effect, 1] = mean, mean * mean + variance


@kernel
def add_laplace(layout: BlockLayout, point: Point, guess: Floats, sums: LaplaceSums) -> float:
    """Return ℓ_L, and add its derivatives to `sums`. `guess` is as for `approximate`."""
    value, spare = 0.0, np.zeros(len(point.coefficients))
    for number in range(len(layout.edges) - 1):
        block, first = block_of(layout, number), layout.edges[number, 1]
        laplace = approximate(block, point, guess[first : first + len(block.columns)], EXACT_MODE)
        value += laplace.log_density + laplace.log_volume
        inverse = np.zeros(len(laplace.factor))
        invert(block.starts, block.rows, laplace.factor, inverse)
        _add_gradient(block, laplace, inverse, sums)
        if not len(sums.information):
            continue
        flow = flow_of(block, laplace)
        _fill_effects(block, laplace, inverse, sums.effects[first:])
        add_prior_curvature(flow, 1.0, sums.hessian)
        for row in range(len(block.counts)):
            sums.information[layout.edges[number, 0] + row] = -laplace.terms[row, E2]
            terms = laplace.terms[row]
            add_row_curvature(block, row, flow.predictor[row], terms, spare, sums.hessian)
    return value


def laplace_sums(
    layout: BlockLayout, point: Point, guess: Floats, *, is_whole: bool = True
) -> tuple[float, LaplaceSums]:
    """Unless `is_whole`, only the gradients are found."""
    size, columns, rows = len(point.coefficients), len(point.root), len(layout.whole.counts)
    sums = LaplaceSums(
        np.zeros(size),
        np.zeros((columns, columns)),
        np.zeros((size, size)),
        np.zeros((len(guess) * is_whole, 2)),
        np.zeros(rows * is_whole),
    )
    return add_laplace(layout, point, guess, sums), sums
