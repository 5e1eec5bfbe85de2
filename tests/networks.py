"""Small networks, and the exact means and Monte Carlo covariances of walks on any network."""

import networkx as nx
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

STAR = [(0, leaf) for leaf in range(1, 5)]


def town(nodes=150, seed=1):
    """A clustered graph with hubs, weights, and attributes that go with degree."""
    rng = np.random.default_rng(seed)
    graph = nx.powerlaw_cluster_graph(nodes, 2, 0.5, seed=seed)
    for node, degree in graph.degree:
        graph.nodes[node]["age"] = int(20 + degree + rng.integers(30))
        graph.nodes[node]["side"] = "north" if rng.random() < 1 / degree + 0.1 else "south"
    for edge in graph.edges.values():
        edge["weight"] = float(rng.integers(1, 9))
    return graph


def two_communities(first, second, density=0.5, seed=1):
    """Joined by one bridge. `far` is 1 in the second."""
    graph = nx.disjoint_union(
        nx.gnp_random_graph(first, density, seed=seed),
        nx.gnp_random_graph(second, density, seed=seed + 1),
    )
    graph.add_edge(first - 1, first)
    nx.set_node_attributes(graph, {node: int(node >= first) for node in graph}, "far")
    return graph


def steps_per_effective_draw(adjacency, features, walk):
    """(|Σ|/|Λ|)^(1/p) of an endless "srw" or "mh" walk, by solving its Poisson equation."""
    degrees = np.asarray(adjacency.sum(axis=1)).ravel()
    entries = sparse.coo_array(adjacency)
    flows, mass = np.ones(entries.nnz), degrees
    if walk == "mh":
        flows = 1 / np.maximum(degrees[entries.row], degrees[entries.col])
        mass = np.ones(len(degrees))
    flow = sparse.csr_array((flows, (entries.row, entries.col)), adjacency.shape)
    laplacian = sparse.diags_array(flow.sum(axis=1)) - flow
    centred = features - features.mean(axis=0)
    scaling = sparse.diags_array(1 / laplacian.diagonal())
    solved = np.column_stack([cg(laplacian, b, rtol=1e-10, M=scaling)[0] for b in centred.T])
    per_step = centred.T @ (centred / mass[:, None])
    asymptotic = 2 * centred.T @ solved - per_step
    return (np.linalg.det(asymptotic) / np.linalg.det(per_step)) ** (1 / features.shape[1])


def names_of(graph):
    return [str(name) for name in map(graph._names.__getitem__, graph._arrays.origins.tolist())]


def ties_of(graph):
    """The weight of each pair of names in a `Graph`."""
    arrays, names = graph._arrays, names_of(graph)
    sources = np.repeat(np.arange(len(names)), np.diff(arrays.starts))
    weights = arrays.weights if graph.weighted else np.ones(len(sources))
    return {
        frozenset((names[u], names[v])): weight
        for u, v, weight in zip(sources, arrays.neighbours, weights, strict=True)
    }
