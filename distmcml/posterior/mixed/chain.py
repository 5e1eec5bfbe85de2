"""What a worker does for a mixed model's posterior: the likelihood at its share of some points."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from distmcml.arrays import Floats
from distmcml.engine.batches import to_batch
from distmcml.engine.chains import State
from distmcml.models.glmm.model import GLMM
from distmcml.models.glmm.proposals import tables
from distmcml.models.glmm.scan import is_scanned
from distmcml.models.glmm.values import estimate_values


class ValuesTask(NamedTuple):
    """`naturals` has a row for each point. With no `batches`, the values are Laplace's."""

    naturals: Floats
    lanes: int
    batches: int


class ValuesChain:
    """`guess` has the modes of b somewhere in the posterior."""

    def __init__(self, model: GLMM, guess: Floats, chains: int) -> None:
        self._layout, self._parameters, self._guess = model.layout, model.parameters, guess
        self._tables, self._is_scanned, self._chains = tables(), is_scanned(model.layout), chains

    def _values(self, task: ValuesTask, naturals: Floats, rng: np.random.Generator) -> Floats:
        stream = rng.integers(2**64, size=1, dtype=np.uint64)
        given = self._parameters.point(naturals), np.array(self._guess), np.array(self._is_scanned)
        return np.asarray(estimate_values(self._layout, *given, task[1:], self._tables, stream))

    def prepare(self) -> None:
        none = np.zeros((0, len(self._parameters.names)))
        self._values(ValuesTask(none, 16, 1), none, np.random.default_rng(0))

    def advance(
        self, index: int, state: State, task: ValuesTask, rng: np.random.Generator
    ) -> tuple[State, pa.RecordBatch]:
        own = np.array_split(task.naturals, self._chains)[index]
        return state, to_batch(values=self._values(task, own, rng))
