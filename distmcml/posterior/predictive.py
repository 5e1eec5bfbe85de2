"""`predictive`: data simulated at draws from the posterior, beside the data observed."""

from functools import partial
from typing import NamedTuple, cast

import numpy as np

from distmcml import thresholds
from distmcml.arrays import Floats
from distmcml.engine.batches import column, gather, to_batch
from distmcml.engine.options import DEFAULT_CHAINS, RunOptions
from distmcml.engine.routine import Round, Routine
from distmcml.engine.run import run
from distmcml.errors import InputError, require_count
from distmcml.files.labels import same_names
from distmcml.likelihood.checks.networks import distribution_tables
from distmcml.likelihood.checks.result import FitTable, Goodness, fit_table
from distmcml.mcmc.chain import Batch, ChainLayout, ModelChain, Rng, State
from distmcml.mcmc.job import Job, kind_of, with_sampler_of
from distmcml.models.ergm import gof_statistics
from distmcml.models.ergm.model import ERGM
from distmcml.models.glmm.model import GLMM
from distmcml.models.protocols import Simulable, hessian_of
from distmcml.models.sampler import DATA, PerReplicaSampler
from distmcml.posterior.mixed.posterior import predictive_mixed
from distmcml.posterior.result import BayesResult
from distmcml.progress import Progress, ProgressCallback
from distmcml.reasons import StopReason
from distmcml.results.stop import Stop


class ReplicateTask(NamedTuple):
    """A round of simulation, in which every replica of all chains has its row of `thetas`."""

    thetas: Floats
    is_first: bool
    steps: int

    def run(self, sampler: PerReplicaSampler, index: int, state: State, rng: Rng) -> Batch:
        count = sampler.per_replica.replicas
        thetas = self.thetas[index * count : (index + 1) * count]
        if self.is_first:
            state["per_replica"] = sampler.start(np.full(count, DATA), thetas[0])
        rows = sampler.advance_per_replica(state["per_replica"], thetas, self.steps, rng)
        return to_batch(statistics=rows, draw=sampler.export(state["per_replica"], count))


def _replicate(layout: ChainLayout, thetas: Floats, steps: int) -> Routine[list[Batch]]:
    """Each θ gets a replica, which starts at the data and takes at least `steps` steps."""
    groups, kept = thetas.reshape(-1, layout.replicas, thetas.shape[1]), []
    rounds = -(-steps // layout.steps_per_round)
    for index, group in enumerate(groups):
        for part in range(rounds):
            progress = Progress("drawing", fraction=(index * rounds + part) / rounds / len(groups))
            batches = yield Round(ReplicateTask(group, part == 0, -(-steps // rounds)), progress)
        kept += batches
    return kept


def predictive(
    model: Simulable | GLMM,
    result: BayesResult,
    draws: int = 256,
    *,
    seed: int | None = None,
    chains: int = DEFAULT_CHAINS,
    workers: int | None = None,
    engine: str = "auto",
    address: str | None = None,
    progress: ProgressCallback | None = None,
) -> Goodness:
    """Check a posterior, by comparing the data with data sets simulated at draws from it.

    Parameters
    ----------
    model : Autologistic, Ising, Potts, Autonormal, ERGM, CustomModel or GLMM
        With the data that gave `result`.
    result : BayesResult
        A converged posterior of that model.
    draws : int
        The number of data sets. Each is simulated at its own draw of θ.
    seed, chains, workers, engine, address, progress
        As for `fit`.

    Returns
    -------
    Goodness
        The tables, with the data sets as its `replicates`.

    Raises
    ------
    InputError
        If `result` has not converged or is of another model; or for a field with centring or
        unobserved sites.
    """
    kind_of(model)
    require_count("draws", draws, least=2)
    is_own = isinstance(result, BayesResult) and result.fingerprint == model.fingerprint
    is_own = is_own and result.converged and same_names(result.names, model.names)
    if not is_own or result._layout != getattr(model, "layout_fingerprint", ""):
        raise InputError("A predictive check needs a converged result of bayes for the same model.")
    options = RunOptions.of(seed, chains, workers, engine, address, None)
    if isinstance(model, GLMM):
        return predictive_mixed(model, result, draws, options.seed)
    if (hessian := hessian_of(model)) and not isinstance(model, ERGM):
        raise InputError("There is no predictive check with centring or unobserved sites.")
    model, transform = with_sampler_of(result, model), model.transform
    sampler = cast(PerReplicaSampler, model.sampler())
    layout = Job(options, progress).layout(sampler, sampler.per_replica)
    count = -(-draws // layout.replicas) * layout.replicas
    chosen = np.random.default_rng(options.seed).choice(result.draws, count)
    thetas = np.array([transform.to_working(params) for params in chosen])
    routine = partial(_replicate, layout, thetas, thresholds.PREDICTIVE_WINDOWS * result._window)
    batches, info = run(ModelChain(sampler, thetas.shape[1]), routine, options, progress)

    tables, notes = dict[str, FitTable](), list[str]()
    replicates = np.concatenate([model.unpack(column(batch, "draw")) for batch in batches])[:draws]
    if isinstance(model, ERGM) and model.targets is None:
        histograms = [gof_statistics.histograms(model.network, y) for y in replicates]
        tables, notes = distribution_tables(model.network, histograms)
    if not hessian:
        own = model.statistics()[transform.is_free]
        rows = own + transform.statistics_to_user(gather(batches, "statistics")[:draws])
        tables["model"] = fit_table(list(transform.free.names), own, rows)
    message = f"{draws:,} data sets, each simulated at a draw from the posterior."
    stop = Stop(StopReason.DRAWS, message, draws=draws)
    return Goodness(tables, stop, tuple(notes), info, replicates, model.reading)
