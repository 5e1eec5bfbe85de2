"""AdapMCML with a bridge from the independence fit to ψ, for models of any size."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from distmcml import thresholds
from distmcml.arrays import Floats
from distmcml.engine.routine import Round, Routine, with_successors
from distmcml.likelihood.bridged_increments import BridgedTask, WeightedConstant
from distmcml.likelihood.finish import finish
from distmcml.likelihood.search import WarmChains, burn_in_near_mle
from distmcml.likelihood.setup import FitSetup, growth_for_standard_errors
from distmcml.mcmc import mixing, newton, smc
from distmcml.mcmc.monitor import Estimate, Monitor
from distmcml.mcmc.scores import sandwich
from distmcml.mcmc.stopping import Assessed, TooShort, sample_until_precise
from distmcml.precision.matrices import covariance_of, is_singular
from distmcml.reasons import NotConvergedError, StopReason

# A pilot's variance may be this many times what is allowed, since it is known to fall as 1/K.
_PILOT_EXCESS = 2
# The first increments keep at most so many windows, so that a long run has an estimate early.
_FIRST_WINDOWS = 16
# The second step allows for the skewness that the first left out.
_NEWTON_STEPS = 2
# A bridge is given up if it would cost each chain more than this: some ten minutes.
_MAX_WORK = 2**35
# The work, over all chains, that a smaller error of the log-likelihood may always take.
_FREE_WORK = 2**27
# `auto` may bridge if ψ is this many squared standard errors from the independence fit. Nearer,
# its shortest annealing paths suffice. See scripts/bridge_study.py.
MIN_DISTANCE_FOR_AUTO = 20
# The `sample` of an estimate that is from bridged increments.
BRIDGED = "bridged"
FEW_INCREMENTS = "a few increments held most of the weight"


def _groups(parameters: int) -> int:
    return max(thresholds.MIN_INCREMENTS, thresholds.BATCHES_PER_PARAMETER * parameters)


class _Astray:
    """The verdict that the increments put the MLE far from where the ordinary chains did."""


class Plan(NamedTuple):
    """The size of a bridged run, as far as its first estimate.

    Attributes
    ----------
    groups : int
        The increments that the errors need.
    s, n : int
        The steps at ψ that each increment discards, and keeps.
    length : int
        The steps that each replica should keep in all.
    variance : float
        The most that log d̂ may have.
    least_stride : int
        About an autocorrelation time at ψ. In shorter stages the particles would lag unseen.
    """

    groups: int
    s: int
    n: int
    length: int
    variance: float
    least_stride: int

    @classmethod
    def of(cls, setup: FitSetup, monitor: Monitor, warm: WarmChains, runs_chains: bool) -> "Plan":
        layout, window, groups = setup.layout, warm.window, _groups(len(warm.maximum))
        times = -(-groups // layout.chains)
        s, n = 0, 1
        if runs_chains:
            wanted = min(_steps_needed(monitor, warm) / times, _FIRST_WINDOWS * window)
            s = window // 2
            n = int(min(max(s, wanted), max(1, layout.max_length / times)))
        share, most = thresholds.MAX_INCREMENT_VARIANCE
        variance = min(share * times * layout.chains, most)
        return cls(groups, s, n, times * n, variance, window // 8)


def bridged_mcml(
    setup: FitSetup, monitor: Monitor, warm: WarmChains, runs_chains: bool
) -> Routine[Estimate]:
    """Maximise the likelihood by AdapMCML, with increments that cross a bridge.

    Parameters
    ----------
    warm : WarmChains
        Of ordinary chains, burnt in near the MLE from overdispersed starts.
    runs_chains : bool
        True for ISReMC, whose particles go on as Markov chains at ψ. AdapIS takes one draw of each.

    Returns
    -------
    Estimate
        With the log-likelihood -log ĉ(θ), from the same draws.

    Notes
    -----
    1. Pilots cross the bridge both ways, and it is lengthened and its steps are moved until the
       weights vary little and the two directions agree. Then it is fixed.
    2. Chains make independent increments (`BridgedTask`), which join ĉ(θ) in proportion to their
       precision. After each round ψ takes a Newton step on -log ĉ, until the rule is met.
    3. Increments that all miss a mode look no worse for it. So the ordinary chains must agree with
       the estimate, and the pilot's crossings from them with ĉ. If not, all starts again with twice
       the burn-in, and so with a longer bridge.
    """
    while True:
        plan = Plan.of(setup, monitor, warm, runs_chains)
        pilot = yield from _fit_bridge(setup, monitor, warm, plan)
        if (yield from _sample(setup, monitor, warm, plan, pilot)):
            return (yield from finish(setup, monitor, warm.window))
        monitor.begin_phase()
        if 2 * warm.window > setup.layout.max_warmup:
            raise monitor.unsettled()
        warm = yield from burn_in_near_mle(setup, monitor, warm.maximum, 2 * warm.window)


def try_shortest_bridge(setup: FitSetup, monitor: Monitor, warm: WarmChains) -> Routine[bool]:
    """Finish an `auto` fit by ISReMC, if that will be the quicker way. False if it is not finished.

    That is so if one increment from each chain, over the shortest bridge, is all that the job
    needs. They give the log-likelihood too. MCMLE would go on to anneal, in several rounds, on
    paths whose length does not fall with the number of chains.
    """
    layout = setup.layout
    if not setup.can_resample or setup.hessian or layout.chains < _groups(len(warm.maximum)):
        return False
    plan = Plan.of(setup, monitor, warm, runs_chains=True)
    # A particle's log weight after K steps has about this variance, over K.
    distance = newton.length(warm.maximum - setup.reference.theta, warm.local.information) ** 2
    reach = plan.variance * smc.STAGES * plan.least_stride * layout.replicas_per_chain
    is_short = _steps_needed(monitor, warm) < _FIRST_WINDOWS * warm.window
    if not (is_short and MIN_DISTANCE_FOR_AUTO < distance < _PILOT_EXCESS * reach):
        return False
    pilot = yield from _first_pilot(setup, monitor, warm, plan)
    return _is_sound(pilot, plan) and (yield from _sample(setup, monitor, warm, plan, pilot))


def _first_pilot(
    setup: FitSetup, monitor: Monitor, warm: WarmChains, plan: Plan
) -> Routine[smc.Pilot]:
    bridge = smc.Bridge.even(setup.reference.theta, warm.maximum, plan.least_stride)
    return smc.run_pilot(setup.layout, monitor, bridge, warm.window)


def _is_sound(pilot: smc.Pilot, plan: Plan) -> bool:
    return pilot.agrees and pilot.variance <= _PILOT_EXCESS * plan.variance


def _fit_bridge(
    setup: FitSetup, monitor: Monitor, warm: WarmChains, plan: Plan
) -> Routine[smc.Pilot]:
    pilot = yield from _first_pilot(setup, monitor, warm, plan)
    while not _is_sound(pilot, plan):
        bridge = pilot.lengthened(plan.variance)
        if bridge.length * plan.length // plan.n * setup.layout.cost > _MAX_WORK:
            raise NotConvergedError(
                StopReason.DEGENERATE_WEIGHTS,
                f"The importance weights have collapsed, even over a bridge of "
                f"{pilot.bridge.length:,} steps. Use method 'auto', or more chains.",
            )
        pilot = yield from smc.run_pilot(setup.layout, monitor, bridge, warm.window)
    return pilot


def _sample(
    setup: FitSetup, monitor: Monitor, warm: WarmChains, plan: Plan, pilot: smc.Pilot
) -> Routine[bool]:
    """Make increments until the monitor's estimate is precise. If it fails its checks, it is
    withdrawn, and the answer is False."""
    run = BridgedRun(setup, monitor, warm, plan, pilot)
    monitor.revise(sample=BRIDGED)
    failure = yield from sample_until_precise(run, monitor, plan.length, setup.layout.max_length)
    if failure is None and _is_confirmed(setup, monitor.estimate, warm, pilot):
        return True
    monitor.move_to(warm.maximum)
    monitor.revise(loglik=math.nan, loglik_mcse=math.nan)
    return False


class BridgedRun:
    """The `Accumulator` of bridged increments. Its `length` counts the steps kept at ψ.

    A long run has longer increments, not just more of them. Their weight ω is n/(1 + v), where v is
    the variance of log d̂ that the earlier draws foretell: that is the precision of their score.
    """

    def __init__(
        self, setup: FitSetup, monitor: Monitor, warm: WarmChains, plan: Plan, pilot: smc.Pilot
    ) -> None:
        self._setup, self._monitor, self._plan, self._bridge = setup, monitor, plan, pilot.bridge
        self._warm, self._inverse = warm, np.linalg.inv(warm.local.information)
        self._constant = WeightedConstant(warm.maximum, plan.groups)
        self._unit_variance = self._pilot_variance = pilot.unit_variance
        # Σω and Σω²/stride, which turn the error of log ĉ into the variance at a stride of 1.
        self._weight = self._weight_square = 0.0
        self.length = 0

    def _stride(self, n: int, times: float) -> int:
        """For a run of `times` increments from each chain, which keep n steps.

        The bridge is as long as the log-likelihood's error asks, if that costs little or no more
        than the estimate does. But it is never so short that the increments are skewed.
        """
        layout, plan = self._setup.layout, self._plan
        target = thresholds.LOGLIK_ERROR_PER_EPS * self._monitor.rule.eps
        wanted = self._unit_variance / (times * layout.chains * target**2)
        allowed = max(n, layout.steps_for(_FREE_WORK) / times) / smc.STAGES
        least = max(plan.least_stride, self._unit_variance / plan.variance)
        return math.ceil(max(least, min(wanted, allowed)))

    def extend(self, length: int) -> Routine[None]:
        layout, plan = self._setup.layout, self._plan
        n = max(plan.n, plan.n * length // (2 * plan.length)) if plan.s else 1
        n = int(min(n, layout.max_length - self.length))
        stride = self._stride(n, max(length / n, 1))
        bridge = self._bridge._replace(top=self._constant.psi, stride=stride)
        steps = bridge.length + plan.s + n
        most = min(smc.crossings_per_round(layout, steps), (layout.max_length - self.length) / n)
        times = int(min(most, -((self.length - length) // n)))
        weight = n / (1 + self._unit_variance / stride)

        pieces = smc.pieces(layout, times, 0, steps)
        tasks = (BridgedTask(bridge, plan.s, n, self._inverse, piece) for piece in pieces)
        for task, following in with_successors(tasks):
            batches = yield Round(task, self._monitor.progress(), following)
        self._constant.add(batches, weight)
        self._weight += times * layout.chains * weight
        self._weight_square += times * layout.chains * weight**2 / stride
        self.length += times * n

    def _third_moments(self, step: Floats) -> Floats:
        """E u·uᵀ(step·u) at ψ, from the draws of the burn-in."""
        rows = self._warm.series.reshape(-1, len(step))
        weights = np.exp(rows @ (self._constant.psi - self._warm.local.theta))
        return np.asarray((rows.T * (rows @ step) * weights) @ rows / weights.sum())

    def assess(self) -> Assessed | TooShort | _Astray:
        constant, monitor = self._constant, self._monitor
        draws = self.length * self._setup.layout.replicas
        if constant.increments < self._plan.groups:
            monitor.revise(draws=draws)
            return TooShort(self._plan.length)
        for _ in range(_NEWTON_STEPS):
            if is_singular(constant.information):
                return _Astray()
            step = constant.newton_step()
            if newton.length(step, constant.information) > thresholds.MAX_PSI_OFFSET:
                return _Astray()
            constant.move(step, self._third_moments(step))

        residuals, groups = constant.residuals(), constant.effective_groups
        covariance, size = residuals.T @ residuals, draws // self._plan.groups
        precision = sandwich(
            constant.psi,
            constant.information,
            covariance[1:, 1:],
            draws=draws,
            batches=round(groups),
            batch_size=size,
        )
        is_shared = groups >= self._plan.groups / 2
        monitor.record(precision, BRIDGED, None if is_shared else FEW_INCREMENTS)
        loglik = self._setup.reference.value - constant.log_ratio
        monitor.revise(loglik=loglik, loglik_mcse=math.sqrt(covariance[0, 0]))
        # The pilot alone has crossed downward, so its figure is never lowered.
        measured = covariance[0, 0] * self._weight**2 / self._weight_square
        self._unit_variance = max(self._pilot_variance, measured)
        growth = growth_for_standard_errors(monitor, constant.se_relative_error())
        errors = np.column_stack([residuals[:, 0], residuals[:, 1:] @ precision.cov])
        return Assessed(growth, errors)


def _steps_needed(monitor: Monitor, warm: WarmChains) -> float:
    """The steps of each replica at which the rule would be met, if they mix as the burn-in did."""
    means = mixing.independent_means(warm.series)
    score_covariance = covariance_of(means[None]) / len(means)
    sizes = {"draws": len(means), "batches": len(means), "batch_size": 1}
    precision = sandwich(warm.maximum, warm.local.information, score_covariance, **sizes)
    if precision.undefined:
        return 0.0
    ratio = monitor.rule.achieved(precision) / monitor.rule.eps
    return warm.window * ratio * ratio


def _is_confirmed(setup: FitSetup, estimate: Estimate, warm: WarmChains, pilot: smc.Pilot) -> bool:
    """Whether the ordinary chains, and the crossings that began at them, agree with ĉ(θ)."""
    assert estimate.precision is not None
    information = np.linalg.inv(estimate.precision.cov)
    weights = np.exp(warm.series @ (estimate.theta - warm.local.theta))
    scores = warm.series * (weights / weights.mean())[..., None]
    allowance = information @ estimate.precision.mc_cov @ information
    rise = newton.length(estimate.theta - pilot.bridge.top, information) ** 2 / 2
    gap = estimate.loglik - (setup.reference.value - pilot.downward + rise)
    deviations = NormalDist().inv_cdf(1 - thresholds.CHECK_LEVEL / 2)
    tolerance = deviations * math.hypot(estimate.loglik_mcse, pilot.downward_error)
    return abs(gap) <= tolerance and mixing.is_centred(scores, allowance, thresholds.CHECK_LEVEL)
