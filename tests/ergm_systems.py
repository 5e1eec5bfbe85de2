"""Constrained, valued, temporal and many-network models with few enough states to list.

Their statistics are worked out here from adjacency matrices, without the package's help.
"""

import itertools
from functools import cache
from typing import NamedTuple

import graph_systems as binary
import numpy as np
from graph_systems import total
from scipy import optimize, special

from distmcml import ERGM

X, GROUPS = np.array([0.3, 1.9, 0.8, 2.4, 1.1, 0.1, 1.5]), np.array([0, 0, 0, 1, 1, 1, 1])


class System(NamedTuple):
    """`columns` and `log_reference` have a row for each state, and `observed` marks the data's."""

    model: ERGM
    params: np.ndarray
    columns: np.ndarray
    observed: np.ndarray
    log_reference: np.ndarray

    def chances(self, params):
        return special.softmax(self.columns @ params + self.log_reference)

    def loglik(self, params):
        return np.log(self.chances(params)[self.observed].sum())

    def mle(self):
        """The estimate, its log-likelihood and its standard errors."""

        def gradient(params):
            chances = self.chances(params)
            own = chances * self.observed
            return (chances - own / own.sum()) @ self.columns

        start = self.params
        found = optimize.minimize(lambda x: -self.loglik(x), start, jac=gradient, tol=1e-12).x
        chances = self.chances(found)
        spreads = [
            np.cov(self.columns.T, aweights=w, ddof=0) for w in (chances, chances * self.observed)
        ]
        errors = np.sqrt(np.diag(np.linalg.inv(np.atleast_2d(spreads[0] - spreads[1]))))
        return found, self.loglik(found), errors


def states(nodes, pairs, values=(0, 1), directed=False):
    """Every matrix with one of the `values` at each pair."""
    choices = np.indices((len(values),) * len(pairs), np.int8).reshape(len(pairs), -1)
    y = np.zeros((choices.shape[1], nodes, nodes), np.int16)
    for (tail, head), own in zip(pairs, choices, strict=True):
        y[:, tail, head] = np.array(values)[own]
    return y if directed else y + y.transpose(0, 2, 1)


def pairs_of(nodes, directed=False):
    return list((itertools.permutations if directed else itertools.combinations)(nodes, 2))


def listed(text):
    return [(int(pair[0]), int(pair[1])) for pair in text.split()]


def table(nodes):
    return {"id": range(nodes), "x": X[:nodes], "g": GROUPS[:nodes]}


def gaps(y):
    return total(y * np.abs(X[: y.shape[1], None] - X[: y.shape[1]]))


def system(model, params, columns, y, data, allowed=True, log_reference=0.0, is_unknown=False):
    kept = np.broadcast_to(allowed, len(y))
    logs, observed = (
        np.broadcast_to(log_reference, len(y)),
        ((y == data) | is_unknown).all(axis=(1, 2)),
    )
    return System(
        model, np.array(params), np.column_stack(columns)[kept], observed[kept], logs[kept]
    )


def same(y, data, *axes):
    return np.all([(y.sum(axis=k) == data.sum(axis=k - 1)).all(axis=1) for k in axes], axis=0)


def undirected(constraints, allowed, edges="01 02 12 13 34 45 25"):
    y, data = states(6, pairs_of(range(6))), binary.matrix_of(listed(edges), 6)
    model = ERGM(
        listed(edges), "gwesp(0.5, TRUE) + absdiff('x')", nodes=table(6), constraints=constraints
    )
    return system(model, [0.4, -0.5], [binary.gwesp(y), gaps(y) / 2], y, data, allowed(y, data))


def as_many(y, data):
    return total(y) == total(data)


def keeps(cells):
    return lambda y, data: ((y == data) | ~cells).all(axis=(1, 2))


ACROSS = GROUPS[:6, None] != GROUPS[:6]


def directed(constraints, *axes):
    y, edges = states(5, pairs_of(range(5), True), directed=True), listed("01 10 12 20 23 34 41 03")
    data = binary.matrix_of(edges, 5, directed=True)
    y = y[as_many(y, data)]
    formula = "mutual + ttriple + absdiff('x')"
    model = ERGM(edges, formula, nodes=table(5), directed=True, constraints=constraints)
    columns = [total(y * y.transpose(0, 2, 1)) / 2, total(y * (y @ y)), gaps(y)]
    return system(model, [0.5, 0.3, -0.4], columns, y, data, same(y, data, *axes))


