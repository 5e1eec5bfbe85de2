"""Statistics laid out as the arrays that the general kernels read."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from distmcml.arrays import Array, Floats, Integers
from distmcml.errors import InputError
from distmcml.models.ergm import counts
from distmcml.models.ergm.census import Census
from distmcml.models.ergm.change_functions import address_of
from distmcml.models.ergm.compiled_formula import as_pairs, columns_at, read_only
from distmcml.models.ergm.constraints import Constraints
from distmcml.models.ergm.derived import THRESHOLD, Derivation, Nonlinear, Placed, by_membership
from distmcml.models.ergm.general import kernels
from distmcml.models.ergm.general.graphs import Terms
from distmcml.models.ergm.network import Network
from distmcml.models.ergm.parts import DyadicTerm, HistogramTerm, Statistic, UserTerm
from distmcml.models.ergm.valued import ValuedTerm

MOST_DYADS = 20_000_000
Path = tuple[Derivation, ...]
_MIXERS = np.uint64(0x9E3779B97F4A7C15), np.uint64(29)


def as_ties(edges: Integers, value: int = 1) -> Integers:
    """With a third column, which is this `value` unless they have one."""
    return as_pairs(edges if edges.shape[1] > 2 else np.insert(edges, 2, value, axis=1))


def _follow(path: Path, pairs: Integers) -> tuple[Integers, Floats]:
    """The dyads of a view that the network's bear on, and the last derivation's effects."""
    effects = np.ones(len(pairs))
    for derivation in path:
        pairs, own = derivation.follow(pairs)
        effects = own * (effects != 0)
    return pairs, effects


def _classify(columns: Iterator[Array], count: int) -> tuple[Integers, Integers]:
    """A first row of each kind, and each row's kind. Hashes spare holding the columns together."""
    hashes = np.zeros(count, np.uint64)
    for column in columns:
        hashes = (hashes ^ (column + 0.0).view(np.uint64)) * _MIXERS[0]
        hashes = (hashes ^ hashes >> _MIXERS[1]) * _MIXERS[0]
        hashes ^= hashes >> _MIXERS[1]
    firsts, kinds = np.unique(hashes, return_index=True, return_inverse=True)[1:]
    # In the order of the dyads, so that the units of a covariate change nothing.
    return np.sort(firsts), np.argsort(np.argsort(firsts))[kinds].astype(np.int32)


class _Slots:
    """Some columns, taken apart. The arguments of nonlinear parts get slots after theirs."""

    def __init__(self, columns: Sequence[Statistic]) -> None:
        self.count = len(columns)
        self.dyadic: list[tuple[int, Placed]] = []
        self.others: list[tuple[int, Placed]] = []
        self.functions: list[tuple[int, int, int, int, float, float]] = []
        for slot, each in enumerate(columns):
            self._add(slot, each)

    def _argument(self, given: Statistic | float) -> int:
        if not isinstance(given, Statistic):
            return -1
        slot, self.count = self.count, self.count + 1
        self._add(slot, given)
        return slot

    def _add(self, slot: int, statistic: Statistic) -> None:
        for part in statistic.parts:
            if isinstance(part, Nonlinear):
                slots = self._argument(part.first), self._argument(part.second)
                number = 0.0 if isinstance(part.second, Statistic) else part.second
                self.functions.append((slot, part.function, *slots, part.factor, number))
                continue
            placed = part if isinstance(part, Placed) else Placed(part)
            if isinstance(placed.part, UserTerm):
                raise InputError(
                    "A term of your own cannot go with operators, values, several networks or a "
                    "constraint that holds edges or degrees."
                )
            (self.dyadic if isinstance(placed.part, DyadicTerm) else self.others).append(
                (slot, placed)
            )


