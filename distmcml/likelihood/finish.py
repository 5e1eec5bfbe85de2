"""The last steps of every Monte Carlo fit: a search for other phases, and the log-likelihood."""

import math
from dataclasses import replace

from distmcml import thresholds
from distmcml.engine.routine import OutOfTimeError, Routine
from distmcml.likelihood.rivals import find_suspects
from distmcml.likelihood.setup import FitSetup
from distmcml.mcmc.controls import Controlled
from distmcml.mcmc.loglik import Phases, find_loglik
from distmcml.mcmc.monitor import Estimate, Monitor
from distmcml.reasons import NotConvergedError, StopReason

_SIMPLIFY = "Simplify the model, or add terms that explain why some groups have so many."
_BOUND_DEGREES = (
    f"{_SIMPLIFY} If that group is one node's ties, a bound on degree rules it out, which a taper "
    "does not: give --constraints 'bd(maxout=N)', with N a little above your largest degree."
)


class HiddenPhaseError(NotConvergedError):
    """The estimate is wrong, since its chains missed the phases that these `inits` lead to.

    The nearest comes first.
    """

    def __init__(self, inits: tuple[int, ...], remedy: str) -> None:
        super().__init__(
            StopReason.HIDDEN_PHASE,
            "The estimate cannot be trusted. At it, the model has another phase, in which a whole "
            "group of sites or ties is filled. The chains never went there, but it is likely "
            f"enough to change the answer. {remedy}",
        )
        self.inits = inits


def _add_loglik(
    setup: FitSetup, monitor: Monitor, window: int, phases: Phases | None
) -> Routine[None]:
    """Give the monitor's estimate its log-likelihood. If the time runs out, the estimate stands."""
    try:
        yield from find_loglik(setup.loglik, setup.layout, monitor, window, phases)
    except OutOfTimeError:
        if monitor.estimate.doubt:
            raise
        monitor.warn("The time ran out before the log-likelihood was finished.")
        return
    error, wanted = monitor.estimate.loglik_mcse, setup.loglik.error
    shown = f"{error:.2g}" if error < 10 else f"{error:,.0f}"
    if error > (wanted or thresholds.USABLE_LOGLIK_ERROR):
        monitor.warn(
            f"The log-likelihood's Monte Carlo error is {shown}, and not the {wanted:g} that "
            "was asked for. The chains lag on the way, or else a smaller eps would lower it."
            if wanted
            else f"The log-likelihood's Monte Carlo error is {shown}, which is too large for "
            "close comparisons by AIC. To spend what that takes, give --loglik-error "
            f"{thresholds.USABLE_LOGLIK_ERROR:g}."
        )


def finish(
    setup: FitSetup, monitor: Monitor, window: int, phases: Phases | None = None
) -> Routine[Estimate]:
    """Check the monitor's precise estimate against other phases, and add its log-likelihood.

    Unless it is from `phases`, the chains must be at the estimate, and mix in `window` steps.

    Raises
    ------
    HiddenPhaseError
    """
    suspects, eps = [], monitor.rule.eps
    if setup.may_have_rivals(monitor.estimate.theta):
        monitor.distrust("other phases were still to be ruled out")
        seen = phases.draws.series if phases else monitor.observed[1]
        suspects = yield from find_suspects(setup, monitor, window, seen)
    # The log-likelihood is below 0, and the lower it is the more suspects it clears.
    if not any(each.matters(0.0, eps) for each in suspects):
        monitor.distrust(None)
    # A large network's is costly, so it is not found if a bound on it already decides.
    lowest = setup.least_loglik if setup.is_large else -math.inf
    is_certain = any(each.matters(lowest, eps) for each in suspects)
    if not is_certain and not monitor.estimate.loglik_mcse <= (setup.loglik.error or math.inf):
        yield from _add_loglik(setup, monitor, window, phases)
    highest = monitor.estimate.loglik + 3 * monitor.estimate.loglik_mcse
    if inits := tuple(each.init for each in suspects if each.matters(highest, eps)):
        monitor.move_to(monitor.estimate.theta)
        monitor.revise(loglik=math.nan, loglik_mcse=math.nan)
        remedy = _BOUND_DEGREES if setup.is_large else _SIMPLIFY
        raise HiddenPhaseError(inits, "Use method 'auto'." if setup.biased_layout else remedy)
    if (precision := monitor.estimate.precision) and isinstance(
        monitor.estimate.sample, Controlled
    ):
        # Control variates can make the error as small as the shift from a negligible phase.
        shift = sum(each.shift(highest, precision.draws / window) for each in suspects)
        monitor.revise(
            precision=replace(precision, mc_cov=precision.mc_cov + shift**2 * precision.cov)
        )
    monitor.distrust(None)
    return monitor.estimate
