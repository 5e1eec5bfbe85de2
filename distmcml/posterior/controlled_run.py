"""The main run of umbrella sampling, for a sampler that has control variates."""

from functools import partial

import numpy as np

from distmcml import thresholds
from distmcml.engine.routine import Routine
from distmcml.mcmc.chain import Rng
from distmcml.mcmc.monitor import Monitor
from distmcml.posterior.integral import Integral
from distmcml.posterior.setup import BayesSetup, Posterior
from distmcml.posterior.slope_controls import SlopeControls
from distmcml.posterior.surface_run import KEPT_ROWS, SurfaceRun, UmbrellaPlan, integrate_sums

# A run that is nearer to its end than this does not begin to use them.
_LEAST_SHORTFALL = 1.5


class ControlledRun(SurfaceRun):
    """The controls begin once the surface that can be saved has all its rows, since they do not
    improve that. They are given up if they do not pay, or if their chains disagree."""

    def __init__(self, setup: BayesSetup, monitor: Monitor, plan: UmbrellaPlan, rng: Rng) -> None:
        super().__init__(setup, monitor, plan, rng)
        window = max(plan.pilot.window, plan.window_moves * plan.umbrella.stride)
        assert setup.fit.control_cost
        found = SlopeControls(setup.fit.layout, setup.fit.control_cost, plan.pilot.proposal, window)
        self._controls: SlopeControls | None = found
        stencil, grid = found.design.stencil, self._grid
        self._scales = plan.surface.draws.log_constants(stencil)[0]
        self._grid = grid._replace(
            points=np.vstack([grid.points, stencil]), scales=np.append(grid.scales, self._scales)
        )
        self._full = max(plan.window_moves, KEPT_ROWS // setup.layout.replicas)

    def extend(self, length: int) -> Routine[None]:
        controls, spent = self._controls, self.length * self._move_cost
        if self.length < self._full:
            length = min(length, self._full)
        elif controls and not controls.pays(spent):
            self._controls = None
        elif controls and self._monitor.shortfall > (1 if controls.length else _LEAST_SHORTFALL):
            wanted = controls.length_wanted(spent, self._monitor.shortfall)
            if wanted > thresholds.GROWTH_RANGE[0] * controls.length:
                self._pipeline.join()
                return (yield from controls.extend(wanted, self._monitor))
        yield from super().extend(length)

    def _integrate(self) -> tuple[Integral, Posterior]:
        sums, squares, known, controls = self._totals, self._squares, self._known, self._controls
        count, adjust = len(known.thetas), None
        if controls and self.length >= self._full:
            on_stencil = np.vstack([block[:, count:] for block in sums])
            found = controls.correction(known.thetas, on_stencil, self._scales)
            if found.is_chance:
                shifts = np.append(found.terms @ found.coefficients, 0)
                known = known._replace(guess=known.guess - shifts)
                adjust = partial(controls.with_errors, correction=found, points=known.thetas[:-1])
            else:
                self._controls = None
        sums, squares = [block[:, :count] for block in sums], squares[:count]
        return integrate_sums(self._plan, known, sums, squares, self._draws, self._rng, adjust)
