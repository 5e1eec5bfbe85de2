"""Coefficients as odds ratios or rate ratios."""

from typing import Any, NamedTuple

import numpy as np

from distmcml.arrays import Floats


class Ratios(NamedTuple):
    """What the exponentials of a model's coefficients are called. Each is exp(scale·coefficient),
    where the scale is NaN for a parameter that has none."""

    name: str
    scales: Floats

    @classmethod
    def of(cls, model: Any) -> "Ratios | None":
        return cls(*model.ratios) if getattr(model, "ratios", None) else None

    def table(self, params: Floats, intervals: Floats) -> Floats:
        """The ratios and the ends of their intervals, of shape (p, 3)."""
        with np.errstate(over="ignore", invalid="ignore"):
            return np.exp(self.scales[:, None] * np.column_stack([params, intervals]))

    def keys(self, params: Floats, intervals: Floats) -> dict[str, Floats]:
        key = self.name.replace(" ", "_")
        names = key, f"{key}_lower", f"{key}_upper"
        return dict(zip(names, self.table(params, intervals).T, strict=True))
