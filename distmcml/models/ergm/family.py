"""A random graph model as the methods see it: working parameters, starts and a sampler."""

import copy
import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from distmcml.arrays import Array, Floats, digest, frozen
from distmcml.errors import InputError, join_names
from distmcml.models.design import Design, orthogonalise
from distmcml.models.ergm import cells, degeneracy, dyads, enumeration
from distmcml.models.ergm.census import Census
from distmcml.models.ergm.constraints import Constraints
from distmcml.models.ergm.factors import GraphFactors
from distmcml.models.ergm.general.space import ListedDyads
from distmcml.models.ergm.network import Network
from distmcml.models.ergm.network_sampler import SMALL, NetworkSampler
from distmcml.models.ergm.parameters import INFINITE, Parameters
from distmcml.models.ergm.parts import Statistic
from distmcml.models.ergm.space import BARRED, AllGraphs, Changes, SampleSpace, fits_tables
from distmcml.models.ergm.subgraphs import has_long_cycles
from distmcml.models.hessian import Curvature, Moments, observed_moments
from distmcml.models.protocols import ChangeStatistics, ExtremeState, hessian_of
from distmcml.models.transform import LinearTransform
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


def space_of(
    network: Network, statistics: Sequence[Statistic], constraints: Constraints
) -> SampleSpace:
    kind = AllGraphs if fits_tables(network, statistics, constraints) else ListedDyads
    return kind(network, statistics, constraints)


