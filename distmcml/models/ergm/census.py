"""A network's degrees and shared partners, counted by sparse algebra and not by the sampler."""

from typing import Any

import numpy as np
from scipy import sparse

from distmcml.arrays import Floats, Integers
from distmcml.models.ergm.network import BIPARTITE, Network

OUT, IN, TOTAL, EDGEWISE, DYADWISE = "out", "in", "total", "esp", "dsp"
DEGREES = (OUT, IN, TOTAL)
# Which neighbours of a pair's first node, and of its second, are its shared partners.
PATHS = {"OTP": (OUT, IN), "ITP": (IN, OUT), "OSP": (OUT, OUT), "ISP": (IN, IN)}
# Partners with a mutual tie to both.
RECIPROCATED = "RTP"
_ROWS_AT_ONCE = 2048


class Census:
    """One graph on a network's nodes, from which parts compute their statistics.

    Attributes
    ----------
    edges, values : ndarray, shapes (edges, 2) and (edges,)
        The values are 1, unless a third column gave them.
    ties : scipy.sparse.csr_array
        The adjacency matrix, of int32. It is symmetric if the network is undirected.
    """

    def __init__(self, network: Network, edges: Integers) -> None:
        self.values = edges[:, 2] if edges.shape[1] > 2 else np.ones(len(edges), np.int32)
        self.network, self.edges = network, (edges := edges[:, :2])
        # Those of the graphs that operators make of this one.
        self.derived: dict[Any, Census] = {}
        ties = sparse.csr_array(
            (np.ones(len(edges), np.int32), tuple(edges.T)), (network.size,) * 2
        )
        self.ties: Any = ties if network.has_arcs else ties + ties.T
        self._histograms: dict[tuple[str, str], Floats] = {}

    def degrees(self, count: str) -> Integers:
        ends = {OUT: self.edges[:, 0], IN: self.edges[:, 1], TOTAL: self.edges.ravel()}[count]
        return np.bincount(ends, minlength=self.network.size)

    def histogram(self, count: str, path: str = "OTP") -> Floats:
        """How many nodes, edges or dyads have each count, from 0 to twice the number of nodes."""
        if (count, path) not in self._histograms:
            found = self._positive(count, path)
            is_per_edge = count == EDGEWISE
            found[0] = (
                len(self.edges) if is_per_edge else populations(self.network, count, path).sum()
            )
            found[0] -= found[1:].sum()
            self._histograms[count, path] = found
        return self._histograms[count, path]

    def _positive(self, count: str, path: str) -> Floats:
        network, found = self.network, np.zeros(2 * self.network.size)
        if count in DEGREES:
            return found + np.bincount(self.degrees(count), minlength=len(found))
        if path == RECIPROCATED:
            first = second = (self.ties * self.ties.T).tocsr()
        else:
            first, second = (
                self.ties if way == OUT else self.ties.T.tocsr() for way in PATHS[path]
            )
        second = second.T.tocsr()
        for row in range(0, network.size, _ROWS_AT_ONCE):
            rows = slice(row, row + _ROWS_AT_ONCE)
            shared = first[rows] @ second
            shared = (shared * self.ties[rows] if count == EDGEWISE else shared).tocoo()
            found += np.bincount(shared.data[shared.row + row != shared.col], minlength=len(found))
        return found if network.has_arcs else found / 2


def populations(network: Network, count: str, path: str) -> Floats:
    """The nodes or pairs in each network that have such a count. Pairs of arcs are ordered."""
    sides = {OUT: network.tails, IN: network.heads, TOTAL: np.ones(network.size, bool)}
    if count in DEGREES:
        return network.by_network(sides[count])
    if count == DYADWISE and network.kind == BIPARTITE:
        sizes = network.by_network(sides[PATHS[path][0]])
        return sizes * (sizes - 1)
    return network.dyad_counts


def complete_histogram(network: Network, count: str, path: str) -> Floats:
    """That of the network with every possible edge."""
    size, found = network.size, np.zeros(2 * network.size)
    if network.kind == BIPARTITE:
        if count == TOTAL:
            return complete_histogram(network, OUT, path) + complete_histogram(network, IN, path)
        way = count if count in DEGREES else PATHS[path][0]
        value = int((network.heads if way == OUT else network.tails).sum())
    elif count in DEGREES:
        value = (size - 1) * (2 if count == TOTAL and network.has_arcs else 1)
    else:
        value = size - 2
    found[value] = populations(network, count, path).sum()
    return found
