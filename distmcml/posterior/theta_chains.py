"""Random-walk Metropolis on θ, with a chain for every replica and an auxiliary-variable ratio."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from distmcml.arrays import Array, Floats
from distmcml.engine.batches import gather, to_batch, to_row
from distmcml.likelihood.problem import Stage
from distmcml.models.sampler import Sampler
from distmcml.posterior.auxiliary import Exchange, Liang, NoCoalescence, Ratio
from distmcml.posterior.kept import Kept, by_chain, nested_rhat
from distmcml.posterior.locate import rough_log_likelihood
from distmcml.posterior.nodes import Envelope, normalised, resample
from distmcml.posterior.priors import WorkingPrior
from distmcml.posterior.settings import MCMH
from distmcml.posterior.surface import Terms
from distmcml.posterior.task import Posterior, Task
from distmcml.precision.matrices import covariance_of, is_singular
from distmcml.precision.summary import Precision
from distmcml.progress import Progress
from distmcml.sampling import mixing
from distmcml.sampling.mixing import has_mixed

# A proposal's length in posterior standard deviations. A noisy ratio calls for a short one.
_REACH = 1.7
_KEPT_ROWS = 2**16
# The share of its way that an auxiliary chain may have left at half its length: so about the square
# of this at its end.
_MOST_DRIFT = 0.05
_WINDOW_PER_PARAMETER = 16
# A log posterior this far below its typical value, and 1 more for each parameter, holds no mass.
_NEGLIGIBLE = 12


class Allowed(NamedTuple):
    """The prior, less the θ at which a witness puts the log posterior below `least`."""

    prior: WorkingPrior
    witnesses: Terms
    least: float

    def log_density(self, thetas: Floats) -> Floats:
        heights = self.prior.log_density(thetas)
        if len(self.witnesses.rows):
            heights[heights - self.witnesses.largest(thetas)[0] < self.least] = -math.inf
        return heights


class Roam(NamedTuple):
    """Make the moves numbered from `first`. `starts` has a θ for every replica of all chains."""

    ratio: Ratio
    prior: Allowed
    envelope: Envelope
    starts: Floats | None
    first: int
    moves: int
    thin: int
    steps: int

    def run(
        self, sampler: Sampler, index: int, state: dict[str, Array], rng: np.random.Generator
    ) -> pa.RecordBatch:
        state["work"], state["drift"] = np.zeros(()), np.zeros(sampler.crowd)
        if "failed" in state:  # a round that was begun early
            return to_batch(failed=np.ones(1))
        try:
            if self.starts is not None:
                state["theta"] = self.starts.reshape(-1, sampler.crowd, self.starts.shape[1])[
                    index
                ].copy()
                self.ratio.begin(sampler, state, rng)
            found = self._roam(sampler, state, rng)
        except NoCoalescence:
            state["failed"] = np.ones(1)
            return to_batch(failed=np.ones(1))
        offsets = found - self.envelope.mean
        columns = {
            "failed": np.zeros(()),
            "rows": found[(self.first + 1 + np.arange(self.moves)) % self.thin == 0],
            "sums": offsets.sum(axis=0),
            "square": np.einsum("tri,trj->ij", offsets, offsets),
            "work": state["work"],
            "drift": state["drift"],
        }
        return to_row(**columns)

    def _roam(self, sampler: Sampler, state: dict[str, Array], rng: np.random.Generator) -> Floats:
        thetas = state["theta"]
        found, heights = np.empty((self.moves, *thetas.shape)), self.prior.log_density(thetas)
        root = self.envelope.root * _REACH / thetas.shape[1] ** 0.5
        for row in found:
            proposed = thetas + rng.standard_normal(thetas.shape) @ root.T
            offered = self.prior.log_density(proposed)
            # The model is never sampled where the prior rules it out.
            proposed = np.where(np.isfinite(offered)[:, None], proposed, thetas)
            gains = offered - heights + self.ratio.log_ratio(sampler, state, proposed, rng)
            is_taken = gains > -rng.exponential(size=len(thetas))
            thetas[is_taken], heights[is_taken] = proposed[is_taken], offered[is_taken]
            self.ratio.take(sampler, state, is_taken, rng)
            row[:] = thetas
        return found


class Roaming(Stage):
    """Windows double, and the proposal follows their covariance, until one shows that the chains
    have mixed. Sampling then goes on from it with the proposal fixed."""

    def __init__(self, task: Task, name: str, settings: MCMH | None, is_perfect: bool) -> None:
        self._task, self._name, self._settings = task, name, settings
        self._auxiliary = 0 if is_perfect else max(4, task.window // 4)
        self._steps_each: float = settings.m * task.stride if settings else 4 * task.window
        nodes = task.envelope.nodes(12, task.rng, sets=1)
        rough = rough_log_likelihood(task.centre, task.problem.metric, nodes.points)
        typical = rough + task.prior.log_density(nodes.points)
        typical = np.median(
            typical[resample(normalised(typical - nodes.log_density), 64, task.rng)]
        )
        least = typical + task.problem.findings.loglik - _NEGLIGIBLE - len(task.centre.theta)
        self._allowed = Allowed(task.prior, task.witnesses, least)
        log_weights = rough + self._allowed.log_density(nodes.points) - nodes.log_density
        chosen = resample(normalised(log_weights), task.crowd.replicas, task.rng)
        self._starts: Floats | None = nodes.points[chosen]
        task.problem.steps = 0
        self._begin(_WINDOW_PER_PARAMETER * len(task.centre.theta), is_warm=False)

    def _begin(self, length: int, *, is_warm: bool) -> None:
        replicas, parameters = self._task.crowd.replicas, len(self._task.centre.theta)
        self._window, self._is_warm, self._time = length, is_warm, 0
        self._kept = Kept(replicas, parameters, _KEPT_ROWS)
        self._sums, self._drift = np.zeros((replicas, parameters)), np.zeros(replicas)
        self._square = np.zeros((parameters, parameters))
        self._plan(length)

    def _plan(self, length: int) -> None:
        limit = self._task.moves_allowed() if self._is_warm else math.inf
        self._length = int(max(1, min(length, limit)))
        self._kept.make_room(self._length)

    def _ratio(self) -> Ratio:
        task = self._task
        if self._settings:
            white = np.linalg.inv(task.envelope.root)
            return Liang(self._settings, task.stride, 2 * task.window, white)
        return Exchange(task.envelope.mean, self._auxiliary, self._name == "moller")

    def _from(self, time: int) -> Roam:
        task = self._task
        moves = min(self._length - time, task.moves_per_round(self._steps_each))
        starts = self._starts if time == 0 else None
        # Patience is counted in moves here, or a long auxiliary chain would soon use it up.
        steps = moves * task.stride
        ratio, thin = self._ratio(), self._kept.thin
        return Roam(ratio, self._allowed, task.envelope, starts, time, moves, thin, steps)

    def control(self) -> Roam:
        return self._from(self._time)

    def forecast(self) -> Roam | None:
        time = self._time + self.control().moves
        return self._from(time) if time < self._length else None

    def progress(self) -> Progress:
        return self._task.problem.sampling_progress() if self._is_warm else Progress("burning in")

    def _stop_for_coalescence(self) -> None:
        self._task.problem.findings.move_to(self._task.envelope.mean)
        self._task.posterior = None
        self._task.problem.stop(
            "no-coalescence",
            "Coupling from the past did not coalesce at a proposed θ, where the dependence is too "
            "strong for perfect samples. Use method 'auto', or a prior that rules such θ out.",
        )

    def _precision(self) -> Precision:
        task, count = self._task, len(self._sums)
        means = self._sums / self._time
        mean, draws = means.mean(axis=0), self._time * count
        return Precision(
            mean=task.envelope.mean + mean,
            cov=self._square / draws - np.outer(mean, mean),
            mc_cov=covariance_of(means) / count,
            draws=draws,
            batches=count,
            batch_size=self._time,
        )

    def _drifts(self) -> bool:
        drifts = self._drift / self._time
        return bool(drifts.mean() - 2 * drifts.std() / len(drifts) ** 0.5 > _MOST_DRIFT)

    def absorb(self, batches: list[pa.RecordBatch]) -> Stage | None:
        task, problem, moves = self._task, self._task.problem, self.control().moves
        if gather(batches, "failed").any():
            self._stop_for_coalescence()
            return None
        self._time, self._starts = self._time + moves, None
        self._kept.add(gather(batches, "rows", axis=2)[0])
        self._sums += gather(batches, "sums", axis=1)[0]
        self._drift += gather(batches, "drift", axis=1)[0]
        self._square += gather(batches, "square").sum(axis=0)
        # In powers of two, so that forecasts of the next round mostly come true.
        self._steps_each = 2.0 ** round(math.log2(gather(batches, "work").mean() / moves))
        if self._time < self._length and not self._is_warm:
            return self
        series, precision = self._kept.series, self._precision()
        is_short = self._time < self._window
        if self._is_warm and series.size:
            doubt = "the chains were short for their mixing" if is_short else None
            problem.findings.record(replace(precision, doubt=doubt))
            points = series.reshape(-1, series.shape[2])
            rhat = nested_rhat(series @ task.prior.basis.T, task.crowd.chains)
            weights, draws = (
                np.full(len(points), 1 / len(points)),
                by_chain(series, task.crowd.chains),
            )
            task.posterior = Posterior(points, weights, draws, rhat)
        if self._time < self._length:
            return self
        if not is_short and (self._drifts() or not self._is_warm or mixing.remembers(series)):
            return self._adapt(series, precision)
        if problem.stop_if_precise():
            task.notes += self._notes()
            task.window = max(task.window, self._auxiliary)
            return None
        if self._time >= task.moves_allowed():
            problem.stop_for_budget("max-draws")
            return None
        self._plan(problem.next_length(self._time))
        return self

    def _adapt(self, series: Floats, precision: Precision) -> Stage | None:
        task, length, before = self._task, self._window, self._task.envelope
        task.problem.findings.move_to(precision.mean)
        task.posterior = None
        if not is_singular(precision.cov):
            task.envelope = Envelope(precision.mean, precision.cov)
        is_ready = not self._is_warm and has_mixed(series) and before.is_like(task.envelope)
        if self._drifts():
            self._auxiliary, is_ready = 2 * self._auxiliary, False
        elif not is_ready:
            length *= 2
        if self._auxiliary > task.crowd.patience:
            task.problem.stop_unsettled()
        if not is_ready and task.stop_if_hopeless(length):
            return None
        self._begin(length, is_warm=is_ready)
        return self

    def _notes(self) -> list[str]:
        if self._settings:
            return [
                f"This is approximate: each ratio of constants rests on {self._settings.m} draws, "
                "and the bias that this leaves is not in the Monte Carlo error."
            ]
        return [
            f"This is approximate: each auxiliary draw ends a chain of {2 * self._auxiliary:,} "
            "steps from the data, which were seen to be forgotten. It is not a perfect sample."
        ] * bool(self._auxiliary)
