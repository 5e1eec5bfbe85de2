"""From a mixed model's last Newton step to its result, with notes on what it shows."""

import math

import numpy as np

from distmcml import thresholds
from distmcml.arrays import Array, Floats, frozen
from distmcml.errors import join_names
from distmcml.likelihood.glmm.charts import Chart
from distmcml.likelihood.glmm.cones import unpacked
from distmcml.likelihood.glmm.evaluation import NewtonSolution
from distmcml.likelihood.glmm.result import GLMMResult, LaplaceFit, RandomEffects
from distmcml.mcmc.monitor import Outcome
from distmcml.mcmc.reporting import estimate_fields, model_fields
from distmcml.models.glmm.model import GLMM
from distmcml.precision.matrices import independent_columns
from distmcml.reasons import StopReason

_WIDER = {
    "binomial": "betabinomial",
    "poisson": "nbinom2",
    "truncated_poisson": "truncated_nbinom2",
}


def _dispersion_notes(model: GLMM, params: Floats, effects: dict[str, RandomEffects]) -> list[str]:
    """Pearson's statistic at the effects' means is a little low, so this errs toward silence."""
    family, rows, kept = model.parameters.family, model.rows, model.kept
    is_bernoulli = family.support == "binary" and model.trials.max() <= 1
    if (
        is_bernoulli
        or family.dispersion
        or len(effects) < len(model.effects)
        or not np.isfinite(params).all()
    ):
        return []
    parts, weights = model.parameters.split(params), model.weights[kept]
    eta, law = rows.fixed_predictor(parts), rows.law(family, parts)
    for own, loads, codes in zip(effects.values(), rows.loads.T, rows.codes.T, strict=True):
        eta += loads * own.mean[codes]
    variances = np.maximum(law.variance(eta, model.trials)[kept], 1e-12)
    spare = weights.mean() * max(len(weights) - len(params), 1)
    dispersion = (
        weights @ ((model.counts - model.trials * law.mean(eta))[kept] ** 2 / variances) / spare
    )
    error = math.sqrt(weights**2 @ (2 + 1 / np.maximum(variances, 0.01))) / spare
    least, errors = thresholds.OVERDISPERSION
    if dispersion < max(least, 1 + errors * error):
        return []
    wider = f"Fit the family {_WIDER[model.family]}, or add" if model.family in _WIDER else "Add"
    return [
        f"The data are overdispersed: they vary {dispersion:.2g} times as much as the "
        f"{model.family} family allows, so the standard errors are too small. {wider} a random "
        "effect with a level for each row, and check the fit with gof."
    ]


def _random_effects(
    model: GLMM, solution: NewtonSolution, params: Floats
) -> dict[str, RandomEffects]:
    ends = np.cumsum([len(effect.labels) for effect in model.effects], dtype=int)
    parts = np.split(solution.evaluation.effects[model.arrangement.effects], ends)
    is_present, found = np.diag(model.parameters.split(params).covariance) > 0, {}
    for effect, part, scale in zip(model.effects, parts, is_present, strict=False):
        sds = np.sqrt(np.maximum(part[:, 1] - part[:, 0] ** 2, 0))
        found[effect.term] = RandomEffects(
            effect.labels, frozen(part[:, 0] * scale + 0.0), frozen(sds * scale)
        )
    return found


def _boundary(model: GLMM, theta: Floats) -> tuple[Array, list[str]]:
    """Which parameters are on it, and the notes that say why."""
    parameters, names = model.parameters, np.array(model.names)
    is_on, absent, notes = np.zeros(len(names), bool), list[str](), []
    for term, place in zip(model.terms, parameters.entries, strict=True):
        values, first = (
            np.linalg.eigvalsh(unpacked(theta[place])),
            place.start - parameters.coefficients + len(parameters.basis),
        )
        if (rank := int((values > 1e-12 * values[-1]).sum())) == len(term):
            continue
        own = np.arange(first + len(term) * (rank > 0), first + place.stop - place.start)
        is_on[own] = True
        if not rank:
            absent += names[own[: len(term)]].tolist()
            continue
        how = (
            f"{join_names(names[own].tolist())} at ±1"
            if rank == 1
            else "one a sum of multiples of the others"
        )
        notes.append(
            f"The fit is singular: the {len(term)} effects of {term[0].grouping} vary in only "
            f"{rank} direction{'s' * (rank > 1)}, with {how}. The data do not show more. This is "
            "the true maximum, but its correlations have no standard errors; 'profile' gives "
            "their intervals. For a simpler model, drop a slope or write || for |."
        )
    if absent:
        notes.append(
            f"The maximum is on the boundary, with {join_names(absent)} at 0: the groups differ "
            "no more than chance would make them. There is no standard error at a boundary; "
            "'profile' gives an upper limit."
        )
    return is_on, notes


def to_result(
    model: GLMM, chart: Chart, outcome: Outcome, laplace: NewtonSolution | None
) -> GLMMResult:
    estimate, is_exact = outcome.estimate, outcome.reason == StopReason.EXACT
    solution: NewtonSolution | None = estimate.sample
    fields, is_on, effects = estimate_fields(chart, outcome), np.zeros(len(model.names), bool), {}
    if solution:  # its covariances are in the directions that a boundary leaves free
        (is_on, notes), jacobian = _boundary(model, solution.theta), chart.jacobian(solution.theta)
        inner, to_user = jacobian @ solution.inner, jacobian @ solution.axes
        cov = inner @ np.linalg.solve(
            solution.inner.T @ solution.information @ solution.inner, inner.T
        )
        cov[is_on], cov[:, is_on] = math.nan, math.nan
        # A correlation of ±1 has no slope along the boundary, but for rounding.
        to_user[np.linalg.norm(to_user, axis=1) <= 1e-5 * np.linalg.norm(jacobian, axis=1)] = 0
        mc_cov, is_free = (
            to_user @ solution.mc_cov @ to_user.T * (not is_exact),
            to_user.any(axis=1),
        )
        if is_free.sum() > to_user.shape[1]:
            is_free = np.isin(np.arange(len(to_user)), independent_columns(to_user @ to_user.T))
        fields.update(_cov=cov, _mc_cov=mc_cov, _is_free=is_free)
        effects = _random_effects(model, solution, fields["params"])
        outcome = outcome.with_warnings(
            *notes, *_dispersion_notes(model, fields["params"], effects)
        )
    return GLMMResult(
        llf=estimate.loglik + model.constant,
        llf_mcse=estimate.loglik_mcse,
        nobs=model.size,
        method="exact" if model.is_exact else "importance",
        random_effects=effects,
        boundary=tuple(np.array(model.names)[is_on].tolist()),
        family=model.family,
        link=model.link,
        laplace=laplace
        and LaplaceFit(frozen(chart.to_user(laplace.theta)), laplace.value + model.constant),
        _roles=model.parameters.roles,
        **fields | model_fields(model, outcome),
    )
