"""`fit`: checks the request, settles what needs no sampling, and runs the chosen method."""

import math
import time
import warnings
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from distmcml.engine.options import DEFAULT_CHAINS, RunOptions, fresh_seed
from distmcml.engine.run import RunInfo, run
from distmcml.errors import (
    ConvergenceWarning,
    require_choice,
    require_count,
    require_function,
)
from distmcml.likelihood import exact, existence, newton, pseudo, settings
from distmcml.likelihood.adaptive import Adaptive
from distmcml.likelihood.block_sums import FitChain
from distmcml.likelihood.problem import Findings, FitCoordinator, Problem, Stage
from distmcml.likelihood.result import FitResult
from distmcml.likelihood.search import Search, Settle
from distmcml.likelihood.younes import Approximation
from distmcml.models.base import Model, require_model, to_working
from distmcml.precision.rules import RULES
from distmcml.progress import Listener
from distmcml.sampling.burn_in import SHORTEST_WINDOW
from distmcml.sampling.chain import Ensemble
from distmcml.sampling.stop import Stop


def fit(
    model: Model,
    method: str | settings.Settings = "auto",
    *,
    start: ArrayLike | None = None,
    eps: float = 0.05,
    alpha: float = 0.05,
    rule: str = "volume",
    seed: int | None = None,
    chains: int = DEFAULT_CHAINS,
    workers: int | None = None,
    engine: str = "auto",
    address: str | None = None,
    max_time: float | None = None,
    max_draws: int | None = None,
    progress: Listener | None = None,
) -> FitResult:
    """The maximum-likelihood estimate of `model`.

    Parameters
    ----------
    method : auto, mple, exact, geyer, adapis, isremc or younes; or `AdapIS`, `ISReMC` or `Younes`
        settings.
    start : where to begin, and for geyer the fixed ψ. By default, the pseudo-likelihood estimate.
    eps, alpha, rule : stop when the 1 - α Monte Carlo region is ε standard errors across, by its
        "volume", by the "width" of every interval, or by the "ess" that this takes.
    seed, chains : with the data and the arguments above, these fix the result.
    workers, engine, address : where it is computed: on "threads" or "ray". "auto" means Ray if an
        address is given, RAY_ADDRESS is set or Ray is initialised.
    max_time, max_draws : budgets, in seconds of sampling and in draws that enter the estimate.
    progress : called with a `Progress` after each round.

    A result that cannot be trusted has `converged` false, and comes with a `ConvergenceWarning`.
    """
    began = time.perf_counter()
    require_model(model)
    name, tuning = settings.resolve(method)
    require_choice("rule", rule, RULES)
    require_function("progress", progress or print)
    stopping_rule = RULES[rule](eps, alpha)
    if max_draws is not None:
        require_count("max_draws", max_draws)
    options = RunOptions(
        seed=fresh_seed() if seed is None else seed,
        chains=chains,
        workers=workers,
        engine=engine,
        address=address,
        max_time=max_time,
    )
    origin = None if start is None else to_working(model, start, "start")

    with threadpool_limits(1):
        toggles = model.toggles()
        metric = pseudo.log_odds_metric(toggles)
        reference = pseudo.independence_fit(toggles, model.dependence)
        mple, has_mple = newton.maximise(pseudo.pseudo_likelihood(toggles), reference.theta)
        escape = None if has_mple else existence.escape_direction(model, toggles, metric)
    del toggles  # as large as the data, where a covariate is continuous
    guess = mple.theta if has_mple else reference.theta

    info = RunInfo()
    if escape is not None:
        findings = _no_estimate(len(guess), existence.describe_escape(model.names, escape))
    elif name == "mple":
        findings = _pseudo_findings(mple, has_mple)
    elif name == "exact":
        findings = exact.solve(model, [guess, reference.theta], metric, max_time, progress)
    else:
        sampler = model.sampler()
        origin = guess if origin is None else origin
        problem = Problem(
            ensemble=Ensemble(chains, sampler.replicas, sampler.cost),
            rule=stopping_rule,
            start=origin,
            reference=reference,
            metric=metric,
            max_draws=max_draws,
            has_budget=bool(max_time or max_draws),
            findings=Findings(origin),
        )
        coordinator = FitCoordinator(problem, _first_stage(name, tuning, problem))
        findings, info = run(FitChain(sampler, len(guess)), coordinator, options, progress)

    result = _to_result(model, name, findings, replace(info, seconds=time.perf_counter() - began))
    if not result.converged:
        warnings.warn(result.stop.message, ConvergenceWarning, stacklevel=2)
    return result


def _first_stage(name: str, tuning: settings.Settings | None, problem: Problem) -> Stage:
    if isinstance(tuning, settings.AdapIS | settings.ISReMC):
        return Adaptive(problem, tuning)
    if isinstance(tuning, settings.Younes):
        return Approximation(problem, tuning)
    if name == "geyer":
        return Settle(problem, problem.start, SHORTEST_WINDOW, fixed=True)
    return Search.first(problem)


def _no_estimate(parameters: int, message: str) -> Findings:
    return Findings(np.full(parameters, math.nan), reason="no-finite-estimate", message=message)


def _pseudo_findings(mple: newton.Point, exists: bool) -> Findings:
    if not exists:
        return _no_estimate(
            len(mple.theta),
            "The pseudo-likelihood has no maximum, because neighbours and covariates predict some "
            "sites perfectly. The likelihood has one: use method 'auto'.",
        )
    return Findings(
        mple.theta,
        np.linalg.inv(mple.information),
        reason="pseudo-likelihood",
        message="This maximises the pseudo-likelihood, not the likelihood.",
        warnings=[
            "These naive standard errors are too small, because the pseudo-likelihood treats "
            "dependent sites as independent. Method 'auto' gives the MLE and its errors."
        ],
    )


def _to_result(model: Model, method: str, findings: Findings, info: RunInfo) -> FitResult:
    basis, precision = model.basis, findings.precision
    if precision is not None and precision.undefined:
        precision = None
    cov = mc_cov = np.full(basis.shape, math.nan)
    if findings.covariance is not None:
        cov = basis @ findings.covariance @ basis.T
        if precision is not None:
            mc_cov = basis @ precision.mc_cov @ basis.T
        elif info.engine == "none":
            mc_cov = np.zeros(basis.shape)
    ess = precision.ess if precision else math.nan
    return FitResult(
        names=model.names,
        params=basis @ findings.theta,
        llf=float(findings.loglik),
        llf_mcse=float(findings.loglik_mcse),
        nobs=model.size,
        model=model.description,
        method=method,
        stop=Stop(findings.reason, findings.message, ess, int(findings.draws)),
        warnings=(*model.notes, *findings.warnings),
        run=info,
        _cov=cov,
        _mc_cov=mc_cov,
        _precision=precision,
    )
