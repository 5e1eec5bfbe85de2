"""The sampler of a random graph whose formula is in tables: it drives their kernels."""

from functools import cached_property

import numpy as np

from distmcml.arrays import Array, Floats, as_objects
from distmcml.models.bias import BiasTable
from distmcml.models.ergm import kernels
from distmcml.models.ergm.census import DYADWISE, EDGEWISE
from distmcml.models.ergm.changes import Weights
from distmcml.models.ergm.compiled_formula import (
    CompiledFormula,
    Tables,
    as_pairs,
)
from distmcml.models.ergm.moves import CACHED_NODES, GraphBias
from distmcml.models.ergm.network_sampler import FEW_REPLICAS, NetworkSampler
from distmcml.models.ergm.parameters import INFINITE, Parameters
from distmcml.models.ergm.probes import ProbePlan, no_probe
from distmcml.models.ergm.proposals import MovePlan
from distmcml.models.ergm.residuals import empty_visits
from distmcml.models.ergm.restraint import Restraint
from distmcml.models.protocols import (
    ExtremeState,
)
from distmcml.models.sampler import (
    Bias,
    PathNode,
)

# The half-width of the difference that gives the slope of a path's coefficients.
_NUDGE = 2.0**-20


class GraphSampler(NetworkSampler):
    """The Metropolis-Hastings sampler of an ERGM whose terms the tables can hold."""

    _compiled: CompiledFormula

    def __init__(
        self,
        compiled: CompiledFormula,
        parameters: Parameters,
        edges: float,
        extreme_state: ExtremeState | None,
        imputes: bool,
        shift: Floats | float = 0.0,
    ) -> None:
        super().__init__(compiled, parameters, edges, extreme_state, imputes, shift)
        network, self.is_large = compiled.network, self.replicas == FEW_REPLICAS
        kinds = [getattr(part, "count", None) for part in compiled.parts]
        degree = 2 * edges / network.size
        each = (
            2
            + (EDGEWISE in kinds) * degree / 4 * (1 + 3 * network.has_arcs)
            + (DYADWISE in kinds) * degree
        )
        each += sum(part.cost for part in compiled.parts)
        self.cost = int(self.replicas * (sum(self.proposals) * each + 2 * compiled.width))
        self._moves = [
            MovePlan(compiled, count, self.most_edges, bool(part))
            for part, count in enumerate(self.proposals)
        ]

    def _restraint(self, theta: Floats, rows: Floats | None, scales: Floats) -> Restraint | None:
        """The penalty |rows @ u|², for the columns u less the data's."""
        if rows is None:
            return None
        compiled, (tables, observed) = self._compiled, self.tables_at(theta)
        given = np.array(compiled.by_measure(rows), order="C"), rows @ observed, scales.copy()
        return Restraint(compiled.weights(tables, rows), *given, np.zeros((3, len(rows))))

    def _move(
        self,
        graphs: Array,
        part: int,
        theta: Floats,
        etas: Floats,
        steps: int,
        is_per_replica: bool,
        rng: np.random.Generator,
        rows: Floats | None = None,
        scales: Floats | None = None,
    ) -> Floats:
        tables = self.tables_at(theta)[0]
        restraint = None if scales is None else self._restraint(theta, rows, scales)
        given = self._compiled.weights(tables, etas), steps, is_per_replica, rng
        return self._probed(graphs, part, tables, *given, restraint=restraint)[0]

    def _probed(
        self,
        graphs: Array,
        part: int,
        tables: Tables,
        weights: Weights,
        steps: int,
        is_per_replica: bool,
        rng: np.random.Generator,
        bias: GraphBias | None = None,
        target: Floats | None = None,
        restraint: Restraint | None = None,
    ) -> tuple[Floats, Floats]:
        """The columns and, if they have coefficients for a `target`, the control variates."""
        out = self._compiled.empty_measures(len(graphs), steps)
        probe, constant = no_probe(weights) if target is None else self._plan.at(tables, target)
        controls = np.tile(constant, (len(graphs), steps, 1))
        moved, self.evaluated = kernels.advance(
            self._compiled.arrays,
            self._moves[part].at(weights.logs[len(weights.logs) // 2]),
            weights,
            tables.scales,
            as_pairs(np.concatenate(list(graphs))),
            np.cumsum([0, *map(len, graphs)]),
            rng.bit_generator.random_raw(len(graphs)),
            is_per_replica,
            out,
            probe,
            empty_visits(self._compiled.network.size * len(constant[:1]), probe),
            controls,
            self._compiled.network.size > CACHED_NODES or None,
            bias,
            restraint,
        )
        graphs[:] = as_objects(moved)
        return self._compiled.to_columns(out), controls.transpose(1, 2, 0)

    @cached_property
    def _plan(self) -> ProbePlan:
        is_barrier = np.abs(self._parameters.fixed) == INFINITE
        return ProbePlan(self._compiled, self._moves[0].blocks, is_barrier, self.proposals[0])

    @property
    def control_cost(self) -> float | None:
        return self._plan.cost if self._parameters.taper is None else None

    def _run_controlled(
        self,
        graphs: Array,
        part: int,
        theta: Floats,
        etas: Floats,
        steps: int,
        rng: np.random.Generator,
    ) -> tuple[Floats, Floats]:
        """As `_run` at the first of two `etas`, with control variates for the second. The chain
        that keeps to the observed dyads has none."""
        tables, observed = self.tables_at(theta)
        given = graphs, part, tables, self._compiled.weights(tables, etas[:1]), steps, False, rng
        columns, controls = self._probed(*given, target=None if part else etas[1])
        return columns - observed, controls

    def advance_controlled(
        self, state: Array, psi: Floats, theta: Floats, steps: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        etas = self._parameters.etas(np.array([psi, theta]))
        runs = [self._run_controlled(x, k, psi, etas, steps, rng) for k, x in enumerate(state)]
        return self._joined(psi, [columns for columns, _ in runs]), runs[0][1]

    def controlled_slopes(
        self, state: Array, node: PathNode, steps: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        fractions = node.fraction + np.array([0, 0, -_NUDGE, _NUDGE])
        etas = self._parameters.path(node.bottom, node.top, fractions)
        columns, controls = self._run_controlled(state, node.part, node.top, etas, steps, rng)
        return (columns @ (etas[3] - etas[2])).T / (2 * _NUDGE), controls

    @property
    def biased_cost(self) -> float | None:
        return (
            self.cost / self.replicas if self.is_linear and self._parameters.taper is None else None
        )

    @property
    def biased(self) -> "GraphSampler":
        return self

    def advance_biased(
        self, state: Array, theta: Floats, bias: Bias, steps: int, rng: np.random.Generator
    ) -> Floats:
        compiled, (tables, observed) = self._compiled, self.tables_at(theta)
        slow = bias.direction @ self._parameters.loadings
        given = GraphBias(
            compiled.weights(tables, slow[None]),
            compiled.by_measure(slow),
            BiasTable.of(bias.knots + slow @ observed, bias.log_weights),
            np.zeros(3),
        )
        weights = compiled.weights(tables, self._parameters.etas(theta)[None])
        columns = self._probed(state[0], 0, tables, weights, steps, False, rng, given)[0] - observed
        return self._parameters.scores(theta, columns)[0].transpose(1, 2, 0)

    def _independent(self, theta: Floats, part: int, rng: np.random.Generator) -> Array:
        compiled, parameters = self._compiled, self._parameters
        weights = compiled.weights(
            self.tables_at(theta)[0], (parameters.etas(theta) * ~parameters.is_dependent)[None]
        )
        moves, bound = self._moves[part].at(weights.logs[0]), compiled.unclassed_bound(weights)
        seeds = rng.bit_generator.random_raw(self.replicas)
        drawn = (
            kernels.draw_independent(compiled.arrays, moves, weights, bound, seed) for seed in seeds
        )
        return as_objects(
            [np.concatenate([compiled.network.edges[: moves.fixed], each]) for each in drawn]
        )

    def prepare(self, parameters: int) -> None:
        self.tables_at(np.zeros(parameters))
        self.step_from_empty(np.zeros(parameters))

    def step_from_empty(self, theta: Floats) -> None:
        """Compiles the kernels that sample, and not those that measure the data."""
        rng = np.random.default_rng(0)
        empty = as_objects([self._compiled.network.edges[:0]])
        tables = self._compiled.tables(self._parameters.decays(theta))
        weights = self._compiled.weights(tables, self._parameters.etas(theta)[None])
        moves = self._moves[0].at(weights.logs[0])._replace(most_edges=0)
        kernels.draw_independent(self._compiled.arrays, moves, weights, 0.0, np.uint64(0))
        self._probed(empty, 0, tables, weights, 1, False, rng)
