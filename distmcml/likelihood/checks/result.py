"""Figures of the data beside those of simulations: the result of `gof` and `predictive`."""

import math
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any

import numpy as np

from distmcml.arrays import Array, Floats, frozen
from distmcml.engine.run import RunInfo
from distmcml.errors import join_names
from distmcml.plotting.estimates import envelope, intervals
from distmcml.plotting.figure import ACCENT, Panel, Picture, label
from distmcml.plotting.predictions import quantile_residuals
from distmcml.results import layout
from distmcml.results.base import RunResult
from distmcml.results.stop import Stop
from distmcml.runs.source import ModelSource

_LEVEL = 0.05
_SHOWN_ROWS = 25
OVERALL = "overall"
# Each table's title, and the names of its axes.
_LABELS = {
    "degree": ("Degrees", "degree", "nodes"),
    "idegree": ("In-degrees", "in-degree", "nodes"),
    "odegree": ("Out-degrees", "out-degree", "nodes"),
    "b1degree": ("Degrees of the first mode", "degree", "nodes"),
    "b2degree": ("Degrees of the second mode", "degree", "nodes"),
    "esp": ("Edgewise shared partners", "shared partners", "ties"),
    "b1dsp": ("Shared partners of the first mode", "shared partners", "pairs"),
    "b2dsp": ("Shared partners of the second mode", "shared partners", "pairs"),
    "distance": ("Geodesic distances", "distance", "pairs"),
    "joins": ("Join counts", "distance, in steps", "pairs, less the simulated mean"),
    "correlogram": ("Correlogram of the residuals", "distance, in steps", "Moran's I"),
    "patches": ("Patch sizes", "sites in the patch", "patches"),
    "largest patch": ("Largest patch", "", "sites"),
    "dispersion": ("Dispersion", "", "mean squared Pearson residual"),
    "zeros": ("Zeros", "", "rows"),
    "quantile residuals": ("Quantile residuals", "residual", "rows"),
    "trend": ("Trend in the residuals", "linear predictor", "mean quantile residual"),
}


@dataclass(frozen=True, eq=False)
class FitTable:
    """A table of counts: observed, and the mean and the middle 95% of those simulated.

    `p` is twice the share of the simulations that are as far out on the observed count's side.
    """

    value: tuple[str, ...]
    observed: Floats
    mean: Floats
    low: Floats
    high: Floats
    p: Floats

    def _figures(self) -> tuple[Floats, Floats, Floats, Floats]:
        return self.observed, self.mean, self.low, self.high


def fit_table(values: list[str], observed: Floats, simulated: Floats) -> FitTable:
    ties = np.isclose(simulated, observed, 1e-9, 1e-9)
    tails = simulated < observed, simulated > observed
    sides = [((beyond | ties).sum(axis=0) + 1) / (len(ties) + 1) for beyond in tails]
    low, high = np.quantile(simulated, [_LEVEL / 2, 1 - _LEVEL / 2], axis=0)
    columns = observed, simulated.mean(axis=0), low, high, np.minimum(1, 2 * np.minimum(*sides))
    return FitTable(tuple(values), *map(frozen, columns))


