"""The result of `profile`."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from distmcml.arrays import Floats, frozen
from distmcml.engine.run import RunInfo
from distmcml.errors import require_positive
from distmcml.likelihood.profiles.curve import ProfileSpline
from distmcml.likelihood.result import FitResult
from distmcml.plotting.estimates import band as band_panel
from distmcml.plotting.figure import ACCENT, GREY, Picture, label
from distmcml.precision import bands
from distmcml.results import document, layout
from distmcml.results.base import RunResult
from distmcml.results.stop import Stop

_ROWS_SHOWN, _BAR = 21, 24


class ProfileAxis(NamedTuple):
    """The map from the path's coordinate x to the parameter.

    Without a `scale` that is `origin` + x. With one it is the scale times exp(x) - 1, or for the
    `kind` "sd" sinh²(x), or for "log" exp(x). `ends` are the coordinates that stand for the ends of
    the parameter's range.
    """

    origin: float = 0.0
    scale: float | None = None
    kind: str = ""
    ends: tuple[float, float] = -math.inf, math.inf

    def value(self, at: Floats) -> Floats:
        if self.scale is None:
            return self.origin + at
        return self.scale * (
            np.sinh(at) ** 2
            if self.kind == "sd"
            else (np.exp if self.kind == "log" else np.expm1)(at)
        )

    def slope(self, at: Floats) -> Floats:
        if self.scale is None:
            return 1 + 0 * at
        return self.scale * (np.sinh(2 * at) if self.kind == "sd" else np.exp(at))

    def coordinate(self, values: Floats) -> Floats:
        if self.scale is None:
            return (
                np.clip(values - self.origin, *self.ends)
                if self.is_correlation
                else values - self.origin
            )
        if self.kind == "sd":
            return np.maximum(np.arcsinh(np.sqrt(values / self.scale)), self.ends[0])
        return (np.log if self.kind == "log" else np.log1p)(values / self.scale)

    @property
    def is_correlation(self) -> bool:
        return self.kind == "correlation"

    def limits(self, reached: Floats) -> Floats:
        """The ends of the parameter's range, where the path has `reached` them; and else NaN."""
        least = 0.0 if self.scale and not self.kind else self.ends[0]
        ends = [-1, 1] if self.is_correlation else [0 if self.scale else -math.inf, math.inf]
        return np.where(np.abs(reached - [least, self.ends[1]]) < 1e-9, ends, math.nan)


class Stage(NamedTuple):
    """One stage of the method "narrowing": the log-likelihood on a grid, from one sample.

    Attributes
    ----------
    grid, loglik, lower, upper : ndarray, shape (10,)
        The parameter's values; the estimates there; and their simultaneous Monte Carlo band.
    corrections : ndarray, shape (4, 10)
        What Nilakanta's corrections 0 to 3 add to those three.
    draws : int
        Of each block's effects.
    """

    grid: Floats
    loglik: Floats
    lower: Floats
    upper: Floats
    corrections: Floats
    draws: int


