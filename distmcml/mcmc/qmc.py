"""Points at which to integrate over θ, and the proposal that they are drawn from."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from distmcml import thresholds
from distmcml.arrays import Floats, effective_count, log_sum_exp

# Independent scrambles of the Sobol sequence, whose spread gives the error of the integration.
SETS = 16
_FITTING_POWER, _FITTING_SHARE = 7, 0.15
_NEWTON_STEPS = 8
LogDensity = Callable[[Floats], Floats]


class QMCPoints(NamedTuple):
    """Points for an integral over θ, in independent sets of equal size.

    Attributes
    ----------
    points : ndarray, shape (N, p)
        One set after another.
    log_density : ndarray, shape (N,)
        That of the law that they were drawn from.
    sets : int
        How many sets there are.
    """

    points: Floats
    log_density: Floats
    sets: int


class StudentProposal(NamedTuple):
    """The law of mean + root·T, where T has independent t variables with 4 degrees of freedom.

    `root` is the Cholesky factor of `cov`. T has the variance 2, so the law's covariance is twice
    `cov`, which is that of the posterior that it is meant to cover.
    """

    mean: Floats
    cov: Floats

    @property
    def root(self) -> Floats:
        return np.linalg.cholesky(self.cov)

    def draw(self, power: int, rng: np.random.Generator, sets: int = SETS) -> QMCPoints:
        """Draw `sets` scrambled Sobol sets of 2^`power` points, by the t quantile's closed form."""
        seeds = rng.integers(2**63, size=sets)
        scramblings = [qmc.Sobol(len(self.mean), seed=seed).random_base2(power) for seed in seeds]
        cube = np.concatenate(scramblings)
        cube += 2.0**-31  # the middle of a cell, which is never 0
        cosine = np.sqrt(4 * cube * (1 - cube))
        squares = np.maximum(np.cos(np.arccos(cosine) / 3) / cosine - 1, 0)
        log_density = (math.log(3 / 8) - 2.5 * np.log1p(squares)).sum(axis=1)
        points = self.mean + 2 * np.sign(cube - 0.5) * np.sqrt(squares) @ self.root.T
        return QMCPoints(points, log_density - np.log(np.diag(self.root)).sum(), sets)

    def is_like(self, other: "StudentProposal") -> bool:
        """Whether the means and the variances are within `STEADY_PROPOSAL` of each other."""
        white, (most_shift, factor) = np.linalg.inv(self.root), thresholds.STEADY_PROPOSAL
        ratios = np.linalg.eigvalsh(white @ other.cov @ white.T)
        shift = np.linalg.norm(white @ (other.mean - self.mean))
        return bool(shift < most_shift and ratios.min() > 1 / factor and ratios.max() < factor)


def normalised(log_weights: Floats) -> Floats:
    """Return the weights, scaled to sum to 1."""
    return np.exp(log_weights - log_sum_exp(log_weights))


def moments(points: Floats, weights: Floats) -> StudentProposal:
    """Return the mean and covariance of `points`, shape (n, p), under `weights` that sum to 1."""
    mean = weights @ points
    return StudentProposal(mean, ((points - mean).T * weights) @ (points - mean))


def tempered(log_weights: Floats) -> tuple[Floats, bool]:
    """The weights, raised to a power below 1 until many count; and whether that power is 1."""
    power = 1.0
    while effective_count(power * log_weights) < _FITTING_SHARE * len(log_weights):
        power *= 0.7
    return normalised(power * log_weights), power == 1


def resample(weights: Floats, count: int, rng: np.random.Generator) -> np.ndarray:
    """Indices chosen systematically, in random order."""
    levels = (rng.random() + np.arange(count)) / count
    return rng.permutation(np.searchsorted(np.cumsum(weights), levels * weights.sum()))


def adapt_proposal(
    target: LogDensity, proposal: StudentProposal, iterations: int, rng: np.random.Generator
) -> StudentProposal | None:
    """Move a proposal toward the target's moments, by adaptive importance sampling.

    Each iteration draws points, and takes their weighted mean and covariance. The weights are
    raised to a power below 1 until many points count, so each move is of a standard deviation or
    two.

    Parameters
    ----------
    target : callable
        The log density, up to a constant, of points of shape (n, p).
    iterations : int
        The most that are made. They end once the proposal stops changing.

    Returns
    -------
    StudentProposal or None
        None if no point had any density.
    """
    has_support = False
    for _ in range(iterations):
        drawn = proposal.draw(_FITTING_POWER + 4, rng, sets=1)
        log_weights = target(drawn.points) - drawn.log_density
        inside = np.isfinite(log_weights)
        points = drawn.points[inside]
        if len(points) < 5 * len(proposal.mean) + 5:
            # Look wider if there is no support in sight, and closer if there is a little.
            mean = points.mean(axis=0) if len(points) else proposal.mean
            proposal = StudentProposal(mean, proposal.cov * (0.3 if len(points) else 2))
            if np.abs(proposal.cov).max() > 1e30:
                break
            continue
        weights, is_whole = tempered(log_weights[inside])
        fitted, has_support = moments(points, weights), True
        fitted = fitted._replace(cov=fitted.cov + 1e-3 * proposal.cov)
        proposal, is_settled = fitted, is_whole and proposal.is_like(fitted)
        if is_settled:
            break
    return proposal if has_support else None


def tilted(offsets: Floats, log_weights: Floats) -> Floats:
    """The weights nearest to these, in relative entropy, under which `offsets` have the mean 0.

    Parameters
    ----------
    offsets : ndarray, shape (n, p)
        With a covariance of about I.
    log_weights : ndarray, shape (n,)

    Returns
    -------
    ndarray, shape (n,)
        log_weights + offsets·λ, normalised, with λ by Newton's method.
    """
    for _ in range(_NEWTON_STEPS):
        mean, cov = moments(offsets, normalised(log_weights))
        step = np.linalg.solve(cov + 1e-3 * np.eye(len(mean)), mean)
        log_weights = log_weights - offsets @ step / max(1, float(np.linalg.norm(step)))
    return log_weights - log_sum_exp(log_weights)
