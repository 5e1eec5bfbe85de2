"""The sampler of a binary field: lays the model out for the kernels and drives them."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from itertools import cycle, pairwise
from typing import Any, NamedTuple

import numpy as np

from distmcml.arrays import Array, Floats, Integers, frozen, merged_rows, with_frozen_parts
from distmcml.graphs.adjacency import Adjacency
from distmcml.models.conditionals import LastValue
from distmcml.models.lanes import GENERATORS, LANES
from distmcml.models.lattice import kernels, per_replica_gibbs
from distmcml.models.lattice.coding import ZERO_ONE, Coding
from distmcml.models.lattice.packed_controls import NO_RESIDUALS, PackedControls
from distmcml.models.lattice.residuals import ResidualWeights, chance_table, site_chances
from distmcml.models.lattice.rivals import FieldRival, FieldRivals
from distmcml.models.sampler import (
    DATA,
    DEFAULT_WARMUP,
    FULL,
    RIVAL,
    THRESHOLDED,
    THRESHOLDS,
    BiasedSampler,
    ChainSize,
    PathNode,
    compile_by_running,
)

_BITS = np.uint64(1) << np.arange(LANES, dtype=np.uint64)
# Relative to one tabulated site update; see Sampler.cost.
_WEIGHTED_COST = 50
_STEP_OVERHEAD = 192
_CHANCES_AT_ONCE = 2048
_PER_REPLICA_COST, _CONTROL_COST = 3, 2.5
# Coupling from the past gives up after this much work, some ten seconds, or within these scans.
_COUPLING_WORK, _COUPLING_SCANS = 2**28, (2**10, 2**17)


def _scan_order(graph: Adjacency) -> Integers:
    """Colour by colour, so that no update waits for the one before it; like sites together."""
    colours, sources = graph.colours(), graph.sources()
    earlier = np.bincount(
        sources[colours[graph.neighbours] < colours[sources]], minlength=graph.nodes
    )
    return np.lexsort((np.diff(graph.starts), earlier, colours))


def _cut_into_runs(earlier: Integers, degrees: Integers) -> Integers:
    changes = np.flatnonzero((np.diff(earlier) != 0) | (np.diff(degrees) != 0)) + 1
    runs = [
        np.arange(first, last, max(1, kernels.MAX_COUNT // max(1, earlier[first])))
        for first, last in pairwise([0, *changes, len(degrees)])
    ]
    return np.concatenate([*runs, [len(degrees)]])


def _kinds_in_scan_order(site_rows: Floats) -> tuple[Floats, Integers]:
    """So that the table is read in order where a continuous covariate makes each site a kind."""
    kinds, site_kinds = merged_rows(site_rows)
    firsts = np.empty(len(kinds), np.int64)
    firsts[site_kinds[::-1]] = np.arange(len(site_kinds))[::-1]
    order = np.argsort(firsts, kind="stable")
    return kinds[order], np.argsort(order, kind="stable")[site_kinds]


def _lay_out(
    graph: Adjacency, design: Floats, coding: Coding, centre: Floats, metropolis: bool, swap: bool
) -> kernels.BinaryLayout:
    counts = np.diff(graph.starts)
    weights = graph.weights
    if weights is None and counts.max() > kernels.MAX_COUNT:
        weights = np.ones(len(graph.neighbours))
    sources = graph.sources()
    earlier = np.bincount(sources[graph.neighbours < sources], minlength=graph.nodes)
    bounds = np.empty(2 * graph.nodes + 1, np.uint32)
    bounds[::2], bounds[1::2] = graph.starts, graph.starts[:-1] + earlier

    site_rows = np.column_stack([design, graph.neighbour_sums(np.ones(graph.nodes))])
    if weights is None:
        kinds, site_kinds = _kinds_in_scan_order(site_rows)
    else:
        kinds, site_kinds = site_rows[:0], np.zeros(0, np.int64)
    kind_starts = np.concatenate([[0], np.cumsum(kinds[:, -1] + 1)]).astype(np.uint32)
    columns = np.ascontiguousarray(site_rows.T)
    totals = columns.sum(axis=1)
    recode, shift = coding.from_raw(totals)
    return kernels.BinaryLayout(
        bounds=frozen(bounds),
        neighbours=frozen(graph.neighbours.astype(np.uint32)),
        weights=frozen(np.zeros(0) if weights is None else weights),
        cuts=frozen(_cut_into_runs(earlier, counts)),
        kinds=frozen(np.ascontiguousarray(kinds)),
        kind_starts=frozen(kind_starts),
        site_starts=frozen(kind_starts[site_kinds]),
        columns=frozen(columns),
        totals=frozen(totals),
        has_intercept=bool(design.shape[1] and (design[:, 0] == 1).all()),
        recode=frozen(recode),
        shift=frozen(shift - centre),
        metropolis=metropolis,
        swap=swap,
    )


class GeneralSampler(NamedTuple):
    """A packed field's rivals, the maker of its sampler with cluster moves, and that one's cost."""

    rivals: FieldRivals
    make: Callable[[], BiasedSampler]
    cost: float


def _seeds(rng: np.random.Generator) -> Array:
    """Two sets of generators: the scan holds the first in registers, and ties use the second."""
    return rng.bit_generator.random_raw((2, 4, GENERATORS))


def _scans(
    layout: kernels.BinaryLayout,
    naturals: Floats,
    state: Array,
    steps: int,
    rng: np.random.Generator,
    weights: ResidualWeights = NO_RESIDUALS,
) -> tuple[Floats, Floats]:
    """The statistics after each scan, and the control variates if they have `weights`."""
    out = np.empty((steps, len(layout.recode), LANES))
    controls = np.zeros((steps * (weights is not NO_RESIDUALS), len(weights.columns) + 1, LANES))
    is_general = bool(layout.metropolis or len(layout.weights)) or None
    kernels.advance(layout, naturals, state, _seeds(rng), out, weights, controls, is_general)
    return out, controls


def _chance_table(layout: kernels.BinaryLayout, natural: Floats) -> Array:
    return np.asarray(chance_table(with_frozen_parts(layout), natural))


def scan_a_pair() -> None:
    """Compiles the scan, and no other kernel."""
    graph = Adjacency.from_pairs(2, np.array([0]), np.array([1]))
    layout = _lay_out(graph, np.ones((2, 1)), ZERO_ONE, np.zeros(2), False, False)
    _scans(layout, np.zeros((1, 3)), np.zeros(2, np.uint64), 1, np.random.default_rng(0))


class BinarySampler:
    """64 replicas of a binary field. One step is a scan of all sites and a symmetry swap.

    `general` is the same field for the general kernels, which find its rivals and cross to them.
    """

    replicas, warmup, is_packed = LANES, DEFAULT_WARMUP, True

    def __init__(
        self,
        graph: Adjacency,
        design: Floats,
        coding: Coding,
        data: Array | None,
        centre: Floats,
        *,
        metropolis: bool,
        swap: bool,
        offset: Floats | None = None,
        general: GeneralSampler | None = None,
    ) -> None:
        order, self._general = _scan_order(graph), general
        graph = graph.renumbered(order)
        self._positions = np.argsort(order).astype(np.int32)
        self._pinned, width = np.zeros(design.shape[1] + 2), design.shape[1]
        if offset is not None:
            design, centre = np.column_stack([design, offset]), np.insert(centre, width, 0)
        self._layout = layout = _lay_out(graph, design[order], coding, centre, metropolis, swap)
        if offset is not None:  # a column like any other, but with no parameter and no statistic
            self._pinned = layout.recode[width]
            recode, shift = (frozen(np.delete(x, width, 0)) for x in (layout.recode, layout.shift))
            self._layout = layout._replace(recode=recode, shift=shift)
        self._data = np.zeros(graph.nodes, bool) if data is None else data[order]
        self._data_sums = graph.neighbour_sums(self._data)
        work = (graph.nodes * (3 + design.shape[1]) + 2 * graph.pairs) // 8
        self.cost = _STEP_OVERHEAD + work * (_WEIGHTED_COST if len(self._layout.weights) else 1)

    def __setstate__(self, state: dict[str, object]) -> None:
        self.__dict__.update(state)
        with_frozen_parts(self._layout)

    def _natural(self, thetas: Floats) -> Floats:
        return thetas @ self._layout.recode + self._pinned

    def start(self, inits: Integers, theta: Floats) -> Array:
        state = self._data * _BITS[inits == DATA].sum() | _BITS[inits == FULL].sum()
        if THRESHOLDED in inits:
            natural, columns = self._natural(theta), self._layout.columns
            # A site's log-odds among half-full neighbours. Summed over a closely tied group, it is
            # the log-odds of the group's full phase against its empty one.
            log_odds = natural[:-1] @ columns + natural[-1] / 2 * columns[-1]
            for bit, level in zip(_BITS[inits == THRESHOLDED], cycle(THRESHOLDS)):
                state[log_odds > level] |= bit
        for rival, lanes in self._rivals_of(inits, theta):
            sites = self._positions[rival.sites]
            state[sites] = state[sites] & ~lanes | (rival.labels > 0) * lanes
        return state

    def _rivals_of(self, inits: Integers, theta: Floats) -> list[tuple[FieldRival, Any]]:
        """Each rival that is among `inits`, with its lanes."""
        codes = np.unique(inits[inits >= RIVAL])
        rivals = self._rivals(theta) if len(codes) else []
        return [(rivals[code - RIVAL], _BITS[inits == code].sum()) for code in codes]

    def _rivals(self, theta: Floats) -> list[FieldRival]:
        natural, columns = self._natural(theta), self._layout.columns
        log_odds = (natural[:-1] @ columns + natural[-1] / 2 * columns[-1])[self._positions]
        levels = np.column_stack([0 * log_odds, log_odds])
        return self._general.rivals.at(levels) if self._general else []

    def count_rivals(self, theta: Floats) -> int:
        return len(self._rivals(theta))

    def relax(self, state: Array, theta: Floats, steps: int, rng: np.random.Generator) -> Floats:
        layout = self._layout._replace(swap=False)
        return _scans(layout, self._natural(theta[None]), state, steps, rng)[0]

    def rival_bounds(self, state: Array, inits: Integers, theta: Floats) -> Floats:
        """As `CategoricalSampler.rival_bounds`."""
        mirrored, bounds = state.copy(), np.full((LANES, 2), np.inf)
        for rival, lanes in self._rivals_of(inits, theta):
            mirrored[self._positions[rival.sites]] ^= lanes
            bounds[_BITS & lanes != 0, 0] = rival.log_copies
        bounds[:, 0] += self._natural(theta) @ (self._raw(state) - self._raw(mirrored))
        return bounds

    @property
    def biased_cost(self) -> float | None:
        return self._general.cost if self._general else None

    @cached_property
    def biased(self) -> BiasedSampler:
        assert self._general is not None
        return self._general.make()

    def advance(self, state: Array, thetas: Floats, steps: int, rng: np.random.Generator) -> Floats:
        return _scans(self._layout, self._natural(thetas), state, steps, rng)[0]

    @property
    def control_cost(self) -> float:
        return _CONTROL_COST

    def advance_controlled(
        self, state: Array, psi: Floats, theta: Floats, steps: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        weights = self._controls.at(self._natural(theta), self._natural(psi))
        return _scans(self._layout, self._natural(psi[None]), state, steps, rng, weights)

    def controlled_slopes(
        self, state: Array, node: PathNode, steps: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        weights = self._controls.at(natural := self._natural(node.theta))
        found, controls = _scans(self._layout, natural[None], state, steps, rng, weights)
        return (node.top - node.bottom) @ found, controls

    @cached_property
    def _controls(self) -> PackedControls:
        return PackedControls(self._layout, self._data)

    def chances(self, state: Array, theta: Floats) -> Iterator[tuple[slice, Array, Array]]:
        """Runs of sites, with each replica's chances of a 1 given the neighbours, and their
        sums."""
        given = NO_RESIDUALS._replace(natural=self._natural(theta))
        table = self._chance_table(given.natural)
        for first in range(0, len(state), _CHANCES_AT_ONCE):
            sites = np.array(self._positions[first : first + _CHANCES_AT_ONCE])
            out = np.empty((2, len(sites), LANES), np.float32)
            site_chances(self._layout, given, table, state, sites, out)
            yield slice(first, first + len(sites)), out[0], out[1]

    @cached_property
    def _chance_table(self) -> LastValue:
        return LastValue(partial(_chance_table, self._layout))

    @property
    def per_replica(self) -> ChainSize:
        return ChainSize(LANES, _PER_REPLICA_COST * self.cost)

    def _raw(self, state: Array) -> Floats:
        raw = np.empty((len(self._layout.totals) + 1, LANES))
        kernels.measure(self._layout, state, raw)
        return raw

    def advance_per_replica(
        self, state: Array, thetas: Floats, steps: int, rng: np.random.Generator
    ) -> Floats:
        layout = self._layout
        naturals = self._natural(thetas)
        table = per_replica_gibbs.tabulate(layout, naturals)
        per_replica_gibbs.scan(layout, naturals, table, state[None], _seeds(rng), steps)
        raw = self._raw(state).T
        if layout.swap:
            extra_pairs = layout.totals[-1] / 2 - raw[:, -2]
            changes = np.column_stack([layout.totals - 2 * raw[:, :-1], extra_pairs])
            is_swapped = (naturals * changes).sum(axis=1) > rng.logistic(size=LANES)
            state ^= _BITS[is_swapped].sum()
            raw += changes * is_swapped[:, None]
        return raw @ layout.recode.T + layout.shift

    def draw_perfectly(
        self, thetas: Floats, past: int, rng: np.random.Generator
    ) -> tuple[Array, Floats, int] | None:
        """Propp and Wilson's coupling from the past."""
        layout, stretches = self._layout, [(_seeds(rng), past)]
        naturals = self._natural(thetas)
        table = per_replica_gibbs.tabulate(layout, naturals)
        while past <= np.clip(_COUPLING_WORK // (4 * self.per_replica.cost), *_COUPLING_SCANS):
            fields = np.outer([_BITS.sum(), np.uint64(0)], np.ones(len(self._data), np.uint64))
            for seeds, scans in reversed(stretches):
                per_replica_gibbs.scan(layout, naturals, table, fields, seeds.copy(), scans)
                fields = fields[:1] if (fields[0] == fields[-1]).all() else fields
            if len(fields) == 1:
                return fields[0], self._raw(fields[0]).T @ layout.recode.T + layout.shift, past
            stretches.append((_seeds(rng), past))
            past *= 2
        return None

    def copy_replicas(self, source: Array, chosen: Array, target: Array) -> None:
        target ^= (target ^ source) & _BITS[chosen].sum()

    def prepare(self, parameters: int) -> None:
        compile_by_running(self, parameters)

    def draw_exactly(self, theta: Floats, rng: np.random.Generator) -> tuple[Array, Floats]:
        state, statistics, _ = self.propose(theta, rng)
        return state, statistics

    def propose(self, theta: Floats, rng: np.random.Generator) -> tuple[Array, Floats, Floats]:
        """Independent sites, each given its observed neighbours: the pseudo-likelihood."""
        layout = self._layout
        natural = self._natural(theta)
        log_odds = frozen(natural[:-1] @ layout.columns + natural[-1] * self._data_sums)
        log_normalisers = np.logaddexp(0, log_odds)
        state = np.empty(len(log_odds), np.uint64)
        kernels.draw_independent(np.exp(log_odds - log_normalisers), state, _seeds(rng))
        log_density = np.empty(LANES)
        kernels.sum_where_one(state, log_odds, log_density)
        raw = self._raw(state)
        statistics = layout.recode @ raw + layout.shift[:, None]
        # An offset is part of the measure against which the density is taken.
        log_density -= self._pinned @ raw - self._pinned[:-1] @ layout.columns @ self._data
        return state, statistics, log_density - log_normalisers.sum()

    def copy_replica(self, source: Array, replica: int, target: Array, slot: int) -> None:
        target &= ~_BITS[slot]
        target |= (source & _BITS[replica] != 0) * _BITS[slot]

    def export(self, state: Array, replicas: int) -> Array:
        in_order = state[self._positions]
        return np.stack([np.packbits(in_order & bit != 0) for bit in _BITS[:replicas]])
