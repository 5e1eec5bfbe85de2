"""What a worker does: advance one chain by one round."""

import time
from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from distmcml.arrays import Array

State = Mapping[str, Array]


class Chain(Protocol):
    """The code that workers run. One object serves every chain, and keeps nothing between calls."""

    def prepare(self) -> None:
        """Compile or load the kernels."""

    def advance(
        self, index: int, state: State, task: Any, rng: np.random.Generator, /
    ) -> tuple[State, pa.RecordBatch]:
        """A chain's new state and statistics. `state` is empty at first, and is not changed."""


class RoundRequest(NamedTuple):
    """One round's seed, number, task and branches, which are the same for every chain."""

    seed: int
    round: int
    task: Any
    branches: int = 1


class ChainOutput(NamedTuple):
    """A worker's reply: one chain's statistics for one round, and the CPU time that they took."""

    batch: pa.RecordBatch
    cpu_seconds: float
    # The batch as bytes, if it came so.
    stream: bytes | None = None


def advance_chain(
    chain: Chain, index: int, state: State, request: RoundRequest
) -> tuple[State, ChainOutput]:
    """A pure function of its arguments, so that it may run anywhere, and twice."""
    began = time.thread_time()
    stream = np.random.SeedSequence(request.seed, spawn_key=(index, request.round))
    state, batch = chain.advance(index, state, request.task, np.random.default_rng(stream))
    return state, ChainOutput(batch, time.thread_time() - began)
