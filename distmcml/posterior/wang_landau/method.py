"""The method of Atchadé, Lartillot and Robert: particles, Wang-Landau weights, and a θ chain."""

import numpy as np

from distmcml.engine.routine import Routine
from distmcml.mcmc.chain import Rng
from distmcml.mcmc.mixing import has_mixed
from distmcml.mcmc.monitor import Estimate, Monitor
from distmcml.posterior.centre import find_centre
from distmcml.posterior.particles import FIRST_LENGTH, anchor_log_z, run_epoch
from distmcml.posterior.pilot_surface import update_pilot
from distmcml.posterior.setup import BayesSetup
from distmcml.posterior.surface_run import FailedRun, UmbrellaPlan, sample_umbrella
from distmcml.posterior.wang_landau.interleaved import sample_interleaved
from distmcml.posterior.wang_landau.placement import move_particles, place_particles
from distmcml.posterior.wang_landau.settings import WangLandau
from distmcml.posterior.wang_landau.theta_chains import ThetaChains
from distmcml.posterior.wang_landau.weights import FIRST_STEP, flatten_histogram
from distmcml.reasons import NotConvergedError, StopReason

_EPOCHS_PER_LENGTH = 4
# The epochs whose chains mix and whose draws yet miss the posterior, before the method gives up.
_MAX_UNCOVERED = 16
# The draws of θ at first, for each effective one that the rule wants, and their limits.
_DRAWS_PER_ESS, _DRAWS_RANGE = 2, (2**12, 2**16)
_MAX_POINTS = 2**18
_UNCOVERED = (
    "The posterior leaves the region that the particles cover, where log Z is not known, and "
    "moving them did not help. Try more particles, a prior with lighter tails, or method 'auto'."
)


def wang_landau(setup: BayesSetup, monitor: Monitor, settings: WangLandau) -> Routine[Estimate]:
    """Find the posterior by Atchadé, Lartillot and Robert's (2013) method.

    Returns
    -------
    Estimate
        The posterior's mean and covariance. Its `sample` is a `Posterior`.

    Raises
    ------
    NotConvergedError
        If the particles cannot be brought to cover the posterior.

    Notes
    -----
    1. Place particles θ_k over the posterior, by stochastic approximation (section 2.3).
    2. Learn weights w_k ≈ log Z̃(θ_k), by Wang and Landau's rule (algorithm 2.3).
    3. Run an epoch with the weights fixed. If its draws do not cover the posterior, move particles
       and add some, and go back to step 2: the restart that their section 2.3 suggests. If the
       chains do not mix, double the epoch's length too.
    4. Run chains on θ, and sample until the stopping rule is met, with the Z̃ of equation 2.5; see
       `Umbrella.terms`. If that longer run shows slow mixing or poor cover, go back likewise.

    In step 4 the weights are fixed, so that the run is a plain Markov chain, unless the settings
    ask for the paper's algorithm 2.2; see `sample_interleaved`.
    """
    rng = setup.random_stream()
    pilot = yield from find_centre(setup, monitor, rng)
    pilot = yield from anchor_log_z(setup, pilot, monitor, rng)
    umbrella = yield from place_particles(setup, pilot, monitor, settings)
    step, length, epochs, uncovered = FIRST_STEP, FIRST_LENGTH, 0, 0
    while uncovered < _MAX_UNCOVERED:
        umbrella = yield from flatten_histogram(setup, monitor, umbrella, settings, step, length)
        series = yield from run_epoch(setup, pilot, monitor, umbrella, length, (), burn_in=False)
        pilot, surface, is_steady = update_pilot(setup, pilot, umbrella, series, rng)
        is_mixed, epochs = has_mixed(series), epochs + 1
        is_too_short = (is_steady and not is_mixed) or epochs == _EPOCHS_PER_LENGTH
        if is_steady and is_mixed and (rough := surface.points_if_covered(setup, pilot, rng)):
            plan = UmbrellaPlan(pilot, umbrella, surface, rough, length)
            failed = yield from _sample(setup, monitor, plan, settings, rng)
            if failed is None:
                return monitor.estimate
            pilot, surface, _ = update_pilot(setup, pilot, umbrella, failed.series, rng)
            del failed  # its draws may take tens of megabytes
            is_too_short = True
        umbrella = move_particles(pilot, surface, umbrella, settings, rng)
        # The new weights are worth the visits behind them, as if the step had fallen as 1/n.
        step = min(FIRST_STEP, len(umbrella.log_z) / (length * setup.layout.replicas))
        uncovered += is_mixed
        if is_too_short:
            length, epochs = 2 * length, 0
        monitor.move_to(pilot.proposal.mean)
        monitor.check_warmup(setup.layout, length)
    raise NotConvergedError(StopReason.UNCOVERED, _UNCOVERED)


def _sample(
    setup: BayesSetup, monitor: Monitor, plan: UmbrellaPlan, settings: WangLandau, rng: Rng
) -> Routine[FailedRun | None]:
    """The main run. It begins again with more values of θ, if they are what limits its precision.

    Unless it is interleaved, the chains on θ run first, with the last epoch's Z̃. Then the workers
    improve Z̃ at their draws, with the weights fixed. The points of `plan` are a quadrature.
    """
    rough, ess = plan.points, setup.error_wanted**-2
    draws = int(np.clip(_DRAWS_PER_ESS * ess, *_DRAWS_RANGE))
    # If a budget of draws has set the error wanted, more points would not reach ε.
    is_in_budget = setup.layout.max_length * setup.layout.replicas > ess + 1
    while True:
        chains = ThetaChains(plan.surface, rough, rng)
        plan = plan._replace(can_add_points=is_in_budget and len(rough.points) < _MAX_POINTS)
        if settings.interleaved:
            run = sample_interleaved(setup, monitor, plan, chains, draws, settings.last_step, rng)
        else:
            yield from chains.advance_on_workers(draws, setup.layout.chains)
            run = sample_umbrella(setup, monitor, plan._replace(points=chains.points()), rng)
        failed = yield from run
        if failed is None or not failed.needs_points:
            return failed
        size, draws = (min(4 * n, _MAX_POINTS) for n in (len(rough.points), draws))
        rough = plan.pilot.proposal.draw((size // rough.sets).bit_length() - 1, rng)
