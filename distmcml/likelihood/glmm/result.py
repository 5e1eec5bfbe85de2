"""The result of fitting a mixed model."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from distmcml.arrays import Array, Floats
from distmcml.likelihood.result import FitResult
from distmcml.plotting.estimates import intervals, normal_ends
from distmcml.plotting.figure import MAX_SHOWN, Picture, label
from distmcml.results import document, layout


class RandomEffects(NamedTuple):
    """The effects of a grouping's levels: their means and standard deviations given the data."""

    levels: tuple[str, ...]
    mean: Floats
    sd: Floats


class LaplaceFit(NamedTuple):
    """The estimate and the log-likelihood that Laplace's approximation gives."""

    params: Floats
    llf: float


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class GLMMResult(FitResult):
    """The maximum-likelihood fit of a mixed model, from `fit`.

    It has all that a `FitResult` has. Its `params` are the fixed effects; each random term's
    variances and correlations; the dispersion; and the coefficients of zero-inflation.

    Attributes
    ----------
    random_effects : mapping of str to RandomEffects
        By term, such as "herd" or "x|herd": the `levels`, and each one's `mean` and `sd` given the
        data. Empty if the fit has no known error.
    boundary : tuple of str
        The names of the variances that are estimated as 0, and of the correlations in a singular
        term. They have no standard error.
    laplace : LaplaceFit or None
        The `params` and `llf` that lme4 or glmmTMB would aim at. None if that approximation is
        exact, or has no maximum.
    family, link : str
        Their names.
    """

    random_effects: Mapping[str, RandomEffects]
    boundary: tuple[str, ...]
    laplace: LaplaceFit | None = None
    family: str = ""
    link: str = ""
    _roles: str = ""
    # Where there are no roles, so many of the last parameters are variances.
    _variances: int = 0

    @property
    def df_model(self) -> int:
        """The number of parameters."""
        return len(self.names)

    def _has_role(self, roles: str) -> Array:
        own = self._roles or ("v" * self._variances).rjust(len(self.names), "b")
        return np.array([each in roles for each in own])

    @property
    def _is_variance(self) -> Array:
        return self._has_role("v")

    @property
    def _is_untested(self) -> Array:
        return self._has_role("vd")

    @property
    def laplace_gaps(self) -> Floats:
        """How far Laplace's estimates are from `params`, in standard errors; or NaN."""
        gaps = self.laplace.params - self.params if self.laplace else math.nan
        return gaps / np.where(self.bse > 0, self.bse, math.nan)

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """Return Wald intervals, formed on the log scale for a variance or a dispersion, and on
        Fisher's for a correlation.

        `profile` gives better ones for those.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        ndarray, shape (p, 2)
            The lower and upper ends. NaN on a boundary.
        """
        ends, values = super().conf_int(alpha), self.params[:, None]
        with np.errstate(all="ignore"):
            on_log = values * np.exp(ends / values - 1)
            on_fisher = np.tanh(np.arctanh(values) + (ends - values) / (1 - values**2))
        kinds = [self._has_role(roles)[:, None] for roles in ("vd", "c")]
        return np.select(kinds, [on_log, on_fisher], ends)

    def _loglik_lines(self) -> list[layout.Part]:
        lines, gaps = super()._loglik_lines(), np.abs(self.laplace_gaps)
        if self.laplace and self.converged and np.isfinite(gaps).any() and self.mcse.any():
            worst = int(np.nanargmax(gaps))
            size = f"up to {gaps[worst]:.2f} standard errors, in {self.names[worst]}"
            size = size if gaps[worst] >= 0.01 else "under 0.01 standard errors"
            places = layout.criterion_decimals(self.llf_mcse)
            lines.append(
                layout.Prose(
                    f"Laplace's approximation is off by {size}, and by "
                    f"{self.laplace.llf - self.llf:+z.{places}f} in the log-likelihood."
                )
            )
        return lines

    def to_dict(self) -> dict[str, Any]:
        effects = {
            term: [
                {"level": level, "mean": mean, "sd": sd}
                for level, mean, sd in zip(levels, means.tolist(), sds.tolist(), strict=True)
            ]
            for term, (levels, means, sds) in self.random_effects.items()
        }
        laplace = self.laplace and {
            "values": list(map(document.number, self.laplace.params)),
            "gaps": list(map(document.number, self.laplace_gaps)),
            "loglik": document.number(self.laplace.llf),
        }
        own = {"family": self.family, "link": self.link, "laplace": laplace} if self.family else {}
        return {
            **super().to_dict(),
            **own,
            "boundary": list(self.boundary),
            "random_effects": effects,
        }

    def _pictures(self) -> list[Picture]:
        panels = []
        for term, (levels, means, sds) in list(self.random_effects.items())[:MAX_SHOWN]:
            order = np.argsort(means)
            ends = normal_ends(means[order], sds[order])
            names = [levels[index] for index in order]
            panels.append(
                intervals(label(term), names, means[order], ends, "effect on the linear predictor")
            )
        caption = "Each level's mean given the data, with 1.96 standard deviations on either side."
        return [*super()._pictures(), Picture("Random effects", caption, panels)]
