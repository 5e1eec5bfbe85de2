"""`profile`: fits the model, traces one parameter's profile, and says how far it got."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from distmcml import thresholds
from distmcml.arrays import frozen, require_grid
from distmcml.blas import one_blas_thread
from distmcml.engine.chains import Chain
from distmcml.engine.options import RunOptions
from distmcml.engine.routine import Coordinator
from distmcml.engine.run import RunInfo, run
from distmcml.errors import InputError, require_choice
from distmcml.likelihood.exact import exact_point
from distmcml.likelihood.fit import fit_quietly
from distmcml.likelihood.profiles.curve import ProfileSpline
from distmcml.likelihood.profiles.evaluators import ChainEvaluator, ExactEvaluator, complement
from distmcml.likelihood.profiles.mixed import plan_mixed, require_range
from distmcml.likelihood.profiles.narrowing import GridChain, narrow
from distmcml.likelihood.profiles.path import ProfileSetup, TracedProfile, trace_profile
from distmcml.likelihood.profiles.result import Profile, ProfileAxis
from distmcml.likelihood.pseudo import pseudo_likelihood
from distmcml.likelihood.result import FitResult
from distmcml.mcmc.chain import ModelChain
from distmcml.mcmc.job import Job, kind_of, with_sampler_of
from distmcml.models.glmm.model import GLMM
from distmcml.models.protocols import (
    ExponentialFamily,
    PseudoLikelihood,
    hessian_of,
    require_untapered,
)
from distmcml.precision.rules import FixedVolume
from distmcml.progress import ProgressCallback
from distmcml.reasons import StopReason
from distmcml.results.stop import Stop, precision_message
from distmcml.runs.recorded import Out, with_run_folder

_POINTS = 41
# The chain is None where nothing is sampled.
_Plan = tuple[ProfileSetup, ProfileAxis, Chain | None]


@with_run_folder
def profile(
    model: ExponentialFamily | GLMM,
    parameter: str,
    method: str = "auto",
    *,
    grid: ArrayLike | None = None,
    eps: float = 0.05,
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
) -> Profile:
    """The profile log-likelihood of one parameter, with a band for its Monte Carlo error.

    Parameters
    ----------
    model : Autologistic, Ising, Potts, Autonormal, ERGM, CustomModel or GLMM
        With data. It is fitted first.
    parameter : str
        Its name, as `fit` prints it.
    method : {"auto", "exact", "narrowing"}
        The first two are as for `fit`. The last is for a GLMM, and adds the `stages` of Nilakanta's
        (2020, section 3.5.3) direct estimate of the curve, with that thesis's corrections.
    grid : array_like, shape (n,), optional
        Where the curve is wanted. By default, 41 points over about three standard errors each way.
    eps : float
        The width of the Monte Carlo interval of each end of the likelihood-ratio interval, in
        standard errors.
    max_draws : int, optional
        A budget for the fit, and again for the curve.
    alpha, seed, chains, workers, engine, address, max_time, out, progress
        As for `fit`.

    Returns
    -------
    Profile
        The curve, its band and the likelihood-ratio interval.

    Raises
    ------
    InputError
        If there is no such parameter, or it is an offset.

    Warns
    -----
    ConvergenceWarning
        If the result cannot be trusted. Its `converged` is then false, and its `stop` says why.

    Notes
    -----
    The profile is ℓ_p(a) = max ℓ(θ), over the θ whose chosen parameter is a. Its slope is the
    derivative of ℓ in that parameter at the constrained maximum, which Monte Carlo estimates far
    better than ℓ itself. The curve is the integral of that slope, outward from the MLE.
    """
    kind_of(model)
    require_untapered(model, "a profile")
    require_choice("method", method, ("auto", "exact", "narrowing"))
    if is_narrowed := method == "narrowing":
        method = "auto"
        if not isinstance(model, GLMM) or model.is_exact or len(model.parameters.zero_basis):
            raise InputError(
                "The method narrowing is for a GLMM whose likelihood needs sampling, and that "
                "has no ziformula. Use auto."
            )
    index, points = _find(model, parameter), None if grid is None else require_grid(grid)
    if isinstance(model, GLMM) and points is not None:
        require_range(model, index, points)
    options = RunOptions.of(seed, chains, workers, engine, address, max_time)
    job = Job(options, progress, max_draws, FixedVolume(eps, alpha))
    fitted = fit_quietly(model, job, method=method, eps=eps, alpha=alpha, max_draws=max_draws)

    result = Profile(
        parameter=model.names[index],
        grid=frozen(np.zeros(0) if points is None else points),
        fit=fitted,
        alpha=alpha,
        stop=fitted.stop,
        warnings=fitted.warnings,
        run=fitted.run,
        _curve=None,
        _axis=ProfileAxis(),
    )
    if not fitted.converged:
        return job.timed(result)
    if math.isinf(fitted.params[index]):
        message = f"The estimate of {result.parameter} is infinite, so its profile has no maximum."
        return job.timed(replace(result, stop=Stop(StopReason.NO_FINITE_ESTIMATE, message)))
    if fitted.method == "multicanonical":
        message = "The model has several phases, between which a profile's chains would not pass."
        return job.timed(replace(result, stop=Stop(StopReason.HIDDEN_PHASE, message)))
    with one_blas_thread():
        plan: Any = plan_mixed if isinstance(model, GLMM) else _plan_family
        setup, axis, chain = plan(with_sampler_of(fitted, model), index, fitted, job)
    if points is not None:
        ends = axis.coordinate(points)
        setup = replace(
            setup, reach=(max(float(ends.min()), setup.least), min(float(ends.max()), setup.most))
        )
    traced, info = _trace(setup, chain, fitted.run, job)
    curve = ProfileSpline(traced.knots) if len(traced.knots) > 1 else None
    if points is None and curve:
        spaced = np.linspace(curve.coordinates[0], curve.coordinates[-1], _POINTS)
        result = replace(result, grid=frozen(axis.value(spaced)))
    result = replace(result, run=info, _curve=curve, _axis=axis)
    result = _with_stop(result, setup, traced)
    if is_narrowed and isinstance(model, GLMM) and curve and result.converged:
        evaluator: Any = setup.evaluator
        routine = partial(narrow, curve, axis, evaluator.setup.chart, model.constant, alpha)
        (stages, failure), more = run(
            GridChain(model, options.chains), routine, job.following(info).options, progress
        )
        stop = Stop(*failure) if failure else result.stop
        result = replace(result, stages=tuple(stages), stop=stop, run=info.joined(more))
    return job.timed(result)


def _find(model: ExponentialFamily | GLMM, parameter: str) -> int:
    names = list(model.names)
    for name in (parameter, f"var({parameter})", getattr(model, "aliases", {}).get(parameter)):
        if name in names:
            index = names.index(name)
            if not isinstance(model, GLMM) and not model.transform.is_free[index]:
                raise InputError(f"{name} is an offset, which is not estimated.")
            return index
    raise InputError(f"There is no parameter {parameter!r}. Choose from {', '.join(names)}.")


def _plan_family(model: Any, index: int, fitted: FitResult, job: Job) -> _Plan:
    transform, eps = model.transform, job.rule.eps
    theta, constraint = transform.to_working(fitted.params), transform.basis[index]
    shared = constraint, complement(constraint), eps
    axis = ProfileAxis(float(transform.origin[index]))
    design = model.change_statistics() if isinstance(model, PseudoLikelihood) else None
    metric = model.trust_metric(design) if design else model.reference_point().trust_metric
    if fitted.method == "exact":
        objective = (
            pseudo_likelihood(model.independent_changes(design))
            if design and model.is_independent
            else lambda theta: exact_point(model, theta)[0]
        )
        exact = ExactEvaluator(*shared, objective, metric)
        return ProfileSetup(exact, theta, eps, math.inf), axis, None
    sampler = model.sampler()
    layout = replace(job, max_draws=None).layout(sampler)  # that budget is for the whole curve
    evaluator = ChainEvaluator(*shared, layout, metric, hessian_of(model))
    setup = ProfileSetup(evaluator, theta, eps, job.max_draws or math.inf)
    return setup, axis, ModelChain(sampler, len(theta))


def _trace(
    setup: ProfileSetup, chain: Chain | None, before: RunInfo, job: Job
) -> tuple[TracedProfile, RunInfo]:
    routine = partial(trace_profile, setup)
    if chain is None:  # it is exact, so it ends without a round
        with one_blas_thread():
            (coordinator := Coordinator(routine)).next_task()
        return coordinator.finish(False), before
    traced, info = run(chain, routine, job.following(before).options, job.progress)
    return traced, before.joined(info)


def _with_stop(result: Profile, setup: ProfileSetup, traced: TracedProfile) -> Profile:
    """A side that ended early spoils the result only if it lacks something that was asked for."""
    stop = Stop(StopReason.PRECISION, precision_message(setup.eps))
    if result.fit.method == "exact":
        stop = Stop(StopReason.EXACT, "Solved exactly.")
    reached, notes = np.array([knot.coordinate for knot in traced.knots] or [math.nan]), []
    for sign, (reason, message) in traced.failures.items():
        end = sign * (sign * reached).max()
        where = f" {'above' if sign > 0 else 'below'} {result._axis.value(end):.4g}"
        text = f"The curve could not be traced{where if traced.knots else ''}. {message}"
        is_short = sign * end < sign * setup.reach[sign > 0]
        if is_short or math.isnan(result.conf_int()[int(sign > 0)]):
            notes += [] if stop.converged or stop.message == text else [stop.message]
            stop = Stop(reason, text)
        else:
            notes.append(text)
    rises = np.nan_to_num(result.band(relative=True).lower)
    if rises.max(initial=0) > thresholds.MAX_PROFILE_RISE:
        stop = Stop(
            StopReason.DIVERGED,
            f"The curve is higher at {result.grid[rises.argmax()]:.4g} than at the estimate, which "
            "is thus only a local maximum. Fit again, with a start near there.",
        )
    stop = replace(stop, draws=sum(knot.draws for knot in traced.knots))
    return replace(result, stop=stop, warnings=(*result.warnings, *notes))
