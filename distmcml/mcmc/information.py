"""The information of a large model, from as few draws as its estimate needs.

A covariance takes over a thousand independent draws to be good to a few percent. But control
variates c have mean 0 at every θ, so that Cov(c, u) = -E ∂c/∂θ = J. That is a sum over the whole
model, which a single state gives closely. Then for any B,

    Var u = Cov(u - Bᵀc, u) + BᵀJ,

and the first term is small where the controls explain u.
"""

from typing import Any

import numpy as np

from distmcml.arrays import Floats
from distmcml.engine.batches import gather
from distmcml.mcmc.chain import Batch
from distmcml.mcmc.scores import ScoreAccumulator, sandwich
from distmcml.precision.matrices import is_singular
from distmcml.precision.summary import Precision


class InformationAccumulator(ScoreAccumulator):
    """A `ScoreAccumulator` for tasks with `has_products`, as long as it has control variates."""

    def __init__(self, replicas: int, anchor: Floats) -> None:
        super().__init__(replicas, anchor)
        self._sums: dict[str, Any] = dict.fromkeys(("products", "slopes", "slope_weight"), 0.0)
        # Σw·θ over the rounds, and what carrying their scores to the anchor has added.
        self._centre, self._carried = np.zeros((2, len(anchor)))

    def add(self, batches: list[Batch], steps: int, theta: Floats) -> None:
        square, weight = self._square.copy(), self._cells[..., 0].sum()
        super().add(batches, steps, theta)
        self._centre += (self._cells[..., 0].sum() - weight) * theta
        self._carried += (self._square - square) @ (self._anchor - theta)
        for name in self._sums if "products" in batches[0].schema.names else ():
            self._sums[name] = self._sums[name] + gather(batches, name, axis=1)[0]

    def _controlled_information(self) -> tuple[Floats, Floats] | None:
        """It, and each replica's part in its error. None if there is none to be had."""
        if self._coefficients is None:
            return None
        size, loads = len(self._anchor), self._coefficients.transpose(0, 2, 1)
        products = self._sums["products"]
        terms = (
            (products[:, :size] - loads @ products[:, size:], self._cells[..., 0].sum(axis=1)),
            (loads @ self._sums["slopes"], self._sums["slope_weight"]),
        )
        information, errors = np.zeros((size, size)), np.zeros(products[:, :size].shape)
        for sums, weights in terms:
            information += (mean := sums.sum(axis=0) / weights.sum())
            errors += (sums - weights[:, None, None] * mean) / weights.sum()
        information = (information + information.T) / 2
        is_positive = np.linalg.eigvalsh(information)[0] > 0 and not is_singular(information)
        return (information, errors) if is_positive else None

    def se_relative_error(self) -> float:
        if (found := self._controlled_information()) is None:
            return super().se_relative_error()
        inverse = np.linalg.inv(found[0])
        shares = np.diagonal(inverse @ found[1] @ inverse, axis1=1, axis2=2) / np.diag(inverse)
        return float(shares.std(axis=0, ddof=1).max() * len(shares) ** 0.5 / 2)

    def precision(self) -> Precision | None:
        """That information is also the slope in θ of the controlled score, so it makes the step."""
        plain, found = super().precision(), self._controlled_information()
        if plain is None or found is None:
            return plain
        weight, score = self._cells[..., 0].sum(), self._scores.sum(axis=(0, 1)) - self._carried
        theta = (self._centre - np.linalg.solve(found[0], score)) / weight
        covariance = self.information @ plain.mc_cov @ self.information
        sizes = {"draws": plain.draws, "batches": plain.batches, "batch_size": plain.batch_size}
        return sandwich(theta, found[0], covariance, **sizes)
