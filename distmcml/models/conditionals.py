"""What a model offers for its predictions.

A *unit* is one probability to predict: that of a site's class, or of a dyad's tie. Its *chance* is
that probability given all the other variables. The marginal probability is the mean of the chance.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from distmcml.arrays import Array, Floats
from distmcml.models.sampler import Sampler


class ClosedForm(NamedTuple):
    """Predictions that need no sampling.

    Attributes
    ----------
    values : callable
        Gives them at a working θ, in the shape (units,).
    slopes : callable
        Gives their derivatives in θ, of shape (units, p).
    """

    values: Callable[[Floats], Floats]
    slopes: Callable[[Floats], Floats]


class Conditionals:
    """The chances of a model's units, in the states of its sampler.

    Attributes
    ----------
    size : int
        The number of units.
    cost : int
        That of the chances of all replicas, in the units of `Sampler.cost`.
    resolution : ndarray or float
        The least value above 0 that one replica can give a unit, where those are counted.
    """

    sampler: Sampler
    size: int
    cost: int
    resolution: Floats | float = 0.0

    def chances(
        self, state: Array, theta: Floats, slopes: Floats | None = None
    ) -> Iterator[tuple[slice, Array]]:
        """Runs of units, each with its chances of shape (units, replicas).

        `slopes`, of shape (size, p), gets the derivatives in θ, averaged over the replicas.
        """
        raise NotImplementedError

    def score_rows(self, parameters: int) -> slice:
        """Which of the sampler's statistics are the gradient of the log density."""
        return slice(parameters)

    def patterns(self, means: Floats, theta: Floats, root: Floats) -> Iterator[list[Floats]] | None:
        """For each column of `root`, vectors over the units that nearly span the derivative of the
        marginal probabilities in that direction. None if there are no such vectors."""
        return None

    def extent(self, state: Array) -> int:
        return 0

    def doubt(self, theta: Floats, extent: int, log_ratio: float) -> str | None:
        """Why the chains cannot be trusted, from the greatest `extent` and θ·u that they had."""
        return None


class LastValue:
    """A function of θ that keeps its last value. Threads may share it, and it travels empty."""

    def __init__(self, function: Callable[[Floats], Any]) -> None:
        self._function = function
        self._last: tuple[bytes | None, Any] = None, None

    def __reduce__(self) -> tuple[Any, ...]:
        return LastValue, (self._function,)

    def __call__(self, theta: Floats) -> Any:
        key, value = self._last
        if key != theta.tobytes():
            self._last = theta.tobytes(), (value := self._function(theta))
        return value


def logistic(log_odds: Array) -> Array:
    with np.errstate(over="ignore"):
        return np.asarray(1 / (1 + np.exp(-log_odds)))
