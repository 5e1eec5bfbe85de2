"""A multicanonical weight on one direction of the statistics, as the kernels read it."""

from typing import NamedTuple

import numpy as np

from distmcml.arrays import Floats
from distmcml.compiled import inline


class BiasTable(NamedTuple):
    """W(s) = levels[k] + slopes[k]·s between edges[k] and edges[k + 1]."""

    edges: Floats
    levels: Floats
    slopes: Floats

    @classmethod
    def of(cls, knots: Floats, weights: Floats) -> "BiasTable":
        """That of a `Bias` with these knots and log weights."""
        slopes = np.pad(np.diff(weights) / np.diff(knots), 1)
        levels = np.append(weights, weights[-1]) - slopes * np.append(knots, 0)
        return cls(np.concatenate([[-np.inf], knots, [np.inf]]), levels, slopes)


@inline
def look_up(table: BiasTable, value: float, piece: int) -> tuple[float, int]:
    """W at `value`, and the piece that holds it, which is sought from `piece`."""
    while value < table.edges[piece]:
        piece -= 1
    while value > table.edges[piece + 1]:
        piece += 1
    return table.levels[piece] + table.slopes[piece] * value, piece
