"""Output of samplers whose mean is 0: some sound, and some whose usual error bars are false."""

import numpy as np
from scipy import signal, special, stats

SHAPE = 8, 4000


def autoregressive(rng, rho, shape=SHAPE):
    """Stationary, with variance 1, along axis 1."""
    noise = rng.standard_normal(shape)
    noise[:, 1:] *= (1 - rho**2) ** 0.5
    return signal.lfilter([1], [1, -rho], noise, axis=1)


def with_margin(law, rng, rho):
    return law.ppf(special.ndtr(autoregressive(rng, rho))) - law.mean()


SOUND = {
    "normal": lambda rng: rng.standard_normal(SHAPE),
    "AR(0.5)": lambda rng: autoregressive(rng, 0.5),
    "AR(0.95), longer": lambda rng: autoregressive(rng, 0.95, (4, 40_000)),
    "antithetic": lambda rng: autoregressive(rng, -0.4),
    "one chain": lambda rng: autoregressive(rng, 0.5, (1, 30_000)),
    "exponential": lambda rng: with_margin(stats.expon(), rng, 0.5),
    "log-normal": lambda rng: with_margin(stats.lognorm(1), rng, 0.5),
    "t, 3 df": lambda rng: rng.standard_t(3, SHAPE),
    "rare indicator": lambda rng: (rng.random(SHAPE) < 0.01) - 0.01,
    "10 columns": lambda rng: autoregressive(rng, 0.3, (4, 4000, 10)),
}
UNSOUND = {
    "Pareto 1.2": lambda rng: rng.pareto(1.2, SHAPE) - 5,
    "its mirror image": lambda rng: 5 - rng.pareto(1.2, SHAPE),
    "weak and slow": lambda rng: (
        rng.standard_normal(SHAPE) + 0.03 * autoregressive(rng, np.exp(-1 / 20_000))
    ),
}
ALARMS = "heavy-tails", "too-short", "not-mixed"
