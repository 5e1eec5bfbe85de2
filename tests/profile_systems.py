"""Profile log-likelihoods that enumeration or quadrature gives, and the models that have them."""

import glmm_systems
import graph_systems
import numpy as np
from posterior_systems import FIELD, all_fields, log_constant
from scipy import optimize

from distmcml import ERGM, Autologistic

# Each gives a model, a parameter, which is the last, and a grid.
MODELS = {
    "field": lambda: (Autologistic(FIELD), "dependence", np.linspace(-1.5, 2.5, 30)),
    "graph": lambda: (
        ERGM(graph_systems.G6, "edges + triangle", nodes=6),
        "triangle",
        np.linspace(-2, 1.5, 30),
    ),
    "variance": lambda: (glmm_systems.case("pairs")[0], "var(pair)", np.geomspace(0.5, 60, 30)),
}


def _loglik(name):
    if name == "variance":
        return glmm_systems.case("pairs")[1].loglik
    if name == "field":
        rows = all_fields(0).statistics
        rows = rows - rows[all_fields(0).index(FIELD.ravel())]
    else:
        graphs = graph_systems.all_graphs(6), graph_systems.matrix_of(graph_systems.G6, 6)
        every, own = (
            np.array([graph_systems.edges(y), graph_systems.triangles(y)]) for y in graphs
        )
        rows = every.T - own
    constant = log_constant(rows)
    return lambda params: -constant(params[None])[0]


def exact_profile(name, grid):
    loglik = _loglik(name)

    def top(held):
        return -optimize.minimize_scalar(lambda first: -loglik(np.array([first, held]))).fun

    return np.array([top(held) for held in grid])
