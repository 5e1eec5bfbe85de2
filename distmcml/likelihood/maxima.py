"""Likelihoods with several maxima: where to look for them, and the fit that finds the highest."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from distmcml.arrays import Floats
from distmcml.likelihood.initial_fit import InitialFit
from distmcml.likelihood.pseudo import pseudo_likelihood
from distmcml.likelihood.result import FitResult
from distmcml.mcmc import newton
from distmcml.mcmc.job import Job
from distmcml.mcmc.newton import QuadraticModel
from distmcml.models.protocols import EstimatesDecays, ExponentialFamily, MarkovField, hessian_of

_MOST_STARTS, ROUGH_EPS = 4, 0.5
# In standard errors: maxima nearer than the first are one, and a search ends within the second.
_SAME, _ENDED = 1.0, 0.01
# In typical log-odds.
_FAR = 1.5
_DECAYS = np.array([-0.4, 0, 0.4, 0.9, 1.5, 2.3, 3.5, 6])


def pseudo_maxima(model: object, initial: InitialFit) -> list[QuadraticModel]:
    """The distinct maxima of a field's pseudo-likelihood that its starts lead to, highest first."""
    if not isinstance(model, MarkovField):
        return []

    def objective(theta: Floats) -> QuadraticModel:
        return QuadraticModel(theta, *model.pseudo_scores(theta)[:3])

    starts = [initial.guess, *model.other_starts(initial.guess)]
    ends = (newton.maximise(objective, start, initial.metric)[0] for start in starts)
    found: list[QuadraticModel] = []
    for end in sorted((e for e in ends if e.decrement() < _ENDED), key=lambda e: -e.value):
        if all(newton.length(end.theta - o.theta, o.information) > _SAME for o in found):
            found.append(end)
    return found


def _decay_maxima(model: EstimatesDecays, starts: Floats, initial: InitialFit) -> list[Floats]:
    """The peaks of the pseudo-likelihood's profile in any one decay that has several."""
    peaks: list[Floats] = []
    for axis in np.eye(len(starts)):
        theta, profile = initial.guess[: -len(starts)], []
        for moves in np.outer(_DECAYS - axis @ starts, axis):
            top, is_found = newton.maximise(
                pseudo_likelihood([model.changes_at(starts + moves)]), theta
            )
            theta = top.theta if is_found else theta
            profile.append((top.value if is_found else math.nan, np.append(theta, moves)))
        own = [
            point
            for (low, _), (value, point), (high, _) in zip(
                profile, profile[1:], profile[2:], strict=False
            )
            if low < value > high
        ]
        peaks += own * (len(own) > 1)
    return peaks[:_MOST_STARTS]


def rival_starts(model: object, initial: InitialFit) -> list[Floats]:
    """A start near each maximum that the likelihood may have. Empty if it seems to have one.

    The pseudo-likelihood's maxima come first. It may lack some, so starts far from them follow.
    """
    if isinstance(model, EstimatesDecays) and (hessian := hessian_of(model)) and initial.mple:
        return _decay_maxima(model, hessian.curvature.starts, initial)
    if not isinstance(model, MarkovField) or not (others := model.other_starts(initial.guess)):
        return []
    starts = [each.theta for each in pseudo_maxima(model, initial)]
    for other in others:
        if all(newton.length(other - start, initial.metric) > _FAR for start in starts):
            starts.append(other)
    return starts[:_MOST_STARTS]


def describe_others(function: str, others: list[tuple[Floats, float]]) -> str:
    """`others` has each lesser maximum, and how much lower its log is."""
    listed = "; ".join(
        f"{gap:.1f} lower at {','.join(f'{value:.4g}' for value in params)}"
        for params, gap in others
    )
    return f"The {function} has several maxima, and this is the highest found. Its log is {listed}."


def highest_maximum(
    model: ExponentialFamily,
    starts: list[Floats],
    attempt: Callable[[Floats, Job], FitResult],
    job: Job,
) -> FitResult:
    """Fit roughly from each start, and then precisely from the end with the highest likelihood."""
    rough = replace(job, rule=replace(job.rule, eps=max(job.rule.eps, ROUGH_EPS)))
    ends: list[FitResult] = []
    run: Any = None
    for number, start in enumerate(starts):
        ends.append(attempt(start, rough.following(run, 4 * number) if run else rough))
        run = run.joined(ends[-1].run) if run else ends[-1].run
    found = sorted((e for e in ends if e.converged and math.isfinite(e.llf)), key=lambda e: -e.llf)
    best = found[0] if found else ends[0]
    if found and best.method != "exact" and job.rule.eps < ROUGH_EPS:
        start = model.transform.to_working(best.params)
        best = attempt(start, job.following(run, 4 * len(starts)))
        run = run.joined(best.run)
    kept: list[FitResult] = []
    for end in found:
        if all((np.abs(end.params - o.params) > _SAME * o.bse).any() for o in kept):
            kept.append(end)
    notes = []
    if others := [(end.params, kept[0].llf - end.llf) for end in kept[1:]]:
        notes.append(describe_others("likelihood", others))
    if found and (lost := len(ends) - len(found)):
        notes.append(
            f"The likelihood may have a higher maximum: {lost} of the {len(ends)} searches for one "
            "did not finish."
        )
    return replace(best, run=run, warnings=(*best.warnings, *notes))