@dataclass(frozen=True, eq=False, repr=False)
class Goodness(RunResult):
    """A check of fit, from `gof` or `predictive`: the data's figures beside simulated ones.

    Attributes
    ----------
    tables : dict of str to FitTable
        One for each kind of figure, such as "degree", "joins" or "dispersion". Each
        has the columns `value`, `observed`, `mean`, `low`, `high` and `p`. `low` and `high` bound
        the middle 95% of the simulations, and `p` is a two-sided Monte Carlo p-value.
    tests : dict of str to float
        For a field or a GLMM, the p-value of each whole table, and "overall" for all together.
    residuals : ndarray or None
        A field's Pearson residuals given the neighbours, or a GLMM's quantile residuals.
    replicates : ndarray or None
        The data sets of a predictive check, in the form of `Simulation.draws`.
    stop : Stop
        Why the run ended.
    warnings : tuple of str
        Notes on the result.
    run : RunInfo
        The seed, the workers and the time taken.
    """

    tables: dict[str, FitTable]
    stop: Stop
    warnings: tuple[str, ...]
    run: RunInfo
    replicates: Array | None = None
    reading: str = ""
    model: str = ""
    tests: dict[str, float] = field(default_factory=dict)
    residuals: Floats | None = None
    # For the pictures: a GLMM's fixed predictor, and a network's parameters.
    _predictor: Floats | None = None
    _params: Floats | None = None
    _source: ModelSource = field(default_factory=ModelSource)

    @property
    def p(self) -> float:
        """The overall p-value, for a field or a GLMM. Below 0.05, the model is rejected."""
        return self.tests.get(OVERALL, math.nan)

    def _verdict(self) -> list[layout.Part]:
        if not self.tests:
            return []
        rows = [
            ["test", "p", ""],
            *([name, f"{p:.3f}", "*" * (p < _LEVEL)] for name, p in self.tests.items()),
        ]
        failed = [name for name, p in self.tests.items() if p < _LEVEL and name != OVERALL]
        text = f"The model is not rejected (p = {self.p:.2f})."
        if self.p < _LEVEL:
            text = f"THE MODEL IS REJECTED (p = {self.p:.3f}): it fails on {join_names(failed)}."
        return ["", layout.Table(rows), "", layout.Prose(text, self.p < _LEVEL)]

    def to_dict(self) -> dict[str, Any]:
        tables = {
            name: {key.name: np.asarray(getattr(table, key.name)).tolist() for key in fields(table)}
            for name, table in self.tables.items()
        }
        return {"model": self.model, "tables": tables, "tests": self.tests, **self._last_keys()}

    def _parts(self) -> list[layout.Part]:
        lines: list[layout.Part] = [
            *[self.model] * bool(self.model),
            f"Goodness of fit, {layout.provenance(self.run)}",
        ]
        for name, table in self.tables.items():
            rows = [[name, "observed", "simulated", "[2.5%", "97.5%]", "p", ""]]
            rows += [_row(table, k, is_own=name == "model") for k in range(len(table.value))]
            more = len(rows) - _SHOWN_ROWS - 2 if name != "model" else 0
            rows = [*rows[: _SHOWN_ROWS + 1], rows[-1]] if more > 0 else rows
            lines += ["", layout.Table(rows)]
            lines += [f"({more:,} more rows are in the JSON.)"] if more > 0 else []
        legend = "* marks a figure that the model seldom gives. About 1 in 20 does so by chance."
        return [*lines, "", legend, *self._verdict(), *self._ending()]

    def _frame(self) -> tuple[Any, Any]:
        columns = {
            key.name: [x for t in self.tables.values() for x in getattr(t, key.name)]
            for key in fields(FitTable)
        }
        names = [name for name, table in self.tables.items() for _ in table.value]
        return {"table": names, **columns}, ["table", "value"]

    def _panel(self, name: str, has_key: bool) -> Panel:
        table = self.tables[name]
        if name == "model":
            return partial(_draw_statistics, table)
        title, across, up = _LABELS.get(name, (label(name), "", ""))
        title += f", p = {self.tests[name]:.2g}" if name in self.tests else ""
        figures = (each - table.mean * (name == "joins") for each in table._figures())
        panel = envelope(table.value, *figures, title=title, xlabel=across, ylabel=up)

        def draw(axes: Any) -> None:
            panel(axes)
            if has_key:
                low, high = axes.get_ylim()
                axes.set_ylim(low, high + (high - low) / 4)  # room for the key
                axes.legend(frameon=False, fontsize="small")

        return draw

    def _pictures(self) -> list[Picture]:
        panels = [self._panel(name, not index) for index, name in enumerate(self.tables)]
        caption = "The data are in red, and the bars hold the middle 95% of the simulations."
        found = [Picture("Goodness of fit", caption, panels)]
        if self._predictor is not None and self.residuals is not None:
            caption = "Under the model, each is uniform between 0 and 1."
            found.append(
                Picture("Residuals", caption, quantile_residuals(self.residuals, self._predictor))
            )
        return found

    def _model_pictures(self) -> list[Picture]:
        from distmcml.prediction.pictures import check_pictures

        return check_pictures(self._source, self.residuals, self._params, self.run.seed)


def _row(table: FitTable, k: int, *, is_own: bool) -> list[str]:
    """With the digits that the simulations' range justifies. The model's own are seldom counts."""
    observed, *others = (each[k] for each in table._figures())
    places = min(layout.decimals(table.high[k] - table.low[k]) or 0, 6)
    places = max(places, 2 * (abs(table.mean[k]) < 1), int(is_own))
    cells = [f"{observed:.{places * bool(observed % 1)}f}", *(f"{x:z.{places}f}" for x in others)]
    return [table.value[k], *cells, f"{table.p[k]:.2f}", "*" * bool(table.p[k] < _LEVEL)]


def _draw_statistics(table: FitTable, axes: Any) -> None:
    """They differ in size, so each is scaled by its simulated range."""
    unit = np.where(table.high > table.low, (table.high - table.low) / 2, 1)
    observed, mean, *ends = ((each - table.mean) / unit for each in table._figures())
    intervals(
        "The model's statistics",
        table.value,
        mean,
        np.transpose(ends),
        "less the mean, over half the 95% range",
    )(axes)
    axes.plot(observed, np.arange(len(observed)), "o", color=ACCENT, markersize=4)
