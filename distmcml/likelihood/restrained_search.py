"""The search for the MLE of a large network, whose chains are held near the data meanwhile.

A free chain at a poor θ may grow hubs or fill up, which is slow and says little. Under the density
exp(θ·u - uᵀKu/2) it cannot, and the restraint's mean force K·E u says how far θ is from the MLE:

    θ ← θ - K·mean(u).

This does the job of equilibrium expectation (Stivala, Robins and Lomi 2020). It has no gains to
tune, since K comes from the pseudo-likelihood.
"""

from typing import Any, NamedTuple

import numpy as np

from distmcml.arrays import Floats
from distmcml.engine.batches import gather, to_batch
from distmcml.engine.routine import Round, Routine
from distmcml.likelihood.search import SEARCHING
from distmcml.likelihood.setup import FitSetup
from distmcml.mcmc import newton
from distmcml.mcmc.chain import Batch, Rng, State, restart, spans
from distmcml.mcmc.monitor import Monitor
from distmcml.models.sampler import DATA
from distmcml.reasons import NotConvergedError, StopReason

# K is this over the pseudo-likelihood's information. The true one is seldom smaller, so an update
# leaves at most a fifth of the distance.
_STIFFNESS = 4
# The search has settled when a window of so many steps moves θ by under a naive standard error.
_LEAST_WINDOW = 4
# A hub of so many times the data's greatest degree is worth telling of.
_HUB = 2


class RestrainedTask(NamedTuple):
    """A round that gives each replica's sum of u over the steps numbered from 0, and the greatest
    degree of the data and of each replica."""

    theta: Floats
    root: Floats
    restarts: bool
    first: int
    steps: int

    def run(self, sampler: Any, index: int, state: State, rng: Rng) -> Batch:
        data = restart(sampler, index, (DATA,), self.theta)
        degrees = [sampler.degrees(data).max(axis=1)]
        field = state["field"] = data if self.restarts else state["field"]
        values = sampler.advance_restrained(field, self.theta, self.root, self.steps, rng)
        degrees.append(sampler.degrees(field).max(axis=1))
        return to_batch(
            sums=values[max(-self.first, 0) :].sum(axis=0).T, degrees=np.transpose(degrees)
        )


class RestrainedSearch:
    """The search, which can be taken up again. Its windows grow all the while.

    Attributes
    ----------
    window : int
        The steps of the last one, of which the first half were discarded.
    """

    def __init__(self, setup: FitSetup, monitor: Monitor, theta: Floats, limit: float) -> None:
        self._setup, self._monitor, self._theta, self._limit = setup, monitor, theta, limit
        self._stiffness = _STIFFNESS * np.linalg.inv(setup.pseudo_information)
        self._root = np.linalg.cholesky(self._stiffness / 2).T
        self._updates = self.window = 0

    def _update(self) -> Routine[tuple[Floats, Floats]]:
        """The move of θ, and the greatest degrees."""
        self.window, total = 2 ** (self._updates // 2), np.zeros(())
        burn = self.window // 2
        for first, steps in spans(-burn, self.window - burn, self._setup.layout.steps_per_round):
            task = RestrainedTask(self._theta, self._root, not self._updates, first, steps)
            batches = yield Round(task, SEARCHING)
            total = total + gather(batches, "sums").mean(axis=0)
        move = -self._stiffness @ total / (self.window - burn)
        self._theta, self._updates = self._theta + move, self._updates + 1
        self._monitor.move_to(self._theta)
        return move, gather(batches, "degrees")

    def settle(self) -> Routine[Floats]:
        """Go on until θ has stopped moving, and return it."""
        while True:
            self._monitor.check_warmup(self._setup.layout, self.window)
            move, degrees = yield from self._update()
            distance = newton.length(move, self._setup.pseudo_information)
            if distance < 1 and self.window >= _LEAST_WINDOW:
                return self._theta
            if self._monitor.steps >= self._limit:
                raise self._still_moving(degrees)

    def _still_moving(self, degrees: Floats) -> NotConvergedError:
        observed, simulated = np.median(degrees, axis=0)
        has_hubs = simulated > _HUB * observed
        how = (
            f"they grew hubs of about {simulated:,.0f} ties, where your largest has {observed:,.0f}"
            if has_hubs
            else "they kept changing in other ways"
        )
        taper = (
            "Or give --taper, for a tapered model, though that too needs a long run here."
            if self._setup.taper is None
            else "A taper does not prevent this."
        )
        return NotConvergedError(
            StopReason.DEGENERATE if has_hubs else StopReason.SLOW_MIXING,
            "The model favours networks that have your statistics, but are otherwise unlike yours. "
            f"When simulated networks were held at those statistics {how}, and after "
            f"{self._monitor.steps:,} steps the estimate was still moving. Add terms that describe "
            "the degrees or the groups, try other decays, or set a time limit to run for longer. "
            f"{taper}",
        )
