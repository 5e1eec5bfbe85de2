"""Draws from a model at given parameters."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from distmcml.arrays import Array, Floats, frozen
from distmcml.cores import usable_cores
from distmcml.engine.batches import column, gather, to_batch
from distmcml.engine.options import DEFAULT_CHAINS, RunOptions
from distmcml.engine.pipeline import Pipeline
from distmcml.engine.routine import Planned, Round, Routine, with_successors
from distmcml.errors import InputError, require_budget, require_count
from distmcml.files.labels import same_names
from distmcml.mcmc.burn_in import burn_in
from distmcml.mcmc.chain import Batch, ChainLayout, ModelChain, Rng, State, spans, stream
from distmcml.mcmc.fitted import accepting_results, is_result
from distmcml.mcmc.job import Job
from distmcml.mcmc.monitor import Estimate, Monitor, Outcome, UnsettledError
from distmcml.models import protocols
from distmcml.models.glmm.model import GLMM
from distmcml.models.protocols import Fallback, Simulable, Simulator, fallback_of, require_family
from distmcml.models.sampler import EMPTY, FULL, THRESHOLDED, ModelSampler, PerfectSampler, Sampler
from distmcml.precision.rules import minimum_ess
from distmcml.progress import Progress, ProgressCallback
from distmcml.reasons import NotConvergedError, StopReason
from distmcml.results.stop import Stop
from distmcml.runs.recorded import Out, with_run_folder
from distmcml.simulation.mixed import simulate_mixed
from distmcml.simulation.networks import draw_waves, monitored, with_monitored
from distmcml.simulation.result import Simulation

_MAX_DRAWS, _MAX_BYTES = 10**8, 1 << 36
# The steps between two draws are one round, if they would fill no more than so many.
_LONGEST_GAP = 8
# About the steps that a perfect sample takes.
_PERFECT_STEPS = 64


def require_room(name: str, draws: int, model: Simulable) -> None:
    """Every draw is kept, so a number that no machine could hold is refused at once."""
    each = model.draw_bytes + 8 * len(model.names)
    require_count(name, draws, most=max(1, min(_MAX_DRAWS, _MAX_BYTES // each)))


def _first_draws(sampler: Sampler, index: int, wanted: int, state: Array, rows: Floats) -> Batch:
    count = min(max(wanted - index * sampler.replicas, 0), sampler.replicas)
    return to_batch(statistics=rows[:count], draw=sampler.export(state, max(count, 1))[:count])


class SnapshotTask(NamedTuple):
    """Take `steps` steps, then return the first `wanted` replicas of all chains: a row each.

    With no steps, the replicas are drawn afresh from a model without dependence.
    """

    theta: Floats
    steps: int
    wanted: int

    def run(self, sampler: ModelSampler, index: int, state: State, rng: Rng) -> Batch:
        if self.steps:
            steps = stream(sampler, state["field"], self.theta, 1 - self.steps, self.steps, rng)
            ((_, (last,)),) = steps
        else:
            state["field"], last = sampler.draw_exactly(self.theta, rng)
        return _first_draws(sampler, index, self.wanted, state["field"], last.T)


class PerfectDrawTask(NamedTuple):
    """As `SnapshotTask`, by coupling from the past. The batch is empty if that fails."""

    theta: Floats
    wanted: int
    steps: int = 0

    def run(self, sampler: Sampler, index: int, state: State, rng: Rng) -> Batch:
        thetas = np.tile(self.theta, (sampler.replicas, 1))
        found = cast(PerfectSampler, sampler).draw_perfectly(thetas, int(state.get("past", 8)), rng)
        if found is None:
            return to_batch()
        state["past"] = np.array(found[2])
        return _first_draws(sampler, index, self.wanted, found[0], found[1])


def _take(
    task: Any, wanted: int, monitor: Monitor, forecast: Sequence[Planned] = (), branches: int = 1
) -> Routine[None]:
    """A round whose batches join those so far, which are the `sample` of the monitor's estimate."""
    done, kept = monitor.estimate.draws, monitor.estimate.sample or []
    batches = yield Round(
        task, Progress("drawing", done, fraction=done / wanted), forecast, branches
    )
    if not all(batch.num_columns for batch in batches):
        monitor.move_to(task.theta)
        raise NotConvergedError(
            StopReason.NO_COALESCENCE,
            "Coupling from the past did not coalesce: the dependence is too strong for perfect "
            "samples. Simulate without asking for them.",
        )
    kept.extend(batches if task.wanted else [])
    monitor.revise(sample=kept, draws=done + sum(batch.num_rows for batch in batches))


