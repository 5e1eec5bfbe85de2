"""The absolute log-likelihood at an estimate: which way to take, and how much to spend on it.

Annealing is the quicker in small models, where it can be unbiased, unless control variates pay.
Otherwise the slope of log Z̃ is integrated, from the independence fit or, for an ordered field,
from its frozen end.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from distmcml import thresholds
from distmcml.arrays import Floats, effective_count, log_sum_exp
from distmcml.engine.routine import Routine
from distmcml.mcmc import mixing
from distmcml.mcmc.ais import AISPath, anneal
from distmcml.mcmc.burn_in import sample_window
from distmcml.mcmc.chain import ChainLayout
from distmcml.mcmc.controls import Controlled
from distmcml.mcmc.monitor import Estimate, Monitor
from distmcml.mcmc.newton import QuadraticModel
from distmcml.mcmc.path_nodes import Path
from distmcml.mcmc.path_sampling import Aim, integrate
from distmcml.models.protocols import FrozenEnd
from distmcml.models.sampler import DATA
from distmcml.progress import Progress

# In the units of `Sampler.cost`. The fine error is pursued for as long as the estimate took, within
# the first range. The usable one gets so many times that, but past this work a quarter as long.
_FINE_WORK, _MULTIPLE, _LONG_WORK = (2**27, 2**29), 10, 2**31
# Where control variates pay, annealing is only for what it can finish in the first of these. Work
# beyond the estimate's own, up to the second, is spent only on the way to this error.
_ANNEALING_WORK, _CONTROLLED_WORK, _AMPLE_ERROR = 2**22, 2**26, 0.02
# An estimate that needed a long run had rare states to see, so a path gets at least this share of
# it.
_LEAST_SHARE = 1 / 4
# A node is burnt in for at most so many of the estimate's windows if another route is waiting, and
# otherwise for so many steps.
_LONGEST_BURN_IN, _LONGEST_WINDOW = 16, 2**14
# A tilt is within reach while doubling it keeps this share of so many effective draws.
_KEPT_SHARE, _MIN_DRAWS = 0.4, 100


class LoglikSetup(NamedTuple):
    """What is known of Z̃ beforehand, and what is wanted.

    Attributes
    ----------
    reference : QuadraticModel
        The best fit without dependence, whose log-likelihood is known.
    parts : int
        2 if there is a second chain, conditional on the observed data; else 1.
    error : float or None
        The user's target, which has no budget but the job's.
    shares_states : bool
        Whether a state has so many costly replicas that it should serve both ends of a path.
    nodes : int
        Those with which a path from the independence fit begins.
    """

    reference: QuadraticModel
    parts: int
    frozen_end: FrozenEnd | None = None
    error: float | None = None
    shares_states: bool = False
    nodes: int = 16


class WeightedDraws(NamedTuple):
    """u(X), of shape (replicas, times, p), and each draw's log weight at the estimate."""

    series: Floats
    log_weights: Floats


class Phases(NamedTuple):
    """The draws of a multicanonical run, and the work that they took."""

    draws: WeightedDraws
    work: float


class _Tilt(NamedTuple):
    """log Z̃(θ + length·v) - log Z̃(θ), its error, and the data's distance from the new mean."""

    length: float
    value: float
    error: float
    distance: float


def _furthest_tilt(draws: WeightedDraws, direction: Floats, longest: float) -> _Tilt:
    """Reweight the draws as far along `direction` as they go.

    Where phases coexist, the first step off the estimate leaves just one. That change in the slope
    is far too sudden for any node to see, but these draws have all the phases.
    """
    values, log_weights = draws.series @ direction, draws.log_weights
    length, count = longest, effective_count((log_weights + longest * values).ravel())
    while length * np.ptp(values) > 0.1:
        nearer = effective_count((log_weights + length / 2 * values).ravel())
        if count >= max(_KEPT_SHARE * nearer, _MIN_DRAWS):
            break
        length, count = length / 2, nearer
    totals = [log_sum_exp(logs) for logs in (log_weights, log_weights + length * values)]
    tilted = np.exp(log_weights + length * values - totals[1])
    influences = tilted - np.exp(log_weights - totals[0])
    is_many = len(values) >= thresholds.MIN_BATCHES
    parts = influences.mean(axis=1) if is_many else mixing.independent_means(influences[..., None])
    mean = (tilted * values).sum()
    distance = abs(mean) / math.sqrt((tilted * (values - mean) ** 2).sum() + 1e-300)
    error = influences.size * parts.std(ddof=1) / len(parts) ** 0.5
    return _Tilt(length, totals[1] - totals[0], float(error), float(distance))


