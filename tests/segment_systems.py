"""Noisy images, and the exact posterior of one that is small enough to enumerate."""

from functools import cache

import numpy as np
from field_systems import pairs_by_direction
from scipy import special

from distmcml import Ising, Potts, simulate


def noisy(side, dependence, noise, classes=2, seed=1):
    blank = Ising if classes == 2 else lambda *given, **more: Potts(*given, classes=classes, **more)
    truth = simulate(blank(None, "y ~ 0", shape=(side, side)), [dependence], seed=seed).draws[0]
    return truth + noise * np.random.default_rng(seed).standard_normal(truth.shape), truth


@cache
def small(noise):
    """A 4 × 4 image, its posterior means, and the chance that each pixel is the brighter class."""
    pattern = np.array([[0, 0, 1, 1], [0, 0, 1, 0], [1, 0, 1, 1], [0, 0, 0, 1]])
    image = 10 + 3 * pattern + noise * np.random.default_rng(2).standard_normal((4, 4))
    y, pairs = (image - image.mean()).ravel(), np.concatenate(pairs_by_direction((4, 4)))
    fields = np.arange(2**16)[:, None] >> np.arange(16) & 1
    agreeing = 2 * (fields[:, pairs[:, 0]] == fields[:, pairs[:, 1]]).sum(axis=1)
    thetas, values = np.arange(0.0005, 3, 0.001), np.arange(49)
    priors = np.exp(np.outer(thetas, values - 48))
    priors /= (priors @ np.bincount(agreeing))[:, None]
    masses, dependences = priors.sum(axis=0)[agreeing], (thetas @ priors / priors.sum(0))[agreeing]

    variances = np.geomspace(0.001, 100, 100)[:, None, None]
    counts = np.stack([16 - fields.sum(axis=1), fields.sum(axis=1)], axis=1)
    weights = counts / variances + np.ptp(y) ** -2
    means = np.outer(fields @ y, [-1, 1]) / variances / weights
    logs = (weights * means**2 - np.log(weights)).sum(axis=2) / 2 + np.log(masses)
    variances = variances[..., 0]
    chances = special.softmax(logs - 8 * np.log(variances) - y @ y / variances / 2)
    gaps, spreads = means[..., 1] - means[..., 0], np.sqrt((1 / weights).sum(axis=2))
    ordered = special.ndtr(gaps / spreads)
    sizes = (
        gaps * (2 * ordered - 1)
        + spreads * np.exp(-((gaps / spreads) ** 2) / 2) * (2 / np.pi) ** 0.5
    )
    middles = image.mean() + means.mean(axis=2)
    parts = middles - sizes / 2, middles + sizes / 2, variances, dependences
    bright = (chances * ordered).sum(0) @ fields + (chances * (1 - ordered)).sum(0) @ (1 - fields)
    return image, np.array([(chances * part).sum() for part in parts]), bright.reshape(4, 4)
