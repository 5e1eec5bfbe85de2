"""Parts that count degrees and shared partners with no cache, so that they serve on any graph."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from distmcml.arrays import Floats
from distmcml.compiled import inline
from distmcml.models.ergm.census import (
    DEGREES,
    EDGEWISE,
    IN,
    OUT,
    PATHS,
    RECIPROCATED,
    TOTAL,
    Census,
    complete_histogram,
)
from distmcml.models.ergm.lists import AdjacencyLists, edge_id, length, neighbour, shared_count
from distmcml.models.ergm.network import BIPARTITE, Network
from distmcml.models.ergm.parts import HistogramTerm, IncrementalTerm

_OUT, _IN, _TOTAL = map(DEGREES.index, (OUT, IN, TOTAL))


def _gains(table: Floats) -> Floats:
    """What one more adds at each count, up to where that stays the same."""
    gains = np.diff(table)
    is_moving = ~np.isclose(gains, gains[-1], 1e-11, 1e-14 * np.abs(gains[:4]).max())
    return gains[: np.flatnonzero(is_moving).max(initial=-1) + 2]


@inline
def _at(table: Floats, count: int) -> float:
    return table[min(count, len(table) - 1)]


@inline
def _degree(lists: AdjacencyLists, kind: int, node: int) -> int:
    if not lists.inward or kind == _OUT:
        return length(lists, node)
    return length(lists, lists.inward + node) + length(lists, node) * (kind == _TOTAL)


@inline
def _rises(lists: AdjacencyLists, kind: int, node: int, tail: int, head: int) -> int:
    """1 if the new edge adds to that degree of the node."""
    is_any = kind == _TOTAL or not lists.inward
    return int(
        (node == tail and (is_any or kind == _OUT)) or (node == head and (is_any or kind == _IN))
    )


def degree_change(lists: AdjacencyLists, tail: int, head: int, codes: Floats) -> float:
    """`codes` has the kind of degree, a weight for each node, and the gains."""
    kind, gains, total = int(codes[0]), codes[1 + lists.nodes :], 0.0
    for node in (tail, head):
        if _rises(lists, kind, node, tail, head):
            total += codes[1 + node] * _at(gains, _degree(lists, kind, node))
    return total


@inline
def partner_change(lists: AdjacencyLists, tail: int, head: int, codes: Floats) -> float:
    """`codes` has whether only edges count, whether each of a pair's two lists is inward, the
    number of gains, the gains, and the table."""
    is_edgewise, size = codes[0] > 0, int(codes[3])
    offsets = int(codes[1]) * lists.inward, int(codes[2]) * lists.inward
    gains, total = codes[4 : 4 + size], 0.0
    if is_edgewise:
        shared = shared_count(lists, tail + offsets[0], head + offsets[1])
        total = codes[4 + size + min(shared, size)] + max(shared - size, 0) * gains[size - 1]
        if not lists.inward and (size == 1 or not shared):
            return total + 2 * shared * gains[0]
    for side in range(2):
        is_tail = offsets[side] == 0 if lists.inward else side == 0
        node, middle = (tail, head) if is_tail else (head, tail)
        which = middle + lists.inward - offsets[1 - side]
        for index in range(length(lists, which)):
            other = neighbour(lists, which, index)
            one, two = (node, other) if side == 0 else (other, node)
            if other != node and not (is_edgewise and edge_id(lists, one, two) < 0):
                shared = shared_count(lists, one + offsets[0], two + offsets[1]) if size > 1 else 0
                total += _at(gains, shared)
    return total


@inline
def _is_mutual(lists: AdjacencyLists, one: int, two: int) -> bool:
    return edge_id(lists, one, two) >= 0 and edge_id(lists, two, one) >= 0


@inline
def _mutual_partners(lists: AdjacencyLists, one: int, two: int) -> int:
    count = 0
    for index in range(length(lists, one)):
        other = neighbour(lists, one, index)
        count += edge_id(lists, other, one) >= 0 and _is_mutual(lists, two, other)
    return count


def reciprocated_change(lists: AdjacencyLists, tail: int, head: int, codes: Floats) -> float:
    """As `partner_change`, for partners that have a mutual tie with both."""
    is_edgewise, size = codes[0] > 0, int(codes[3])
    gains, total = codes[4 : 4 + size], 0.0
    if is_edgewise:
        shared = _mutual_partners(lists, tail, head)
        total = codes[4 + size + min(shared, size)] + max(shared - size, 0) * gains[size - 1]
    for node, middle in ((tail, head), (head, tail)):
        for index in range(length(lists, middle) * (edge_id(lists, head, tail) >= 0)):
            other = neighbour(lists, middle, index)
            if other != node and edge_id(lists, other, middle) >= 0:
                arcs = (edge_id(lists, node, other) >= 0) + (edge_id(lists, other, node) >= 0)
                gain = _at(gains, _mutual_partners(lists, node, other))
                total += (arcs if is_edgewise else 2) * gain
    return total


def uncached(part: HistogramTerm, nodes: int) -> tuple[Callable[..., float] | None, Floats]:
    """The change function of a part, and its codes. None stands for `partner_change`."""
    gains = _gains(part.table)
    if part.count in DEGREES:
        return degree_change, np.concatenate([[DEGREES.index(part.count)], np.ones(nodes), gains])
    ways = [way == IN for way in PATHS.get(part.path, (OUT, OUT))]
    first = [part.count == EDGEWISE, *ways, len(gains)]
    function = reciprocated_change if part.path == RECIPROCATED else None
    return function, np.concatenate([first, gains, part.table[: len(gains) + 1]])


@dataclass(frozen=True, eq=False, kw_only=True)
class MarkedDegrees(IncrementalTerm):
    """The sum of a function of the degree, over the nodes that are marked with a 1."""

    whole: HistogramTerm
    marks: Floats
    change = staticmethod(degree_change)

    @classmethod
    def of(cls, whole: HistogramTerm, marks: Floats) -> "MarkedDegrees":
        codes = np.concatenate([[DEGREES.index(whole.count)], marks, _gains(whole.table)])
        return cls(codes, whole=whole, marks=marks)

    def statistic(self, census: Census) -> float:
        return self.factor * float(self.marks @ self.whole.table[census.degrees(self.whole.count)])

    def on_empty_graphs(self, network: Network) -> Floats:
        return np.asarray(self.factor * self.whole.table[0] * network.by_network(self.marks))

    def on_complete_graph(self, network: Network) -> float | None:
        if network.kind == BIPARTITE and self.whole.count == TOTAL:
            return None
        degree = complete_histogram(network, self.whole.count, "OTP").argmax()
        return float(self.factor * self.marks.sum() * self.whole.table[degree])

    def change_signs(self, nodes: int) -> set[int]:
        return self.whole.times(self.factor).change_signs(nodes)

    def node_marks(self, nodes: int) -> Floats:
        return self.marks


@inline
def _end_value(lists: AdjacencyLists, codes: Floats, side: int, node: int, more: int) -> float:
    degree = _degree(lists, int(codes[side]), node) + more
    return 1.0 * (degree == 1) if codes[4] else degree - codes[2 + side]


class DegreeProducts(IncrementalTerm):
    """The sum over edges of a function of the tail's degree times one of the head's."""

    @classmethod
    def of(cls, kinds: tuple[str, str], less: tuple[int, int] | None = None) -> "DegreeProducts":
        """Each is the degree `less` a number; or else whether the degree is 1."""
        return cls(np.array([*map(DEGREES.index, kinds), *(less or (0, 0)), less is None], float))

    def _values(self, side: int, degrees: Floats) -> Floats:
        return 1.0 * (degrees == 1) if self.codes[4] else np.asarray(degrees - self.codes[2 + side])

    def statistic(self, census: Census) -> float:
        degrees = [census.degrees(DEGREES[int(kind)]) * 1.0 for kind in self.codes[:2]]
        one, two = (self._values(k, degrees[k][census.edges[:, k]]) for k in (0, 1))
        return self.factor * float(one @ two)

    @staticmethod
    def change(lists: AdjacencyLists, tail: int, head: int, codes: Floats) -> float:
        first, second = int(codes[0]), int(codes[1])
        total = _end_value(lists, codes, 0, tail, _rises(lists, first, tail, tail, head))
        total *= _end_value(lists, codes, 1, head, _rises(lists, second, head, tail, head))
        for node in (tail, head):
            before = _end_value(lists, codes, 0, node, 0)
            after = _end_value(lists, codes, 0, node, _rises(lists, first, node, tail, head))
            for index in range(length(lists, node)):
                other = neighbour(lists, node, index)
                more = _rises(lists, second, other, tail, head)
                total += after * _end_value(lists, codes, 1, other, more)
                total -= before * _end_value(lists, codes, 1, other, 0)
            rise = _end_value(lists, codes, 1, node, _rises(lists, second, node, tail, head))
            rise -= _end_value(lists, codes, 1, node, 0)
            for index in range(length(lists, lists.inward + node) * (lists.inward > 0)):
                other = neighbour(lists, lists.inward + node, index)
                if other != tail and other != head:
                    total += rise * _end_value(lists, codes, 0, other, 0)
        return total

    def on_complete_graph(self, network: Network) -> float:
        degrees = [
            complete_histogram(network, DEGREES[int(k)], "OTP").argmax() for k in self.codes[:2]
        ]
        if network.kind == BIPARTITE:
            degrees = [network.heads.sum(), network.tails.sum()]
        one, two = (self._values(k, np.array(degrees[k], float)) for k in (0, 1))
        return float(self.factor * one * two * network.dyad_count)

    def node_marks(self, nodes: int) -> None:
        return None


class NeighbourValues(IncrementalTerm):
    """The sum over nodes of the range of their neighbours' values, or of how many are distinct."""

    @classmethod
    def of(cls, kind: str, values: Floats, is_range: bool) -> "NeighbourValues":
        """`kind` says which neighbours. A value of NaN does not count."""
        return cls(np.concatenate([[DEGREES.index(kind), is_range], values]))

    def statistic(self, census: Census) -> float:
        ways = {_OUT: [1], _IN: [-1], _TOTAL: [1, -1]}[int(self.codes[0])]
        nodes, others = np.concatenate([census.edges[:, ::way] for way in ways]).T
        rows = np.column_stack([nodes, self.codes[2:][others]])
        rows = np.unique(rows[~np.isnan(rows[:, 1])], axis=0)
        steps = np.diff(rows, axis=0)
        return self.factor * float(steps[steps[:, 0] == 0, 1].sum() if self.codes[1] else len(rows))

    @staticmethod
    def change(lists: AdjacencyLists, tail: int, head: int, codes: Floats) -> float:
        kind, values, total = int(codes[0]), codes[2:], 0.0
        for node, new in ((tail, values[head]), (head, values[tail])):
            if not _rises(lists, kind, node, tail, head) or np.isnan(new):
                continue
            low, high, is_new = np.inf, -np.inf, True
            for side in range(2 if lists.inward else 1):
                which = node + side * lists.inward
                for index in range(length(lists, which) * (kind in (_TOTAL, side))):
                    value = values[neighbour(lists, which, index)]
                    low, high, is_new = min(low, value), max(high, value), is_new and value != new
            if not codes[1]:
                total += is_new
            elif low <= high:
                total += max(new - high, low - new, 0.0)
        return total

    def on_complete_graph(self, network: Network) -> None:
        """Not given. Each node's share is bounded, so it does not lead to the complete graph."""

    def change_signs(self, nodes: int) -> set[int]:
        return {int(np.sign(self.factor))}

    def node_marks(self, nodes: int) -> Floats:
        return self.codes[2:]
