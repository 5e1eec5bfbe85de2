"""Every graph on a few nodes, with statistics worked out here without the package's help."""

import itertools
from functools import cache

import numpy as np
from scipy import optimize, special

G6 = [(0, 1), (1, 2), (0, 2), (3, 4), (4, 5), (3, 5), (2, 3)]
G7 = [*G6, (5, 6), (1, 3)]


def matrix_of(edges, nodes, directed=False):
    matrix = np.zeros((nodes, nodes), int)
    matrix[tuple(np.reshape(edges, (-1, 2)).astype(int).T)] = 1
    return matrix if directed else matrix | matrix.T


@cache
def all_graphs(nodes, directed=False):
    """Adjacency matrices, of shape (graphs, nodes, nodes)."""
    pairs = list((itertools.permutations if directed else itertools.combinations)(range(nodes), 2))
    numbers, graphs = np.arange(2 ** len(pairs)), np.zeros((2 ** len(pairs), nodes, nodes), np.int8)
    for place, (tail, head) in enumerate(pairs):
        graphs[:, tail, head] = numbers >> place & 1
    return graphs if directed else graphs | graphs.transpose(0, 2, 1)


def total(cells):
    return cells.sum(axis=(-1, -2))


def edges(y):
    return total(y) / 2


def triangles(y):
    return total(y * (y @ y)) / 6


def stars(y):
    return special.comb(y.sum(axis=-1), 2).sum(axis=-1)


def weighted(counts, decay):
    return (np.exp(decay) * (1 - (1 - np.exp(-decay)) ** np.arange(8.0)))[counts]


def gwesp(y, decay=0.5):
    return total(weighted(y * (y @ y), decay)) / 2


def gwdegree(y, decay):
    return weighted(y.sum(axis=-1), decay).sum(axis=-1)


def maximise(log_weights, observed, start, allowed=True):
    """The MLE and its log-likelihood. `observed` marks the graphs that agree with the data."""

    def loss(theta):
        logs = log_weights(theta)
        return special.logsumexp(logs, b=1.0 * allowed) - special.logsumexp(
            logs[observed & allowed]
        )

    found = optimize.minimize(loss, start, method="BFGS", jac="3-point", options={"gtol": 1e-8})
    return found.x, -found.fun


def agreeing(graphs, data, unknown=()):
    is_free = matrix_of(unknown, len(data)) > 0
    return ((graphs == data) | is_free).all(axis=(1, 2))
