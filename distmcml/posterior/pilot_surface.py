"""A first estimate of log Z̃, from a few thousand draws that the coordinator holds."""

import math
from typing import NamedTuple

import numpy as np

from distmcml import thresholds
from distmcml.arrays import Floats, log_sum_exp
from distmcml.mcmc.chain import Rng
from distmcml.mcmc.logz_surface import LogZSurface
from distmcml.mcmc.qmc import (
    QMCPoints,
    StudentProposal,
    adapt_proposal,
    moments,
    normalised,
    tilted,
)
from distmcml.mcmc.tempering import Umbrella
from distmcml.posterior.integral import Integral, integrate
from distmcml.posterior.priors import WorkingPrior
from distmcml.posterior.setup import BayesSetup, Pilot

_ROWS = 4096
_MAX_MOVES = 16
_MIN_POWER, _MAX_POWER, _TRIAL_STEP = 8, 14, 2
# The share of the error wanted that the quadrature may cause.
_QMC_SHARE = 0.35
# Squares are matched up to so many standard deviations, so that no weight far out can blow up.
_FAR = 4


class PilotSurface(NamedTuple):
    """The estimate of Z̃, and so of the posterior, that one epoch's draws give.

    Attributes
    ----------
    draws : LogZSurface
        Weighted against the umbrella's mixture.
    is_anchored : bool
        Whether they cover the centre, where log Z̃ is known, so that their log Z̃ is absolute.
    lower_bounds : LogZSurface
        Z̃ is taken to be at least the largest of these terms.
    prior : WorkingPrior
        π.
    """

    draws: LogZSurface
    is_anchored: bool
    lower_bounds: LogZSurface
    prior: WorkingPrior

    @classmethod
    def of(
        cls, setup: BayesSetup, pilot: Pilot, umbrella: Umbrella, series: Floats
    ) -> "PilotSurface":
        """Weight an epoch's `series`, and scale it so that log Z̃ = -ℓ at the centre."""
        rows = series[:, :: -max(1, series[..., 0].size // _ROWS)].reshape(-1, series.shape[2])
        draws = umbrella.mixed(rows)
        (value,), (count,) = draws.log_constants(pilot.centre.theta[None])
        is_anchored = bool(count >= thresholds.MIN_ROWS_AT_CENTRE)
        shift = -pilot.loglik - value if is_anchored else math.log(len(umbrella.log_z) / len(rows))
        draws = LogZSurface(rows, draws.log_weights + shift)
        return cls(draws, is_anchored, pilot.lower_bounds, setup.prior)

    def log_posterior(self, points: Floats) -> Floats:
        """log π(θ) - log Z̃(θ), for `points` of shape (n, p)."""
        bounds = self.lower_bounds.largest(points)[0]
        log_z = np.maximum(self.draws.log_constants(points)[0], bounds)
        return self.prior.log_density(points) - log_z

    def as_lower_bounds(self, bound_log_weight: float) -> LogZSurface:
        """The draws, with weights so low that each alone is very unlikely to exceed Z̃."""
        discount = thresholds.BOUND_DISCOUNT if self.is_anchored else math.inf
        log_weights = self.draws.log_weights - discount
        return LogZSurface(self.draws.rows, np.maximum(log_weights, bound_log_weight))

    def fit_proposal(self, pilot: Pilot, rng: Rng, moves: int = _MAX_MOVES) -> tuple[Pilot, bool]:
        """Move the pilot's proposal to this posterior. Also says whether it came to rest."""
        for _ in range(moves):
            before = pilot.proposal
            moved = adapt_proposal(self.log_posterior, before, 4, rng)
            pilot = pilot._replace(proposal=moved or before)
            if before.is_like(pilot.proposal):
                return pilot, True
        return pilot, False

    def points_if_covered(self, setup: BayesSetup, pilot: Pilot, rng: Rng) -> QMCPoints | None:
        """Draw enough quadrature points for the precision wanted.

        Trial integrals on fewer points measure the quadrature's error, and the bias from the points
        at which few draws bear on Z̃.

        Returns
        -------
        QMCPoints or None
            None if the draws miss the centre, or much of the posterior.
        """
        found, power = self._trial(pilot, _MIN_POWER, rng), _MIN_POWER
        allowed = max(thresholds.PILOT_UNCOVERED_BIAS, setup.error_wanted)
        if not self.is_anchored or found.uncovered_bias > allowed:
            return None
        while True:
            relative = np.linalg.solve(found.precision.cov, found.qmc_cov)
            excess = np.trace(relative) / len(relative) / (_QMC_SHARE * setup.error_wanted) ** 2
            # The quadrature's variance falls at least as fast as n^-1.2, and often much faster.
            wanted = min(_MAX_POWER, power + math.ceil(math.log2(max(1, excess)) / 1.2))
            if wanted <= power + _TRIAL_STEP:
                # New points, since those were seen to have a small error.
                return pilot.proposal.draw(wanted, rng)
            found = self._trial(pilot, power := power + _TRIAL_STEP, rng)

    def fewer_points(self, points: QMCPoints) -> QMCPoints:
        """The first of each set, weighted to give its total, means and variances under this Z̃.

        Their own error then enters only the change that a better Z̃ makes, which is small and
        smooth. So the chains need not sum their draws at all the points.
        """
        size, each = points.points.shape[1], len(points.points) // points.sets
        if (count := 2 ** (_MIN_POWER + (size + 1) // 2)) >= each:
            return points
        logs = self.log_posterior(points.points) - points.log_density
        fitted, found = moments(points.points, normalised(logs)), []
        white = np.linalg.solve(fitted.root, (points.points - fitted.mean).T).T
        terms = np.hstack([white, np.minimum(white**2, _FAR**2) / 2**0.5])
        for own in np.split(np.arange(len(logs)), points.sets):
            few = own[:count]
            matched = tilted(terms[few] - normalised(logs[own]) @ terms[own], logs[few])
            matched += log_sum_exp(logs[own]) + math.log(count / each)
            is_live = np.isfinite(logs[few])
            change = np.subtract(logs[few], matched, out=np.zeros(count), where=is_live)
            found.append(np.column_stack([points.points[few], points.log_density[few] + change]))
        rows = np.vstack(found)
        return QMCPoints(rows[:, :-1].copy(), rows[:, -1], points.sets)

    def _trial(self, pilot: Pilot, power: int, rng: Rng) -> Integral:
        trial = pilot.proposal.draw(power, rng)
        log_constants, counts = self.draws.log_constants(trial.points)
        return integrate(
            trial,
            self.prior.log_density(trial.points),
            log_constants,
            [np.ones((1, len(counts)))],
            counts * 2,  # the main run will have more rows
            pilot.lower_bounds.largest(trial.points)[0],
            0,
        )


def add_lower_bounds(pilot: Pilot, candidates: LogZSurface, rng: Rng) -> Pilot:
    """Keep those of the old and new bounds that are the highest somewhere near the posterior."""
    wide = StudentProposal(pilot.proposal.mean, 2 * pilot.proposal.cov).draw(10, rng, sets=1)
    bounds = pilot.lower_bounds.with_lower_bounds(candidates, wide.points)
    return pilot._replace(lower_bounds=bounds)


def update_pilot(
    setup: BayesSetup, pilot: Pilot, umbrella: Umbrella, series: Floats, rng: Rng
) -> tuple[Pilot, PilotSurface, bool]:
    """Fit the pilot's proposal and lower bounds to an epoch's draws.

    Parameters
    ----------
    umbrella : Umbrella
        Under which they were made.
    series : ndarray, shape (replicas, times, p)
        Their u(X).

    Returns
    -------
    pilot : Pilot
        The new one.
    surface : PilotSurface
        The epoch's estimate of Z̃.
    is_steady : bool
        Whether the proposal was about right already.
    """
    surface = PilotSurface.of(setup, pilot, umbrella, series)
    pilot, is_steady = surface.fit_proposal(pilot, rng, moves=1)
    pilot = add_lower_bounds(pilot, surface.as_lower_bounds(setup.bound_log_weight), rng)
    return pilot, surface, is_steady