class GraphFamily:
    """The exponential family of a network and a formula.

    `offsets` are the coefficients that the user gave. The `taper` is the r of a tapered model. With
    `targets`, which has NaN for each offset, those are the data and the network only stands in.
    """

    def __init__(
        self,
        network: Network,
        statistics: Sequence[Statistic],
        constraints: Constraints,
        offsets: Floats | None,
        taper: float | None = None,
        targets: Floats | None = None,
    ) -> None:
        self._taper, self._offsets, self.targets = taper, offsets, targets
        self.network, self._statistics, self.constraints = network, statistics, constraints
        self._space = space_of(network, statistics, constraints)
        self._all, self._independent = self._space.statistics, self._space.independent
        # Working parameters come in this order, so that those of the dependent terms can be zeroed.
        free = [index for index, each in enumerate(statistics) if not each.is_offset]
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
            # The number that tells apart terms of one name stays last.
            decay = re.sub(r"(#\d+)?$", r".decay\1", each.name, count=1)
            names += [each.name, decay] if each.curve else [each.name]
        return tuple(names)

    @property
    def aliases(self) -> dict[str, str]:
        """Our name for each parameter that R's ergm 4.12 names otherwise."""
        own = [each for each in (*self._statistics, *self._shown) if each.alias]
        decays = {f"{each.alias}.decay": f"{each.name}.decay" for each in own if each.curve}
        return {each.alias: each.name for each in own} | decays

    @property
    def ratios(self) -> tuple[str, Floats]:
        """Decays and offsets have none."""
        scales = np.full(len(self.names), math.nan)
        scales[self._rows[self._free]] = 1
        return "ratio" if self.network.reference else "odds ratio", scales

    @property
    def description(self) -> str:
        limits = "".join(f", within {name}" for name in self.constraints.names)
        taper = f" tapered at r = {self._taper:g}" if self._taper else ""
        data = self._observed_network.describe() + " and target statistics" * (
            self.targets is not None
        )
        return f"Exponential random graph model{taper}, {data}{limits}"

    @property
    def _observed_network(self) -> Network:
        return self.network if self.targets is None else replace(self.network, has_data=False)

    @property
    def reading(self) -> str:
        return self._observed_network.account()

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.network.notes))

    @property
    def size(self) -> int:
        return self._space.size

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
        return degeneracy.fingerprint(self.network, self.constraints.names, self.targets)

    @property
    def layout_fingerprint(self) -> str:
        """From the statistics of some random graphs."""
        network, compiled = self.network, self._compiled
        tables, rng = compiled.tables(), np.random.default_rng(0)
        wide = network.dyads_of(rng.integers(network.size, size=(8 * network.size, 2)))
        is_costly = has_long_cycles(self._all)
        graphs = [wide[: network.size] if is_costly else wide]
        graphs += [edges for edges, _ in dyads.probe_graphs(network, is_costly)]
        columns = [compiled.trace(tables, edges) for edges in graphs]
        if isinstance(self._space, ListedDyads):
            columns += self._space.layout()
        return digest([network.size, network.dyad_count], self._fixed, *columns)

    def _require_data(self) -> None:
        if not self.has_data:
            raise InputError(
                "This model has nodes but no edges given, so it can only be simulated. To fit it, "
                "give ties or --target-stats."
                if self.network.previous is None
                else "This model has no second wave, so it can only be simulated."
            )

    @cached_property
    def _shown(self) -> list[Statistic]:
        return [
            s for each in self._statistics for s in (each.curve.shown() if each.curve else [each])
        ]

    @property
    def statistic_names(self) -> tuple[str, ...]:
        return tuple(each.name for each in self._shown)

    def _measured(self, statistics: Sequence[Statistic]) -> Floats:
        """Those of the data, or the targets."""
        census = Census(self.network, self.network.ties)
        found = np.array([each.measure(census) for each in statistics])
        return (
            found if self.targets is None else np.where(np.isnan(self.targets), found, self.targets)
        )

    def statistics(self) -> Floats:
        self._require_data()
        return self._measured(self._shown)

    @cached_property
    def _shift(self) -> Floats:
        """The network's columns less the targets."""
        found = np.zeros(self._compiled.width)
        if self.targets is not None:
            census = Census(self.network, self.network.ties)
            own = [each.measure(census) for each in self._statistics]
            found[: len(own)] = own - self.statistics()
        return found

    @property
    def _compiled(self) -> Any:
        return self._space.compiled

    def _given_offsets(self) -> Floats:
        offsets = [each for each in self._statistics if each.is_offset]
        names = [each.name for each in offsets if each.coefficient is None]
        if names and self._offsets is None:
            raise InputError(f"Give the coefficients of {join_names(names)}, with --offset-coef.")
        given = iter(() if self._offsets is None else self._offsets)
        return np.array([next(given) if x.coefficient is None else x.coefficient for x in offsets])

    @cached_property
    def _fixed(self) -> Floats:
        fixed, barriers = np.zeros(self._compiled.width), len(self._all) - len(self._statistics)
        is_offset = np.flatnonzero([each.is_offset for each in self._all])
        fixed[is_offset] = [*self._given_offsets(), *[-math.inf] * barriers]
        return np.clip(fixed, -INFINITE, INFINITE)

    @property
    def _combinations(self) -> Floats:
        """Of the columns: each free statistic, and then the offsets' sum."""
        return np.vstack([np.eye(self._compiled.width)[self._free], self._fixed])

    def _observed_changes(self, most: int, decays: Sequence[float] = ()) -> Changes:
        self._require_data()
        return self._space.observed_changes(self._combinations, most, decays)

    @cached_property
    def _start_changes(self) -> Changes:
        return self._observed_changes(_START_DYADS)

    def _holding(self, coefficients: dict[int, float]) -> Self:
        """With these statistics as offsets, under the same names."""
        other, kind = copy.copy(self), type(self)
        for name in vars(self):
            if isinstance(getattr(kind, name, None), cached_property):
                delattr(other, name)
        statistics = [
            replace(each, is_offset=True, coefficient=coefficients[index])
            if index in coefficients
            else each
            for index, each in enumerate(self._statistics)
        ]
        given = self.constraints, self._offsets, self._taper, self.targets
        GraphFamily.__init__(other, self.network, statistics, *given)
        return other

    def in_the_limit(self) -> Self:
        """With the coefficient of each empty or full cell held at infinity, if the dyads that are
        left can tell the other terms apart."""
        self._require_data()
        own = [index for index in self._free if index in self._independent]
        sample = self._start_changes.rows[:, : len(own)]
        found = cells.extreme(self._space, own, sample, self._fixed)
        # A target that is not quite extreme may have a stand-in that is.
        found = {index: x for index, x in found.items() if abs(self._shift[index]) < 1e-9}
        if found:
            with suppress(InputError):
                (other := self._holding(found)).transform  # noqa: B018 (raises if nothing is left)
                return other
        return self

    @cached_property
    def _linear_basis(self) -> Floats:
        """Makes the changes orthonormal over the data, with edges and the rest weighing the
        same."""
        if not self._free:
            raise InputError("Every term is an offset, so there is nothing to fit.")
        rows, weights = self._start_changes.rows[:, :-1], self._start_changes.weights
        names = tuple(self._statistics[index].name for index in self._free)
        is_dependent = self.dependence[: len(names)]
        if not len(rows):
            raise InputError("The infinite offsets and the constraints leave no dyad free.")
        try:
            orthogonalise(Design(names, rows))
        except InputError:
            probes = [each[:, :-1] for each in self._space.probe_changes(self._combinations)]
            cause = "never changes " + (
                "within the constraints" if self.constraints.names else "on this network"
            )
            orthogonalise(Design(names, np.vstack([rows, *probes])), cause)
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

    def _design(self, changes: Changes) -> ChangeStatistics:
        rows, alternatives = changes.rows, self._space.alternatives
        given = rows[:, :-1] @ self._linear_basis, changes.counts, rows[:, -1], changes.is_sample
        return ChangeStatistics(*given, alternatives)

    def change_statistics(self, thorough: bool = False) -> ChangeStatistics:
        return self._design(
            self._observed_changes(_PSEUDO_DYADS) if thorough else self._start_changes
        )

    def changes_at(self, decays: Floats) -> ChangeStatistics:
        return self._design(self._observed_changes(_START_DYADS // 4, decays.tolist()))

    def trust_metric(self, design: ChangeStatistics) -> Floats:
        return np.diag([1.0] * len(self._free) + [_DECAY_METRIC] * len(self._curved))

    @property
    def reference_error(self) -> float:
        return self._space.log_count[1]

    def independent_changes(self, design: ChangeStatistics) -> Iterable[ChangeStatistics]:
        loadings = self._working.loadings[~self.dependence[: len(self._free)]][:, self._independent]
        fixed, shift = self._fixed[self._independent], self._shift[self._independent]
        plane = np.append(-loadings @ shift, -np.nan_to_num(self._space.log_count[0]))

        def pieces() -> Iterator[ChangeStatistics]:
            yield ChangeStatistics(np.zeros((0, len(loadings))), np.zeros(0), plane=plane)
            for piece in self._space.independent_pieces():
                rows, offsets = piece.changes, piece.offsets
                yield piece._replace(changes=rows @ loadings.T, offsets=rows @ fixed + offsets)

        kept: list[ChangeStatistics] = []
        for piece in pieces():
            kept.append(piece)
            if sum(len(each.counts) for each in kept) > _KEPT_ROWS:
                return _Regenerated(pieces)
        return kept

    def _complete_graph_in(self, parameters: Parameters) -> ExtremeState | None:
        has_limits = (parameters.fixed * parameters.is_dependent).any()
        if self._curved or len(self.network.unknown) or has_limits or self.is_independent:
            return None
        columns = self._space.complete_columns()
        if columns is None or parameters.fixed @ columns < -BARRED:
            return None
        columns = columns + self._shift
        count, offset = self.size, float(parameters.fixed @ columns)
        offset -= float(parameters.penalty(columns))
        return ExtremeState(
            parameters.loadings @ columns, offset, count <= SMALL, count <= _REACHABLE_DYADS
        )

    @cached_property
    def _complete_graph(self) -> ExtremeState | None:
        return self._complete_graph_in(self._working)

    def extreme_state(self) -> ExtremeState | None:
        return self._complete_graph

    @property
    def _usual_edges(self) -> float:
        """The data's, allowing for the dyads that are unknown."""
        network = self.network
        return len(network.edges) * network.dyad_count / (network.dyad_count - len(network.unknown))

    def sampler(self) -> NetworkSampler:
        degeneracy.require_connected(self._space, self._fixed)
        given = self._usual_edges, self._complete_graph, len(self.network.unknown) > 0, self._shift
        return self._space.sampler(self._working, *given)

    def plain_sampler(self) -> NetworkSampler:
        statistics, count = self._at_decays(self._starts.tolist()), len(self._all)
        space = (
            space_of(self.network, statistics, self.constraints) if self._curved else self._space
        )
        working = self._working
        parameters = Parameters(
            working.loadings[:, :count],
            working.fixed[:count],
            working.is_dependent[:count],
            working.curved[:0],
            working.starts[:0],
        )
        edges, shift = len(self.network.edges), self._shift[:count]
        return space.sampler(parameters, edges, self._complete_graph, False, shift)

    @cached_property
    def _factors(self) -> GraphFactors | None:
        return None if self._taper else self._space.factors(self._working)

    @cached_property
    def factorises(self) -> bool:
        return self._factors is not None

    def exact_moments(
        self, theta: Floats, on_progress: Callable[[float], None] = lambda _: None
    ) -> Moments:
        if self._factors:
            free, conditional = self._factors.moments(theta, on_progress)
        else:
            free, conditional = enumeration.exact_moments(
                self._space, self._working, theta, on_progress
            )
        if self.targets is not None:
            shift = self._working.loadings @ self._shift
            free = Moments(
                free.log_constant + float(theta @ shift), free.mean + shift, free.covariance
            )
        return observed_moments(free, conditional, hessian_of(self), len(theta))

    def explain_nonconvergence(
        self, steps: int, theta: Floats, rows: Floats
    ) -> tuple[StopReason, str]:
        linear = len(self._free)
        statistics = self._at_decays(self._working.decays(theta))
        observed = self._measured(statistics)[self._free]
        simulated = np.linalg.solve(self._linear_basis.T, rows[:, :linear].T).T + observed
        order = np.argsort(self._free)
        names = [statistics[index].name for index in sorted(self._free)]
        may_taper = not (self._curved or len(self.network.unknown))
        return StopReason.DEGENERATE, degeneracy.describe_degeneracy(
            names, observed[order], simulated[:, order]
        ) + may_taper * degeneracy.taper_advice(self._taper)

    def doubt_estimate(self, theta: Floats) -> str | None:
        """Why it cannot be trusted, if it cannot."""
        if not (reference := self.network.reference) or reference.is_bounded:
            return None
        return degeneracy.doubt_cut_off(self.change_statistics(), theta[: len(self._free)])

    def estimate_notes(self, params: Floats) -> list[str]:
        notes = [
            f"{self.names[row]} is below 0, where R's ergm would not let it go. To hold it there, "
            "write a decay of 0 and fixed=TRUE."
            for row in self._rows[self._curved] + 1
            if params[row] < 0
        ]
        if self.constraints.held and not math.isnan(count := self._space.log_count[0]):
            notes.append(
                "The log-likelihood is conditional on the constraints, so compare it only with "
                f"those that have the same ones. R's ergm reports it less {-count:.3f}, its value "
                "when every coefficient is 0."
            )
        return cells.notes(self._statistics) + notes
