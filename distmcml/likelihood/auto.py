"""The default method of `fit`: plain Monte Carlo maximum likelihood, or else across phases."""

from dataclasses import replace

import numpy as np

from distmcml.engine.routine import Routine
from distmcml.errors import InputError
from distmcml.likelihood.bridged import BRIDGED
from distmcml.likelihood.finish import HiddenPhaseError, finish
from distmcml.likelihood.large_networks import large_mcmle
from distmcml.likelihood.mcmle import mcmle
from distmcml.likelihood.phases import SETTLING_STEPS, EscapedError, sample_across_phases
from distmcml.likelihood.search import ExtremeStateError, find_psi
from distmcml.likelihood.setup import FitSetup
from distmcml.mcmc.loglik import Phases, WeightedDraws
from distmcml.mcmc.monitor import Estimate, Monitor, Outcome, UnsettledError
from distmcml.models.sampler import DATA, EMPTY, FULL, OVERDISPERSED, RIVAL, THRESHOLDED

# Replicas in different phases end a warm-up after this much work, in the units of `Sampler.cost`.
_PATIENCE = 2**26
# Scans are so much cheaper than cluster moves that they get at least so many steps.
_PATIENCE_OF_SCANS = 2**10
# Draws so many standard deviations away get a note if they make this share of a variance.
_FAR, _NOTABLE_SHARE = 6, 0.25


def _impatient(setup: FitSetup) -> FitSetup:
    steps = max(setup.layout.steps_for(_PATIENCE), setup.has_stronger_sampler * _PATIENCE_OF_SCANS)
    return replace(setup, layout=replace(setup.layout, patience=steps))


def _first_starts(setup: FitSetup, error: UnsettledError | None) -> tuple[int, ...]:
    """Those of a multicanonical run after this `error`, which is raised again if none can help.

    The complete graph is so far away that it is left out until it is known to matter.
    """
    extreme, is_pressed = setup.extreme_state, isinstance(error, ExtremeStateError)
    if error and (
        setup.has_stronger_sampler or (is_pressed and extreme and not extreme.is_reachable)
    ):
        raise error
    if is_pressed:
        return DATA, FULL
    return (DATA, EMPTY, THRESHOLDED) if extreme and extreme.is_start else OVERDISPERSED


def _with_nearest(
    setup: FitSetup, monitor: Monitor, inits: tuple[int, ...], error: HiddenPhaseError
) -> tuple[int, ...]:
    """`inits`, and the start of the nearest phase that was missed. Raises if that cannot help."""
    nearest, extreme = error.inits[0], setup.extreme_state
    if nearest in inits or (nearest == FULL and extreme and not extreme.is_reachable):
        raise monitor.unsettled(reason=None if extreme else error.reason)
    return *inits, nearest


def _warn_of_rare_phase(monitor: Monitor, draws: WeightedDraws) -> None:
    assert monitor.estimate.covariance is not None
    squares = (draws.series @ monitor.estimate.covariance * draws.series).sum(axis=2)
    chances = np.exp(draws.log_weights) * (squares > _FAR**2 + draws.series.shape[2])
    if (chances * squares).sum() > _NOTABLE_SHARE:
        monitor.warn(
            f"About 1 in {float(f'{1 / chances.sum():.1g}'):,.0f} data sets from the fitted model "
            "would be nothing like yours, and the standard errors rest on those. That is a sign of "
            "a nearly degenerate model, whose Wald intervals may be poor."
        )


def _across_phases(setup: FitSetup, monitor: Monitor, inits: tuple[int, ...]) -> Routine[Estimate]:
    """Each further phase lengthens the way, so they are taken in one at a time, as they matter."""
    layout = setup.biased_layout
    assert layout is not None
    while True:
        try:
            yield from sample_across_phases(setup, monitor, monitor.estimate.theta, inits)
        except EscapedError:
            inits = *inits, RIVAL
            continue
        phases = Phases(monitor.estimate.sample, monitor.steps * layout.cost * layout.chains)
        try:
            estimate = yield from finish(setup, monitor, SETTLING_STEPS, phases)
        except HiddenPhaseError as error:
            inits = _with_nearest(setup, monitor, inits, error)
        else:
            _warn_of_rare_phase(monitor, phases.draws)
            return estimate


def auto(setup: FitSetup, monitor: Monitor) -> Routine[Estimate]:
    """Run `mcmle`. If its replicas stay apart, or it has missed a phase, sample across phases."""
    if setup.is_large and not setup.hessian:
        return (yield from large_mcmle(setup, monitor))
    if setup.biased_layout is None:
        return (yield from mcmle(setup, monitor))
    try:
        return (yield from mcmle(_impatient(setup), monitor))
    except HiddenPhaseError as error:
        inits = _with_nearest(setup, monitor, (DATA,), error)
    except UnsettledError as error:
        inits = _first_starts(setup, error)
    return (yield from _across_phases(setup, monitor, inits))


def multicanonical(setup: FitSetup, monitor: Monitor) -> Routine[Estimate]:
    """Search for ψ as `auto` does, and then sample across phases whether or not any were seen."""
    if setup.biased_layout is None:
        raise InputError(
            "Multicanonical sampling is for networks, and for fields whose sampler is 'auto' or "
            "'swendsen-wang'. Use method 'auto'."
        )
    setup, error = replace(setup, has_stronger_sampler=False), None
    try:
        yield from find_psi(_impatient(setup), monitor)
    except UnsettledError as failure:
        error = failure
    return (yield from _across_phases(setup, monitor, _first_starts(setup, error)))


def method_that_ran(outcome: Outcome) -> str:
    """The name of the method with which `auto` ended."""
    if isinstance(outcome.estimate.sample, WeightedDraws):
        return "multicanonical"
    return "isremc" if outcome.estimate.sample == BRIDGED else "auto"
