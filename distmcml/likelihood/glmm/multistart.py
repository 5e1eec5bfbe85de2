"""A GLMM's fit: Newton's method until the user's rule is met, and then from other starts."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from distmcml import thresholds
from distmcml.arrays import Array, Floats
from distmcml.engine.routine import Routine
from distmcml.likelihood.glmm.cones import packed
from distmcml.likelihood.glmm.evaluation import NewtonSolution
from distmcml.likelihood.glmm.laplace_newton import LaplaceLikelihood, laplace_newton
from distmcml.likelihood.glmm.monte_carlo_newton import NewtonGoal, monte_carlo_newton
from distmcml.likelihood.glmm.setup import GLMMSetup
from distmcml.mcmc.monitor import Estimate, Monitor
from distmcml.precision.rules import Rule
from distmcml.progress import Progress
from distmcml.reasons import NotConvergedError, StopReason

_HIGH_VARIANCE = 6


def several_maxima(gap: float) -> str:
    return (
        "The likelihood has more than one local maximum, as when large groups vary less than "
        f"small ones. This is the highest that was found, by {gap:.2g} in the log. Standard "
        "errors and profiles describe it alone."
    )


def laplace_maxima(
    setup: GLMMSetup,
    likelihood: LaplaceLikelihood,
    start: Floats,
    tolerance: float,
    look: Callable[[], None] = lambda: None,
) -> list[NewtonSolution]:
    """Those of Laplace's approximation, highest first. `look` is called at each step."""
    found = list[NewtonSolution]()

    def is_known(theta: Floats) -> bool:
        look()
        return any(each.is_close_to(theta) for each in found)

    climb = partial(
        laplace_newton,
        likelihood,
        setup.limits,
        axes=np.eye(len(start)),
        tolerance=tolerance,
        is_done=is_known,
    )
    found.append(climb(start))
    for other in _spread_starts(setup, found[0].theta, setup.initial.is_uneven):
        with suppress(NotConvergedError):
            if not is_known((top := climb(other)).theta):
                found.append(top)
    return sorted(found, key=lambda each: -each.value)


def maximise_likelihood(setup: GLMMSetup, monitor: Monitor) -> Routine[Estimate]:
    """The MLE of a mixed model. The estimate's `sample` is the last `NewtonSolution`."""
    goal = NewtonGoal(np.eye(len(monitor.estimate.theta)), partial(_shortfall, monitor.rule))
    try:
        yield from monte_carlo_newton(setup, monitor, goal)
        yield from _try_other_starts(setup, monitor, goal)
    except NotConvergedError as error:
        if error.reason != StopReason.MAX_DRAWS:  # none of its figures can be trusted
            is_lost = error.reason == StopReason.NO_FINITE_ESTIMATE
            monitor.estimate = Estimate(monitor.estimate.theta * (math.nan if is_lost else 1))
        raise
    return monitor.estimate


def _try_other_starts(setup: GLMMSetup, monitor: Monitor, goal: NewtonGoal) -> Routine[None]:
    """Move the monitor to the highest of the maxima, and warn if there are several."""
    goal, gap = goal._replace(progress=Progress("looking for other maxima")), math.inf
    for start in _other_starts(setup, monitor.estimate.sample):
        monitor.distrust("other maxima were still being sought")
        best, other, failure = monitor.estimate, Monitor(monitor.rule, start), None
        try:
            yield from monte_carlo_newton(setup, other, goal._replace(known=best.sample))
        except NotConvergedError as error:
            failure = error
        if (found := other.estimate).sample and not best.sample.is_close_to(found.theta):
            gap = min(gap, abs(found.loglik - best.loglik))
            if found.loglik > best.loglik:
                monitor.estimate, monitor.history = found, other.history
                if failure:
                    raise failure
    monitor.distrust(None)
    if gap < math.inf:
        monitor.warn(several_maxima(gap))


def _shortfall(rule: Rule, solution: NewtonSolution) -> float:
    """The draws that the rule needs, and that its errors need to be sound, over those made."""
    if (precision := solution.precision) is None:
        return 0.0
    # A volume can be small while one direction is still poor, as that of a variance often is.
    worst = np.linalg.eigvals(np.linalg.solve(solution.cov, solution.mc_cov)).real.max() ** 0.5
    reached = max(rule.achieved(precision), 2 * worst)
    allowed = min(thresholds.MAX_INFORMATION_ERROR * max(rule.eps / 0.05, 1), 0.1)
    excess = max(reached / rule.eps, solution.information_error / allowed)
    return max(excess**2, thresholds.MIN_DEGREES_OF_FREEDOM / solution.evaluation.dof.min())


def _other_starts(setup: GLMMSetup, found: NewtonSolution) -> Iterator[Floats]:
    """Laplace's other maxima; and where that approximation could have missed one, more."""
    initial = setup.initial
    yield from (
        each for each in initial.rivals if len(initial.rivals) > 1 and not found.is_close_to(each)
    )
    is_doubtful = initial.is_thin | (not any(map(found.is_close_to, initial.rivals)))
    yield from _spread_starts(setup, found.theta, initial.is_uneven & is_doubtful)


def _spread_starts(setup: GLMMSetup, found: Floats, is_wanted: Array) -> Iterator[Floats]:
    """Large groups and small ones can disagree on a variance, and each have their own maximum."""
    initial, parameters = setup.initial, setup.chart.parameters
    size = parameters.coefficients
    for term in np.flatnonzero(is_wanted):
        place, width = parameters.entries[term], parameters.widths[term]
        for variance in (0, _HIGH_VARIANCE / width):
            start, phi = (
                np.append(initial.start[:size], found[size:]),
                math.log1p(variance / initial.variance_scales[term]),
            )
            start[place] = phi * (unit := packed(np.eye(width)))
            if phi > found[place] @ unit / width + 1 if variance else found[place].any():
                yield start
    if is_wanted.any() and sum(found[place].any() for place in parameters.entries) > 1:
        yield np.append(initial.start[:size], 0 * found[size:])
