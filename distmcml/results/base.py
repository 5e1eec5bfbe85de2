"""The ways in which every result can be looked at."""

import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from distmcml.engine.run import RunInfo
from distmcml.plotting import convergence, figure
from distmcml.plotting.figure import Picture
from distmcml.results import document, layout
from distmcml.results.stop import Stop


class Result(ABC):
    """The base of every result: its text, JSON, table and figure."""

    warnings: tuple[str, ...]

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """Return the result as `--json` prints it.

        Returns
        -------
        dict
            Of plain Python values, with None in place of NaN and infinity.
        """

    @abstractmethod
    def _parts(self) -> list[layout.Part]: ...

    @abstractmethod
    def _pictures(self) -> list[Picture]: ...

    def summary(self) -> str:
        """Return the result as the command prints it.

        Returns
        -------
        str
            A table, with the reason for stopping and any notes.
        """
        return layout.as_text(self._parts())

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return layout.as_html(self._parts())

    def _model_pictures(self) -> list[Picture]:
        """Those that need the data, and come first."""
        return []

    def _chosen_pictures(self, only: str | None) -> Sequence[Picture]:
        own = self._pictures()
        needs_model = only is None or figure.find(own, only) is None  # those may have to simulate
        return figure.chosen(self._model_pictures() + own if needs_model else own, only)

    def save_plot(self, path: str | os.PathLike[str], only: str | None = None) -> None:
        """Draw the result in a new file.

        Parameters
        ----------
        path : path
            A name that ends in .png, .pdf or .svg. In the last two, text can be edited.
        only : str, optional
            As for `plot`.
        """
        figure.save(self._chosen_pictures(only), self._alarm(), path)

    def plot(self, only: str | None = None) -> Any:
        """Draw the result. This needs Matplotlib.

        Parameters
        ----------
        only : str, optional
            The heading of one group of panels, such as "Maps" or "Estimates", to draw by itself.

        Returns
        -------
        matplotlib.figure.Figure
            A new figure.
        """
        return figure.plot(self._chosen_pictures(only), self._alarm())

    def _alarm(self) -> str:
        return ""

    def to_frame(self) -> Any:
        """Return the main table. This needs pandas.

        Returns
        -------
        pandas.DataFrame
            With a row for each parameter, point or draw.
        """
        import pandas

        columns, index = self._frame()
        return pandas.DataFrame(columns).set_index(index)

    def _frame(self) -> tuple[Any, Any]:
        """Columns or records, and the names of those that are the index."""
        entries = self.to_dict()["estimates"]
        columns: dict[str, Any] = {
            key: [float("nan") if entry[key] is None else entry[key] for entry in entries]
            for key in entries[0]
        }
        if hasattr(self, "conf_int"):
            columns["lower"], columns["upper"] = self.conf_int().T
        return columns, "name"


class RunResult(Result):
    """The result of a job that may have ended without a trustworthy answer."""

    stop: Stop
    run: RunInfo
    # What was read, in a line; empty where there were no data.
    reading: str = ""

    @property
    def converged(self) -> bool:
        """Whether the result can be trusted. If not, `stop` says why."""
        return self.stop.converged

    def _ending(self) -> list[layout.Part]:
        return layout.ending(self.stop, self.warnings, self.reading)

    def _last_keys(self) -> dict[str, Any]:
        return document.ending(self.stop, self.warnings, self.run, self.reading)

    def _alarm(self) -> str:
        return "" if self.converged else f"{self.stop._headline}: {self.stop.reason}"

    def _history(self) -> list[Picture]:
        return convergence.precision_history(self.stop._history, self.stop._target)
