"""What a worker does for a mixed model: importance sampling of its share of the blocks."""

import numpy as np
import pyarrow as pa

from distmcml import thresholds
from distmcml.arrays import Floats, Integers
from distmcml.engine.batches import to_row
from distmcml.engine.chains import State
from distmcml.likelihood.glmm.evaluation import EvaluateTask, WeightStatus
from distmcml.models.glmm import LANES
from distmcml.models.glmm.annealing import PARTICLES
from distmcml.models.glmm.block import BlockLayout
from distmcml.models.glmm.importance import SamplingPlan, estimate_blocks
from distmcml.models.glmm.parameters import Parameters
from distmcml.models.glmm.proposals import tables
from distmcml.models.glmm.scan import is_scanned

MIN_BATCHES = 4
# A draw of all the effects, in nanoseconds.
_COSTLY = 1e6
# Plain draws worth less than this share of their number cost more than annealed ones.
_MIN_EFFICIENCY = 0.08
# Annealing is lengthened until the log weights have about this variance.
_LOG_VARIANCE = 0.4
_MIN_STAGES, _ROUGH_STAGES, _MAX_STAGES = 4, 8, 2048
_MIN_PARTICLES, _MIN_MOVES, _MAX_LEAPFROG_STEPS = 32, 4, 64


def _assign_blocks(costs: Floats, chains: int) -> Integers:
    """The chain that owns each block, or -1 for a large one, whose draws all chains share."""
    owners = np.full(len(costs), -1)
    is_small = costs <= costs.sum() / (4 * chains)
    if is_small.any():
        middles = np.cumsum(costs[is_small]) - costs[is_small] / 2
        owners[is_small] = middles / costs[is_small].sum() * chains
    return owners


