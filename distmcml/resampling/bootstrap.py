"""`bootstrap`: draws the data sets, and has their MLEs found together."""

import math
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from distmcml.arrays import Floats, distinct_rows, frozen
from distmcml.engine.options import RunOptions
from distmcml.engine.run import RunInfo
from distmcml.errors import InputError, require_budget, require_count
from distmcml.likelihood.fit import fit_quietly
from distmcml.likelihood.result import FitResult
from distmcml.mcmc.job import Job, kind_of, with_sampler_of
from distmcml.mcmc.tempering import PerReplicaChain
from distmcml.methods import ModelKind
from distmcml.models.protocols import Simulable, require_family, require_untapered
from distmcml.models.sampler import PerReplicaSampler
from distmcml.precision.rules import FixedVolume
from distmcml.progress import ProgressCallback
from distmcml.resampling.pooling import pooled_mles
from distmcml.resampling.result import Bootstrap
from distmcml.resampling.solving import FOUND
from distmcml.runs.recorded import Out, with_run_folder
from distmcml.simulation.simulate import draw_from, require_room


@with_run_folder
def bootstrap(
    model: Simulable,
    params: ArrayLike | FitResult | None = None,
    datasets: int = 500,
    *,
    eps: float = 0.05,
    seed: int | None = None,
    chains: int | None = None,
    workers: int | None = None,
    engine: str = "auto",
    address: str | None = None,
    max_time: float | None = None,
    max_draws: int | None = None,
    out: Out = None,
    progress: ProgressCallback | None = None,
) -> Bootstrap:
    """The parametric bootstrap: the MLEs of many data sets that are drawn from `model`.

    Parameters
    ----------
    model : Autologistic, Ising, Potts, ERGM or CustomModel
        Without estimated decays, centring or unobserved data.
    params : array_like, shape (p,), or FitResult, optional
        Where to draw the data sets. By default the model is fitted first.
    datasets : int
        How many to draw.
    eps : float
        The largest Monte Carlo error of any estimate, in its own standard errors.
    seed, chains, workers, engine, address, max_time, max_draws, out, progress
        As for `fit`.

    Returns
    -------
    Bootstrap
        The estimates, with their bias, standard deviation and percentile intervals.

    Warns
    -----
    ConvergenceWarning
        If the result cannot be trusted. Its `converged` is then false, and its `stop` says why.

    Notes
    -----
    The MLE of a data set y* solves E_θ t(X) = t(y*). One sample from a mixture of the model at many
    θ is reweighted to solve that for all of them (Geyer 1991, section 7).
    """
    require_family(model)
    require_untapered(model, "the bootstrap")
    require_count("datasets", datasets, least=2)
    require_room("datasets", datasets, model)
    if kind_of(model) != ModelKind.LINEAR:
        raise InputError(
            "The bootstrap is not for estimated decays, centring, unobserved data or the "
            "autonormal model."
        )
    options = RunOptions.of(seed, chains, workers, engine, address, max_time)
    job, transform = Job(options, progress, None, FixedVolume(eps)), model.transform
    require_budget(max_draws)
    size, info = len(model.names), RunInfo(seed=options.seed)
    estimates, errors = np.full((2, datasets, size), math.nan)
    statistics: Floats = np.zeros((0, size))
    notes = list(model.notes)

    if params is None:
        params = fit_quietly(model, job)
        info = params.run
    model = with_sampler_of(params, model) if isinstance(params, FitResult) else model
    if isinstance(params, FitResult) and not params.converged:
        centre, stop = params.params, params.stop
    else:
        centre = np.asarray(params.params if isinstance(params, FitResult) else params)
        simulator, theta = model.simulator(centre), model.transform.to_working(centre)
        centre = transform.to_user(theta)
        job = job.following(info)
        drawn = draw_from(simulator, datasets, job)
        statistics, stop, info = drawn.statistics, drawn.stop, info.joined(drawn.run)
    if stop.converged:
        own = model.statistics() if model.has_data else 0
        targets, which = distinct_rows((statistics - own) @ transform.basis)
        sampler = cast(PerReplicaSampler, model.sampler())
        job = replace(job.following(drawn.run), max_draws=max_draws)
        layout = job.layout(sampler, sampler.per_replica)
        method = partial(pooled_mles, layout, targets, transform.basis)
        outcome = job.run(PerReplicaChain(sampler, len(theta)), method, theta)
        found, stop, info = outcome.estimate.sample, outcome.stop, info.joined(outcome.run)
        if stop.converged:
            is_found = (found.states == FOUND)[which]
            estimates[is_found] = transform.to_user(found.thetas[which[is_found]])
            errors[is_found] = found.errors[which[is_found]]
            if missing := datasets - is_found.sum():
                notes.append(
                    f"{missing:,} of the data sets have no finite estimate. The figures leave "
                    "them out, and so understate the spread."
                )
    result = Bootstrap(
        model=model.description,
        reading=model.reading,
        names=model.names,
        params=frozen(np.array(centre)),
        statistics=frozen(statistics),
        estimates=frozen(estimates),
        estimates_mcse=frozen(errors),
        stop=stop,
        warnings=tuple(notes),
        run=info,
    )
    return job.timed(result)
