"""The mode of a small image's posterior in which there are no classes, only noise.

It is far from the main mode, so that it can move the posterior means even where chains would never
find it. A multicanonical weight on the log of the variance joins the two.
"""

import math

import numpy as np

from distmcml import thresholds
from distmcml.arrays import Floats
from distmcml.engine.batches import gather
from distmcml.engine.routine import Round, Routine
from distmcml.mcmc.chain import SHORTEST_WINDOW, ChainLayout, spans
from distmcml.mcmc.free_energy import FreeEnergy
from distmcml.mcmc.multicanonical import LEARNING
from distmcml.models.sampler import Bias
from distmcml.reasons import NotConvergedError, StopReason
from distmcml.segmentation.chains import SMALL_IMAGE, GibbsTask


def may_matter(pixels: int, classes: int, variance: float) -> bool:
    """Whether the mode could matter, if the noise has this share of the image's variance.

    Against any one labelling, its log-odds are about pixels·(log(variance)/2 + log(classes)). The
    margin is for the priors of the means and the dependence.
    """
    log_odds = pixels * (math.log(variance) / 2 + math.log(classes))
    return pixels < SMALL_IMAGE and log_odds > -3 * thresholds.NEGLIGIBLE_PHASE


def log_weights(bias: Bias | None, rows: Floats, classes: int) -> Floats:
    """What undoes the weight, for `rows` that begin with the means and the variance."""
    return np.zeros(len(rows)) if bias is None else -bias.at(np.log(rows[:, classes, None]))


def learn_bias(
    layout: ChainLayout, variance: float, task: GibbsTask, pixels: int, classes: int
) -> Routine[tuple[Bias, int] | None]:
    """Flatten the log variance from this one, the main mode's, up to that of the image, which is 0.

    Returns the weight, and about the steps in which a replica crosses that range. None if the mode
    proves negligible, since the weight would then only add rare draws that slow the run.
    """
    spread = (2 / pixels) ** 0.5
    low = min(math.log(variance), -spread) - spread
    energy = FreeEnergy(np.linspace(low, spread, 4 + int(-low / spread)), layout.replicas)
    done = 0
    while done <= max(layout.max_warmup, SHORTEST_WINDOW):
        bias, pieces = Bias(np.ones(1), energy.knots, energy.log_weights), []
        if energy.is_connected and energy.transits.sum() >= layout.replicas:
            return (bias, done) if energy.knots[energy.high] > -spread else None
        length = max(SHORTEST_WINDOW, done // 8)
        for first, steps in spans(0, length, layout.steps_per_round):
            part = task._replace(first=first, steps=steps, thin=1 + length // 64, bias=bias)
            pieces.append(gather((yield Round(part, LEARNING)), "rows", axis=2)[0, ..., classes])
        energy.learn(energy.places(np.log(np.concatenate(pieces).T)), length)
        energy.aim()
        done += length
    raise NotConvergedError(
        StopReason.SLOW_MIXING,
        "With so few pixels, the posterior may give some weight to there being no classes at all, "
        "and the chains could not measure it. Try fewer classes.",
    )
