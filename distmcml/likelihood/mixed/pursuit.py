"""The coordinator of a mixed model's fit: an ascent that stops by the user's rule."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from distmcml.engine.script import OutOfTimeError, Turns
from distmcml.likelihood.mixed.ascent import Ascent
from distmcml.likelihood.mixed.readings import Summit
from distmcml.likelihood.problem import Findings, Goal, LostError
from distmcml.models.glmm import LANES
from distmcml.precision.summary import Precision
from distmcml.progress import Progress

_FEWEST_DEGREES = 30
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
        findings.loglik = summit.value
        findings.loglik_mcse = math.hypot(summit.reading.noise[-1, -1] ** 0.5, summit.error**2)


def _report(goal: Goal, ascent: Ascent) -> Progress:
    _record(goal, ascent)
    return goal.sampling_progress() if ascent.summit else Progress("searching")


def pursue(ascent: Ascent, goal: Goal) -> Turns[tuple[Findings, Summit | None]]:
    findings, axes = goal.findings, np.eye(len(ascent.theta))
    try:
        is_done = yield from ascent.run(
            axes, partial(_shortfall, goal), partial(_report, goal, ascent)
        )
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
        goal.stop("precision", f"Reached the precision eps = {goal.rule.eps:g}.")
    return findings, ascent.summit
