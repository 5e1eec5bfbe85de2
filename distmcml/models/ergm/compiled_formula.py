"""Statistics laid out as the arrays that the kernels read."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from distmcml.arrays import Floats, Integers, distinct_rows, frozen
from distmcml.errors import InputError
from distmcml.models.ergm import kernels
from distmcml.models.ergm.census import DEGREES, DYADWISE, EDGEWISE, OUT, PATHS
from distmcml.models.ergm.changes import TermArrays, Weights
from distmcml.models.ergm.network import Network
from distmcml.models.ergm.parts import MATRIX, DyadicTerm, HistogramTerm, IncrementalTerm, Statistic

_MAX_TYPES = 256
# Above this mean degree, a matrix finds shared partners faster than searching the lists does.
_DENSE_DEGREE = 10
_T = TypeVar("_T", bound=tuple[Any, ...])


def read_only(fields: _T) -> _T:
    """So that the kernels see one type of array, wherever it came from."""
    made = (frozen(np.ascontiguousarray(f)) if isinstance(f, np.ndarray) else f for f in fields)
    return type(fields)(*made)


def split_types(types: Integers, part: DyadicTerm) -> Integers:
    """`types`, divided until the part tells no two nodes of one type apart."""
    ends = np.nan_to_num(np.column_stack([part.first, part.second]), nan=-1)
    return distinct_rows(np.column_stack([ends, types]))[1]


class Blocks(NamedTuple):
    """The dyads between each two types of node. `table` is as `Moves.blocks`."""

    members: Integers
    table: Integers
    sizes: Floats

    @classmethod
    def of(cls, network: Network, types: Integers) -> "Blocks":
        members, counts = np.argsort(types, kind="stable").astype(np.int32), np.bincount(types)
        firsts = np.cumsum(counts) - counts
        one, two = np.indices((len(counts),) * 2).reshape(2, -1)
        sizes = (
            counts[one]
            * (counts[two] - (one == two))
            / np.where((one == two) & (not network.has_arcs), 2, 1)
        )
        kept = network.tails[members[firsts[one]]] & network.heads[members[firsts[two]]]
        kept &= (sizes > 0) & (network.has_arcs | (one <= two))
        table = np.column_stack([firsts[one], counts[one], firsts[two], counts[two]])
        return cls(members, table[kept].astype(np.int32), sizes[kept])

    def examples(self) -> Integers:
        """A pair from each block."""
        return self.members[self.table[:, ::2]]


class Tables(NamedTuple):
    """The histogram parts of a formula, at given decays.

    Each row of `values` has what a count of one more adds to a part, or the part's value for a new
    edge. That row of `routes` has the part's number, and the table of `Weights` that it enters.
    """

    scales: kernels.Scales
    values: Floats
    routes: Integers


class CompiledFormula:
    """Statistics as arrays, and the calls of the kernels that measure them.

    Its *columns* are the statistics, and then the first two derivatives in the decay of each one
    whose decay is estimated.
    """

    def __init__(self, network: Network, statistics: Sequence[Statistic]) -> None:
        self.network, self._statistics = network, statistics
        columns = self.columns([each.curve.start for each in statistics if each.curve])
        self.width = len(columns)
        owned = [(column, part) for column, each in enumerate(columns) for part in each.parts]
        self.types: Integers = network.is_second.astype(np.int64)
        typed: list[tuple[int, DyadicTerm]] = []
        self._unclassed: list[DyadicTerm] = []
        unclassed_columns = []
        for column, part in owned:
            if isinstance(part, DyadicTerm):
                if (finer := split_types(self.types, part)).max() < _MAX_TYPES:
                    self.types = finer
                    typed.append((column, part))
                else:
                    self._unclassed.append(part)
                    unclassed_columns.append(column)
        examples = np.unique(self.types, return_index=True)[1]
        tails, heads = examples[np.indices((len(examples),) * 2).reshape(2, -1)]
        values = [part.at(tails, heads) for _, part in typed]
        rows, self._classes = distinct_rows(np.column_stack([*values, np.zeros(len(tails))]))
        self._rows = rows[:, :-1]
        self._incremental = [part for _, part in owned if isinstance(part, IncrementalTerm)]
        self._histogram_parts = [part for _, part in owned if isinstance(part, HistogramTerm)]
        # The column that each measure of the kernels adds to.
        self._owners = np.array(
            [column for column, _ in typed]
            + unclassed_columns
            + [
                c
                for kind in (IncrementalTerm, HistogramTerm)
                for c, part in owned
                if isinstance(part, kind)
            ],
            np.int64,
        )
        self._to_owners = np.eye(self.width)[self._owners]
        self._factors = np.ones(len(self._owners))
        scaled = [part.factor for part in self._unclassed] + [
            part.factor for part in self._incremental
        ]
        self._factors[len(typed) : len(typed) + len(scaled)] = scaled
        self._counts = list(
            dict.fromkeys(map(_count_of, sorted(self._histogram_parts, key=_is_dyadwise)))
        )
        self._counts = [
            *((count, "OTP") for count in DEGREES),
            *(c for c in self._counts if c[0] not in DEGREES),
        ]

    def __getstate__(self) -> dict[str, Any]:
        """`arrays` holds addresses of functions in this process, so each worker makes its own."""
        return {
            name: value
            for name, value in vars(self).items()
            if name not in ("arrays", "_first_tables")
        }

    def columns(self, decays: Sequence[float]) -> list[Statistic]:
        return columns_at(self._statistics, decays)

    @property
    def parts(self) -> list[DyadicTerm | IncrementalTerm | HistogramTerm]:
        """Those that cost time at every proposal."""
        return [*self._unclassed, *self._incremental, *self._histogram_parts]

    @property
    def varying_columns(self) -> Integers:
        """Those whose change statistic is not fixed by a dyad's class."""
        return np.unique(self._owners[self._rows.shape[1] :])

    def _list_offsets(self, count: str) -> Integers:
        inward = self.network.size * self.network.has_arcs
        paths = [PATHS[path] for kind, path in self._counts if kind == count]
        return np.array(
            [[inward * (way != OUT) for way in path] for path in paths], np.int64
        ).reshape(-1, 2)

    @cached_property
    def arrays(self) -> TermArrays:
        network, size, unclassed = self.network, self.network.size, self._unclassed
        matrices = [part.matrix for part in unclassed if part.kind == MATRIX]
        indices = np.cumsum([part.kind == MATRIX for part in unclassed]) - 1
        stacked = np.zeros((len(matrices), *[max(map(len, matrices), default=0)] * 2))
        for target, matrix in zip(stacked, matrices, strict=True):
            target[: len(matrix), : len(matrix)] = matrix
        choices = np.arange(size + 1.0) - (not network.has_arcs)
        mean_degree = len(network.edges) / size * (1 if network.has_arcs else 2)
        arrays = TermArrays(
            nodes=size,
            inward=size * network.has_arcs,
            is_dense=size <= kernels.DENSE_NODES and mean_degree > _DENSE_DEGREE,
            has_degrees=any(part.count in DEGREES for part in self._histogram_parts),
            has_general_parts=bool(
                unclassed or self._incremental or len(self._list_offsets(DYADWISE))
            ),
            type_count=int(self.types.max()) + 1,
            types=self.types.astype(np.uint8),
            classes=self._classes.astype(np.uint16),
            dyadic=np.array(
                [(p.kind, p.power, k) for p, k in zip(unclassed, indices, strict=True)], float
            ).reshape(-1, 3),
            ends=np.array([(part.first, part.second) for part in unclassed]).reshape(-1, 2, size),
            matrices=stacked,
            edgewise=self._list_offsets(EDGEWISE),
            dyadwise=self._list_offsets(DYADWISE),
            incremental=np.array(
                [(*part.dispatch(), len(part.codes)) for part in self._incremental], np.int64
            ).reshape(-1, 3),
            codes=_padded([part.codes for part in self._incremental]),
            inverse=1 / np.maximum(choices, 1),
        )
        return read_only(arrays)

    def classes_of(self, pairs: Integers) -> Integers:
        tails, heads = self.types[pairs].T
        return self._classes[tails * (self.types.max() + 1) + heads]

    def tables(self, decays: Sequence[float] = ()) -> Tables:
        return self._tables_for(decays) if len(decays) else self._first_tables

    @cached_property
    def _first_tables(self) -> Tables:
        return self._tables_for(())

    def _tables_for(self, decays: Sequence[float]) -> Tables:
        histogram_parts = self._histogram_parts
        if len(decays):
            parts = (part for each in self.columns(decays) for part in each.parts)
            histogram_parts = [part for part in parts if isinstance(part, HistogramTerm)]
        values = np.array([part.table for part in histogram_parts]).reshape(
            -1, 2 * self.network.size
        )
        is_per_edge = np.array([part.count == EDGEWISE for part in histogram_parts], bool)[:, None]
        levels = np.where(is_per_edge, values, values - values[:, :1])
        counts = np.array(
            [self._counts.index(_count_of(part)) for part in histogram_parts], np.int64
        )
        scales = read_only(kernels.Scales(self._rows, levels, counts))
        gains, rows = np.diff(values, append=values[:, -1:]), np.flatnonzero(is_per_edge)
        indices = np.append(counts, counts[rows] + len(self._counts) - len(DEGREES))
        routes = np.column_stack([np.append(np.arange(len(counts)), rows), indices])
        entries = np.vstack([gains, levels[rows]])
        changing = np.flatnonzero((entries != entries[:, -1:]).any(axis=0))
        return read_only(Tables(scales, entries[:, : changing.max(initial=0) + 2], routes))

    @property
    def weights_size(self) -> int:
        """The numbers in the weights of one θ."""
        return 2 * len(self._rows) + 2 * self.network.size * (
            len(self._counts) + len(self._list_offsets(EDGEWISE))
        )

    def by_measure(self, etas: Floats) -> Floats:
        """The coefficients of the kernels' measures, from those of the columns."""
        return etas[..., self._owners] * self._factors

    def weights(self, tables: Tables, etas: Floats) -> Weights:
        """`etas` has the columns' coefficients, in a row for each θ."""
        by_measure, first = self.by_measure(etas), self._rows.shape[1]
        last = first + len(self._unclassed) + len(self._incremental)
        logs, others = by_measure[:, :first] @ self._rows.T, by_measure[:, first:last]
        count = len(self._counts) + len(self.arrays.edgewise)
        if len(tables.routes):
            given = np.array(by_measure, order="C"), last, tables.values, tables.routes, count
            mixed, odds = kernels.mix_tables(*given)
        else:
            mixed = np.zeros((len(etas), count, tables.values.shape[1]))
            odds = mixed + 1
        with np.errstate(over="ignore"):
            return read_only(Weights(logs, np.exp(logs), mixed, odds, others))

    def unclassed_bound(self, weights: Weights) -> float:
        """The most that the dyadic parts outside the classes can add to a log-odds."""
        pairs = zip(self._unclassed, weights.others[0], strict=False)
        return float(sum((weight * part.extremes()).max() for part, weight in pairs))

    def empty_measures(self, *shape: int) -> Floats:
        """Room for the kernels' measures."""
        return np.empty((*shape, len(self._owners)))

    def to_columns(self, measures: Floats) -> Floats:
        if np.isnan(measures).any():
            raise InputError(
                "A term's change function raised an error, or gave a number that is not finite. "
                "Call it from Python on a few graphs to see why."
            )
        return (measures * self._factors) @ self._to_owners

    def trace(self, tables: Tables, edges: Integers, toggled: Integers | None = None) -> Floats:
        """The columns of a graph, less those of the empty one; then the same after each toggle."""
        toggled = edges[:0] if toggled is None else toggled
        out = self.empty_measures(len(toggled) + 1)
        kernels.trace(self.arrays, tables.scales, as_pairs(edges), as_pairs(toggled), out)
        return self.to_columns(out)

    def log_odds(self, tables: Tables, etas: Floats, edges: Integers, pairs: Integers) -> Floats:
        """Shape (pairs, θ). With unit vectors for `etas`, these are the change statistics."""
        out, pairs = np.empty((len(pairs), len(etas) + 1)), as_pairs(pairs)
        kernels.log_odds(self.arrays, self.weights(tables, etas), as_pairs(edges), pairs, out)
        return out[:, :-1]


def columns_at(statistics: Sequence[Statistic], decays: Sequence[float]) -> list[Statistic]:
    """The statistics, and then two derivatives of each one whose decay is estimated."""
    rest = iter(decays)
    plain = [each.at_decay(next(rest)) if each.curve else each for each in statistics]
    curved = zip((each for each in statistics if each.curve), decays, strict=True)
    return plain + [each.at_decay(decay, k) for each, decay in curved for k in (1, 2)]


def as_pairs(pairs: Integers) -> Integers:
    """Of the one type that the kernels take and make."""
    return np.array(pairs, np.int32, order="C")


def _padded(rows: Sequence[Floats]) -> Floats:
    table = np.zeros((len(rows), max(map(len, rows), default=0)))
    for target, row in zip(table, rows, strict=True):
        target[: len(row)] = row
    return table


def _count_of(part: HistogramTerm) -> tuple[str, str]:
    return part.count, part.path


def _is_dyadwise(part: HistogramTerm) -> bool:
    return part.count == DYADWISE
