"""A chain's reduction of its statistics to the weighted sums that `ScoreAccumulator` pools."""

import math
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from distmcml.arrays import Floats, Integers
from distmcml.compiled import kernel
from distmcml.engine.batches import to_batch
from distmcml.mcmc.chain import ModelChain


class _Sums(NamedTuple):
    """Weighted sums, a row for each block of time. The first three end in an axis of replicas."""

    weight: Floats  # Σw
    score: Floats  # Σw·u
    variance: Floats  # Σw·(inverse·u)²
    square: Floats  # Σw·u·uᵀ
    weight_square: Floats  # Σw²


@kernel
def _accumulate(
    sums: _Sums,
    row: int,
    values: Floats,
    tilt: Floats,
    inverse: Floats,
    controls: Floats,
    control_sums: Floats,
) -> None:
    """Replicas are the inner loop and have their own sums, so that it runs in vector registers."""
    steps, parameters, replicas = values.shape
    weights, mixed = np.empty(replicas), np.empty(replicas)
    square, weight_square = np.zeros((parameters, parameters, replicas)), np.zeros(replicas)
    for step in range(steps):
        weights[:] = 0
        for i in range(parameters):
            for k in range(replicas):
                weights[k] += tilt[i] * values[step, i, k]
        for k in range(replicas):
            weights[k] = math.exp(weights[k])
            sums.weight[row, k] += weights[k]
            weight_square[k] += weights[k] * weights[k]
        for i in range(len(control_sums)):
            for k in range(replicas):
                control_sums[i, k] += weights[k] * controls[step, i, k]
        for i in range(parameters):
            mixed[:] = 0
            for j in range(parameters):
                for k in range(replicas):
                    mixed[k] += inverse[i, j] * values[step, j, k]
            for k in range(replicas):
                sums.variance[row, i, k] += weights[k] * mixed[k] * mixed[k]
            for k in range(replicas):
                sums.score[row, i, k] += weights[k] * values[step, i, k]
            for j in range(i + 1):
                for k in range(replicas):
                    square[i, j, k] += weights[k] * values[step, i, k] * values[step, j, k]
    for k in range(replicas):
        sums.weight_square[row] += weight_square[k]
        for i in range(parameters):
            for j in range(parameters):
                sums.square[row, i, j] += square[max(i, j), min(i, j), k]


class BlockSums:
    """One chain's weighted sums over a round, with a row for each block of time that it touches.

    The sums are Σw, Σw·u, Σw·u·uᵀ and Σw², with w = exp((θ - ψ)·u). They give the Monte Carlo
    log-likelihood's first two derivatives at θ (Miasojedow et al. 2016, section 4.1).

    Parameters
    ----------
    first, steps : int
        The number of the round's first step, and how many it has. Those below 0 are not summed.
    block : int
        The steps in a block.
    inverse : ndarray, shape (p, p)
        Roughly the inverse information. The mean of w·(inverse·u)² is then roughly the squared
        standard errors, and its spread over replicas says how well they are known.
    """

    def __init__(self, first: int, steps: int, block: int, inverse: Floats, replicas: int) -> None:
        # A copy, because Numba would compile again for a read-only or transposed array.
        self._inverse, parameters = np.array(inverse, order="C"), len(inverse)
        self._block, self._first_block = block, max(first, 0) // block
        rows = max(0, (first + steps - 1) // block + 1 - self._first_block)
        self._sums = _Sums(
            weight=np.zeros((rows, replicas)),
            score=np.zeros((rows, parameters, replicas)),
            variance=np.zeros((rows, parameters, replicas)),
            square=np.zeros((rows, parameters, parameters)),
            weight_square=np.zeros(rows),
        )
        self._controls: Floats = np.zeros((rows, 0, replicas))

    def add(
        self, times: Integers, values: Floats, tilt: Floats, controls: Floats | None = None
    ) -> None:
        """Add consecutive steps, whose u have shape (steps, p, replicas). `tilt` is θ - ψ.

        Any `controls` c have the same axes, and give Σw·c.
        """
        first, block = int(times[0]), self._block
        controls = np.zeros((len(values), 0, values.shape[2])) if controls is None else controls
        if controls.shape[1] > self._controls.shape[1]:
            self._controls = np.zeros((len(self._controls), *controls.shape[1:]))
        for number in range(first // block, int(times[-1]) // block + 1):
            part = slice(max(number * block - first, 0), (number + 1) * block - first)
            own, row = np.ascontiguousarray(controls[part]), number - self._first_block
            given = values[part], tilt, self._inverse, own, self._controls[row]
            _accumulate(self._sums, row, *given)

    def batch(self, **more: Floats) -> pa.RecordBatch:
        rows = len(self._sums.weight)
        repeated = {name: np.repeat(value[None], rows, axis=0) for name, value in more.items()}
        repeated |= {"controls": self._controls} if self._controls.size else {}
        return to_batch(**self._sums._asdict(), **repeated)


class ScoreChain(ModelChain):
    """A `ModelChain` that also compiles the kernel of `BlockSums` in advance."""

    def prepare(self) -> None:
        BlockSums(0, 1, 1, np.eye(1), 1).add(np.arange(1), np.zeros((1, 1, 1)), np.zeros(1))
        super().prepare()  # last, since another process may be compiling the sampler
