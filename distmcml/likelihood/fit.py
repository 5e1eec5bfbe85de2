"""`fit`: checks the request, settles what needs no sampling, and runs the chosen method."""

import math
import time
import warnings
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from distmcml.engine.options import DEFAULT_CHAINS, RunOptions
from distmcml.engine.run import RunInfo, run
from distmcml.errors import (
    ConvergenceWarning,
    InputError,
    require_choice,
    require_count,
    require_function,
)
from distmcml.likelihood import exact, existence, settings
from distmcml.likelihood.adaptive import Adaptive
from distmcml.likelihood.block_sums import FitChain
from distmcml.likelihood.groundwork import Groundwork, lay_groundwork
from distmcml.likelihood.mixed.fit import fit_mixed
from distmcml.likelihood.problem import Findings, FitCoordinator, Problem, Stage
from distmcml.likelihood.result import FitResult
from distmcml.likelihood.search import Search, Settle
from distmcml.likelihood.younes import Approximation
from distmcml.models.base import Model, require_model, to_working
from distmcml.models.glmm.model import GLMM
from distmcml.precision.rules import RULES
from distmcml.progress import Listener
from distmcml.sampling.burn_in import SHORTEST_WINDOW
from distmcml.sampling.chain import Ensemble
from distmcml.sampling.stop import Stop


def fit(
    model: Model | GLMM,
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
        settings. A GLMM has only auto, and gives a `GLMMResult`.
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
    if not isinstance(model, GLMM):
        require_model(model)
    name, tuning = settings.resolve(method)
    require_choice("rule", rule, RULES)
    require_function("progress", progress or print)
    stopping_rule = RULES[rule](eps, alpha)
    if max_draws is not None:
        require_count("max_draws", max_draws)
    options = RunOptions.of(seed, chains, workers, engine, address, max_time)
    if isinstance(model, GLMM):
        if name != "auto":
            raise InputError(f"For a GLMM the method must be auto, not {name}.")
        return _warned(fit_mixed(model, start, stopping_rule, options, max_draws, progress))
    origin = None if start is None else to_working(model, start, "start")

    if model.curvature and name != "auto" and name != "exact":
        raise InputError(
            f"With estimated decays or unknown dyads, the method must be auto or exact, not {name}."
        )
    with threadpool_limits(1):
        ground = lay_groundwork(model, thorough=name == "mple")
    reference, metric, guess = ground.reference, ground.metric, ground.guess

    info = RunInfo()
    if ground.escape is not None:
        findings = _no_estimate(len(guess), existence.describe_escape(model.names, ground.escape))
    elif model.is_independent and ground.mple:
        name, findings = "exact", exact.solved(reference)
    elif name == "mple":
        findings = _pseudo_findings(ground)
    elif name == "exact":
        findings = exact.solve(model, [guess, reference.theta], metric, max_time, progress)
    else:
        sampler = model.sampler()
        origin = guess if origin is None else origin
        problem = Problem(
            ensemble=Ensemble.of(chains, sampler),
            rule=stopping_rule,
            start=origin,
            reference=reference,
            metric=metric,
            max_draws=max_draws,
            has_budget=bool(max_time or max_draws),
            findings=Findings(origin),
            parts=sampler.parts,
            curvature=model.curvature,
            rival=model.rival,
        )
        coordinator = FitCoordinator(problem, _first_stage(name, tuning, problem))
        findings, info = run(FitChain(sampler, len(guess)), coordinator, options, progress)
        if findings.evidence:
            findings.reason, findings.message = model.explain_unsettled(*findings.evidence)

    info = replace(info, seconds=time.perf_counter() - began)
    return _warned(_to_result(model, name, findings, info))


def _warned(result: FitResult) -> FitResult:
    if not result.converged:
        warnings.warn(result.stop.message, ConvergenceWarning, stacklevel=3)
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


def _pseudo_findings(ground: Groundwork) -> Findings:
    if (mple := ground.mple) is None:
        return _no_estimate(
            len(ground.guess),
            "The pseudo-likelihood has no maximum, because neighbours and covariates predict some "
            "observations perfectly. The likelihood has one: use method 'auto'.",
        )
    return Findings(
        mple.theta,
        np.linalg.inv(mple.information),
        reason="pseudo-likelihood",
        message="This maximises the pseudo-likelihood, not the likelihood.",
        warnings=[
            "These naive standard errors are too small, because the pseudo-likelihood treats "
            "dependent observations as independent. Method 'auto' gives the MLE and its errors.",
            *["There are so many dyads that a sample of them was used."] * ground.is_sample,
        ],
    )


def _to_result(model: Model, method: str, findings: Findings, info: RunInfo) -> FitResult:
    basis, precision = model.basis, findings.precision
    if precision is not None and precision.undefined:
        precision = None
    cov = mc_cov = np.full((len(basis),) * 2, math.nan)
    if findings.covariance is not None:
        cov = basis @ findings.covariance @ basis.T
        if precision is not None:
            mc_cov = basis @ precision.mc_cov @ basis.T
        elif info.engine == "none":
            mc_cov = np.zeros(cov.shape)
    ess = precision.ess if precision else math.nan
    is_free = np.array(basis.any(axis=1))
    params = model.origin + np.where(is_free, basis @ findings.theta, 0)
    return FitResult(
        names=model.names,
        params=params,
        llf=float(findings.loglik),
        llf_mcse=float(findings.loglik_mcse),
        nobs=model.size,
        model=model.description,
        method=method,
        stop=Stop(findings.reason, findings.message, ess, int(findings.draws)),
        warnings=(*model.notes, *findings.warnings, *model.remarks(params)),
        run=info,
        fingerprint=model.fingerprint,
        _is_free=is_free,
        _cov=cov,
        _mc_cov=mc_cov,
        _precision=precision,
    )
