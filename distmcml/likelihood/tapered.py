"""The standard errors of a tapered model, whose centre is estimated along with its parameters.

Its log density is θ·t - (t - μ)ᵀK(t - μ)/2, where μ is its own mean. With Σ = Var t, that gives
∂θ/∂μ = Σ⁻¹ - K. The estimate has μ = t(y), so its covariance is

    (Σ⁻¹ - K)·Σ·(Σ⁻¹ - K),

which is also the inverse of the information. A fit with the centre held at the data's statistics
gives the same estimate, and Σ⁻¹.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from distmcml.arrays import Floats
from distmcml.mcmc.monitor import Outcome
from distmcml.precision.rules import FixedVolume, Rule
from distmcml.precision.summary import Precision

# A standard error that would shrink by more is the small difference of two large numbers.
_LEAST_RATIO = 0.15


def _recentred(covariance: Floats, taper: Floats, basis: Floats) -> tuple[Floats, Floats] | None:
    """The covariance, and each standard error's ratio to the one with the centre held."""
    found = covariance - 2 * taper + taper @ np.linalg.solve(covariance, taper)
    basis = basis[basis.any(axis=1)]
    ratios = np.sqrt(np.diag(basis @ found @ basis.T) / np.diag(basis @ covariance @ basis.T))
    return (found, ratios) if ratios.min() >= _LEAST_RATIO else None


@dataclass(frozen=True, eq=False)
class TaperedRule(Rule):
    """`inner`, with ε measured in the standard errors that will be reported."""

    inner: Rule = field(default_factory=FixedVolume)
    taper: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    basis: Floats = field(default_factory=lambda: np.zeros((0, 0)))

    def _achieved(self, precision: Precision) -> float:
        found = _recentred(precision.cov, self.taper, self.basis)
        shrinkage = 1.0 if found is None else float(np.exp(np.log(found[1]).mean()))
        return self.inner.achieved(precision) / shrinkage


def with_tapered_errors(outcome: Outcome, taper: Floats, basis: Floats) -> Outcome:
    """`outcome`, from a fit with the centre held. `basis` leads to the user's parameters."""
    if (covariance := outcome.estimate.covariance) is None:
        return outcome
    if (found := _recentred(covariance, taper, basis)) is None:
        return outcome.with_warnings(
            "The taper alone sets the spread of some statistic, so the standard errors take its "
            "centre as known. That makes them larger."
        )
    return replace(outcome, estimate=replace(outcome.estimate, covariance=found[0]))
