"""The proposal for a mixed model's parameters: a mixture of multivariate t's."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from distmcml.arrays import Floats, effective_count
from distmcml.mcmc.qmc import StudentProposal, moments, normalised

# One radius for all parameters suits a posterior in which the fixed effects spread out as a
# variance grows.
_DOF = 5.0


class Mixture(NamedTuple):
    """The first of the `parts` covers the bulk. Any others are for tails, and share half the
    points. Each part's `cov` is its scale matrix."""

    parts: tuple[StudentProposal, ...]

    @property
    def _shares(self) -> Floats:
        count = len(self.parts) - 1
        return np.array([0.5, *[0.5 / count] * count] if count else [1.0])

    def draw(self, engines: list[Any], count: int) -> tuple[Floats, Floats]:
        """The next `count` points of each Sobol sequence, which has two more dimensions than they
        do; and their log density."""
        cube, size = (
            np.concatenate([each.random(count) for each in engines]) + 2.0**-31,
            len(self.parts[0].mean),
        )
        x = special.ndtri(cube[:, 2:]) / np.sqrt(special.chdtri(_DOF, cube[:, 1:2]) / _DOF)
        chosen, logs = np.searchsorted(np.cumsum(self._shares)[:-1], cube[:, 0]), []
        for number, part in enumerate(self.parts):
            x[chosen == number] = part.mean + x[chosen == number] @ part.root.T
        for part, share in zip(self.parts, self._shares, strict=True):
            squares = (((x - part.mean) @ np.linalg.inv(part.root).T) ** 2).sum(axis=1)
            scale = math.log(share) - np.log(np.diag(part.root)).sum()
            logs.append(scale - (_DOF + size) / 2 * np.log1p(squares / _DOF))
        constant = (
            math.lgamma((_DOF + size) / 2)
            - math.lgamma(_DOF / 2)
            - size / 2 * math.log(_DOF * math.pi)
        )
        return x, constant + special.logsumexp(logs, axis=0)

    def widened(self, x: Floats, params: Floats, weights: Floats) -> "Mixture":
        """With a part for the tail in which one point holds the most of a variance.

        A zero-inflation or a dispersion near its limit gives the posterior a long, bent shelf,
        which no one t covers.
        """
        gaps = params - weights @ params
        shares = weights[:, None] * gaps**2
        point, column = np.unravel_index((shares / shares.sum(axis=0)).argmax(), shares.shape)
        is_in = (gaps[:, column] * gaps[point, column] > 0) & (shares[:, column] > 0)
        logs = 2 * np.log(shares[is_in, column])
        while effective_count(logs) < min(2 * x.shape[1] + 10, len(logs) / 2):
            logs *= 0.8
        mean, cov = moments(x[is_in], normalised(logs))
        return Mixture((*self.parts, StudentProposal(mean, cov + self.parts[0].cov / 4)))
