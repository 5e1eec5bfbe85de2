"""The result of `simulate`."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from distmcml.arrays import Array, Floats
from distmcml.engine.run import RunInfo
from distmcml.plotting.estimates import band, sample
from distmcml.plotting.figure import Picture
from distmcml.plotting.maps import maps
from distmcml.results import document, layout
from distmcml.results.base import RunResult
from distmcml.results.stop import Stop

_SHOWN = 3


def _degree_panel(title: str, edges: Array) -> Any:
    counts = 1.0 * np.bincount(np.bincount(edges[:, :2].ravel()), minlength=2)[1:]
    degrees = 1.0 + np.arange(len(counts))
    return band(degrees, counts, 0 * counts, counts, title=title, xlabel="degree", ylabel="nodes")


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(RunResult):
    """Data sets that were drawn from a model, by `simulate`.

    Attributes
    ----------
    draws : ndarray
        The data sets, one for each index of the first axis. A network is an array of its edges, of
        shape (edges, 2), with a third column if they have values.
    statistics : ndarray, shape (draws, p)
        Their sufficient statistics.
    names : tuple of str
        The statistics' names.
    params : ndarray, shape (p,)
        Where they were drawn.
    steps : int
        If above 0, each so many draws in turn are the waves of one sequence.
    stop : Stop
        Why the run ended. Unless it `converged`, the draws are too few or not from the model.
    warnings : tuple of str
        Notes on the result.
    run : RunInfo
        The seed, the workers and the time taken.
    """

    names: tuple[str, ...]
    draws: Array
    statistics: Floats
    stop: Stop
    warnings: tuple[str, ...]
    run: RunInfo
    model: str = ""
    params: Floats = field(default_factory=lambda: np.zeros(0))
    _fallbacks: int = field(default=0, repr=False)
    reading: str = ""
    steps: int = 0

    def _numbers(self) -> dict[str, Any]:
        """Of each draw, or of its sequence and its step in that."""
        sequences, steps = np.divmod(np.arange(len(self.draws)), self.steps or 1)
        return {"draw": 1 + sequences} | ({"step": 1 + steps} if self.steps else {})

    def _draws_table(self) -> dict[str, Any]:
        """A field is a list of its cells, and a network two lists of its edges' ends."""
        leading: dict[str, Any] = self._numbers()
        if self.draws.dtype == object:
            width = self.draws[0].shape[1] if len(self.draws) else 2
            for side, name in enumerate(("source", "target", "value")[:width]):
                leading[name] = [np.ascontiguousarray(edges[:, side]) for edges in self.draws]
        else:
            leading["values"] = [draw.ravel() for draw in self.draws]
        return document.table(leading, self.names, self.statistics)

    def _moments(self) -> tuple[Floats, Floats, Floats]:
        count, unknown = len(self.statistics), np.full(len(self.names), math.nan)
        mean = self.statistics.mean(axis=0) if count else unknown
        spread = self.statistics.std(axis=0, ddof=1) if count > 1 else unknown
        return mean, spread, spread / math.sqrt(max(count, 1))

    def to_dict(self) -> dict[str, Any]:
        """Return the result as `--json` prints it, without the data sets themselves.

        Returns
        -------
        dict
            Its "estimates" has the mean and standard deviation of the statistics.
        """
        return {
            "model": self.model,
            "params": list(map(document.number, self.params)),
            "estimates": document.estimates(self.names, *self._moments()),
            "statistics": self.statistics.tolist(),
            **({"steps": self.steps} if self.steps else {}),
            **self._last_keys(),
        }

    def _parts(self) -> list[layout.Part]:
        headings = ["statistic", "mean", "SD", "MC error"]
        table = layout.error_table(headings, self.names, *self._moments(), error=2)
        title = f"Simulation, {layout.provenance(self.run)}"
        return [self.model, title, "", table, "", *self._ending()]

    def _frame(self) -> tuple[Any, Any]:
        columns = document.table(self._numbers(), self.names, self.statistics)
        return columns, next(iter(columns))

    def _first_draws(self) -> Picture:
        shown = {f"Draw {k}": draw for k, draw in enumerate(self.draws[:_SHOWN], 1)}
        if self.draws.dtype == object:
            panels = [_degree_panel(title, edges) for title, edges in shown.items()]
            return Picture("Draws", "The degrees of the nodes that have edges.", panels)
        are_classes = not np.nan_to_num(self.draws[:_SHOWN] % 1).any()
        panels = maps(shown, are_classes=are_classes) if shown and self.draws.ndim > 2 else []
        return Picture("Draws", "The first of them.", panels)

    def _pictures(self) -> list[Picture]:
        first = self._first_draws()
        if first.panels and len(self.draws) <= _SHOWN:
            return [first]
        caption, mean = "Over all draws. The line is at the mean.", self._moments()[0]
        return [first, *sample("Statistics", caption, self.names, self.statistics, mean)]
