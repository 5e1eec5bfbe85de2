"""Effects as differences between the mean predictions of *scenarios*: the data, with one variable
changed everywhere."""

from collections.abc import Iterator, Sequence
from typing import Any, Protocol

import numpy as np

from distmcml.arrays import Array, Floats
from distmcml.errors import InputError
from distmcml.formulas.memory import Variables
from distmcml.prediction.request import Request
from distmcml.prediction.uncertainty import Expected, Uncertainty

# A derivative's steps move the linear predictor by so much, with chains and without; but move the
# variable by at most so many standard deviations.
_SAMPLED_STEP, _EXACT_STEP, _LONGEST_STEP = 0.15, 0.005, 0.5
_NUDGE = 1e-6
# The steps of the five-point rule, its weights, and those of the three-point rule.
_STENCIL = np.array([-2, -1, 1, 2]), np.array([1, -8, 8, -1]) / 12, np.array([0, -1, 1, 0]) / 2
# Differences lose precision, so their scenarios are made this much more precise.
_TIGHTENING = 2.0
_MOST_LEVELS = 20


class Scenarios(Protocol):
    """A model's mean prediction, as a function of its coded covariates."""

    law: Uncertainty
    variables: Variables
    support: str
    quantity: str

    @property
    def is_sampled(self) -> bool: ...

    @property
    def classes(self) -> Sequence[str]:
        """If a mean is found for each."""

    def coded(self, changed: Variables) -> list[Floats]:
        """The arrays in which the predictor is linear, with some variables changed."""

    def predictor_change(self, change: list[Floats]) -> Floats:
        """What a change in those does to it, in a row for each site."""

    def average(self, request: Request, coded: list[Floats], tightening: float) -> Expected: ...


def weighted_sum(parts: Sequence[Expected], weights: Sequence[float] | Floats) -> Expected:
    """Of independent runs."""
    if failed := [each for each in parts if np.isnan(each.values).any()]:
        return failed[0]
    values, noise, slopes = (np.array(each) for each in zip(*(x[:3] for x in parts), strict=True))
    loads = np.asarray(weights, float)
    return Expected(loads @ values, loads**2 @ noise, np.tensordot(loads, slopes, 1))


class ScenarioRuns:
    """Runs scenarios one after another, each on its own random streams, and keeps their records."""

    def __init__(self, request: Request, scenarios: Scenarios) -> None:
        self._request, self._scenarios = request, scenarios
        self.runs: list[Expected] = []

    def _average(self, coded: list[Floats], tightening: float) -> Expected:
        self.runs.append(found := self._scenarios.average(self._request, coded, tightening))
        self._request = self._request.following(found, 0)
        return found

    def at(self, name: str, values: Any, tightening: float = 1.0) -> Iterator[Expected]:
        own = self._scenarios.variables[name]
        for value in values:
            yield self._average(self._scenarios.coded({name: np.full_like(own, value)}), tightening)

    def contrasts(self, name: str, levels: Sequence[Any]) -> list[Expected]:
        """Each later level against the first."""
        first, *others = self.at(name, levels, _TIGHTENING)
        return [weighted_sum([each, first], [1, -1]) for each in others]

    def _derivative(self, name: str) -> list[Floats] | None:
        """That of the coded arrays in a variable, between any jumps. None if it is not smooth."""
        values, coded = self._scenarios.variables[name], self._scenarios.coded
        if values.dtype.kind != "f" or len(np.unique(values)) < 3:
            return None
        nudge = _NUDGE * np.minimum(values.std(), np.where(values, np.abs(values), np.inf))
        try:
            ends = [coded({name: values + k * nudge}) for k in (-1, 0, 1)]
        except InputError:  # as in factor(x)
            return None
        found = []
        for low, middle, high in zip(*ends, strict=True):
            below, above = ((x.T / nudge).T for x in (middle - low, high - middle))
            is_smooth = np.abs(below - above) <= np.abs(below + above) / 2
            lesser = np.where(np.abs(below) < np.abs(above), below, above)
            found.append(np.where(is_smooth, (below + above) / 2, lesser))
        return found if any(each.any() for each in found) else None

    def is_smooth(self, name: str) -> bool:
        return self._derivative(name) is not None

    def slope(self, name: str) -> Expected | None:
        """By the five-point rule. Its error is taken to be the square of the three-point rule's,
        relative to the slope, and is added to the Monte Carlo error."""
        if (derivative := self._derivative(name)) is None:
            return None
        scenarios, (steps, weights, rougher) = self._scenarios, _STENCIL
        size = np.sqrt((scenarios.predictor_change(derivative) ** 2).mean(axis=0)).max()
        wanted = _SAMPLED_STEP if scenarios.is_sampled else _EXACT_STEP
        step, own = (
            min(wanted / (size + 1e-300), _LONGEST_STEP * scenarios.variables[name].std()),
            scenarios.coded({}),
        )
        parts = [
            self._average(
                [x + k * step * dx for x, dx in zip(own, derivative, strict=True)], _TIGHTENING
            )
            for k in steps
        ]
        found, rough = (weighted_sum(parts, each / step) for each in (weights, rougher))
        if not scenarios.is_sampled:
            return found
        gap = np.abs(found.values - rough.values)
        return found._replace(
            noise=found.noise + (gap**2 / np.maximum(np.abs(found.values), gap)) ** 2
        )


def steps_of(values: Array) -> list[Any]:
    """The values to compare of a variable that has no derivative: all, or else its quartiles."""
    found = np.unique(values).tolist()
    if len(found) <= _MOST_LEVELS or values.dtype == object:
        return found
    quartiles = np.quantile(values, [0.25, 0.75], method="nearest")
    return quartiles.tolist() if np.ptp(quartiles) else [found[0], found[-1]]
