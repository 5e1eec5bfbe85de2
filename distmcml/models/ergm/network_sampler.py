"""What the samplers of networks share: their sizes, their starts, and the paths of annealing."""

from abc import abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from distmcml.arrays import Array, Floats, Integers, as_objects, is_among
from distmcml.errors import InputError
from distmcml.models.ergm.dyads import independent_rows
from distmcml.models.ergm.network import Network
from distmcml.models.ergm.parameters import INFINITE, Parameters
from distmcml.models.ergm.references import AT_CUT_OFF, LARGEST_VALUE
from distmcml.models.ergm.rivals import LEAST_DENSITY, GraphRival, entropy_bound, find_rivals
from distmcml.models.ergm.subgraphs import has_long_cycles
from distmcml.models.protocols import ExtremeState
from distmcml.models.sampler import (
    DATA,
    EMPTY,
    FULL,
    RIVAL,
    ChainSize,
    ConditionalSampler,
    PathSegment,
    WarmupBudget,
)

# A step makes this many proposals for each edge. Longer ones would waste less time on measuring.
_PROPOSALS_PER_EDGE, _MIN_PROPOSALS = 4, 32
# Every replica pays its own burn-in, so a graph with more proposals in a step gets fewer.
_REPLICAS, FEW_REPLICAS, _LONG_STEP = 8, 2, 50_000
# Replicas with their own θ return after a few steps, so a call needs more of them to be worth it.
_PER_REPLICA_PROPOSALS = 32_000
# A replica has exploded at this many times the edges expected, unless the graph is small anyway.
_EXPLOSION, SMALL = 6, 5000
_WEIGHTS_AT_ONCE, _STEPS_PER_TABLE = 1 << 20, 128
_LARGEST_PROPOSAL, _FEW_DYADS = 50_000, 66
_VALUES = LARGEST_VALUE + 1


