"""What can be said of a fit whose budget ended before its main run had an estimate."""

import math

import numpy as np

from distmcml import thresholds
from distmcml.engine.routine import OutOfTimeError, Routine
from distmcml.likelihood.search import mcmle_step
from distmcml.likelihood.setup import FitSetup
from distmcml.mcmc import mixing
from distmcml.mcmc.monitor import Estimate, MethodBody, Monitor, UnsettledError
from distmcml.mcmc.scores import sandwich
from distmcml.precision.matrices import covariance_of, is_singular
from distmcml.reasons import NotConvergedError, StopReason


def _salvage(setup: FitSetup, monitor: Monitor) -> None:
    """Take the estimate of the last window of draws, if they had mixed and it is within reach.

    Its error is that of the replicas' mean score. Reweighting over a distance of D standard errors
    multiplies that variance by exp(D²); a Newton step instead has a bias of about D²/2.
    """
    psi, series = monitor.observed
    if monitor.estimate.precision or series.shape[1] < 2 or not mixing.has_mixed(series):
        return
    if not (times := int(min(series.shape[1], setup.layout.max_length))):
        return
    step = mcmle_step(setup, psi, series := series[:, -times:])
    if step.maximum is None or is_singular(information := step.local.information):
        return
    means, square = mixing.independent_means(series)[:, : len(psi)], step.local.decrement() ** 2
    variance = covariance_of(means) / len(means)
    if setup.hessian:
        variance += (thresholds.ASSUMED_SKEWNESS * square / 2) ** 2 * information
    else:
        rows = series.reshape(-1, len(psi))
        weights = np.exp(rows @ (step.maximum - psi))
        information = rows.T @ (rows * weights[:, None]) / weights.sum()
        variance *= math.exp(square)
    draws = series.shape[0] * series.shape[1]
    sizes = {"draws": draws, "batches": len(means), "batch_size": draws // len(means)}
    precision = sandwich(step.maximum, information, variance, **sizes)
    if not precision.undefined:
        monitor.record(precision, doubt="the chains were still being burnt in")


def with_best_effort(setup: FitSetup, method: MethodBody, monitor: Monitor) -> Routine[Estimate]:
    """Run `method`. If its budget ends in the warm-up, leave the monitor with what is known."""
    try:
        return (yield from method(monitor))
    except OutOfTimeError:
        _salvage(setup, monitor)
        raise
    except NotConvergedError as error:
        if error.reason != StopReason.MAX_DRAWS or isinstance(error, UnsettledError):
            raise
        _salvage(setup, monitor)
        raise monitor.out_of(error.reason) from None
