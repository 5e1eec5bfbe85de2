"""Draws kept from a run of any length, in bounded memory."""

import numpy as np

from distmcml.arrays import Floats


class Kept:
    """Every `thin`-th move of each replica. The spacing doubles as the run grows."""

    def __init__(self, replicas: int, columns: int, most: int) -> None:
        self.thin, self._most = 1, max(32, most // replicas)
        self.series: Floats = np.zeros((replicas, 0, columns))

    def make_room(self, length: int) -> None:
        while length // self.thin > self._most:
            self.series, self.thin = self.series[:, 1::2], 2 * self.thin

    def add(self, rows: Floats) -> None:
        """`rows` has shape (moves, replicas, columns)."""
        self.series = np.concatenate([self.series, rows.transpose(1, 0, 2)], axis=1)


def split_rhat(series: Floats) -> Floats:
    half = series.shape[1] // 2
    if half < 2:
        return np.full(series.shape[2], np.nan)
    halves = np.concatenate([series[:, :half], series[:, half : 2 * half]])
    within = halves.var(axis=1, ddof=1).mean(axis=0)
    between = halves.mean(axis=1).var(axis=0, ddof=1)
    return np.sqrt((half - 1) / half + between / np.where(within > 0, within, np.nan))
