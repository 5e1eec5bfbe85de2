"""Functions of a draw whose means, given the data, are the log-likelihood's derivatives.

By Fisher's identity the score is the conditional mean of the complete data's score. But that is
noisy, if written in v, where the data determine the effects; if written in b, where they do not,
and then it fails at a singular Σ. The functions here have the same mean and neither fault. Their
variance is zero if the effects' conditional distribution is normal, with independent levels.

- For the coefficients, v is moved with its mode, which is a change of variable. With `Flow`,

      s = Σ_i (x̃_i·ℓ_i' + ∂ℓ_i/∂(β, α, γ) at a fixed η) - Jᵀv.

- For Σ, a factor exp(-b_jᵀF_j·b_j/2) is moved from the likelihood to each level's normal density,
  where F_j = -Σ ℓ_i''·z_i·z_iᵀ at the mode. The derivative of a normal expectation in the
  covariance is half the expected Hessian in b_j (Price's theorem). With the *shrinkage*
  A_j = (I + F_j·Σ)⁻¹, that in the direction E is

      s_E = Σ_j tr E·(ρ_j·ρ_jᵀ + U_j)/2,    ρ_j = A_j·(g_j + F_j·b_j),
      U_j = N_j + Σ_i ℓ_i''·z̃_i·z̃_iᵀ,    z̃_i = A_j·z_i,    N_j = A_j·F_j·A_jᵀ - A_j·F_j.

As in Louis's identity, the Hessian is the covariance of s plus the mean of its derivative, which is
taken by the same two devices. With m_i = z̃_iᵀE·ρ_j and r_i = z̃_iᵀE·z̃_i, and stars for E*, that
is

      Σ_i [ℓ_i''·m_i·m_i* + ℓ_i'''·(r_i·m_i* + r_i*·m_i)/2 + ℓ_i''''·r_i·r_i*/4]
      + Σ_j (E·ρ_j)ᵀN_j·E*·ρ_j + Σ_jk tr(E·U_jk·E*·U_kj)/2,

where U_jk, between the levels of two terms, is the sum over the rows of their cell.
"""

from typing import NamedTuple

import numpy as np

from distmcml.arrays import Floats
from distmcml.compiled import helper, inline, noalloc
from distmcml.intrinsics import dot
from distmcml.models.glmm import AE1, AE2, E1, E2, E3, E4, ETA, ZE1, ZE2, A, Z
from distmcml.models.glmm.block import Block, level_of
from distmcml.models.glmm.density import Lanes, terms_at
from distmcml.models.glmm.laplace import (
    Flow,
    Laplace,
    add_prior_curvature,
    add_row_curvature,
    fill_coefficients,
    flow_of,
)
from distmcml.models.glmm.shrinkage import Shrinkage, shrinkage_of


class Scratch(NamedTuple):
    """Working space for `add_draws`, with W the most columns in a term.

    Attributes
    ----------
    scores : ndarray, shape (F + M, lanes)
        s, which is left there.
    pulls : ndarray, shape (q, lanes)
        ρ.
    squares, cells : ndarray, shapes (q, W, lanes) and (slots·W, W, lanes)
        U, within a level and between two.
    products : ndarray, shape (M, lanes)
        One row's m.
    weighted : ndarray, shape (ETA, lanes)
        Its terms, times the weights.
    numbers : ndarray, shape (6, n)
        Short vectors.
    """

    flow: Flow
    shrinkage: Shrinkage
    scores: Floats
    pulls: Floats
    squares: Floats
    cells: Floats
    products: Floats
    weighted: Floats
    numbers: Floats


class ScoreSums(NamedTuple):
    """Sums over draws, with the importance weights.

    Attributes
    ----------
    hessian : ndarray, shape (F + M, F + M)
        In the upper triangle, s·sᵀ plus the derivative of s.
    effects : ndarray, shape (q, 2)
        The effects in the user's units, and their squares.
    """

    hessian: Floats
    effects: Floats


