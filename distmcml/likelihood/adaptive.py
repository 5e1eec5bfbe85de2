"""AdapMCML (Miasojedow et al., section 3): one Newton step a round on the running ĉ_m(θ)."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa

from distmcml import thresholds
from distmcml.arrays import Floats, log_sum_exp
from distmcml.engine.batches import column, gather
from distmcml.engine.pipeline import Pipeline, Span
from distmcml.engine.routine import Round, Routine
from distmcml.likelihood.bridged import FEW_INCREMENTS, bridged_mcml
from distmcml.likelihood.increments import IncrementsTask, ProposalsTask
from distmcml.likelihood.running import GROUPS, RunningConstant
from distmcml.likelihood.search import SEARCHING, burn_in_near_mle, find_psi
from distmcml.likelihood.settings import AdapIS, ISReMC
from distmcml.likelihood.setup import FitSetup
from distmcml.likelihood.validation import collapsed_weights, validate_weights
from distmcml.mcmc import newton
from distmcml.mcmc.chain import ChainLayout
from distmcml.mcmc.monitor import Estimate, Monitor
from distmcml.mcmc.newton import QuadraticModel
from distmcml.mcmc.scores import sandwich
from distmcml.mcmc.stopping import expected_length
from distmcml.precision.matrices import is_singular
from distmcml.precision.summary import Precision
from distmcml.reasons import NotConvergedError, StopReason

# Past the first number of rows, ĉ is folded once the estimate has settled. A fit that has not
# settled by the second is given up.
_FOLD_ROWS, _MAX_ROWS = 2**16, 2**21
_MAX_DOUBTFUL_ROUNDS = 200
# A fit is given up if its proposals have collapsed in so many rounds running.
_COLLAPSED_ROUNDS = 12
# A sound run's round may hold the first share of all draws so far, and one group the second.
_GROWTH, _LARGEST_GROUP = 1 / 8, 1 / 256
# The proposals from which the need for a bridge is judged.
_TRIAL_PROPOSALS = 256


def adaptive_mcml(
    setup: FitSetup, monitor: Monitor, settings: AdapIS | ISReMC
) -> Routine[Estimate]:
    """The methods `adapis` and `isremc`: in the paper's form if that will serve, or else bridged.

    The weights must be judged near the MLE, since at the independence fit they are all equal. So
    unless the paper's form is asked for, ψ is first found as `auto` finds it.
    """
    if settings.bridge is False:
        return (yield from plain_mcml(setup, monitor, settings))
    psi, window = yield from find_psi(setup, monitor)
    if settings.bridge is None:
        if (yield from _weights_will_serve(setup, psi, settings)):
            try:
                return (yield from plain_mcml(replace(setup, start=psi), monitor, settings))
            except NotConvergedError as error:
                if error.reason not in (StopReason.DEGENERATE_WEIGHTS, StopReason.DIVERGED):
                    raise
            monitor.move_to(psi)
            monitor.begin_phase()
        monitor.warn(
            "The plain importance weights would collapse, so the draws came over a bridge from "
            "the independence fit, by sequential Monte Carlo."
        )
    warm = yield from burn_in_near_mle(setup, monitor, psi, window)
    return (yield from bridged_mcml(setup, monitor, warm, isinstance(settings, ISReMC)))


def _weights_will_serve(setup: FitSetup, psi: Floats, settings: AdapIS | ISReMC) -> Routine[bool]:
    """Whether the paper's increments at ψ would be regular enough for their errors to be true.

    The variance σ² of the log weights is known from a few proposals, and that of the weights is
    not. If they are log-normal, the mean of l has a skewness of about exp(3σ²/2)/√l. For ISReMC
    that must be at most 1. AdapIS has no chains to repair its draws, and needs regular weights.
    """
    if not setup.can_propose:
        return False
    task = ProposalsTask(psi, -(-_TRIAL_PROPOSALS // setup.layout.replicas))
    variance = gather((yield Round(task, SEARCHING)), "log_weight").var()
    if isinstance(settings, AdapIS):
        return bool(variance <= thresholds.MAX_LOG_WEIGHT_VARIANCE)
    return bool(variance <= math.log(settings.l) / 3)


def plain_mcml(setup: FitSetup, monitor: Monitor, settings: AdapIS | ISReMC) -> Routine[Estimate]:
    """Maximise the likelihood by AdapMCML, with the paper's increments of AdapIS or of ISReMC.

    Parameters
    ----------
    setup : FitSetup
        Its `start` is ψ_1.
    monitor : Monitor
        Gets the estimate after every round.
    settings : AdapIS or ISReMC
        Chooses the increment d̂; see `likelihood.increments`.

    Returns
    -------
    Estimate
        The last ψ, once it is precise and `validate_weights` has passed it.

    Notes
    -----
    This is algorithm AdapMCML of Miasojedow et al. (2016, section 3). In each round:

    1. Every chain makes an increment d̂(θ, ψ), which is unbiased for c(θ).
    2. The increments join the running mean ĉ_m(θ) (equation 3.1).
    3. ψ takes one Newton step on ℓ_m(θ) = -log ĉ_m(θ) (section 4.1).
    4. The sandwich of theorem 4 gives the Monte Carlo error, for the stopping rule.

    The paper makes one increment for each step, and a fixed number of full steps. Here steps are
    clipped to a trust region. When they first become small, ĉ starts afresh if any of its
    increments was made far from ψ, since those add mostly noise. Later rounds make many increments
    at one ψ, which may be a few rounds old so that no worker waits for the step.
    """
    per_chain = settings.l if isinstance(settings, AdapIS) else settings.r * settings.n
    per_round, max_draws = per_chain * setup.layout.chains, setup.max_draws or math.inf
    psi, path, constant = setup.start, [setup.start], RunningConstant(len(setup.start))
    draws = spent = doubtful = collapsed = 0
    # Longer rounds would make a group too large a share of all increments.
    pipeline = Pipeline(setup.layout.chains, setup.layout.most_branches, may_lengthen=False)
    while spent + per_round <= max_draws:
        done, kept, limit = spent // per_round, draws // per_round, max_draws / per_round
        if doubtful:
            pipeline.forget()
            times, goal = 1, 0.0
        else:  # ψ hardly moves, so the next rounds can be planned at this one
            times = _repeats(setup.layout, settings, constant, _GROWTH * draws / per_round)
            goal = done + expected_length(monitor, kept) - kept
        steps, make = (
            range(done, int(min(done + times, limit))),
            partial(_increments, psi, settings),
        )
        span, due = pipeline.next_round(steps, times, make, monitor.progress(), goal, limit)
        times = span.steps
        batches = yield due
        constant.add(batches, times)
        draws, spent = draws + times * per_round, spent + times * per_round
        tried, worth = settings.l * len(batches) * times, _effective_proposals(batches)
        del batches  # the next round's are as large
        least = min(thresholds.MIN_EFFECTIVE_PROPOSALS[isinstance(settings, ISReMC)], tried / 10)
        collapsed = collapsed + 1 if worth < least else 0

        point, is_settled = _newton_step(constant, psi, setup.metric)
        psi, precision, log_error = point.theta, None, math.nan
        monitor.move_to(psi)
        monitor.revise(draws=draws)
        if not is_settled:
            path.append(psi)
        if not is_singular(point.information):
            if is_settled and any(
                newton.length(at - psi, point.information) > thresholds.MAX_INCREMENT_DISTANCE
                for at in path
            ):
                path, constant, draws = [psi], RunningConstant(len(psi)), 0  # ĉ starts afresh
            else:
                path = [] if is_settled else path
                precision, log_error = _errors(constant, point, draws, is_settled, collapsed > 0)
        if precision:
            monitor.record(precision, doubt=precision.doubt)

        doubtful = doubtful + 1 if precision is None or precision.doubt else 0
        if collapsed >= _COLLAPSED_ROUNDS:
            evidence = f"the last {tried:,} proposals are worth {worth:.1f} draws"
            raise collapsed_weights(monitor, evidence)
        _check_progress(monitor, constant, doubtful, is_settled)
        if precision and monitor.is_precise():
            del constant
            burn = settings.s if isinstance(settings, ISReMC) else 0
            return (yield from validate_weights(setup, monitor, (point.value, log_error), burn))
    raise monitor.out_of(StopReason.MAX_DRAWS)


def _increments(psi: Floats, settings: AdapIS | ISReMC, span: Span) -> IncrementsTask:
    return IncrementsTask(psi, settings, span.steps)


def _repeats(
    layout: ChainLayout, settings: AdapIS | ISReMC, constant: RunningConstant, limit: float
) -> int:
    """How many increments each chain may make in the next round, up to `limit`."""
    steps = settings.l // layout.replicas_per_chain + 1
    if isinstance(settings, ISReMC):
        steps += (settings.s + settings.n) * -(-settings.r // layout.replicas_per_chain)
    most = min(limit, _LARGEST_GROUP * constant.increments, layout.steps_per_round / steps)
    return max(1, int(most))


def _effective_proposals(batches: list[pa.RecordBatch]) -> float:
    """Kish's (Σw)² / Σw², over a round's proposals."""
    sums = np.array([column(batch, "proposals")[0] for batch in batches])
    return math.exp(2 * log_sum_exp(sums[:, 0]) - log_sum_exp(sums[:, 1]))


def _newton_step(
    constant: RunningConstant, psi: Floats, metric: Floats
) -> tuple[QuadraticModel, bool]:
    """The point that the step from ψ reaches, and whether the step was a small one."""
    point = constant.likelihood(psi)
    # The paper's full step, unless it would be wild or lower ℓ_m.
    step = np.linalg.solve(point.information + 1e-9 * metric, point.gradient)
    reached = newton.climb(constant.likelihood, point, newton.clip_step(step, metric)) or point
    return reached, point.decrement() < thresholds.SETTLED_STEP


def _errors(
    constant: RunningConstant, point: QuadraticModel, draws: int, is_settled: bool, is_poor: bool
) -> tuple[Precision | None, float]:
    """The precision of the estimate at `point`, if it has one, and the error of log ĉ."""
    if is_settled and len(constant.rows) > _FOLD_ROWS:
        constant.fold(point.theta)
    score_covariance, log_error, groups = constant.errors(point.theta)
    size = draws // min(constant.increments, GROUPS)
    precision = sandwich(
        point.theta,
        point.information,
        score_covariance,
        draws=draws,
        batches=int(groups),
        batch_size=size,
    )
    if precision.undefined:
        return None, math.nan
    if not is_settled:
        precision = replace(precision, doubt="the Newton steps were still large")
    elif groups < thresholds.MIN_INCREMENT_GROUPS or is_poor:
        precision = replace(precision, doubt=FEW_INCREMENTS)
    return precision, log_error


def _check_progress(
    monitor: Monitor, constant: RunningConstant, doubtful: int, is_settled: bool
) -> None:
    """Raise if the errors have been in doubt for too many rounds."""
    if is_settled and doubtful > _MAX_DOUBTFUL_ROUNDS:
        raise collapsed_weights(monitor, "a few increments hold most of the weight")
    if not is_settled and (doubtful > _MAX_DOUBTFUL_ROUNDS or len(constant.rows) > _MAX_ROWS):
        raise NotConvergedError(
            StopReason.DIVERGED,
            "The Newton steps do not settle. Start nearer, or use method 'auto'.",
        )
