"""Nilakanta's (2020, sections 3.5.3 and 3.5.4) estimate of a mixed model's profile.

Each of three stages estimates the log-likelihood directly, over a grid, from one sample. The next
has half the range, about the highest point; a proposal for that range alone; and more draws.
"""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distmcml import thresholds
from distmcml.arrays import Floats, frozen
from distmcml.engine.batches import gather, to_row
from distmcml.engine.chains import State
from distmcml.engine.routine import OutOfTimeError, Round, Routine
from distmcml.likelihood.glmm.charts import Chart
from distmcml.likelihood.profiles.curve import ProfileSpline
from distmcml.likelihood.profiles.result import ProfileAxis, Stage
from distmcml.models.glmm.block import block_of
from distmcml.models.glmm.mixture import MIXTURE_LANES, sample_mixture
from distmcml.models.glmm.model import GLMM
from distmcml.precision import bands
from distmcml.precision.corrections import Bernstein
from distmcml.progress import Progress
from distmcml.reasons import StopReason

_STAGES, _POINTS, _MORE_DRAWS = 3, 10, 10_000


class GridTask(NamedTuple):
    """`naturals` has a row for each point of the grid."""

    naturals: Floats
    batches: int


class GridChain:
    """Each chain takes every so manyth block."""

    def __init__(self, model: GLMM, chains: int) -> None:
        self._layout, self._parameters, self._chains = model.layout, model.parameters, chains

    def prepare(self) -> None:
        """The first round compiles its kernel."""

    def advance(
        self, index: int, state: State, task: GridTask, rng: np.random.Generator
    ) -> tuple[State, pa.RecordBatch]:
        points, size = self._parameters.point(task.naturals), len(task.naturals)
        values, cov, worst, blocks = np.zeros(size), np.zeros((size, size)), 0.0, []
        for number in range(index, len(self._layout.edges) - 1, self._chains):
            block = block_of(self._layout, number)
            scales, means, (peak, mean, square) = sample_mixture(block, points, task.batches, rng)
            own = np.cov(means / means.mean(axis=0), rowvar=False) / task.batches
            values, cov, worst = (
                values + scales + np.log(means.mean(axis=0)),
                cov + own,
                max(worst, own.max()),
            )
            blocks.append([peak, max(square - mean**2, 0), len(block.columns)])
        return state, to_row(
            values=values, cov=cov, worst=worst, blocks=np.reshape(blocks, (-1, 3))
        )


def narrow(
    curve: ProfileSpline, axis: ProfileAxis, chart: Chart, constant: float, alpha: float
) -> Routine[tuple[list[Stage], Any]]:
    """The other parameters follow the traced `curve`'s maxima, over whose range the first stage is.

    Also gives the reason and the message of a failure, or None.
    """
    knots, stages = sorted(curve.knots, key=lambda knot: knot.coordinate), list[Stage]()
    low, high = curve.coordinates[[0, -1]]
    for number in range(1, _STAGES + 1):
        places = np.linspace(low, high, _POINTS)
        thetas = [
            np.interp(places, curve.coordinates, each)
            for each in np.array([x.theta for x in knots]).T
        ]
        batches = -(-number * _MORE_DRAWS // (_POINTS * MIXTURE_LANES))
        task = GridTask(np.array([chart.natural(each) for each in np.transpose(thetas)]), batches)
        try:
            found = yield Round(task, Progress("narrowing", fraction=(number - 1) / _STAGES))
        except OutOfTimeError:
            return stages, (StopReason.MAX_TIME, "The time ran out while narrowing. Raise it.")
        if not gather(found, "worst").max() < 1 / thresholds.MIN_EFFECTIVE_DRAWS:
            message = "A few draws had nearly all the weight in a block. Use the method auto."
            return stages, (StopReason.DEGENERATE_WEIGHTS, message)
        values, cov = (gather(found, name).sum(axis=0) for name in ("values", "cov"))
        (peaks, variances, sizes), grid = gather(found, "blocks", axis=1)[0].T, axis.value(places)
        draws = batches * _POINTS * MIXTURE_LANES
        lifts = Bernstein(peaks, variances, -np.diag(cov) / 2, sizes).corrections(
            draws, grid, alpha
        )
        arrays = grid, values + constant, *bands.band(values + constant, cov, alpha), lifts
        stages.append(Stage._make([*map(frozen, arrays), draws]))
        quarter = (high - low) / 4
        centre = np.clip(places[values.argmax()], low + quarter, high - quarter)
        low, high = centre - quarter, centre + quarter
    return stages, None
