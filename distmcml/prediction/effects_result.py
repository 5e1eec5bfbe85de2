"""The results of `effects` and `effect_curves`."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from distmcml.arrays import Array, Floats
from distmcml.engine.run import RunInfo
from distmcml.files.export import write_columns
from distmcml.files.geography import Geography
from distmcml.plotting.estimates import estimates
from distmcml.plotting.figure import MAX_SHOWN, Picture, first_of
from distmcml.plotting.predictions import effect_curve
from distmcml.results import document, layout
from distmcml.results.base import RunResult
from distmcml.results.stop import Stop


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class _Averages(RunResult):
    names: tuple[str, ...]
    values: Floats
    se: Floats
    mcse: Floats
    lower: Floats
    upper: Floats
    meaning: str
    alpha: float
    model: str
    stop: Stop
    warnings: tuple[str, ...]
    run: RunInfo
    # What is averaged, for an axis.
    _quantity: str

    def _entries(self, **further: Floats) -> list[Any]:
        further |= {"lower": self.lower, "upper": self.upper}
        return document.estimates(self.names, self.values, self.se, self.mcse, **further)

    def _document(self, entries: list[Any]) -> dict[str, Any]:
        head = {"model": self.model, "meaning": self.meaning, "alpha": self.alpha}
        return {**head, "estimates": entries, **self._last_keys()}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table of `to_frame` to a new CSV or Parquet file."""
        entries = self.to_dict()["estimates"]
        columns = {key: [entry[key] for entry in entries] for key in entries[0]}
        ids = {
            k: np.array(list(map(str, columns.pop(k))), object)
            for k in ("name", "at")
            if k in columns
        }
        write_columns(path, ids, {k: np.array(x, float) for k, x in columns.items()}, Geography())

    def _rows(self, heading: str) -> list[list[str]]:
        ends = np.column_stack([self.lower, self.upper])
        figures = layout.figures(self.names, self.values, self.se, self.mcse, ends)
        return [["", heading, "std. error", "MC error", *layout.ends(self.alpha)], *figures]

    def _framed(self, title: str, rows: list[list[str]]) -> list[layout.Part]:
        table = layout.Table(rows) if self.mcse.any() else layout.Table(rows).without("MC error")
        lines: list[layout.Part] = [self.model, f"{title}, {layout.provenance(self.run)}", ""]
        return [*lines, table, "", layout.Prose(self.meaning), *self._ending()]


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Effects(_Averages):
    """Average marginal effects, from `effects`.

    Attributes
    ----------
    names : tuple of str
        A variable, for the change in the mean prediction per unit; or a variable and two of its
        values, for the difference between them.
    values, se, mcse : ndarray
        The effects, their standard errors and their Monte Carlo errors.
    lower, upper : ndarray
        Their intervals.
    meaning : str
        What they are, in words.
    """

    def _tests(self) -> tuple[Floats, Floats]:
        errors = np.hypot(self.se, self.mcse)
        z = self.values / np.where(errors > 0, errors, np.nan)
        return z, 2 * special.ndtr(-np.abs(z))

    def to_dict(self) -> dict[str, Any]:
        z, p = self._tests()
        return self._document(self._entries(z=z, p=p))

    def _parts(self) -> list[layout.Part]:
        tests = [
            ["z", "p"],
            *([layout.show(z, 2), layout.p_value(p)] for z, p in zip(*self._tests(), strict=True)),
        ]
        rows = [own + more for own, more in zip(self._rows("effect"), tests, strict=True)]
        return self._framed("Average marginal effects", rows)

    def _pictures(self) -> list[Picture]:
        ends = np.column_stack([self.lower, self.upper])
        caption = f"Changes in the {self._quantity}, with {1 - self.alpha:.0%} intervals."
        return estimates(
            "Average marginal effects", caption, self.names, self.values, self.se, ends, "effect"
        )


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class EffectCurves(_Averages):
    """The mean prediction against each variable, from `effect_curves`. A row is one point.

    Attributes
    ----------
    names : tuple of str
        Each point's variable; for a Potts model, with the class in brackets.
    at : ndarray of object
        The value that the variable is given: a number or a label.
    values, se, mcse : ndarray
        The mean predictions, their standard errors and their Monte Carlo errors.
    lower, upper : ndarray
        Their pointwise intervals.
    meaning : str
        What they are, in words.
    """

    at: Array

    def to_dict(self) -> dict[str, Any]:
        entries = zip(self._entries(), self.at.tolist(), strict=True)
        return self._document([{"name": each["name"], "at": at, **each} for each, at in entries])

    def _frame(self) -> tuple[Any, Any]:
        return self.to_dict()["estimates"], ["name", "at"]

    def _parts(self) -> list[layout.Part]:
        places = ["at", *(x if isinstance(x, str) else f"{x:.4g}" for x in self.at)]
        rows = [
            [name, at, *rest] for (name, *rest), at in zip(self._rows("mean"), places, strict=True)
        ]
        return self._framed("Effect curves", rows)

    def _pictures(self) -> list[Picture]:
        panels, names = [], list(dict.fromkeys(self.names))
        for name in names[:MAX_SHOWN]:
            own = np.array(self.names) == name
            points = (each[own] for each in (self.at, self.values, self.lower, self.upper))
            variable, _, of_class = name.partition(" [")
            quantity = self._quantity + f" of {of_class[:-1]}" * bool(of_class)
            panels.append(effect_curve(variable, quantity, *points))
        caption = f"With pointwise {1 - self.alpha:.0%} intervals.{first_of(len(names))}"
        return [Picture("Effect curves", caption, panels)]
