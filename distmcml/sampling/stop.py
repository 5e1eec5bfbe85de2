"""Why a run ended."""

import math
from dataclasses import dataclass

_TRUSTED = ("precision", "exact", "pseudo-likelihood", "draws")


@dataclass(frozen=True)
class Stop:
    """`reason` is a fixed word for programs, and `message` is for people.

    `draws` counts the steps, over all replicas, that entered the estimate.
    """

    reason: str
    message: str
    ess: float = math.nan
    draws: int = 0

    @property
    def converged(self) -> bool:
        return self.reason in _TRUSTED
