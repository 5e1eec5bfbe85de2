"""The links between a mean and its linear predictor η."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numba.extending import overload
from scipy import special

from distmcml.arrays import Floats
from distmcml.compiled import INLINE_OPTIONS, inline
from distmcml.models.glmm.jets import Jet, composed, in_eta
from distmcml.models.glmm.vector_math import (
    exp_series,
    log_complement_series,
    logistic_series,
    probit_series,
)

# Beyond these, a fourth power of a mean's square or of its inverse would be no number.
LEAST_ETA, _MOST_ETA = -100.0, 50.0


def method_in_kernels(name: str) -> Callable[..., Any]:
    """A function of (owner, ...) that, in a kernel, is the owner's method of this name.

    The owner is a named tuple. Numba types those by class, so each class gets its own code.
    """

    def function(owner: Any, *arguments: float) -> Any:
        return getattr(owner, name)(*arguments)

    @overload(function, jit_options={**INLINE_OPTIONS, "error_model": "numpy", "_nrt": False})
    def choose(owner: Any, *arguments: Any) -> Any:
        own = inline(getattr(owner.instance_class, name))

        def compiled(owner: Any, *arguments: Any) -> Any:
            return own(owner, *arguments)

        return compiled

    return function


class _NoFields(NamedTuple):
    pass


class Link(_NoFields):
    """`ratio` is what the exponentials of the coefficients are called, if anything."""

    name: ClassVar[str]
    ratio: ClassVar[str] = ""

    def mean(self, eta: Floats) -> Floats:
        raise NotImplementedError

    def predictor(self, mean: Floats) -> Floats:
        raise NotImplementedError

    def log_chances(self, eta: float) -> tuple[Jet, Jet]:
        """In a kernel, log μ and log(1 - μ). A link for probabilities has this."""
        raise NotImplementedError

    def mean_jet(self, eta: float) -> Jet:
        """In a kernel, μ. Any other link has this."""
        raise NotImplementedError


class Logit(Link):
    name, ratio = "logit", "odds ratio"

    def mean(self, eta: Floats) -> Floats:
        return special.expit(eta)

    def predictor(self, mean: Floats) -> Floats:
        return special.logit(mean)

    def log_chances(self, eta: float) -> tuple[Jet, Jet]:
        success, failure = logistic_series(eta)
        return in_eta(success), in_eta(failure)


class Probit(Link):
    name = "probit"

    def mean(self, eta: Floats) -> Floats:
        return special.ndtr(eta)

    def predictor(self, mean: Floats) -> Floats:
        return special.ndtri(mean)

    def log_chances(self, eta: float) -> tuple[Jet, Jet]:
        success, failure = probit_series(eta)
        return in_eta(success), in_eta(failure)


class Cloglog(Link):
    name, ratio = "cloglog", "hazard ratio"

    def mean(self, eta: Floats) -> Floats:
        return -np.expm1(-np.exp(np.minimum(eta, _MOST_ETA)))

    def predictor(self, mean: Floats) -> Floats:
        return np.log(-np.log1p(-mean))

    def log_chances(self, eta: float) -> tuple[Jet, Jet]:
        own = -exp_series(max(eta, LEAST_ETA))[0]
        failure = in_eta((own, own, own, own, own))
        return composed(log_complement_series(own), failure), failure


class Log(Link):
    name, ratio = "log", "rate ratio"

    def mean(self, eta: Floats) -> Floats:
        return np.exp(np.minimum(eta, 200))

    def predictor(self, mean: Floats) -> Floats:
        return np.log(mean)

    def mean_jet(self, eta: float) -> Jet:
        return in_eta(exp_series(min(eta, _MOST_ETA)))


class Identity(Link):
    name = "identity"

    def mean(self, eta: Floats) -> Floats:
        return eta

    def predictor(self, mean: Floats) -> Floats:
        return mean

    def mean_jet(self, eta: float) -> Jet:
        return in_eta((eta, 1.0, 0.0, 0.0, 0.0))


LINKS: dict[str, Link] = {each.name: each() for each in (Logit, Probit, Cloglog, Log, Identity)}
log_chances, mean_jet = method_in_kernels("log_chances"), method_in_kernels("mean_jet")
