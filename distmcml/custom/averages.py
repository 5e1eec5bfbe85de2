"""Averages over a user's Markov chain: a measured burn-in, and then sampling until precise."""

from dataclasses import replace

import numpy as np

from distmcml.arrays import Floats
from distmcml.engine.pipeline import Span
from distmcml.engine.routine import Routine
from distmcml.errors import join_names
from distmcml.mcmc import mixing
from distmcml.mcmc.burn_in import burn_in, sample_window
from distmcml.mcmc.chain import SHORTEST_WINDOW, ChainLayout
from distmcml.mcmc.monitor import Estimate, Monitor, UnsettledError
from distmcml.mcmc.scores import ScoreAccumulator, ScoreSumsTask
from distmcml.mcmc.stopping import Assessed, TooShort, expected_length, sample_until_precise
from distmcml.models.sampler import OVERDISPERSED
from distmcml.precision.matrices import covariance_of, dependent_columns
from distmcml.precision.pareto import describe_heavy_tail, heavy_tail
from distmcml.precision.rules import minimum_ess
from distmcml.precision.summary import Precision
from distmcml.progress import Progress
from distmcml.reasons import NotConvergedError, StopReason

# A feature that has not varied in a window this long is taken to be constant.
_LONGEST_STILL = 2**10
_TAIL_DRAWS = 4096


def average_features(
    layout: ChainLayout, names: tuple[str, ...], monitor: Monitor
) -> Routine[Estimate]:
    """Burn in, and sample until precise. A run that shows slow mixing becomes burn-in too."""
    window: int | None = SHORTEST_WINDOW
    while window:
        series, window = yield from _burn_in(layout, names, monitor, window)
        yield from _check_tails(layout, names, monitor, window)
        run = _MeanRun(layout, monitor, series, window)
        window = yield from sample_until_precise(run, monitor, window, layout.max_length)
    return monitor.estimate


def _burn_in(
    layout: ChainLayout, names: tuple[str, ...], monitor: Monitor, length: int
) -> Routine[tuple[Floats, int]]:
    """Burn in until the replicas agree, and every feature has varied."""
    while True:
        try:
            monitor.check_warmup(layout, length)
            series, length = yield from burn_in(layout, monitor, np.zeros(len(names)), length)
        except UnsettledError as error:
            advice = "Make each step do more, or set a time limit to run for longer."
            raise NotConvergedError(error.reason, f"{error.message} {advice}") from None
        if not (tied := [names[k] for k in dependent_columns(covariance_of(series))]):
            return series, length
        if length >= _LONGEST_STILL:
            raise NotConvergedError(
                StopReason.DEGENERATE,
                f"The features {join_names(tied)} do not vary, or only together, so they have no "
                "Monte Carlo region. Check that step changes its state in place, or drop one.",
            )
        length *= 2


def _check_tails(
    layout: ChainLayout, names: tuple[str, ...], monitor: Monitor, window: int
) -> Routine[None]:
    """Raise if a feature's variance seems infinite, in about the draws that the rule asks for."""
    wanted = min(minimum_ess(1, monitor.rule.eps, monitor.rule.alpha), _TAIL_DRAWS)
    spacing, theta = max(1, window // 8), np.zeros(len(names))
    length = int(min(spacing * -(-wanted // layout.replicas), max(layout.max_length, 1)))
    series = yield from sample_window(layout, theta, 0, length, (), Progress("checking the tails"))
    series = series[:, :: max(1, spacing * series.shape[1] // length)]
    for name, draws in zip(names, np.concatenate(series).T, strict=True):
        if shape := heavy_tail(draws):
            monitor.move_to(series.mean(axis=(0, 1)))
            raise NotConvergedError(StopReason.HEAVY_TAILS, describe_heavy_tail(name, shape))


class _MeanRun:
    """The `Accumulator` of the features, less their mean in the burn-in's last window."""

    def __init__(self, layout: ChainLayout, monitor: Monitor, series: Floats, window: int) -> None:
        self._layout, self._monitor, self._window = layout, monitor, window
        self._centre, self._inverse = series.mean(axis=(0, 1)), np.linalg.inv(covariance_of(series))
        self._scores = ScoreAccumulator(layout.replicas, self._centre)
        self._pipeline = layout.pipeline(window)

    @property
    def length(self) -> int:
        return self._scores.length

    def _task(self, span: Span) -> ScoreSumsTask:
        block, centre = self._scores.block_for(span.first + span.steps), self._centre
        return ScoreSumsTask(centre, centre, self._inverse, span.first, span.steps, block)

    def extend(self, length: int) -> Routine[None]:
        layout, monitor = self._layout, self._monitor
        goal = (self.length >= self._window) * expected_length(monitor, self.length)
        given = self._task, monitor.progress(), goal, layout.max_length
        span, due = self._pipeline.next_round(
            range(self.length, length), layout.steps_per_round, *given
        )
        self._scores.make_room(self.length + span.steps)
        self._scores.add((yield due), span.steps, self._centre)

    def assess(self) -> Assessed | TooShort | int:
        """Record the estimate; or return the window with which to burn in again."""
        scores, window = self._scores, self._window
        if self.length < window or (precision := _of_the_mean(scores, self._centre)) is None:
            return TooShort(max(window, 2 * self.length))
        if mixing.shows_slow_mixing(scores.series(), OVERDISPERSED):
            self._monitor.move_to(precision.mean)
            return 2 * self.length
        self._monitor.record(precision)
        return Assessed(contributions=scores.contributions())


def _of_the_mean(scores: ScoreAccumulator, centre: Floats) -> Precision | None:
    """The precision of the features' mean. `scores` estimates I⁻¹ times it; this undoes that."""
    if (found := scores.precision()) is None:
        return None
    square = scores.information
    gap = square @ (centre - found.mean)
    cov, mc_cov = square - np.outer(gap, gap), square @ found.mc_cov @ square
    return replace(found, mean=centre + gap, cov=cov, mc_cov=mc_cov)
