"""The reference measures of valued ties: the law of a dyad's value when every coefficient is 0."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from distmcml.arrays import Floats
from distmcml.errors import InputError
from distmcml.models.ergm.language.formula import LITERAL, parse
from distmcml.models.ergm.parameters import INFINITE

LARGEST_VALUE = 20_000
# Stands for the number of edges of a draw in which a value has reached the cut-off.
AT_CUT_OFF = 2**53
_ARGUMENTS = {"poisson": 0, "geometric": 0, "binomial": 1, "uniform": 2}


@dataclass(frozen=True)
class Reference:
    """A measure h on the whole numbers from `low` to `high`.

    Where there is no upper bound, `high` is a cut-off that the values must not come near.
    """

    family: str
    low: int
    high: int

    @property
    def is_bounded(self) -> bool:
        return _ARGUMENTS[self.family] > 0

    @property
    def name(self) -> str:
        arguments = {1: f"({self.high})", 2: f"({self.low},{self.high})"}
        return self.family + arguments.get(_ARGUMENTS[self.family], "")

    def log_weights(self) -> Floats:
        """log h(y) for y from 0. Below `low` it slopes, so that a chain can start there."""
        y = np.arange(self.high + 1.0)
        if self.family == "poisson":
            return np.asarray(-special.gammaln(y + 1))
        if self.family == "binomial":
            return np.asarray(-special.gammaln(y + 1) - special.gammaln(self.high - y + 1))
        return -INFINITE * np.maximum(self.low - y, 0)

    def for_values(self, largest: int, has_long_tail: bool) -> "Reference":
        """With a cut-off that a model of data with this largest value will not reach."""
        if self.is_bounded:
            return self
        high = 2 * largest + 10 * math.sqrt(largest) + 30
        if has_long_tail or self.family == "geometric":
            high = max(high, 20 * (largest + 1))
        return replace(self, high=min(int(high), LARGEST_VALUE))


def read_reference(text: Any) -> Reference:
    """From a name such as "binomial(3)", or R's "~Binomial(3)"."""
    try:
        (node,) = parse(text)
    except (InputError, ValueError):
        node = parse("none")[0]
    family = str(node.value).lower().replace("discunif", "uniform")
    given = [*node.operands, *node.keywords.values()]
    numbers = [x.value for x in given if x.kind == LITERAL and isinstance(x.value, float)]
    if _ARGUMENTS.get(family) != len(given) or len(numbers) < len(given):
        raise InputError(
            f"The reference must be poisson, geometric, binomial(N) or uniform(A,B), not {text!r}. "
            "Values are whole numbers from 0; continuous ones are not offered."
        )
    low, high = [0, 0, *numbers][-2:] if numbers else (0, 1)
    if low % 1 or high % 1 or not low < high <= LARGEST_VALUE:
        raise InputError(
            f"The reference {text!r} needs whole numbers that rise, from 0 to {LARGEST_VALUE:,}."
        )
    return Reference(family, int(low), int(high))
