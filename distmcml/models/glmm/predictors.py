"""From the standardised random effects v, in the layout's order, to some rows' linear
predictors."""

import numpy as np

from distmcml.arrays import Floats
from distmcml.models.glmm.block import Point
from distmcml.models.glmm.conditional import find_modes
from distmcml.models.glmm.model import GLMM
from distmcml.models.glmm.rows import Rows


class Predictors:
    """Those of `rows`, which are the model's own or new ones, at the user's `params`.

    `guess` is as for `approximate`, and holds the modes of b once `at_modes` has been called.
    """

    def __init__(
        self, model: GLMM, rows: Rows, params: Floats, guess: Floats | None = None
    ) -> None:
        parameters, positions = model.parameters, model.arrangement.effects
        self._model, self.parts = model, parameters.split(params)
        self.natural = parameters.natural(params)
        self.point: Point = parameters.point(self.natural)
        self.guess = np.zeros(len(positions)) if guess is None else guess.copy()
        self.law, self.fixed = (
            rows.law(parameters.family, self.parts),
            rows.fixed_predictor(self.parts),
        )
        firsts, is_new = (
            np.cumsum([0, *(len(each.labels) for each in model.effects)]),
            rows.codes < 0,
        )
        self._positions = positions[firsts[:-1] + np.maximum(rows.codes, 0)]
        self._loads = rows.loads @ self.point.readout * ~is_new
        self._natural_loads = rows.loads @ parameters.effect_basis * ~is_new
        self._new_sds = np.sqrt(rows.spread(self.parts, is_new))

    def at(self, effects: Floats, rng: np.random.Generator | None = None) -> Floats:
        """`effects` has the shape (effects, draws). Those of new levels are 0, or drawn by
        `rng`."""
        eta = np.repeat(self.fixed[:, None], effects.shape[1], axis=1)
        for own, positions in zip(self._loads.T, self._positions.T, strict=True):
            eta += own[:, None] * effects[positions]
        if rng and len(some := np.flatnonzero(self._new_sds)):
            eta[some] += self._new_sds[some, None] * rng.standard_normal((len(some), eta.shape[1]))
        return eta

    def at_guess(self, guess: Floats) -> Floats:
        """At these values of b."""
        return self.fixed + (self._natural_loads * guess[self._positions]).sum(axis=1)

    def at_modes(self) -> Floats:
        find_modes(self._model.layout, self.point, self.guess)
        return self.at_guess(self.guess)