def _show_end(end: float, error: float) -> str:
    if not error > 0:
        return "unknown" if math.isnan(end) else f"{end:g}"
    places = layout.decimals(error)
    return f"{layout.show(end, places)} (MC error {layout.show(error, places)})"


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Profile(RunResult):
    """The profile log-likelihood of one parameter, from `profile`.

    Check `converged` first. Whatever is not known is NaN.

    Attributes
    ----------
    parameter : str
        Its name.
    grid : ndarray, shape (n,)
        Its values, at which `loglik`, `lower` and `upper` are given.
    fit : FitResult
        The maximum-likelihood fit that the curve starts from.
    alpha : float
        One less the level of the band.
    stages : tuple of Stage
        Those of the method "narrowing". Each has `grid`, `loglik`, `lower`, `upper`, `corrections`
        and `draws`.
    stop : Stop
        Why the run ended.
    warnings : tuple of str
        Notes on the result.
    run : RunInfo
        The seed, the workers and the time taken.
    """

    parameter: str
    grid: Floats
    fit: FitResult
    alpha: float
    stop: Stop
    warnings: tuple[str, ...]
    run: RunInfo
    _curve: ProfileSpline | None
    _axis: ProfileAxis
    stages: tuple[Stage, ...] = ()

    @cached_property
    def loglik(self) -> Floats:
        """The absolute log-likelihood at each point of `grid`, maximised over the rest."""
        at = self._axis.coordinate(self.grid)
        relative = self._curve.relative_loglik(at) if self._curve else at * np.nan
        return frozen(self.fit.llf + relative)

    def band(
        self, alpha: float | None = None, method: str = "sup-t", *, relative: bool = False
    ) -> bands.Band:
        """Return a band for the Monte Carlo error of the curve.

        Parameters
        ----------
        alpha : float, optional
            One less its level. By default, that of the run.
        method : {"sup-t", "bootstrap", "pointwise"}
            As for `distmcml.precision.band`.
        relative : bool
            If true, it is for the curve less its maximum, and leaves out the error of that.

        Returns
        -------
        Band
            `lower` and `upper`, each of shape (n,).
        """
        found, is_known = np.full((2, len(self.grid)), math.nan), np.isfinite(self.loglik)
        if self._curve and is_known.any():
            cov = self._curve.cov(self._axis.coordinate(self.grid[is_known]))
            found[:, is_known] = bands.band(
                self.loglik[is_known] - (self.fit.llf if relative else 0),
                cov + (0 if relative else self.fit.llf_mcse**2),
                self.alpha if alpha is None else alpha,
                method,
            )
        return bands.Band(*frozen(found))

    @property
    def lower(self) -> Floats:
        """The lower edge of the simultaneous Monte Carlo band, of shape (n,)."""
        return self.band().lower

    @property
    def upper(self) -> Floats:
        """The upper edge of the simultaneous Monte Carlo band, of shape (n,)."""
        return self.band().upper

    def _interval(self, alpha: float) -> tuple[Floats, Floats]:
        require_positive("alpha", alpha, below=1)
        if self._curve is None:
            return np.full(2, math.nan), np.full(2, math.nan)
        ends, errors = self._curve.crossings(special.chdtri(1, alpha) / 2)
        limits = self._axis.limits(self._curve.coordinates[[0, -1]])
        found = self._axis.value(ends), errors * self._axis.slope(ends)
        is_limit = np.isnan(ends) & ~np.isnan(limits)
        return np.where(is_limit, limits, found[0]), np.where(is_limit, 0, found[1])

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """Return the likelihood-ratio interval, where the curve is within χ²₁(1 - α)/2 of its top.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        ndarray, shape (2,)
            Its ends. One that the curve does not reach is NaN; or, if it stays high to the end of
            the parameter's range, that end.
        """
        return self._interval(alpha)[0]

    def conf_int_mcse(self, alpha: float = 0.05) -> Floats:
        """Return the Monte Carlo errors of the ends of `conf_int`.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        ndarray, shape (2,)
            The curve's error at each end, divided by its slope there.
        """
        return self._interval(alpha)[1]

    def to_dict(self) -> dict[str, Any]:
        """Return the result as `--json` prints it: the fit, the curve and the 95% interval."""
        curve = document.matrix(np.array([self.grid, self.loglik, *self.band()]))
        relative = document.matrix(np.array(self.band(relative=True)))
        names = "grid", "loglik", "lower", "upper", "relative_lower", "relative_upper"
        (lower, upper), mcse = document.matrix(np.array(self._interval(0.05)))
        stages = [
            {k: np.asarray(x).tolist() for k, x in each._asdict().items()} for each in self.stages
        ]
        return {
            **self.fit.to_dict(),
            "parameter": self.parameter,
            "curve": dict(zip(names, curve + relative, strict=True)),
            "interval": {"level": 0.95, "lower": lower, "upper": upper, "mcse": mcse},
            **({"stages": stages} if stages else {}),
            **self._last_keys(),
        }

    @property
    def reading(self) -> str:  # type: ignore[override]
        """A line that says what data were read."""
        return self.fit.reading

    def _table(self) -> layout.Table:
        lower, upper = self.band()
        places = min(layout.decimals(np.nanmax(upper - lower) / 4) or 2, 4)
        rows = [[self.parameter, "log-likelihood", f"{100 * (1 - self.alpha):g}% band", ""]]
        shown = np.s_[:: 1 + (len(self.grid) - 1) // _ROWS_SHOWN]
        for value, *cells in np.array([self.grid, self.loglik, lower, upper]).T[shown]:
            rows.append([f"{value:.5g}", *(layout.show(cell, places) for cell in cells)])
        shares = np.nan_to_num(np.exp(np.minimum(self.loglik[shown] - self.fit.llf, 0)))
        bars = ["relative likelihood", *("#" * round(_BAR * share) for share in shares)]
        return layout.Table([[*row, bar.ljust(_BAR)] for row, bar in zip(rows, bars, strict=True)])

    def _parts(self) -> list[layout.Part]:
        title = f"Profile of {self.parameter}, {layout.provenance(self.run)}"
        lines: list[layout.Part] = [self.fit.model, title, ""]
        if np.isfinite(self.loglik).any():
            estimate = self.fit.params[self.fit.names.index(self.parameter)]
            low, high = map(_show_end, *self._interval(0.05))
            lines += [self._table(), "", f"Estimate {estimate:.5g}"]
            lines.append(f"95% likelihood-ratio interval {low} to {high}")
        return [*lines, *self._stage_lines(), *self._ending()]

    def _stage_lines(self) -> list[layout.Part]:
        if not self.stages:
            return []
        stages = [["stage", "from", "to", "highest at", "draws"]]
        for number, (grid, loglik, *_, draws) in enumerate(self.stages, 1):
            stages.append(
                [
                    str(number),
                    *(f"{x:.5g}" for x in grid[[0, -1, int(loglik.argmax())]]),
                    f"{draws:,}",
                ]
            )
        last, headings = self.stages[-1], [f"correction {k}" for k in (1, 2, 3)]
        rows = [
            [self.parameter, "log-likelihood", f"{100 * (1 - self.alpha):g}% band", "", *headings]
        ]
        for value, *cells in np.vstack([*last[:4], last.loglik + last.corrections[1:]]).T:
            rows.append([f"{value:.5g}", *(f"{cell:.3f}" for cell in cells)])
        return ["", layout.Table(stages), "", layout.Table(rows), ""]

    def _frame(self) -> tuple[Any, Any]:
        columns = {"grid": self.grid, "loglik": self.loglik, **self.band()._asdict()}
        return columns, "grid"

    def _draw(self, axes: Any) -> None:
        labels = {"xlabel": label(self.parameter), "ylabel": "less its maximum"}
        heights, band = self.loglik - self.fit.llf, self.band(relative=True)
        band_panel(self.grid, heights, *band, title="Profile log-likelihood", **labels)(axes)
        axes.axhline(-special.chdtri(1, 0.05) / 2, color=GREY, linestyle="--", linewidth=0.8)
        for end in filter(math.isfinite, self.conf_int()):
            axes.axvline(end, color=ACCENT, linewidth=0.8)

    def _pictures(self) -> list[Picture]:
        caption = (
            f"With the simultaneous {100 * (1 - self.alpha):g}% Monte Carlo band, which "
            "may be too thin to see. The red lines end the 95% likelihood-ratio interval."
        )
        panels = [self._draw] if np.isfinite(self.loglik).any() else []
        return [Picture("Profile likelihood", caption, panels), *self.fit._convergence()]
