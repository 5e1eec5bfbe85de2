"""The exact likelihood of a tiny network, by visiting every graph in Gray code order."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from distmcml.arrays import Floats, Integers
from distmcml.errors import InputError
from distmcml.models.ergm.parameters import Parameters
from distmcml.models.ergm.space import SampleSpace
from distmcml.models.hessian import Moments

_MAX_DYADS, _PIECE_DYADS = 28, 16


def _sum_over(
    compiled: Any,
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
    space: SampleSpace,
    parameters: Parameters,
    theta: Floats,
    on_progress: Callable[[float], None],
) -> tuple[Moments, Moments]:
    """Over every graph, and over those that agree with the observed dyads."""
    if space.size + len(space.network.unknown) > _MAX_DYADS:
        raise InputError(
            f"The exact method visits every graph, and takes at most {_MAX_DYADS} dyads. This "
            f"network has {space.size + len(space.network.unknown):,}. Use method 'auto'."
        )
    given, (fixed, free, unknown) = (space.compiled, parameters, theta), space.enumerated()
    whole = _sum_over(*given, fixed, free, on_progress)
    return whole, _sum_over(*given, space.network.edges, unknown, lambda _: None)
