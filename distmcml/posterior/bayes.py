"""`bayes`: checks the request, runs the chosen method, and looks at what the prior did."""

import math
import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, cast

from distmcml.blas import one_blas_thread
from distmcml.engine.options import RunOptions
from distmcml.engine.run import RunInfo
from distmcml.errors import InputError
from distmcml.likelihood import existence
from distmcml.likelihood.fit import fit_quietly
from distmcml.likelihood.initial_fit import InitialFit, initial_fit
from distmcml.likelihood.maxima import ROUGH_EPS, rival_starts
from distmcml.mcmc.job import Job, kind_of
from distmcml.mcmc.monitor import Estimate, Monitor, Outcome
from distmcml.mcmc.tempering import PerReplicaChain
from distmcml.methods import BAYES_METHODS, ModelKind, Settings, choose_method
from distmcml.models.glmm.model import GLMM
from distmcml.models.hessian import DECAY_RANGE
from distmcml.models.protocols import (
    Explaining,
    ExponentialFamily,
    Tractable,
    hessian_of,
    reference_error_of,
    require_untapered,
)
from distmcml.models.sampler import PerReplicaSampler
from distmcml.posterior import priors
from distmcml.posterior.mixed.posterior import bayes_mixed
from distmcml.posterior.prior_bounds import check_bounds
from distmcml.posterior.quadrature import from_likelihood
from distmcml.posterior.result import BayesResult, posterior_fields
from distmcml.posterior.reuse import from_surface
from distmcml.posterior.setup import MAX_FOR_QUADRATURE, BayesSetup
from distmcml.posterior.surface_file import SavedSurface
from distmcml.precision.rules import rule_named
from distmcml.progress import ProgressCallback
from distmcml.reasons import NotConvergedError, StopReason
from distmcml.runs.recorded import Out, with_run_folder

_REGRESSION = "score-regression"
_NO_SMOOTH_SURFACE = (
    "No smooth estimate of log Z fitted the simulations, so the exchange algorithm was used, which "
    "gives no evidence. The posterior may reach a change of phase or a degenerate model."
)


@with_run_folder
def bayes(
    model: ExponentialFamily | GLMM,
    method: str | Settings = "auto",
    *,
    prior: Any = None,
    surface: str | os.PathLike[str] | None = None,
    eps: float = 0.05,
    alpha: float = 0.05,
    rule: str = "volume",
    seed: int | None = None,
    chains: int | None = None,
    workers: int | None = None,
    engine: str = "auto",
    address: str | None = None,
    max_time: float | None = None,
    max_draws: int | None = None,
    out: Out = None,
    progress: ProgressCallback | None = None,
) -> BayesResult:
    """The posterior of `model`, and its evidence.

    Parameters
    ----------
    model : Autologistic, Ising, Potts, Autonormal, ERGM, CustomModel or GLMM
        With data.
    method : str, WangLandau, MCMH or AMCMH
        "auto", "score-regression", "wang-landau", "exchange", "moller", "mcmh" or "amcmh"; or one's
        settings. A GLMM has only "auto".
    prior : str, list or Prior, optional
        Text such as "uniform(-1,1),normal(0,10)" or "flat", with one part for each parameter or one
        for all; SciPy distributions, likewise; or a `Prior`. By default "normal(0,10)", and "flat"
        for the autonormal model. A GLMM's default follows the data's units, and the result states
        it.
    surface : path, optional
        A file from `BayesResult.save_surface`, to use in place of sampling.
    eps : float
        The size of the Monte Carlo region of the means, in posterior standard deviations.
    alpha, rule, seed, chains, workers, engine, address, max_time, max_draws, out, progress
        As for `fit`.

    Returns
    -------
    BayesResult

    Warns
    -----
    ConvergenceWarning
        If the result cannot be trusted. Its `converged` is then false, and its `stop` says why.

    Notes
    -----
    The posterior is proportional to π(θ)·exp(θ·t(y)) / Z(θ), and the evidence is the integral of
    that. "auto", "score-regression" and "wang-landau" estimate Z(θ), and so give the evidence. The
    others replace the ratio of two such constants by auxiliary draws, and do not.
    """
    kind = kind_of(model)
    require_untapered(model, "a posterior")
    name, settings = choose_method(method, BAYES_METHODS, kind)
    options = RunOptions.of(seed, chains, workers, engine, address, max_time)
    job = Job(options, progress, max_draws, rule_named(rule, eps, alpha))
    if surface and kind != ModelKind.LINEAR:
        raise InputError(f"For {kind.value}, there is no surface.")
    if isinstance(model, GLMM):
        return job.timed(bayes_mixed(model, prior, job))
    # No one scale suits the autonormal model's mean and variance in any units.
    default_prior = "flat" if kind == ModelKind.TRACTABLE else "normal(0,10)"
    working_prior = _prior_of(model, default_prior if prior is None else prior)
    is_large = kind == ModelKind.LINEAR and len(working_prior.low) > MAX_FOR_QUADRATURE
    names = [name]
    if name == "auto" and not surface and (kind == ModelKind.CURVED or is_large):
        names = [_REGRESSION, "exchange"]
    saved = None if surface is None else SavedSurface.read(surface)
    with one_blas_thread():
        starts = rival_starts(model, initial := initial_fit(model))
    rough = fit_quietly(model, job, eps=ROUGH_EPS) if len(starts) > 1 else None
    if rough and rough.converged:
        starts = [model.transform.to_working(rough.params)]
    initial = initial._replace(local_start=starts[0] if starts else None)
    attempt = partial(_attempt, names, settings, initial, working_prior, saved)
    if rough is None:
        return job.timed(job.with_fallbacks(model, attempt))
    result = job.following(rough.run).with_fallbacks(model, attempt)
    notes = [
        f"{note} The posterior is explored from there."
        for note in rough.warnings
        if "maxim" in note
    ]
    return job.timed(
        replace(result, run=rough.run.joined(result.run), warnings=(*result.warnings, *notes))
    )


