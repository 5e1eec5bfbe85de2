"""The log-likelihood of blocks, its derivatives and their errors, by importance sampling.

With importance weights w and the scores s of `scores`, a block's estimates are

    ℓ = log mean(w),    ∇ℓ = Σ w·s / Σ w.

Its draws come in independent *units*: Latin hypercubes, or annealed particles. A jackknife over the
units gives the errors, and removes the bias of order 1/units, which would add up over blocks.
"""

import math
from typing import NamedTuple

import numpy as np

from distmcml.arrays import Array, Floats, Integers
from distmcml.compiled import helper, kernel, noalloc
from distmcml.models.glmm import LANES
from distmcml.models.glmm.annealing import (
    PARTICLES,
    anneal,
    evaluate_particles,
    hamiltonian_move,
    new_particles,
)
from distmcml.models.glmm.block import Block, BlockLayout, Point, block_of
from distmcml.models.glmm.density import new_lanes
from distmcml.models.glmm.laplace import Laplace
from distmcml.models.glmm.proposals import propose, shift_toward_mean
from distmcml.models.glmm.scan import Scan, approximate_and_scan
from distmcml.models.glmm.scores import (
    ScoreSums,
    add_draws,
    new_workspace,
)
from distmcml.models.glmm.vector_math import quick_exp

# The columns of `LikelihoodSums.diagnostics`.
_ESS, _LOG_WEIGHT_VARIANCE, _ACCEPTANCE, _GRADIENT_VARIANCE, _APART = range(5)


class SamplingPlan(NamedTuple):
    """How one chain samples its blocks. Each array has an entry for each of them.

    Attributes
    ----------
    blocks : ndarray
        Their numbers in the layout.
    shares : ndarray
        The weight of this chain in the block's estimate.
    batches : ndarray
        The number of batches, of `LANES` plain draws or of `PARTICLES` annealed ones.
    stages : ndarray
        The number of annealing stages; 0 for plain draws.
    leapfrog_steps, moves : ndarray
        The leapfrog steps in a Hamiltonian move, and the moves after annealing whose scores count.
    is_scanned : ndarray of bool
        Whether plain draws come from a `Scan`.
    ignores_weights : bool
        Whether annealed particles get equal weights, which is quick but approximate.
    """

    blocks: Integers
    shares: Floats
    batches: Integers
    stages: Integers
    leapfrog_steps: Integers
    moves: Integers
    is_scanned: Array
    ignores_weights: bool


class LikelihoodSums(NamedTuple):
    """One chain's estimates, summed over its blocks. Here m counts the natural parameters.

    Attributes
    ----------
    estimate : ndarray, shape (m + 1,)
        The gradient, and then the log-likelihood.
    noise : ndarray, shape (m + 1, m + 1)
        The Monte Carlo covariance of `estimate`.
    noise_squares : ndarray, shape (m,)
        For Satterthwaite's rule: Σ v²/(units - 1) over the blocks' variances v of each derivative.
    hessian : ndarray, shape (m, m)
    information_error : ndarray, shape (m + 1, m)
        A random matrix with about the distribution of the Hessian's error and, in the last row, the
        gradient's. It is the scaled difference between the estimates from half the draws and all.
    effects : ndarray, shape (effects, 2)
        The means of the effects in the user's units, and of their squares, given the data.
    diagnostics : ndarray, shape (blocks, 5)
        The weights' effective sample size; if annealed, the variance of their logs and the share of
        moves accepted; the gradient's Monte Carlo variance in the given metric; and if annealed,
        the probability of other modes, which it cannot reach.
    """

    estimate: Floats
    noise: Floats
    noise_squares: Floats
    hessian: Floats
    information_error: Floats
    effects: Floats
    diagnostics: Floats


class WeightedSums(NamedTuple):
    """The weighted sums of one block's draws.

    Attributes
    ----------
    units : ndarray, shape (units, m + 1)
        Each unit's Σ w·s, and last its Σ w.
    scale : float
        The log of the factor that turns a unit's Σ w into its estimate of the likelihood.
    sums : ScoreSums
    early : ndarray, shape (m, m)
        Their `hessian` after the first `half` of the units.
    """

    units: Floats
    scale: float
    sums: ScoreSums
    early: Floats
    half: int


