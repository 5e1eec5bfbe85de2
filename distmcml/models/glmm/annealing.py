"""Neal's (2001) annealed importance sampling, for a block too large for plain weights.

In the coordinates z of the Laplace approximation, the particles pass through the densities

    π_t(z) ∝ exp(t·r(z) - z·z/2),    r(z) = h(v(z)) + log |∂v/∂z| + z·z/2,

from the standard normal at t = 0 to the effects' conditional distribution at t = 1. They move by
Hamiltonian Monte Carlo. Each leapfrog step solves the normal part exactly, as a rotation, so only r
limits its size.
"""

import math
from typing import NamedTuple

import numpy as np

from distmcml.arrays import Floats
from distmcml.compiled import kernel, noalloc
from distmcml.models.glmm.block import Block
from distmcml.models.glmm.density import Lanes
from distmcml.models.glmm.laplace import Laplace, unwhiten, whitened_gradient

PARTICLES = 16


class Particles(NamedTuple):
    """The state of `PARTICLES` annealed particles.

    Attributes
    ----------
    positions : ndarray, shape (q, PARTICLES)
        z.
    log_ratio : ndarray, shape (PARTICLES,)
        r(z), the log of the target over the standard normal.
    gradient : ndarray, shape (q, PARTICLES)
        ∇r(z).
    """

    positions: Floats
    log_ratio: Floats
    gradient: Floats


@kernel
def new_particles(size: int) -> Particles:
    return Particles(np.empty((size, PARTICLES)), np.empty(PARTICLES), np.empty((size, PARTICLES)))


@noalloc
def evaluate_particles(block: Block, laplace: Laplace, particles: Particles, lanes: Lanes) -> None:
    """Fill in `lanes` and the rest of `particles` from its positions."""
    for level in range(len(particles.positions)):
        for lane in range(PARTICLES):
            lanes.effects[level, lane] = particles.positions[level, lane]
    unwhiten(block, laplace, lanes)
    whitened_gradient(block, laplace.given.point.root, laplace.factor, lanes, particles.gradient)
    for lane in range(PARTICLES):
        particles.log_ratio[lane] = lanes.log_density[lane] + laplace.log_volume
    for level in range(len(particles.positions)):
        for lane in range(PARTICLES):
            particles.log_ratio[lane] += 0.5 * particles.positions[level, lane] ** 2
            particles.gradient[level, lane] += particles.positions[level, lane]


@noalloc
def _add_energy(
    particles: Particles, momenta: Floats, power: float, sign: float, total: Floats
) -> None:
    """Add `sign` times the Hamiltonian (z·z + momenta·momenta)/2 - power·r(z) to `total`."""
    for lane in range(PARTICLES):
        total[lane] -= sign * power * particles.log_ratio[lane]
    for level in range(len(momenta)):
        for lane in range(PARTICLES):
            total[lane] += (
                sign * 0.5 * (particles.positions[level, lane] ** 2 + momenta[level, lane] ** 2)
            )


@kernel
def hamiltonian_move(
    block: Block,
    laplace: Laplace,
    particles: Particles,
    lanes: Lanes,
    power: float,
    leapfrog_steps: int,
    rng: np.random.Generator,
) -> float:
    """One move of each particle that leaves π_power invariant. Returns the share accepted.

    The trajectory lasts about π/2, after which a normal target's z is independent of its start.
    """
    size, energy_change = len(particles.positions), np.zeros(PARTICLES)
    proposal = Particles(
        particles.positions.copy(), particles.log_ratio.copy(), particles.gradient.copy()
    )
    momenta = np.empty((size, PARTICLES))
    for level in range(size):
        for lane in range(PARTICLES):
            momenta[level, lane] = rng.standard_normal()
    _add_energy(proposal, momenta, power, -1.0, energy_change)
    angle = math.pi / 2 * (0.7 + 0.6 * rng.random()) / leapfrog_steps
    cosine, sine, kick = math.cos(angle), math.sin(angle), power * angle / 2
    for _ in range(leapfrog_steps):
        for level in range(size):
            for lane in range(PARTICLES):
                position = proposal.positions[level, lane]
                momentum = momenta[level, lane] + kick * proposal.gradient[level, lane]
                proposal.positions[level, lane] = cosine * position + sine * momentum
                momenta[level, lane] = cosine * momentum - sine * position
        evaluate_particles(block, laplace, proposal, lanes)
        for level in range(size):
            for lane in range(PARTICLES):
                momenta[level, lane] += kick * proposal.gradient[level, lane]
    _add_energy(proposal, momenta, power, 1.0, energy_change)
    accepted = 0
    for lane in range(PARTICLES):
        if -math.log(1 - rng.random()) > energy_change[lane]:
            accepted += 1
            particles.log_ratio[lane] = proposal.log_ratio[lane]
            for level in range(size):
                particles.positions[level, lane] = proposal.positions[level, lane]
                particles.gradient[level, lane] = proposal.gradient[level, lane]
    return accepted / PARTICLES


@kernel
def anneal(
    block: Block,
    laplace: Laplace,
    particles: Particles,
    lanes: Lanes,
    stages: int,
    leapfrog_steps: int,
    rng: np.random.Generator,
    log_weights: Floats,
) -> None:
    """Draw new particles, and take them from t = 0 to t = 1 in `stages` moves.

    `log_weights`, of shape (PARTICLES,), gets Σ_s (t_(s+1) - t_s)·r(z_s). The mean of its
    exponential is an unbiased estimate of the block's likelihood.
    """
    for level in range(len(particles.positions)):
        for lane in range(PARTICLES):
            particles.positions[level, lane] = rng.standard_normal()
    evaluate_particles(block, laplace, particles, lanes)
    for lane in range(PARTICLES):
        log_weights[lane] = 0.0
    for stage in range(stages):
        # The first steps are short, because the target may be almost 0 in the normal's tails.
        before, power = (stage / stages) ** 1.5, ((stage + 1) / stages) ** 1.5
        for lane in range(PARTICLES):
            log_weights[lane] += (power - before) * particles.log_ratio[lane]
        hamiltonian_move(block, laplace, particles, lanes, power, leapfrog_steps, rng)
