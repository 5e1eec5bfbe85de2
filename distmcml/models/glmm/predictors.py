"""From the standardised random effects v, in the layout's order, to some rows' linear
predictors."""

import numpy as np

from distmcml.arrays import Floats, frozen
from distmcml.models.glmm.conditional import find_modes
from distmcml.models.glmm.model import GLMM
from distmcml.models.glmm.rows import Rows


class Predictors:
    """Those of `rows`, which are the model's own or new ones. Parameters are the user's."""

    def __init__(self, model: GLMM, rows: Rows) -> None:
        self._model, self._rows = model, rows
        self._firsts = np.cumsum([0, *(len(effect.labels) for effect in model.effects)])
        self._positions = model.effect_positions[self._firsts[:-1] + np.maximum(rows.codes, 0)]

    def working(self, params: Floats) -> tuple[Floats, Floats]:
        """β and σ, as the kernels take them."""
        beta, variances = np.split(params, [len(self._model.basis)])
        sds = np.sqrt(np.maximum(variances, 0)) * self._model.units
        return np.linalg.solve(self._model.basis, beta), sds

    def by_term(self, effects: Floats) -> list[Floats]:
        """In the order of each term's levels."""
        return np.split(effects[self._model.effect_positions], self._firsts[1:])[:-1]

    def at(self, params: Floats, effects: Floats, rng: np.random.Generator | None = None) -> Floats:
        """`effects` has the shape (effects, draws). Those of new levels are 0, or drawn by
        `rng`."""
        rows, sds = self._rows, np.sqrt(np.maximum(self._rows.variances(params), 0))
        loads, is_new = rows.loads * sds, rows.codes < 0
        eta = np.repeat(rows.fixed_predictor(params)[:, None], effects.shape[1], axis=1)
        for own, positions in zip((loads * ~is_new).T, self._positions.T, strict=True):
            eta += own[:, None] * effects[positions]
        if rng and len(some := np.flatnonzero(is_new.any(axis=1))):
            spread = np.linalg.norm((loads * is_new)[some], axis=1)
            eta[some] += spread[:, None] * rng.standard_normal((len(some), effects.shape[1]))
        return eta

    def modes(
        self, params: Floats, guess: Floats | None = None, counts: Floats | None = None
    ) -> Floats:
        """Given the data, or other `counts` in their place."""
        model, layout = self._model, self._model.layout
        modes = np.zeros(len(model.effect_positions)) if guess is None else guess.copy()
        if counts is not None:
            merged = np.bincount(model.row_positions, counts[model.trials > 0])
            layout = layout._replace(
                whole=layout.whole._replace(counts=frozen(merged.astype(float)))
            )
        if len(modes):
            find_modes(layout, *self.working(params), modes)
        return modes
