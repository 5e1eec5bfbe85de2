"""`bootstrap`: draws the data sets, and has their MLEs found together."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from distmcml.arrays import distinct_rows, frozen
from distmcml.engine.options import RunOptions
from distmcml.engine.run import RunInfo
from distmcml.errors import InputError, require_budget, require_count
from distmcml.likelihood.fit import fit_quietly
from distmcml.likelihood.result import FitResult
from distmcml.mcmc.job import Job, kind_of, with_sampler_of
from distmcml.mcmc.tempering import PerReplicaChain
from distmcml.methods import ModelKind
from distmcml.models.glmm.model import GLMM
from distmcml.models.protocols import Simulable, require_untapered
from distmcml.models.sampler import PerReplicaSampler
from distmcml.precision.rules import FixedVolume
from distmcml.progress import ProgressCallback
from distmcml.reasons import StopReason
from distmcml.resampling.mixed import refit_mixed
from distmcml.resampling.pooling import pooled_mles
from distmcml.resampling.result import Bootstrap
from distmcml.resampling.solving import FOUND
from distmcml.results.stop import Stop
from distmcml.runs.recorded import Out, with_run_folder
from distmcml.simulation.simulate import draw_from, require_room

_MOST_FITS = 1_000_000


@with_run_folder
def bootstrap(
    model: Simulable | GLMM,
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
    model : Autologistic, Ising, Potts, ERGM, CustomModel or GLMM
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
    θ is reweighted to solve that for all of them (Geyer 1991, section 7). A GLMM's data sets have
    new random effects, and each has its own fit.
    """
    kind = kind_of(model)
    require_untapered(model, "the bootstrap")
    require_count("datasets", datasets, least=2)
    if isinstance(model, GLMM):
        model.require_unweighted("the bootstrap")
        require_count("datasets", datasets, most=_MOST_FITS)
    else:
        require_room("datasets", datasets, model)
    if kind not in (ModelKind.LINEAR, ModelKind.MIXED):
        raise InputError(
            "The bootstrap is not for estimated decays, centring, unobserved data or the "
            "autonormal model."
        )
    options = RunOptions.of(seed, chains, workers, engine, address, max_time)
    job, info = Job(options, progress, None, FixedVolume(eps)), RunInfo(seed=options.seed)
    require_budget(max_draws)
    if params is None:
        params = fit_quietly(model, job)
        info = params.run
    unknown = np.full((datasets, len(model.names)), math.nan)
    result = Bootstrap(
        model=model.description,
        reading=model.reading,
        names=model.names,
        params=np.asarray(params.params if isinstance(params, FitResult) else params),
        statistics=frozen(unknown[:0]),
        estimates=frozen(unknown),
        estimates_mcse=unknown,
        stop=params.stop if isinstance(params, FitResult) else Stop(StopReason.EXACT, ""),
        warnings=model.notes,
        run=info,
    )
    if result.converged:
        own: Any = with_sampler_of(params, model) if isinstance(params, FitResult) else model
        work: Any = _of_mixed if isinstance(model, GLMM) else _of_family
        result = work(own, result, job.following(info), max_draws)
    if result.converged and (missing := np.isnan(result.estimates).any(axis=1).sum()):
        note = (
            f"{missing:,} of the data sets have no finite estimate. The figures leave them out, "
            "and so understate the spread."
        )
        result = replace(result, warnings=(*result.warnings, note))
    return job.timed(result)


def _of_mixed(model: GLMM, result: Bootstrap, job: Job, max_draws: int | None) -> Bootstrap:
    centre = frozen(np.array(model.parameters.checked(result.params)))
    outcome = refit_mixed(model, centre, len(result.estimates), replace(job, max_draws=max_draws))
    result = replace(result, params=centre, stop=outcome.stop, run=result.run.joined(outcome.run))
    if not result.converged:
        return result
    estimates, errors, statistics = map(frozen, outcome.estimate.sample)
    return replace(result, estimates=estimates, estimates_mcse=errors, statistics=statistics)


def _of_family(model: Simulable, result: Bootstrap, job: Job, max_draws: int | None) -> Bootstrap:
    transform, simulator = model.transform, model.simulator(result.params)
    theta, drawn = (
        transform.to_working(result.params),
        draw_from(simulator, len(result.estimates), job),
    )
    result = replace(
        result,
        params=frozen(transform.to_user(theta)),
        statistics=frozen(drawn.statistics),
        stop=drawn.stop,
        run=result.run.joined(drawn.run),
    )
    if not result.converged:
        return result
    own = model.statistics() if model.has_data else 0
    targets, which = distinct_rows((drawn.statistics - own) @ transform.basis)
    sampler = cast(PerReplicaSampler, model.sampler())
    job = replace(job.following(drawn.run), max_draws=max_draws)
    method = partial(
        pooled_mles, job.layout(sampler, sampler.per_replica), targets, transform.basis
    )
    outcome = job.run(PerReplicaChain(sampler, len(theta)), method, theta)
    result = replace(result, stop=outcome.stop, run=result.run.joined(outcome.run))
    if not result.converged:
        return result
    found, (estimates, errors) = outcome.estimate.sample, np.array([result.estimates] * 2)
    is_found = (found.states == FOUND)[which]
    estimates[is_found] = transform.to_user(found.thetas[which[is_found]])
    errors[is_found] = found.errors[which[is_found]]
    return replace(result, estimates=frozen(estimates), estimates_mcse=frozen(errors))
