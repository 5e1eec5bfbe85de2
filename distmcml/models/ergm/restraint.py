"""A quadratic penalty on a graph's statistics: a tapered model's, or one that holds a search."""

import math
from typing import NamedTuple

from distmcml.arrays import Floats
from distmcml.compiled import inline
from distmcml.models.ergm.changes import Caches, TermArrays, Weights, edge_odds, weights_at
from distmcml.models.ergm.lists import AdjacencyLists


class Restraint(NamedTuple):
    """The factor exp(-scale·Σ z²) on the density, where each z is linear in the statistics.

    Attributes
    ----------
    rows : Weights
        The change in each z from an edge.
    by_measure, centres : ndarray
        z = by_measure @ measures - centres.
    scales : ndarray
        One for all steps, or one for each.
    position : ndarray, shape (3, rows)
        The replica's z; room for the changes; and, first in the last row, the step's scale.
    """

    rows: Weights
    by_measure: Floats
    centres: Floats
    scales: Floats
    position: Floats


@inline
def locate(restraint: Restraint, measures: Floats, step: int) -> None:
    """Set the position for this step of a graph with these measures."""
    for row in range(len(restraint.centres)):
        total = -restraint.centres[row]
        for column in range(len(measures)):
            total += restraint.by_measure[row, column] * measures[column]
        restraint.position[0, row] = total
    restraint.position[2, 0] = restraint.scales[min(step, len(restraint.scales) - 1)]


@inline
def allows(
    restraint: Restraint,
    arrays: TermArrays,
    lists: AdjacencyLists,
    caches: Caches,
    toggled: tuple[int, int, int, int],
    uniform: float,
) -> bool:
    """Metropolis's rule for the penalty alone. If it allows the toggle, the position follows.

    This is a second test of a toggle that the rest of the density has accepted, so the many
    that are refused cost no more than without a restraint.
    """
    (tail, head, present, shared), position, rise = toggled, restraint.position, 0.0
    for row in range(len(restraint.centres)):
        own = weights_at(restraint.rows, row)
        change = edge_odds(arrays, lists, caches, own, tail, head, present, shared, False)
        position[1, row] = change = -change if present else change
        rise += change * (2 * position[0, row] + change)
    if rise > 0 and not uniform < math.exp(-position[2, 0] * rise):
        return False
    for row in range(len(restraint.centres)):
        position[0, row] += position[1, row]
    return True
