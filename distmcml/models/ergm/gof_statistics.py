"""The distributions by which a fit is judged: degrees, shared partners and geodesic distances."""

from typing import Any

import numpy as np

from distmcml.arrays import Array, Floats, Integers
from distmcml.compiled import kernel
from distmcml.models.ergm.census import DYADWISE, EDGEWISE, IN, OUT, TOTAL, Census
from distmcml.models.ergm.network import BIPARTITE, DIRECTED, UNDIRECTED, Network

DISTANCE = "distance"
# In a larger network, distances are from this many evenly spaced nodes.
MAX_SOURCES = 2000
_COUNTS = {
    UNDIRECTED: {"degree": (TOTAL, "OTP"), "esp": (EDGEWISE, "OTP")},
    DIRECTED: {"idegree": (IN, "OTP"), "odegree": (OUT, "OTP"), "esp": (EDGEWISE, "OTP")},
    BIPARTITE: {
        **{"b1degree": (OUT, "OTP"), "b2degree": (IN, "OTP")},
        **{"b1dsp": (DYADWISE, "OSP"), "b2dsp": (DYADWISE, "ISP")},
    },
}


@kernel
def _distances(starts: Integers, neighbours: Integers, sources: Integers) -> Floats:
    """How many nodes are at each distance from a source. Entry 0 counts those out of reach."""
    nodes = len(starts) - 1
    counts, depths, queue = np.zeros(nodes), np.full(nodes, -1), np.empty(nodes, np.int64)
    for source in sources:
        queue[0], depths[source], done, size = source, 0, 0, 1
        while done < size:
            node, done = queue[done], done + 1
            for other in neighbours[starts[node] : starts[node + 1]]:
                if depths[other] < 0:
                    depths[other], queue[size], size = depths[node] + 1, other, size + 1
                    counts[depths[other]] += 1
        counts[0] += nodes - size
        depths[queue[:size]] = -1
    return counts


def names(network: Network) -> list[str]:
    return [*_COUNTS[network.kind], DISTANCE]


def histograms(network: Network, edges: Integers) -> list[Floats]:
    """A histogram for each of `names`. Edges at unknown dyads are left out, as in the data."""
    census = Census(network, edges[~np.isin(network.keys(edges), network.keys(network.unknown))])
    found = [
        census.histogram(count, path) / (2 if count == DYADWISE else 1)
        for count, path in _COUNTS[network.kind].values()
    ]
    ties: Any = census.ties + census.ties.T if network.kind == BIPARTITE else census.ties
    sources = np.unique(np.linspace(0, network.size - 1, MAX_SOURCES).round().astype(np.int64))
    lists = ties.tocsr()
    counts = _distances(lists.indptr.astype(np.int64), lists.indices.astype(np.int64), sources)
    return [*found, counts * (network.size / len(sources)) / (1 if network.kind == DIRECTED else 2)]


def measure_replicas(network: Network, sampler: Any, state: Array, replicas: int) -> Array:
    """Shape (replicas, histograms, values). An extra histogram begins with the edges."""
    found = np.zeros((replicas, len(names(network)) + 1, 2 * network.size))
    for rows, edges in zip(found, state[0], strict=False):
        rows[-1, 0] = len(edges)
        for row, histogram in zip(rows, histograms(network, edges), strict=False):
            row[: len(histogram)] = histogram
    return found[:, :, : 1 + np.flatnonzero(found.any(axis=(0, 1))).max()]
