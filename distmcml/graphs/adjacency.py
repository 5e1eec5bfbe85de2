"""Undirected graphs in compressed sparse row form."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from distmcml.arrays import Array, Floats, Integers
from distmcml.compiled import kernel


@dataclass(frozen=True, eq=False)
class Adjacency:
    """An undirected graph in compressed sparse row form.

    Node i's neighbours, in rising order, are `neighbours[starts[i]:starts[i + 1]]`.
    """

    starts: Integers
    neighbours: Integers
    weights: Floats | None = None  # None when all are 1

    @classmethod
    def from_pairs(
        cls, nodes: int, first: Integers, second: Integers, weights: Floats | None = None
    ) -> "Adjacency":
        """The graph of the given pairs, each listed once."""
        both = None if weights is None else np.concatenate([weights, weights])
        return cls._from_arcs(
            nodes, np.concatenate([first, second]), np.concatenate([second, first]), both
        )

    @classmethod
    def _from_arcs(
        cls, nodes: int, sources: Integers, targets: Integers, weights: Floats | None
    ) -> "Adjacency":
        order = np.argsort(sources.astype(np.int64) * nodes + targets, kind="stable")
        starts = np.concatenate([[0], np.cumsum(np.bincount(sources, minlength=nodes))])
        kept = None if weights is None or (weights == 1).all() else weights[order]
        return cls(starts, targets[order].astype(np.int32), kept)

    @property
    def nodes(self) -> int:
        return len(self.starts) - 1

    @property
    def pairs(self) -> int:
        return len(self.neighbours) // 2

    def sources(self) -> Integers:
        """The node to which each entry of `neighbours` belongs."""
        return np.repeat(np.arange(self.nodes, dtype=np.int32), np.diff(self.starts))

    def neighbour_sums(self, values: Array) -> Floats:
        """For each node, the weighted sum of `values` over its neighbours."""
        terms = values[self.neighbours]
        if self.weights is not None:
            terms = terms * self.weights
        return np.asarray(np.bincount(self.sources(), terms, self.nodes), dtype=float)

    def weight_between(self, labels: Array) -> float:
        """The total weight of the pairs whose `labels` differ."""
        differs = np.repeat(labels, np.diff(self.starts)) != labels[self.neighbours]
        return float((differs if self.weights is None else self.weights[differs]).sum() / 2)

    def matrix(self) -> Any:
        """As a sparse array of SciPy."""
        from scipy.sparse import csr_array

        weights = np.ones(len(self.neighbours)) if self.weights is None else self.weights
        return csr_array((weights, self.neighbours, self.starts), (self.nodes,) * 2)

    def renumbered(self, nodes: Integers) -> "Adjacency":
        """The graph on these `nodes` alone, with `nodes[i]` called i."""
        new = np.full(self.nodes, -1, np.int32)
        new[nodes] = np.arange(len(nodes))
        sources, targets = new[self.sources()], new[self.neighbours]
        kept = (sources >= 0) & (targets >= 0)
        weights = None if self.weights is None else self.weights[kept]
        return self._from_arcs(len(nodes), sources[kept], targets[kept], weights)

    def colours(self) -> Integers:
        """A greedy colouring: no two neighbours share a colour."""
        return _colour(np.array(self.starts), np.array(self.neighbours))

    def search(self) -> tuple[Integers, Integers, Integers]:
        """A breadth-first search: the nodes in order, their parents or -1, and their components."""
        return _search(np.array(self.starts), np.array(self.neighbours))

    def components(self) -> Integers:
        """The number of each node's connected component."""
        return self.search()[2]


@kernel
def _search(starts: Integers, neighbours: Integers) -> tuple[Integers, Integers, Integers]:
    found = np.empty((3, len(starts) - 1), np.int64)
    found[:] = -1
    order, parents, components = found[0], found[1], found[2]
    head = tail = count = 0
    for root in range(len(order)):
        if components[root] < 0:
            order[tail], components[root], tail, count = root, count, tail + 1, count + 1
        while head < tail:
            node, head = order[head], head + 1
            for other in neighbours[starts[node] : starts[node + 1]]:
                if components[other] < 0:
                    order[tail], parents[other], components[other] = other, node, count - 1
                    tail += 1
    return order, parents, components


@kernel
def _colour(starts: Integers, neighbours: Integers) -> Integers:
    nodes = len(starts) - 1
    colours = np.empty(nodes, np.int32)
    barred_for = np.empty(nodes + 1, np.int32)
    barred_for[:] = -1
    for node in range(nodes):
        for entry in range(starts[node], starts[node + 1]):
            if neighbours[entry] < node:
                barred_for[colours[neighbours[entry]]] = node
        colour = 0
        while barred_for[colour] == node:
            colour += 1
        colours[node] = colour
    return colours
