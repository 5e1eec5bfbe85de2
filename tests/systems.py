"""Small systems whose answers are known, worked out here without the package's help."""

import itertools

import numpy as np
from scipy import stats


def grid_pairs(shape, neighbours=4, torus=False, inside=None):
    """Neighbouring pairs, as positions among the cells inside the region."""
    inside = np.ones(shape, bool) if inside is None else inside
    cells = [tuple(cell) for cell in np.argwhere(inside)]
    pairs = []
    for (i, a), (j, b) in itertools.combinations(enumerate(cells), 2):
        gaps = np.abs(np.subtract(a, b))
        if torus:
            gaps = np.minimum(gaps, np.array(shape) - gaps)
        if gaps.sum() == 1 or (neighbours == 8 and gaps.max() == 1):
            pairs.append((i, j))
    return np.array(pairs)


class Enumeration:
    """Every configuration of a tiny binary field, with its statistics."""

    def __init__(self, design, pairs, low=0, weights=1.0):
        sites = len(design)
        bits = (np.arange(2**sites)[:, None] >> np.arange(sites)) & 1
        self.fields = np.where(bits, 1.0, low)
        products = self.fields[:, pairs[:, 0]] * self.fields[:, pairs[:, 1]] * weights
        self.statistics = np.column_stack([self.fields @ design, products.sum(axis=1)])

    def index(self, values):
        return (np.asarray(values) == 1) @ (1 << np.arange(self.fields.shape[1]))

    def log_constant(self, theta):
        return np.logaddexp.reduce(self.statistics @ theta)

    def probabilities(self, theta):
        return np.exp(self.statistics @ theta - self.log_constant(theta))

    def moments(self, theta):
        probabilities = self.probabilities(theta)
        mean = probabilities @ self.statistics
        centred = self.statistics - mean
        return mean, centred.T @ (centred * probabilities[:, None])


def grid_statistics(grid):
    pairs = (grid[1:] * grid[:-1]).sum() + (grid[:, 1:] * grid[:, :-1]).sum()
    return int(grid.sum()), int(pairs)


def grid_with_statistics(side, ones, pairs, seed=0):
    """A 0/1 square with the given sufficient statistics, which alone fix the likelihood."""
    rng = np.random.default_rng(seed)
    grid = rng.permutation(np.arange(side * side) < ones).astype(int).reshape(side, side)
    flat = grid.reshape(-1)
    while miss := abs(grid_statistics(grid)[1] - pairs):
        swap = rng.choice(len(flat), 2, replace=False)
        flat[swap] = flat[swap[::-1]]
        if abs(grid_statistics(grid)[1] - pairs) > miss:
            flat[swap] = flat[swap[::-1]]
    return grid


def ar1(rho, count, rng, columns=None):
    """A stationary AR(1) series with variance 1. Its ESS is count · (1 - ρ)/(1 + ρ)."""
    from scipy.signal import lfilter

    noise = rng.standard_normal(count if columns is None else (count, columns))
    noise[1:] *= np.sqrt(1 - rho**2)
    return lfilter([1], [1, -rho], noise, axis=0)


L3 = np.array([[1, 1, 1], [0, 0, 0], [0, 0, 0]])


def assert_matches(result, params, llf=None, bse=None, rounding=0.0):
    """Within four Monte Carlo errors, a false alarm once in 16,000; standard errors within 5%."""
    assert result.converged, result.stop.message
    assert (np.abs(result.params - params) <= 4 * result.mcse + rounding).all()
    if llf is not None:
        assert abs(result.llf - llf) <= 4 * result.llf_mcse + rounding
    if bse is not None:
        np.testing.assert_allclose(result.bse, bse, rtol=0.05)


def pearson(seen, log_probabilities):
    """Pearson's test, in cells that expect about twenty."""
    expected = np.exp(log_probabilities) * len(seen)
    order = np.argsort(expected)
    cells = np.unique(np.cumsum(expected[order]) // 20, return_inverse=True)[1]
    cells = np.minimum(cells, cells.max() - (expected.max() < 20))
    observed = np.bincount(seen, minlength=len(expected))[order]
    return stats.chisquare(np.bincount(cells, observed), np.bincount(cells, expected[order])).pvalue
