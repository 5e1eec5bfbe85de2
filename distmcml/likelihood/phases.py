"""Maximum likelihood where the model has several phases, by multicanonical sampling.

The slow direction d of the statistics gives s = d·u(x). Chains sample exp(ψ·u + W(s)), with a W
that removes the barriers between the phases. For any fixed W,

    ĉ(θ) ∝ Σ exp((θ - ψ)·u - W(s))

is a consistent estimate of Z̃(θ). So errors in W cost time, but bring no bias.
"""

import math

import numpy as np

from distmcml import thresholds
from distmcml.arrays import Floats, log_sum_exp
from distmcml.engine.routine import OutOfTimeError, Routine
from distmcml.likelihood.setup import FitSetup, growth_for_standard_errors
from distmcml.mcmc import mixing, newton
from distmcml.mcmc.chain import SHORTEST_WINDOW, ChainLayout
from distmcml.mcmc.free_energy import FreeEnergy, place_knots
from distmcml.mcmc.loglik import WeightedDraws
from distmcml.mcmc.monitor import Monitor
from distmcml.mcmc.multicanonical import LEARNING, BiasedTask, sample_biased, start_in_phases
from distmcml.mcmc.scores import sandwich
from distmcml.mcmc.stopping import SHORT_CHAINS, Assessed, TooShort, sample_until_precise
from distmcml.mcmc.thinned_draws import ThinnedDraws
from distmcml.models.sampler import DATA, FULL, RIVAL, Bias
from distmcml.precision.matrices import covariance_of, is_singular, whitener
from distmcml.precision.rules import minimum_ess
from distmcml.reasons import StopReason

SETTLING_STEPS = 32
# A round of learning has this share of the steps so far, of which so many times are kept.
_ROUND_SHARE, _TIMES = 1 / 8, 64
# The longest move of ψ in a round, in standard deviations of u at a given s.
_LONGEST_MOVE = 4.0
# ψ moves only if the round's draws stand for this share of the mass.
_COVERED = 0.5
# Learning is first judged after this share of its budget.
_TRIAL_SHARE = 1 / 16
# W is wrong if a run's time at some knot misses the wanted share by more than this, in the log.
_MOST_UNEVEN = 3.0
# A replica has escaped if it spends a round so many widths of the range from its middle.
_ESCAPED = 2
_KEPT_PER_EFFECTIVE = _WARMUP_PER_DRAW = 64


