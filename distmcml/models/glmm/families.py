"""The families of a GLMM's response, with the parameters that glmmTMB gives them."""

import math
from typing import Any

import numpy as np
from scipy import special

from distmcml.arrays import Floats
from distmcml.compiled import inline
from distmcml.errors import InputError, require_choice
from distmcml.models.glmm.family import Family
from distmcml.models.glmm.jets import (
    Jet,
    combined,
    composed,
    in_alpha,
    in_difference,
    in_eta,
    plus,
    scaled,
)
from distmcml.models.glmm.links import LEAST_ETA, LINKS, log_chances, mean_jet
from distmcml.models.glmm.vector_math import (
    exp_series,
    gamma_constant,
    log_complement_series,
    log_rising_series,
    logistic_series,
    quick_exp,
)

Rng = np.random.Generator
# NumPy draws no larger counts.
_LARGEST_MEAN = 1e18
_REDRAWS = 8


def _poisson_draws(means: Floats, rng: Rng) -> Floats:
    return 1.0 * rng.poisson(np.minimum(means, _LARGEST_MEAN))


class Binomial(Family):
    title, support, links, is_additive = "Binomial", "binary", ("logit", "probit", "cloglog"), True

    def log_density(self, y: float, n: float, eta: float, alpha: float) -> Jet:
        success, failure = log_chances(self.link, eta)
        return combined(y, success, n - y, failure)

    def log_base(self, y: Floats, n: Floats) -> Floats:
        return special.gammaln(n + 1) - special.gammaln(n - y + 1) - special.gammaln(y + 1)

    def variance(self, eta: Floats, dispersion: float, n: Floats) -> Floats:
        return n * (mean := self.link.mean(eta)) * (1 - mean)

    def zero_chance(self, eta: Floats, dispersion: float, n: Floats) -> Floats:
        return (1 - self.link.mean(eta)) ** n

    def draw(self, eta: Floats, dispersion: float, n: Floats, rng: Rng) -> Floats:
        return 1.0 * rng.binomial(n.astype(np.int64), self.link.mean(eta))


class BetaBinomial(Binomial):
    """Each row's chance has a beta law, with the parameters φ·μ and φ·(1 - μ)."""

    title, dispersion, is_additive, simpler = "Beta-binomial", "phi", False, ("binomial", 1)

    def log_density(self, y: float, n: float, eta: float, alpha: float) -> Jet:
        success, failure = log_chances(self.link, eta)
        one, two = (
            plus(success, in_alpha(alpha, 1.0, 0.0)),
            plus(failure, in_alpha(alpha, 1.0, 0.0)),
        )
        one = composed(log_rising_series(one.value, y), one)
        two = composed(log_rising_series(two.value, n - y), two)
        whole = log_rising_series(alpha, n)
        return combined(1.0, plus(one, two), -1.0, in_alpha(whole[0], whole[1], whole[2]))

    def _shapes(self, eta: Floats, dispersion: float) -> tuple[Floats, Floats]:
        mean = np.clip(self.link.mean(eta), 1e-15, 1 - 1e-15)
        return dispersion * mean, dispersion * (1 - mean)

    def variance(self, eta: Floats, dispersion: float, n: Floats) -> Floats:
        return super().variance(eta, dispersion, n) * (dispersion + n) / (dispersion + 1)

    def zero_chance(self, eta: Floats, dispersion: float, n: Floats) -> Floats:
        one, two = self._shapes(eta, dispersion)
        return np.exp(special.betaln(one, two + n) - special.betaln(one, two))

    def draw(self, eta: Floats, dispersion: float, n: Floats, rng: Rng) -> Floats:
        return 1.0 * rng.binomial(n.astype(np.int64), rng.beta(*self._shapes(eta, dispersion)))


@inline
def _poisson(y: float, n: float, eta: float) -> Jet:
    mean = n * quick_exp(eta)
    return in_eta((y * eta - mean, y - mean, -mean, -mean, -mean))


class _Counts(Family):
    support, links = "count", ("log",)

    def log_base(self, y: Floats, n: Floats) -> Floats:
        return -special.gammaln(y + 1)


class Poisson(_Counts):
    """n is the number of rows that were merged."""

    title, is_additive = "Poisson", True

    def log_density(self, y: float, n: float, eta: float, alpha: float) -> Jet:
        return _poisson(y, n, eta)

    def variance(self, eta: Floats, dispersion: float, n: Floats) -> Floats:
        return self.link.mean(eta)

    def zero_chance(self, eta: Floats, dispersion: float, n: Floats) -> Floats:
        return np.exp(-self.link.mean(eta))

    def draw(self, eta: Floats, dispersion: float, n: Floats, rng: Rng) -> Floats:
        return _poisson_draws(self.link.mean(eta), rng)


