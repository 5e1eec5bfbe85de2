"""A random graph model at given parameters, to draw from."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from distmcml import thresholds
from distmcml.arrays import Array, Floats, as_objects, frozen
from distmcml.errors import InputError
from distmcml.models.ergm import degeneracy
from distmcml.models.ergm.family import GraphFamily
from distmcml.models.ergm.general.space import ListedDyads
from distmcml.models.ergm.network_sampler import unpacked
from distmcml.models.ergm.parameters import INFINITE
from distmcml.models.ergm.references import LARGEST_VALUE
from distmcml.models.hessian import DECAY_RANGE
from distmcml.models.protocols import Simulator
from distmcml.models.transform import require_params


class SimulableFamily(GraphFamily):
    """It needs no data, and its parameters may be any that a user gives."""

    draw_bytes = 0

    def unpack(self, rows: Array) -> Array:
        """For each draw an array of edges, whose ends are indices into `nodes`."""
        return as_objects([frozen(unpacked(self.network, keys)) for keys in rows])

    def _coefficients(self, params: ArrayLike) -> Floats:
        """All of them. The offsets may be left out, and a dyad-independent term's be infinite."""
        is_offset, may_be_infinite = np.zeros((2, len(self.names)), bool)
        is_offset[self._rows] = [each.is_offset for each in self._statistics]
        may_be_infinite[self._rows] = [each.is_independent for each in self._statistics]
        values = require_params(self.names, is_offset, params, "params", may_be_infinite)
        if np.size(params) < len(values):
            values[is_offset] = self._given_offsets()
        return values

    def simulator(self, params: ArrayLike) -> Simulator:
        values, network = self._coefficients(params), self.network
        decays, theta = values[self._rows[self._curved] + 1], values[self._rows]
        if not ((DECAY_RANGE[0] < decays) & (decays < DECAY_RANGE[1])).all():
            raise InputError(f"A decay must be between {DECAY_RANGE[0]:g} and {DECAY_RANGE[1]:g}.")
        plain: SimulableFamily = self
        statistics = self._at_decays(decays.tolist())
        if self._curved or len(network.unknown):
            network = replace(network, unknown=network.unknown[:0])
            plain = SimulableFamily(network, statistics, self.constraints, None)
        while (reference := network.reference) and plain._is_cut_short(theta):
            if reference.high == LARGEST_VALUE:
                raise InputError(
                    f"At these parameters the ties' values would pass {LARGEST_VALUE:,}, or have "
                    "no distribution. With a geometric reference, the coefficient of sum must be "
                    "below 0."
                )
            network = replace(network, reference=reference.for_values(reference.high, False))
            plain = SimulableFamily(network, statistics, self.constraints, None)
        return plain._simulator_at(theta)

    def _is_cut_short(self, eta: Floats) -> bool:
        reference, space = self.network.reference, self._space
        if not (reference and isinstance(space, ListedDyads)) or reference.is_bounded:
            return False
        return (
            space.chance_of_cut_off(np.clip(eta, -INFINITE, INFINITE))
            > thresholds.MAX_CUT_OFF_CHANCE
        )

    def _simulator_at(self, theta: Floats) -> Simulator:
        """Every statistic is its own working parameter here, but for those held at infinity."""
        network, is_held = self.network, np.abs(theta) >= INFINITE
        fixed = np.append(np.sign(theta) * is_held, [-1] * (len(self._all) - len(theta))) * INFINITE
        degeneracy.require_connected(self._space, fixed)
        parameters = self._parameters(np.eye(len(fixed))[: len(theta)], fixed)
        theta, edges = np.where(is_held, 0, theta), float(len(network.edges))
        if self.is_independent or not self.has_data:
            edges += self._space.added_edges(parameters.etas(theta))
        extreme_state, observed = (
            self._complete_graph_in(parameters),
            self._measured(self._statistics),
        )
        sampler = self._space.sampler(parameters, edges, extreme_state, False, self._shift)
        bound = extreme_state and extreme_state.log_ratio(theta)
        return Simulator(
            sampler,
            theta,
            tuple(each.name for each in self._statistics),
            self.notes,
            lambda working: working + observed,
            self.unpack,
            self.is_independent,
            lambda edges, working: degeneracy.doubt_draws(
                network, sampler.most_edges, bound, edges, working @ theta
            ),
            sampler.extent,
        )
