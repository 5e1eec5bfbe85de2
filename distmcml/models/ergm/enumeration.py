"""The exact likelihood of a tiny network, by visiting every graph in Gray code order."""

import math
from collections.abc import Callable

import numpy as np

from distmcml.arrays import Floats, Integers
from distmcml.errors import InputError
from distmcml.models.ergm.compiled_formula import CompiledFormula
from distmcml.models.ergm.parameters import Parameters
from distmcml.models.hessian import Hessian, Moments, observed_moments

_MAX_DYADS, _PIECE_DYADS = 28, 16


def _sum_over(
    compiled: CompiledFormula,
    parameters: Parameters,
    theta: Floats,
    fixed: Integers,
    free: Integers,
    on_progress: Callable[[float], None],
) -> Moments:
    """Over the graphs with the `fixed` edges and any of the `free`, with `Hessian`'s columns."""
    tables = compiled.tables(parameters.decays(theta))
    observed, eta = compiled.trace(tables, compiled.network.edges)[0], parameters.etas(theta)
    inner, outer = free[:_PIECE_DYADS], free[_PIECE_DYADS:]
    counter = np.arange(1, 1 << len(inner))
    toggled = inner[np.bitwise_count((counter & -counter) - 1)]
    level, sums = -math.inf, np.zeros(())
    for piece in range(1 << len(outer)):
        edges = np.concatenate([fixed, outer[piece >> np.arange(len(outer)) & 1 > 0]])
        columns = compiled.trace(tables, edges, toggled) - observed
        logs = columns @ eta - parameters.penalty(columns)
        rows = np.column_stack([np.ones(len(logs)), *parameters.scores(theta, columns)])
        top = max(level, logs.max())
        sums = sums * math.exp(level - top) + (rows.T * np.exp(logs - top)) @ rows
        level = top
        on_progress((piece + 1) / (1 << len(outer)))
    mean = sums[0, 1:] / sums[0, 0]
    return Moments(
        level + math.log(sums[0, 0]), mean, sums[1:, 1:] / sums[0, 0] - np.outer(mean, mean)
    )


def exact_moments(
    compiled: CompiledFormula,
    parameters: Parameters,
    hessian: Hessian | None,
    theta: Floats,
    on_progress: Callable[[float], None],
) -> Moments:
    network, p = compiled.network, len(theta)
    if network.dyad_count > _MAX_DYADS:
        raise InputError(
            f"The exact method visits every graph, and takes at most {_MAX_DYADS} dyads. This "
            f"network has {network.dyad_count:,}. Use method 'auto'."
        )
    free = _sum_over(
        compiled, parameters, theta, network.edges[:0], network.all_dyads(), on_progress
    )
    conditional = _sum_over(
        compiled, parameters, theta, network.edges, network.unknown, lambda _: None
    )
    return observed_moments(free, conditional, hessian, p)