class _NegativeBinomial(_Counts):
    """A Poisson whose mean has a gamma law."""

    def shape(self, mean: Floats, dispersion: float) -> Any:
        raise NotImplementedError

    def variance(self, eta: Floats, dispersion: float, n: Floats) -> Floats:
        mean = self.link.mean(eta) + 1e-300
        return mean * (1 + mean / self.shape(mean, dispersion))

    def zero_chance(self, eta: Floats, dispersion: float, n: Floats) -> Floats:
        shape = self.shape(mean := self.link.mean(eta) + 1e-300, dispersion)
        return np.exp(-shape * np.log1p(mean / shape))

    def draw(self, eta: Floats, dispersion: float, n: Floats, rng: Rng) -> Floats:
        shape = self.shape(mean := self.link.mean(eta) + 1e-300, dispersion)
        return _poisson_draws(rng.gamma(shape, mean / shape), rng)


class NBinom1(_NegativeBinomial):
    """The variance is μ·(1 + φ)."""

    title, dispersion, simpler = "Negative binomial (nbinom1)", "phi", ("poisson", -1)

    def log_density(self, y: float, n: float, eta: float, alpha: float) -> Jet:
        more, last = logistic_series(alpha)
        zero = scaled(in_alpha(last[0], last[1], last[2]), in_difference(exp_series(eta - alpha)))
        rising = in_difference(log_rising_series(eta - alpha, y))
        return combined(1.0, plus(zero, rising), y, in_alpha(more[0], more[1], more[2]))

    def shape(self, mean: Floats, dispersion: float) -> Any:
        return mean / dispersion


@inline
def _nbinom2(y: float, eta: float, alpha: float) -> tuple[Jet, Jet]:
    """The log densities of y and of 0."""
    (more, last), theta = logistic_series(eta - alpha), quick_exp(alpha)
    zero, rising = (
        scaled(in_alpha(theta, theta, theta), in_difference(last)),
        log_rising_series(alpha, y),
    )
    rest = combined(y, in_difference(more), 1.0, in_alpha(rising[0], rising[1], rising[2]))
    return plus(zero, rest), zero


class NBinom2(_NegativeBinomial):
    """The variance is μ·(1 + μ/θ)."""

    title, dispersion, simpler = "Negative binomial (nbinom2)", "theta", ("poisson", 1)

    def log_density(self, y: float, n: float, eta: float, alpha: float) -> Jet:
        return _nbinom2(y, eta, alpha)[0]

    def shape(self, mean: Floats, dispersion: float) -> Any:
        return dispersion


@inline
def _without_zeros(own: Jet, zero: Jet) -> Jet:
    return combined(1.0, own, -1.0, composed(log_complement_series(zero.value), zero))


class _Truncated(_Counts):
    """The family `whole`, given that the count is not 0. η is the log of the mean of `whole`."""

    has_zeros = False

    @property
    def whole(self) -> Family:
        raise NotImplementedError

    def _kept(self, mean: Floats, dispersion: float) -> Floats:
        """The chance of a count above 0."""
        raise NotImplementedError

    def _with_tail(self, chances: Floats, mean: Floats, dispersion: float) -> Floats:
        """The least counts that are exceeded with at most these chances."""
        raise NotImplementedError

    def mean(self, eta: Floats, dispersion: float) -> Floats:
        return (mean := self.link.mean(np.maximum(eta, LEAST_ETA))) / self._kept(mean, dispersion)

    def variance(self, eta: Floats, dispersion: float, n: Floats) -> Floats:
        mean, own = self.link.mean(eta := np.maximum(eta, LEAST_ETA)), self.mean(eta, dispersion)
        return np.maximum(own * (self.whole.variance(eta, dispersion, n) / mean + mean - own), 0)

    def draw(self, eta: Floats, dispersion: float, n: Floats, rng: Rng) -> Floats:
        """Zeros are drawn again. The few that remain are inverted, which is slow."""
        found, left = np.zeros(len(eta)), np.arange(len(eta))
        for _ in range(_REDRAWS):
            found[left] = self.whole.draw(eta[left], dispersion, n[left], rng)
            left = left[found[left] == 0]
        mean = self.link.mean(np.maximum(eta[left], LEAST_ETA))
        chances = np.maximum(self._kept(mean, dispersion) * rng.random(len(left)), 1e-15)
        found[left] = np.maximum(self._with_tail(chances, mean, dispersion), 1)
        return found


class TruncatedPoisson(_Truncated):
    title = "Truncated Poisson"

    def log_density(self, y: float, n: float, eta: float, alpha: float) -> Jet:
        eta = max(eta, LEAST_ETA)
        return _without_zeros(_poisson(y, 1.0, eta), _poisson(0.0, 1.0, eta))

    @property
    def whole(self) -> Family:
        return Poisson(self.link)

    def _kept(self, mean: Floats, dispersion: float) -> Floats:
        return -np.expm1(-mean)

    def _with_tail(self, chances: Floats, mean: Floats, dispersion: float) -> Floats:
        from scipy import stats

        return stats.poisson.isf(chances, mean)


