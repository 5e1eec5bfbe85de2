"""The default method of `fit`: plain Monte Carlo maximum likelihood, or else across phases."""

from contextlib import suppress
from dataclasses import replace

from distmcml.engine.routine import Routine
from distmcml.errors import InputError
from distmcml.likelihood.bridged import BRIDGED
from distmcml.likelihood.finish import HiddenPhaseError, finish
from distmcml.likelihood.mcmle import mcmle
from distmcml.likelihood.phases import SETTLING_STEPS, sample_across_phases
from distmcml.likelihood.search import find_psi
from distmcml.likelihood.setup import FitSetup
from distmcml.mcmc.loglik import Phases, WeightedDraws
from distmcml.mcmc.monitor import Estimate, Monitor, Outcome, UnsettledError
from distmcml.models.sampler import DATA, OVERDISPERSED

# Replicas in different phases end a warm-up after this much work, in the units of `Sampler.cost`.
_PATIENCE = 2**26
# Scans are so much cheaper than cluster moves that they get at least so many steps.
_PATIENCE_OF_SCANS = 2**10


def _impatient(setup: FitSetup) -> FitSetup:
    steps = max(setup.layout.steps_for(_PATIENCE), setup.has_stronger_sampler * _PATIENCE_OF_SCANS)
    return replace(setup, layout=replace(setup.layout, patience=steps))


def _across_phases(setup: FitSetup, monitor: Monitor, inits: tuple[int, ...]) -> Routine[Estimate]:
    """Each further phase lengthens the way, so they are taken in one at a time, as they matter."""
    layout = setup.biased_layout
    assert layout is not None
    while True:
        yield from sample_across_phases(setup, monitor, monitor.estimate.theta, inits)
        phases = Phases(monitor.estimate.sample, monitor.steps * layout.cost * layout.chains)
        try:
            return (yield from finish(setup, monitor, SETTLING_STEPS, phases))
        except HiddenPhaseError as error:
            if error.inits[0] in inits:
                raise monitor.unsettled(reason=error.reason) from None
            inits = *inits, error.inits[0]


def auto(setup: FitSetup, monitor: Monitor) -> Routine[Estimate]:
    """Run `mcmle`. If its replicas stay apart, or it has missed a phase, sample across phases."""
    if setup.biased_layout is None:
        return (yield from mcmle(setup, monitor))
    inits: tuple[int, ...]
    try:
        return (yield from mcmle(_impatient(setup), monitor))
    except HiddenPhaseError as error:
        inits = DATA, error.inits[0]
    except UnsettledError:
        if setup.has_stronger_sampler:
            raise
        inits = OVERDISPERSED
    return (yield from _across_phases(setup, monitor, inits))


def multicanonical(setup: FitSetup, monitor: Monitor) -> Routine[Estimate]:
    """Search for ψ as `auto` does, and then sample across phases whether or not any were seen."""
    if setup.biased_layout is None:
        raise InputError(
            "Multicanonical sampling is for networks, and for fields whose sampler is 'auto' or "
            "'swendsen-wang'. Use method 'auto'."
        )
    with suppress(UnsettledError):
        yield from find_psi(_impatient(setup), monitor)
    return (yield from _across_phases(setup, monitor, OVERDISPERSED))


def method_that_ran(outcome: Outcome) -> str:
    """The name of the method with which `auto` ended."""
    if isinstance(outcome.estimate.sample, WeightedDraws):
        return "multicanonical"
    return "isremc" if outcome.estimate.sample == BRIDGED else "auto"
