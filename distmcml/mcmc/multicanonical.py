"""Rounds of sampling under a multicanonical weight."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from distmcml.arrays import Floats
from distmcml.engine.batches import gather, to_batch
from distmcml.engine.options import DEFAULT_CHAINS
from distmcml.engine.routine import Round, Routine, with_successors
from distmcml.mcmc.chain import STEPS_PER_CALL, Batch, ChainLayout, Rng, State, spans
from distmcml.models.sampler import Bias, WarmupBudget
from distmcml.progress import Progress

# Every replica must cross the range, so there are only as many as the errors need. A chain has
# more while its step costs less than this; see `Sampler.cost`.
_MIN_REPLICAS, _CHEAP_STEP, _MOST_PER_CHAIN = 12, 2**12, 4
# Applying the weight makes a step about this many times as slow.
_SLOWDOWN = 1.5
# A run may take as long as so many of the sampler's warm-ups.
_WARMUPS = 2
LEARNING = Progress("learning the weights between phases")


def biased_layout(
    layout: ChainLayout, own_cost: float, warmup: WarmupBudget, parameters: int
) -> ChainLayout:
    """`layout`, for the replicas of a multicanonical run at this `biased_cost`.

    Its `max_warmup` is for the whole run, and holds only if the user set no budget.
    """
    cost = _SLOWDOWN * own_cost
    needed = -(-(_MIN_REPLICAS + 2 * parameters) // layout.chains)
    count = max(needed, int(min(_CHEAP_STEP / cost, _MOST_PER_CHAIN)))
    longest = layout.max_length * layout.replicas_per_chain / count
    # More chains cross no sooner, so they must not be given fewer steps.
    steps = _WARMUPS * warmup.work / (cost * count * min(layout.chains, DEFAULT_CHAINS))
    return replace(
        layout,
        replicas_per_chain=count,
        cost=int(cost * count),
        max_warmup=min(steps, warmup.max_steps),
        max_length=longest,
    )


class StartTask(NamedTuple):
    """A round that starts replicas from `inits` in turn, and lets each settle in its phase."""

    theta: Floats
    inits: tuple[int, ...]
    replicas: int
    steps: int

    def run(self, sampler: Any, index: int, state: State, rng: Rng) -> Batch:
        # A sampler varies the starts of one code, so a small chain takes its part of a larger set.
        starts = sampler.biased.start(np.tile(self.inits, 4), self.theta)
        own = (index * self.replicas + np.arange(self.replicas)) % starts.shape[1]
        state["biased"] = np.ascontiguousarray(starts[:, own])
        return to_batch(rows=sampler.biased.relax(state["biased"], self.theta, self.steps, rng))


class BiasedTask(NamedTuple):
    """A round under the weight, which returns u(X) at every `thin`-th step from step 0 on."""

    theta: Floats
    bias: Bias
    first: int
    steps: int
    thin: int

    def run(self, sampler: Any, index: int, state: State, rng: Rng) -> Batch:
        kept = []
        for first, steps in spans(self.first, self.first + self.steps, STEPS_PER_CALL):
            rows = sampler.biased.advance_biased(state["biased"], self.theta, self.bias, steps, rng)
            times = first + np.arange(steps)
            kept.append(rows[(times >= 0) & ((times + 1) % self.thin == 0)])
        return to_batch(rows=np.concatenate(kept))


def start_in_phases(
    layout: ChainLayout, theta: Floats, inits: tuple[int, ...], steps: int, progress: Progress
) -> Routine[Floats]:
    """Returns the second half of the replicas' u(X), of shape (replicas, times, p)."""
    batches = yield Round(StartTask(theta, inits, layout.replicas_per_chain, steps), progress)
    return gather(batches, "rows", axis=2)[steps // 2 :].transpose(2, 0, 1)


def sample_biased(layout: ChainLayout, task: BiasedTask, progress: Progress) -> Routine[Floats]:
    """Do `task` in as many rounds as it needs. Returns u(X), of shape (replicas, times, p)."""
    lengths = spans(task.first, task.first + task.steps, layout.steps_per_round)
    pieces = []
    for part, following in with_successors(task._replace(first=a, steps=n) for a, n in lengths):
        pieces.append(gather((yield Round(part, progress, following)), "rows", axis=2))
    return np.ascontiguousarray(np.concatenate(pieces).transpose(2, 0, 1))
