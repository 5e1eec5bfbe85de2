"""What is settled before a mixed model is sampled: a start, and whether an estimate exists."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distmcml.arrays import Array, Floats
from distmcml.likelihood import existence
from distmcml.likelihood.glmm.charts import Chart
from distmcml.likelihood.glmm.laplace_newton import LaplaceLikelihood, laplace_newton
from distmcml.likelihood.glmm.limits import Limits, no_finite_estimate
from distmcml.models.design import INTERCEPT
from distmcml.models.glmm.layout import without_effects
from distmcml.models.glmm.model import GLMM
from distmcml.reasons import NotConvergedError

_FIRST_VARIANCE = 0.5
_UNEVEN = 4
# A continuous response whose dispersion falls below this share of its first value is fitted
# perfectly.
_PERFECT = 1e-7


class GLMMStart(NamedTuple):
    """What is known of a mixed model before any sampling.

    Attributes
    ----------
    start : ndarray, shape (p,)
        A rough fit without random effects, and a moderate variance for each of those.
    variance_scales : ndarray, shape (terms,)
        The c of each term's chart.
    is_uneven, is_thin : ndarray of bool, shape (terms,)
        Whether some of its levels have far more data than others; and whether some have too few
        for Laplace's approximation to be relied on.
    recession : str or None
        Why there is no finite estimate, if that is so.
    rivals : tuple of ndarray
        The maxima of Laplace's approximation, highest first, once they have been sought.
    """

    start: Floats
    variance_scales: Floats
    is_uneven: Array
    is_thin: Array
    recession: str | None
    rivals: tuple[Floats, ...] = ()


def _informs(model: GLMM) -> Array:
    """Which rows of the layout bear on η: all but the zeros of a hurdle model."""
    whole = model.layout.whole
    return (whole.counts != 0) | (whole.structure.has_zeros or not whole.zero_design.shape[1])


def _rough_coefficients(model: GLMM) -> Floats:
    """By least squares, on the scales of the links."""
    whole, family, own = model.layout.whole, model.parameters.family, _informs(model)
    counts, fixed, offsets = whole.counts[own], whole.fixed[own], whole.offsets[own]
    with np.errstate(divide="ignore"):
        links = np.nan_to_num(
            family.link.predictor(family.rough_mean(counts, whole.trials[own])), neginf=0
        )
    beta = np.linalg.solve(fixed.T @ fixed, (links - offsets) @ fixed)
    dispersion = family.rough_dispersion(counts, family.link.mean(offsets + fixed @ beta))
    share = np.clip((whole.counts == 0).mean() / (1 + family.has_zeros), 0.02, 0.98)
    gamma = (math.log(share / (1 - share)) - whole.zero_offsets) @ whole.zero_design / len(own)
    return np.concatenate(
        [beta, [math.log(max(dispersion, 1e-300))] * bool(family.dispersion), gamma]
    )


def _separation(model: GLMM, limits: Limits) -> str | None:
    whole, own = model.layout.whole, _informs(model)
    can_rise, can_fall = model.parameters.family.has_room(whole.counts, whole.trials)
    changes = np.vstack([whole.fixed[can_rise & own], -whole.fixed[can_fall & own]])
    direction = existence.separating_direction(changes, model.parameters.basis)
    return None if direction is None else no_finite_estimate(limits.of_separation(direction))


def _level_sums(model: GLMM, by_row: Floats) -> list[Floats]:
    """For each term, the sums over its levels of `by_row`, which has a column for each of the
    terms' columns. Those of one term are averaged."""
    whole, edges = model.layout
    levels = whole.levels + np.repeat(edges[:-1, 1], np.diff(edges[:, 0]))[:, None]
    found = []
    for span in model.parameters.spans:
        totals = np.bincount(
            levels[:, span.start], by_row[:, span].mean(axis=1), len(whole.columns)
        )
        found.append(totals[whole.columns == span.start])
    return found


def _separating_grouping(model: GLMM) -> str | None:
    whole, ones = model.layout.whole, np.ones(len(model.effects))
    if model.parameters.family.support != "binary" or whole.zero_design.shape[1]:
        return None
    successes = _level_sums(model, np.outer(whole.counts, ones))
    trials = _level_sums(model, np.outer(whole.trials, ones))
    for (effect, *_), some, tried in zip(model.terms, successes, trials, strict=True):
        if effect.covariate == INTERCEPT and not (some * (tried - some)).any():
            return (
                f"No finite estimate exists: {model.response} never varies within a level of "
                f"{effect.grouping} (separation), so the likelihood keeps rising as its variance "
                "goes to infinity. Analyse one row for each level, without that random term."
            )
    return None


def _regression(model: GLMM, limits: Limits, rough: Floats) -> tuple[Floats, Floats, str | None]:
    """Fit β alone, without random effects. Also gives each row's information, and any
    separation."""
    plain = replace(model.parameters, widths=(), effect_basis=np.zeros((0, 0)))
    layout = without_effects(model.layout.whole, plain.family)
    likelihood, recession = LaplaceLikelihood(layout, Chart.usual(plain, np.zeros(0))), None
    try:
        axes, own = np.eye(len(rough), len(plain.basis)), replace(limits, parameters=plain)
        rough = laplace_newton(likelihood, own, rough, axes, 0.1).theta
    except NotConvergedError:
        recession = _separation(model, limits)
    return rough, np.maximum(likelihood.gradient(rough, is_whole=True)[2].information, 0), recession


def initial_fit(model: GLMM) -> tuple[GLMMStart, Limits]:
    parameters, whole, rough = model.parameters, model.layout.whole, _rough_coefficients(model)
    least, fixed = -math.inf, len(parameters.basis)
    if parameters.family.support in ("real", "positive") and parameters.family.dispersion:
        # The response itself has only so many digits.
        digits = 1e-13 * np.abs(whole.counts).max() if parameters.family.support == "real" else 1e-7
        least = math.log(max(_PERFECT * math.exp(rough[fixed]), digits, 1e-30))
        rough[fixed] = max(rough[fixed], least + 1)
    limits = Limits.of(model, least)
    coefficients, information, recession = _regression(model, limits, rough)
    informations = _level_sums(model, information[:, None] * whole.loads**2)
    typical = np.array([np.median(each[each > 0]) if each.any() else 1 for each in informations])
    scales, (one, two) = 1 / np.clip(typical, 0.5, 1e6), parameters.pairs
    first = _FIRST_VARIANCE
    if parameters.family.support in (
        "real",
        "positive",
    ):  # it has about half the residuals' variance
        first = min(first, float(1 / max(information.mean(), 1e-300)) / 2)
    variances = first * (one == two) / np.repeat(parameters.widths, parameters.widths)[one]
    start = Chart.usual(parameters, scales).from_natural(np.append(coefficients, variances))
    lows = np.array([np.quantile(each, 0.1) for each in informations])
    is_uneven = np.array([each.max() for each in informations]) > _UNEVEN * lows
    recession = recession or _separating_grouping(model)
    return GLMMStart(start, scales, is_uneven, lows < 1, recession), limits
