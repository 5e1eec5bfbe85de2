"""The main run of the methods that estimate Z̃.

The points θ_n of a quadrature are fixed beforehand. Workers sample a fixed umbrella, and sum their
draws' terms of Z̃(θ_n) at every point, so that the draws need not be kept. The coordinator scales
those sums to the known log Z̃ at the centre, and integrates π(θ)/Z̃(θ); see `integrate`.

Atchadé et al. (2013, algorithm 2.2) evaluate their estimate anew at each step of a chain on θ, at a
cost that grows with the run.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from distmcml import thresholds
from distmcml.arrays import Floats
from distmcml.engine.batches import column, gather
from distmcml.engine.pipeline import Span
from distmcml.engine.routine import Routine
from distmcml.mcmc import mixing
from distmcml.mcmc.chain import ChainLayout, Rng
from distmcml.mcmc.logz_surface import LogZSurface
from distmcml.mcmc.monitor import Monitor
from distmcml.mcmc.qmc import QMCPoints, resample
from distmcml.mcmc.stopping import (
    SHORT_CHAINS,
    Accumulator,
    Assessed,
    expected_length,
    sample_until_precise,
)
from distmcml.mcmc.tempering import SummationGrid, TemperingTask, Umbrella
from distmcml.mcmc.thinned_draws import ThinnedDraws, nested_rhat
from distmcml.posterior.integral import Integral, integrate
from distmcml.posterior.pilot_surface import PilotSurface
from distmcml.posterior.setup import BayesSetup, Pilot, Posterior
from distmcml.precision.matrices import covariance_of
from distmcml.reasons import NotConvergedError, StopReason

_DRAWS = 4, 1024
KEPT_ROWS = 2**18
# Every branch of a chain holds sums. They split while all have no more than so many, or into so
# few.
_BRANCH_SUMS, _LEAST_BRANCHES = 2**22, 4
# Summing one draw at this many points costs a unit of Sampler.cost.
_POINTS_PER_COST = 10
# Points that alone cause this share of ε more than double the draws that are needed.
_COARSE = 0.75


class FailedRun(NamedTuple):
    """The verdict that a run mixed slowly or did not cover the posterior, with its u(X).

    With `needs_points`, its only fault was that it had too few points.
    """

    series: Floats
    needs_points: bool = False


def posterior_on(
    points: QMCPoints,
    found: Integral,
    anchor: Floats,
    errors: tuple[float, ...],
    rng: Rng,
) -> Posterior:
    """Make a `Posterior` from a quadrature, with draws resampled from its points.

    Parameters
    ----------
    anchor : ndarray, shape (groups,)
        The groups' parts of Z̃ at the centre. All of Z̃ is scaled by their sum, so their spread
        enters the error of the log evidence.
    errors : tuple of float
        Further independent errors of the log evidence.
    """
    influence = found.influence + anchor / anchor.sum() - 1 / len(anchor)
    return Posterior(
        points.points,
        found.weights,
        points.points[resample(found.weights, math.prod(_DRAWS), rng)].reshape(*_DRAWS, -1),
        np.full(points.points.shape[1], math.nan),
        found.log_evidence,
        math.hypot(*errors, found.evidence_qmc_error, *influence),
    )


class UmbrellaPlan(NamedTuple):
    """What the last epoch of a warm-up leaves for the main run, whose chains carry on from it.

    Attributes
    ----------
    points : QMCPoints
        Where Z̃ is estimated, and the posterior is integrated.
    window_moves : int
        The moves in which the chains mixed.
    density_error : float
        That of the log of the points' density, if it is only estimated.
    can_add_points : bool
        Whether the method would begin again with more points, if these are too few.
    """

    pilot: Pilot
    umbrella: Umbrella
    surface: PilotSurface
    points: QMCPoints
    window_moves: int
    density_error: float = 0.0
    can_add_points: bool = False


def sample_umbrella(
    setup: BayesSetup, monitor: Monitor, plan: UmbrellaPlan, rng: Rng
) -> Routine[FailedRun | None]:
    """Sample under a fixed umbrella until the posterior's means are precise.

    Returns
    -------
    FailedRun or None
        None if the monitor has the answer, whose `sample` is a `Posterior`.

    Raises
    ------
    NotConvergedError
        If the budget runs out, or the error that is left is the quadrature's.
    """
    return sample_surface(SurfaceRun(setup, monitor, plan, rng), setup, monitor, plan)


class SurfaceAccumulator(Accumulator[FailedRun], Protocol):
    def keep_surface(self) -> None:
        """Give the monitor's estimate the draws so far."""


def sample_surface(
    run: SurfaceAccumulator, setup: BayesSetup, monitor: Monitor, plan: UmbrellaPlan
) -> Routine[FailedRun | None]:
    """As `sample_until_precise`. The last estimate gets its surface, even if the budget ran out."""
    max_length = max(1, setup.layout.max_length)
    try:
        failed = yield from sample_until_precise(run, monitor, plan.window_moves, max_length)
    except NotConvergedError:
        run.keep_surface()
        raise
    if failed is None:
        run.keep_surface()
    return failed


