"""Besag's pseudo-likelihood: the product of each variable's probability given all the others."""

import numpy as np

from distmcml.arrays import Array, Floats
from distmcml.likelihood.newton import Objective, Point, maximise
from distmcml.models.base import Toggles


def pseudo_likelihood(toggles: Toggles) -> Objective:
    changes, counts = toggles

    def evaluate(theta: Floats) -> Point:
        log_odds = changes @ theta
        surprise = np.logaddexp(0, log_odds)
        other = counts * np.exp(log_odds - surprise)
        information = changes.T @ (changes * (other * np.exp(-surprise))[:, None])
        return Point(theta, -float(counts @ surprise), -other @ changes, information)

    return evaluate


def independence_fit(toggles: Toggles, dependence: Array) -> Point:
    """The best fit with no dependence, where the pseudo-likelihood is the likelihood."""
    theta = np.zeros(len(dependence))
    if not dependence.all():
        reduced = pseudo_likelihood(Toggles(toggles.changes[:, ~dependence], toggles.counts))
        theta[~dependence] = maximise(reduced, theta[~dependence])[0].theta
    return pseudo_likelihood(toggles)(theta)


def log_odds_metric(toggles: Toggles) -> Floats:
    """M such that √(δᵀMδ) is about the typical change that δ makes to a conditional log-odds."""
    changes, counts = toggles
    mean_square = changes.T @ (changes * counts[:, None]) / counts.sum()
    # The floor keeps M invertible for data so regular that a statistic ignores every toggle.
    return mean_square + 0.05 * np.eye(len(mean_square))
