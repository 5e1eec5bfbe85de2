"""Metropolis-Hastings chains on θ, whose target is the posterior with an estimated Z̃."""

import math
from copy import copy
from typing import NamedTuple

import numpy as np

from distmcml.arrays import Floats, distinct_rows, log_sum_exp
from distmcml.engine.batches import gather, to_batch
from distmcml.engine.routine import Round, Routine
from distmcml.mcmc.chain import Batch, Rng, State
from distmcml.mcmc.logz_surface import LogZSurface
from distmcml.mcmc.qmc import QMCPoints, moments, normalised, resample, tilted
from distmcml.posterior.pilot_surface import PilotSurface
from distmcml.progress import Progress

# Many short chains vectorise best.
_CHAINS = 512
_ADAPTATIONS, _ACCEPTANCE = 10, 0.3
# The degrees of freedom of the independence proposal.
_FREEDOM = 6


class _ThetaTask(NamedTuple):
    """A round in which the first `workers` chains share so many draws of every chain on θ."""

    chains: "ThetaChains"
    times: int
    workers: int

    @property
    def is_uneven(self) -> bool:
        return True

    def run(self, _: object, index: int, state: State, rng: Rng) -> Batch:
        own = len(range(index, self.times, self.workers))
        return to_batch(draws=self.chains.drawn_by_copy(own, rng))


class ThetaChains:
    """Chains with the stationary density π(θ)/Z̃(θ), for the Z̃ of a `PilotSurface`.

    This is the kernel P_ζ of Atchadé et al.'s (2013) algorithm 2.2. It alternates their adaptive
    random walk with a proposal from a t distribution that has the posterior's moments.

    Each independent set of the quadrature `rough` has its own chains, which start at points
    resampled from it. The walk's step is tuned in a burn-in.
    """

    def __init__(self, surface: PilotSurface, rough: QMCPoints, rng: Rng) -> None:
        self._rng, self._scale = rng, 2 / rough.points.shape[1] ** 0.5
        self.retarget(surface)
        self._first_surface = self._surface
        log_weights = self._target(rough.points) - rough.log_density
        fitted = moments(rough.points, normalised(log_weights))
        self._mean, self._root, self._white = fitted.mean, fitted.root, np.linalg.inv(fitted.root)
        self._integrals, starts = [], []
        for points, own in zip(
            np.split(rough.points, rough.sets), np.split(log_weights, rough.sets), strict=True
        ):
            weights = normalised(own)
            self._integrals.append((log_sum_exp(own) - math.log(len(own)), weights @ points))
            starts.append(points[resample(weights, _CHAINS // rough.sets, rng)])
        self._thetas = np.concatenate(starts)
        self._draws: list[Floats] = []
        self._log_densities = self._target(self._thetas)
        for time in range(_ADAPTATIONS):
            self._jump()
            self._scale *= math.exp((self._walk() - _ACCEPTANCE) * 4 / (time + 2))

    def retarget(self, surface: PilotSurface) -> None:
        """Carry on with another estimate of Z̃, which has the same value at the centre."""
        rows, which = distinct_rows(surface.draws.rows)
        log_weights = np.full(len(rows), -np.inf)
        np.logaddexp.at(log_weights, which, surface.draws.log_weights)
        self._surface = surface._replace(draws=LogZSurface(rows, log_weights))

    def _target(self, thetas: Floats) -> Floats:
        return self._surface.log_posterior(thetas)

    def _propose(self, proposed: Floats, log_ratio: Floats | float = 0.0) -> float:
        """Accept or reject, given the log of the proposal's ratio. Returns the share accepted."""
        log_densities = self._target(proposed)
        levels = self._log_densities - self._rng.exponential(size=_CHAINS)
        is_accepted = log_densities + log_ratio > levels
        self._thetas = np.where(is_accepted[:, None], proposed, self._thetas)
        self._log_densities = np.where(is_accepted, log_densities, self._log_densities)
        return float(is_accepted.mean())

    def _noise(self) -> Floats:
        return self._rng.standard_normal(self._thetas.shape) @ self._root.T

    def _walk(self) -> float:
        return self._propose(self._thetas + self._scale * self._noise())

    def _jump(self) -> None:
        divisors = np.sqrt(self._rng.chisquare(_FREEDOM, (_CHAINS, 1)) / _FREEDOM)
        proposed = self._mean + self._noise() / divisors
        old, new = (
            np.log1p((((thetas - self._mean) @ self._white.T) ** 2).sum(axis=1) / _FREEDOM)
            for thetas in (self._thetas, proposed)
        )
        self._propose(proposed, (new - old) * (_FREEDOM + len(self._mean)) / 2)

    def _draw(self, times: int) -> list[Floats]:
        """They are thinned, as each is costly to reweight."""
        self._log_densities, found = self._target(self._thetas), []
        for _ in range(times):
            for _ in range(2):
                self._jump()
                self._walk()
            is_first = self._surface is self._first_surface
            first = (
                self._log_densities if is_first else self._first_surface.log_posterior(self._thetas)
            )
            found.append(np.column_stack([self._thetas, self._log_densities, first]))
        return found

    def advance(self, draws: int) -> None:
        """Add so many draws in all, rounded up."""
        self._draws += self._draw(-(-draws // _CHAINS))

    def advance_on_workers(self, draws: int, workers: int) -> Routine[None]:
        """The same, by a copy of all the chains for each of the model's."""
        task = _ThetaTask(self, -(-draws // _CHAINS), workers)
        self._draws += list(gather((yield Round(task, Progress("drawing θ"))), "draws"))

    def drawn_by_copy(self, times: int, rng: Rng) -> Floats:
        own = copy(self)
        own._rng = rng
        return np.reshape(own._draw(times) if times else [], (times, _CHAINS, len(self._mean) + 2))

    @property
    def count(self) -> int:
        """The draws so far, of all chains."""
        return _CHAINS * len(self._draws)

    def points(self) -> QMCPoints:
        """The draws, as points for an integral over θ, with the quadrature as a control variate.

        Under the first target f, each set of the quadrature gives a total and a mean of θ more
        precisely than its chains do. Their draws are weighted to give the same. With a better Z̃,
        the chains' error then enters only the *change* in the mean, which is small. The sets stay
        independent, so their spread shows both errors.

        Returns
        -------
        QMCPoints
            With the log density log f(θ_i) - log(n·total·a_i), for a set's n weights a_i.
        """
        rows, log_densities = np.concatenate(np.stack(self._draws, axis=1)), []
        for own, (log_total, mean) in zip(
            np.split(rows, len(self._integrals)), self._integrals, strict=True
        ):
            thetas, drawn_from, first = own[:, :-2], own[:, -2], own[:, -1]
            log_weights = tilted((thetas - mean) @ self._white.T, first - drawn_from)
            log_densities.append(first - log_weights - log_total - math.log(len(own)))
        return QMCPoints(rows[:, :-2].copy(), np.concatenate(log_densities), len(self._integrals))
