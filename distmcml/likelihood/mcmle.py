"""Monte Carlo maximum likelihood: `mcmle`, which finds its ψ, and `geyer`, which is given one."""

from distmcml import thresholds
from distmcml.engine.routine import Routine
from distmcml.likelihood.bridged import try_shortest_bridge
from distmcml.likelihood.finish import finish
from distmcml.likelihood.score_runs import (
    FixedPsiRun,
    Restart,
    ScoreRun,
    sample_one_step,
)
from distmcml.likelihood.search import burn_in_near_mle, find_psi, find_psi_from, mcmle_step
from distmcml.likelihood.setup import FitSetup, check_decays
from distmcml.mcmc.burn_in import burn_in
from distmcml.mcmc.chain import SHORTEST_WINDOW
from distmcml.mcmc.monitor import Estimate, Monitor
from distmcml.mcmc.stopping import sample_until_precise
from distmcml.reasons import StopReason


def mcmle(setup: FitSetup, monitor: Monitor) -> Routine[Estimate]:
    """Geyer and Thompson's (1992), with ψ moved to the MLE first.

    With u(x) = t(x) - t(y), the gradient is -E_θ u(X). A `window` is a number of steps.

    1. Search for a ψ within a standard error of the MLE.
    2. Burn in there, from overdispersed starts, until the replicas agree.
    3. Sample at ψ until the stopping rule is met, with a Newton step on Σ exp((θ - ψ)·u)·u = 0
       after every round. With a curved family or missing data, draws cannot be reweighted, and the
       estimate is one Newton step from ψ. If step 1 or 2 turns out to have ended too soon, go back.
    4. Look for phases that the chains have missed, and find the absolute log-likelihood.

    With many chains, bridged ISReMC may take the place of steps 3 and 4.
    """
    psi, window = yield from find_psi(setup, monitor)
    warm = yield from burn_in_near_mle(setup, monitor, psi, window)
    if (yield from try_shortest_bridge(setup, monitor, warm)):
        return (yield from finish(setup, monitor, warm.window))
    while True:
        if setup.layout.max_length < 1:
            raise monitor.out_of(StopReason.MAX_DRAWS)
        if setup.hessian:
            restart, window = yield from sample_one_step(setup, monitor, warm)
        else:
            window = warm.window
            run = ScoreRun(setup, monitor, warm.maximum, warm.local.information, window)
            restart = yield from sample_until_precise(run, monitor, window, setup.layout.max_length)
        if restart is None:
            return (yield from finish(setup, monitor, window))
        if restart.needs_search:
            psi, window = yield from find_psi_from(setup, monitor, restart.theta, restart.window)
        else:
            _discard_draws(setup, monitor, restart)
            psi, window = restart.theta, restart.window
        warm = yield from burn_in_near_mle(setup, monitor, psi, window)


def geyer(setup: FitSetup, monitor: Monitor) -> Routine[Estimate]:
    """Maximise the Monte Carlo log-likelihood of draws at one fixed ψ = `setup.start`.

    This is the method of Geyer (1991, section 7), and Miasojedow et al.'s benchmark (2016, section
    4.1). It adds a tested burn-in and the stopping rule, and gives up if the weights are
    degenerate.
    """
    psi, window = setup.start, SHORTEST_WINDOW
    while True:
        series, window = yield from burn_in(setup.layout, monitor, psi, window)
        step = mcmle_step(setup, psi, series, thresholds.MIN_FIXED_EFFICIENCY)
        run = FixedPsiRun(setup, monitor, step, window)
        restart = yield from sample_until_precise(run, monitor, window, setup.layout.max_length)
        if restart is None:
            return (yield from finish(setup, monitor, window))
        _discard_draws(setup, monitor, restart)
        window = restart.window


def _discard_draws(setup: FitSetup, monitor: Monitor, restart: Restart) -> None:
    """The burn-in missed something slow, so every draw so far counts as warm-up."""
    monitor.move_to(restart.theta)
    monitor.check_warmup(setup.layout, restart.window)
    check_decays(setup, monitor, restart.theta)
