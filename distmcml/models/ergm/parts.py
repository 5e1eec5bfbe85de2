"""The kinds of part that every statistic is a sum of.

The kernels read a part as data, so a new formula needs no compilation. Each part also has:

- `statistic(census)`, its value on a graph, found without the kernels;
- `times(factor)`, the part multiplied by a number;
- `change_signs(nodes)`, which has 1 if a new edge may raise it, and -1 if one may lower it.

The three that are defined here are those that `CompiledFormula` takes. They have besides:

- `on_complete_graph(network)`, its value with every possible edge, or None if it cannot say;
- `cost`, its work at each proposal, in the units of `Sampler.cost`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from distmcml.arrays import Floats, Integers, distinct_rows
from distmcml.errors import InputError
from distmcml.models.ergm.census import EDGEWISE, Census, complete_histogram, populations
from distmcml.models.ergm.change_functions import address_of
from distmcml.models.ergm.custom import Term
from distmcml.models.ergm.lists import AdjacencyLists, edge_id, length, neighbour
from distmcml.models.ergm.network import Network

SUM, PRODUCT, CROSS, SAME, ABSDIFF, MATRIX = range(6)
MUTUAL, TAIL_STARS, HEAD_STARS, CUSTOM, COMPILED = range(5)
_LARGEST_TABLE, _CELLS_AT_ONCE = 10_000, 1 << 21


class Part(Protocol):
    def statistic(self, census: Census) -> float: ...

    def times(self, factor: float) -> "Part": ...

    def change_signs(self, nodes: int) -> set[int]: ...


def _signs(changes: Floats) -> set[int]:
    return {sign for sign in (-1, 1) if (sign * changes > 0).any()}


@dataclass(frozen=True, eq=False)
class Entries:
    """A function of dyads: the matrix's entry at the `places` of the two ends."""

    matrix: Floats
    places: Integers

    def __call__(self, tails: Integers, heads: Integers) -> Floats:
        return np.asarray(self.matrix[self.places[tails], self.places[heads]])