def cycle_of_three():
    """Its two networks differ by the reversal of a cycle, which no swap of two arcs makes."""
    y, edges = states(3, pairs_of(range(3), True), directed=True), listed("01 12 20")
    data, x = binary.matrix_of(edges, 3, directed=True), np.diag([1.0, 0], 1)
    model = ERGM(edges, "edgecov('x')", directed=True, edgecov={"x": x}, constraints="degrees")
    return system(model, [0.7], [total(y * x)], y, data, same(y, data, 1, 2))


def bipartite(constraints, *axes):
    y = states(7, list(itertools.product(range(3), range(3, 7))), directed=True)
    data = binary.matrix_of(edges := listed("03 04 14 15 16 23 26"), 7, directed=True)
    model = ERGM(
        edges, "b1dsp(1) + absdiff('x')", nodes=table(7), bipartite=3, constraints=constraints
    )
    shared = (y @ y.transpose(0, 2, 1))[:, [0, 0, 1], [1, 2, 2]]
    return system(
        model, [0.5, -0.8], [(shared == 1).sum(axis=1), gaps(y)], y, data, same(y, data, *axes)
    )


def degrees_in_blocks():
    groups, edges = np.arange(8) // 4, listed("01 12 23 45 46")
    y = states(8, pairs_of(range(4)) + pairs_of(range(4, 8)))
    x, data = np.add.outer(k := np.arange(8.0), k) ** 2 % 5, binary.matrix_of([*edges, (5, 7)], 8)
    options = {"nodes": {"id": range(8), "g": groups}, "edgecov": {"x": x}}
    model = ERGM(
        [*edges, (5, 7)], "edgecov('x')", constraints="degrees + blockdiag('g')", **options
    )
    return system(model, [0.3], [total(y * x) / 2], y, data, same(y, data, 1))


def operators(unknown=()):
    y, edges = states(4, pairs_of(range(4), True), directed=True), listed("01 10 12 20 23 31")
    formula = "Log(~edges, log0=-1) + Symmetrize(~triangle) + F(~ostar(2), ~absdiff('x') > 0.55)"
    model = ERGM(edges, formula, nodes=table(4), directed=True, unknown=list(unknown) or None)
    far = y * (np.abs(X[:4, None] - X[:4]) > 0.55)
    columns = [np.log(np.maximum(total(y), 1 / np.e)), binary.triangles(y | y.transpose(0, 2, 1))]
    data, is_unknown = (binary.matrix_of(x, 4, directed=True) for x in (edges, unknown))
    return system(
        model, [-1, 0.4, -0.3], [*columns, binary.stars(far)], y, data, is_unknown=is_unknown > 0
    )


def valued_model(data, formula, reference, **options):
    tails, heads = np.nonzero(data if options.get("directed") else np.triu(data))
    edges = {"source": tails, "target": heads, "count": data[tails, heads]}
    return ERGM(
        edges, formula, nodes=table(len(data)), response="count", reference=reference, **options
    )


def closure(y):
    return total(np.minimum(y, np.minimum(y[..., None], y[:, None]).max(axis=2))) / 2


def binomial():
    y = states(4, pairs_of(range(4)), range(4))
    data = np.array([[0, 3, 1, 0], [3, 0, 2, 1], [1, 2, 0, 0], [0, 1, 0, 0]])
    model = valued_model(data, "sum + absdiff('x') + transitiveweights", "binomial(3)")
    logs = total(np.log(special.comb(3, y))) / 2
    return system(
        model, [-0.5, -0.3, 0.4], [total(y) / 2, gaps(y) / 2, closure(y)], y, data, True, logs
    )


def unbounded(reference, params):
    y, data = states(3, pairs_of(range(3)), range(60)), np.array([[0, 4, 1], [4, 0, 2], [1, 2, 0]])
    model = valued_model(data, "sum + transitiveweights", reference)
    logs = -total(special.gammaln(y + 1)) / 2 * (reference == "poisson")
    return system(model, params, [total(y) / 2, closure(y)], y, data, True, logs)


def uniform():
    y = states(3, pairs_of(range(3), True), range(1, 5), directed=True)
    data = np.array([[0, 4, 1], [2, 0, 2], [1, 3, 0]])
    model = valued_model(data, "sum + mutual('nabsdiff')", "uniform(1,4)", directed=True)
    return system(
        model, [-0.2, 0.5], [total(y), -total(np.abs(y - y.transpose(0, 2, 1))) / 2], y, data
    )