class NetworkSampler(ConditionalSampler):
    """A Markov chain on networks.

    A state holds an array of edges for each replica. With missing data it has a second row of
    replicas, conditional on the observed dyads, whose observed edges come first. `edges` is about
    how many the graphs will have. `shift` is the data's columns less the targets, if there are any.
    """

    warmup = WarmupBudget(2**32, 2**13, 2**16)
    cost: int

    def __init__(
        self,
        compiled: Any,
        parameters: Parameters,
        edges: float,
        extreme_state: ExtremeState | None,
        imputes: bool,
        shift: Floats | float,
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
        self.replicas = FEW_REPLICAS if self.proposals[0] >= _LONG_STEP else _REPLICAS
        self._shift, self._has_rivals = shift, True
        self._columns = compiled.columns(parameters.starts.tolist())
        is_barrier = np.abs(parameters.fixed) == INFINITE
        self._is_constrained = bool((is_barrier & parameters.is_dependent).any())
        self._known: dict[tuple[float, ...], tuple[Any, Floats]] = {}
        self._last_rivals: tuple[bytes, list[GraphRival]] = b"", []

    @abstractmethod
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
        """Move `graphs` in place, and give their columns, of shape (replicas, steps, columns).

        θ gives the decays. `etas` has a row for all steps, for each step or for each replica. The
        log density is less scale·|rows @ u|², with one of the `scales` for all steps or for each.
        """

    @abstractmethod
    def _independent(self, theta: Floats, part: int, rng: np.random.Generator) -> Array:
        """A graph for each replica, from the dyad-independent terms alone."""

    @abstractmethod
    def prepare(self, parameters: int) -> None: ...

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_known": {}}

    def tables_at(self, theta: Floats) -> tuple[Any, Floats]:
        """The tables for θ's decays, and the columns of the data."""
        decays, known = tuple(self._parameters.decays(theta)), self._known
        if decays not in known:
            tables = self._compiled.tables(decays)
            is_full = len(known) * self._compiled.weights_size > _WEIGHTS_AT_ONCE // 16
            # A new dictionary, since other threads may be reading the old one.
            known = self._known = {} if is_full else known
            known[decays] = (
                tables,
                self._compiled.trace(tables, self._compiled.network.ties)[0] - self._shift,
            )
        return known[decays]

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
        observed, rows, found = self.tables_at(theta)[1], self._parameters.taper, []
        if held is not None:
            rows = held if rows is None else np.vstack([rows, held])
        size = min(_STEPS_PER_TABLE, _WEIGHTS_AT_ONCE // self._compiled.weights_size + 1)
        for first in range(0, steps, size := steps if len(etas) == 1 else size):
            piece = slice(first, first + size)
            scales, count = (
                np.ones(1) if shares is None else shares[piece],
                min(size, steps - first),
            )
            found.append(
                self._move(graphs, part, theta, etas[piece], count, False, rng, rows, scales)
            )
        return np.concatenate(found, axis=1) - observed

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
        observed, etas = self.tables_at(thetas[0])[1], self._parameters.etas(thetas)
        columns = self._move(graphs, part, thetas[0], etas, steps, True, rng)[:, -1]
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
        return np.array([np.bincount(edges[:, :2].ravel(), minlength=size) for edges in state[0]])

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
        if network.collection and init != FULL:
            sizes, firsts = (
                network.by_network().astype(int),
                network.network_of.searchsorted(network.network_of),
            )
            heads = firsts[tails] + heads % sizes[network.network_of[tails]]
        return network.dyads_of(np.concatenate([network.edges, np.column_stack([tails, heads])]))

    def _may_fill(self, theta: Floats) -> bool:
        """Whether nearly complete graphs could matter. If not, a start there could only be a
        trap."""
        dyads = self._compiled.network.dyad_count
        return (dyads <= _FEW_DYADS or not has_long_cycles(self._columns)) and (
            dyads <= _FEW_DYADS
            if self._extreme_state is None
            else self._extreme_state.log_ratio(theta) + dyads / 3 > 0
        )

    def _is_free(self, pairs: Integers) -> Array:
        """Which of these dyads no infinite coefficient of a dyad-independent term holds."""
        fixed, is_dependent = self._parameters.fixed, self._parameters.is_dependent
        barriers = np.flatnonzero((np.abs(fixed) == INFINITE) & ~is_dependent)
        rows = independent_rows([self._columns[index] for index in barriers], pairs[:, :2])
        return np.asarray(~rows.any(axis=1))

    def _allowed(self, edges: Integers) -> Integers:
        """With the dyads that cannot change as they are in the data."""
        own = self._compiled.network.ties
        return np.concatenate([own[~self._is_free(own)], edges[self._is_free(edges)]])

    def _start_of(self, init: int, theta: Floats, rng: np.random.Generator) -> Integers:
        network = self._compiled.network
        edges = network.edges[: len(network.edges) * (init != EMPTY or self._is_constrained)]
        # The rivals may be fewer than at the θ of the code.
        if init >= RIVAL and (rivals := self._rivals(theta)):
            filled = rivals[(init - RIVAL) % len(rivals)].dyads
            edges = network.dyads_of(np.concatenate([edges, filled]))
        elif init not in (DATA, EMPTY) and not self._is_constrained:
            edges = self._dense_start(init, theta, rng)
        return self._allowed(edges)

    def start(self, inits: Integers, theta: Floats) -> Array:
        network, rng = self._compiled.network, np.random.default_rng(0)
        state = np.empty((self.parts, len(inits)), object)
        for replica, init in enumerate(inits):
            state[0, replica] = edges = self._start_of(init, theta, rng)
            if self.parts > 1:
                is_imputed = is_among(network.keys(edges[:, :2]), network.keys(network.unknown))
                state[1, replica] = np.concatenate([network.ties, edges[is_imputed]])
        return state

    def _rivals(self, theta: Floats) -> list[GraphRival]:
        """None where a filled set might be forbidden as a whole, or would take too long to
        count."""
        key, rivals = self._last_rivals
        may_have = self._has_rivals and not (self._is_constrained or has_long_cycles(self._columns))
        if key != theta.tobytes() and may_have:
            given = self.tables_at(theta)[0], self._parameters.etas(theta)[None]
            rivals = find_rivals(
                self._compiled.network,
                lambda edges, dyads: self._compiled.log_odds(*given, edges, dyads)[:, 0],
                self.most_edges // 2,
                self._is_free,
            )
            network = self._compiled.network
            if network.dyad_count <= SMALL and self._extreme_state and self._may_fill(theta):
                dyads = network.all_dyads()
                rivals.append(GraphRival(dyads[self._is_free(dyads)], 0.0))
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
                f"{_LARGEST_PROPOSAL:,}, with no values and no degrees or edges held. "
                "Leave out bridge=False, or use 'auto'."
            )
        dyads, etas = network.all_dyads(), self._parameters.etas(theta)[None]
        dyads = dyads[self._is_free(dyads)]
        log_odds = compiled.log_odds(self.tables_at(theta)[0], etas, network.edges, dyads)[:, 0]
        is_edge = rng.logistic(size=(self.replicas, len(dyads))) < log_odds
        graphs = as_objects([self._allowed(dyads[chosen]) for chosen in is_edge])
        log_density = -np.logaddexp(0, np.where(is_edge, -log_odds, log_odds)).sum(axis=1)
        columns = self._columns_of(graphs, theta)
        # An offset is part of the measure against which the density is taken.
        log_density -= columns @ self._parameters.fixed
        return graphs[None], self._parameters.scores(theta, columns)[0].T, log_density

    def extent(self, edges: Integers) -> int:
        """Of a replica, for `degeneracy.doubt_draws`."""
        reference = self._compiled.network.reference
        is_cut_off = (
            reference and not reference.is_bounded and (edges[:, 2] == reference.high).any()
        )
        return AT_CUT_OFF if is_cut_off else len(edges)

    def export(self, state: Array, replicas: int) -> Array:
        """Sorted keys of the edges, padded with -1. `unpacked` reads them."""
        graphs = state[0, :replicas]
        keys = np.full((replicas, 1 + max(map(len, graphs))), -1, np.int64)
        for row, edges in zip(keys, graphs, strict=True):
            own = self._compiled.network.keys(edges[:, :2])
            row[: len(edges)] = np.sort(own * _VALUES + edges[:, 2] if edges.shape[1] > 2 else own)
        return keys


def unpacked(network: Network, keys: Integers) -> Integers:
    """The edges in a row of `export`, with any values in a third column."""
    keys = keys[keys >= 0]
    if not network.reference:
        return network.pairs(keys)
    return np.column_stack([network.pairs(keys // _VALUES), keys % _VALUES]).astype(np.int32)


def _proposals(edges: float) -> int:
    return int(max(_MIN_PROPOSALS, _PROPOSALS_PER_EDGE * edges))
