"""A stretch of sampling at one θ, thinned to a bounded number of rows."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from distmcml.arrays import Array, Floats
from distmcml.engine.batches import gather, to_batch
from distmcml.models.sampler import Sampler
from distmcml.sampling.chain import Ensemble, restart, stream

_ROWS = 8192
_FEWEST_PER_REPLICA = 16


class Trace(NamedTuple):
    """Return the statistics of every `thin`-th step: a row each, of shape (p, replicas)."""

    theta: Floats
    places: tuple[int, ...]  # where to restart; empty to carry on
    first: int
    steps: int
    thin: int

    def run(
        self, sampler: Sampler, index: int, state: dict[str, Array], rng: np.random.Generator
    ) -> pa.RecordBatch:
        if self.places:
            state["field"] = restart(sampler, index, self.places, self.theta)
        kept = []
        for times, values in stream(
            sampler, state["field"], self.theta, self.first, self.steps, rng
        ):
            kept.append(values[(times + 1) % self.thin == 0])
        return to_batch(statistics=np.concatenate(kept) if kept else np.zeros((0, 1, 1)))


class Window:
    """`burn` steps that are discarded, then `length` that are not, in as many rounds as needed."""

    def __init__(
        self,
        ensemble: Ensemble,
        theta: Floats,
        burn: int,
        length: int,
        places: tuple[int, ...] = (),
    ) -> None:
        self.theta, self.length = theta, length
        self._ensemble, self._places, self._time = ensemble, places, -burn
        self._thin = max(1, length // max(_FEWEST_PER_REPLICA, _ROWS // ensemble.replicas))
        self._pieces: list[Floats] = []

    def _trace_from(self, time: int, places: tuple[int, ...]) -> Trace:
        steps = min(self.length - time, self._ensemble.steps_per_round)
        return Trace(self.theta, places, time, steps, self._thin)

    def control(self) -> Trace:
        return self._trace_from(self._time, self._places)

    def forecast(self) -> Trace | None:
        time = self._time + self.control().steps
        return self._trace_from(time, ()) if time < self.length else None

    def absorb(self, batches: list[pa.RecordBatch]) -> Floats | None:
        """At the end of the window, its statistics: shape (replicas, times, p)."""
        self._time += self.control().steps
        self._places = ()
        if batches[0].num_rows:
            self._pieces.append(gather(batches, "statistics", axis=2))
        if self._time < self.length:
            return None
        return np.ascontiguousarray(np.concatenate(self._pieces).transpose(2, 0, 1))
