"""`fit`: checks the request, settles what needs no sampling, and runs the chosen method."""

import math
import warnings
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from distmcml.arrays import Floats
from distmcml.blas import one_blas_thread
from distmcml.engine.options import DEFAULT_CHAINS, RunOptions
from distmcml.errors import ConvergenceWarning, require_positive
from distmcml.likelihood import exact, existence
from distmcml.likelihood.auto import method_that_ran
from distmcml.likelihood.best_effort import with_best_effort
from distmcml.likelihood.glmm.fit import fit_glmm
from distmcml.likelihood.initial_fit import InitialFit, initial_fit
from distmcml.likelihood.maxima import highest_maximum, rival_starts
from distmcml.likelihood.missing import impute_sites
from distmcml.likelihood.mple import no_estimate, pseudo_outcome, require_pseudo_likelihood
from distmcml.likelihood.result import FitResult
from distmcml.likelihood.setup import FitSetup
from distmcml.likelihood.tapered import TaperedRule, with_tapered_errors
from distmcml.mcmc.block_sums import ScoreChain
from distmcml.mcmc.job import Job, kind_of, with_sampler_of
from distmcml.mcmc.reporting import estimate_fields, model_fields, statistic_traces
from distmcml.methods import FIT_METHODS, Settings, choose_method
from distmcml.models.glmm.model import GLMM
from distmcml.models.protocols import (
    Explaining,
    ExponentialFamily,
    KnownReference,
    PseudoLikelihood,
    is_quick_to_sum,
    limit_of,
    reference_error_of,
    require_untapered,
    taper_of,
)
from distmcml.precision.rules import rule_named
from distmcml.progress import ProgressCallback
from distmcml.reasons import StopReason
from distmcml.runs.recorded import Out, with_run_folder


@with_run_folder
def fit(
    model: ExponentialFamily | GLMM,
    method: str | Settings = "auto",
    *,
    start: ArrayLike | None = None,
    eps: float = 0.05,
    alpha: float = 0.05,
    rule: str = "volume",
    loglik_error: float | None = None,
    seed: int | None = None,
    chains: int | None = None,
    workers: int | None = None,
    engine: str = "auto",
    address: str | None = None,
    max_time: float | None = None,
    max_draws: int | None = None,
    out: Out = None,
    progress: ProgressCallback | None = None,
) -> FitResult:
    """The maximum-likelihood estimate of `model`, with its standard and Monte Carlo errors.

    Parameters
    ----------
    model : Autologistic, Ising, Potts, Autonormal, ERGM, CustomModel or GLMM
        With data.
    method : str, AdapIS, ISReMC or Younes
        "auto", "mple", "exact", "multicanonical", "geyer", "adapis", "isremc" or "younes"; or one's
        settings. A GLMM has only "auto". That may run "exact", "multicanonical" or "isremc", and
        the result names it.
    start : array_like, shape (p,), optional
        Where to begin, and for "geyer" the fixed ψ. By default, the pseudo-likelihood estimate.
    eps, alpha : float
        Stop when the 1 - α Monte Carlo region is ε standard errors across.
    rule : {"volume", "width", "ess"}
        Measure that by the region's volume, by the width of every interval, or by the effective
        sample size that it takes.
    loglik_error : float, optional
        The Monte Carlo error wanted of the log-likelihood, whatever that costs. By default it is
        0.4·ε where that is cheap, and otherwise under 0.5 if that takes at most ten times as long
        as the estimate. For a GLMM it follows from ε.
    seed, chains : int
        With the data and the arguments above, these fix the result. By default there are 8 chains,
        or 2 for a binary field of 250,000 sites or more, and a long run splits them, so that it can
        use more cores.
    workers : int, optional
        How many threads or Ray actors to use.
    engine : {"auto", "threads", "ray"}
        "auto" means Ray if an address is given, RAY_ADDRESS is set or Ray is initialised.
    address : str, optional
        That of a Ray cluster: HOST:PORT or "auto" to join it, or an HTTP address to send the job
        and its data there.
    max_time : float, optional
        A budget, in seconds of sampling.
    max_draws : int, optional
        A budget, in draws that enter the estimate.
    out : path, optional
        A new folder, which gets checkpoints and the result; see `resume` and `load`.
    progress : callable, optional
        Called with a `Progress` after each round.

    Returns
    -------
    FitResult
        For a GLMM, a `GLMMResult`.

    Raises
    ------
    InputError
        If an argument cannot be used, or the method does not serve this model.

    Warns
    -----
    ConvergenceWarning
        If the result cannot be trusted. Its `converged` is then false, and its `stop` says why.

    Notes
    -----
    The model is f_θ(y) = exp(θ·t(y)) / Z(θ), and the estimate solves E_θ t(X) = t(y). Its
    covariance is I⁻¹, where I = Var_θ t(X). Its Monte Carlo covariance is I⁻¹VI⁻¹, where V is that
    of the estimated score (Miasojedow et al. 2016, theorem 4).
    """
    name, settings = choose_method(method, FIT_METHODS, kind_of(model))
    usual = getattr(model, "default_chains", None) or DEFAULT_CHAINS
    options = RunOptions.of(seed, chains, workers, engine, address, max_time, usual)
    job = Job(options, progress, max_draws, rule_named(rule, eps, alpha))
    if loglik_error is not None:
        require_positive("loglik_error", loglik_error)
    if isinstance(model, GLMM):
        return job.timed(_with_loglik_note(fit_glmm(model, start, job), loglik_error))
    with one_blas_thread():
        whole, model = model, limit_of(model)
    if start is not None and model is not whole:
        start = whole.transform.to_user(whole.transform.to_working(start, "start"))
    theta = None if start is None else model.transform.to_working(start, "start")
    if name not in ("auto", "exact"):
        require_untapered(model, f"method {name}")
    if (taper := taper_of(model)) is not None:
        job = replace(job, rule=TaperedRule(eps, alpha, job.rule, taper, model.transform.basis))
    if name == "mple":
        require_pseudo_likelihood(model)
    with one_blas_thread():
        request = _Request(name, settings, initial_fit(model, name == "mple"), loglik_error)
        starts = [] if name == "mple" else rival_starts(model, request.initial)
    if starts and theta is not None:
        starts.append(theta)
    if len(starts) > 1:
        result = highest_maximum(model, starts, partial(_climb, request, model), job)
    elif starts:
        result = _climb(request, model, starts[0], job)
    else:
        result = _from_start(request, model, theta, job)
    if result.converged:
        result = impute_sites(with_sampler_of(result, model), result, job)
    return job.timed(result)