class KnownValues(NamedTuple):
    """What is known at a plan's N points before its run.

    Attributes
    ----------
    thetas : ndarray, shape (N + 1, p)
        The points, and then the centre.
    guess, scales : ndarray, shape (N + 1,)
        The pilot's log Z̃ at `thetas`, and the log of the sum of terms that would give it.
    log_priors, bounds : ndarray, shape (N,)
        log π at the points, and what log Z̃ exceeds.
    """

    thetas: Floats
    guess: Floats
    scales: Floats
    log_priors: Floats
    bounds: Floats

    @classmethod
    def of(cls, setup: BayesSetup, plan: UmbrellaPlan) -> "KnownValues":
        points = plan.points.points
        thetas = np.vstack([points, plan.pilot.centre.theta])
        guess = plan.surface.draws.log_constants(thetas)[0]
        scales, bounds = guess + plan.umbrella.log_divisors(thetas), plan.pilot.lower_bounds
        return cls(
            thetas, guess, scales, setup.prior.log_density(points), bounds.largest(points)[0]
        )


def integrate_sums(
    plan: UmbrellaPlan,
    known: KnownValues,
    sums: list[Floats],
    squares: Floats,
    draws: int,
    rng: Rng,
    adjust: Callable[[Integral], Integral] | None = None,
) -> tuple[Integral, Posterior]:
    """The posterior from the terms of Z̃ that so many `draws` give at `known.thetas`.

    Parameters
    ----------
    sums : list of ndarray, shape (groups, N + 1)
        Each group's sum of the terms, over exp(`known.scales`).
    squares : ndarray, shape (N + 1,)
        The sum of all their squares.
    adjust : callable, optional
        Revises the integral's errors.
    """
    totals = reduce(np.add, (block.sum(axis=0) for block in sums))
    log_constants, counts = known.guess + np.log(totals), totals**2 / squares
    found = integrate(
        plan.points,
        known.log_priors,
        log_constants[:-1] - log_constants[-1] - plan.pilot.loglik,
        [block[:, :-1] for block in sums],
        counts[:-1],
        known.bounds,
        draws,
    )
    found = adjust(found) if adjust else found
    errors = plan.pilot.loglik_mcse, plan.density_error
    anchor = np.concatenate([block[:, -1] for block in sums])
    posterior = posterior_on(plan.points, found, anchor, errors, rng)
    if counts[-1] < thresholds.MIN_EFFECTIVE_ROWS:
        posterior = posterior._replace(log_evidence=math.nan, log_evidence_mcse=math.nan)
    return found, posterior


class SurfaceRun:
    """The `Accumulator` of `sample_umbrella`."""

    def __init__(self, setup: BayesSetup, monitor: Monitor, plan: UmbrellaPlan, rng: Rng) -> None:
        self._setup, self._monitor, self._plan, self._rng = setup, monitor, plan, rng
        layout, umbrella, self._known = setup.layout, plan.umbrella, KnownValues.of(setup, plan)
        thetas, scales = self._known.thetas, self._known.scales
        self._grid = SummationGrid(thetas, scales, groups_per_chain(layout))
        self._kept = ThinnedDraws(layout.replicas, thetas.shape[1] + 1, KEPT_ROWS)
        summing = len(thetas) * layout.replicas_per_chain / _POINTS_PER_COST / layout.cost
        self._per_round = setup.moves_per_round(umbrella.stride + summing)
        self._move_cost = (umbrella.stride + summing) * layout.cost * layout.chains
        branches = max(
            _LEAST_BRANCHES, _BRANCH_SUMS // (len(thetas) * self._grid.groups * layout.chains)
        )
        self._pipeline = layout.pipeline(plan.window_moves, self._per_round, branches)
        self._totals: list[Floats] = []
        self._squares: Floats = np.zeros(())
        self.length = 0

    def _task(self, length: int, span: Span) -> TemperingTask:
        is_due = span.first + span.steps == length
        grid = self._grid._replace(is_due=is_due, is_copy=span.is_copy)
        return TemperingTask(self._plan.umbrella, (), span.first, span.steps, self._kept.thin, grid)

    def _add_sums(self, batches: list[pa.RecordBatch]) -> None:
        if "sums" in batches[0].schema.names:
            sums = [column(batch, "sums")[0] for batch in batches]
            self._totals = self._totals or [np.zeros(each.shape) for each in sums]
            for total, own, batch in zip(self._totals, sums, batches, strict=True):
                total += own
                self._squares = self._squares + column(batch, "squares")[0]

    def extend(self, length: int) -> Routine[None]:
        self._kept.make_room(length)
        make, progress = partial(self._task, length), self._monitor.progress
        goal = expected_length(self._monitor, self.length)
        for due in self._pipeline.rounds(
            range(self.length, length), self._per_round, make, progress, goal
        ):
            self._add_sums(batches := (yield due))
            self._kept.add(gather(batches, "rows", axis=2)[0])
        for due in self._pipeline.other_branches(length, make, progress()):
            self._add_sums((yield due))
        self.length = length

    @property
    def _draws(self) -> int:
        return self.length * self._setup.layout.replicas

    def _integrate(self) -> tuple[Integral, Posterior]:
        return integrate_sums(
            self._plan, self._known, self._totals, self._squares, self._draws, self._rng
        )

    def assess(self) -> Assessed | FailedRun:
        series = self._kept.series[..., :-1]
        return judge(self._setup, self._monitor, self._plan, *self._integrate(), series)

    def keep_surface(self) -> None:
        series = self._kept.series[..., :-1]
        draws = self._plan.umbrella.mixed(series.reshape(-1, series.shape[2]))
        keep_surface(self._setup, self._monitor, self._plan, draws)


