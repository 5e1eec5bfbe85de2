"""The random effects given the data: their modes, and draws by Hamiltonian Monte Carlo."""

import numpy as np

from distmcml.arrays import Floats, Integers
from distmcml.compiled import kernel
from distmcml.models.glmm.annealing import (
    PARTICLES,
    evaluate_particles,
    hamiltonian_move,
    new_particles,
)
from distmcml.models.glmm.density import new_lanes
from distmcml.models.glmm.laplace import approximate
from distmcml.models.glmm.layout import BlockLayout, block_of


@kernel
def find_modes(layout: BlockLayout, beta: Floats, sds: Floats, modes: Floats) -> None:
    """Of v in every block. `modes` is a guess, and is updated in place."""
    for number in range(len(layout.edges) - 1):
        first, last = layout.edges[number, 1], layout.edges[number + 1, 1]
        approximate(block_of(layout, number), beta, sds, modes[first:last])


@kernel
def draw_effects(
    layout: BlockLayout,
    beta: Floats,
    sds: Floats,
    modes: Floats,
    positions: Floats,
    leapfrog_steps: Integers,
    rng: np.random.Generator,
    out: Floats,
) -> Floats:
    """Move `PARTICLES` chains in every block, and return each block's rate of acceptance.

    `positions`, of shape (effects, PARTICLES), are their whitened z, and are updated in place.
    `out`, of shape (moves, effects, PARTICLES), gets v after each move.
    """
    accepted = np.zeros(len(layout.edges) - 1)
    for number in range(len(accepted)):
        first, last = layout.edges[number, 1], layout.edges[number + 1, 1]
        block = block_of(layout, number)
        laplace = approximate(block, beta, sds, modes[first:last].copy())
        particles, lanes = new_particles(last - first), new_lanes(block, PARTICLES)
        _copy(positions[first:last], particles.positions)
        evaluate_particles(block, laplace, particles, lanes)
        for move in range(len(out)):
            rate = hamiltonian_move(
                block, laplace, particles, lanes, 1.0, leapfrog_steps[number], rng
            )
            accepted[number] += rate / len(out)
            evaluate_particles(block, laplace, particles, lanes)  # a proposal may have been refused
            _copy(lanes.effects, out[move, first:last])
        _copy(particles.positions, positions[first:last])
    return accepted


@kernel
def _copy(source: Floats, target: Floats) -> None:
    """Numba's assignment of slices takes seconds to compile."""
    for row in range(len(source)):
        for lane in range(PARTICLES):
            target[row, lane] = source[row, lane]
