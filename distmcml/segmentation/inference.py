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
from distmcml.segmentation.chains import FEWEST_KNOTS, GibbsTask
from distmcml.segmentation.curve import LogZSpline
from distmcml.segmentation.no_classes import learn_bias, log_weights, may_matter

# The knots reach this many posterior standard deviations either way, and the grid this many more.
_REACH, _MARGIN = 2.5, 5.0
_MAX_KNOTS, _GRID = 64, 256
# In the search, the coupling may go this far beyond the knots.
_STRIDE = 0.15
_MAX_MOVES, _SEARCH_WINDOW = 60, 8
# An epoch is of the search; or of the burn-in, with the chains started afresh or as they are.
_SEARCH, _RESTART, _CARRY_ON = range(3)
_KEPT_PER_EFFECTIVE = 16


class GibbsDraws(NamedTuple):
    """The `sample` of a segmentation's estimate.

    Attributes
    ----------
    series : ndarray, shape (replicas, times, parameters)
        Those of the noise, and the coupling unless it is fixed.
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
    series: Floats, logs: Floats, pairs: Floats, used: LogZSpline | None, draws: int
) -> tuple[Precision, Floats, Floats]:
    """Reweight draws that were made under the curve `used` to the better one from `pairs`.

    A draw's weight is Z_used(β)/Z(β), times exp(`logs`). The Monte Carlo covariance adds that of
    the posterior's chains, and by the delta method that of the new curve.

    Returns
    -------
    precision : Precision
        Of the posterior means.
    weights : ndarray, shape (replicas·times,)
        They sum to 1.
    contributions : ndarray, shape (stretches, parameters)
        Those of the posterior's chains to the error.
    """
    rows = series.reshape(-1, series.shape[2])
    if used is not None:
        curve = LogZSpline.of(used.knots, pairs)
        basis = curve.basis(rows[:, -1])
        logs = logs + basis @ (used.coefficients - curve.coefficients)
    mean, cov = moments(rows, weights := normalised(logs))
    influences = (rows - mean) * weights[:, None]
    parts = [mixing.independent_means(len(rows) * influences.reshape(series.shape))]
    if used is not None:
        parts.append(mixing.independent_means(curve.deviations(pairs) @ (basis.T @ influences)))
    mc_cov = np.sum([covariance_of(part) / len(part) for part in parts], axis=0)
    batches = min(map(len, parts))
    precision = Precision(
        mean=mean, cov=cov, mc_cov=mc_cov, draws=draws, batches=batches, batch_size=draws // batches
    )
    return precision, weights, parts[0]


@dataclass(frozen=True)
class SegmentSetup:
    """The fixed inputs of a segmentation.

    Attributes
    ----------
    highest : float
        The prior's bound on the coupling.
    coupling : float or None
        The user's, if it is fixed. Then there is no log Z.
    is_plain : bool
        Whether the noise has just one variance.
    bias : Bias or None
        Under one the coupling goes everywhere, and so the knots do. The chains that learnt it have
        crossed between the modes, and are not started again.
    """

    layout: ChainLayout
    highest: float
    pixels: int
    classes: int
    coupling: float | None
    is_plain: bool
    bias: Bias | None = None


class KnotPlacement(NamedTuple):
    """How log Z is estimated: at `knots` couplings about the posterior's present estimate.

    `centre` and `spread` are the coupling's posterior mean and standard deviation. The prior's
    chains have their own `window`, and `clusters` is as in `GibbsTask`.
    """

    centre: float
    spread: float
    knots: int = FEWEST_KNOTS
    clusters: int = _MAX_KNOTS
    window: int = SHORTEST_WINDOW

    def strengthened(self) -> "KnotPlacement":
        """For chains that have not mixed."""
        return self._replace(clusters=4 * self.clusters, window=2 * self.window)


class _Epoch(NamedTuple):
    """The outcome of one window of each kind of chain.

    `is_steady` says that the posterior lay where the knots did. `placement` is for the next epoch.
    """

    curve: LogZSpline | None
    task: GibbsTask
    placement: KnotPlacement
    is_steady: bool
    is_mixed: bool
    is_prior_mixed: bool


class _Restart(NamedTuple):
    window: int
    placement: KnotPlacement


def hidden_potts_mcmc(
    setup: SegmentSetup, placement: KnotPlacement, monitor: Monitor
) -> Routine[Estimate]:
    """Sample the posterior of a hidden Potts model, whose log Z comes from chains of its prior.

    Returns
    -------
    Estimate
        The posterior means of the noise's parameters and the coupling. Its `sample` is the
        `GibbsDraws`. Until there are errors, the monitor has those of the last window.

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
        epoch = yield from _run_epoch(setup, monitor, placement, _SEARCH_WINDOW, _SEARCH)
        placement = epoch.placement
        if epoch.is_steady:
            break
    window, classes = SHORTEST_WINDOW, setup.classes
    # The median, since a replica may still be far from the main mode.
    variance = float(np.median(monitor.estimate.sample.series[..., classes]))
    if setup.is_plain and may_matter(setup.pixels, classes, variance):
        wide = KnotPlacement(setup.highest / 2, setup.highest / 2, 4 * FEWEST_KNOTS)
        _, task, _ = yield from _measure_curve(setup, wide, _SEARCH)
        if learnt := (yield from learn_bias(setup.layout, variance, task, setup.pixels, classes)):
            setup, window = replace(setup, bias=learnt[0]), max(window, learnt[1] // 2)
            placement = wide._replace(window=window)
    while True:
        epoch, window = yield from _burn_in(setup, monitor, placement, window)
        run = _GibbsRun(setup, monitor, epoch, window)
        longest = setup.layout.max_length
        restart = yield from sample_until_precise(run, monitor, run.shortest, longest)
        if restart is None:
            return monitor.estimate
        window, placement = restart
        monitor.drop_errors()


def _window(
    layout: ChainLayout, task: GibbsTask, burn: int, length: int, stage: int
) -> Routine[tuple[Floats, Floats]]:
    """Draws of one kind of chain. The posterior's come with the classes of their last round."""
    name, pieces = "pairs" if task.grid is None else "rows", []
    progress = Progress("searching" if stage == _SEARCH else "burning in")
    for first, steps in spans(-burn, length, layout.steps_per_round):
        counts = first + steps == length and task.grid is not None
        part = task._replace(first=first, steps=steps, thin=max(1, length // 64), counts=counts)
        batches = yield Round(part, progress)
        pieces.append(gather(batches, name))
        task = task._replace(restarts=False)
    return np.concatenate(pieces, axis=1), gather(batches, "counts" if counts else name).sum(axis=0)


def _measure_curve(
    setup: SegmentSetup, placement: KnotPlacement, stage: int
) -> Routine[tuple[LogZSpline | None, GibbsTask, bool]]:
    """A window of the prior's chains: log Z, the posterior's task under that, and if they mixed."""

    def within(reach: float, count: int) -> Floats:
        low, high = placement.centre - reach, placement.centre + reach
        return np.linspace(max(low, 0), min(high, setup.highest), count)

    task = GibbsTask(None, None, None, stage == _RESTART and not setup.bias, bias=setup.bias)
    if setup.coupling is not None:
        return None, task._replace(grid=np.array([setup.coupling])), True
    reach, length = (
        _REACH * placement.spread,
        _SEARCH_WINDOW if stage == _SEARCH else placement.window,
    )
    knots = within(reach, placement.knots)
    own = GibbsTask(knots, None, None, stage == _RESTART, clusters=placement.clusters)
    pairs, _ = yield from _window(setup.layout, own, length, length, stage)
    curve = LogZSpline.of(knots, pairs)
    edges = within(reach + (_STRIDE if stage == _SEARCH else _MARGIN * placement.spread), _GRID + 1)
    grid = (edges[1:] + edges[:-1]) / 2
    task = task._replace(grid=grid, log_constants=curve.log_constants(grid), clusters=own.clusters)
    return curve, task, has_mixed(_standardised(pairs))


def _run_epoch(
    setup: SegmentSetup, monitor: Monitor, placement: KnotPlacement, length: int, stage: int
) -> Routine[_Epoch]:
    """A window of the prior's chains, for log Z; then one of the posterior's, under that."""
    curve, task, is_prior_mixed = yield from _measure_curve(setup, placement, stage)
    burn = length // 4 if stage == _CARRY_ON else length
    rows, counts = yield from _window(setup.layout, task, burn, length, stage)
    series = rows.transpose(0, 2, 1, 3).reshape(-1, rows.shape[1], rows.shape[3])
    weights = normalised(log_weights(setup.bias, np.concatenate(series), setup.classes))
    monitor.move_to(weights @ np.concatenate(series))
    monitor.revise(sample=GibbsDraws(series, weights, counts))
    centre, spread = float(series[..., -1].mean()), float(series[..., -1].std())
    is_centred = abs(centre - placement.centre) < spread / 2
    is_steady = bool(setup.bias or not curve) or (
        is_centred and 0.6 < spread / placement.spread < 1.25
    )
    is_mixed = bool(setup.bias) or has_mixed(series)
    # Chains that have just been restarted, and have not mixed, may be anywhere.
    if not is_steady and (is_mixed or stage != _RESTART):
        placement = placement._replace(centre=centre, spread=max(spread, placement.spread / 4))
    return _Epoch(curve, task, placement, is_steady, is_mixed, is_prior_mixed)


def _burn_in(
    setup: SegmentSetup, monitor: Monitor, placement: KnotPlacement, length: int
) -> Routine[tuple[_Epoch, int]]:
    for move in range(_MAX_MOVES):
        longest = max(length, placement.window)
        if longest > max(setup.layout.max_length, FREE_WINDOW):
            raise monitor.out_of(StopReason.MAX_DRAWS)
        if longest > setup.layout.max_warmup:
            break
        stage = _CARRY_ON if move else _RESTART
        epoch = yield from _run_epoch(setup, monitor, placement, length, stage)
        if epoch.is_steady and epoch.is_mixed and epoch.is_prior_mixed:
            return epoch, length
        placement, length = epoch.placement, length if epoch.is_mixed else 2 * length
        placement = placement if epoch.is_prior_mixed else placement.strengthened()
    raise NotConvergedError(
        StopReason.SLOW_MIXING,
        f"Chains that started apart still disagree after {monitor.steps:,} steps, so the image has "
        "no one segmentation that they can find. Try fewer classes, or set a time limit to run "
        "for longer.",
    )


class _GibbsRun:
    """The `Accumulator` of the posterior's chains and the prior's, which run side by side."""

    def __init__(self, setup: SegmentSetup, monitor: Monitor, epoch: _Epoch, window: int) -> None:
        self._setup, self._monitor, self._window = setup, monitor, window
        self._curve, self._placement, layout = epoch.curve, epoch.placement, setup.layout
        size, knots = len(monitor.estimate.theta), epoch.curve and epoch.curve.knots
        most = _KEPT_PER_EFFECTIVE * minimum_ess(size, monitor.rule.eps, monitor.rule.alpha)
        times = most // layout.replicas
        self._kept = ThinnedDraws(layout.replicas, size, times * layout.replicas)
        self._priors = ThinnedDraws(layout.chains, epoch.placement.knots, times * layout.chains)
        self._task = epoch.task._replace(knots=knots, restarts=False, counts=True)
        self._counts = np.zeros(())
        # The prior's errors come from stretches of its chains, which must be nearly independent.
        stretches = max(8, thresholds.STRETCHES // layout.chains) * bool(self._curve)
        self.length, self.shortest = 0, max(2 * window, stretches * epoch.placement.window // 2)

    def extend(self, length: int) -> Routine[None]:
        self._kept.make_room(length)
        self._priors.make_room(length)
        for first, steps in spans(self.length, length, self._setup.layout.steps_per_round):
            task = self._task._replace(first=first, steps=steps, thin=self._kept.thin)
            batches = yield Round(task, self._monitor.progress())
            self._kept.add(gather(batches, "rows", axis=2)[0])
            if self._curve:
                self._priors.add(gather(batches, "pairs").transpose(1, 0, 2))
            self._counts = self._counts + gather(batches, "counts").sum(axis=0)
        self.length = length

    def _check_curve(self, knots: Floats) -> KnotPlacement | None:
        """A better placement, if the prior's chains need one."""
        if LogZSpline.of(knots, self._priors.series).roughness() > thresholds.MAX_ROUGHNESS:
            if len(knots) == _MAX_KNOTS:
                message = "The image says too little of the dependence."
                raise NotConvergedError(StopReason.FLAT_POSTERIOR, message)
            return self._placement._replace(
                knots=2 * len(knots), clusters=2 * self._placement.clusters
            )
        is_slow = mixing.shows_slow_mixing(_standardised(self._priors.series))
        return self._placement.strengthened() if is_slow else None

    def assess(self) -> Assessed | _Restart:
        series, setup = self._kept.series, self._setup
        if self._curve and (placement := self._check_curve(self._curve.knots)):
            return _Restart(self._window, placement)
        if mixing.shows_slow_mixing(series):
            return _Restart(max(2 * self._window, self.length // 2), self._placement)
        logs = log_weights(setup.bias, np.concatenate(series), setup.classes)
        given = series, logs, self._priors.series, self._curve
        precision, weights, contributions = _estimate(*given, self.length * setup.layout.replicas)
        doubt = SHORT_CHAINS if self.length < self.shortest else None
        self._monitor.record(precision, GibbsDraws(series, weights, self._counts), doubt)
        return Assessed(contributions=contributions)