@helper
def new_workspace(block: Block, laplace: Laplace, lanes: int) -> tuple[Scratch, ScoreSums]:
    size, widest, slots = len(block.columns), block.structure.widest, 0
    entries = len(block.structure.pairs)
    parameters = len(laplace.given.point.coefficients) + entries
    for row in range(len(block.slots)):
        for pair in range(block.slots.shape[1]):
            slots = max(slots, block.slots[row, pair] // 2 + 1)
    scratch = Scratch(
        flow_of(block, laplace),
        shrinkage_of(block, laplace),
        np.zeros((parameters, lanes)),
        np.zeros((size, lanes)),
        np.zeros((size, widest, lanes)),
        np.zeros((slots * widest, widest, lanes)),
        np.zeros((entries, lanes)),
        np.zeros((ETA, lanes)),
        np.zeros((6, max(parameters, ETA))),
    )
    return scratch, ScoreSums(np.zeros((parameters, parameters)), np.zeros((size, 2)))


@inline
def _fill(into: Floats, value: float) -> None:
    for lane in range(len(into)):
        into[lane] = value


@inline
def _add(into: Floats, factor: float, values: Floats) -> None:
    for lane in range(len(into)):
        into[lane] += factor * values[lane]


@inline
def _multiply(into: Floats, one: Floats, two: Floats) -> None:
    for lane in range(len(into)):
        into[lane] = one[lane] * two[lane]


@inline
def _triple(weights: Floats, one: Floats, two: Floats, spare: Floats) -> float:
    _multiply(spare, weights, one)
    return dot(spare, two)


@inline
def _halving(block: Block, entry: int) -> float:
    """The direction of an entry (k, l) of Σ is e_k·e_lᵀ + e_l·e_kᵀ times this."""
    return 0.5 if block.structure.pairs[entry, 0] == block.structure.pairs[entry, 1] else 1.0


@inline
def _entries_from(block: Block, first: int) -> range:
    """The entries of the term whose first column this is."""
    start, width = 0, block.structure.spans[first, 1] - first
    while block.structure.pairs[start, 0] != first:
        start += 1
    return range(start, start + width * (width + 1) // 2)


@noalloc
def _add_cell(
    block: Block,
    firsts: tuple[int, int],
    squares: Floats,
    weights: Floats,
    spare: Floats,
    into: Floats,
) -> None:
    """Add tr(E·U·E*·Uᵀ)/2, for E and E* in the terms that begin at the columns `firsts`."""
    pairs, shift = block.structure.pairs, len(into) - len(block.structure.pairs)
    for one in _entries_from(block, firsts[0]):
        a, b = pairs[one, 0] - firsts[0], pairs[one, 1] - firsts[0]
        for two in _entries_from(block, firsts[1]):
            if two >= one:
                c, d = pairs[two, 0] - firsts[1], pairs[two, 1] - firsts[1]
                total = _triple(weights, squares[a, c], squares[b, d], spare)
                is_twice = a == b or c == d
                total += (
                    total if is_twice else _triple(weights, squares[a, d], squares[b, c], spare)
                )
                into[shift + one, shift + two] += (
                    _halving(block, one) * _halving(block, two) * total
                )


@noalloc
def _begin_levels(block: Block, lanes: Lanes, scratch: Scratch) -> None:
    for index in range(len(scratch.scores)):
        _fill(scratch.scores[index], 0.0)
    own = scratch.shrinkage
    for effect in range(len(block.columns)):
        (base, _, width), pull = level_of(block, effect), scratch.pulls[effect]
        _fill(pull, 0.0)
        for index in range(width):
            _add(pull, own.gradients[effect, index], lanes.gradients[base + index])
            _add(pull, own.effects[effect, index], lanes.effects[base + index])
            _fill(scratch.squares[effect, index], own.constant[effect, index])
        for index in range(scratch.flow.mode.shape[1]):
            _add(scratch.scores[index], -scratch.flow.mode[effect, index], lanes.effects[effect])


@inline
def _add_squares(
    block: Block, row: int, second: Floats, scratch: Scratch, weights: Floats, hessian: Floats
) -> None:
    """Add a row's ℓ''·z̃·z̃ᵀ to its levels and cells, and close the cells that it is the last
    of."""
    spans, loads, widest = (
        block.structure.spans,
        scratch.shrinkage.loads[row],
        block.structure.widest,
    )
    first, pair = 0, 0
    while first < len(spans):
        end = later = spans[first, 1]
        for one in range(first, end):
            for two in range(first, end):
                square = scratch.squares[block.levels[row, one], two - first]
                _add(square, loads[one] * loads[two], second)
        while later < len(spans):
            cell = scratch.cells[block.slots[row, pair] // 2 * widest :]
            for one in range(first, end):
                for two in range(later, spans[later, 1]):
                    _add(cell[one - first, two - later], loads[one] * loads[two], second)
            if block.slots[row, pair] % 2:
                _add_cell(block, (first, later), cell, weights, scratch.weighted[0], hessian)
                for one in range(end - first):
                    for two in range(spans[later, 1] - later):
                        _fill(cell[one, two], 0.0)
            later, pair = spans[later, 1], pair + 1
        first = end


@inline
def _add_entries(block: Block, row: int, scratch: Scratch, means: Floats, hessian: Floats) -> None:
    """Add a row's part of the Hessian in the entries of Σ. `means` are its weighted terms' sums."""
    pairs, loads, slopes = (
        block.structure.pairs,
        scratch.shrinkage.loads[row],
        scratch.flow.predictor[row],
    )
    weighted, size, fixed = scratch.weighted, len(slopes), block.fixed.shape[1]
    spare, halves, thirds = scratch.numbers[1], scratch.numbers[2], scratch.numbers[3]
    for two in range(len(pairs)):
        a, b, product, half = (
            pairs[two, 0],
            pairs[two, 1],
            scratch.products[two],
            _halving(block, two),
        )
        first, second = scratch.pulls[block.levels[row, a]], scratch.pulls[block.levels[row, b]]
        of_first, of_second = half * loads[b], half * loads[a]
        for lane in range(len(product)):
            product[lane] = of_first * first[lane] + of_second * second[lane]
        halves[two], thirds[two] = half * loads[a] * loads[b], dot(weighted[E3], product)
        along = dot(weighted[E2], product) + halves[two] * means[E3]
        for index in range(size):
            hessian[index, size + two] += along * slopes[index]
        if size > fixed:
            by_alpha = dot(weighted[AE1], product) + halves[two] * means[AE2]
            by_zeta = dot(weighted[ZE1], product) + halves[two] * means[ZE2]
            fill_coefficients(block, row, by_alpha, by_zeta, spare)
            for index in range(fixed, size):
                hessian[index, size + two] += spare[index]
        _multiply(weighted[0], weighted[E2], product)
        for one in range(two + 1):
            total = dot(weighted[0], scratch.products[one]) + halves[one] * halves[two] * means[E4]
            hessian[size + one, size + two] += (
                total + halves[one] * thirds[two] + halves[two] * thirds[one]
            )


@noalloc
def _add_rows(
    block: Block, laplace: Laplace, lanes: Lanes, scratch: Scratch, weights: Floats, hessian: Floats
) -> None:
    terms, means, spare = lanes.terms, scratch.numbers[0], scratch.numbers[1]
    fixed, first = block.fixed.shape[1], block.fixed.shape[1] + block.structure.dispersions
    wanted = ETA if block.zero_design.shape[1] else Z if first > fixed else A
    for row in range(len(block.counts)):
        terms_at(block, laplace.given, row, lanes, True)
        slopes = scratch.flow.predictor[row]
        for index in range(len(slopes)):
            _add(scratch.scores[index], slopes[index], terms[E1])
        for index in range(fixed, len(slopes)):
            covariate = 1.0 if index < first else block.zero_design[row, index - first]
            _add(scratch.scores[index], covariate, terms[A if index < first else Z])
        for term in range(E2, wanted):
            _multiply(scratch.weighted[term], weights, terms[term])
            means[term] = dot(weights, terms[term])
        add_row_curvature(block, row, slopes, means, spare, hessian)
        _add_entries(block, row, scratch, means, hessian)
        _add_squares(block, row, terms[E2], scratch, weights, hessian)


@noalloc
def _end_level(block: Block, base: int, scratch: Scratch, weights: Floats, hessian: Floats) -> None:
    (_, first, width), pairs, own = level_of(block, base), block.structure.pairs, scratch.shrinkage
    pulls, squares, spare = scratch.pulls[base:], scratch.squares[base:], scratch.weighted[0]
    size, means, constant = scratch.flow.mode.shape[1], scratch.numbers[4], own.constant[base:]
    for index in range(width):
        means[index] = dot(weights, pulls[index])
    _add_cell(block, (first, first), squares, weights, spare, hessian)
    for one in _entries_from(block, first):
        a, b, half = pairs[one, 0] - first, pairs[one, 1] - first, _halving(block, one)
        _multiply(spare, pulls[a], pulls[b])
        _add(scratch.scores[size + one], half, spare)
        _add(scratch.scores[size + one], half, squares[a, b])
        for index in range(width):
            moved = (
                means[b] * own.effects[base + a, index] + means[a] * own.effects[base + b, index]
            )
            _add(scratch.numbers[5, :size], half * moved, scratch.flow.mode[base + index])
        for index in range(size):
            hessian[index, size + one] += scratch.numbers[5, index]
            scratch.numbers[5, index] = 0.0
        for two in _entries_from(block, first):
            c, d, total = pairs[two, 0] - first, pairs[two, 1] - first, 0.0
            for turn in range(4 * (two >= one)):
                i, j = (a, b) if turn % 2 else (b, a)
                k, m = (c, d) if turn // 2 else (d, c)
                total += constant[i, k] * _triple(weights, pulls[j], pulls[m], spare)
            hessian[size + one, size + two] += half * _halving(block, two) * total


@noalloc
def add_draws(
    block: Block, laplace: Laplace, lanes: Lanes, scratch: Scratch, weights: Floats, sums: ScoreSums
) -> None:
    """Add evaluated `lanes` to `sums` with `weights`, of shape (lanes,), and leave their scores."""
    scores, spare, readout = scratch.scores, scratch.weighted[0], laplace.given.point.readout
    _begin_levels(block, lanes, scratch)
    _add_rows(block, laplace, lanes, scratch, weights, sums.hessian)
    for effect in range(len(block.columns)):
        (base, first, width), own = level_of(block, effect), scratch.weighted[1]
        if base == effect:
            _end_level(block, base, scratch, weights, sums.hessian)
        _fill(own, 0.0)
        for index in range(width):
            _add(own, readout[block.columns[effect], first + index], lanes.effects[base + index])
        sums.effects[effect, 0] += dot(weights, own)
        sums.effects[effect, 1] += _triple(weights, own, own, spare)
    _fill(spare, 1.0)
    add_prior_curvature(scratch.flow, dot(weights, spare), sums.hessian)
    for one in range(len(scores)):
        _multiply(spare, weights, scores[one])
        for other in range(one, len(scores)):
            sums.hessian[one, other] += dot(spare, scores[other])
