"""Burn-in whose length is measured: replicas start apart, and run until they agree."""

import pyarrow as pa

from distmcml.arrays import Floats
from distmcml.engine.script import Turn, Turns
from distmcml.progress import Progress
from distmcml.sampling import mixing
from distmcml.sampling.chain import Ensemble, deal
from distmcml.sampling.window import Trace, Window

SHORTEST_WINDOW = 16


class BurnIn:
    """Examines the second half of the run so far, and doubles the run until that half passes."""

    def __init__(
        self, ensemble: Ensemble, theta: Floats, length: int, places: tuple[int, ...]
    ) -> None:
        self._ensemble = ensemble
        self._starts = deal(places, 0, ensemble.replicas)
        self.window = Window(ensemble, theta, length, length, places)
        self.latest: Floats | None = None

    def control(self) -> Trace:
        return self.window.control()

    def forecast(self) -> Trace | None:
        return self.window.forecast()

    def absorb(self, batches: list[pa.RecordBatch]) -> Floats | None:
        """The statistics of the window that passed, once one has."""
        series = self.window.absorb(batches)
        if series is None:
            return None
        self.latest = series
        if mixing.has_mixed(series, self._starts):
            return series
        self.window = Window(self._ensemble, self.window.theta, 0, 2 * self.window.length)
        return None

    def turns(self, progress: Progress, longest: float) -> Turns[Floats | None]:
        """The window that passed, or None if none of up to that length does."""
        series = None
        while series is None and self.window.length <= longest:
            series = self.absorb((yield Turn(self.control(), progress, self.forecast())))
        return series
