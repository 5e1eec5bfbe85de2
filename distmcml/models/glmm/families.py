"""The families of a GLMM's response: exponential families with the canonical link.

A row's log-likelihood is y·η - n·b(η) + log h(y, n), where η is the linear predictor, b the
cumulant function, and n the number of trials. Rows that share all covariates are merged, by adding
y and n.
"""

from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
from numba.extending import overload
from scipy import special

from distmcml.arrays import Array, Floats
from distmcml.compiled import inline
from distmcml.errors import InputError
from distmcml.models.glmm.vector_math import logistic, quick_exp

# NumPy draws no larger counts.
_LARGEST_MEAN = 1e18


class _NoFields(NamedTuple):
    """An empty named tuple. Numba types these by class, so each family gets its own kernels."""


class Family(_NoFields):
    """A response distribution, given by its cumulant function b.

    Numba compiles the first four functions, for one number at a time.

    Attributes
    ----------
    support : {"binary", "count", "real"}
        The values that a response of one trial may take.
    fingerprint : int
        A number of its own, which enters those of its models. It must never change.
    """

    support: ClassVar[Literal["binary", "count", "real"]]
    fingerprint: ClassVar[int]

    @staticmethod
    def cumulant(eta: Any) -> tuple[Any, Any]:
        """b(η), and the mean μ = b'(η) of one trial."""
        raise NotImplementedError

    @staticmethod
    def variance(mean: Any, trials: Any) -> Any:
        """n·b''(η), the variance of n trials' total. It must work on arrays too."""
        raise NotImplementedError

    @staticmethod
    def third_ratio(mean: float) -> float:
        """The third derivative of b, over the second."""
        raise NotImplementedError

    @staticmethod
    def fourth_ratio(mean: float, variance: float) -> float:
        """The fourth derivative of b, over the second, which is `variance`."""
        raise NotImplementedError

    def cumulants(self, eta: Floats) -> tuple[Floats, Floats]:
        """`cumulant` for an array, if that function cannot take one."""
        return self.cumulant(eta)

    def log_base(self, totals: Floats, trials: Floats) -> float:
        """Σ log h(y, n) over the rows, before any are merged."""
        raise NotImplementedError

    def rough_link(self, totals: Floats, trials: Floats) -> Floats:
        """A finite η near each row's own estimate, to start Newton's method from."""
        raise NotImplementedError

    def draw(self, means: Floats, trials: Floats, rng: np.random.Generator) -> Floats:
        """The totals of rows whose single trials have these means."""
        raise InputError("This family has no method draw, which simulations need.")

    def has_room(self, totals: Floats, trials: Floats) -> tuple[Array, Array]:
        """Whether each row's total could have been higher, and whether lower."""
        is_below_top = totals < trials if self.support == "binary" else np.ones(len(totals), bool)
        return is_below_top, (totals > 0) | (self.support == "real")


class Binomial(Family):
    """The binomial family with the logit link: b(η) = log(1 + exp η)."""

    support, fingerprint = "binary", 0

    @staticmethod
    def cumulant(eta: float) -> tuple[float, float]:
        return logistic(eta)

    @staticmethod
    def variance(mean: Any, trials: Any) -> Any:
        return trials * mean * (1 - mean)

    @staticmethod
    def third_ratio(mean: float) -> float:
        return 1 - 2 * mean

    @staticmethod
    def fourth_ratio(mean: float, variance: float) -> float:
        return 1 - 6 * variance

    def cumulants(self, eta: Floats) -> tuple[Floats, Floats]:
        return np.logaddexp(0, eta), special.expit(eta)

    def log_base(self, totals: Floats, trials: Floats) -> float:
        orderings = special.gammaln(trials + 1) - special.gammaln(trials - totals + 1)
        return float(orderings.sum()) - float(special.gammaln(totals + 1).sum())

    def rough_link(self, totals: Floats, trials: Floats) -> Floats:
        return np.log((totals + 0.5) / (trials - totals + 0.5))

    def draw(self, means: Floats, trials: Floats, rng: np.random.Generator) -> Floats:
        return 1.0 * rng.binomial(trials.astype(np.int64), means)


class Poisson(Family):
    """The Poisson family with the log link: b(η) = exp η."""

    support, fingerprint = "count", 1

    @staticmethod
    def cumulant(eta: float) -> tuple[float, float]:
        mean = quick_exp(eta)
        return mean, mean

    @staticmethod
    def variance(mean: Any, trials: Any) -> Any:
        return trials * mean

    @staticmethod
    def third_ratio(mean: float) -> float:
        return 1.0

    @staticmethod
    def fourth_ratio(mean: float, variance: float) -> float:
        return 1.0

    def cumulants(self, eta: Floats) -> tuple[Floats, Floats]:
        mean = np.exp(np.minimum(eta, 200))
        return mean, mean

    def log_base(self, totals: Floats, trials: Floats) -> float:
        return -float(special.gammaln(totals + 1).sum())

    def rough_link(self, totals: Floats, trials: Floats) -> Floats:
        return np.log((totals + 0.5) / trials)

    def draw(self, means: Floats, trials: Floats, rng: np.random.Generator) -> Floats:
        return 1.0 * rng.poisson(np.minimum(means * trials, _LARGEST_MEAN))


FAMILIES: dict[str, Family] = {
    "bernoulli": Binomial(),
    "binomial": Binomial(),
    "poisson": Poisson(),
}


def _in_kernels(name: str) -> Callable[..., Any]:
    """A function of (family, ...) that, in a kernel, is the family's own of this name."""

    def function(family: Family, *arguments: float) -> Any:
        return getattr(family, name)(*arguments)

    @overload(function, jit_options={"forceinline": True, "error_model": "numpy", "_nrt": False})
    def choose(family: Any, *arguments: Any) -> Any:
        own = inline(getattr(family.instance_class, name))

        def compiled(family: Any, *arguments: Any) -> Any:
            return own(*arguments)

        return compiled

    return function


cumulant, variance = _in_kernels("cumulant"), _in_kernels("variance")
third_ratio, fourth_ratio = _in_kernels("third_ratio"), _in_kernels("fourth_ratio")
