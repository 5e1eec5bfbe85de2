"""What is settled before a mixed model is sampled: a start, and whether an estimate exists."""

from typing import NamedTuple

import numpy as np

from distmcml.arrays import Array, Floats
from distmcml.errors import join_names
from distmcml.likelihood import existence
from distmcml.mcmc import newton
from distmcml.models.design import INTERCEPT
from distmcml.models.glmm.layout import Block
from distmcml.models.glmm.model import GLMM

_FIRST_VARIANCE = 0.5
# With σ beyond this on the scale of the link, every group's outcomes are as good as certain.
_LARGEST_SD = 40.0
_UNEVEN = 4


class GLMMStart(NamedTuple):
    """What is known of a mixed model before any sampling.

    Attributes
    ----------
    start : ndarray, shape (p,)
        The fit without random effects, and a moderate φ for each variance.
    variance_scales : ndarray, shape (variances,)
        The c in φ = log(1 + τ/c), for each variance τ.
    phi_max : ndarray, shape (variances,)
        The φ beyond which a variance is taken to be infinite.
    is_uneven : ndarray of bool, shape (variances,)
        Whether some of its levels have far more data than others.
    recession : str or None
        Why there is no finite estimate, if that is so.
    """

    start: Floats
    variance_scales: Floats
    phi_max: Floats
    is_uneven: Array
    recession: str | None


def _moments(whole: Block, beta: Floats) -> tuple[Floats, Floats, Floats]:
    """Each row's log-likelihood, residual and weight without random effects."""
    eta = whole.offsets + whole.fixed @ beta
    cumulant, mean = whole.family.cumulants(eta)
    weights = whole.family.variance(mean, whole.trials)
    return whole.counts * eta - whole.trials * cumulant, whole.counts - whole.trials * mean, weights


def _fit_without_effects(whole: Block) -> tuple[newton.QuadraticModel, bool]:
    def evaluate(beta: Floats) -> newton.QuadraticModel:
        values, residuals, weights = _moments(whole, beta)
        information = (whole.fixed.T * weights) @ whole.fixed
        return newton.QuadraticModel(beta, values.sum(), residuals @ whole.fixed, information)

    if not whole.fixed.shape[1]:
        return evaluate(np.zeros(0)), True
    rows, links = len(whole.counts), whole.family.rough_link(whole.counts, whole.trials)
    rough = (links - whole.offsets) @ whole.fixed / rows
    least_squares = np.linalg.solve(whole.fixed.T @ whole.fixed, rough * rows)
    return newton.maximise(evaluate, least_squares)


def _separation(model: GLMM) -> str | None:
    whole = model.layout.whole
    can_rise, can_fall = whole.family.has_room(whole.counts, whole.trials)
    changes = np.vstack([whole.fixed[can_rise], -whole.fixed[can_fall]])
    direction = existence.separating_direction(changes, model.basis)
    if direction is None:
        return None
    names = [name for name, slope in zip(model.names, direction, strict=False) if slope]
    causes = [name for name in names if name != INTERCEPT]
    verb = "predicts" if len(causes) == 1 else "predict"
    cause = (
        f"{join_names(causes)} {verb} some values of {model.response} "
        "perfectly (separation). Drop or merge that term, or use more data"
        if causes
        else f"{model.response} never varies. Use data with more variety"
    )
    moves = existence.describe_moves(model.names[: len(direction)], direction)
    return f"No finite estimate exists: the likelihood keeps rising as {moves}, because {cause}."


def _level_sums(model: GLMM, by_row: Floats) -> list[Floats]:
    """For each variance, the sums over its levels of `by_row`, which has a column for each."""
    whole, edges = model.layout
    levels = whole.levels + np.repeat(edges[:-1, 1], np.diff(edges[:, 0]))[:, None]
    totals = np.bincount(levels.ravel(), by_row.ravel(), len(whole.terms))
    return [totals[whole.terms == term] for term in range(levels.shape[1])]


def _separating_grouping(model: GLMM) -> str | None:
    whole, ones = model.layout.whole, np.ones(len(model.effects))
    if whole.family.support != "binary":
        return None
    successes = _level_sums(model, np.outer(whole.counts, ones))
    trials = _level_sums(model, np.outer(whole.trials, ones))
    for effect, some, tried in zip(model.effects, successes, trials, strict=True):
        if effect.covariate == INTERCEPT and not (some * (tried - some)).any():
            return (
                f"No finite estimate exists: {model.response} never varies within a level of "
                f"{effect.grouping} (separation), so the likelihood keeps rising as its variance "
                "goes to infinity. Analyse one row for each level, without that random term."
            )
    return None


def fit_regression(model: GLMM) -> tuple[newton.QuadraticModel | None, str]:
    """The maximum of a model without random effects, or why there is none."""
    top, is_found = _fit_without_effects(model.layout.whole)
    return (
        (top, "") if is_found else (None, _separation(model) or "Newton's method found no maximum.")
    )


def initial_fit(model: GLMM) -> GLMMStart:
    whole = model.layout.whole
    (beta, *_), is_found = _fit_without_effects(whole)
    recession = (None if is_found else _separation(model)) or _separating_grouping(model)
    informations = _level_sums(model, _moments(whole, beta)[2][:, None] * whole.loads**2)
    typical = np.array([np.median(each[each > 0]) if each.any() else 1 for each in informations])
    variance_scales = 1 / np.clip(typical, 0.5, 1e6)
    start = np.concatenate([beta, np.log1p(_FIRST_VARIANCE / variance_scales)])
    is_uneven = np.array([each.max() > _UNEVEN * np.quantile(each, 0.1) for each in informations])
    phi_max = np.log1p(_LARGEST_SD**2 / variance_scales)
    return GLMMStart(start, variance_scales, phi_max, is_uneven, recession)
