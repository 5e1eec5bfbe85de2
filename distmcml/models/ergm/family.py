"""A random graph model as the methods see it: working parameters, starts and a sampler."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from distmcml.arrays import Array, Floats, Integers, as_objects, digest, frozen, is_among
from distmcml.errors import InputError, join_names
from distmcml.models.design import Design, orthogonalise
from distmcml.models.ergm import degeneracy, dyads, enumeration
from distmcml.models.ergm.census import Census
from distmcml.models.ergm.compiled_formula import CompiledFormula
from distmcml.models.ergm.factors import GraphFactors, find_factors
from distmcml.models.ergm.network import Network
from distmcml.models.ergm.parameters import INFINITE, Parameters
from distmcml.models.ergm.parts import Statistic
from distmcml.models.ergm.sampler import SMALL, GraphSampler
from distmcml.models.hessian import DECAY_RANGE, Curvature, Moments, observed_moments
from distmcml.models.protocols import (
    ChangeStatistics,
    ExtremeState,
    Simulator,
    hessian_of,
)
from distmcml.models.transform import LinearTransform, require_params
from distmcml.reasons import StopReason

# Beyond these, the dyads are sampled: for a start, and for the method mple.
_START_DYADS, _PSEUDO_DYADS = 100_000, 3_000_000
# With more, the way to the complete graph has a barrier between cliques and evenly spread ties,
# which no weight on one statistic removes.
_REACHABLE_DYADS = 300
_KEPT_ROWS = 4_000_000
# The most that a step changes a decay is one over the root of this.
_DECAY_METRIC = 4.0


@dataclass(frozen=True)
class _Regenerated:
    """Change statistics that are too many to hold, and are made anew on each pass."""

    pieces: Callable[[], Iterator[ChangeStatistics]]

    def __iter__(self) -> Iterator[ChangeStatistics]:
        return self.pieces()


class GraphFamily:
    """The exponential family of a network and a formula.

    `constraints` are statistics whose coefficients are -inf; `offsets` are the formula's own. The
    `taper` is the r of a tapered model.
    """

    draw_bytes = 0

    def __init__(
        self,
        network: Network,
        statistics: Sequence[Statistic],
        constraints: Sequence[Statistic],
        offsets: Floats | None,
        taper: float | None = None,
    ) -> None:
        self._taper = taper
        self.network, self._statistics, self._constraints = network, statistics, constraints
        self._offsets, self._all = offsets, [*statistics, *constraints]
        # Working parameters come in this order, so that those of the dependent terms can be zeroed.
        free = [index for index, each in enumerate(statistics) if not each.is_offset]
        self._independent = dyads.summable(network, statistics, not constraints)
        self._free = sorted(free, key=lambda index: index not in self._independent)
        self._curved = [index for index, each in enumerate(statistics) if each.curve]
        self._starts = np.array([each.curve.start for each in statistics if each.curve])
        # Where each statistic's coefficient is among the names. Its decay follows it.
        self._rows = np.cumsum([0, *(1 + bool(each.curve) for each in statistics)])[:-1]

    def __repr__(self) -> str:
        return f"<{self.description}>"

    @property
    def names(self) -> tuple[str, ...]:
        names = []
        for each in self._statistics:
            names += [each.name, f"{each.name}.decay"] if each.curve else [each.name]
        return tuple(names)

    @property
    def ratios(self) -> tuple[str, Floats]:
        """Decays and offsets have none."""
        scales = np.full(len(self.names), math.nan)
        scales[self._rows[self._free]] = 1
        return "odds ratio", scales

    @property
    def description(self) -> str:
        limits = "".join(f", within {each.name}" for each in self._constraints)
        taper = f" tapered at r = {self._taper:g}" if self._taper else ""
        return f"Exponential random graph model{taper}, {self.network.describe()}{limits}"

    @property
    def reading(self) -> str:
        return self.network.account()

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.network.notes))

    @property
    def size(self) -> int:
        return self.network.dyad_count - len(self.network.unknown)

    @property
    def has_data(self) -> bool:
        return self.network.has_data

    @property
    def is_independent(self) -> bool:
        return len(self._independent) == len(self._all)

    @property
    def dependence(self) -> Array:
        linear = [index not in self._independent for index in self._free]
        return np.array(linear + [True] * len(self._curved), bool)

    @property
    def fingerprint(self) -> str:
        return degeneracy.fingerprint(self.network, self._constraints)

    @property
    def layout_fingerprint(self) -> str:
        """From the statistics of some random graphs."""
        network, compiled = self.network, self._compiled
        tables, rng = compiled.tables(), np.random.default_rng(0)
        wide = network.dyads_of(rng.integers(network.size, size=(8 * network.size, 2)))
        graphs = [wide, *(edges for edges, _ in dyads.probe_graphs(network))]
        columns = [compiled.trace(tables, edges) for edges in graphs]
        return digest([network.size, network.dyad_count], self._fixed, *columns)

    def _require_data(self) -> None:
        if not self.has_data:
            raise InputError(
                "This model has nodes but no edges given, so it can only be simulated."
            )

    @cached_property
    def _shown(self) -> list[Statistic]:
        return [
            s for each in self._statistics for s in (each.curve.shown() if each.curve else [each])
        ]

    @property
    def statistic_names(self) -> tuple[str, ...]:
        return tuple(each.name for each in self._shown)

    def statistics(self) -> Floats:
        self._require_data()
        census = Census(self.network, self.network.edges)
        return np.array([each.measure(census) for each in self._shown])

    @cached_property
    def _compiled(self) -> CompiledFormula:
        return CompiledFormula(self.network, self._all)

    def _given_offsets(self) -> Floats:
        names = [each.name for each in self._statistics if each.is_offset]
        if names and self._offsets is None:
            raise InputError(f"Give the coefficients of {join_names(names)}, with --offset-coef.")
        return np.zeros(0) if self._offsets is None else self._offsets

    @cached_property
    def _fixed(self) -> Floats:
        fixed = np.zeros(self._compiled.width)
        is_offset = np.flatnonzero([each.is_offset for each in self._all])
        fixed[is_offset] = [*self._given_offsets(), *[-math.inf] * len(self._constraints)]
        return np.clip(fixed, -INFINITE, INFINITE)

    def _changes(self, edges: Integers, pairs: Integers, decays: Sequence[float] = ()) -> Floats:
        """Those of adding each edge: a column for each free statistic, and then the offsets'
        sum."""
        etas = np.vstack([np.eye(self._compiled.width)[self._free], self._fixed])
        return self._compiled.log_odds(self._compiled.tables(decays), etas, edges, pairs)

    def _observed_changes(
        self, most: int, decays: Sequence[float] = ()
    ) -> tuple[Floats, Floats, Array]:
        """The distinct changes of toggling dyads of the data, their counts, and which are edges."""
        self._require_data()
        network = self.network
        pairs, counts = dyads.sample_dyads(network, self._compiled.types, most)
        is_edge = is_among(network.keys(pairs), network.keys(network.edges))
        rows = self._changes(network.edges, pairs, decays) * np.where(is_edge, -1, 1)[:, None]
        if (is_barred := (rows[:, -1] > INFINITE / 1e3) & (not len(network.unknown))).any():
            one, two = (network.names[node] for node in pairs[np.argmax(is_barred)])
            raise InputError(
                f"An infinite offset rules the data out: changing the dyad of {one!r} and {two!r} "
                "would undo something that it forbids."
            )
        counts = counts * (np.abs(rows[:, -1]) < INFINITE / 1e3)
        rows, counts = dyads.merged(np.column_stack([rows, is_edge]), counts)
        return rows[:, :-1], counts, rows[:, -1] > 0

    @cached_property
    def _start_changes(self) -> tuple[Floats, Floats, Array]:
        return self._observed_changes(_START_DYADS)

    @cached_property
    def _linear_basis(self) -> Floats:
        """Makes the changes orthonormal over the data, with edges and the rest weighing the
        same."""
        if not self._free:
            raise InputError("Every term is an offset, so there is nothing to fit.")
        changes, counts, is_edge = self._start_changes
        names = tuple(self._statistics[index].name for index in self._free)
        is_dependent = self.dependence[: len(names)]
        rows = changes[:, :-1]
        probes = [self._changes(*probe)[:, :-1] for probe in dyads.probe_graphs(self.network)]
        orthogonalise(Design(names, np.vstack([rows, *probes])), "never changes on this network")
        weights = counts / np.bincount(is_edge, counts)[is_edge * 1] / 2
        # Dependent statistics may be collinear near the data, and yet not elsewhere.
        spreads = np.sqrt(weights @ rows**2)
        ridge = np.diag(np.where(spreads > 0, spreads / 10, 1))[is_dependent]
        matrix = np.vstack([rows * np.sqrt(weights)[:, None], ridge])
        design = Design(names, matrix * math.sqrt(len(matrix)))
        return orthogonalise(design, "is 0 at every observed dyad")[1]

    @cached_property
    def transform(self) -> LinearTransform:
        linear, curved = len(self._free), len(self._curved)
        basis = np.zeros((len(self.names), linear + curved))
        basis[self._rows[self._free], :linear] = self._linear_basis
        basis[self._rows[self._curved] + 1, linear:] = np.eye(curved)
        origin = np.zeros(len(self.names))
        origin[self._rows[[each.is_offset for each in self._statistics]]] = self._given_offsets()
        origin[self._rows[self._curved] + 1] = self._starts
        return LinearTransform(self.names, frozen(basis), frozen(origin))

    def _parameters(self, loadings: Floats, fixed: Floats) -> Parameters:
        is_dependent = ~np.isin(np.arange(len(fixed)), self._independent)
        curved = np.array(self._curved, int)
        return Parameters(loadings, fixed, is_dependent, curved, self._starts, self._taper_rows)

    @cached_property
    def _taper_rows(self) -> Floats | None:
        """√τ for each free statistic, where τ = 1/(r²·t(y)), as if t(y) were a Poisson count."""
        if self._taper is None:
            return None
        sizes = np.maximum(np.abs(self.statistics()[self._free]), 1)
        return np.eye(self._compiled.width)[self._free] / (self._taper * np.sqrt(sizes))[:, None]

    def taper_curvature(self) -> Floats | None:
        if self._taper_rows is None:
            return None
        root = self._taper_rows[:, self._free] @ np.linalg.inv(self._linear_basis.T)
        return 2 * root.T @ root

    @cached_property
    def _working(self) -> Parameters:
        return self._parameters(
            self._linear_basis.T @ np.eye(self._compiled.width)[self._free], self._fixed
        )

    def has_missing(self) -> bool:
        """Independent dyads that are unknown simply drop out of the likelihood."""
        return len(self.network.unknown) > 0 and not self.is_independent

    def curvature(self) -> Curvature | None:
        if not self._curved:
            return None
        names = tuple(self.names[row + 1] for row in self._rows[self._curved])
        loadings = np.pad(self._working.loadings[:, self._curved].T, ((0, 0), (0, len(names))))
        return Curvature.of_decays(names, self._starts, loadings)

    def _at_decays(self, decays: Sequence[float]) -> list[Statistic]:
        rest = iter(decays)
        return [each.at_decay(next(rest)) if each.curve else each for each in self._statistics]

    def change_statistics(self, thorough: bool = False) -> ChangeStatistics:
        changes, counts, _ = (
            self._observed_changes(_PSEUDO_DYADS) if thorough else self._start_changes
        )
        is_sample = self.network.dyad_count > (_PSEUDO_DYADS if thorough else _START_DYADS)
        return ChangeStatistics(
            changes[:, :-1] @ self._linear_basis, counts, changes[:, -1], is_sample
        )

    def changes_at(self, decays: Floats) -> ChangeStatistics:
        changes, counts, _ = self._observed_changes(_START_DYADS // 4, decays.tolist())
        return ChangeStatistics(changes[:, :-1] @ self._linear_basis, counts, changes[:, -1])

    def trust_metric(self, design: ChangeStatistics) -> Floats:
        return np.diag([1.0] * len(self._free) + [_DECAY_METRIC] * len(self._curved))

    def _absent_rows(self) -> Iterator[tuple[Floats, Floats]]:
        return dyads.absent_rows(self.network, [self._statistics[k] for k in self._independent])

    def independent_changes(self, design: ChangeStatistics) -> Iterable[ChangeStatistics]:
        statistics = [self._statistics[index] for index in self._independent]
        loadings = self._working.loadings[~self.dependence[: len(self._free)]][:, self._independent]
        fixed = self._fixed[self._independent]

        def pieces() -> Iterator[ChangeStatistics]:
            present = -dyads.independent_rows(statistics, self.network.edges)
            yield ChangeStatistics(present @ loadings.T, np.ones(len(present)), present @ fixed)
            for rows, counts in self._absent_rows():
                yield ChangeStatistics(rows @ loadings.T, counts, rows @ fixed)

        kept: list[ChangeStatistics] = []
        for piece in pieces():
            kept.append(piece)
            if sum(len(each.counts) for each in kept) > _KEPT_ROWS:
                return _Regenerated(pieces)
        return kept

    def _complete_columns(self) -> Floats | None:
        """u(x) of the complete graph, by column; None if a part says that it cannot give it."""
        network, found = self.network, np.zeros(self._compiled.width)
        census = Census(network, network.edges)
        found[self._independent] = sum(counts @ rows for rows, counts in self._absent_rows())
        for index, each in enumerate(self._all):
            for part in () if index in self._independent else each.parts:
                if (value := part.on_complete_graph(network)) is None:
                    return None
                found[index] += value
                found[index] -= part.statistic(census)
        return found

    def _complete_graph_in(self, parameters: Parameters) -> ExtremeState | None:
        has_limits = (parameters.fixed * parameters.is_dependent).any()
        if self._curved or len(self.network.unknown) or has_limits or self.is_independent:
            return None
        columns = self._complete_columns()
        if columns is None:
            return None
        count, offset = self.network.dyad_count, float(parameters.fixed @ columns)
        offset -= float(parameters.penalty(columns))
        return ExtremeState(
            parameters.loadings @ columns, offset, count <= SMALL, count <= _REACHABLE_DYADS
        )

    @cached_property
    def _complete_graph(self) -> ExtremeState | None:
        return self._complete_graph_in(self._working)

    def extreme_state(self) -> ExtremeState | None:
        return self._complete_graph

    def sampler(self) -> GraphSampler:
        network = self.network
        degeneracy.require_connected(self._all, self._fixed, network.size)
        edges = len(network.edges) * network.dyad_count / self.size
        imputes = len(network.unknown) > 0
        return GraphSampler(self._compiled, self._working, edges, self._complete_graph, imputes)

    def plain_sampler(self) -> GraphSampler:
        statistics = self._at_decays(self._starts.tolist())
        compiled, count = (
            CompiledFormula(self.network, [*statistics, *self._constraints]),
            len(self._all),
        )
        working = self._working
        parameters = Parameters(
            working.loadings[:, :count],
            working.fixed[:count],
            working.is_dependent[:count],
            working.curved[:0],
            working.starts[:0],
        )
        return GraphSampler(
            compiled, parameters, len(self.network.edges), self._complete_graph, False
        )

    @cached_property
    def _factors(self) -> GraphFactors | None:
        return None if self._taper else find_factors(self._compiled, self._working)

    @cached_property
    def factorises(self) -> bool:
        return self._factors is not None

    def exact_moments(
        self, theta: Floats, on_progress: Callable[[float], None] = lambda _: None
    ) -> Moments:
        if self._factors:
            return observed_moments(
                *self._factors.moments(theta, on_progress), hessian_of(self), len(theta)
            )
        return enumeration.exact_moments(
            self._compiled, self._working, hessian_of(self), theta, on_progress
        )

    def unpack(self, rows: Array) -> Array:
        """For each draw an array of edges, whose ends are indices into `nodes`."""
        return as_objects([frozen(self.network.pairs(keys[keys >= 0])) for keys in rows])

    def simulator(self, params: ArrayLike) -> Simulator:
        is_offset = np.zeros(len(self.names), bool)
        is_offset[self._rows] = [each.is_offset for each in self._statistics]
        values = require_params(self.names, is_offset, params, "params")
        if np.size(params) < len(values):
            values[is_offset] = self._given_offsets()
        decays, theta = values[self._rows[self._curved] + 1], values[self._rows]
        if not ((DECAY_RANGE[0] < decays) & (decays < DECAY_RANGE[1])).all():
            raise InputError(f"A decay must be between {DECAY_RANGE[0]:g} and {DECAY_RANGE[1]:g}.")
        network = replace(self.network, unknown=self.network.unknown[:0])
        plain = GraphFamily(network, self._at_decays(decays.tolist()), self._constraints, None)
        plain._taper_rows = self._taper_rows
        return plain._simulator_at(theta)

    def _independent_edges(self, eta: Floats) -> float:
        """How many of the empty dyads the dyad-independent terms alone would fill."""
        return sum(
            float(counts @ np.exp(-np.logaddexp(0, -rows @ eta[self._independent])))
            for rows, counts in self._absent_rows()
        )

    def _simulator_at(self, theta: Floats) -> Simulator:
        """Every statistic is its own working parameter here, but for those held at infinity."""
        network, is_held = self.network, np.abs(theta) >= INFINITE
        fixed = np.append(np.sign(theta) * is_held, [-1] * len(self._constraints)) * INFINITE
        degeneracy.require_connected(self._all, fixed, network.size)
        parameters = self._parameters(np.eye(len(fixed))[: len(theta)], fixed)
        theta, edges = np.where(is_held, 0, theta), float(len(network.edges))
        if self.is_independent or not self.has_data:
            edges += self._independent_edges(parameters.etas(theta))
        sampler = GraphSampler(
            self._compiled,
            parameters,
            edges,
            extreme_state := self._complete_graph_in(parameters),
            False,
        )
        census = Census(network, network.edges)
        observed = np.array([each.measure(census) for each in self._statistics])
        return Simulator(
            sampler,
            theta,
            tuple(each.name for each in self._statistics),
            self.notes,
            lambda working: working + observed,
            self.unpack,
            self.is_independent,
            lambda edges, working: degeneracy.doubt_draws(
                network,
                sampler.most_edges,
                extreme_state and extreme_state.log_ratio(theta),
                edges,
                working @ theta,
            ),
        )

    def explain_nonconvergence(
        self, steps: int, theta: Floats, rows: Floats
    ) -> tuple[StopReason, str]:
        linear = len(self._free)
        statistics = self._at_decays(self._working.decays(theta))
        census = Census(self.network, self.network.edges)
        observed = np.array([statistics[index].measure(census) for index in self._free])
        simulated = np.linalg.solve(self._linear_basis.T, rows[:, :linear].T).T + observed
        order = np.argsort(self._free)
        names = [statistics[index].name for index in sorted(self._free)]
        may_taper = not (self._curved or len(self.network.unknown))
        return StopReason.DEGENERATE, degeneracy.describe_degeneracy(
            names, observed[order], simulated[:, order]
        ) + may_taper * degeneracy.taper_advice(self._taper)

    def estimate_notes(self, params: Floats) -> list[str]:
        return [
            f"{self.names[row]} is below 0, where R's ergm would not let it go. To hold it there, "
            "write a decay of 0 and fixed=TRUE."
            for row in self._rows[self._curved] + 1
            if params[row] < 0
        ]
