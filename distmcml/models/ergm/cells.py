"""Empty and full cells: dyad-independent statistics that are as low or as high as can be.

The likelihood then rises for ever as the coefficient goes to infinity, whatever the other terms.
In that limit the cell's dyads are fixed, and the others have a model of their own.
"""

import math
from collections.abc import Sequence

import numpy as np

from distmcml.arrays import Array, Floats
from distmcml.errors import join_names
from distmcml.models.ergm.parts import Statistic
from distmcml.models.ergm.space import BARRED, SampleSpace


def _signs(rows: Floats) -> Array:
    return np.array([(rows > 0).any(axis=0), (rows < 0).any(axis=0)])


def extreme(space: SampleSpace, own: list[int], sample: Floats, fixed: Floats) -> dict[int, float]:
    """Which of the statistics `own` are such cells, each with its infinite coefficient.

    `sample` has some of their changes at the data, which spare a pass over all dyads if each has
    both signs. `fixed` has the offsets' coefficients.
    """
    if _signs(sample).all():
        return {}
    places = [space.independent.index(index) for index in own]
    free, every = np.zeros((2, 2, len(own)), bool)
    for piece in space.independent_pieces():
        is_free = np.abs(piece.changes @ fixed[space.independent] + piece.offsets) < BARRED
        free |= _signs(piece.changes[is_free][:, places])
        every |= _signs(piece.changes[:, places])
    rises, falls = np.where(free.any(axis=0), free, every)
    return {own[k]: math.inf if falls[k] else -math.inf for k in np.flatnonzero(rises != falls)}


def notes(statistics: Sequence[Statistic]) -> list[str]:
    found = []
    for limit, cause in ((-math.inf, "an empty"), (math.inf, "a full")):
        if names := [each.name for each in statistics if each.coefficient == limit]:
            found.append(
                f"The estimate of {join_names(names)} is {limit}: the data are as extreme in that "
                f"as they can be, as with {cause} cell. The other terms are fitted to the dyads "
                "that are left."
            )
    return found
