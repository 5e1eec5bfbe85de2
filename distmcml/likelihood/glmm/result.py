"""The result of fitting a mixed model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from distmcml.arrays import Array, Floats
from distmcml.likelihood.result import FitResult
from distmcml.plotting.estimates import intervals, normal_ends
from distmcml.plotting.figure import MAX_SHOWN, Picture, label


class RandomEffects(NamedTuple):
    """The effects of a grouping's levels: their means and standard deviations given the data."""

    levels: tuple[str, ...]
    mean: Floats
    sd: Floats


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class GLMMResult(FitResult):
    """The maximum-likelihood fit of a mixed model, from `fit`.

    It has all that a `FitResult` has. Its `params` are the fixed effects, and then the variances.

    Attributes
    ----------
    random_effects : mapping of str to RandomEffects
        By term, such as "herd" or "x|herd": the `levels`, and each one's `mean` and `sd` given the
        data. Empty if the fit has no known error.
    boundary : tuple of str
        The names of the variances that are estimated as 0. They have no standard error.
    """

    random_effects: Mapping[str, RandomEffects]
    boundary: tuple[str, ...]
    _variances: int

    @property
    def df_model(self) -> int:
        """The number of fixed effects and variances."""
        return len(self.names)

    @property
    def _is_variance(self) -> Array:
        return np.arange(len(self.names), 0, -1) <= self._variances

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """Return Wald intervals, which for a variance are formed on the log scale.

        `profile` gives better ones for variances.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        ndarray, shape (p, 2)
            The lower and upper ends. NaN for a variance at 0.
        """
        ends, last = super().conf_int(alpha), self._is_variance
        variances = np.where(self.params[last] > 0, self.params[last], np.nan)[:, None]
        with np.errstate(over="ignore"):
            ends[last] = variances * np.exp(ends[last] / variances - 1)
        return ends

    def to_dict(self) -> dict[str, Any]:
        effects = {
            term: [
                {"level": level, "mean": mean, "sd": sd}
                for level, mean, sd in zip(levels, means.tolist(), sds.tolist(), strict=True)
            ]
            for term, (levels, means, sds) in self.random_effects.items()
        }
        return {**super().to_dict(), "boundary": list(self.boundary), "random_effects": effects}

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
