"""The sampler of a random graph: sizes its steps, and drives the kernels."""

from functools import cached_property
from typing import Any

import numpy as np

from distmcml.arrays import Array, Floats, Integers, as_objects
from distmcml.errors import InputError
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
from distmcml.models.ergm.parameters import INFINITE, Parameters
from distmcml.models.ergm.probes import ProbePlan, no_probe
from distmcml.models.ergm.proposals import MovePlan
from distmcml.models.ergm.residuals import empty_visits
from distmcml.models.ergm.restraint import Restraint
from distmcml.models.ergm.rivals import LEAST_DENSITY, GraphRival, entropy_bound, find_rivals
from distmcml.models.protocols import (
    ExtremeState,
)
from distmcml.models.sampler import (
    DATA,
    EMPTY,
    FULL,
    RIVAL,
    Bias,
    ChainSize,
    ConditionalSampler,
    PathNode,
    PathSegment,
    WarmupBudget,
)

# A step makes this many proposals for each edge. Longer ones would waste less time on measuring.
_PROPOSALS_PER_EDGE, _MIN_PROPOSALS = 4, 32
# Every replica pays its own burn-in, so a graph with more proposals in a step gets fewer.
_REPLICAS, _FEW_REPLICAS, _LONG_STEP = 8, 2, 50_000
# Replicas with their own θ return after a few steps, so a call needs more of them to be worth it.
_PER_REPLICA_PROPOSALS = 32_000
# A replica has exploded at this many times the edges expected, unless the graph is small anyway.
_EXPLOSION, SMALL = 6, 5000
_WEIGHTS_AT_ONCE, _STEPS_PER_TABLE = 1 << 20, 128
_LARGEST_PROPOSAL = 50_000
# The half-width of the difference that gives the slope of a path's coefficients.
_NUDGE = 2.0**-20


