"""Priors: as users write them, and as the methods evaluate them."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from distmcml.arrays import Floats
from distmcml.errors import InputError, join_names, require_function
from distmcml.models.transform import LinearTransform

_CALL = re.compile(r"\s*(\w+)\s*(?:\(([^()]*)\))?\s*(?:,|$)")
_FORMS = "uniform(LOW,HIGH), normal(MEAN,SD), lognormal(MEAN,SD), gamma(SHAPE,SCALE) or flat"
_Ranges = Mapping[str, tuple[float, float]]


@dataclass(frozen=True)
class Prior:
    """A joint prior of your own, for `bayes`.

    Parameters
    ----------
    log_density : callable
        Given the vector of parameters, offsets left out, returns a number; -inf outside the
        support.
    bounds : array_like, shape (p, 2) or (2,), optional
        A (low, high) for each parameter, or one for all.
    is_normalised : bool
        Whether it integrates to 1. If not, there is no evidence; and without finite bounds it may
        be improper, so the MLE must exist.
    """

    log_density: Callable[[Floats], float]
    bounds: ArrayLike | None = None
    is_normalised: bool = False

    def __post_init__(self) -> None:
        require_function("log_density", self.log_density)


class _Margin(NamedTuple):
    text: str
    low: float
    high: float
    log_density: Callable[[Floats], Floats]
    cdf: Callable[[float], float] | None  # None if it is improper


def _level(height: float, values: Floats) -> Floats:
    return np.full(len(values), height)


def _normal(mean: float, spread: float, values: Floats) -> Floats:
    return -(((values - mean) / spread) ** 2) / 2 - math.log(spread * math.sqrt(2 * math.pi))


def _uniform_cdf(low: float, high: float, value: float) -> float:
    return (value - low) / (high - low)


def _written(kind: str, arguments: str | None, name: str) -> _Margin:
    if kind == "flat" and not arguments:
        return _Margin("flat", -math.inf, math.inf, partial(_level, 0.0), None)
    text = kind if arguments is None else f"{kind}({arguments})"
    try:
        one, two = (float(part) for part in (arguments or "").split(","))
    except ValueError:
        one = two = math.nan
    if kind not in ("uniform", "normal", "lognormal", "gamma") or not math.isfinite(one - two):
        raise InputError(f"The prior of {name}, {text}, must be {_FORMS}, with finite numbers.")
    if not two > (one if kind == "uniform" else 0):
        fault = (
            "LOW must be below HIGH"
            if kind == "uniform"
            else "its second number must be above 0"
            if kind == "gamma"
            else "SD must be above 0"
        )
        raise InputError(f"The prior of {name}, {text}, has empty support: {fault}.")
    text = f"{kind}({one:.12g},{two:.12g})"
    if kind in ("lognormal", "gamma"):
        from scipy import stats

        if not (one > 0 if kind == "gamma" else abs(one) < 700):
            fault = "SHAPE must be above 0" if kind == "gamma" else "MEAN is that of the log"
            raise InputError(f"The prior of {name}, {text}, cannot be used: {fault}.")
        law = (
            stats.gamma(one, scale=two)
            if kind == "gamma"
            else stats.lognorm(two, scale=math.exp(one))
        )
        return _Margin(text, 0, math.inf, law.logpdf, law.cdf)
    if kind == "uniform":
        density = partial(_level, -math.log(two - one))
        return _Margin(text, one, two, density, partial(_uniform_cdf, one, two))
    return _Margin(text, -math.inf, math.inf, partial(_normal, one, two), NormalDist(one, two).cdf)


def _split(text: str) -> list[Any]:
    text = text.replace("\N{MINUS SIGN}", "-").lower()
    calls = list(_CALL.finditer(text))
    if not calls or "".join(call[0] for call in calls) != text:
        raise InputError(f"The prior {text!r} cannot be read. Write {_FORMS}, with commas between.")
    return calls


def _margin(given: Any, name: str) -> _Margin:
    if isinstance(given, re.Match):
        return _written(given[1], given[2], name)
    try:
        (low, high), kind = given.support(), given.dist.name
    except (AttributeError, TypeError):
        raise InputError(
            f"The prior of {name} must be text such as 'normal(0,10)', or a continuous "
            f"distribution such as scipy.stats.cauchy(0, 2.5), not {given!r}."
        ) from None
    if not low < high or not hasattr(given.dist, "logpdf"):
        raise InputError(f"The prior of {name}, {kind}, has empty support or is not continuous.")
    arguments = [*map(str, given.args), *(f"{key}={value}" for key, value in given.kwds.items())]
    return _Margin(f"{kind}({','.join(arguments)})", low, high, given.logpdf, given.cdf)


def _independent(margins: Sequence[_Margin], log_mass: float, points: Floats) -> Floats:
    logs = [m.log_density(x) for m, x in zip(margins, points.T, strict=True)]
    return np.sum(logs, axis=0) - log_mass


def _joint(log_density: Callable[[Floats], float], points: Floats) -> Floats:
    found = np.empty(len(points))
    for index, point in enumerate(points):
        value = log_density(point.copy())
        if np.size(value) != 1 or not np.asarray(value, float) < math.inf:
            raise InputError(
                f"The prior's log density must be one number, or -inf, but at {point.tolist()} it "
                f"is {value!r}."
            )
        found[index] = np.asarray(value).item()
    return found


@dataclass(frozen=True, eq=False)
class WorkingPrior:
    """A prior on the free parameters, as a density of the working ones."""

    transform: LinearTransform
    text: str
    low: Floats
    high: Floats
    is_proper: bool
    has_evidence: bool
    is_uniform: tuple[bool, ...]
    is_flat: tuple[bool, ...]
    _log_density: Callable[[Floats], Floats]

    def log_density(self, thetas: Floats) -> Floats:
        """That of each row of working parameters."""
        points, found = self.transform.to_user(thetas), np.full(len(thetas), -math.inf)
        inside = ((self.low < points) & (points < self.high)).all(axis=1)
        log_jacobian = np.linalg.slogdet(self.transform.basis)[1]
        found[inside] = self._log_density(points[inside]) + log_jacobian
        return found

    def confine(self, mean: Floats, cov: Floats) -> tuple[Floats, Floats]:
        """A mean and a covariance like these that put much of their mass within the bounds."""
        basis = self.transform.basis
        cov, mean = basis @ cov @ basis.T, self.transform.to_user(mean)
        for k, (low, high) in enumerate(zip(self.low, self.high, strict=True)):
            spread = min(cov[k, k] ** 0.5, (high - low) / 4)
            along = cov[k] / cov[k, k]
            mean = mean + along * (np.clip(mean[k], low + spread, high - spread) - mean[k])
            cov = cov - np.outer(along, cov[k])
            cov[k] = cov[:, k] = 0  # exactly, or rounding would swamp a narrow prior
            cov += np.outer(along, along) * spread**2
        spreads, inverse = np.sqrt(np.diag(cov)), np.linalg.inv(basis)
        mean = np.clip(mean, self.low + spreads / 2, self.high - spreads / 2)
        return inverse @ (mean - self.transform.origin), inverse @ cov @ inverse.T


def _one_each(given: list[Any], names: Sequence[str], what: str) -> list[Any]:
    if len(given) not in (1, len(names)):
        raise InputError(
            f"The prior has {len(given)} {what}, but there are {len(names)} parameters: "
            f"{join_names(names)}. Give one for each, or one for all."
        )
    return given * (len(names) // len(given))


def _bounds_of(prior: Prior, names: Sequence[str]) -> Floats:
    try:
        pairs = np.array((-math.inf, math.inf) if prior.bounds is None else prior.bounds, float)
        pairs = pairs.reshape(len(np.atleast_2d(pairs)), 2)
    except (TypeError, ValueError):
        raise InputError("The prior's bounds must be a (low, high) for each parameter.") from None
    pairs = np.array(_one_each(list(pairs), names, "pairs of bounds"))
    for name, (low, high) in zip(names, pairs, strict=True):
        if not low < high:
            raise InputError(f"The prior of {name} has empty support: {low:g} to {high:g}.")
    return pairs.T


def _truncate(low: Floats, high: Floats, names: Sequence[str], ranges: _Ranges) -> list[int]:
    """Narrow the bounds to the `ranges`, in place. Returns the parameters that this cut short."""
    cut = []
    for name, (least, most) in ranges.items():
        index = names.index(name)
        if low[index] < least or high[index] > most:
            low[index], high[index] = max(low[index], least), min(high[index], most)
            cut.append(index)
        if not low[index] < high[index]:
            raise InputError(
                f"The prior of {name} must allow some of the values from {least:g} to {most:g}."
            )
    return cut


def read_prior(given: Any, transform: LinearTransform, ranges: _Ranges) -> WorkingPrior:
    """The prior that a user gave, in any of its forms, truncated to some parameters' `ranges`."""
    names = transform.names
    if callable(given) and not hasattr(given, "support"):
        given = Prior(given)
    if isinstance(given, Prior):
        low, high = _bounds_of(given, names)
        text, density = "given as a function", partial(_joint, given.log_density)
        is_proper = given.is_normalised or bool(np.isfinite(high - low).all())
        is_cut = bool(_truncate(low, high, names, ranges))
        neither = (False,) * len(names)
        kinds = is_proper, given.is_normalised and not is_cut, neither, neither
        return WorkingPrior(transform, text, low, high, *kinds, density)
    listed = given if isinstance(given, list | tuple) else [given]
    groups = (_split(each) if isinstance(each, str) else [each] for each in listed)
    pieces = [part for group in groups for part in group]
    margins = list(map(_margin, _one_each(pieces, names, "parts"), names))
    low, high = np.array([(each.low, each.high) for each in margins], float).T
    text = ", ".join(each.text for each in margins[: len(pieces)])
    is_proper = all(each.text != "flat" for each in margins)
    mass = 1.0
    for index in _truncate(low, high, names, ranges):
        if cdf := margins[index].cdf:
            mass *= cdf(high[index]) - cdf(low[index])
    density = partial(_independent, margins, math.log(mass) if mass > 0 else 0.0)
    is_uniform = tuple(each.text.startswith("uniform(") for each in margins)
    kinds = (
        is_proper,
        is_proper and mass > 0,
        is_uniform,
        tuple(each.text == "flat" for each in margins),
    )
    return WorkingPrior(transform, text, low, high, *kinds, density)
