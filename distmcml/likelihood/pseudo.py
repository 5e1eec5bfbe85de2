"""Besag's pseudo-likelihood: the product of each variable's probability given all the others."""

from collections.abc import Iterable

import numpy as np

from distmcml.arrays import Floats
from distmcml.mcmc.newton import Objective, QuadraticModel
from distmcml.models.protocols import ChangeStatistics


def pseudo_likelihood(pieces: Iterable[ChangeStatistics]) -> Objective:
    """The log pseudo-likelihood as a function of θ, with its gradient and information.

    With Δ_ia the change in t when variable i is set to its alternative a, and o_ia an offset,

        PL(θ) = -Σ_i log(1 + Σ_a exp(θ·Δ_ia + o_ia)).

    `pieces` is iterated at every evaluation.
    """

    def evaluate(theta: Floats) -> QuadraticModel:
        value, gradient, information = 0.0, np.zeros(len(theta)), np.zeros((len(theta),) * 2)
        for changes, counts, offsets, _, alternatives, plane in pieces:
            if plane is not None:
                value, gradient = value + plane @ np.append(theta, 1), gradient + plane[:-1]
            log_odds = (changes @ theta + offsets).reshape(-1, alternatives)
            surprise = np.logaddexp.reduce(log_odds, axis=1, initial=0)
            chances = np.exp(log_odds - surprise[:, None])
            other = counts * chances.ravel()
            value -= float(counts[::alternatives] @ surprise)
            gradient = gradient - other @ changes
            if alternatives == 1:
                information += changes.T @ (changes * (other * np.exp(-surprise))[:, None])
            else:
                means = np.einsum("na,nap->np", chances, changes.reshape(*chances.shape, -1))
                information += changes.T @ (changes * other[:, None])
                information -= means.T @ (means * counts[::alternatives, None])
        return QuadraticModel(theta, value, gradient, information)

    return evaluate