class GraphSampler(ConditionalSampler):
    """The Metropolis-Hastings sampler of an ERGM.

    A state holds an array of edges for each replica. With missing data it has a second row of
    replicas, conditional on the observed dyads, whose observed edges come first. `edges` is about
    how many the graphs will have.
    """

    warmup = WarmupBudget(2**32, 2**13, 2**16)

    def __init__(
        self,
        compiled: CompiledFormula,
        parameters: Parameters,
        edges: float,
        extreme_state: ExtremeState | None,
        imputes: bool,
    ) -> None:
        network = compiled.network
        self._compiled, self._parameters, self._extreme_state = compiled, parameters, extreme_state
        self.parts = 1 + imputes
        self.proposals = [_proposals(min(edges, network.dyad_count) + network.size / 4)]
        if imputes:
            share = min(1, 3 * len(network.unknown) / network.dyad_count)
            self.proposals.append(_proposals(self.proposals[0] / _PROPOSALS_PER_EDGE * share))
        self.most_edges = int(
            max(SMALL, _EXPLOSION * edges)
            if network.has_data
            else max(10 * SMALL, 4 * _EXPLOSION * (edges + network.size))
        )
        self.is_large = self.proposals[0] >= _LONG_STEP
        self.replicas = _FEW_REPLICAS if self.is_large else _REPLICAS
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
        self._known: dict[tuple[float, ...], tuple[Tables, Floats]] = {}
        self._last_rivals: tuple[bytes, list[GraphRival]] = b"", []

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_known": {}}

    def tables_at(self, theta: Floats) -> tuple[Tables, Floats]:
        """The tables for θ's decays, and the columns of the data."""
        decays, known = tuple(self._parameters.decays(theta)), self._known
        if decays not in known:
            tables = self._compiled.tables(decays)
            is_full = len(known) * self._compiled.weights_size > _WEIGHTS_AT_ONCE // 16
            # A new dictionary, since other threads may be reading the old one.
            known = self._known = {} if is_full else known
            known[decays] = tables, self._compiled.trace(tables, self._compiled.network.edges)[0]
        return known[decays]

    def _restraint(self, theta: Floats, rows: Floats | None, scales: Floats) -> Restraint | None:
        """The penalty |rows @ u|², for the columns u less the data's."""
        if rows is None:
            return None
        compiled, (tables, observed) = self._compiled, self.tables_at(theta)
        given = np.array(compiled.by_measure(rows), order="C"), rows @ observed, scales.copy()
        return Restraint(compiled.weights(tables, rows), *given, np.zeros((3, len(rows))))

    def _run(
        self,
        graphs: Array,
        part: int,
        theta: Floats,
        etas: Floats,
        steps: int,
        rng: np.random.Generator,
        shares: Floats | None = None,
        held: Floats | None = None,
    ) -> Floats:
        """The columns less the data's, of shape (replicas, steps, columns).

        `shares` scale the taper at each step. The rows `held` are added to the taper's.
        """
        (tables, observed), rows, found = self.tables_at(theta), self._parameters.taper, []
        if held is not None:
            rows = held if rows is None else np.vstack([rows, held])
        size = min(_STEPS_PER_TABLE, _WEIGHTS_AT_ONCE // self._compiled.weights_size + 1)
        for first in range(0, steps, size := steps if len(etas) == 1 else size):
            piece = slice(first, first + size)
            restraint = self._restraint(
                theta, rows, np.ones(1) if shares is None else shares[piece]
            )
            given = (
                self._compiled.weights(tables, etas[piece]),
                min(size, steps - first),
                False,
                rng,
            )
            found.append(self._probed(graphs, part, tables, *given, restraint=restraint)[0])
        return np.concatenate(found, axis=1) - observed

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

    @cached_property
    def per_replica(self) -> ChainSize:
        replicas = _REPLICAS  # with decays, a call serves one replica anyway
        if not len(self._parameters.curved):
            replicas *= int(np.clip(_PER_REPLICA_PROPOSALS // self.proposals[0] // _REPLICAS, 1, 4))
        return ChainSize(replicas, self.cost * replicas // self.replicas)

    def _advance_part(
        self, graphs: Array, part: int, thetas: Floats, steps: int, rng: np.random.Generator
    ) -> Floats:
        if len(self._parameters.curved) and len(graphs) > 1:  # each needs its own tables
            ones = zip(graphs[:, None], thetas[:, None], strict=True)
            return np.concatenate([self._advance_part(g, part, t, steps, rng) for g, t in ones])
        tables, observed = self.tables_at(thetas[0])
        weights = self._compiled.weights(tables, self._parameters.etas(thetas))
        columns = self._probed(graphs, part, tables, weights, steps, True, rng)[0][:, -1]
        return self._parameters.scores(thetas[0], columns - observed)[0]

    @property
    def is_linear(self) -> bool:
        return self.parts == 1 and not len(self._parameters.curved)

    def exchange_log_ratio(self, state: Array, data: Array, old: Floats, new: Floats) -> Floats:
        log_ratios = np.zeros(len(old))
        for sign, thetas in ((1, new), (-1, old)):
            for replica, theta in enumerate(thetas):
                tables, observed = self.tables_at(theta)
                if self.parts > 1:
                    observed = self._compiled.trace(tables, data[1, replica])[0]
                columns = self._compiled.trace(tables, state[0, replica])[0] - observed
                log_ratios[replica] += sign * columns @ self._parameters.etas(theta)
        return log_ratios

    def advance(self, state: Array, thetas: Floats, steps: int, rng: np.random.Generator) -> Floats:
        etas = self._parameters.etas(thetas)
        runs = [self._run(x, part, thetas[0], etas, steps, rng) for part, x in enumerate(state)]
        return self._joined(thetas[0], runs)

    def advance_restrained(
        self, state: Array, theta: Floats, root: Floats, steps: int, rng: np.random.Generator
    ) -> Floats:
        etas, held = self._parameters.etas(theta)[None], root @ self._parameters.loadings
        return self._joined(theta, [self._run(state[0], 0, theta, etas, steps, rng, held=held)])

    def degrees(self, state: Array) -> Integers:
        size = self._compiled.network.size
        return np.array([np.bincount(edges.ravel(), minlength=size) for edges in state[0]])

    def _joined(self, theta: Floats, runs: list[Floats]) -> Floats:
        """The sampler's columns, from those of each part."""
        parameters = self._parameters
        found = [*parameters.scores(theta, runs[0] - sum(runs[1:]))]
        found += [parameters.scores(theta, run)[0] for run in runs[1:]]
        return np.ascontiguousarray(np.concatenate(found, axis=2).transpose(1, 2, 0))

    def _dense_start(self, init: int, theta: Floats, rng: np.random.Generator) -> Integers:
        """A graph with more edges than the data: complete, in cliques, or at random."""
        network = self._compiled.network
        if init == FULL and network.dyad_count <= SMALL and self._may_fill(theta):
            return network.all_dyads()
        count = self.proposals[0] // _PROPOSALS_PER_EDGE
        tails = rng.integers(network.size, size=2 * count)
        reach = 2 + 2 * count // network.size if init == FULL else network.size
        heads = (tails // reach * reach + rng.integers(reach, size=len(tails))) % network.size
        return network.dyads_of(np.concatenate([network.edges, np.column_stack([tails, heads])]))

    def _may_fill(self, theta: Floats) -> bool:
        """Whether nearly complete graphs could matter. If not, a start there could only be a
        trap."""
        dyads = self._compiled.network.dyad_count
        return (
            dyads <= 66
            if self._extreme_state is None
            else self._extreme_state.log_ratio(theta) + dyads / 3 > 0
        )

    def start(self, inits: Integers, theta: Floats) -> Array:
        network, rng = self._compiled.network, np.random.default_rng(0)
        state = np.empty((self.parts, len(inits)), object)
        is_constrained = (np.abs(self._parameters.fixed) == INFINITE).any()
        for replica, init in enumerate(inits):
            edges = network.edges[: len(network.edges) * (init != EMPTY or bool(is_constrained))]
            # The rivals may be fewer than at the θ of the code.
            if init >= RIVAL and (rivals := self._rivals(theta)):
                filled = rivals[(init - RIVAL) % len(rivals)].dyads
                edges = network.dyads_of(np.concatenate([edges, filled]))
            elif init not in (DATA, EMPTY) and not is_constrained:
                edges = self._dense_start(init, theta, rng)
            state[0, replica] = edges
            if self.parts > 1:
                imputed = network.pairs(
                    np.intersect1d(network.keys(edges), network.keys(network.unknown))
                )
                state[1, replica] = np.concatenate([network.edges, imputed])
        return state

    def _rivals(self, theta: Floats) -> list[GraphRival]:
        """None where some graphs are forbidden, since a filled set might be one."""
        key, rivals = self._last_rivals
        if key != theta.tobytes() and not (np.abs(self._parameters.fixed) == INFINITE).any():
            given = self.tables_at(theta)[0], self._parameters.etas(theta)[None]
            rivals = find_rivals(
                self._compiled.network,
                lambda edges, dyads: self._compiled.log_odds(*given, edges, dyads)[:, 0],
                self.most_edges // 2,
            )
            network = self._compiled.network
            if network.dyad_count <= SMALL and self._extreme_state and self._may_fill(theta):
                rivals.append(GraphRival(network.all_dyads(), 0.0))
            self._last_rivals = theta.tobytes(), rivals
        return rivals

    def count_rivals(self, theta: Floats) -> int:
        return len(self._rivals(theta))

    def relax(self, state: Array, theta: Floats, steps: int, rng: np.random.Generator) -> Floats:
        return self.advance(state, theta[None], steps, rng)

    def rival_bounds(self, state: Array, inits: Integers, theta: Floats) -> Floats:
        """A phase's log Z̃ is its mean log density plus its entropy, which its density bounds.

        For the first number that is said of the rival's dyads alone, against their being empty,
        whose chance is taken as if they were independent.
        """
        network, (tables, observed) = self._compiled.network, self.tables_at(theta)
        eta, bounds = self._parameters.etas(theta), []
        for edges, init in zip(state[0], inits, strict=True):
            dyads, log_copies = self._rivals(theta)[init - RIVAL]
            inside = np.isin(network.keys(edges), network.keys(dyads))
            if inside.sum() < LEAST_DENSITY * len(dyads):
                bounds.append((np.nan, np.nan))
                continue
            whole, rest = (self._compiled.trace(tables, x)[0] for x in (edges, edges[~inside]))
            local = eta @ (whole - rest) + entropy_bound(inside.sum(), len(dyads)) + log_copies
            odds = self._compiled.log_odds(tables, eta[None], edges[~inside], dyads)
            local -= np.logaddexp(0, odds).sum()
            absolute = eta @ (whole - observed) + entropy_bound(len(edges), network.dyad_count)
            absolute -= self._parameters.penalty(whole - observed)
            bounds.append((local, absolute if self.parts == 1 else np.inf))
        return np.array(bounds)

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

    def _columns_of(self, graphs: Array, theta: Floats) -> Floats:
        tables, observed = self.tables_at(theta)
        return np.array([self._compiled.trace(tables, edges)[0] for edges in graphs]) - observed

    def draw_exactly(self, theta: Floats, rng: np.random.Generator) -> tuple[Array, Floats]:
        graphs = self._independent(theta, 0, rng)
        return graphs[None], self._parameters.scores(theta, self._columns_of(graphs, theta))[0].T

    def ais_init(
        self, state: Array, bottom: Floats, part: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        return self._independent(bottom, part, rng), state[part].copy()

    def copy_replicas(self, source: Array, chosen: Array, target: Array) -> None:
        """For the states of a path too, which have no axis of parts."""
        target[..., chosen] = source[..., chosen]

    def ais_log_weights(
        self, state: Array, segment: PathSegment, rng: np.random.Generator
    ) -> Floats:
        etas = self._parameters.path(segment.bottom, segment.top, segment.fractions)
        shares, steps = self._parameters.share_at(segment.fractions), len(etas) - 1
        columns = self._run(state, segment.part, segment.top, etas[:-1], steps, rng, shares)
        penalties = self._parameters.penalty(columns) @ np.diff(shares)
        return (columns * np.diff(etas, axis=0)).sum(axis=(1, 2)) - penalties

    @property
    def can_propose(self) -> bool:
        return self._compiled.network.dyad_count <= _LARGEST_PROPOSAL

    def propose(self, theta: Floats, rng: np.random.Generator) -> tuple[Array, Floats, Floats]:
        """Independent dyads, each given the rest of the data: the pseudo-likelihood."""
        compiled, network = self._compiled, self._compiled.network
        if not self.can_propose:
            raise InputError(
                "Without a bridge this method draws every dyad, and takes at most "
                f"{_LARGEST_PROPOSAL:,}. Leave out bridge=False, or use 'auto'."
            )
        dyads, etas = network.all_dyads(), self._parameters.etas(theta)[None]
        log_odds = compiled.log_odds(self.tables_at(theta)[0], etas, network.edges, dyads)[:, 0]
        is_edge = rng.logistic(size=(self.replicas, len(dyads))) < log_odds
        graphs = as_objects([dyads[chosen] for chosen in is_edge])
        log_density = -np.logaddexp(0, np.where(is_edge, -log_odds, log_odds)).sum(axis=1)
        columns = self._columns_of(graphs, theta)
        # An offset is part of the measure against which the density is taken.
        log_density -= columns @ self._parameters.fixed
        return graphs[None], self._parameters.scores(theta, columns)[0].T, log_density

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

    def export(self, state: Array, replicas: int) -> Array:
        """Sorted keys of the edges, padded with -1."""
        graphs = state[0, :replicas]
        keys = np.full((replicas, 1 + max(map(len, graphs))), -1, np.int64)
        for row, edges in zip(keys, graphs, strict=True):
            row[: len(edges)] = np.sort(self._compiled.network.keys(edges))
        return keys


def _proposals(edges: float) -> int:
    return int(max(_MIN_PROPOSALS, _PROPOSALS_PER_EDGE * edges))
