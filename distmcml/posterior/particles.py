"""Particles θ_k over the posterior, and short runs of simulated tempering among them."""

import numpy as np

from distmcml.arrays import Array, Floats
from distmcml.engine.routine import Routine
from distmcml.mcmc.chain import Rng
from distmcml.mcmc.loglik import find_loglik
from distmcml.mcmc.logz_surface import LogZSurface
from distmcml.mcmc.monitor import Monitor
from distmcml.mcmc.qmc import QMCPoints, normalised, resample
from distmcml.mcmc.tempering import Umbrella, sample_tempered
from distmcml.models.sampler import OVERDISPERSED
from distmcml.posterior.pilot_surface import PilotSurface, add_lower_bounds
from distmcml.posterior.setup import BayesSetup, Pilot, quadratic_loglik
from distmcml.progress import Progress

FIRST_LENGTH = 16
PLACING = Progress("placing particles")
_ROWS = 4096
# Particles follow the posterior to this power, so that its tails are covered too.
_FLATTENING = 0.75


def run_epoch(
    setup: BayesSetup,
    pilot: Pilot,
    monitor: Monitor,
    umbrella: Umbrella,
    length: int,
    inits: tuple[int, ...],
    burn_in: bool = True,
) -> Routine[Floats]:
    """`length` moves under one umbrella that are kept, after as many of `burn_in`.

    Returns their statistics, thinned, of shape (replicas, times, p).
    """
    thin = max(1, length // max(8, _ROWS // setup.layout.replicas))
    per_round = setup.moves_per_round(umbrella.stride)
    series = yield from sample_tempered(umbrella, inits, length, thin, per_round, PLACING, burn_in)
    monitor.observe(pilot.centre.theta, series)
    return series


def anneal_to_centre(setup: BayesSetup, pilot: Pilot, monitor: Monitor) -> Routine[Pilot]:
    """The pilot with the absolute log-likelihood at its centre."""
    fit = setup.fit
    found = yield from find_loglik(fit.loglik, fit.layout, monitor, pilot.window)
    monitor.begin_phase()
    return pilot._replace(loglik=found.loglik, loglik_mcse=found.loglik_mcse)


def anchor_log_z(setup: BayesSetup, pilot: Pilot, monitor: Monitor, rng: Rng) -> Routine[Pilot]:
    """Find the absolute log Z̃ at the centre, and configurations that bound it elsewhere.

    Any one configuration x gives Z̃(θ) ≥ exp(θ·u(x)). To find high bounds, replicas start
    overdispersed. One that stays far from the data, as in a clique, may show that some θ are
    hopeless. Its draws are not in equilibrium, so they are used as bounds only.

    Returns
    -------
    Pilot
        With its `loglik`, by annealing, and its `lower_bounds`.
    """
    pilot = yield from anneal_to_centre(setup, pilot, monitor)
    umbrella = quadratic_umbrella(setup, pilot, rng)
    series = yield from run_epoch(setup, pilot, monitor, umbrella, FIRST_LENGTH // 2, OVERDISPERSED)
    rows = series.reshape(-1, series.shape[2])
    bounds = LogZSurface(rows, np.full(len(rows), setup.bound_log_weight))
    return add_lower_bounds(pilot, bounds, rng)


def quadratic_umbrella(setup: BayesSetup, pilot: Pilot, rng: Rng) -> Umbrella:
    """Choose particles θ_k, with w_k ≈ log Z̃(θ_k) from the quadratic ℓ at the centre."""
    candidates, metric = _candidates(setup, pilot, rng), setup.fit.metric
    log_z = -quadratic_loglik(pilot.centre, metric, candidates.points) - pilot.loglik
    # Such a weight is good near the centre only, and one that is far too low draws every replica.
    offsets = np.linalg.cholesky(metric).T @ (candidates.points - pilot.centre.theta).T
    bounds = pilot.lower_bounds.largest(candidates.points)[0]
    is_allowed = (np.abs(offsets) < 2).all(axis=0) & (log_z >= bounds)
    return _choose(setup, pilot, candidates, np.maximum(log_z, bounds), is_allowed, rng)


def surface_umbrella(setup: BayesSetup, pilot: Pilot, surface: PilotSurface, rng: Rng) -> Umbrella:
    """Choose particles θ_k, with w_k ≈ log Z̃(θ_k) from an epoch's draws."""
    candidates = _candidates(setup, pilot, rng)
    log_z, counts = surface.draws.log_constants(candidates.points)
    bounds = pilot.lower_bounds.largest(candidates.points)[0]
    # Particles go only a little beyond what the draws cover, where a weight would be far too low.
    is_allowed = (counts >= 2) & (log_z >= bounds - 3)
    return _choose(setup, pilot, candidates, np.maximum(log_z, bounds), is_allowed, rng)


def _candidates(setup: BayesSetup, pilot: Pilot, rng: Rng) -> QMCPoints:
    """The last is the centre, which is always a particle: log Z̃ is known there."""
    drawn = pilot.proposal.draw(11, rng, sets=1)
    return drawn._replace(points=np.vstack([drawn.points, pilot.centre.theta]))


def _choose(
    setup: BayesSetup,
    pilot: Pilot,
    candidates: QMCPoints,
    log_z: Floats,
    is_allowed: Array,
    rng: Rng,
) -> Umbrella:
    """Resample the allowed candidates to follow (π/Z̃)^(3/4), and add copies of the centre.

    Atchadé et al. (2013, section 2.3) place particles by stochastic approximation, and learn their
    weights afterwards. Here each particle's weight is its `log_z`.
    """
    log_posterior = (setup.prior.log_density(candidates.points) - log_z)[:-1]
    log_weights = _FLATTENING * log_posterior - candidates.log_density
    log_weights = np.where(is_allowed[:-1], log_weights, -np.inf)
    count, has_any = 64 * min(4, len(pilot.centre.theta)), np.isfinite(log_weights).any()
    chosen = resample(normalised(log_weights), count, rng) if has_any else np.zeros(0, int)
    chosen = np.append(chosen, [-1] * (count // 32))
    return Umbrella(candidates.points[chosen], log_z[chosen], setup.stride(pilot))
