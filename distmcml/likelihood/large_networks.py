"""Monte Carlo maximum likelihood for a network so large that every step must count."""

import math
from dataclasses import replace

import numpy as np

from distmcml.arrays import Floats
from distmcml.engine.routine import Routine
from distmcml.likelihood.finish import finish
from distmcml.likelihood.hubs import check_hubs
from distmcml.likelihood.restrained_search import RestrainedSearch
from distmcml.likelihood.score_runs import ScoreRun
from distmcml.likelihood.search import SEARCHING, MCMLEStep, mcmle_step, newton_step
from distmcml.likelihood.setup import FitSetup
from distmcml.mcmc import mixing, newton
from distmcml.mcmc.burn_in import BURNING_IN, sample_window
from distmcml.mcmc.chain import SHORTEST_WINDOW
from distmcml.mcmc.monitor import Estimate, Monitor
from distmcml.mcmc.stopping import sample_until_precise
from distmcml.models.sampler import DATA, OVERDISPERSED
from distmcml.reasons import StopReason

# Free chains have left the data at so many of the standard deviations that independent dyads would
# give. At the start, the second number is reason enough for a restrained search.
_LEFT, _POOR_START = 30, 12
# Without a budget, the steps after which a search that has not settled, or replicas that lie apart,
# end the run. A tapered model is the last resort, and gets more.
_PATIENCE, _TAPERED_PATIENCE = 250, 1000
# The first window, and the fewest steps in a round: each call builds the graphs anew.
_FIRST_WINDOW = 4
_STEPS_PER_LENGTH = 4


def _distance(setup: FitSetup, series: Floats) -> float:
    """The replicas' median distance from the data at the end, in naive standard deviations."""
    inverse = np.linalg.inv(setup.pseudo_information)
    return float(np.median([newton.length(row, inverse) for row in series[:, -1]]))


def _find_start(setup: FitSetup, monitor: Monitor) -> Routine[tuple[Floats, int]]:
    """A θ at which free chains stay near the data, and a window in which to test them."""
    layout, psi = setup.layout, setup.start
    if setup.constraint_violation(psi) <= 0:
        series = yield from sample_window(layout, psi, 0, 1, (DATA,), SEARCHING)
        monitor.observe(psi, series)
        if _distance(setup, series) < _POOR_START:
            return psi, _FIRST_WINDOW
    else:
        psi = setup.reference.theta
    search = RestrainedSearch(setup, monitor, psi, layout.patience)
    while True:
        psi = yield from search.settle()
        series = yield from sample_window(layout, psi, 0, search.window, (), SEARCHING)
        monitor.observe(psi, series)
        if _distance(setup, series) < _LEFT and setup.constraint_violation(psi) <= 0:
            return psi, search.window
        if monitor.steps + 2 * search.window >= layout.patience:
            raise monitor.unsettled()


def _warm_up(
    setup: FitSetup, monitor: Monitor, psi: Floats, length: int
) -> Routine[tuple[MCMLEStep, int]]:
    """Burn in from overdispersed starts, with a Newton step whenever the replicas agree."""
    layout, inits, moves = setup.layout, tuple[int, ...](OVERDISPERSED), 0
    burn = length = max(length, len(psi))
    while True:
        monitor.check_warmup(layout, length)
        series = yield from sample_window(layout, psi, burn, length, inits, BURNING_IN)
        monitor.observe(psi, series)
        burn, inits = 0, ()
        if not mixing.agree_roughly(series):
            length *= 2
            continue
        step = mcmle_step(setup, psi, series)
        psi = newton_step(setup, step.local) if step.maximum is None else step.maximum
        monitor.move_to(psi)
        if setup.constraint_violation(psi) > 0:
            raise monitor.unsettled()
        if step.maximum is not None and step.local.decrement() < 1:
            return step, length
        burn, moves = length // 2, moves + 1
        length *= 1 + (moves % _STEPS_PER_LENGTH == 0)


def large_mcmle(setup: FitSetup, monitor: Monitor) -> Routine[Estimate]:
    """As `mcmle`, in some fifty steps of each replica where the model mixes well.

    1. If chains leave the data at the start, search with a restraint. If they leave it again at the
       θ that is found, the model is degenerate.
    2. Burn in and take Newton steps together, on short windows.
    3. Sample. The tests of mixing that were too costly for step 2 are made on these draws, and
       control variates serve for the information as well as the score.
    4. Refuse the errors if the replicas have grown hubs that the data lack.
    """
    patience = _PATIENCE if setup.taper is None else _TAPERED_PATIENCE
    layout = replace(
        setup.layout,
        patience=math.inf if setup.layout.has_budget else patience,
        least_round=_FIRST_WINDOW,
    )
    setup = replace(setup, layout=layout, biased_layout=None)
    psi, length = yield from _find_start(setup, monitor)
    monitor.begin_phase()
    while True:
        step, length = yield from _warm_up(setup, monitor, psi, length)
        if layout.max_length < 1:
            raise monitor.out_of(StopReason.MAX_DRAWS)
        window = max(SHORTEST_WINDOW, 2 * length)
        run = ScoreRun(setup, monitor, monitor.estimate.theta, step.local.information, window)
        restart = yield from sample_until_precise(run, monitor, window, layout.max_length)
        if restart is None:
            yield from check_hubs(monitor)
            return (yield from finish(setup, monitor, window))
        monitor.move_to(psi := restart.theta)
        length = restart.window // 2
