"""The bootstrap of a mixed model. It has no sufficient statistics, so each data set has its own
fit."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from distmcml.arrays import Floats
from distmcml.engine.batches import gather, to_batch
from distmcml.engine.chains import State
from distmcml.engine.options import RunOptions
from distmcml.engine.routine import Coordinator, Round, Routine, with_successors
from distmcml.likelihood.glmm.chain import GLMMChain
from distmcml.likelihood.glmm.fit import first_theta, solve_exactly, with_laplace
from distmcml.likelihood.glmm.multistart import maximise_likelihood
from distmcml.likelihood.glmm.setup import set_up_glmm
from distmcml.mcmc.job import Job
from distmcml.mcmc.monitor import Estimate, Monitor, Outcome, supervise
from distmcml.models.glmm.block import BlockLayout
from distmcml.models.glmm.model import GLMM
from distmcml.precision.rules import FixedVolume
from distmcml.progress import Progress
from distmcml.reasons import NotConvergedError, StopReason
from distmcml.simulation.mixed import summaries

# In nanoseconds: one chain's work in a round, and the least that a fit takes. And about its draws.
_WORK_PER_ROUND, _LEAST_WORK, _DRAWS = 5e8, 2e7, 2000


class RefitTask(NamedTuple):
    """So many data sets, for all the chains together."""

    datasets: int


class RefitChain:
    """It draws data sets at `params`, and fits each by itself."""

    def __init__(self, model: GLMM, params: Floats, eps: float, chains: int) -> None:
        self._rows, self._trials, self._kept = model.rows, model.trials, model.kept
        self._arrangement, self._is_exact = model.arrangement, model.is_exact
        self._params, self._chains, self._rule = params, chains, FixedVolume(2 * eps)
        self._setup = set_up_glmm(model, Job(RunOptions(chains=1), None))[0]

    def prepare(self) -> None:
        GLMMChain(self._arrangement.layout, self._setup.chart.parameters, 1).prepare()

    def _fit(self, layout: BlockLayout, rng: np.random.Generator) -> Outcome:
        job = Job(RunOptions(chains=1), None)
        if self._is_exact:
            return solve_exactly(self._setup, layout, self._setup.initial.start, job)
        setup = with_laplace(self._setup, layout, job)[0]
        state: State = {}
        chain, monitor = (
            GLMMChain(layout, setup.chart.parameters, 1),
            Monitor(self._rule, first_theta(setup)),
        )
        coordinator = Coordinator(partial(supervise, partial(maximise_likelihood, setup), monitor))
        while (task := coordinator.next_task()) is not None:
            state, batch = chain.advance(0, state, task, rng)
            coordinator.absorb([batch])
        outcome: Outcome = coordinator.finish(False)
        return outcome

    def advance(
        self, index: int, state: State, task: RefitTask, rng: np.random.Generator
    ) -> tuple[State, pa.RecordBatch]:
        chart, count = self._setup.chart, len(range(index, task.datasets, self._chains))
        (estimates, errors), statistics = (
            np.full((2, count, len(self._params)), math.nan),
            np.zeros((count, 3)),
        )
        draws, has_failed = np.zeros((2, count), np.int64)
        for number in range(count):
            counts = self._rows.draw(chart.parameters, self._params, self._trials, rng)
            outcome = self._fit(
                self._arrangement.with_counts(counts[self._kept] / chart.parameters.scale), rng
            )
            statistics[number], draws[number] = summaries(counts[None])[0], outcome.estimate.draws
            if outcome.stop.converged:
                solution = outcome.estimate.sample
                slopes = chart.jacobian(solution.theta) @ solution.axes
                estimates[number] = chart.to_user(solution.theta)
                errors[number] = np.sqrt(np.abs(np.diag(slopes @ solution.mc_cov @ slopes.T)))
            has_failed[number] = outcome.reason == StopReason.DEGENERATE_WEIGHTS
        return state, to_batch(
            estimates=estimates,
            errors=errors,
            statistics=statistics,
            draws=draws,
            has_failed=has_failed,
        )


def _refit_all(
    datasets: int, per_round: int, max_draws: float, monitor: Monitor
) -> Routine[Estimate]:
    """The estimate's `sample` has the estimates, their errors and the data sets' statistics."""
    tasks, batches = (
        (RefitTask(min(per_round, datasets - k)) for k in range(0, datasets, per_round)),
        [],
    )
    for number, (task, following) in enumerate(with_successors(tasks)):
        progress = Progress(
            "fitting data sets", monitor.estimate.draws, fraction=number * per_round / datasets
        )
        batches += (new := (yield Round(task, progress, following)))
        monitor.revise(draws=monitor.estimate.draws + int(gather(new, "draws").sum()))
        if gather(new, "has_failed").any():
            message = (
                "In the fit of a data set, a few draws had nearly all the weight. Try profile."
            )
            raise NotConvergedError(StopReason.DEGENERATE_WEIGHTS, message)
        if monitor.estimate.draws > max_draws:
            raise NotConvergedError(
                StopReason.MAX_DRAWS, "The budget of draws ran out. Raise it, or eps."
            )
    return replace(
        monitor.estimate, sample=[gather(batches, k) for k in ("estimates", "errors", "statistics")]
    )


def refit_mixed(model: GLMM, params: Floats, datasets: int, job: Job) -> Outcome:
    chains, work = job.options.chains, _LEAST_WORK + _DRAWS * float(model.layout.costs.sum())
    per_round = chains * max(1, int(_WORK_PER_ROUND / work) // 4)
    method = partial(_refit_all, datasets, per_round, job.max_draws or math.inf)
    return job.run(RefitChain(model, params, job.rule.eps, chains), method, params)
