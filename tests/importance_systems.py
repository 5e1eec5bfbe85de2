"""The examples of Nilakanta's chapter 3. Each gives an estimate, and has an exact curve."""

import math
from functools import cache

import numpy as np
from scipy import integrate, special, stats

from distmcml import importance

MIXTURE_GRID = np.linspace(-4, 9, 30)
UMBRELLA = [stats.t(2), stats.t(2, loc=5)]


def mixture_density(x):
    parts = (1, 1), (5, 5), (-1, 1)
    return sum(np.exp(-((x - m) ** 2) / (2 * v)) / math.sqrt(math.tau * v) for m, v in parts) / 3


def mixture(grid=MIXTURE_GRID, **running):
    def log_target(x):
        return np.log(7 * mixture_density(x))

    estimate = importance.density(log_target, UMBRELLA, grid, **running)
    return estimate, mixture_density(grid)


LINKAGE_GRIDS = [0.01, *np.arange(1, 10) / 10, 0.99], [0.01, *np.arange(1, 7) / 20, 0.5, 0.9]


def _linkage_joint(theta, eta):
    return (theta + 0.5) ** 14 * theta * eta * (eta + 1.5) * (1 - theta - eta) ** 5


@cache
def linkage_exact(which):
    def margin(x):
        ordered = _linkage_joint if which == 0 else lambda a, b: _linkage_joint(b, a)
        return integrate.quad(lambda other: ordered(x, other), 0, 1 - x, epsabs=0)[0]

    return np.array([margin(x) for x in LINKAGE_GRIDS[which]]) / integrate.quad(margin, 0, 1)[0]


def linkage(which, **running):
    """Draws hold θ, η and the two split counts; `which` of the first two is estimated."""

    def sample(rng, count):
        z = rng.binomial([14, 1], 0.5, (count, 2))
        shares = rng.gamma(np.column_stack([z + 2, np.full(count, 6)]))
        return np.hstack([shares[:, :2] / shares.sum(axis=1, keepdims=True), z])

    def log_shared(draws):
        shares, z = draws[:, :2], draws[:, 2:]
        ways = np.log(special.comb([14, 1], z)) + (z + 1) * np.log(shares)
        return ways.sum(axis=1) + 5 * np.log(1 - shares.sum(axis=1))

    def log_proposal(draws):
        shapes = draws[:, 2:] + 2
        constant = special.gammaln(shapes.sum(axis=1) + 6) - special.gammaln(shapes).sum(axis=1)
        return log_shared(draws) + constant

    def log_target(draws):
        return log_shared(draws) - draws[:, 2:] @ np.log([0.5, 1.5])

    def conditional(x, draws):
        return stats.beta.pdf(x, draws[:, 2 + which] + 2, 6, scale=1 - draws[:, 1 - which])

    proposal, grid = importance.Proposal(sample, log_proposal), LINKAGE_GRIDS[which]
    estimate = importance.density(log_target, proposal, grid, conditional=conditional, **running)
    return estimate, linkage_exact(which)


# Fifty counts with the thesis's total, 56.
COUNTS = np.repeat([0, 1, 2, 3, 4, 6], [23, 12, 7, 4, 3, 1])
RATES = np.linspace(0.51, 1.42, 10)


def poisson_exponential(proposal=None, *, in_blocks=True, **running):
    """By default each count's mean is drawn from Exp(1), which knows nothing of the data."""
    join = np.asarray if in_blocks else lambda logs: logs.sum(axis=1)
    estimate = importance.missing_data(
        lambda _, u: join(COUNTS * np.log(u) - u - special.gammaln(COUNTS + 1)),
        lambda rate, u: join(np.log(rate) - rate * u),
        proposal or stats.expon(scale=np.ones(50)),
        RATES,
        **running,
    )
    return estimate, 50 * np.log(RATES) - (50 + COUNTS.sum()) * np.log1p(RATES)
