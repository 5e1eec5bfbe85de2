"""The random effects given the data: their modes, and draws by Hamiltonian Monte Carlo."""

import math

import numpy as np

from distmcml.arrays import Floats, Integers
from distmcml.compiled import helper, kernel, noalloc
from distmcml.models.glmm.annealing import (
    PARTICLES,
    Particles,
    evaluate_particles,
    hamiltonian_move,
    new_particles,
)
from distmcml.models.glmm.block import Block, BlockLayout, Point, block_of
from distmcml.models.glmm.density import Lanes, new_lanes
from distmcml.models.glmm.laplace import EXACT_MODE, Laplace, approximate
from distmcml.models.glmm.scan import Scan, approximate_and_scan, log_proposal, quantile


@kernel
def find_modes(layout: BlockLayout, point: Point, guess: Floats) -> None:
    """Those of b in every block, which replace the `guess`."""
    is_inflated = layout.whole.zero_design.size > 0
    for number in range(len(layout.edges) - 1):
        first, last = layout.edges[number, 1], layout.edges[number + 1, 1]
        block = block_of(layout, number)
        if is_inflated:
            approximate_and_scan(block, point, guess[first:last], is_inflated)
        approximate(block, point, guess[first:last], EXACT_MODE)


@helper
def _jump(
    block: Block,
    laplace: Laplace,
    scan: Scan,
    particles: Particles,
    lanes: Lanes,
    rng: np.random.Generator,
) -> None:
    """A Metropolis move to a fresh draw from the scan, by which a particle can change its mode."""
    other, gains = new_particles(len(scan.nodes)), np.zeros(PARTICLES)
    for effect in range(len(scan.nodes)):
        for lane in range(PARTICLES):
            old, (new, log_density) = (
                particles.positions[effect, lane],
                quantile(scan, effect, rng.random()),
            )
            other.positions[effect, lane] = new
            gains[lane] += (
                (old * old - new * new) / 2 + log_proposal(scan, effect, old) - log_density
            )
    evaluate_particles(block, laplace, other, lanes)
    for lane in range(PARTICLES):
        if (
            math.log(1 - rng.random())
            < gains[lane] + other.log_ratio[lane] - particles.log_ratio[lane]
        ):
            for effect in range(len(scan.nodes)):
                particles.positions[effect, lane] = other.positions[effect, lane]


@kernel
def draw_effects(
    layout: BlockLayout,
    point: Point,
    guess: Floats,
    positions: Floats,
    leapfrog_steps: Integers,
    rng: np.random.Generator,
    out: Floats,
) -> Floats:
    """Move `PARTICLES` chains in every block, and return each block's rate of acceptance.

    `positions`, of shape (effects, PARTICLES), are their whitened z, and are updated in place.
    `out`, of shape (moves, effects, PARTICLES), gets v after each move. `guess` is left as it is,
    so that z means the same in every call.
    """
    accepted, is_inflated = np.zeros(len(layout.edges) - 1), layout.whole.zero_design.size > 0
    for number in range(len(accepted)):
        first, last = layout.edges[number, 1], layout.edges[number + 1, 1]
        block = block_of(layout, number)
        laplace, scan = approximate_and_scan(block, point, guess[first:last].copy(), is_inflated)
        particles, lanes = new_particles(last - first), new_lanes(last - first, PARTICLES)
        _copy(positions[first:last], particles.positions)
        evaluate_particles(block, laplace, particles, lanes)
        for move in range(len(out)):
            rate = hamiltonian_move(
                block, laplace, particles, lanes, 1.0, leapfrog_steps[number], rng
            )
            accepted[number] += rate / len(out)
            if is_inflated:
                _jump(block, laplace, scan, particles, lanes, rng)
            evaluate_particles(block, laplace, particles, lanes)  # a proposal may have been refused
            _copy(lanes.effects, out[move, first:last])
        _copy(particles.positions, positions[first:last])
    return accepted


@noalloc
def _copy(source: Floats, target: Floats) -> None:
    """Numba's assignment of slices takes seconds to compile."""
    for row in range(len(source)):
        for lane in range(PARTICLES):
            target[row, lane] = source[row, lane]
