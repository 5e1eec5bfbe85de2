"""Stopping rules (Nilakanta, section 2.4; Vats, Flegal and Jones)."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from distmcml.errors import InputError, require_choice, require_count, require_positive
from distmcml.precision.ellipsoid import hotelling_quantile, unit_ball_root
from distmcml.precision.matrices import generalised_variance
from distmcml.precision.summary import Precision

_SMALLEST_EPS = 1e-100  # so that its inverse square is a number


def _ess_at_unit_eps(dimension: int, alpha: float) -> float:
    return unit_ball_root(dimension) ** 2 * hotelling_quantile(dimension, math.inf, alpha)


@dataclass(frozen=True)
class Rule(ABC):
    eps: float = 0.05
    alpha: float = 0.05

    def __post_init__(self) -> None:
        require_positive("eps", self.eps)
        if self.eps < _SMALLEST_EPS:
            raise InputError(f"eps must be at least {_SMALLEST_EPS:g}, not {self.eps:g}.")
        require_positive("alpha", self.alpha, below=1)

    def achieved(self, precision: Precision) -> float:
        """The smallest ε that `precision` reaches; infinite where it is undefined."""
        return math.inf if precision.undefined else self._achieved(precision)

    def met(self, precision: Precision) -> bool:
        """Whether to stop. Never true while the precision is undefined or in doubt."""
        return precision.doubt is None and self.achieved(precision) <= self.eps

    @abstractmethod
    def _achieved(self, precision: Precision) -> float: ...


@dataclass(frozen=True)
class FixedVolume(Rule):
    """Stop when the p-th root of the confidence ellipsoid's volume is at most ε·|Λ|^(1/2p)."""

    def _achieved(self, precision: Precision) -> float:
        scale = math.sqrt(generalised_variance(precision.cov))
        return precision.ellipsoid(self.alpha).volume_root / scale


@dataclass(frozen=True)
class FixedWidth(Rule):
    """Stop when every column's confidence interval is at most ε standard deviations wide.

    With `relative=False`, ε is in the columns' own units.
    """

    relative: bool = True

    def _achieved(self, precision: Precision) -> float:
        quantile = hotelling_quantile(1, precision.batches, self.alpha)
        widths = 2 * math.sqrt(quantile) * precision.mcse
        return float(np.max(widths / np.sqrt(np.diag(precision.cov)) if self.relative else widths))


@dataclass(frozen=True)
class MinimumEss(Rule):
    """Stop when the multivariate ESS reaches `minimum_ess(p, eps, alpha)`."""

    def _achieved(self, precision: Precision) -> float:
        return math.sqrt(_ess_at_unit_eps(len(precision.mean), self.alpha) / precision.ess)


_RULES: dict[str, type[Rule]] = {"volume": FixedVolume, "width": FixedWidth, "ess": MinimumEss}


def rule_named(name: str, eps: float, alpha: float) -> Rule:
    require_choice("rule", name, _RULES)
    return _RULES[name](eps, alpha)


def minimum_ess(dimension: int, eps: float = 0.05, alpha: float = 0.05) -> int:
    """The effective sample size that the fixed-volume rule asks for as batches grow many."""
    require_count("dimension", dimension)
    MinimumEss(eps, alpha)  # checks them
    return round(_ess_at_unit_eps(dimension, alpha) / eps**2)
