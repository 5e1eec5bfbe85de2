"""The loop of the stopping rule: sample, estimate, and go on until the estimate is precise."""

from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from distmcml import thresholds
from distmcml.arrays import Floats
from distmcml.engine.routine import Routine
from distmcml.mcmc.monitor import Monitor
from distmcml.reasons import StopReason

# The reasons for which an estimate's errors are not yet believed.
SHORT_CHAINS = "the chains were short for their mixing"
RARE_DRAWS = "rare draws still swayed the result"

_Restart_co = TypeVar("_Restart_co", covariant=True)
_Restart = TypeVar("_Restart")


class Assessed(NamedTuple):
    """The verdict that the monitor has a new estimate, which the rule may judge.

    Attributes
    ----------
    growth : float
        The errors are themselves good enough at this many times the draws so far.
    contributions : ndarray, shape (n, p), or None
        What each of n independent groups of draws adds to the estimate's error.
    """

    growth: float = 0.0
    contributions: Floats | None = None


class TooShort(NamedTuple):
    """The verdict that nothing can be said until the run has this length."""

    length: int


class Accumulator(Protocol[_Restart_co]):
    """The draws of one method's main run, and the estimate that they give."""

    @property
    def length(self) -> int:
        """The draws of each replica so far."""

    def extend(self, length: int) -> Routine[None]:
        """Sample for one round or more, up to this length at most."""

    def assess(self) -> Assessed | TooShort | _Restart_co:
        """Record the estimate with the monitor; or say how the method must begin again."""


def next_length(length: int, shortfall: float, is_in_doubt: bool = False) -> int:
    """The length at which a run is next assessed, if it seems to need `shortfall` times its own."""
    least, most = thresholds.GROWTH_RANGE
    least = thresholds.MIN_GROWTH_IN_DOUBT if is_in_doubt else least
    return int(length * np.clip(thresholds.OVERSHOOT * shortfall, least, most)) + 1


def expected_length(monitor: Monitor, length: int, growth: float = 0.0) -> float:
    """That at which a run will probably stop, if its errors need this `growth`. 0 if unknown."""
    if not monitor.estimate.achieved < np.inf:
        return 0
    return thresholds.OVERSHOOT * length * min(max(monitor.shortfall, growth), 1e12)


def apply_guards(monitor: Monitor, found: Assessed) -> float:
    """Withhold a stop while the errors are uncertain. Returns the growth that would mend that."""
    growth, is_heavy = found.growth, False
    if found.contributions is not None:
        squares = (found.contributions - found.contributions.mean(axis=0)) ** 2
        kurtosis = ((squares**2).mean(axis=0) / (squares.mean(axis=0) ** 2 + 1e-300)).max() - 3
        growth = max(growth, float(kurtosis) / thresholds.MAX_KURTOSIS)
        is_heavy = kurtosis > thresholds.MAX_KURTOSIS
    if is_heavy or (growth > 1 and monitor.is_precise()):
        monitor.distrust(monitor.estimate.doubt or RARE_DRAWS)
    return growth


def sample_until_precise(
    accumulator: Accumulator[_Restart], monitor: Monitor, length: int, max_length: float
) -> Routine[_Restart | None]:
    """Lengthen a run until the monitor's rule is met (Vats, Flegal and Jones 2019).

    The ε reached falls as n^(-1/2), so after each assessment the run grows toward the length
    n·(ε reached / ε wanted)². It does not stop while its errors are in doubt.

    Parameters
    ----------
    length, max_length : int
        The draws of each replica at the first assessment, and at most.

    Returns
    -------
    None once the monitor's estimate is precise; or the accumulator's request to begin again.

    Raises
    ------
    NotConvergedError
        If the run reaches `max_length` first.
    """
    while accumulator.length < max_length:
        yield from accumulator.extend(int(min(length, max_length)))
        verdict = accumulator.assess()
        if isinstance(verdict, TooShort):
            length = verdict.length
        elif not isinstance(verdict, Assessed):
            return verdict
        else:
            shortfall = max(apply_guards(monitor, verdict), monitor.shortfall)
            if monitor.is_precise():
                return None
            length = next_length(accumulator.length, shortfall, bool(monitor.estimate.doubt))
    raise monitor.out_of(StopReason.MAX_DRAWS)