class _Weights:
    """ψ and the weight W, which are learnt together."""

    def __init__(self, psi: Floats, direction: Floats, settled: Floats, metric: Floats) -> None:
        self.psi, self._direction, self._ridge = psi, direction, 1e-3 * metric
        values = settled @ direction
        means, spreads = values.mean(axis=1), values.std(axis=1)
        # A frozen replica shows no scale of its own, and the range must hold the data's s = 0.
        least = max(np.median(spreads) / 2, 1e-3)
        means = np.append(means, [-2 * least, 2 * least])
        spreads = np.append(np.maximum(spreads, least), [np.ptp(means)] * 2)
        self.energy = FreeEnergy(place_knots(means, spreads), len(settled))

    @property
    def bias(self) -> Bias:
        return Bias(self._direction, self.energy.knots, self.energy.log_weights)

    def places(self, series: Floats) -> Floats:
        return self.energy.places(series @ self._direction)

    def has_escaped(self, series: Floats) -> bool:
        knots = self.energy.knots
        distances = np.abs(series @ self._direction - (knots[0] + knots[-1]) / 2)
        return bool((distances.min(axis=1) > _ESCAPED * np.ptp(knots)).any())

    def residuals(self, series: Floats) -> Floats:
        """u less its mean at the same s."""
        places, numbers = self.places(series), np.arange(len(self.energy.knots))
        means = (self.energy.means(places, column) for column in np.moveaxis(series, 2, 0))
        return series - np.stack([np.interp(places, numbers, each) for each in means], axis=2)

    def _centre(self) -> None:
        """Move ψ along d until the learnt distribution of s has the data's mean, 0.

        That is free: W takes it up, and the chains' distribution stays as it was.
        """
        from scipy import optimize  # it would add a tenth to the time of an easy fit

        knots = self.energy.knots
        likelihood = newton.sample_likelihood(
            knots[:, None] / np.ptp(knots), self.energy.log_masses
        )
        reach = np.ptp(self.energy.log_masses) / np.diff(knots).min() * np.ptp(knots) + 1e3
        slope = optimize.brentq(lambda x: likelihood(np.array([x])).gradient[0], -reach, reach)
        self.energy.log_masses += slope / np.ptp(knots) * knots
        self.psi = self.psi + slope / np.ptp(knots) * self._direction

    def _step(self, series: Floats, places: Floats) -> float:
        """Move ψ toward the maximum of the draws' likelihood, if they cover the s that matter.

        Returns the length of the move, in standard deviations of u at a given s.
        """
        energy, rows = self.energy, series.reshape(-1, series.shape[2])
        masses = np.exp(energy.log_masses - log_sum_exp(energy.log_masses))
        counts, numbers = energy.totals(places), np.arange(len(masses))
        weights = np.interp(places.ravel(), numbers, masses / (counts + 1)) + 1e-300
        if weights.sum() < _COVERED:
            return math.inf
        residuals = self.residuals(series).reshape(rows.shape)
        metric = residuals.T @ (residuals * weights[:, None]) + self._ridge
        values = rows @ self._direction
        mean_value = weights @ values / weights.sum()
        local = newton.sample_likelihood(rows, np.log(weights))(0 * self.psi)
        # The draws' own mean of s is left out, since gaps in them would push ψ far along d.
        along = local.information @ self._direction
        along /= along @ self._direction + 1e-300
        step = np.linalg.solve(local.information + metric, local.gradient + along * mean_value)
        step = newton.clip_step(step, metric, _LONGEST_MOVE)
        tilts, centred = rows @ step, values - values.mean()
        slope = (centred @ tilts) / (centred @ centred + 1e-300)
        rest = (tilts - slope * values).reshape(places.shape)
        energy.log_masses += slope * energy.knots + energy.means(places, rest)
        self.psi = self.psi + step
        return newton.length(step, metric)

    def learn(self, series: Floats, steps: int) -> float:
        """Improve W, and move ψ toward the MLE. Returns the length of that move across d."""
        self.energy.learn(places := self.places(series), steps)
        self._centre()
        move = self._step(series, places)
        self._centre()
        self.energy.aim()
        return move


def _forecast(layout: ChainLayout, monitor: Monitor, energy: FreeEnergy) -> float:
    """The steps of each replica in a whole run. One that is overdue may take half as long again."""
    transits = 2 + max(1.5, thresholds.MIN_TRANSITS / layout.replicas)
    return max(transits * energy.transit_steps(), 1.5 * monitor.steps)


def _outlook(monitor: Monitor, forecast: float) -> str:
    times = max(2, float(f"{forecast / max(monitor.steps, 1):.1g}"))
    return (
        f"At the chains' present pace, an answer would take at least {times:,.0f} times as long as "
        "this attempt, and might not come at all. To try, set a long time limit."
    )


def _check_budget(layout: ChainLayout, monitor: Monitor, forecast: float) -> None:
    """Give up once the run is forecast to outlast its limit, unless the user set a budget."""
    if monitor.steps > _WARMUP_PER_DRAW * max(layout.max_length, SHORTEST_WINDOW):
        raise monitor.out_of(StopReason.MAX_DRAWS)
    is_due = not layout.has_budget and monitor.steps > _TRIAL_SHARE * layout.max_warmup
    if is_due and forecast > layout.max_warmup:
        raise monitor.unsettled(_outlook(monitor, forecast))


class EscapedError(Exception):
    """A replica has fallen into a phase far outside the range, from which no weight brings it."""