def collection(column, labels, lists):
    rows = [
        (label, *pair) for label, text in zip(labels, lists, strict=True) for pair in listed(text)
    ]
    return dict(zip((column, "source", "target"), map(list, zip(*rows, strict=True)), strict=True))


def networks():
    parts, lists = (range(3), range(3, 7), range(7, 11)), ("01 12", "01 02 12 23", "01 23 03")
    y = states(11, [pair for own in parts for pair in pairs_of(own)])
    edges = [
        (own[a], own[b]) for own, text in zip(parts, lists, strict=True) for a, b in listed(text)
    ]
    model = ERGM(collection("net", "abc", lists), "N(~edges, ~n) + N(~triangle)", networks="net")
    sized = y.sum(axis=2) @ np.repeat([3, 4, 4], [3, 4, 4]) / 2
    columns = [total(y) / 2, sized, binary.triangles(y)]
    return system(model, [1, -0.4, 0.6], columns, y, binary.matrix_of(edges, 11))


def waves():
    lists = "01 12 23 04", "01 02 12 34 13"
    y, (before, data) = (
        states(5, pairs_of(range(5))),
        (binary.matrix_of(listed(x), 5) for x in lists),
    )
    formula = "Form(~edges + gwesp(0.5, TRUE)) + Persist(~edges)"
    model = ERGM(collection("wave", (1, 2), lists), formula, waves="wave")
    columns = [total(y | before) / 2, binary.gwesp(y | before), total(y & before) / 2]
    return system(model, [-1, 0.4, 0.3], columns, y, data)


def changes():
    lists = "01 12 23", "01 02 12", "02 12 13 23"
    first, second, third = (binary.matrix_of(listed(x), 4) for x in lists)
    y = states(8, pairs_of(range(4)) + pairs_of(range(4, 8)))
    before, data = (
        np.kron(np.diag([1, 0]), a) + np.kron(np.diag([0, 1]), b)
        for a, b in ((first, second), (second, third))
    )
    formula = "Change(~kstar(2)) + Cross(~triangle) + Diss(~edges)"
    model = ERGM(collection("wave", (1, 2, 3), lists), formula, waves="wave")
    columns = [binary.stars(y ^ before), binary.triangles(y), -total(y & before) / 2]
    return system(model, [-0.4, 0.5, -0.3], columns, y, data)


def _both(one, two):
    return lambda y, data: one(y, data) & two(y, data)


_MAKERS = {
    "edges": lambda: undirected("~edges", as_many),
    "degrees": lambda: undirected("degrees", lambda y, data: same(y, data, 1)),
    "edges and bd": lambda: undirected(
        "edges + bd(maxout=3)", _both(as_many, lambda y, _: (y.sum(axis=2) <= 3).all(axis=1))
    ),
    "blocks": lambda: undirected("blocks('g', levels2=2)", keeps(ACROSS)),
    "edges and blocks": lambda: undirected(
        "edges + blocks('g', levels2=2)", _both(as_many, keeps(ACROSS)), "01 12 13 23 14 45 34"
    ),
    "blockdiag": lambda: undirected("blockdiag('g')", keeps(ACROSS), "01 02 12 34"),
    "odegrees": lambda: directed("odegrees", 2),
    "idegrees": lambda: directed("idegrees", 1),
    "arcs' degrees": lambda: directed("idegrees + odegrees", 1, 2),
    "cycle of three": cycle_of_three,
    "b1degrees": lambda: bipartite("b1degrees", 2),
    "b2degrees": lambda: bipartite("b2degrees", 1),
    "two modes' degrees": lambda: bipartite("degrees", 1, 2),
    "degrees in blocks": degrees_in_blocks,
    "operators": operators,
    "operators with gaps": lambda: operators([(3, 2)]),
    "binomial": binomial,
    "poisson": lambda: unbounded("poisson", [0.5, 0.3]),
    "geometric": lambda: unbounded("geometric", [-0.6, 0.2]),
    "uniform": uniform,
    "networks": networks,
    "waves": waves,
    "changes": changes,
}
NAMES = list(_MAKERS)


@cache
def system_of(name):
    return _MAKERS[name]()
