"""A second look at a precise estimate, by chains that start apart there."""

from collections.abc import Callable
from dataclasses import replace

import pyarrow as pa

from distmcml.arrays import Floats
from distmcml.likelihood.problem import Problem, Stage
from distmcml.models.sampler import APART
from distmcml.precision.summary import Precision
from distmcml.progress import Progress
from distmcml.sampling.burn_in import SHORTEST_WINDOW, BurnIn
from distmcml.sampling.chain import Control


class Recheck(Stage):
    """The estimate carries `doubt` meanwhile. `follow` gets the window that passed, and its
    length in steps."""

    def __init__(
        self,
        problem: Problem,
        precision: Precision,
        doubt: str,
        follow: Callable[[Floats, int], Stage | None],
    ) -> None:
        self._problem, self._draws, self._follow = problem, precision.draws, follow
        self._burn_in = BurnIn(problem.ensemble, precision.mean, SHORTEST_WINDOW, APART)
        problem.findings.record(replace(precision, doubt=doubt))

    def control(self) -> Control:
        return self._burn_in.control()

    def forecast(self) -> Control | None:
        return self._burn_in.forecast()

    def progress(self) -> Progress:
        return Progress("checking the estimate", self._draws)

    def absorb(self, batches: list[pa.RecordBatch]) -> Stage | None:
        series, length = self._burn_in.absorb(batches), self._burn_in.window.length
        if series is None:
            return None if self._problem.stop_if_hopeless(length) else self
        return self._follow(series, length)
