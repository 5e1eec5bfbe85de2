"""The default method of `bayes`: log Z by umbrella sampling, and the posterior by quadrature."""

from distmcml.engine.routine import Routine
from distmcml.mcmc.mixing import has_mixed
from distmcml.mcmc.monitor import Estimate, Monitor
from distmcml.models.sampler import DATA
from distmcml.posterior import particles
from distmcml.posterior.centre import find_centre
from distmcml.posterior.controlled_run import ControlledRun
from distmcml.posterior.pilot_surface import update_pilot
from distmcml.posterior.setup import BayesSetup
from distmcml.posterior.surface_run import SurfaceRun, UmbrellaPlan, sample_surface

_EPOCHS_PER_LENGTH = 4


def umbrella_sampling(setup: BayesSetup, monitor: Monitor) -> Routine[Estimate]:
    """Sample a mixture of the model at many θ, and integrate π(θ)/Z̃(θ) over θ.

    With u(x) = t(x) - t(y), the likelihood is 1/Z̃(θ), where Z̃(θ) = Σ exp(θ·u(x)). The mixture is
    q(x) ∝ Σ_k exp(θ_k·u(x) - w_k). With w_k ≈ log Z̃(θ_k), and particles θ_k that follow the
    posterior, its draws estimate Z̃ wherever the posterior has mass (Torrie and Valleau 1977; Geyer
    1994).

    1. Find a centre in the posterior's bulk, and the absolute log Z there.
    2. Place the particles by the quadratic likelihood at the centre.
    3. Run an epoch of `length` moves, and place them anew by its estimate of log Z. Repeat until
       the chains mix, the posterior stays where it was, and the draws cover it. The length doubles
       every few epochs, and at once if slow mixing is the only fault.
    4. Sample under that umbrella until the stopping rule is met. If the longer run shows slow
       mixing or poor cover, go back to step 3. A long run has control variates; see
       `slope_controls`.
    """
    rng, run = setup.random_stream(), ControlledRun if setup.fit.control_cost else SurfaceRun
    pilot = yield from find_centre(setup, monitor, rng)
    pilot = yield from particles.anchor_log_z(setup, pilot, monitor, rng)
    umbrella = particles.quadratic_umbrella(setup, pilot, rng)
    length, epochs = particles.FIRST_LENGTH, 0
    while True:
        series = yield from particles.run_epoch(setup, pilot, monitor, umbrella, length, (DATA,))
        pilot, surface, is_steady = update_pilot(setup, pilot, umbrella, series, rng)
        is_mixed, epochs = has_mixed(series), epochs + 1
        is_too_short = (is_steady and not is_mixed) or epochs == _EPOCHS_PER_LENGTH
        if is_steady and is_mixed and (points := surface.points_if_covered(setup, pilot, rng)):
            plan = UmbrellaPlan(pilot, umbrella, surface, surface.fewer_points(points), length)
            failed = yield from sample_surface(run(setup, monitor, plan, rng), setup, monitor, plan)
            if failed is None:
                return monitor.estimate
            pilot, surface, _ = update_pilot(setup, pilot, umbrella, failed.series, rng)
            del failed  # its draws may take tens of megabytes
            is_too_short = True
        if is_too_short:
            length, epochs = 2 * length, 0
        monitor.move_to(pilot.proposal.mean)
        monitor.check_warmup(setup.layout, length)
        umbrella = particles.surface_umbrella(setup, pilot, surface, rng)
