"""The method of `segment`: places the knots of log Z, burns in, and samples."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from distmcml import thresholds
from distmcml.arrays import Floats
from distmcml.engine.batches import gather
from distmcml.engine.routine import Round, Routine
from distmcml.mcmc import mixing
from distmcml.mcmc.chain import SHORTEST_WINDOW, ChainLayout, spans
from distmcml.mcmc.mixing import has_mixed
from distmcml.mcmc.monitor import FREE_WINDOW, Estimate, Monitor
from distmcml.mcmc.qmc import moments, normalised
from distmcml.mcmc.stopping import SHORT_CHAINS, Assessed, sample_until_precise
from distmcml.mcmc.thinned_draws import ThinnedDraws
from distmcml.models.sampler import Bias
from distmcml.precision.matrices import covariance_of
from distmcml.precision.rules import minimum_ess
from distmcml.precision.summary import Precision
from distmcml.progress import Progress
from distmcml.reasons import NotConvergedError, StopReason
from distmcml.segmentation.chains import GibbsTask
from distmcml.segmentation.curve import LogZSpline
from distmcml.segmentation.no_classes import learn_bias, log_weights, may_matter

# The knots reach this many posterior standard deviations either way, and the grid this many more.
_REACH, _MARGIN = 2.5, 5.0
_MIN_KNOTS, _MAX_KNOTS, _GRID = 8, 64, 256
# In the search, the coupling may go this far beyond the knots.
_STRIDE = 0.15
_MAX_MOVES = 60
_KEPT_PER_EFFECTIVE = 16


class GibbsDraws(NamedTuple):
    """The `sample` of a segmentation's estimate.

    Attributes
    ----------
    series : ndarray, shape (replicas, times, classes + 2)
        The means in rising order, the variance and the coupling.
    weights : ndarray, shape (replicas·times,)
        They carry the draws over to the final estimate of log Z.
    counts : ndarray, shape (pixels·classes,)
        How often each pixel had each class. These are not carried over.
    """

    series: Floats
    weights: Floats
    counts: Floats


def _standardised(pairs: Floats) -> Floats:
    """The prior's t, scaled to mean 0 and variance 1 at each knot, as replicas of one series."""
    spreads = np.maximum(pairs.std(axis=(0, 1)), 1e-9)
    scores = (pairs - pairs.mean(axis=(0, 1))) / spreads
    return scores.transpose(0, 2, 1).reshape(-1, pairs.shape[1], 1)


def _estimate(
    series: Floats, pairs: Floats, used: LogZSpline, bias: Bias | None, draws: int
) -> tuple[Precision, Floats, Floats]:
    """Reweight draws that were made under the curve `used` to the better one from `pairs`.

    A draw's weight is Z_used(β)/Z(β), over any `bias`. The Monte Carlo covariance adds that of the
    posterior's chains, and by the delta method that of the new curve.

    Returns
    -------
    precision : Precision
        Of the posterior means.
    weights : ndarray, shape (replicas·times,)
        They sum to 1.
    contributions : ndarray, shape (stretches, classes + 2)
        Those of the posterior's chains to the error.
    """
    rows, curve = series.reshape(-1, series.shape[2]), LogZSpline.of(used.knots, pairs)
    basis = curve.basis(rows[:, -1])
    weights = normalised(basis @ (used.coefficients - curve.coefficients) + log_weights(bias, rows))
    mean, cov = moments(rows, weights)
    influences = (rows - mean) * weights[:, None]
    parts = [
        mixing.independent_means(len(rows) * influences.reshape(series.shape)),
        mixing.independent_means(curve.deviations(pairs) @ (basis.T @ influences)),
    ]
    mc_cov, batches = np.add(*(covariance_of(p) / len(p) for p in parts)), min(map(len, parts))
    precision = Precision(
        mean=mean, cov=cov, mc_cov=mc_cov, draws=draws, batches=batches, batch_size=draws // batches
    )
    return precision, weights, parts[0]


@dataclass(frozen=True)
class SegmentSetup:
    """The fixed inputs of a segmentation. `highest` is the prior's bound on the coupling.

    Under a `bias` the coupling goes everywhere, and so the knots do. The chains that learnt it have
    crossed between the modes, and are not started again.
    """

    layout: ChainLayout
    highest: float
    pixels: int
    bias: Bias | None = None


