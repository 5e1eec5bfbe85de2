"""An independent check of AdapIS and ISReMC.

Importance weights that miss part of the distribution look no worse for it, and the errors made
from them are far too small. So before such a fit is trusted, ordinary chains are run at its
estimate, and its ĉ is compared with an annealed one.
"""

import math
from dataclasses import replace
from statistics import NormalDist

import numpy as np

from distmcml import thresholds
from distmcml.engine.routine import Routine
from distmcml.likelihood.finish import finish
from distmcml.likelihood.setup import FitSetup, verify_by_mcmc
from distmcml.mcmc import mixing
from distmcml.mcmc.loglik import find_loglik
from distmcml.mcmc.monitor import Estimate, Monitor
from distmcml.reasons import NotConvergedError, StopReason


def collapsed_weights(monitor: Monitor, evidence: str) -> NotConvergedError:
    """The error for weights that have collapsed. The estimate loses all that rests on them."""
    monitor.drop_errors()
    monitor.revise(loglik=math.nan, loglik_mcse=math.nan)
    return NotConvergedError(
        StopReason.DEGENERATE_WEIGHTS,
        f"The importance weights have collapsed: {evidence}. The pseudo-likelihood proposal serves "
        "small or weakly dependent models only. Leave out bridge=False, or use method 'auto'.",
    )


def validate_weights(
    setup: FitSetup, monitor: Monitor, loglik: tuple[float, float], burn: int
) -> Routine[Estimate]:
    """Return the monitor's estimate with an annealed log-likelihood, if it passes both checks.

    Parameters
    ----------
    loglik : tuple of float
        -log ĉ at the estimate, and its error.
    burn : int
        ISReMC's s, and 0 for AdapIS.

    Raises
    ------
    NotConvergedError
        If chains at the estimate do not have the data's mean statistics. Also if -log ĉ differs
        from the annealed value, unless `burn` is long enough to forget the proposals.
    """
    precision, (value, error) = monitor.estimate.precision, loglik
    assert precision is not None
    # The increments' steps were no warm-up, and must not count against this one.
    layout = replace(setup.layout, max_warmup=setup.layout.max_warmup + monitor.steps)
    setup = replace(setup, layout=layout)
    series, window = yield from verify_by_mcmc(setup, monitor, "the weights were still unchecked")
    information = np.linalg.inv(precision.cov)
    if not mixing.is_centred(
        series, information @ precision.mc_cov @ information, thresholds.CHECK_LEVEL
    ):
        raise collapsed_weights(monitor, "chains run at the estimate do not reproduce the data")

    annealed = yield from find_loglik(setup.loglik, setup.layout, monitor, window)
    deviations = NormalDist().inv_cdf(1 - thresholds.CHECK_LEVEL / 2)
    if abs(value - annealed.loglik) > deviations * math.hypot(error, annealed.loglik_mcse):
        evidence = (
            f"the running ĉ(θ) gives a log-likelihood of {value:.2f} ± {error:.2f}, but "
            f"annealing gives {annealed.loglik:.2f} ± {annealed.loglik_mcse:.2f}"
        )
        # A long enough burn-in makes each increment's score right, whatever its weight.
        if burn < window:
            raise collapsed_weights(monitor, evidence)
        monitor.warn(
            f"The importance weights are degenerate: {evidence}, which is what is reported. "
            "The estimate stands because the burn-in s is long enough to forget the proposals."
        )
    if not burn:
        monitor.warn(
            "With no burn-in, rare large weights can make these Monte Carlo errors too small. "
            "Method 'auto' does not have this fault."
        )
    return (yield from finish(setup, monitor, window))