class GLMMChain:
    """A chain that estimates the likelihoods of independent blocks of random effects."""

    def __init__(self, layout: BlockLayout, parameters: Parameters, chains: int) -> None:
        self._layout, self._parameters, self._chains = layout, parameters, chains
        self._tables, self._costs, self._sizes = tables(), layout.costs, np.diff(layout.edges[:, 1])
        self._owners = _assign_blocks(self._costs, chains)
        self._is_inflated = bool(layout.whole.zero_design.shape[1])
        self._is_costly = self._costs.sum() > _COSTLY
        self._is_scanned = is_scanned(layout)

    @property
    def min_batches(self) -> int:
        """Enough for the errors to have about 60 degrees of freedom; or if draws are costly, half
        that."""
        least = MIN_BATCHES * (self._chains if (self._owners < 0).any() else 1)
        wanted = 32 if self._is_costly else 64
        return max(least, 1 + wanted // len(self._owners))

    def prepare(self) -> None:
        nothing, ones = np.zeros(0, int), np.ones(len(self._parameters.names))
        plan = SamplingPlan(
            nothing, ones[:0], nothing, nothing, nothing, nothing, nothing > 0, False
        )
        point, rng = self._parameters.point(ones), np.random.default_rng(0)
        estimate_blocks(self._layout, plan, point, ones[:0], ones, self._tables, rng)

    def _plan(self, blocks: Integers, state: State, task: EvaluateTask) -> SamplingPlan:
        shares = np.where(self._owners[blocks] < 0, 1 / self._chains, 1.0)
        batches = np.maximum(np.ceil(task.batches * shares), MIN_BATCHES).astype(int)
        stages = np.minimum(state["stages"], _ROUGH_STAGES if task.is_rough else _MAX_STAGES)
        # An annealed particle is costly, so it stays for up to as many moves as it took to come.
        draws = batches * LANES // 2
        moves = np.clip(draws // _MIN_PARTICLES, _MIN_MOVES, np.maximum(stages, 8))
        particle_sets = -(-np.maximum(draws // moves, _MIN_PARTICLES) // PARTICLES)
        batches = np.where(stages > 0, particle_sets, batches)
        leapfrog_steps = np.array(state["leapfrog_steps"])
        return SamplingPlan(
            blocks,
            shares,
            batches,
            stages,
            leapfrog_steps,
            moves,
            self._is_scanned[blocks],
            task.is_rough,
        )

    def _adapt(self, plan: SamplingPlan, diagnostics: Floats) -> tuple[Integers, Integers, int]:
        """The stages and leapfrog steps for later rounds, and the status of this one's weights."""
        # Annealing would lose a second mode, so zero-inflated blocks put it off for longer.
        least = _MIN_EFFICIENCY / (8 if self._is_inflated else 1) * plan.batches * LANES
        if (
            not (is_annealed := plan.stages > 0).any()
            and (diagnostics[:, 0] >= np.maximum(least, thresholds.MIN_BLOCK_DRAWS)).all()
        ):
            return plan.stages, plan.leapfrog_steps, WeightStatus.HEALTHY
        effective, variance, accepted, _, apart = np.nan_to_num(diagnostics, posinf=1e9).T
        needed = np.ceil(np.minimum(plan.stages * variance / _LOG_VARIANCE, 1e9)).astype(int)
        needed = np.maximum(needed, _MIN_STAGES if plan.ignores_weights else plan.stages // 2 + 2)
        is_poor = effective < np.maximum(least, thresholds.MIN_BLOCK_DRAWS)
        stages = np.where(is_annealed, needed, _ROUGH_STAGES * is_poor)
        leapfrog_steps = plan.leapfrog_steps + is_annealed * np.select(
            [accepted < 0.3, accepted < 0.7, accepted > 0.93], [plan.leapfrog_steps, 1, -1]
        )
        is_uneven = is_annealed & (variance > 4 * _LOG_VARIANCE) & (not plan.ignores_weights)
        needs_retry = (effective < thresholds.MIN_BLOCK_DRAWS) | is_uneven
        is_degenerate = needs_retry & (plan.stages == _MAX_STAGES)
        status = WeightStatus(int(needs_retry.any()) + int(is_degenerate.any()))
        if apart.sum() > thresholds.MAX_UNREACHED_MODES and not plan.ignores_weights:
            status = WeightStatus.UNCOVERED
        return stages, np.clip(leapfrog_steps, 1, _MAX_LEAPFROG_STEPS), status

    def _share(self, index: int) -> tuple[Integers, Integers]:
        """A chain's blocks, and their effects."""
        is_own = (self._owners < 0) | (self._owners == index)
        return np.flatnonzero(is_own), np.flatnonzero(np.repeat(is_own, self._sizes))

    def advance(
        self, index: int, state: State, task: EvaluateTask, rng: np.random.Generator
    ) -> tuple[State, pa.RecordBatch]:
        blocks, indices = self._share(index)
        none, modes = np.zeros_like(blocks), np.array(state.get("modes", np.zeros(len(indices))))
        state = state or {"stages": none, "leapfrog_steps": none + 2}
        plan, point = self._plan(blocks, state, task), self._parameters.point(task.natural)
        totals = estimate_blocks(self._layout, plan, point, modes, task.metric, self._tables, rng)
        stages, leapfrog_steps, status = self._adapt(plan, totals.diagnostics)
        batch = to_row(
            estimate=totals.estimate,
            noise=totals.noise,
            noise_squares=totals.noise_squares * (not self._is_costly),
            hessian=totals.hessian,
            information_errors=totals.information_error,
            shares=_noise_shares(plan, totals.diagnostics[:, 3]),
            indices=indices,
            effects=totals.effects,
            is_rough=np.int64(task.is_rough and plan.stages.any()),
            status=np.int64(status),
            work=self._work(plan),
        )
        modes[~np.isfinite(modes)] = 0
        return {"stages": stages, "leapfrog_steps": leapfrog_steps, "modes": modes}, batch

    def _work(self, plan: SamplingPlan) -> float:
        per_move = plan.leapfrog_steps / 2
        annealed = PARTICLES * (plan.stages * per_move + plan.moves * (1 + per_move))
        draws = plan.batches * np.where(plan.stages > 0, annealed, LANES)
        return float(draws @ self._costs[plan.blocks])


def _noise_shares(plan: SamplingPlan, noise: Floats) -> Floats:
    """The sums for Satterthwaite's degrees of freedom: Σ v and Σ v²/(n - 1), over the blocks."""
    units = plan.batches * np.where(plan.stages > 0, PARTICLES, 1)
    return np.array([noise.sum(), (noise**2 / (units - 1)).sum()])
