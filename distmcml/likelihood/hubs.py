"""The test that a large network's replicas have not grown hubs.

Where shared partners hold a hub's ties up, one forms or dissolves only once in thousands of steps,
and each shifts the estimate. The statistics hardly show that, so no test of their mixing sees it.
"""

from typing import Any, NamedTuple

import numpy as np

from distmcml import thresholds
from distmcml.arrays import Floats
from distmcml.engine.batches import gather, to_batch
from distmcml.engine.routine import Round, Routine
from distmcml.mcmc.chain import Batch, Rng, State
from distmcml.mcmc.monitor import Monitor
from distmcml.models.sampler import DATA
from distmcml.reasons import NotConvergedError, StopReason

# Hubs are counted from this share of the data's greatest degree, which may be at a bound.
_NEAR_GREATEST = 0.9


class HubsTask(NamedTuple):
    """A row for each replica: the least degree of a hub, and the data's hubs and its own."""

    theta: Floats

    def run(self, sampler: Any, index: int, state: State, rng: Rng) -> Batch:
        (data,) = sampler.degrees(sampler.start(np.array([DATA]), self.theta))
        fewest, multiple = thresholds.HUB_DEGREE
        least = int(max(fewest, multiple * data.mean(), _NEAR_GREATEST * data.max()))
        own = (sampler.degrees(state["field"]) >= least).sum(axis=1)
        return to_batch(hubs=np.array([(least, (data >= least).sum(), each) for each in own]))


def check_hubs(monitor: Monitor) -> Routine[None]:
    """Raise if the replicas have far more hubs than the data. The estimate is kept, in doubt."""
    batches = yield Round(HubsTask(monitor.estimate.theta), monitor.progress())
    least, observed, simulated = np.median(gather(batches, "hubs"), axis=0)
    if simulated > thresholds.MAX_HUB_EXCESS * (observed + 1):
        monitor.distrust("hubs were still forming")
        raise NotConvergedError(
            StopReason.SLOW_MIXING,
            f"Networks from the fitted model have about {simulated:,.0f} nodes with {least:,.0f} "
            f"ties or more, where yours has {observed:,.0f}. Such hubs form so slowly that the "
            "estimate is still drifting, and its Monte Carlo errors are too small. Add terms that "
            "describe the degrees or the groups, or try other decays.",
        )