def _learn(
    layout: ChainLayout, monitor: Monitor, weights: _Weights, may_widen: bool
) -> Routine[int]:
    """Until ψ stands still, and replicas cross the range. Returns the last round's steps."""
    before = weights.energy.transits.sum()
    while True:
        _check_budget(layout, monitor, _forecast(layout, monitor, weights.energy))
        steps = max(SHORTEST_WINDOW, int(_ROUND_SHARE * monitor.steps))
        task = BiasedTask(weights.psi, weights.bias, 0, steps, max(1, steps // _TIMES))
        series = yield from sample_biased(layout, task, LEARNING)
        monitor.observe(weights.psi, series)
        if may_widen and weights.has_escaped(series):
            raise EscapedError
        move = weights.learn(series, steps)
        monitor.move_to(weights.psi)
        has_crossed = weights.energy.transits.sum() - before >= layout.replicas / 2
        if has_crossed and weights.energy.is_connected and move < thresholds.MAX_PSI_OFFSET:
            return steps


class _WeightedRun:
    """The `Accumulator` of draws at a fixed ψ and W. Whole replicas are its batches."""

    def __init__(self, layout: ChainLayout, monitor: Monitor, weights: _Weights, burn: int) -> None:
        self._layout, self._monitor, self._weights = layout, monitor, weights
        size, rule = len(weights.psi), monitor.rule
        most = _KEPT_PER_EFFECTIVE * minimum_ess(size, min(rule.eps, 0.1), rule.alpha)
        self._kept, self._step = ThinnedDraws(layout.replicas, size, most), 0 * weights.psi
        self._before, self.length = weights.energy.transits.sum(), -burn
        self._learning_steps = monitor.steps

    def extend(self, length: int) -> Routine[None]:
        weights = self._weights
        self._kept.make_room(length)
        steps = length - self.length
        task = BiasedTask(weights.psi, weights.bias, self.length, steps, self._kept.thin)
        series = yield from sample_biased(self._layout, task, self._monitor.progress())
        self._kept.add(series.transpose(1, 0, 2))
        weights.energy.count_transits(weights.places(series))
        self.length = length

    def _shortfall_of_mixing(self) -> float:
        """How many times as long the run must be for its errors to be believed."""
        transits = self._weights.energy.transits
        wanted = max(thresholds.MIN_TRANSITS, 1.5 * len(transits))
        shortfall = wanted / max(transits.sum() - self._before, 1)
        residuals = self._weights.residuals(self._kept.series)
        is_long = mixing.exceeds_autocorrelation_time(residuals, covariance_of(residuals))
        return float(
            shortfall if is_long and self._weights.energy.has_all_moved else max(shortfall, 1.5)
        )

    def _is_trapped(self) -> bool:
        """Whether W has a well or a barrier that its learning missed. The run is tested once it is
        as long as all before it, so that beginning again at most doubles the cost."""
        places = self._weights.places(self._kept.series)
        is_due = self.length > self._learning_steps
        return is_due and self._weights.energy.unevenness(places) > _MOST_UNEVEN

    def assess(self) -> Assessed | TooShort | bool:
        """True if ψ and W must be learnt again."""
        series, weights, monitor = self._kept.series, self._weights, self._monitor
        rows = series.reshape(-1, series.shape[2])
        log_weights = -weights.bias.at(rows)
        top, is_found = newton.maximise(newton.sample_likelihood(rows, log_weights), self._step)
        shortfall, spread = self._shortfall_of_mixing(), covariance_of(weights.residuals(series))
        if shortfall > 1:
            _check_budget(self._layout, monitor, monitor.steps + self.length * (shortfall - 1))
        if not is_found or is_singular(top.information) or self._is_trapped():
            return True
        if newton.length(top.theta, spread) > 4 * thresholds.MAX_PSI_OFFSET:
            return True
        self._step, log_weights = top.theta, log_weights + rows @ top.theta + top.value
        chances, shape = np.exp(log_weights)[:, None], (len(series), -1, rows.shape[1])
        scores = (chances * rows).reshape(shape).sum(axis=1)
        draws, replicas = self.length * len(series), len(series)
        precision = sandwich(
            weights.psi + top.theta,
            top.information,
            replicas * covariance_of(scores[None]),
            draws=draws,
            batches=replicas,
            batch_size=self.length,
        )
        sample = WeightedDraws(series, log_weights.reshape(series.shape[:2]))
        monitor.observe(weights.psi, series[:, :: 1 + series.shape[1] // _TIMES])
        monitor.record(precision, sample, SHORT_CHAINS if shortfall > 1 else None)
        if shortfall > 1:
            return TooShort(int(self.length * np.clip(shortfall**0.6, 1.15, 2)))
        # A variance's error has a part from that of θ, through the third moments.
        squares, errors = (rows @ precision.cov) ** 2, scores @ precision.cov
        parts = (chances * (squares - np.diag(precision.cov))).reshape(shape).sum(axis=1)
        parts -= errors @ ((chances * rows).T @ squares)
        relative = (replicas**0.5 * parts.std(axis=0, ddof=1) / np.diag(precision.cov)).max() / 2
        return Assessed(growth_for_standard_errors(monitor, relative), errors)


def _slow_direction(settled: Floats, inits: Floats, metric: Floats) -> Floats:
    """The d along which the two farthest phases are the most steps apart.

    With Σ for the covariance of one step's change in the data's phase, and Δ for the difference of
    their means, it is Σ⁻¹Δ. It is scaled so that a step changes s by about 1.
    """
    white = whitener(covariance_of(np.diff(settled[inits == DATA], axis=1)) + 1e-3 * metric)
    means = settled.mean(axis=1) @ white.T
    one = means[np.linalg.norm(means - means[inits == DATA].mean(axis=0), axis=1).argmax()]
    gap = one - means[np.linalg.norm(means - one, axis=1).argmax()]
    return np.asarray(gap @ white / (np.linalg.norm(gap) + 1e-300))


def sample_across_phases(
    setup: FitSetup, monitor: Monitor, psi: Floats, inits: tuple[int, ...]
) -> Routine[None]:
    """Give the monitor a precise estimate, by multicanonical sampling. Its `sample` is the
    `WeightedDraws`.

    Parameters
    ----------
    psi : ndarray, shape (p,)
        Where to begin.
    inits : tuple of int
        Starts that lead to the phases, the first of them `DATA`.

    Raises
    ------
    EscapedError
        For a network none of whose starts is filled, so that its first rival can be added.

    Notes
    -----
    1. Let each start settle in its phase. These phases set d, and the range of s.
    2. In rounds of growing length, learn W and move ψ, until replicas cross that range.
    3. Hold both fixed, and sample until the replicas have crossed it `MIN_TRANSITS` times and the
       stopping rule is met. If the estimate leaves ψ, or W turns out to trap the replicas, go back
       to step 2.
    """
    assert setup.biased_layout is not None
    layout, codes = setup.biased_layout, np.resize(inits, setup.biased_layout.replicas)
    monitor.move_to(psi)
    monitor.begin_phase()
    may_widen = setup.extreme_state is not None and max(inits) < RIVAL and FULL not in inits
    settled = yield from start_in_phases(layout, psi, inits, SETTLING_STEPS, LEARNING)
    weights = _Weights(psi, _slow_direction(settled, codes, setup.metric), settled, setup.metric)
    try:
        while True:
            steps = yield from _learn(layout, monitor, weights, may_widen)
            run = _WeightedRun(layout, monitor, weights, steps // 2)
            if not (yield from sample_until_precise(run, monitor, 4 * steps, layout.max_length)):
                return
    except OutOfTimeError:
        if monitor.estimate.precision:
            raise
        outlook = _outlook(monitor, _forecast(layout, monitor, weights.energy))
        raise monitor.unsettled(f"The time ran out. {outlook}", StopReason.MAX_TIME) from None
