"""The dyad-dependent parts of a network whose ties have values (Krivitsky 2012)."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from distmcml.arrays import Floats, Integers
from distmcml.compiled import inline, noalloc
from distmcml.models.ergm.census import Census
from distmcml.models.ergm.lists import AdjacencyLists, edge_id, length, neighbour
from distmcml.models.ergm.network import Network

# The kinds of part, and the ways in which two values make one.
RECIPROCITY, CLOSURE, STRENGTHS = range(3)
MINIMUM, GEOMETRIC_MEAN, PRODUCT, NEGATIVE_GAP = range(4)


@inline
def _joined(way: int, one: float, two: float) -> float:
    if way == MINIMUM:
        return min(one, two)
    if way == GEOMETRIC_MEAN:
        return math.sqrt(one * two)
    return one * two if way == PRODUCT else -abs(one - two)


def _all_joined(way: float, one: Floats, two: Floats) -> Floats:
    ways = np.minimum(one, two), np.sqrt(one * two), one * two, -np.abs(one - two)
    return np.asarray(ways[int(way)])


@dataclass(frozen=True, eq=False)
class ValuedTerm:
    """A statistic of the values y.

    RECIPROCITY is the sum over pairs of y_ij joined with y_ji. Its `codes` are the way to join.

    CLOSURE is the sum over dyads of y_ij joined with the strongest or the total of its two-paths,
    each of which is y_ik joined with y_kj. Its `codes` are the way for a path, whether to total,
    the way for the dyad, and whether the dyad is y_ji instead.

    STRENGTHS is the sum of z_ij·z_ik over pairs of dyads with one end in common. Its `codes` are
    whether that end is the head, and the power of y that z is.
    """

    kind: int
    codes: Floats
    factor: float = 1.0

    def statistic(self, census: Census) -> float:
        network, values = census.network, census.values * 1.0
        y = sparse.csr_array((values, tuple(census.edges.T)), (network.size,) * 2)
        y = y if network.has_arcs else y + y.T
        if self.kind == RECIPROCITY:
            pairs = sparse.triu(y + y.T).nonzero()
            total = _all_joined(self.codes[0], y[pairs], y[pairs[::-1]]).sum() if y.nnz else 0
        elif self.kind == STRENGTHS:
            z = y.power(self.codes[1])
            total = ((z.sum(axis=1 - int(self.codes[0])) ** 2).sum() - z.power(2).sum()) / 2
        else:
            total = self._closure(y, census.edges, values)
        return self.factor * float(total)

    def _closure(self, y: sparse.csr_array, edges: Integers, values: Floats) -> float:
        firsts, lasts = edges.T[:: -1 if self.codes[3] else 1]
        outward, inward = y[firsts], y.T.tocsr()[lasts]
        rows, middles = (outward * inward).nonzero()
        if not len(rows):
            return 0.0
        paths = _all_joined(self.codes[0], outward[rows, middles], inward[rows, middles])
        strengths = np.zeros(len(edges))
        (np.add if self.codes[1] else np.maximum).at(strengths, rows, paths)
        return float(_all_joined(self.codes[2], values, strengths).sum())

    def times(self, factor: float) -> "ValuedTerm":
        return replace(self, factor=self.factor * factor)

    def on_empty_graphs(self, network: Network) -> Floats:
        return np.zeros(network.network_count)

    def change_signs(self, nodes: int) -> set[int]:
        return {-1, 1}


@inline
def value_of(lists: AdjacencyLists, values: Integers, tail: int, head: int) -> int:
    """`values` are by the edges' ids."""
    identity = edge_id(lists, tail, head)
    return np.int64(values[identity]) if identity >= 0 else 0  # type: ignore[return-value]


@inline
def _path_strength(
    lists: AdjacencyLists, values: Integers, codes: Floats, first: int, last: int, skipped: int
) -> float:
    """Of the two-paths from `first` to `last`, but for the one through `skipped`."""
    strength = 0.0
    for index in range(length(lists, first)):
        middle = neighbour(lists, first, index)
        onward = value_of(lists, values, middle, last)
        if onward and middle != skipped:
            path = _joined(int(codes[0]), value_of(lists, values, first, middle), onward)
            strength = strength + path if codes[1] else max(strength, path)
    return strength


@inline
def _closure_change(
    lists: AdjacencyLists, values: Integers, codes: Floats, dyad: tuple[int, int, int, int]
) -> float:
    (tail, head, old, new), way = dyad, int(codes[2])
    first, last = (head, tail) if codes[3] else (tail, head)
    strength = _path_strength(lists, values, codes, first, last, -1)
    total = _joined(way, new, strength) - _joined(way, old, strength)
    # The dyad is the first leg of paths through its head, and the second of those through its tail.
    for side in range(2):
        middle, which = (head, head) if side == 0 else (tail, lists.inward + tail)
        for index in range(length(lists, which)):
            other = neighbour(lists, which, index)
            first, last = (tail, other) if side == 0 else (other, head)
            ends = (last, first) if codes[3] else (first, last)
            focus = value_of(lists, values, ends[0], ends[1])
            if not focus:
                continue
            ends = (head, other) if side == 0 else (other, tail)
            leg = value_of(lists, values, ends[0], ends[1])
            before, after = _joined(int(codes[0]), old, leg), _joined(int(codes[0]), new, leg)
            if before != after:
                rest = _path_strength(lists, values, codes, first, last, middle)
                total += _joined(way, focus, rest + after if codes[1] else max(rest, after))
                total -= _joined(way, focus, rest + before if codes[1] else max(rest, before))
    return total


@noalloc
def valued_change(
    kind: int,
    lists: AdjacencyLists,
    values: Integers,
    codes: Floats,
    dyad: tuple[int, int, int, int],
) -> float:
    """`dyad` has the tail, the head, its value and its new one."""
    tail, head, old, new = dyad
    if kind == CLOSURE:
        return _closure_change(lists, values, codes, dyad)
    if kind == RECIPROCITY:
        back = value_of(lists, values, head, tail)
        return _joined(int(codes[0]), new, back) - _joined(int(codes[0]), old, back)
    others = 0.0
    for side in range(2):
        node, partner = (head, tail) if side else (tail, head)
        which = node + side * lists.inward
        for index in range(length(lists, which) * (side == codes[0] or not lists.inward)):
            other = neighbour(lists, which, index)
            if other != partner:
                ends = (other, node) if side else (node, other)
                others += value_of(lists, values, ends[0], ends[1]) ** codes[1]
    return float(others * (new ** codes[1] - old ** codes[1]))