def _attempt(
    names: list[str],
    settings: Settings | None,
    initial: InitialFit,
    prior: priors.WorkingPrior,
    saved: SavedSurface | None,
    model: ExponentialFamily,
    job: Job,
) -> BayesResult:
    """The posterior with one of the model's samplers.

    It is by the first of the methods `names`, or by the second if the first cannot estimate Z.
    """
    name, sampler = names[0], cast(PerReplicaSampler, model.sampler())
    with one_blas_thread():
        method, setup = BAYES_METHODS[name], BayesSetup.of(model, sampler, initial, prior, job)
    has_chains_enough = job.options.chains >= setup.chains_needed
    if name != _REGRESSION and not has_chains_enough:
        raise InputError(
            f"The errors of {len(prior.low)} parameter(s) need at least {setup.chains_needed} "
            "chains."
        )
    is_approximate = method.is_approximate or (method.has_theta_chains and not setup.is_perfect)
    if isinstance(model, Tractable):
        name, is_approximate = "exact", False
    if initial.recession is not None and not prior.is_proper:
        message = existence.describe_recession(model.names, initial.recession)
        message += " The posterior needs a prior that is known to be proper."
        error = NotConvergedError(StopReason.NO_FINITE_ESTIMATE, message)
        outcome = Monitor(job.rule, initial.guess).outcome(Estimate(initial.guess), error)
    elif saved:
        name, is_approximate = "surface", False
        outcome = _integrate(partial(from_surface, setup, model, saved), setup, job)
    elif isinstance(model, Tractable):
        outcome = _integrate(partial(from_likelihood, setup, model, job), setup, job)
    else:
        chain = PerReplicaChain(sampler, len(initial.guess))
        outcome = job.run(chain, method.bind(setup, settings), setup.fit.start)
    if outcome.reason == StopReason.UNCOVERED and names[1:] and has_chains_enough:
        second = _attempt(names[1:], None, initial, prior, None, model, job.following(outcome.run))
        notes = (*second.warnings, _NO_SMOOTH_SURFACE)
        return replace(second, run=outcome.run.joined(second.run), warnings=notes)
    if outcome.run.seed is None:
        outcome = replace(outcome, run=RunInfo(seed=job.options.seed))
    outcome = check_bounds(outcome.explained_by(model), prior)
    if initial.recession is not None and prior.is_proper:
        outcome = outcome.with_warnings(
            "The likelihood has no maximum, so the prior alone bounds the posterior."
        )
    if isinstance(model, Explaining) and hessian_of(model) and outcome.estimate.precision:
        params = model.transform.to_user(outcome.estimate.theta)
        outcome = outcome.with_warnings(*model.estimate_notes(params))
    has_chains = name == "surface" or method.has_theta_chains
    fields = posterior_fields(model, model.transform, outcome, has_chains=has_chains)
    posterior, surface = outcome.estimate.sample, None
    if len(fields["_points"]) and posterior.surface is not None and posterior.pilot:
        surface = SavedSurface.of(model, posterior.surface, posterior.pilot, outcome.mixing_window)
    fields.update(_surface=surface, _layout=model.layout_fingerprint)
    if "log_evidence_mcse" in fields:
        fields["log_evidence_mcse"] = math.hypot(
            fields["log_evidence_mcse"], reference_error_of(model)
        )
    if not (prior.has_evidence and initial.is_absolute):
        fields.update(log_evidence=math.nan, log_evidence_mcse=math.nan)
    return BayesResult(prior=prior.text, method=name, is_approximate=is_approximate, **fields)


def _integrate(method: Callable[[Monitor], Estimate], setup: BayesSetup, job: Job) -> Outcome:
    """Run a method whose Z needs no sampling."""
    monitor = Monitor(job.rule, setup.fit.start)
    try:
        with one_blas_thread():
            return monitor.outcome(method(monitor))
    except NotConvergedError as error:
        return monitor.outcome(monitor.estimate, error)


def _prior_of(model: ExponentialFamily, given: Any) -> priors.WorkingPrior:
    """The user's prior, with any decays kept to their range."""
    decays = hessian.curvature.decays if (hessian := hessian_of(model)) else ()
    return priors.read_prior(given, model.transform.free, dict.fromkeys(decays, DECAY_RANGE))