def groups_per_chain(layout: ChainLayout) -> int:
    """Into how many equal groups a chain's replicas are split, whose spread gives the errors."""
    groups = min(layout.replicas_per_chain, -(-thresholds.STRETCHES // layout.chains))
    return next(g for g in range(groups, 2 * groups + 1) if not layout.replicas_per_chain % g)


def judge(
    setup: BayesSetup,
    monitor: Monitor,
    plan: UmbrellaPlan,
    found: Integral,
    posterior: Posterior,
    series: Floats,
) -> Assessed | FailedRun:
    """Record a run's estimate, and test its mixing, cover and points. `series` has its u(X)."""
    precision = found.precision
    monitor.observe(plan.pilot.centre.theta, series)
    # A tiny eps must not reject a run whose bias is still nothing beside its own error.
    reachable = (thresholds.MAX_PROJECTED_GROWTH * precision.draws) ** -0.5
    error_in_sight = max(setup.error_wanted, reachable)
    is_uncovered = found.uncovered_bias > thresholds.MAX_UNCOVERED_BIAS * error_in_sight
    doubt = "the draws did not cover the posterior" if is_uncovered else None
    is_short = precision.draws < plan.window_moves * setup.layout.replicas
    monitor.record(precision, posterior, SHORT_CHAINS if is_short else doubt)
    if not is_short:
        is_long = mixing.exceeds_autocorrelation_time(series, covariance_of(series))
        is_stuck = not is_long or mixing.shows_slow_mixing(series)
        # More draws often mend the cover, so it fails a run only when that is well past its ε.
        is_late = monitor.estimate.achieved < monitor.rule.eps / thresholds.UNCOVERED_OVERRUN
        is_hopeless = found.uncovered_bias > thresholds.HOPELESS_BIAS * error_in_sight
        if is_stuck or (is_uncovered and is_late) or is_hopeless:
            return FailedRun(series)
    if not plan.can_add_points:
        _check_quadrature(monitor, found)
    elif (
        not monitor.is_precise() and _COARSE * monitor.rule.eps < _limit(monitor, found) < math.inf
    ):
        return FailedRun(series, needs_points=True)
    return Assessed(contributions=found.contributions)


def keep_surface(
    setup: BayesSetup, monitor: Monitor, plan: UmbrellaPlan, draws: LogZSurface
) -> None:
    """Add R-hat and the weighted draws to the estimate. They cost too much for every round.

    `draws` has one replica after another.
    """
    layout, pilot, estimate = setup.layout, plan.pilot, monitor.estimate
    assert estimate.covariance is not None
    monitor.mixing_window = max(pilot.window, plan.window_moves * plan.umbrella.stride)
    # A draw's influence on the posterior mean is about its u times the posterior covariance.
    series = draws.rows.reshape(layout.replicas, -1, draws.rows.shape[1])
    rhat = nested_rhat(series @ estimate.covariance @ setup.prior.transform.basis.T, layout.chains)
    shift = pilot.loglik + draws.log_constants(pilot.centre.theta[None])[0]
    rows = np.column_stack([draws.rows, draws.log_weights - shift])
    surface = rows.reshape(groups_per_chain(layout) * layout.chains, -1, rows.shape[1])
    monitor.revise(sample=estimate.sample._replace(rhat=rhat, surface=surface, pilot=pilot))


def _limit(monitor: Monitor, found: Integral) -> float:
    """The ε that these points would reach if Z̃ were known."""
    return monitor.rule.achieved(replace(found.precision, mc_cov=found.qmc_cov))


def _check_quadrature(monitor: Monitor, found: Integral) -> None:
    """Raise if more draws cannot help, because the error left is that of the points."""
    rule, achieved, best = monitor.rule, monitor.estimate.achieved, _limit(monitor, found)
    if not monitor.is_precise() and best > rule.eps and achieved < 1.1 * best < math.inf:
        raise NotConvergedError(
            StopReason.MAX_DRAWS,
            f"The integral over the parameters has too few points for eps = {rule.eps:g}, and "
            f"reached {achieved:.3g}. Raise eps, or use method 'exchange'.",
        )