def _aims(
    setup: LoglikSetup, layout: ChainLayout, eps: float, spent: float, is_controlled: bool
) -> list[Aim]:
    """`spent` is the work of the estimate."""
    if setup.error is not None:
        return [Aim(setup.error / setup.parts**0.5, math.inf)]
    fine = layout.steps_for(int(np.clip(spent, *_FINE_WORK)))
    usable = layout.steps_for(int(min(_MULTIPLE * spent, max(spent / 4, _LONG_WORK))))
    first = Aim(thresholds.LOGLIK_AIM * thresholds.USABLE_LOGLIK_ERROR, max(usable, fine))
    least = layout.steps_for(int(min(spent, _FINE_WORK[1]) * _LEAST_SHARE))
    last = Aim(thresholds.LOGLIK_ERROR_PER_EPS * eps, fine, least)
    if not is_controlled:
        return [first, last]
    # Such an estimate may take a hundredth of the least fine work, however small its ε.
    ample = Aim(max(last.error, _AMPLE_ERROR), layout.steps_for(_CONTROLLED_WORK))
    return [first, ample, last._replace(steps=layout.steps_for(int(min(spent, _FINE_WORK[1]))))]


class _Route(NamedTuple):
    """A path, and what its integral lacks of log Z̃(θ), with the error of that."""

    path: Path
    known: float
    error: float

    def completed(self, integral: float, error: float) -> tuple[float, float]:
        return self.known + integral, math.hypot(self.error, error)


def _routes(
    setup: LoglikSetup, theta: Floats, draws: WeightedDraws | None, part: int, near: int | None
) -> list[_Route]:
    """Those that are worth trying, the more promising first."""
    reference, frozen, back = setup.reference, setup.frozen_end, setup.reference.theta - theta
    hot = cold = _Tilt(0.0, 0.0, 0.0, 0.0)
    if draws is not None:
        hot = _furthest_tilt(draws, back, 0.5)
        cold = hot if frozen is None else _furthest_tilt(draws, frozen.direction, 1.0)
    ends, shares = (reference.theta, theta + hot.length * back), setup.shares_states
    line = Path(*ends, part, near=near, is_shared=shares, nodes=setup.nodes)
    warm = _Route(line, -reference.value - hot.value, hot.error)
    # Replicas that start at the data must be able to reach the phase that the path favours.
    is_barred = near is not None and hot.distance > 2 * cold.distance + 3
    if frozen is None or not (is_barred or frozen.is_near(theta)):
        return [warm]
    start = theta + cold.length * frozen.direction
    limit = float(frozen.state.statistics @ frozen.direction)
    ray = Path(start, start + frozen.direction, part, True, limit, frozen.init, near, shares)
    known = frozen.state.log_ratio(start) + frozen.log_count - cold.value
    routes = [_Route(ray, known, cold.error), warm]
    return routes[::-1] if near is not None and cold.distance > 2 * hot.distance + 3 else routes


