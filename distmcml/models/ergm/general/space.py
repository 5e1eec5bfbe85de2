"""The sample space of the general sampler: a list of dyads, their values, and what is held."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from distmcml.arrays import Array, Floats, Integers
from distmcml.errors import InputError
from distmcml.models.ergm import dyads
from distmcml.models.ergm.census import Census
from distmcml.models.ergm.constraints import Constraints
from distmcml.models.ergm.derived import Nonlinear, leaves
from distmcml.models.ergm.factors import GraphFactors
from distmcml.models.ergm.general import counting, sums
from distmcml.models.ergm.general.formula import GeneralFormula
from distmcml.models.ergm.general.graphs import Terms
from distmcml.models.ergm.general.sampler import GeneralSampler, class_pieces, value_laws
from distmcml.models.ergm.network import Network
from distmcml.models.ergm.parameters import Parameters
from distmcml.models.ergm.parts import Statistic
from distmcml.models.ergm.space import Changes, SampleSpace, balanced
from distmcml.models.ergm.subgraphs import has_long_cycles
from distmcml.models.protocols import ChangeStatistics, ExtremeState

# The swaps that stand for all those of a network, for each of its edges and at least.
_TRIALS_PER_EDGE, _FEWEST_TRIALS = 20, 2000
# Each value of a sampled dyad is a row, so with many values there are fewer dyads than this.
_VALUED_DYADS, _CELLS_AT_ONCE = 4000, 1 << 21
_PROBED_NODES, _PROBED_NETWORKS = 24, 10
# The work of counting the complete graph's shared partners.
_MOST_COMPLETE_WORK = 10**8


class ListedDyads(SampleSpace):
    """The networks that differ from the data only at free dyads, and keep what is held."""

    def __init__(
        self, network: Network, statistics: Sequence[Statistic], constraints: Constraints
    ) -> None:
        self.network, self.constraints = network, constraints
        self.statistics = [*statistics, *constraints.bounds]
        self.independent = [
            k for k, each in enumerate(statistics) if each.is_independent and not constraints.held
        ]
        self.alternatives = network.reference.high if network.reference else 1

    @cached_property
    def compiled(self) -> GeneralFormula:
        found = GeneralFormula(self.network, self.statistics, self.constraints)
        if (found.is_fixed | found.is_unknown).all():
            raise InputError("The constraints fix every dyad that was observed. Loosen them.")
        return found

    @cached_property
    def _observed(self) -> tuple[Integers, Integers]:
        """The rows of `compiled.dyads` that are free and known, and their values."""
        compiled, network = self.compiled, self.network
        values = np.zeros(len(compiled.dyads), np.int64)
        places = np.searchsorted(network.keys(compiled.dyads), network.keys(network.edges))
        values[places] = 1 if network.values is None else network.values
        rows = np.flatnonzero(~(compiled.is_fixed | compiled.is_unknown)[compiled.classes])
        return rows, values[rows]

    @property
    def size(self) -> int:
        return len(self._observed[0]) if self.constraints.fixed else super().size

    def _other_values(self, values: Integers) -> Integers:
        """Shape (dyads, alternatives)."""
        others = np.arange(self.alternatives)
        return others + (others >= values[:, None])

    def _rises(self, values: Integers) -> Floats:
        """What each other value adds to the log of the reference measure, in one row."""
        logs = self.compiled.tables().reference
        return np.asarray(logs[self._other_values(values)] - logs[values, None]).ravel()

    def observed_changes(self, etas: Floats, most: int, decays: Sequence[float]) -> Changes:
        compiled, tables = self.compiled, self.compiled.tables(decays)
        if self.constraints.held:
            rows, ratios = self._swaps(tables, self.network.edges, most)
            rows, ties = rows @ etas.T, np.count_nonzero(self._observed[1])
            rows[:, -1] += np.log(ratios)
            counts = np.full(len(rows), min(ties, self.size - ties) / max(len(rows), 1))
            return balanced(self.network, None, rows, counts, np.zeros(len(rows), bool))
        (places, values), rng = self._observed, np.random.default_rng(0)
        most = (
            max(most, min(_VALUED_DYADS * self.alternatives, _CELLS_AT_ONCE)) // self.alternatives
        )
        strata = [np.flatnonzero((values > 0) == is_tie) for is_tie in (False, True)]
        chosen, counts = map(
            np.concatenate, zip(*(dyads.thinned(x, most, rng) for x in strata), strict=True)
        )
        pairs, values = compiled.dyads[places[chosen]], values[chosen]
        pairs, others = np.repeat(pairs, self.alternatives, axis=0), self._other_values(values)
        rows = compiled.changes(tables, self.network.ties, np.column_stack([pairs, others.ravel()]))
        rows, is_sample = rows @ etas.T, len(chosen) < len(places)
        if self.alternatives == 1:
            return balanced(self.network, pairs, rows, counts, values > 0)._replace(
                is_sample=is_sample
            )
        rows[:, -1] += self._rises(values)
        weights = (np.abs(others - values[:, None]) == 1) * counts[:, None]
        for is_tie in (values > 0, values == 0):
            weights[is_tie] /= 2 * max(weights[is_tie].sum(), 1)
        return Changes(rows, np.repeat(counts, self.alternatives), weights.ravel(), is_sample)

    @cached_property
    def _plain_sampler(self) -> GeneralSampler:
        width, none = self.compiled.width, np.zeros(0, int)
        parameters = Parameters(
            np.eye(width), np.zeros(width), np.ones(width, bool), none, np.zeros(0)
        )
        return self.sampler(parameters, len(self.network.edges), None, False)

    def _swaps(self, tables: Terms, edges: Integers, most: int) -> tuple[Floats, Floats]:
        count = int(np.clip(_TRIALS_PER_EDGE * len(edges), _FEWEST_TRIALS, most))
        rows, ratios = self._plain_sampler.trial_moves(tables, edges, count)
        if not len(rows):
            raise InputError("The constraints seem to allow no network but the data. Loosen them.")
        # What a swap takes away and puts back leaves a rounding error.
        sizes = np.abs(self.compiled.trace(tables, edges)[0]) + 1e-3
        return np.where(np.abs(rows) < 1e-11 * sizes, 0, rows), ratios

    def probe_changes(self, etas: Floats) -> Iterator[Floats]:
        compiled, network, rng = self.compiled, self.network, np.random.default_rng(0)
        if self.constraints.held:
            for edges in self._plain_sampler.shuffled(16, np.zeros(compiled.width), rng):
                yield self._swaps(compiled.tables(), edges, 10**4)[0] @ etas.T
            return
        count = _PROBED_NODES // (3 if has_long_cycles(self.statistics) else 1)
        for density in np.linspace(0.03, 0.97, 16):
            sides = [
                rng.permutation(np.flatnonzero(side & (network.network_of == index)))[:count]
                for index in rng.permutation(network.network_count)[:_PROBED_NETWORKS]
                for side in (network.tails, network.heads)
            ]
            pairs = network.all_dyads(np.unique(np.concatenate(sides)))
            values = rng.integers(1, min(self.alternatives, 5) + 1, len(pairs))
            ties = np.column_stack([pairs, values])[rng.random(len(pairs)) < density]
            tried = rng.permutation(pairs[~compiled.is_fixed[compiled.classes_of(pairs)]])[:200]
            yield compiled.changes(compiled.tables(), ties, tried) @ etas.T

    def independent_pieces(self) -> Iterator[ChangeStatistics]:
        if self.constraints.held:
            return
        compiled, (places, values) = self.compiled, self._observed
        keys = compiled.classes[places].astype(np.int64) * (self.alternatives + 1) + values
        keys, counts = np.unique(keys, return_counts=True)
        tables, own = compiled.tables(), np.array(self.independent, int)
        loads = (tables.measures[:, :1] == own) * 1.0
        pieces = 1 + len(keys) * self.alternatives * (1 + len(loads)) // _CELLS_AT_ONCE
        for piece in np.array_split(np.arange(len(keys)), min(pieces, len(keys))):
            classes, values = np.divmod(keys[piece], self.alternatives + 1)
            transforms = tables.transforms[: len(loads)].T
            rises = transforms[self._other_values(values)] - transforms[values, None]
            rows = (rises * tables.rows[classes, None]).reshape(
                len(classes) * self.alternatives, len(loads)
            ) @ loads
            each = np.repeat(counts[piece] * 1.0, self.alternatives)
            yield ChangeStatistics(rows, each, self._rises(values), alternatives=self.alternatives)

    @cached_property
    def log_count(self) -> tuple[float, float]:  # type: ignore[override]
        if not (held := self.constraints.held):
            return 0.0, 0.0
        network, (places, values), groups = self.network, self._observed, self.constraints.groups
        pairs = self.compiled.dyads[places]
        groups = network.network_of * network.size + (0 if groups is None else groups)
        return counting.log_count(network, held, pairs, pairs[values > 0], groups)

    def _laws(self, eta: Floats) -> Iterator[tuple[Integers, Floats]]:
        """In pieces, the sizes of the free classes, and their `value_laws`."""
        compiled = self.compiled
        sizes, eta = np.bincount(compiled.classes), eta * np.isin(range(len(eta)), self.independent)
        for classes in class_pieces(compiled, np.flatnonzero(~compiled.is_fixed)):
            yield sizes[classes], value_laws(compiled, eta, classes)

    def added_edges(self, eta: Floats) -> float:
        if self.constraints.held:
            return 0.0
        total = sum(sizes @ (1 - laws[:, 0]) for sizes, laws in self._laws(eta))
        return max(float(total) - len(self.network.edges), 0.0)

    def chance_of_cut_off(self, eta: Floats) -> float:
        """That any dyad has the largest value, by the dyad-independent terms alone."""
        return float(sum(sizes @ laws[:, -1] for sizes, laws in self._laws(eta)))

    def complete_columns(self) -> Floats | None:
        network, compiled = self.network, self.compiled
        if self.constraints.held or network.reference or has_long_cycles(self.statistics):
            return None
        if (network.by_network() ** 3).sum() > _MOST_COMPLETE_WORK:
            return None
        free = compiled.dyads[~compiled.is_fixed[compiled.classes]]
        full, data = (
            Census(network, x)
            for x in (network.dyads_of(np.vstack([free, network.edges])), network.edges)
        )
        return np.array([each.measure(full) - each.measure(data) for each in self.statistics])

    def sampler(
        self,
        parameters: Parameters,
        edges: float,
        extreme_state: ExtremeState | None,
        imputes: bool,
        shift: Floats | float = 0.0,
    ) -> GeneralSampler:
        given = parameters, edges, extreme_state, imputes, shift
        return GeneralSampler(self.compiled, self.constraints, *given)

    def factors(self, parameters: Parameters) -> GraphFactors | None:
        network, compiled = self.network, self.compiled
        is_linear = not any(
            isinstance(x, Nonlinear) for each in self.statistics for x in leaves(each)
        )
        if not network.collection or not is_linear or self.constraints.held or network.reference:
            return None
        sizes = np.array(list(map(len, sums.free_dyads(compiled, ~compiled.is_fixed))))
        stored = np.exp2(np.minimum(sizes, 64)).sum() * parameters.is_dependent.sum()
        return sums.NetworkSums(compiled, parameters) if 0 < stored <= sums.MOST_STORED else None

    def layout(self) -> list[Floats]:
        """What Z depends on, besides the statistics."""
        compiled, edges = self.compiled, self.network.edges
        degrees = [np.bincount(end) for end in edges.T]
        held = [np.array([self.constraints.held, len(edges)]), *degrees] * bool(
            self.constraints.held
        )
        fixed = compiled.dyads[compiled.is_fixed[compiled.classes]]
        ties = self.network.ties[compiled.is_fixed[compiled.classes_of(edges)]]
        return [x * 1.0 for x in (compiled.tables().reference, fixed, ties, *held)]

    def enumerated(self) -> tuple[Integers, Integers, Integers]:
        if self.constraints.held or self.network.reference:
            raise InputError("There is no exact method with values, or with edges or degrees held.")
        compiled, edges = self.compiled, self.network.edges
        is_free: Array = ~compiled.is_fixed[compiled.classes]
        unknown = compiled.dyads[is_free & compiled.is_unknown[compiled.classes]]
        return (
            edges[compiled.is_fixed[compiled.classes_of(edges)]],
            compiled.dyads[is_free],
            unknown,
        )
