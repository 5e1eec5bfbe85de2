"""The distributions by which a fit is judged: degrees, shared partners and geodesic distances."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from distmcml.arrays import Array, Floats, Integers
from distmcml.compiled import kernel
from distmcml.models.ergm.census import DYADWISE, EDGEWISE, IN, OUT, TOTAL, Census
from distmcml.models.ergm.network import BIPARTITE, DIRECTED, UNDIRECTED, Network
from distmcml.models.ergm.parts import Statistic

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
    return [*_COUNTS[network.kind], DISTANCE, *["value"] * bool(network.reference)]


def _known(network: Network, edges: Integers) -> Census:
    """Edges at unknown dyads are left out, as in the data."""
    return Census(
        network, edges[~np.isin(network.keys(edges[:, :2]), network.keys(network.unknown))]
    )


def monitored_values(network: Network, statistics: Sequence[Statistic], edges: Integers) -> Floats:
    census = _known(network, edges)
    return np.array([each.measure(census) for each in statistics])


def histograms(network: Network, edges: Integers) -> list[Floats]:
    """A histogram for each of `names`."""
    census = _known(network, edges)
    found: list[Floats] = [
        census.histogram(count, path) / (2 if count == DYADWISE else 1)
        for count, path in _COUNTS[network.kind].values()
    ]
    ties: Any = census.ties + census.ties.T if network.kind == BIPARTITE else census.ties
    sources = np.unique(np.linspace(0, network.size - 1, MAX_SOURCES).round().astype(np.int64))
    lists = ties.tocsr()
    counts = _distances(lists.indptr.astype(np.int64), lists.indices.astype(np.int64), sources)
    counts[0] -= (network.size - network.by_network()[network.network_of[sources]]).sum()
    found.append(counts * (network.size / len(sources)) / (1 if network.kind == DIRECTED else 2))
    if network.reference:
        found.append(np.bincount(census.values, minlength=1) * 1.0)
        found[-1][0] = network.dyad_count - len(network.unknown) - len(census.edges)
    return found


def measure_replicas(
    network: Network, watched: Sequence[Statistic], sampler: Any, state: Array, replicas: int
) -> Array:
    """Shape (replicas, histograms, values). An extra row has the draw's `extent`, and then the
    statistics that are `watched`."""
    lists = [
        [
            *histograms(network, edges),
            np.append(sampler.extent(edges), monitored_values(network, watched, edges)),
        ]
        for edges in state[0, :replicas]
    ]
    width = max(np.flatnonzero(row).max(initial=len(watched)) for rows in lists for row in rows) + 1
    return np.array(
        [[np.pad(row[:width], (0, max(width - len(row), 0))) for row in rows] for rows in lists]
    )