class GeneralFormula:
    """As `CompiledFormula`, for any parts. It lists the dyads, so its memory follows their number.

    Attributes
    ----------
    dyads, classes : ndarray, shapes (dyads, 2) and (dyads,)
    examples : ndarray, shape (classes, 2)
    is_fixed, is_unknown : ndarray of bool, shape (classes,)
    largest : int
        The largest value of a dyad.
    """

    def __init__(
        self, network: Network, statistics: Sequence[Statistic], constraints: Constraints
    ) -> None:
        if network.dyad_count > MOST_DYADS:
            raise InputError(
                f"This model's terms or constraints need a list of its {network.dyad_count:,} "
                f"dyads, and the limit is {MOST_DYADS:,}. The manual's page on ERGMs says which do."
            )
        self.network, self._statistics = network, statistics
        self._starts = [each.curve.start for each in statistics if each.curve]
        self.width = self.weights_size = len(columns := self.columns(self._starts))
        self.largest, self._slots = (
            network.reference.high if network.reference else 1,
            _Slots(columns),
        )
        paths = [each.derivations for _, each in (*self._slots.dyadic, *self._slots.others)]
        self._paths: list[Path] = list(
            dict.fromkeys([(), *(path[: k + 1] for path in paths for k in range(len(path)))])
        )
        self.dyads, unknown = network.all_dyads(), by_membership(network, network.unknown, 0, 1)
        marks: list[Callable[[Integers], Array]] = [
            constraints.is_fixed,
            lambda x: unknown.at(*x.T),
        ]
        # The proposals tell these apart, even if no term does.
        marks.append(lambda x: network.by_network()[network.network_of[x[:, 0]]])
        if (previous := network.previous) is not None:
            marks.append(lambda x: by_membership(network, previous, 0, 1).at(*x.T))
        features = (*self._features(), *marks)
        firsts, self.classes = _classify((each(self.dyads) for each in features), len(self.dyads))
        self.examples = self.dyads[firsts]
        self.is_fixed, self.is_unknown = (each(self.examples) != 0 for each in marks[:2])

    def __getstate__(self) -> dict[str, Any]:
        """The tables hold addresses of functions in this process, so each worker makes its own."""
        return {k: x for k, x in vars(self).items() if k not in ("_first_tables", "_shared")}

    def columns(self, decays: Sequence[float]) -> list[Statistic]:
        return columns_at(self._statistics, decays)

    @property
    def parts(self) -> list[Any]:
        """Those that are not dyad-independent."""
        return [each.part for _, each in self._slots.others]

    def _numbers(self, path: Path) -> Integers:
        """A view's number for each node."""
        numbers: Integers = np.arange(self.network.size)
        for nodes in (each.nodes for each in path if each.nodes is not None):
            numbers = np.where(numbers < 0, -1, nodes[numbers])
        return numbers

    def _effects(self, path: Path, pairs: Integers) -> Floats:
        own, effects = _follow(path, pairs)
        return np.asarray(effects * (1 + (own[:, 0] != self._numbers(path)[pairs[:, 0]])))

    def _values(self, placed: Placed, pairs: Integers) -> Floats:
        own, effects = _follow(placed.derivations, pairs)
        weights = self._weights(placed)[self.network.network_of[pairs[:, 0]]]
        return np.asarray(placed.part.at(*own.T) * (effects != 0) * weights)

    def _weights(self, placed: Placed) -> Floats:
        return np.ones(self.network.network_count) if placed.weights is None else placed.weights

    def _features(self) -> Iterator[Callable[[Integers], Floats]]:
        """Functions of dyads: each view's effects, and then each dyadic part's values."""
        yield from (lambda x, path=path: self._effects(path, x) for path in self._paths)
        yield from (lambda x, own=own: self._values(own, x) for _, own in self._slots.dyadic)

    @cached_property
    def _cells(self) -> tuple[Integers, Integers, Integers]:
        """The first three of `Terms`."""
        network, within = self.network, self.network.network_of
        widths = network.by_network(network.heads).astype(np.int64)
        columns = np.cumsum(network.heads) - 1 - (np.cumsum(widths) - widths)[within]
        lengths = widths[within] * network.tails
        starts, cells = np.cumsum(lengths) - lengths, np.full(lengths.sum(), -1, np.int32)
        for tails, heads in (self.dyads.T, self.dyads.T[::-1])[: 2 - network.has_arcs]:
            cells[starts[tails] + columns[heads]] = self.classes
        return starts, np.maximum(columns, 0), cells

    def classes_of(self, pairs: Integers) -> Integers:
        starts, columns, cells = self._cells
        return cells[starts[pairs[:, 0]] + columns[pairs[:, 1]]]

    @cached_property
    def _shared(self) -> dict[str, Any]:
        """The arrays of `Terms` that no decay changes."""
        network, slots, paths = self.network, self._slots, self._paths
        features = np.column_stack([each(self.examples) for each in self._features()])
        counted = [each.part for _, each in slots.dyadic]
        counted += [path[-1].effect for path in paths[1:] if path[-1].rule == THRESHOLD]
        values, tests = np.arange(self.largest + 1), iter(range(len(slots.dyadic), len(counted)))
        sizes = np.bincount(
            [paths.index(x.derivations) for _, x in slots.others], minlength=len(paths)
        )
        firsts, views, initial = np.cumsum(sizes) - sizes, [], [np.zeros((0, 3), int)]
        firsts[0] = sum(isinstance(part, ValuedTerm) for part in self.parts)
        censuses: dict[Path, Census] = {(): Census(network, network.edges[:0])}
        for view, (path, first, last) in enumerate(
            zip(paths, firsts, np.cumsum(sizes), strict=True)
        ):
            rule = path[-1].rule if path else 0
            if path:
                censuses[path] = path[-1].census(censuses[path[:-1]])
                initial.append(np.insert(censuses[path].edges, 0, view, axis=1))
            own, test = censuses[path].network, next(tests) if rule == THRESHOLD else 0
            views.append(
                (paths.index(path[:-1]), rule, test, own.size, own.size * own.has_arcs, first, last)
            )
        measures = [
            (slot, paths.index(x.derivations), k) for k, (slot, x) in enumerate(slots.dyadic)
        ]
        functions = np.array(slots.functions, float).reshape(-1, 6)
        return dict(zip(("row_starts", "columns", "classes"), self._cells, strict=True)) | {
            "network_of": network.network_of.astype(np.int64),
            "effects": features[:, : len(paths)].astype(np.int8),
            "rows": features[:, len(paths) :],
            "measures": np.array(measures, np.int64).reshape(-1, 3),
            "transforms": np.array([x.counts(values) for x in counted]).reshape(-1, len(values)),
            "reference": network.reference.log_weights() if network.reference else np.zeros(2),
            "views": np.array(views, np.int64),
            "nodes": np.array([self._numbers(path) for path in paths], np.int64),
            "initial": np.concatenate(initial).astype(np.int64),
            "functions": functions[:, :4].astype(np.int64),
            "numbers": functions[:, 4:],
        }

    def _dispatch(self, placed: Placed) -> tuple[int, Floats, float]:
        """A part's address or kind, its codes and its factor."""
        part, network = (
            placed.part,
            placed.derivations[-1].network if placed.derivations else self.network,
        )
        if isinstance(part, ValuedTerm):
            return part.kind, part.codes, part.factor
        if isinstance(part, HistogramTerm):
            function, codes = counts.uncached(part, network.size)
            return address_of(function) if function else 0, codes, 1.0
        return address_of(part.change), part.codes, part.factor

    def _tables_for(self, decays: Sequence[float]) -> Terms:
        slots, network = _Slots(self.columns(decays)), self.network
        order = sorted(
            slots.others,
            key=lambda x: (
                self._paths.index(x[1].derivations),
                not isinstance(x[1].part, ValuedTerm),
            ),
        )
        found, origin = [self._dispatch(placed) for _, placed in order], np.zeros(slots.count)
        ends, empty = (
            np.cumsum([0, *(len(x[1]) for x in found)]),
            Census(network, network.edges[:0]),
        )
        for slot, placed in (*slots.dyadic, *slots.others):
            origin[slot] += placed.statistic(empty)
        parts = [(order[k][0], found[k][0], ends[k], ends[k + 1]) for k in range(len(order))]
        weights = [
            self._weights(placed) * x[2] for (_, placed), x in zip(order, found, strict=True)
        ]
        return read_only(
            Terms(
                **self._shared,
                parts=np.array(parts, np.int64).reshape(-1, 4),
                weights=np.array(weights, float).reshape(-1, network.network_count),
                codes=np.concatenate([np.zeros(0), *(x[1] for x in found)]),
                origin=origin,
            )
        )

    @cached_property
    def _first_tables(self) -> Terms:
        return self._tables_for(self._starts)

    def tables(self, decays: Sequence[float] = ()) -> Terms:
        return self._tables_for(decays) if len(decays) else self._first_tables

    def _tried(self, tables: Terms, ties: Integers, changes: Integers, keeps: bool) -> Floats:
        out, room = np.empty((len(changes) + 1, self.width)), min(len(changes), len(self.dyads))
        kernels.try_changes(
            tables, as_ties(ties), as_ties(changes, kernels.TOGGLE), keeps, room * keeps, out
        )
        return out

    def trace(self, tables: Terms, ties: Integers, toggled: Integers | None = None) -> Floats:
        """The columns of a network; then the same after each toggle."""
        return self._tried(tables, ties, ties[:0] if toggled is None else toggled, True)

    def changes(self, tables: Terms, ties: Integers, changes: Integers) -> Floats:
        """What each change, by itself, would add to the columns. It is a toggle, unless a third
        column has the new value."""
        return self._tried(tables, ties, changes, False)[1:]

    def log_odds(self, tables: Terms, etas: Floats, edges: Integers, pairs: Integers) -> Floats:
        """Of a tie against none, as if every dyad were free: shape (pairs, θ)."""
        keys = self.network.keys
        signs = np.where(np.isin(keys(pairs), keys(edges[:, :2])), -1, 1)
        return np.asarray(self.changes(tables, edges, pairs) * signs[:, None] @ etas.T)
