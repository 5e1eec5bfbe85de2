"""The coordinator of a mixed model's fit: an ascent that stops by the user's rule."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from distmcml.arrays import Floats
from distmcml.engine.script import OutOfTimeError, Turns
from distmcml.likelihood.goal import Findings, Goal, LostError
from distmcml.likelihood.mixed.ascent import Ascent
from distmcml.likelihood.mixed.groundwork import Groundwork
from distmcml.likelihood.mixed.readings import Summit
from distmcml.models.glmm import LANES
from distmcml.precision.summary import Precision
from distmcml.progress import Progress
from distmcml.results.stop import precision_message

_FEWEST_DEGREES = 30
_HIGH_VARIANCE = 6
# Standard errors and Monte Carlo errors both come from the information, so it must be this good.
_MOST_WOBBLE = 0.04


def _precision(summit: Summit) -> Precision | None:
    if not len(summit.cov):
        return None
    reading = summit.reading
    return Precision(
        mean=summit.axes.T @ summit.theta,
        cov=summit.cov,
        mc_cov=summit.mc_cov,
        draws=reading.batches * LANES,
        batches=len(summit.cov) + round(min(max(reading.freedom, 1), 1e9)),
        batch_size=LANES,
    )


def _shortfall(goal: Goal, summit: Summit) -> float:
    if (precision := _precision(summit)) is None:
        return 0.0
    # A volume can be small while one direction is still poor, as that of a variance often is.
    worst = np.linalg.eigvals(np.linalg.solve(summit.cov, summit.mc_cov)).real.max() ** 0.5
    reached = max(goal.rule.achieved(precision), 2 * worst)
    excess = max(reached / goal.rule.eps, summit.wobble / _MOST_WOBBLE)
    return max(excess**2, _FEWEST_DEGREES / summit.reading.freedom)


def _record(goal: Goal, ascent: Ascent) -> None:
    findings, summit = goal.findings, ascent.summit
    findings.move_to(ascent.theta)
    if summit:
        findings.precision, findings.draws = _precision(summit), summit.reading.batches * LANES
        findings.course.add(findings.draws, goal.achieved())
        findings.loglik = summit.value
        findings.loglik_mcse = math.hypot(summit.reading.noise[-1, -1] ** 0.5, summit.error**2)


def _report(goal: Goal, ascent: Ascent) -> Progress:
    _record(goal, ascent)
    return goal.sampling_progress() if ascent.summit else Progress("searching")


def _other_starts(ascent: Ascent, ground: Groundwork) -> Iterator[Floats]:
    """Large groups and small ones can disagree on a variance, and each have their own maximum."""
    fixed, found = len(ground.start) - len(ground.floors), ascent.theta
    for term in np.flatnonzero(ground.is_uneven):
        for variance in (0, _HIGH_VARIANCE):
            start = np.concatenate([ground.start[:fixed], found[fixed:]])
            start[fixed + term] = phi = math.log1p(variance / ground.floors[term])
            if phi > found[fixed + term] + 1 if variance else found[fixed + term]:
                yield start
    if ground.is_uneven.any() and np.count_nonzero(found[fixed:]) > 1:
        yield np.concatenate([ground.start[:fixed], 0 * ground.floors])


def _try_other_starts(ascent: Ascent, ground: Groundwork, goal: Goal) -> Turns[None]:
    """Moves the ascent to the highest of the maxima, and says if another is nearly as high."""
    axes, progress, gap = np.eye(len(ascent.theta)), Progress("looking for other maxima"), math.inf
    for start in _other_starts(ascent, ground):
        other, best = replace(ascent, theta=start, summit=None), ascent.summit
        assert best is not None
        with suppress(LostError):
            if (yield from other.search(axes, other.fewest, progress, best)) is best:
                continue
            yield from other.run(axes, partial(_shortfall, goal), lambda: progress)
        if other.summit and not best.is_close_to(other.theta):
            gap = min(gap, abs(other.summit.value - best.value))
            if other.summit.value > best.value:
                ascent.theta, ascent.summit = other.theta, other.summit
    if gap < math.inf:
        goal.findings.warnings.append(
            f"The likelihood has more than one local maximum, as when large groups vary less than "
            f"small ones. This is the highest that was found, by {gap:.2g} in the log. Standard "
            "errors and profiles describe it alone."
        )


def pursue(ascent: Ascent, ground: Groundwork, goal: Goal) -> Turns[tuple[Findings, Summit | None]]:
    findings, axes = goal.findings, np.eye(len(ascent.theta))
    try:
        is_done = yield from ascent.run(
            axes, partial(_shortfall, goal), partial(_report, goal, ascent)
        )
        if is_done:
            yield from _try_other_starts(ascent, ground, goal)
        budget = "" if is_done else "max-draws"
    except OutOfTimeError:
        budget = "max-time"
    except LostError as error:
        reason, message = error.args
        theta = ascent.theta * (math.nan if reason == "no-finite-estimate" else 1)
        return Findings(theta, reason=reason, message=message), None
    _record(goal, ascent)
    if budget:
        if findings.precision and goal.rule.met(findings.precision):
            findings.precision = replace(
                findings.precision, doubt="the estimate was still settling"
            )
        goal.stop_for_budget(budget)
    elif ascent.summit and not ascent.summit.reading.theta[-len(ascent.floors) :].any():
        findings.precision, findings.draws, findings.loglik_mcse = None, 0, 0.0
        goal.stop("exact", "Solved exactly, since every variance is 0.")
    else:
        goal.stop("precision", precision_message(goal.rule.eps))
    return findings, ascent.summit
