"""Besag's pseudo-likelihood: the product of each variable's probability given all the others."""

from collections.abc import Callable, Iterable

import numpy as np

from distmcml.arrays import Floats
from distmcml.likelihood.newton import Objective, Point
from distmcml.models.base import Toggles


def pseudo_likelihood(pieces: Callable[[], Iterable[Toggles]]) -> Objective:
    def evaluate(theta: Floats) -> Point:
        value, gradient, information = 0.0, np.zeros(len(theta)), np.zeros((len(theta),) * 2)
        for changes, counts, offsets, _ in pieces():
            log_odds = changes @ theta + offsets
            surprise = np.logaddexp(0, log_odds)
            other = counts * np.exp(log_odds - surprise)
            value, gradient = value - float(counts @ surprise), gradient - other @ changes
            information += changes.T @ (changes * (other * np.exp(-surprise))[:, None])
        return Point(theta, value, gradient, information)

    return evaluate
