"""`bayes` and `predictive` for a GLMM."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from distmcml.blas import one_blas_thread
from distmcml.engine.run import RunInfo
from distmcml.likelihood.checks.result import Goodness, fit_table
from distmcml.likelihood.glmm.charts import Chart
from distmcml.likelihood.glmm.initial_fit import initial_fit
from distmcml.likelihood.glmm.laplace_newton import LaplaceLikelihood
from distmcml.mcmc.job import Job
from distmcml.mcmc.monitor import Estimate, Outcome
from distmcml.models.glmm.model import GLMM
from distmcml.posterior.mixed.chain import ValuesChain
from distmcml.posterior.mixed.method import MixedSetup, mixed_posterior
from distmcml.posterior.mixed.priors import MixedPrior
from distmcml.posterior.mixed.start import first_proposal
from distmcml.posterior.prior_bounds import check_bounds
from distmcml.posterior.result import BayesResult, posterior_fields
from distmcml.reasons import StopReason
from distmcml.simulation.mixed import simulate_mixed, summaries


def _outcome(model: GLMM, prior: MixedPrior, job: Job) -> Outcome:
    unknown, seed = np.full(len(model.names), math.nan), job.options.seed
    with one_blas_thread():
        initial = initial_fit(model)[0]
        if initial.recession and not prior.own.is_proper:
            message = f"{initial.recession} The posterior needs a prior that is known to be proper."
            return Outcome(
                Estimate(unknown), StopReason.NO_FINITE_ESTIMATE, message, run=RunInfo(seed=seed)
            )
        likelihood = LaplaceLikelihood(
            model.layout, Chart.usual(model.parameters, initial.variance_scales)
        )
        rough = likelihood.chart.to_user(initial.start)
        proposal = first_proposal(likelihood, prior, rough, np.random.default_rng(seed))
    cost, chains = float(model.layout.costs.sum()), job.options.chains
    setup = MixedSetup(
        prior,
        proposal,
        model.is_exact,
        cost,
        model.constant,
        chains,
        seed,
        job.max_draws or math.inf,
    )
    outcome = job.run(
        ValuesChain(model, likelihood.guess, chains), partial(mixed_posterior, setup), unknown
    )
    notes = ["The likelihood has no maximum, so the prior alone bounds the posterior."]
    return check_bounds(outcome, prior.cut).with_warnings(*notes * bool(initial.recession))


def bayes_mixed(model: GLMM, given: Any, job: Job) -> BayesResult:
    prior = MixedPrior.of(model, given)
    fields = posterior_fields(model, prior.own.transform, _outcome(model, prior, job))
    if not prior.own.has_evidence:
        fields.update(log_evidence=math.nan, log_evidence_mcse=math.nan)
    return BayesResult(
        prior=prior.own.text,
        method="importance",
        is_approximate=False,
        _layout="",
        _surface=None,
        **fields,
    )


def predictive_mixed(model: GLMM, result: BayesResult, draws: int, seed: int) -> Goodness:
    model.require_unweighted("a predictive check")
    found = simulate_mixed(model, result.draws, draws, seed)
    table = fit_table(list(found.names), summaries(model.counts[None])[0], found.statistics)
    stop = replace(
        found.stop, message=f"{draws:,} data sets, each simulated at a draw from the posterior."
    )
    return Goodness({"model": table}, stop, (), found.run, found.draws, model.reading)