@helper
def _sample_plain(
    block: Block,
    laplace: Laplace,
    scan: Scan,
    proposal_tables: Floats,
    stream: Floats,
    batches: int,
    diagnostics: Floats,
) -> WeightedSums:
    """Importance sampling from `propose`. Each batch is a unit."""
    lanes, weights = new_lanes(len(block.columns), LANES), np.zeros(LANES)
    scratch, sums = new_workspace(block, laplace, LANES)
    units, scale = np.zeros((batches, len(sums.hessian) + 1)), 0.0
    if len(block.columns) > 1:
        shift_toward_mean(block, laplace, scan.shifts, stream, lanes)
    total, squares, early = 0.0, 0.0, sums.hessian
    for batch in range(batches):
        if batch == batches // 2:
            early = sums.hessian.copy()
        propose(block, laplace, scan, proposal_tables, stream, lanes, weights)
        if batch == 0:
            scale = weights.max()
        for lane in range(LANES):
            weights[lane] = quick_exp(weights[lane] - scale)
        add_draws(block, laplace, lanes, scratch, weights, sums)
        for lane in range(LANES):
            squares += weights[lane] ** 2
            units[batch, -1] += weights[lane]
            for column in range(len(sums.hessian)):
                units[batch, column] += weights[lane] * scratch.scores[column, lane]
        total += units[batch, -1]
    diagnostics[_ESS] = total**2 / squares
    return WeightedSums(units, scale - math.log(LANES), sums, early, batches // 2)


@helper
def _sample_annealed(
    block: Block,
    laplace: Laplace,
    plan: SamplingPlan,
    index: int,
    rng: np.random.Generator,
    diagnostics: Floats,
) -> WeightedSums:
    """Annealed importance sampling of the plan's block `index`. Each particle is a unit."""
    batches, leapfrog_steps, moves = (
        plan.batches[index],
        plan.leapfrog_steps[index],
        plan.moves[index],
    )
    lanes, weights = new_lanes(len(block.columns), PARTICLES), np.empty(PARTICLES)
    scratch, sums = new_workspace(block, laplace, PARTICLES)
    particles, log_weights = new_particles(len(block.columns)), np.empty((batches, PARTICLES))
    units, scale = np.zeros((batches * PARTICLES, len(sums.hessian) + 1)), 0.0
    stream = np.full(1, np.uint64(rng.random() * 2.0**63))
    shift_toward_mean(block, laplace, weights[:0], stream, lanes)
    total, squares, early = 0.0, 0.0, sums.hessian
    for batch in range(batches):
        if batch == batches // 2:
            early = sums.hessian.copy()
        anneal(
            block,
            laplace,
            particles,
            lanes,
            plan.stages[index],
            leapfrog_steps,
            rng,
            log_weights[batch],
        )
        if batch == 0:
            scale = log_weights[0].max()
        for lane in range(PARTICLES):
            weight = 1.0 if plan.ignores_weights else quick_exp(log_weights[batch, lane] - scale)
            total, squares = total + weight, squares + weight**2
            weights[lane], units[batch * PARTICLES + lane, -1] = weight / moves, weight
        for _ in range(moves):
            diagnostics[_ACCEPTANCE] += hamiltonian_move(
                block, laplace, particles, lanes, 1.0, leapfrog_steps, rng
            ) / (batches * moves)
            evaluate_particles(block, laplace, particles, lanes)
            add_draws(block, laplace, lanes, scratch, weights, sums)
            for lane in range(PARTICLES):
                unit = units[batch * PARTICLES + lane]
                for column in range(len(sums.hessian)):
                    unit[column] += weights[lane] * scratch.scores[column, lane]
    diagnostics[_ESS], diagnostics[_LOG_WEIGHT_VARIANCE] = total**2 / squares, log_weights.var()
    return WeightedSums(units, scale, sums, early, batches // 2 * PARTICLES)


@noalloc
def _add_jackknife(
    units: Floats, mean: Floats, weight: float, share: float, totals: LikelihoodSums
) -> None:
    """Add the bias-corrected estimate and its covariance to `totals`.

    With U units, and d_u the estimate `mean` less that without unit u, these are
    mean + (U - 1)·d̄ and (1 - 1/U)·Σ (d_u - d̄)(d_u - d̄)ᵀ. The rows of `units` are replaced by
    share·√(1 - 1/U)·(d_u - d̄).
    """
    count, columns = units.shape
    for unit in range(count):
        own = units[unit, -1]
        for column in range(columns - 1):
            units[unit, column] = (units[unit, column] - own * mean[column]) / (weight - own)
        units[unit, -1] = math.log1p(-1 / count) - math.log1p(-own / weight)
    for column in range(columns):
        average = 0.0
        for unit in range(count):
            average += units[unit, column] / count
        totals.estimate[column] += share * (mean[column] + (count - 1) * average)
        for unit in range(count):
            units[unit, column] = (units[unit, column] - average) * share * (1 - 1 / count) ** 0.5
    for unit in range(count):
        for one in range(columns):
            for other in range(columns):
                totals.noise[one, other] += units[unit, one] * units[unit, other]


@helper
def _finish_sums(units: Floats, hessian: Floats) -> tuple[Floats, float]:
    """Turn `hessian` from sums into the estimate. Returns the mean score with a spare last entry,
    and Σ w."""
    mean, weight = np.zeros(units.shape[1]), 0.0
    for unit in range(len(units)):
        weight += units[unit, -1]
    for unit in range(len(units)):
        for column in range(len(hessian)):
            mean[column] += units[unit, column] / weight
    for one in range(len(hessian)):
        for other in range(one, len(hessian)):
            hessian[one, other] = hessian[one, other] / weight - mean[one] * mean[other]
            hessian[other, one] = hessian[one, other]
    return mean, weight


@helper
def _add_block(
    found: WeightedSums,
    share: float,
    metric: Floats,
    first: int,
    totals: LikelihoodSums,
) -> float:
    """Add a block's estimates to `totals`, in which its effects begin at `first`.

    Returns the Monte Carlo variances of its gradient, summed with the weights `metric`.
    """
    units, sums, early, half = found.units, found.sums, found.early, found.half
    count, parameters, noise = len(units), len(sums.hessian), 0.0
    early_mean = _finish_sums(units[:half], early)[0]
    spread = share * math.sqrt(half / (count - half))
    mean, weight = _finish_sums(units, sums.hessian)
    mean[-1] = found.scale + math.log(weight / count)
    _add_jackknife(units, mean, weight, share, totals)
    for one in range(parameters):
        for other in range(parameters):
            difference = early[one, other] - sums.hessian[one, other]
            totals.hessian[one, other] += share * sums.hessian[one, other]
            totals.information_error[one, other] += spread * difference
        totals.information_error[-1, one] += spread * (early_mean[one] - mean[one])
        variance = 0.0
        for unit in range(count):
            variance += units[unit, one] ** 2
        noise += metric[one] * variance
        totals.noise_squares[one] += variance**2 / (count - 1)
    for effect in range(len(sums.effects)):
        for power in range(2):
            totals.effects[first + effect, power] = share * sums.effects[effect, power] / weight
    return noise


@kernel
def _estimate_plain_blocks(
    layout: BlockLayout,
    plan: SamplingPlan,
    point: Point,
    modes: Floats,
    metric: Floats,
    proposal_tables: Floats,
    stream: Floats,
    totals: LikelihoodSums,
) -> None:
    """`modes` and `totals.effects` hold the plan's blocks end to end."""
    first = 0
    for index in range(len(plan.blocks)):
        block, diagnostics = block_of(layout, plan.blocks[index]), totals.diagnostics[index]
        if not plan.stages[index]:
            guess = modes[first : first + len(block.columns)]
            laplace, scan = approximate_and_scan(block, point, guess, plan.is_scanned[index])
            found = _sample_plain(
                block, laplace, scan, proposal_tables, stream, plan.batches[index], diagnostics
            )
            diagnostics[_GRADIENT_VARIANCE] = _add_block(
                found, plan.shares[index], metric, first, totals
            )
        first += len(block.columns)


@kernel
def _estimate_annealed_blocks(
    layout: BlockLayout,
    plan: SamplingPlan,
    point: Point,
    modes: Floats,
    metric: Floats,
    rng: np.random.Generator,
    totals: LikelihoodSums,
) -> None:
    """A kernel of its own, so that only models which anneal wait for it to compile."""
    first = 0
    for index in range(len(plan.blocks)):
        block, diagnostics = block_of(layout, plan.blocks[index]), totals.diagnostics[index]
        if plan.stages[index]:
            guess, is_inflated = (
                modes[first : first + len(block.columns)],
                block.zero_design.size > 0,
            )
            laplace, scan = approximate_and_scan(block, point, guess, is_inflated)
            found, diagnostics[_APART] = (
                _sample_annealed(block, laplace, plan, index, rng, diagnostics),
                scan.apart,
            )
            diagnostics[_GRADIENT_VARIANCE] = _add_block(
                found, plan.shares[index], metric, first, totals
            )
        first += len(block.columns)


def estimate_blocks(
    layout: BlockLayout,
    plan: SamplingPlan,
    point: Point,
    modes: Floats,
    metric: Floats,
    proposal_tables: Floats,
    rng: np.random.Generator,
) -> LikelihoodSums:
    """Estimate the log-likelihood of the plan's blocks, with its gradient and Hessian.

    Parameters
    ----------
    modes : ndarray
        Guesses at the modes of b, for the plan's blocks end to end. They are updated in place.
    metric : ndarray, shape (m,)
        The weight of each natural parameter in a block's gradient variance.
    proposal_tables : ndarray
        From `proposals.tables`.
    """
    size, metric = len(metric), np.array(metric)
    totals = LikelihoodSums(
        np.zeros(size + 1),
        np.zeros((size + 1, size + 1)),
        np.zeros(size),
        np.zeros((size, size)),
        np.zeros((size + 1, size)),
        np.zeros((len(modes), 2)),
        np.zeros((len(plan.blocks), _APART + 1)),
    )
    stream = rng.integers(2**64, size=1, dtype=np.uint64)
    _estimate_plain_blocks(layout, plan, point, modes, metric, proposal_tables, stream, totals)
    if plan.stages.any():
        _estimate_annealed_blocks(layout, plan, point, modes, metric, rng, totals)
    return totals
