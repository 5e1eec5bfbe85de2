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

    @property
    def _headline(self) -> str:
        """To someone with a sampler of their own, "not converged" would mean that it has failed."""
        return "Not yet precise" if self.reason == "more-draws" else "Not converged"