class TruncatedNBinom2(_Truncated):
    title, dispersion = "Truncated negative binomial (nbinom2)", "theta"
    simpler = "truncated_poisson", 1

    def log_density(self, y: float, n: float, eta: float, alpha: float) -> Jet:
        own, zero = _nbinom2(y, max(eta, LEAST_ETA), alpha)
        return _without_zeros(own, zero)

    @property
    def whole(self) -> Family:
        return NBinom2(self.link)

    def _kept(self, mean: Floats, dispersion: float) -> Floats:
        return -np.expm1(-dispersion * np.log1p(mean / dispersion))

    def _with_tail(self, chances: Floats, mean: Floats, dispersion: float) -> Floats:
        from scipy import stats

        return stats.nbinom.isf(chances, dispersion, dispersion / (dispersion + mean))


class Gaussian(Family):
    title, support, links = "Gaussian", "real", ("identity", "log")
    dispersion, has_zeros = "sigma", False

    @property
    def is_normal(self) -> bool:
        return self.link.name == "identity"

    def log_density(self, y: float, n: float, eta: float, alpha: float) -> Jet:
        mean, precision = mean_jet(self.link, eta), quick_exp(-2 * alpha)
        gap = y - mean.value
        square = composed((-0.5 * gap * gap, gap, -1.0, 0.0, 0.0), mean)
        square = scaled(in_alpha(precision, -2 * precision, 4 * precision), square)
        return plus(square, in_alpha(-alpha, -1.0, 0.0))

    def log_base(self, y: Floats, n: Floats) -> Floats:
        return np.full(len(y), -math.log(math.tau) / 2)

    def variance(self, eta: Floats, dispersion: float, n: Floats) -> Floats:
        return np.full(len(eta), dispersion**2)

    def draw(self, eta: Floats, dispersion: float, n: Floats, rng: Rng) -> Floats:
        return rng.normal(self.link.mean(eta), dispersion)

    def rough_mean(self, y: Floats, n: Floats) -> Floats:
        return y if self.link.name == "identity" else np.maximum(y, np.abs(y).mean() / 10)

    def rough_dispersion(self, y: Floats, means: Floats) -> float:
        return float(np.sqrt(np.mean((y - means) ** 2)))


class Gamma(Family):
    """σ is the coefficient of variation, so the shape is 1/σ²."""

    title, support, links, dispersion, has_zeros = "Gamma", "positive", ("log",), "sigma", False

    def log_density(self, y: float, n: float, eta: float, alpha: float) -> Jet:
        shape, constant = quick_exp(-2 * alpha), gamma_constant(-2 * alpha)
        excess = math.log(y) - eta
        ratio = quick_exp(excess)
        deviance = in_eta((excess + 1 - ratio, ratio - 1, -ratio, ratio, -ratio))
        own = scaled(in_alpha(shape, -2 * shape, 4 * shape), deviance)
        return plus(own, in_alpha(constant[0], -2 * constant[1], 4 * constant[2]))

    def log_base(self, y: Floats, n: Floats) -> Floats:
        return -np.log(y)

    def variance(self, eta: Floats, dispersion: float, n: Floats) -> Floats:
        return (dispersion * self.link.mean(eta)) ** 2

    def draw(self, eta: Floats, dispersion: float, n: Floats, rng: Rng) -> Floats:
        return np.maximum(rng.gamma(dispersion**-2, dispersion**2 * self.link.mean(eta)), 1e-300)

    def rough_mean(self, y: Floats, n: Floats) -> Floats:
        return np.maximum(y, np.median(y) / 100)

    def rough_dispersion(self, y: Floats, means: Floats) -> float:
        return min(float(np.log(y / means).std()), 1.0)


FAMILIES: dict[str, type[Family]] = {
    "bernoulli": Binomial,
    "binomial": Binomial,
    "betabinomial": BetaBinomial,
    "poisson": Poisson,
    "nbinom1": NBinom1,
    "nbinom2": NBinom2,
    "truncated_poisson": TruncatedPoisson,
    "truncated_nbinom2": TruncatedNBinom2,
    "gaussian": Gaussian,
    "gamma": Gamma,
}


def family_named(name: str, link: str | None = None) -> Family:
    require_choice("family", name, list(FAMILIES))
    kind = FAMILIES[name]
    require_choice("link", link := kind.links[0] if link is None else link, list(LINKS))
    if link not in kind.links:
        raise InputError(
            f"The family {name} takes the link {' or '.join(kind.links)}, not {link}. With normal "
            "random effects, a link must reach all the family's means and no others."
        )
    return kind(LINKS[link])
