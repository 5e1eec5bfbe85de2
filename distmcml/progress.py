"""What a long job tells the `progress` function that it was given."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Progress:
    """The state of a running job, as passed to its `progress` function.

    Attributes
    ----------
    stage : str
        What the job is doing, in a few words for display, such as "sampling".
    draws : int
        The draws so far; 0 in a stage that does not count them.
    precision : float or None
        The ε reached so far; None while it is unknown.
    fraction : float or None
        The share of the stage that is done, from 0 to 1; None while it is unknown.
    """

    stage: str
    draws: int = 0
    precision: float | None = None
    fraction: float | None = None


ProgressCallback = Callable[[Progress], None]


def duration(seconds: float) -> str:
    """A length of time, to the precision of a forecast."""
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:,.1f} h"
