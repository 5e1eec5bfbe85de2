"""`fit` for a GLMM."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from distmcml import thresholds
from distmcml.arrays import Floats, frozen
from distmcml.blas import one_blas_thread
from distmcml.errors import join_names
from distmcml.likelihood import exact
from distmcml.likelihood.glmm.evaluation import NewtonSolution
from distmcml.likelihood.glmm.initial_fit import fit_regression
from distmcml.likelihood.glmm.multistart import maximise_likelihood
from distmcml.likelihood.glmm.result import GLMMResult, RandomEffects
from distmcml.likelihood.glmm.setup import GLMMSetup, set_up_glmm
from distmcml.mcmc.job import Job
from distmcml.mcmc.monitor import Estimate, Outcome
from distmcml.mcmc.reporting import estimate_fields, model_fields
from distmcml.models.glmm.families import FAMILIES
from distmcml.models.glmm.model import GLMM
from distmcml.models.transform import LinearTransform
from distmcml.reasons import StopReason


def fit_glmm(model: GLMM, start: ArrayLike | None, job: Job) -> GLMMResult:
    if not model.effects:
        return _fit_regression(model)
    setup, chain = set_up_glmm(model, job)
    theta, fixed = setup.initial.start, setup.fixed
    if start is not None:
        theta = setup.transform.to_working(start, "start")
        theta[fixed:] = np.minimum(theta[fixed:], setup.initial.phi_max - 3)
    if message := setup.initial.recession:
        outcome = Outcome(Estimate(theta * math.nan), StopReason.NO_FINITE_ESTIMATE, message)
    else:
        outcome = job.run(chain, partial(maximise_likelihood, setup), theta)
    estimate = outcome.estimate
    if (
        outcome.reason == StopReason.PRECISION
        and not estimate.sample.evaluation.theta[fixed:].any()
    ):
        estimate = replace(estimate, precision=None, draws=0, loglik_mcse=0.0)
        message = "Solved exactly, since every variance is 0."
        outcome = replace(outcome, estimate=estimate, reason=StopReason.EXACT, message=message)
    return _to_result(model, setup, outcome)


def _fit_regression(model: GLMM) -> GLMMResult:
    """With no random effect, the likelihood is exact."""
    with one_blas_thread():
        top, recession = fit_regression(model)
    outcome = (
        exact.solved(top)
        if top
        else Outcome(
            Estimate(np.full(len(model.names), math.nan)), StopReason.NO_FINITE_ESTIMATE, recession
        )
    )
    fields = estimate_fields(LinearTransform.scaling(model.names, model.basis), outcome)
    outcome = outcome.with_warnings(*_dispersion_notes(model, fields["params"], {}))
    return GLMMResult(
        llf=outcome.estimate.loglik + model.constant,
        llf_mcse=outcome.estimate.loglik_mcse,
        nobs=model.size,
        method="exact",
        random_effects={},
        boundary=(),
        _variances=0,
        **fields | model_fields(model, outcome),
    )


def _dispersion_notes(model: GLMM, params: Floats, effects: dict[str, RandomEffects]) -> list[str]:
    """Pearson's statistic at the effects' means is a little low, so this errs toward silence."""
    family, rows, is_kept = FAMILIES[model.family], model.rows, model.trials > 0
    is_bernoulli = family.support == "binary" and model.trials.max() <= 1
    if is_bernoulli or len(effects) < len(model.effects) or not np.isfinite(params).all():
        return []
    eta = rows.fixed_predictor(params)
    for own, loads, codes in zip(effects.values(), rows.loads.T, rows.codes.T, strict=True):
        eta += loads * own.mean[codes]
    means, trials = family.cumulants(eta[is_kept])[1], model.trials[is_kept]
    variances = np.maximum(family.variance(means, trials) + 0 * means, 1e-12)
    spare = max(len(means) - len(params), 1)
    dispersion = ((model.counts[is_kept] - trials * means) ** 2 / variances).sum() / spare
    error = math.sqrt((2 + 1 / np.maximum(variances, 0.01)).sum()) / spare
    least, errors = thresholds.OVERDISPERSION
    if dispersion < max(least, 1 + errors * error):
        return []
    return [
        f"The data are overdispersed: they vary {dispersion:.2g} times as much as the "
        f"{model.family} family allows, so the standard errors are too small. Add a random effect "
        "with a level for each row, and check the fit with gof."
    ]


def _random_effects(model: GLMM, solution: NewtonSolution) -> dict[str, RandomEffects]:
    ends = np.cumsum([len(effect.labels) for effect in model.effects])
    parts = np.split(solution.evaluation.effects[model.effect_positions], ends[:-1])
    is_present = solution.theta[-len(parts) :] > 0
    found = {}
    for effect, part, scale in zip(model.effects, parts, is_present / model.units, strict=True):
        sds = np.sqrt(np.maximum(part[:, 1] - part[:, 0] ** 2, 0))
        means = part[:, 0] * scale + 0.0
        found[effect.term] = RandomEffects(effect.labels, frozen(means), frozen(sds * scale))
    return found


def _to_result(model: GLMM, setup: GLMMSetup, outcome: Outcome) -> GLMMResult:
    estimate, transform = outcome.estimate, setup.transform
    solution: NewtonSolution | None = estimate.sample
    fields, is_zero = estimate_fields(transform, outcome), np.zeros(len(model.names), bool)
    if solution:  # its covariances are in the directions that a boundary leaves free
        is_zero[setup.fixed :] = solution.theta[setup.fixed :] == 0
        is_inner = ~solution.axes[is_zero].any(axis=0)
        to_user = transform.jacobian(estimate.theta) @ solution.axes
        inner = np.linalg.inv(np.linalg.inv(solution.cov)[np.ix_(is_inner, is_inner)])
        cov = to_user[:, is_inner] @ inner @ to_user[:, is_inner].T
        cov[is_zero], cov[:, is_zero] = math.nan, math.nan
        mc_cov = to_user @ solution.mc_cov @ to_user.T * (outcome.reason != StopReason.EXACT)
        fields.update(_cov=cov, _mc_cov=mc_cov, _is_free=np.array(solution.axes.any(axis=1)))
    if boundary := tuple(np.array(model.names)[is_zero].tolist()):
        outcome = outcome.with_warnings(
            f"The maximum is on the boundary, with {join_names(boundary)} at 0: the groups differ "
            "no more than chance would make them. There is no standard error at a boundary; "
            "'profile' gives an upper limit."
        )
    effects = _random_effects(model, solution) if solution else {}
    outcome = outcome.with_warnings(*_dispersion_notes(model, fields["params"], effects))
    return GLMMResult(
        llf=estimate.loglik + model.constant,
        llf_mcse=estimate.loglik_mcse,
        nobs=model.size,
        method="importance",
        random_effects=effects,
        boundary=boundary,
        _variances=len(model.effects),
        **fields | model_fields(model, outcome),
    )