def _take_rest(
    layout: ChainLayout, make: Callable[[int], Any], steps: int, wanted: int, monitor: Monitor
) -> Routine[Estimate]:
    """A draw from every replica in each round, which costs so many `steps`. `make` gives the task
    for the draws that are left."""
    left = wanted - monitor.estimate.draws
    rounds = -(-left // layout.replicas)
    most = min(layout.most_branches, max(1, rounds * steps // layout.steps_per_round))
    pipeline, progress = Pipeline(layout.chains, most, may_lengthen=False), Progress("drawing")
    for due in pipeline.rounds(
        range(rounds), 1, lambda span: make(left - span.first * layout.replicas), lambda: progress
    ):
        yield from _take(due.task, wanted, monitor, due.forecast, due.branches)
    return monitor.estimate


def _draw_exactly(
    layout: ChainLayout, theta: Floats, wanted: int, is_perfect: bool, monitor: Monitor
) -> Routine[Estimate]:
    """By coupling from the past, or else from a sampler whose every draw is exact."""
    make: Any = partial(PerfectDrawTask, theta) if is_perfect else partial(SnapshotTask, theta, 0)
    return _take_rest(layout, make, _PERFECT_STEPS if is_perfect else 1, wanted, monitor)


def _draw_by_mcmc(
    layout: ChainLayout, theta: Floats, wanted: int, monitor: Monitor
) -> Routine[Estimate]:
    """Burn in, then take a draw from every replica each time a burn-in window has passed.

    Chains that have not mixed within the warm-up's limit give one draw each, to look at.
    """
    try:
        _, window = yield from burn_in(layout, monitor, theta, inits=(EMPTY, FULL, THRESHOLDED))
    except UnsettledError as error:
        yield from _take(SnapshotTask(theta, 1, wanted), wanted, monitor)
        raise NotConvergedError(
            StopReason.SLOW_MIXING,
            f"Chains that started apart still disagree after {error.evidence[0]:,} steps, so these "
            "are not draws from the model. Weaken the dependence, or set a longer time limit.",
        ) from None
    monitor.mixing_window = window
    yield from _take(SnapshotTask(theta, 1, wanted), wanted, monitor)
    if window <= _LONGEST_GAP * layout.steps_per_round:
        make = partial(SnapshotTask, theta, window)
        return (yield from _take_rest(layout, make, window, wanted, monitor))
    while left := wanted - monitor.estimate.draws:
        gap = spans(0, window, layout.steps_per_round)
        tasks = (SnapshotTask(theta, n, left * (first + n == window)) for first, n in gap)
        for task, following in with_successors(tasks):
            yield from _take(task, wanted, monitor, following)
    return monitor.estimate


def _stop(outcome: Outcome, asked: int, is_exact: bool) -> Stop:
    reason, message, done = outcome.reason, outcome.message, outcome.estimate.draws
    if reason == StopReason.MAX_TIME:
        message = f"The time ran out after {done:,} draws."
    elif reason == StopReason.PRECISION and done < asked:
        reason = StopReason.MAX_DRAWS
        message = f"The budget allows {done:,} of the {asked:,} draws."
    elif reason == StopReason.PRECISION:
        burn = f"draw(s), after a burn-in of {2 * outcome.mixing_window:,} steps."
        reason, message = StopReason.DRAWS, f"{done:,} {'exact draw(s).' if is_exact else burn}"
    return Stop(reason, message, draws=done)


@accepting_results
@with_run_folder
def simulate(
    model: Any,
    params: Any,
    draws: int | None = None,
    *,
    perfect: bool = False,
    monitor: str | None = None,
    steps: int | None = None,
    eps: float | None = None,
    alpha: float = 0.05,
    seed: int | None = None,
    chains: int | None = None,
    workers: int | None = None,
    engine: str = "auto",
    address: str | None = None,
    max_time: float | None = None,
    max_draws: int | None = None,
    out: Out = None,
    progress: ProgressCallback | None = None,
) -> Simulation:
    """Draw nearly independent data sets from `model` at `params`.

    Parameters
    ----------
    model : Autologistic, Ising, Potts, Autonormal, ERGM, CustomModel or GLMM
        It needs no data, but for a GLMM's covariates. Each draw of that has new random effects.
        A result, or its run folder, stands for both the model and the parameters.
    params : array_like of shape (p,), FitResult or BayesResult
        In the order of `model.names`. A result must be of a model with those names, whose data or
        nodes may differ.
    draws : int, optional
        The number of data sets. By default one, or as many as `eps` needs.
    perfect : bool
        Draw a field exactly, by coupling from the past.
    monitor : str, optional
        For a network, a formula of further statistics to report, such as "triangle + isolates".
    steps : int, optional
        For waves: go on from the last one, for so many more. Each draw is then a sequence. Without
        it, each observed wave is drawn again, given the observed one before it.
    eps : float, optional
        Without `draws`, make enough to know the mean of the statistics to this precision, in their
        standard deviations.
    chains : int, optional
        By default, only as many as the draws need.
    max_draws : int, optional
        A budget, in data sets.
    alpha, seed, workers, engine, address, max_time, out, progress
        As for `fit`.

    Returns
    -------
    Simulation
        The data sets and their statistics.

    Raises
    ------
    InputError
        If the draws would not fit in memory, or the model offers no perfect samples.

    Warns
    -----
    ConvergenceWarning
        If the result cannot be trusted. Its `converged` is then false, and its `stop` says why.

    Notes
    -----
    Replicas start overdispersed, and burn in until they agree. Each then gives a draw every time
    that the burn-in's last window has passed, which is at least four autocorrelation times.
    """
    require_budget(max_draws)
    watched, params = monitored(model, monitor), _numbers_of(model, params)
    if steps is not None:
        require_count("draws", draws := 1 if draws is None else draws)
        chains, workers = (chains, workers) if chains else (1, 1 if workers is None else workers)
        job = Job(RunOptions.of(seed, chains, workers, engine, address, max_time), progress)
        found = draw_waves(
            model, params, min(draws, max_draws or draws), steps, monitor, job, draw_from
        )
        return job.timed(_described(found, model, params))
    if isinstance(model, GLMM):
        job = Job(RunOptions.of(seed, chains, workers, engine, address, max_time), progress)
        draws = (1 if eps is None else minimum_ess(1, eps, alpha)) if draws is None else draws
        require_count("draws", draws, most=max(1, _MAX_BYTES // (8 * model.size)))
        params = model.parameters.checked(params)
        found = simulate_mixed(model, params, min(draws, max_draws or draws), job.options.seed)
        return job.timed(
            replace(found, warnings=model.notes + found.warnings, reading=model.reading)
        )
    require_family(model)
    if draws is not None and max_time is None:
        require_count("draws", draws)
        require_room("draws", min(draws, max_draws or draws), model)
    simulator = model.simulator(params)
    sampler, theta = simulator.sampler, simulator.theta
    is_perfect = bool(perfect) and not simulator.is_independent
    if is_perfect and not isinstance(sampler, PerfectSampler):
        raise InputError("Perfect samples of this model are not offered. Simulate without them.")
    if draws is None:
        draws = 1 if eps is None else max(1, minimum_ess(len(theta), eps, alpha))
    require_count("draws", draws)
    allowed = min(draws, max_draws or draws)
    if max_time is None:
        require_room("The number of draws that eps needs", allowed, model)
    if chains is None and (needed := -(-allowed // sampler.replicas)) < DEFAULT_CHAINS:
        # Other cores would be of no use.
        chains, workers = needed, min(needed, usable_cores()) if workers is None else workers
    job = Job(RunOptions.of(seed, chains, workers, engine, address, max_time), progress, max_draws)

    def attempt(tried: Simulable, job: Job) -> Simulation:
        own = simulator if tried is model else tried.simulator(params)
        found = draw_from(own, draws, job, is_perfect, fallback_of(tried))
        return _described(
            with_monitored(model, found, watched) if watched else found, model, params
        )

    return job.with_fallbacks(model, attempt)


def _numbers_of(model: Any, params: Any) -> Any:
    if not is_result(params):
        return params
    names = getattr(model, "names", params.names)
    if not params.converged or not same_names(params.names, names):
        raise InputError(
            "To simulate, give a converged fit of a model with the same terms, or else numbers."
        )
    return params.params


def _described(found: Simulation, model: Any, params: Any) -> Simulation:
    given = frozen(np.array(params, float, ndmin=1))
    return replace(found, model=model.description, reading=model.reading, params=given)


def draw_from(
    simulator: Simulator,
    draws: int,
    job: Job,
    is_perfect: bool = False,
    fallback: Fallback | None = None,
) -> Simulation:
    """As many draws as the job's budget allows; with `is_perfect`, by coupling from the past."""
    sampler, theta, allowed = simulator.sampler, simulator.theta, min(draws, job.max_draws or draws)
    # The budget counts data sets here, so it says nothing of a burn-in.
    layout = replace(job, max_draws=None).layout(sampler, fallback=fallback).for_one_burn_in()
    is_exact = is_perfect or simulator.is_independent
    method = (
        partial(_draw_exactly, layout, theta, allowed, is_perfect)
        if is_exact
        else partial(_draw_by_mcmc, layout, theta, allowed)
    )
    outcome = job.run(ModelChain(sampler, len(theta)), method, theta)
    batches, stop = outcome.estimate.sample or [], _stop(outcome, draws, is_exact)
    rows = [column(batch, "draw") for batch in batches]
    rows = rows or [sampler.export(sampler.start(np.full(sampler.replicas, EMPTY), theta), 1)[:0]]
    drawn = np.concatenate([simulator.unpack(each) for each in rows])
    working = gather(batches, "statistics") if batches else np.zeros((0, len(theta)))
    if len(drawn) and (doubt := simulator.doubt(max(map(simulator.extent, drawn)), working)):
        stop = Stop(StopReason.DEGENERATE, doubt, draws=len(drawn))
    statistics = simulator.restore(working)
    # Counts come back from working units with rounding error.
    whole = np.round(statistics)
    statistics = np.where(np.isclose(statistics, whole, rtol=1e-12, atol=0), whole, statistics)
    names, notes = simulator.names, simulator.notes
    return Simulation(names, frozen(drawn), frozen(statistics), stop, notes, outcome.run)


class _Statistics(dict[str, float]):
    """Statistics that can be looked up by R's names too."""

    aliases: dict[str, str]

    def __missing__(self, name: str) -> float:
        return self[self.aliases[name]]


def statistics(model: protocols.ExponentialFamily) -> dict[str, float]:
    """The sufficient statistics t(y) of a model's data.

    Parameters
    ----------
    model : Autologistic, Ising, Potts, Autonormal, ERGM or CustomModel
        With data.

    Returns
    -------
    dict of str to float
        Each statistic by its name, which is usually that of its parameter.
    """
    require_family(model)
    names = model.statistic_names if isinstance(model, protocols.NamedStatistics) else model.names
    found = _Statistics(zip(names, model.statistics().tolist(), strict=True))
    found.aliases = getattr(model, "aliases", {})
    return found if found.aliases else dict(found)
