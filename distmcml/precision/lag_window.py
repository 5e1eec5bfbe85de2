"""Geyer's (1991) lag-window variance, section 4, and optimal spacing, section 5."""

import numpy as np
from numpy.typing import ArrayLike

from distmcml.arrays import Floats
from distmcml.errors import InputError, require_positive


def _windowed_autocovariances(draws: ArrayLike) -> Floats:
    """w(t)·γ(t) from lag 0 up to the first negative autocovariance."""
    values = np.asarray(draws, dtype=float)
    if values.ndim != 1 or len(values) < 2:
        raise InputError("The lag window needs one chain of one quantity, with at least 2 draws.")
    if not np.isfinite(values).all() or np.ptp(values) == 0:
        raise InputError("The lag window needs finite draws that are not all the same.")
    count = len(values)
    padded = 1 << (2 * count).bit_length()
    power = np.abs(np.fft.rfft(values - values.mean(), padded)) ** 2
    gamma = np.fft.irfft(power)[:count] / count
    # Centred draws always have a negative autocovariance somewhere.
    gamma = gamma[: np.argmax(gamma < 0)]
    noise = np.sqrt((2 * (gamma**2).sum() - gamma[0] ** 2) / count)
    flat = max(0, int(np.argmax(np.append(gamma, 0) <= 2 * noise)) - 1)
    descent = np.clip((np.arange(len(gamma)) - flat) / (len(gamma) - flat), 0, 1)
    return gamma * (1 + np.cos(np.pi * descent)) / 2


def lag_window_variance(draws: ArrayLike) -> float:
    """σ², such that the mean of n draws has variance σ²/n.

    The window is 1 while autocovariances exceed twice their noise, and falls by a cosine to 0 at
    the first negative one. So σ² is overstated for negatively correlated draws.
    """
    gamma = _windowed_autocovariances(draws)
    return float(2 * gamma.sum() - gamma[0])


def optimal_spacing(draws: ArrayLike, step_cost: float, use_cost: float) -> int:
    """The k for which using every k-th draw reaches a given precision at the least cost.

    `step_cost` is the cost of one step of the chain, and `use_cost` that of using one draw.
    """
    require_positive("step_cost", step_cost)
    if use_cost != 0:
        require_positive("use_cost", use_cost)
    gamma = _windowed_autocovariances(draws)
    costs = [
        (step_cost * spacing + use_cost) * (2 * gamma[::spacing].sum() - gamma[0])
        for spacing in range(1, len(gamma) + 1)
    ]
    return int(np.argmin(costs)) + 1