class KnotPlacement(NamedTuple):
    """Where log Z is estimated: at `knots` couplings about the posterior's present estimate.

    `centre` and `spread` are the coupling's posterior mean and standard deviation.
    """

    centre: float
    spread: float
    knots: int = _MIN_KNOTS


class _Epoch(NamedTuple):
    """The outcome of one window of each kind of chain.

    `is_steady` says that the posterior lay where the knots did. `placement` is for the next epoch.
    """

    curve: LogZSpline
    task: GibbsTask
    placement: KnotPlacement
    is_steady: bool
    is_mixed: bool


class _Restart(NamedTuple):
    window: int
    knots: int


def hidden_potts_mcmc(
    setup: SegmentSetup, placement: KnotPlacement, monitor: Monitor
) -> Routine[Estimate]:
    """Sample the posterior of a hidden Potts model, whose log Z comes from chains of its prior.

    Returns
    -------
    Estimate
        The posterior means of the classes' means, the variance and the coupling. Its `sample` is
        the `GibbsDraws`.

    Notes
    -----
    1. Move the knots of log Z until the coupling's posterior lies among them.
    2. In a small image, learn a weight that joins the mode without classes. Burn in both kinds
       of chain from overdispersed starts.
    3. Sample both until the stopping rule is met. If they mix slowly, or log Z is too rough between
       its knots, go back to step 2.

    Atchadé et al. (2013, section 4.3) estimate Z by Wang-Landau sampling. With one parameter,
    integrating its slope serves; see `LogZSpline`.
    """
    for _ in range(_MAX_MOVES):
        epoch = yield from _run_epoch(setup, monitor, placement, SHORTEST_WINDOW, is_last=False)
        placement = epoch.placement
        if epoch.is_steady:
            break
    window, (*means, variance, _) = SHORTEST_WINDOW, monitor.estimate.theta
    if may_matter(setup.pixels, len(means), variance):
        placement = KnotPlacement(setup.highest / 2, setup.highest / 2, 4 * _MIN_KNOTS)
        curve = yield from _measure_curve(setup, placement, SHORTEST_WINDOW, is_last=False)
        bias, transit = yield from learn_bias(setup.layout, monitor, curve[1], setup.pixels)
        setup, window = replace(setup, bias=bias), max(window, transit // 2)
    while True:
        epoch, window = yield from _burn_in(setup, monitor, placement, window)
        run = _GibbsRun(setup.layout, monitor, epoch, window)
        longest = setup.layout.max_length
        restart = yield from sample_until_precise(run, monitor, run.shortest, longest)
        if restart is None:
            return monitor.estimate
        placement, window = epoch.placement._replace(knots=restart.knots), restart.window
        monitor.revise(sample=None)
        del run  # it has a count for each pixel and class


def _window(layout: ChainLayout, task: GibbsTask, length: int, stage: str) -> Routine[Floats]:
    """As many steps of burn-in, then `length` of one kind of chain."""
    name, pieces = "pairs" if task.grid is None else "rows", []
    for first, steps in spans(-length, length, layout.steps_per_round):
        part = task._replace(first=first, steps=steps, thin=max(1, length // 64))
        pieces.append(gather((yield Round(part, Progress(stage))), name))
        task = task._replace(restarts=False)
    return np.concatenate(pieces, axis=1)


def _measure_curve(
    setup: SegmentSetup, placement: KnotPlacement, length: int, *, is_last: bool
) -> Routine[tuple[LogZSpline, GibbsTask, Floats]]:
    """A window of the prior's chains: log Z, the posterior's task under that, and the pairs."""

    def within(reach: float, count: int) -> Floats:
        low, high = placement.centre - reach, placement.centre + reach
        return np.linspace(max(low, 0), min(high, setup.highest), count)

    stage, reach = "burning in" if is_last else "searching", _REACH * placement.spread
    knots = within(reach, placement.knots)
    pairs = yield from _window(setup.layout, GibbsTask(knots, None, None, is_last), length, stage)
    curve = LogZSpline.of(knots, pairs)
    edges = within(reach + (_MARGIN * placement.spread if is_last else _STRIDE), _GRID + 1)
    grid = (edges[1:] + edges[:-1]) / 2
    restarts = is_last and not setup.bias
    return curve, GibbsTask(None, grid, curve.log_constants(grid), restarts, bias=setup.bias), pairs


def _run_epoch(
    setup: SegmentSetup, monitor: Monitor, placement: KnotPlacement, length: int, *, is_last: bool
) -> Routine[_Epoch]:
    """A window of the prior's chains, for log Z; then one of the posterior's, under that."""
    curve, task, pairs = yield from _measure_curve(setup, placement, length, is_last=is_last)
    rows = yield from _window(setup.layout, task, length, "burning in" if is_last else "searching")
    series = rows.transpose(0, 2, 1, 3).reshape(-1, rows.shape[1], rows.shape[3])
    monitor.move_to(series.mean(axis=(0, 1)))
    centre, spread = float(series[..., -1].mean()), float(series[..., -1].std())
    is_centred = abs(centre - placement.centre) < spread / 2
    is_steady = bool(setup.bias) or (is_centred and 0.6 < spread / placement.spread < 1.25)
    is_mixed = (bool(setup.bias) or has_mixed(series)) and has_mixed(_standardised(pairs))
    # Chains that have just been restarted, and have not mixed, may be anywhere.
    if not is_steady and (is_mixed or not is_last):
        placement = placement._replace(centre=centre, spread=max(spread, placement.spread / 4))
    return _Epoch(curve, task, placement, is_steady, is_mixed)


def _burn_in(
    setup: SegmentSetup, monitor: Monitor, placement: KnotPlacement, length: int
) -> Routine[tuple[_Epoch, int]]:
    for _ in range(_MAX_MOVES):
        if length > max(setup.layout.max_length, FREE_WINDOW):
            raise monitor.out_of(StopReason.MAX_DRAWS)
        if length > setup.layout.max_warmup:
            break
        epoch = yield from _run_epoch(setup, monitor, placement, length, is_last=True)
        if epoch.is_steady and epoch.is_mixed:
            return epoch, length
        placement, length = epoch.placement, length if epoch.is_mixed else 2 * length
    raise NotConvergedError(
        StopReason.SLOW_MIXING,
        f"Chains that started apart still disagree after {length:,} steps, so the image has no "
        "one segmentation that they can find. Try fewer classes, or set a time limit to run "
        "for longer.",
    )


class _GibbsRun:
    """The `Accumulator` of the posterior's chains and the prior's, which run side by side."""

    def __init__(self, layout: ChainLayout, monitor: Monitor, epoch: _Epoch, window: int) -> None:
        self._layout, self._monitor, self._window = layout, monitor, window
        self._curve = epoch.curve
        size, knots = len(monitor.estimate.theta), epoch.curve.knots
        most = _KEPT_PER_EFFECTIVE * minimum_ess(size, monitor.rule.eps, monitor.rule.alpha)
        times = most // layout.replicas
        self._kept = ThinnedDraws(layout.replicas, size, times * layout.replicas)
        self._priors = ThinnedDraws(layout.chains, len(knots), times * layout.chains)
        self._task = epoch.task._replace(knots=knots, restarts=False, counts=True)
        self._counts = np.zeros(())
        # The prior's errors come from eighths of its chains, which must be nearly independent.
        self.length, self.shortest = 0, 4 * window

    def extend(self, length: int) -> Routine[None]:
        self._kept.make_room(length)
        self._priors.make_room(length)
        for first, steps in spans(self.length, length, self._layout.steps_per_round):
            task = self._task._replace(first=first, steps=steps, thin=self._kept.thin)
            batches = yield Round(task, self._monitor.progress())
            self._kept.add(gather(batches, "rows", axis=2)[0])
            self._priors.add(gather(batches, "pairs").transpose(1, 0, 2))
            self._counts = self._counts + gather(batches, "counts").sum(axis=0)
        self.length = length

    def assess(self) -> Assessed | _Restart:
        series, pairs, knots = self._kept.series, self._priors.series, self._curve.knots
        if LogZSpline.of(knots, pairs).roughness() > thresholds.MAX_ROUGHNESS:
            if len(knots) == _MAX_KNOTS:
                message = "The image says too little of the dependence."
                raise NotConvergedError(StopReason.FLAT_POSTERIOR, message)
            return _Restart(self._window, 2 * len(knots))
        if mixing.shows_slow_mixing(series) or mixing.shows_slow_mixing(_standardised(pairs)):
            return _Restart(max(2 * self._window, self.length // 2), len(knots))
        draws = self.length * self._layout.replicas
        precision, weights, contributions = _estimate(
            series, pairs, self._curve, self._task.bias, draws
        )
        doubt = SHORT_CHAINS if self.length < self.shortest else None
        self._monitor.record(precision, GibbsDraws(series, weights, self._counts), doubt)
        return Assessed(contributions=contributions)
