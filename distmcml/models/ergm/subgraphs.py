"""Parts that count directed triads and long cycles."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numba.core import cgutils, types
from numba.extending import intrinsic

from distmcml.arrays import Array, Floats, Integers, is_among
from distmcml.compiled import inline
from distmcml.models.ergm.census import Census
from distmcml.models.ergm.derived import leaves
from distmcml.models.ergm.lists import AdjacencyLists, edge_id, length, neighbour
from distmcml.models.ergm.network import BIPARTITE, DIRECTED, Network
from distmcml.models.ergm.parts import IncrementalTerm, Statistic

# The types of Davis and Leinhardt (1972), each with the arcs of an example.
TRIADS = {
    **{"003": "", "012": "ab", "102": "ab ba", "021D": "ba bc", "021U": "ab cb", "021C": "ab bc"},
    **{"111D": "ab ba cb", "111U": "ab ba bc", "030T": "ab bc ac", "030C": "ab bc ca"},
    **{"201": "ab ba bc cb", "120D": "ba bc ac ca", "120U": "ab cb ac ca", "120C": "ab bc ac ca"},
    **{"210": "ab bc cb ac ca", "300": "ab ba bc cb ac ca"},
}
# A triad's configuration has a bit for each of these arcs.
_ARCS = "ab", "ba", "ac", "ca", "bc", "cb"
_CONFIGURATIONS = 64
LONGEST_CYCLE, _PATHS_AT_ONCE = 16, 1 << 16


def _types_of_configurations() -> Integers:
    found = np.empty(_CONFIGURATIONS, int)
    for index, arcs in enumerate(TRIADS.values()):
        for order in itertools.permutations("abc"):
            renamed = arcs.translate(str.maketrans("abc", "".join(order))).split()
            found[sum(1 << _ARCS.index(arc) for arc in renamed)] = index
    return found


def _extended(lists: Any, paths: Integers) -> Integers:
    """Each path with each neighbour of its last node added."""
    firsts, counts = lists.indptr[paths[:, -1]], np.diff(lists.indptr)[paths[:, -1]]
    places = np.arange(counts.sum()) + np.repeat(firsts - np.cumsum(counts) + counts, counts)
    return np.column_stack([np.repeat(paths, counts, axis=0), lists.indices[places]])


def _both_ways(census: Census) -> Any:
    return (census.ties + census.ties.T).tocsr()


@inline
def _dyad_state(lists: AdjacencyLists, one: int, two: int) -> int:
    return (edge_id(lists, one, two) >= 0) + 2 * (edge_id(lists, two, one) >= 0)


class Triads(IncrementalTerm):
    """The sum over the triads of a directed graph of a weight for their type."""

    cost: ClassVar[float] = 12

    @classmethod
    def of(cls, network: Network, *names: str) -> "Triads":
        """The number of triads of these types."""
        weights = np.isin(list(TRIADS), names)[_types_of_configurations()]
        return cls(np.concatenate([weights, network.by_network()[network.network_of]]))

    def statistic(self, census: Census) -> float:
        network, weights = census.network, self.codes[:_CONFIGURATIONS] - self.codes[0]
        keys, lists = network.keys(census.edges), _both_ways(census)

        def states(pairs: Integers) -> Array:
            return is_among(network.keys(pairs), keys) + 2 * is_among(
                network.keys(pairs[:, ::-1]), keys
            )

        pairs = np.column_stack(lists.nonzero())
        # Each pair is here in both orders. Every third node is first taken to be tied to neither.
        total = weights[states(pairs)] @ (self.codes[_CONFIGURATIONS:][pairs[:, 0]] - 2) / 2
        for piece in np.array_split(pairs, 1 + len(pairs) // 1024):
            paths = _extended(lists, piece)
            paths = paths[paths[:, 0] < paths[:, 2]]
            ab, ac, bc = (states(paths[:, ends]) for ends in ([0, 1], [0, 2], [1, 2]))
            gains = weights[ab + 4 * ac + 16 * bc] - weights[ab] - weights[ac] - weights[bc]
            total += gains @ np.where(ac, 1 / 3, 1)
        return float(self.factor * round(total) + self.on_empty_graphs(network).sum())

    @staticmethod
    def change(lists: AdjacencyLists, tail: int, head: int, codes: Floats) -> float:
        back, total = 2 * (edge_id(lists, head, tail) >= 0), 0.0
        others = codes[_CONFIGURATIONS + tail] - 2
        # A third node is met in the first of these lists that has it.
        for side, which in enumerate((tail, lists.inward + tail, head, lists.inward + head)):
            for index in range(length(lists, which)):
                third = neighbour(lists, which, index)
                if third != tail and third != head:
                    arcs = _dyad_state(lists, tail, third) + 4 * _dyad_state(lists, head, third)
                    if not arcs & ((1 << side) - 1):
                        total += codes[4 * arcs + back + 1] - codes[4 * arcs + back]
                        others -= 1
        return total + others * (codes[back + 1] - codes[back])

    def on_empty_graphs(self, network: Network) -> Floats:
        sizes = network.by_network()
        return np.asarray(self.factor * self.codes[0] * sizes * (sizes - 1) * (sizes - 2) / 6)

    def on_complete_graph(self, network: Network) -> float:
        return float(self.factor * self.codes[_CONFIGURATIONS - 1] * math.comb(network.size, 3))

    def node_marks(self, nodes: int) -> None:
        return None


@intrinsic
def _stack_space(_: Any) -> Any:
    """Room for a number at each step of a path, since a change function cannot allocate."""

    def emit(context: Any, builder: Any, *_: Any) -> Any:
        return cgutils.alloca_once(builder, context.get_data_type(types.int64), LONGEST_CYCLE)

    return types.CPointer(types.int64)(), emit  # type: ignore[attr-defined]


@dataclass(frozen=True, eq=False)
class Cycles(IncrementalTerm):
    """The cycles of one length. `codes` has that, and whether arcs may be followed backward."""

    cost: ClassVar[float] = 30

    def statistic(self, census: Census) -> float:
        is_directed = census.network.kind == DIRECTED
        lists, total = census.ties.tocsr() if is_directed else _both_ways(census), 0
        waiting = [np.arange(census.network.size)[:, None]]
        # Each cycle is followed from its lowest node.
        while waiting:
            paths = _extended(lists, waiting.pop())
            if paths.shape[1] > self.codes[0]:
                total += int((paths[:, -1] == paths[:, 0]).sum())
                continue
            is_new = (paths[:, :-1] != paths[:, -1:]).all(axis=1)
            paths = paths[is_new & (paths[:, -1] > paths[:, 0])]
            waiting += np.array_split(paths, 1 + len(paths) // _PATHS_AT_ONCE)
        return self.factor * total / (1 if is_directed else 2)

    @staticmethod
    def change(lists: AdjacencyLists, tail: int, head: int, codes: Floats) -> float:
        """The paths from the head back to the tail, by a depth-first search."""
        last, goes_back = int(codes[0]) - 2, codes[1] > 0
        path, tried = _stack_space(), _stack_space()
        path[0], tried[0], depth, total = head, 0, 0, 0.0
        while depth >= 0:
            node, index = path[depth], tried[depth]
            outward = length(lists, node)
            if index == outward + goes_back * length(lists, lists.inward + node):
                depth -= 1
                continue
            tried[depth] += 1
            is_out = index < outward
            other = neighbour(
                lists, node + lists.inward * (not is_out), index - outward * (not is_out)
            )
            is_new = other != tail
            for earlier in range(depth):
                is_new &= path[earlier] != other
            if is_new and depth + 1 == last:
                total += edge_id(lists, other, tail) >= 0 or (
                    goes_back and edge_id(lists, tail, other) >= 0
                )
            elif is_new:
                depth += 1
                path[depth], tried[depth] = other, 0
        return total

    def on_complete_graph(self, network: Network) -> float:
        size = int(self.codes[0])
        if network.kind == BIPARTITE:
            orders = math.prod(
                math.perm(int(x.sum()), size // 2) for x in (network.tails, network.heads)
            )
            return self.factor * orders / size * (size % 2 == 0)
        return self.factor * math.perm(network.size, size) / size / (1 if network.has_arcs else 2)

    def change_signs(self, nodes: int) -> set[int]:
        return {int(np.sign(self.factor))}

    def node_marks(self, nodes: int) -> None:
        return None


def has_long_cycles(statistics: Sequence[Statistic]) -> bool:
    """If so, a dense graph of more than a few nodes takes too long to measure."""
    return any(isinstance(part, Cycles) for each in statistics for part in leaves(each))