def _with_loglik_note(result: FitResult, wanted: float | None) -> FitResult:
    if wanted is None or not result.llf_mcse > wanted:
        return result
    note = f"The log-likelihood's Monte Carlo error is above {wanted:g}. For a GLMM, lower eps."
    return replace(result, warnings=(*result.warnings, note))


def fit_quietly(model: ExponentialFamily | GLMM, job: Job, **arguments: Any) -> FitResult:
    """A fit that is part of another job, which will warn of a failure itself."""
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return fit(model, progress=job.progress, **job.options.as_arguments(), **arguments)


class _Request(NamedTuple):
    """What the attempts at one fit share. See `FitSetup`."""

    name: str
    settings: Settings | None
    initial: InitialFit
    loglik_error: float | None


def _from_start(
    request: _Request, model: ExponentialFamily, start: Floats | None, job: Job
) -> FitResult:
    attempt = partial(_attempt, request, start)
    may_fall_back = FIT_METHODS[request.name].may_fall_back
    return job.with_fallbacks(model, attempt) if may_fall_back else attempt(model, job)


def _climb(request: _Request, model: ExponentialFamily, start: Floats, job: Job) -> FitResult:
    """The fit at the maximum that is uphill from `start`."""
    initial = request.initial._replace(local_start=start)
    return _from_start(request._replace(initial=initial), model, None, job)


def _attempt(
    request: _Request, start: Floats | None, model: ExponentialFamily, job: Job
) -> FitResult:
    """The fit with one of the model's samplers."""
    name, settings, initial, loglik_error = request
    if initial.recession is not None:
        message = existence.describe_recession(model.names, initial.recession)
        outcome = no_estimate(initial, message)
    elif isinstance(model, PseudoLikelihood) and model.is_independent and initial.mple:
        name, outcome = "exact", exact.solved(initial.reference)
    elif name == "mple":
        outcome = pseudo_outcome(model, initial)
    elif name == "exact" or (name == "auto" and is_quick_to_sum(model)):
        name, starts = "exact", [initial.guess, initial.reference.theta]
        starts = starts if initial.local_start is None else starts[:1]
        outcome = exact.solve(model, starts, initial.metric, job)
    else:
        method, sampler = FIT_METHODS[name], model.sampler()
        setup = FitSetup.of(model, sampler, initial, job, method.may_fall_back)
        start = setup.start if start is None else start
        setup = replace(setup, start=start, loglik_error=loglik_error)
        body = partial(with_best_effort, setup, method.bind(setup, settings))
        outcome = job.run(ScoreChain(sampler, len(start)), body, start).explained_by(model)
        name = method_that_ran(outcome) if name == "auto" else name
    if (taper := taper_of(model)) is not None:
        outcome = with_tapered_errors(outcome, taper, model.transform.basis)
    loglik, error = float(outcome.estimate.loglik), float(outcome.estimate.loglik_mcse)
    if not initial.is_absolute and math.isfinite(loglik):
        outcome = outcome.with_warnings(
            f"The log-likelihood is {loglik:.3f} (MC error {error:.3f}) above that at the "
            "reference. "
            + (
                "To make it absolute, give log_constant."
                if isinstance(model, KnownReference)
                else "The networks within the constraints could not be counted."
            )
        )
        loglik = error = math.nan
    error = math.hypot(error, reference_error_of(model))
    if (
        outcome.stop.converged
        and (doubt := getattr(model, "doubt_estimate", None))
        and (cause := doubt(outcome.estimate.theta))
    ):
        outcome = replace(outcome, reason=StopReason.DEGENERATE, message=cause)
    fields = estimate_fields(model.transform, outcome)
    if isinstance(model, Explaining):
        outcome = outcome.with_warnings(*model.estimate_notes(fields["params"]))
    fields |= model_fields(model, outcome) | {"_traces": statistic_traces(model.transform, outcome)}
    return FitResult(llf=loglik, llf_mcse=error, nobs=model.size, method=name, **fields)
