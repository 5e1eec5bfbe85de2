"""The chain that samples any model. What it does in a round is up to the round's task."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeAlias

import numpy as np
import pyarrow as pa

from distmcml.arrays import Array, Floats, Integers
from distmcml.engine import chains
from distmcml.engine.options import round_length_factor
from distmcml.engine.pipeline import Pipeline
from distmcml.models.sampler import Sampler

# One chain's work in a round, in the units of Sampler.cost: about half a second. Longer
# rounds would delay Ctrl-C and the time limit; shorter ones would burden the coordinator.
_WORK_PER_ROUND = 2**25
# Steps whose statistics are held at once.
STEPS_PER_CALL = 512
# The first window of a burn-in.
SHORTEST_WINDOW = 16
# A branch's round has at least so many windows, and at most so many times the usual steps.
_WINDOWS_PER_BRANCH, _LONGEST_BRANCH = 4, 8

# What a task is given and gives back: a chain's arrays, its random stream, and its statistics.
State = dict[str, Array]
Rng = np.random.Generator
Batch: TypeAlias = pa.RecordBatch


class Task(Protocol):
    """A round's work for one chain. It must pickle, and hold only arrays, numbers and text.

    If its chains' shares differ, it has a true `is_uneven`, so that workers are not timed by it.
    """

    @property
    def steps(self) -> int:
        """How many steps each replica takes."""

    def run(self, sampler: Any, index: int, state: State, rng: Rng) -> Batch:
        """Advance chain `index`, whose `state` may be changed, and reduce its statistics."""


class ModelChain:
    """A chain that runs each task with a model's sampler, on a copy of the state."""

    def __init__(self, sampler: Sampler, parameters: int) -> None:
        self._sampler, self._parameters = sampler, parameters

    def prepare(self) -> None:
        self._sampler.prepare(self._parameters)

    def advance(self, index: int, state: chains.State, task: Task, rng: Rng) -> tuple[State, Batch]:
        new_state = {name: np.array(part) for name, part in state.items()}
        return new_state, task.run(self._sampler, index, new_state, rng)


@dataclass(frozen=True)
class ChainLayout:
    """The size of a job's chains and their limits, for methods, which hold no sampler.

    Attributes
    ----------
    cost : int
        That of a step of one chain; see `Sampler`.
    max_warmup : float
        A replica's steps, after which chains that still disagree are taken not to mix.
    max_length : float
        A replica's share of the user's budget of draws.
    has_budget : bool
        Whether the user set a budget, to which the usual limits give way.
    patience : float
        A replica's steps, after which a warm-up ends if the replicas lie in different phases.
    least_round : int
        The fewest steps that are worth a call of the sampler.
    most_branches : int
        Into which a long stage may split each chain.
    """

    chains: int
    replicas_per_chain: int
    cost: int
    max_warmup: float
    max_length: float
    has_budget: bool
    patience: float = math.inf
    least_round: int = 1
    most_branches: int = 1

    @property
    def replicas(self) -> int:
        return self.chains * self.replicas_per_chain

    @property
    def steps_per_round(self) -> int:
        return max(
            self.least_round, _WORK_PER_ROUND * round_length_factor(self.chains) // self.cost
        )

    def pipeline(self, window: int, usual: int | None = None, most: int | None = None) -> Pipeline:
        """For a stage in equilibrium, whose chains mix in `window` steps and take `usual` in a
        round.

        They split into `most` branches at most, and only if that needs no very long rounds.
        """
        least = _WINDOWS_PER_BRANCH * window
        most = min(most or self.most_branches, self.most_branches)
        is_short = least <= _LONGEST_BRANCH * (usual or self.steps_per_round)
        return Pipeline(self.chains, most if is_short else 1, least)

    def for_one_burn_in(self) -> "ChainLayout":
        """For a warm-up without a search: its window, half of its steps, may reach the limit."""
        return replace(self, max_warmup=2 * self.max_warmup)

    def steps_for(self, work: int) -> int:
        """The steps in which all chains together do that much work."""
        return work // (self.cost * self.chains)


def spans(start: int, end: int, longest: int) -> Iterator[tuple[int, int]]:
    """The first step and the length of each round, on the way from `start` to `end`."""
    return ((first, min(longest, end - first)) for first in range(start, end, longest))


def assign_inits(inits: tuple[int, ...], first: int, replicas: int) -> Integers:
    """Initial states, given in turn to the replicas numbered from `first` across all chains."""
    return np.array(inits)[(first + np.arange(replicas)) % len(inits)]


def restart(sampler: Sampler, index: int, inits: tuple[int, ...], theta: Floats) -> Array:
    return sampler.start(assign_inits(inits, index * sampler.replicas, sampler.replicas), theta)


def stream(
    sampler: Sampler, field: Array, theta: Floats, first: int, steps: int, rng: Rng
) -> Iterator[tuple[Integers, Floats]]:
    """Take the steps numbered from `first`, and yield their numbers and statistics in pieces.

    Steps with negative numbers are burn-in, and are not yielded.
    """
    for begin in range(first, first + steps, STEPS_PER_CALL):
        end = min(begin + STEPS_PER_CALL, first + steps)
        statistics = sampler.advance(field, theta[None], end - begin, rng)
        if end > 0:
            yield np.arange(max(begin, 0), end), statistics[max(-begin, 0) :]
