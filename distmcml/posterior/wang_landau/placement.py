"""Where the particles are: first placed by Younes's recursion, then moved and added to."""

from typing import NamedTuple

import numpy as np

from distmcml.arrays import Floats
from distmcml.engine.batches import gather, to_batch
from distmcml.engine.routine import Round, Routine, with_successors
from distmcml.mcmc.chain import Batch, Rng, State, spans
from distmcml.mcmc.monitor import Monitor
from distmcml.mcmc.qmc import StudentProposal, normalised, resample
from distmcml.mcmc.tempering import Umbrella
from distmcml.models.sampler import DATA, PerReplicaSampler
from distmcml.posterior.particles import FIRST_LENGTH, PLACING
from distmcml.posterior.pilot_surface import PilotSurface
from distmcml.posterior.setup import BayesSetup, Pilot, quadratic_loglik
from distmcml.posterior.wang_landau.settings import WangLandau

_RECURSIONS = 24
# A particle's step is cut to this many times the length that is usual.
_LONGEST_STEP = 2.0
# How far below the highest a particle's log posterior may lie, for each parameter. A draw from
# the posterior lies 1/2 below on average.
_MAX_DROP = 4
# New particles follow the posterior to this power, so that its tails are covered too.
_FLATTENING = 0.75


class ParticleTask(NamedTuple):
    """A round of the recursion θ ← θ + gain·(drift - u(X) - prior_precision·θ).

    Each replica has its own θ, and takes `stride` steps at it between moves. `drift` and
    `prior_precision` give the gradient of a normal stand-in for the log prior. `white` turns a step
    into posterior standard deviations, in which it is clipped.
    """

    start: Floats
    gain: Floats
    drift: Floats
    prior_precision: Floats
    white: Floats
    stride: int
    first: int
    moves: int

    @property
    def steps(self) -> int:
        return self.moves * self.stride

    def run(self, sampler: PerReplicaSampler, index: int, state: State, rng: Rng) -> Batch:
        if self.first == 0:
            count = sampler.per_replica.replicas
            state["per_replica"] = sampler.start(np.full(count, DATA), self.start)
            state["theta"] = np.tile(self.start, (count, 1))
        for _ in range(self.moves):
            rows = sampler.advance_per_replica(
                state["per_replica"], state["theta"], self.stride, rng
            )
            steps = (self.drift - rows - state["theta"] @ self.prior_precision) @ self.gain
            lengths = np.linalg.norm(steps @ self.white.T, axis=1) / len(self.start) ** 0.5
            state["theta"] += steps / np.maximum(lengths / _LONGEST_STEP, 1)[:, None]
        return to_batch(theta=state["theta"])


def place_particles(
    setup: BayesSetup, pilot: Pilot, monitor: Monitor, settings: WangLandau
) -> Routine[Umbrella]:
    """Place the particles by Younes's recursion, whose noise scatters them over the posterior.

    This is equation 2.7 of Atchadé et al. (2013). They start from draws of the prior, with a scalar
    gain and no prior in the recursion. Here all start at the posterior's approximate mean, the gain
    is a multiple of its covariance, and the prior's gradient is added. Particles where a lower
    bound on Z̃ rules out any posterior mass are dropped.

    Returns
    -------
    Umbrella
        With weights from the quadratic likelihood. Its first particle is the centre, where log Z̃
        is known.
    """
    (mean, cov), centre, stride = pilot.proposal, pilot.centre, setup.stride(pilot)
    # What the prior adds, as a quadratic that gives the quadratic posterior's moments.
    values, vectors = np.linalg.eigh(np.linalg.inv(cov) - centre.information)
    prior_precision = (vectors * np.maximum(values, 0)) @ vectors.T
    drift = centre.information @ (mean - centre.theta) - centre.gradient + prior_precision @ mean
    gain = settings.gain * np.linalg.inv(centre.information + prior_precision)
    white = np.linalg.inv(pilot.proposal.root)
    found: list[Floats] = []
    for time in range(
        0, -(-(settings.particles - 1) // setup.layout.replicas) * _RECURSIONS, _RECURSIONS
    ):
        monitor.check_warmup(setup.layout, FIRST_LENGTH)
        pieces = spans(time, time + _RECURSIONS, setup.moves_per_round(stride))
        tasks = (
            ParticleTask(mean, gain, drift, prior_precision, white, stride, *each)
            for each in pieces
        )
        for task, following in with_successors(tasks):
            batches = yield Round(task, PLACING, following)
        found.append(gather(batches, "theta"))
    points = mean + settings.spread * (np.concatenate(found) - mean)
    # Where a lower bound makes the data far less likely than at the centre, a replica gets stuck.
    limit = -pilot.loglik + _MAX_DROP * settings.spread**2 * len(mean)
    points = points[pilot.lower_bounds.largest(points)[0] < limit]
    particles = np.vstack([centre.theta, points[: settings.particles - 1]])
    log_z = -pilot.loglik - quadratic_loglik(centre, setup.fit.metric, particles)
    log_z = np.maximum(log_z, pilot.lower_bounds.largest(particles)[0])
    kernel_precision = None
    if settings.indicators or settings.bandwidth != WangLandau.bandwidth:
        kernel_precision = (centre.information + setup.fit.metric / 4) / settings.bandwidth**2
    return Umbrella(particles, log_z, stride, kernel_precision)


def move_particles(
    pilot: Pilot, surface: PilotSurface, umbrella: Umbrella, settings: WangLandau, rng: Rng
) -> Umbrella:
    """Drop the particles that the posterior has no use for, and add some where it needs them.

    A particle is dropped if `surface` gives it next to no posterior density, as beyond the edge of
    a degenerate region. New ones are resampled from candidates θ, with weights

        (π(θ)/Z̃(θ))^(3/4) / √n(θ),

    where n(θ) is the effective number of draws behind Z̃(θ). No more old ones are kept than new
    ones are added, so their number is bounded, and a bad start is soon forgotten.

    Returns
    -------
    Umbrella
        With the weights that `surface` gives. Its first particle is still the centre.
    """
    (mean, cov), widening = pilot.proposal, max(1, settings.spread) ** 2
    drawn = StudentProposal(mean, widening * cov).draw(11, rng, sets=1)
    points = np.vstack([umbrella.particles, drawn.points])
    log_z, counts = surface.draws.log_constants(points)
    bounds = pilot.lower_bounds.largest(points)[0]
    # Particles go only a little beyond what the draws cover, where a weight would be far too low.
    is_known = (counts >= 2) & (log_z >= bounds - 3)
    log_z = np.maximum(log_z, bounds)
    log_posterior = np.where(is_known, surface.prior.log_density(points) - log_z, -np.inf)
    floor = log_posterior.max() - _MAX_DROP * widening * len(mean)
    old, count = len(umbrella.particles), max(settings.particles // 2, 32 * min(4, len(mean)))
    is_kept = (log_posterior > floor) & (points != points[0]).any(axis=1)
    kept = rng.permutation(np.flatnonzero(is_kept[:old]))[:count]
    needs = (_FLATTENING / widening * log_posterior - np.log(counts) / 2)[old:] - drawn.log_density
    added = old + resample(normalised(needs), count, rng) if np.isfinite(needs).any() else kept[:0]
    # Copies of the centre keep enough draws there to fix the level of log Z̃.
    chosen = np.concatenate([np.zeros(count // 16, int), kept, added])
    return umbrella._replace(particles=points[chosen], log_z=log_z[chosen])