@dataclass(frozen=True, eq=False)
class DyadicTerm:
    """The sum over edges of a function of `first` at the tail and `second` at the head.

    For a = first[tail] and b = second[head], the `kind` SUM is a + b, SAME is whether a = b, and
    ABSDIFF is |a - b|^power. PRODUCT is a·b, and CROSS adds that with the ends swapped; for both, a
    and b must be 0 or 1. MATRIX is any `function` of the tails and the heads, and `first` then
    numbers the types of node that it tells apart.

    Attributes
    ----------
    factor : float
        Multiplies each edge's share.
    constant : float or ndarray, shape (networks,)
        The value of the empty graph.
    transform : callable, optional
        For valued ties: an edge of value y counts g(y) - g(0) times, and not once.
    """

    kind: int
    first: Floats
    second: Floats
    power: float = 1.0
    function: Callable[[Integers, Integers], Floats] | None = None
    factor: float = 1.0
    constant: Floats | float = 0.0
    transform: Callable[[Floats], Any] | None = None
    cost: ClassVar[float] = 0.25

    @classmethod
    def of(cls, function: Callable[[Integers, Integers], Floats], *marks: Floats) -> "DyadicTerm":
        """For a `function` that depends on a node only through these arrays over the nodes."""
        types = distinct_rows(np.nan_to_num(np.column_stack(marks), nan=-np.pi))[1] * 1.0
        return cls(MATRIX, types, types, function=function)

    def at(self, tails: Integers, heads: Integers) -> Floats:
        return self.factor * self._unscaled(tails, heads)

    def _unscaled(self, tails: Integers, heads: Integers) -> Floats:
        if self.function is not None:
            return self.function(tails, heads)
        first, second = self.first[tails], self.second[heads]
        if self.kind == SUM:
            return first + second
        if self.kind == SAME:
            return (first == second) * 1.0
        if self.kind == ABSDIFF:
            return np.abs(first - second) ** self.power
        return first * second + (self.kind == CROSS) * self.first[heads] * self.second[tails]

    @cached_property
    def matrix(self) -> Floats:
        """The `function` at each pair of types."""
        examples = np.unique(self.first, return_index=True)[1]
        if isinstance(given := self.function, Entries) and np.array_equal(
            given.places[examples], range(len(given.matrix))
        ):
            return given.matrix
        if (size := len(examples)) > _LARGEST_TABLE:
            raise InputError(
                f"A term tells {size:,} kinds of node apart, and the limit for it is "
                f"{_LARGEST_TABLE:,}. Round the attribute."
            )
        pieces = np.array_split(examples, 1 + size**2 // _CELLS_AT_ONCE)
        cells = [
            self._unscaled(np.repeat(own, size), np.tile(examples, len(own))) for own in pieces
        ]
        return np.concatenate(cells).reshape(size, size) * 1.0

    def extremes(self) -> Floats:
        """Bounds on its value at any dyad, without the `factor`."""
        if self.kind == MATRIX:
            return np.array([self.matrix.min(), self.matrix.max()])
        if self.kind == SUM:
            return np.array(
                [self.first.min() + self.second.min(), self.first.max() + self.second.max()]
            )
        return np.array([0, np.ptp(self.first) ** self.power if self.kind == ABSDIFF else 1])

    def counts(self, values: Integers) -> Floats:
        """How many times a dyad of each value counts."""
        if self.transform is None:
            return (values > 0) * 1.0
        found = np.asarray(self.transform(np.append(values, 0.0)), float)
        return np.asarray(found[:-1] - found[-1])

    def statistic(self, census: Census) -> float:
        shares = self.at(*census.edges.T) * self.counts(census.values)
        return float(shares.sum() + np.sum(self.constant))

    def times(self, factor: float) -> "DyadicTerm":
        return replace(self, factor=self.factor * factor, constant=self.constant * factor)

    def on_complete_graph(self, network: Network) -> float | None:
        """None unless it is constant. Only a part of a dyad-dependent statistic is asked."""
        low, high = self.factor * self.extremes()
        return float(low * network.dyad_count + np.sum(self.constant)) if low == high else None

    def change_signs(self, nodes: int) -> set[int]:
        return _signs(self.factor * self.extremes())


@dataclass(frozen=True, eq=False)
class HistogramTerm:
    """The sum of `table[k]` over nodes of degree k, or edges or dyads with k shared partners."""

    count: str
    table: Floats
    path: str = "OTP"
    cost: ClassVar[float] = 0  # parts share their counts, for which the sampler charges once

    def total(self, histogram: Floats) -> float:
        return float(histogram[histogram > 0] @ self.table[histogram > 0])

    def statistic(self, census: Census) -> float:
        return self.total(census.histogram(self.count, self.path))

    def times(self, factor: float) -> "HistogramTerm":
        return replace(self, table=self.table * factor)

    def weighted(self, decay: float, derivative: int) -> "HistogramTerm":
        return replace(self, table=self.table * geometric(len(self.table), decay, derivative))

    def on_empty_graphs(self, network: Network) -> Floats:
        """The value of each network of a collection, if it has no edge."""
        return (
            populations(network, self.count, self.path) * self.table[0] * (self.count != EDGEWISE)
        )

    def on_complete_graph(self, network: Network) -> float:
        return self.total(complete_histogram(network, self.count, self.path))

    def change_signs(self, nodes: int) -> set[int]:
        table = self.table[: 2 * nodes - 1]
        # A new edge raises other counts by one and, if edges are counted, adds a count of its own.
        return _signs(np.diff(table)) | (_signs(table) if self.count == EDGEWISE else set())


@dataclass(frozen=True, eq=False)
class IncrementalTerm(ABC):
    """A statistic that the sampler keeps up to date by adding its change at each toggle.

    A new one is a subclass with `statistic`, `change` and `on_complete_graph`.

    Attributes
    ----------
    codes : ndarray, shape (any,)
        The numbers that `change` is given, such as a value for each node or a cycle's length.
    factor : float
        Multiplies what `change` returns. The other methods include it themselves.
    """

    codes: Floats = field(default_factory=lambda: np.zeros(0))
    factor: float = 1.0
    cost: ClassVar[float] = 2

    @abstractmethod
    def statistic(self, census: Census) -> float: ...

    @staticmethod
    def change(lists: AdjacencyLists, tail: int, head: int, codes: Floats) -> float:
        """What the edge from `tail` to `head` would add to the graph `lists`, which lacks it.

        Numba compiles it. It must return a float, cannot allocate, and must not alter the graph. An
        undirected edge may come either way round.
        """
        raise NotImplementedError

    @abstractmethod
    def on_complete_graph(self, network: Network) -> float | None:
        """The statistic with every possible edge, from which degeneracy is detected.

        Return None if it is not known. Models with this part then go without that check.
        """

    def change_signs(self, nodes: int) -> set[int]:
        """Both, unless more is known. A monotone statistic can have an infinite offset."""
        return {-1, 1}

    def times(self, factor: float) -> "IncrementalTerm":
        return replace(self, factor=self.factor * factor)

    def on_empty_graphs(self, network: Network) -> Floats:
        """The value of each network of a collection, if it has no edge."""
        return np.zeros(network.network_count)

    def node_marks(self, nodes: int) -> Floats | None:
        """A value for each node, if it tells any apart."""
        return self.codes if len(self.codes) == nodes else None

    def dispatch(self) -> tuple[int, int]:
        """The branch of the kernels that finds its change, and the address that this calls.

        Only the parts that have a branch of their own override this.
        """
        if self.change is IncrementalTerm.change:
            raise TypeError(f"{type(self).__name__} must define the static method change.")
        return COMPILED, address_of(self.change)


class MutualPairs(IncrementalTerm):
    """`factor` times the mutual pairs whose ends have equal `codes` that are not NaN."""

    def statistic(self, census: Census) -> float:
        first, second = (census.ties * census.ties.T).nonzero()
        return self.factor * np.count_nonzero(self.codes[first] == self.codes[second]) / 2

    @staticmethod
    def change(lists: AdjacencyLists, tail: int, head: int, codes: Floats) -> float:
        return 1.0 * (codes[tail] == codes[head] and edge_id(lists, head, tail) >= 0)

    def on_complete_graph(self, network: Network) -> float:
        alike = np.unique(self.codes[~np.isnan(self.codes)], return_counts=True)[1]
        return self.factor * float(alike @ (alike - 1)) / 2

    def change_signs(self, nodes: int) -> set[int]:
        return _signs(np.array(self.factor))

    def dispatch(self) -> tuple[int, int]:
        return MUTUAL, 0


@dataclass(frozen=True, eq=False, kw_only=True)
class MatchedStars(IncrementalTerm):
    """The two-stars whose ends, the tails or the heads, have equal `codes` that are not NaN."""

    of_tails: bool

    def statistic(self, census: Census) -> float:
        tails, heads = census.edges.T
        ends, centres = (tails, heads) if self.of_tails else (heads, tails)
        is_coded = ~np.isnan(self.codes[ends])
        cells = centres[is_coded], self.codes[ends[is_coded]].astype(int)
        alike = sparse.csr_array((np.ones(is_coded.sum()), cells), (len(self.codes),) * 2).data
        return self.factor * float(alike @ (alike - 1)) / 2

    @staticmethod
    def change(lists: AdjacencyLists, tail: int, head: int, codes: Floats) -> float:
        """The codes are NaN in the centres' mode, so one end finds no match."""
        total = 0.0
        for end, centre in ((tail, lists.inward + head), (head, tail)):
            for index in range(length(lists, centre)):
                total += codes[neighbour(lists, centre, index)] == codes[end]
        return total

    def on_complete_graph(self, network: Network) -> None:
        """Not given, so these models are fitted without the complete-graph bound."""

    def change_signs(self, nodes: int) -> set[int]:
        return _signs(np.array(self.factor))

    def dispatch(self) -> tuple[int, int]:
        return TAIL_STARS if self.of_tails else HEAD_STARS, 0


@dataclass(frozen=True, eq=False, kw_only=True)
class UserTerm(IncrementalTerm):
    """A user's `Term`, whose two functions read a dense adjacency matrix."""

    term: Term

    def statistic(self, census: Census) -> float:
        return self.factor * self.term._measure(census.edges, census.network)

    def on_complete_graph(self, network: Network) -> None:
        """Not known: the user's function might take hours on so dense a graph."""

    def dispatch(self) -> tuple[int, int]:
        return CUSTOM, self.term._address()

    def node_marks(self, nodes: int) -> Floats:
        return np.arange(float(nodes))


def geometric(length: int, decay: float, derivative: int = 0) -> Floats:
    """e^α (1 - (1 - e^-α)^k) for each k, or its first or second derivative in the decay α."""
    k, rest = np.arange(length - 1.0), np.exp(-decay)

    def sums(factors: Floats | float, drop: int) -> Floats:
        return np.append(0, np.cumsum(factors * (1 - rest) ** np.maximum(k - drop, 0)))

    if derivative == 0:
        return sums(1, 0)
    slope = rest * sums(k, 1)
    return slope if derivative == 1 else rest**2 * sums(k * (k - 1), 2) - slope


class Decay(NamedTuple):
    """A decay that is estimated from `start`. `shown` makes the statistics that ergm would list."""

    start: float
    shown: Callable[[], list["Statistic"]]


@dataclass(frozen=True, eq=False)
class Statistic:
    """A named sum of parts.

    With a `curve`, its decay is estimated, and `at_decay` multiplies the parts' tables by the
    geometric weights. An `alias` is its name in R, where that differs. An offset has a
    `coefficient` of its own if the model, and not the user, has fixed it.
    """

    name: str
    parts: tuple[Part, ...]
    curve: Decay | None = None
    is_offset: bool = False
    alias: str = ""
    coefficient: float | None = None

    @property
    def is_independent(self) -> bool:
        return all(isinstance(part, DyadicTerm) for part in self.parts)

    def trend(self, nodes: int) -> int:
        """1 if no new edge can lower it, -1 if none can raise it, and 0 if that is not known."""
        signs = {sign for part in self.parts for sign in part.change_signs(nodes)}
        return (1 in signs) - (-1 in signs)

    def at_decay(self, decay: float, derivative: int = 0) -> "Statistic":
        tabulated: Any = self.parts
        parts = tuple(part.weighted(decay, derivative) for part in tabulated)
        return replace(self, parts=parts, curve=None)

    def mapped(
        self, rename: Callable[[str], str], change: Callable[[Part], Part] = lambda part: part
    ) -> "Statistic":
        """With another name and other parts; and so too the statistics that a curve shows."""
        curve = self.curve
        if curve:
            shown = [each.mapped(rename, change) for each in curve.shown()]
            curve = curve._replace(shown=shown.copy)
        parts, alias = tuple(map(change, self.parts)), self.alias and rename(self.alias)
        return replace(self, name=rename(self.name), parts=parts, curve=curve, alias=alias)

    def measure(self, census: Census) -> float:
        return sum(part.statistic(census) for part in self.parts)


def combination(*terms: tuple[float, Statistic]) -> tuple[Part, ...]:
    """The parts of a weighted sum of statistics."""
    return tuple(part.times(weight) for weight, each in terms if weight for part in each.parts)
