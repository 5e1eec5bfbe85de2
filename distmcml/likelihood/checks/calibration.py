"""Monte Carlo tests that allow for the parameters' having been fitted to the same data.

A fit matches its own statistics t exactly, and so all that is correlated with them nearly. Plain
simulations would then seem to vary too much, and hardly any model would be rejected. So each figure
is regressed on t, and judged by its residual. To first order that is the test given t, whose law
does not depend on the parameters.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from distmcml.arrays import Floats
from distmcml.likelihood.checks.result import OVERALL, FitTable, fit_table

# A figure is fixed by t if its residuals have less than this share of its spread.
_FIXED = 1e-5


class Figures(NamedTuple):
    """The columns of a table, with the data in the first row and a simulation in each other.

    They are tested and adjusted after `forward`, which is to make them about normal.
    """

    values: Sequence[str]
    rows: Floats
    forward: Callable[[Floats], Floats] = np.asarray
    backward: Callable[[Floats], Floats] = np.asarray

    @classmethod
    def counts(cls, values: Sequence[str], rows: Floats) -> "Figures":
        return cls(
            values,
            rows,
            lambda x: np.sqrt(x + 0.375),
            lambda x: np.maximum(np.maximum(x, 0) ** 2 - 0.375, 0),
        )


def _residuals(rows: Floats, given: Floats) -> Floats:
    """Studentised, and in the scale of the first row's."""
    spreads = given.std(axis=0)
    centred = (given - given.mean(axis=0))[:, spreads > 0] / spreads[spreads > 0]
    axes, sizes, _ = np.linalg.svd(np.column_stack([np.ones(len(rows)), centred]), False)
    axes = axes[:, sizes > 1e-7 * sizes[0]]
    rows = rows - rows.mean(axis=0)
    room = np.maximum(1 - (axes**2).sum(axis=1), 1e-9)
    found = (rows - axes @ (axes.T @ rows)) * np.sqrt(room[0] / room)[:, None]
    return np.asarray(found * (found.std(axis=0) > _FIXED * rows.std(axis=0) + 1e-12))


def _p_value(distances: Floats) -> float:
    return float(np.mean(distances >= distances[0] - 1e-9))


def calibrated(
    figures: Mapping[str, Figures], given: Floats
) -> tuple[dict[str, FitTable], dict[str, float]]:
    """The tables, and the p-value of each and of all together.

    `given` has t for the same rows, and no columns if the parameters were not fitted. A test's
    statistic is the largest of its residuals, each in its own standard deviations.
    """
    tables, distances = {}, {}
    for name, (values, rows, forward, backward) in figures.items():
        is_free = _residuals(rows, given).any(axis=0)
        residuals = _residuals(normal := forward(rows), given) * is_free
        adjusted = backward(normal[0] - residuals[0] + residuals[1:])
        tables[name] = fit_table(list(values), rows[0], adjusted)
        distances[name] = np.abs(residuals / (residuals.std(axis=0) + 1e-300)).max(axis=1)
    distances[OVERALL] = np.max(list(distances.values()), axis=0)
    return tables, {name: _p_value(each) for name, each in distances.items()}