def _by_integration(
    layout: ChainLayout,
    routes: list[_Route],
    aims: list[Aim],
    patience: int,
    report: Callable[[float, float], Progress],
    control_cost: float | None,
) -> Routine[tuple[float, float]]:
    """The next route is taken only if the first aim was far missed, as when the walls between a
    map's patches are pinned on the way to the frozen end."""
    best = math.nan, math.inf
    for route in routes:
        rest = [
            a._replace(error=max(a.error**2 - route.error**2, a.error**2 / 4) ** 0.5) for a in aims
        ]
        longest = _LONGEST_WINDOW if route is routes[-1] else patience
        show = partial(_report_better, report, route, best)
        found = yield from integrate(layout, route.path, rest, longest, show, control_cost)
        best = min(best, route.completed(*found), key=lambda each: each[1])
        if best[1] <= 2 * max(aims[0].error, route.error):
            break
    return best


def _report_better(
    report: Callable[[float, float], Progress],
    route: _Route,
    best: tuple[float, float],
    value: float,
    error: float,
) -> Progress:
    return report(*min(best, route.completed(value, error), key=lambda each: each[1]))


def _annealing_work(
    setup: LoglikSetup, layout: ChainLayout, found: Estimate, error: float
) -> float:
    """About what annealing needs for this `error`, from the variance of one draw's slope."""
    assert found.covariance is not None
    change = found.theta - setup.reference.theta
    draws = change @ np.linalg.solve(found.covariance, change) / error**2
    return float(draws * layout.cost / layout.replicas_per_chain)


def find_loglik(
    setup: LoglikSetup,
    layout: ChainLayout,
    monitor: Monitor,
    window: int,
    phases: Phases | None = None,
) -> Routine[Estimate]:
    """Add the absolute log-likelihood to the monitor's estimate θ:

        ℓ(θ) = -log Z̃(θ) + log Z̃(θ | y).

    The last term sums over unobserved sites, and is there only if the sampler has two parts.

    Parameters
    ----------
    window : int
        Four autocorrelation times at θ, or more. The chains must be at θ, unless there are
        `phases`.
    phases : Phases, optional
    """
    theta, reference, burn = monitor.estimate.theta, setup.reference, max(1, window // 2)
    spent = phases.work if phases else monitor.steps * layout.cost * layout.chains
    cost = mark.cost if isinstance(mark := monitor.estimate.sample, Controlled) else None
    aims, loglik, variance = _aims(setup, layout, monitor.rule.eps, spent, bool(cost)), 0.0, 0.0
    progress = Progress("log-likelihood", monitor.estimate.draws, monitor.estimate.achieved)

    # A model whose states are so costly is far too large for annealing's weights to be averaged.
    may_anneal = not (phases or setup.shares_states) and not (
        cost and _annealing_work(setup, layout, monitor.estimate, aims[-1].error) > _ANNEALING_WORK
    )

    def report(log_z: float, error: float) -> Progress:
        """Each part's log Z̃ is counted from -ℓ at the reference."""
        if part == setup.parts - 1 and math.isfinite(log_z):
            total = loglik + (log_z + reference.value if part else -log_z)
            monitor.revise(loglik=total, loglik_mcse=math.sqrt(variance + error**2))
        return progress

    for part in range(setup.parts):
        found = None
        if may_anneal:
            path = AISPath(layout, reference.theta, theta, part, burn)
            free = layout.steps_for(int(np.clip(spent, *_FINE_WORK)))
            aim = aims[-1]._replace(steps=max(aims[-1].steps, free))
            found = yield from anneal(
                path, monitor, aim, free, lambda a, b: report(a - reference.value, b)
            )
            found = found and (found[0] - reference.value, found[1])
        if found is None:
            draws, frozen = phases.draws if phases else None, setup.frozen_end
            if not draws and frozen and frozen.is_near(theta) and frozen.init is None:
                series = yield from sample_window(layout, theta, 0, window, (), progress)
                draws = WeightedDraws(series, np.zeros(series.shape[:2]))
            routes = _routes(setup, theta, draws, part, DATA if phases else None)
            patience = _LONGEST_WINDOW if phases else _LONGEST_BURN_IN * window
            found = yield from _by_integration(layout, routes, aims, patience, report, cost)
        report(*found)
        loglik, variance = -found[0], found[1] ** 2
    return monitor.estimate
