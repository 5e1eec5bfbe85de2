"""Wang and Landau's rule for the particles' weights."""

import math
from itertools import islice

import numpy as np
from scipy import special

from distmcml.arrays import Floats
from distmcml.engine.batches import gather
from distmcml.engine.routine import Round, Routine, with_successors
from distmcml.mcmc.chain import spans
from distmcml.mcmc.monitor import Monitor
from distmcml.mcmc.tempering import TemperingTask, Umbrella
from distmcml.models.sampler import DATA
from distmcml.posterior.setup import BayesSetup
from distmcml.posterior.wang_landau.settings import WangLandau
from distmcml.progress import Progress

FIRST_STEP = 1.0
_STAGE = "flattening the histogram"
_VISITS_PER_PARTICLE = 10
# A particle that has drawn every replica has an excess of K - 1, which would overshoot.
_MAX_EXCESS = 2
# Up to this gain, weights that are one update old converge without oscillating.
_GAIN_TO_LAG = 0.25
# An epoch is as long as this many of the shortest batches.
_BATCHES_PER_EPOCH = 8
# The standard errors by which some of a few hundred particles' visits stray by chance.
_CHANCE = 3
# The replicas whose spread gives that error.
_REPLICAS = 512


def _gain(step: float, visits: float) -> float:
    """The share of the weights' error that a batch mends, with so many `visits` to a particle."""
    return min(step * visits, 1)


def adjusted(umbrella: Umbrella, visits: Floats, step: float) -> Umbrella:
    """Raise the weights of the particles that had more than their share of `visits`, shape (K,).

    Equation 2.4 of Atchadé et al. (2013) adds γ·(1{I = k} - 1/K) to w_k after each move. Over a
    batch of moves with the visits v_k, whose mean is v, that sums to γv·(v_k/v - 1). Replicas do
    not see the change until the batch ends, so both factors are clipped:

        w_k ← w_k + min(γv, 1)·min(v_k/v - 1, 2).

    All are then shifted, so that the first particle's weight stays as it was.
    """
    change = _gain(step, visits.mean()) * np.minimum(visits / visits.mean() - 1, _MAX_EXCESS)
    return umbrella._replace(log_z=umbrella.log_z + (change - change[0]))


def run_batch(
    setup: BayesSetup, batch: TemperingTask, following: TemperingTask | None, progress: Progress
) -> Routine[tuple[Floats, Floats]]:
    """Make the moves of `batch`, in as many rounds as they need. `following` is the next, if known.

    Returns
    -------
    visits : ndarray, shape (K,)
        Those of all replicas.
    rows : ndarray, shape (times, replicas, p + 1)
        The u and I that were kept.
    """
    longest = setup.moves_per_round(batch.umbrella.stride)
    tasks = [
        batch._replace(inits=batch.inits if first == batch.first else (), first=first, moves=moves)
        for first, moves in spans(batch.first, batch.first + batch.moves, longest)
    ]
    last = following and following._replace(moves=min(following.moves, longest))
    visits, pieces = np.zeros(len(batch.umbrella.log_z)), []
    for task, forecast in islice(with_successors([*tasks, last] if last else tasks), len(tasks)):
        batches = yield Round(task, progress, forecast)
        visits += gather(batches, "visits").sum(axis=0)
        pieces.append(gather(batches, "rows", axis=2)[0])
    return visits, np.concatenate(pieces)


def may_lag(setup: BayesSetup, batch: TemperingTask, step: float) -> bool:
    """Whether the next batch may use the weights of this one, so that workers need not wait."""
    visits = batch.moves * setup.layout.replicas / len(batch.umbrella.log_z)
    return _gain(step, visits) <= _GAIN_TO_LAG


def is_flat(histogram: Floats, by_replica: Floats, replicas: int, flatness: float) -> bool:
    """Whether each particle's visits are within `flatness` of even, or might be but for chance.

    Parameters
    ----------
    histogram : ndarray, shape (K,)
        The visits of all `replicas`.
    by_replica : ndarray, shape (n, K)
        Those of some of them, whose spread gives the histogram's relative errors.
    """
    errors = by_replica.std(axis=0) / (by_replica.mean(axis=0) + 1e-300) / replicas**0.5
    ratios, slack = histogram / histogram.mean(), np.exp(_CHANCE * errors)
    return bool(((ratios * slack >= 1 - flatness) & (ratios / slack <= 1 + flatness)).all())


def flatten_histogram(
    setup: BayesSetup,
    monitor: Monitor,
    umbrella: Umbrella,
    settings: WangLandau,
    step: float,
    length: int,
) -> Routine[Umbrella]:
    """Learn weights w_k ≈ log Z̃(θ_k), by algorithm 2.3 of Atchadé et al. (2013).

    The replicas start at the data and are burnt in, since on their way to equilibrium they all
    favour the same few particles. The weights are `adjusted` after each batch of moves, and the
    step γ halves whenever the visits since its last change are flat. While they are not, each batch
    is twice as long as the last. That raises the gain γv, so no γ is too small to mend the weights.

    The search is broken off if one γ lasts for two epochs or so. The fault then lies with a few
    particles or with the mixing, and the estimate of Z̃ is right under any weights.

    Parameters
    ----------
    step : float
        The γ to begin with.
    length : int
        The moves in an epoch, and in the burn-in.

    Returns
    -------
    Umbrella
        With the new weights.
    """
    replicas = setup.layout.replicas
    shortest = max(1, length // _BATCHES_PER_EPOCH)
    # A first batch with a gain of 1 must say more of the weights than is known already.
    moves = max(
        shortest, math.ceil(_VISITS_PER_PARTICLE * min(step, 1) * len(umbrella.log_z) / replicas)
    )
    patience, step = 2 * max(length, 2 * moves), max(step, 2 * settings.last_step)
    batch, waited = _batch(umbrella, moves), 0
    burn_in = TemperingTask(umbrella, (DATA,), -length, length, 1)
    yield from run_batch(setup, burn_in, batch, Progress(_STAGE, fraction=0))
    histogram, by_replica = np.zeros(len(umbrella.log_z)), np.zeros((1, 1))
    while step > settings.last_step and waited < patience:
        monitor.check_warmup(setup.layout, length)
        following = _batch(umbrella, moves) if may_lag(setup, batch, step) else None
        done = np.clip(math.log(step) / math.log(settings.last_step), 0, 1)
        progress = Progress(_STAGE, fraction=float(done))
        visits, rows = yield from run_batch(setup, batch, following, progress)
        for statistics in rows[:, :_REPLICAS, :-1]:
            logits = statistics @ umbrella.particles.T - batch.umbrella.log_z
            by_replica = by_replica + batch.thin * special.softmax(logits, axis=1)
        umbrella, histogram = adjusted(umbrella, visits, step), histogram + visits
        waited += batch.moves
        if is_flat(histogram, by_replica, replicas, settings.flatness):
            # Any step above 1/v was clipped to that, so it is that which halves.
            step, moves = min(step, 1 / visits.mean()) / 2, shortest
            histogram, by_replica, waited = 0 * histogram, 0 * by_replica, 0
        else:
            moves = 2 * batch.moves
        batch = following or _batch(umbrella, moves)
    return umbrella


def _batch(umbrella: Umbrella, moves: int) -> TemperingTask:
    return TemperingTask(umbrella, (), 0, moves, max(1, moves // 4))
