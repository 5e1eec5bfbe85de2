"""The search for ψ: a point near enough to the MLE for its draws to be reweighted.

Geyer (1991, section 7) takes ψ as given. Here it is found by damped Newton steps, each on a short
window of draws. Distances are in standard errors: the Newton decrement √(gᵀI⁻¹g), for the gradient
g and the information I. Only gradients are compared, since ℓ itself is not known.

A model with an extreme state, such as the complete graph, adds a constraint on θ; see
`FitSetup.constraint_violation`.
"""

from typing import NamedTuple

import numpy as np

from distmcml import thresholds
from distmcml.arrays import Floats, effective_count
from distmcml.engine.routine import Routine
from distmcml.likelihood.setup import FitSetup, check_decays
from distmcml.mcmc import mixing, newton
from distmcml.mcmc.burn_in import WindowTooLongError, burn_in, sample_window
from distmcml.mcmc.chain import SHORTEST_WINDOW
from distmcml.mcmc.monitor import Monitor, UnsettledError
from distmcml.mcmc.newton import QuadraticModel
from distmcml.models.sampler import DATA
from distmcml.precision.matrices import covariance_of
from distmcml.progress import Progress
from distmcml.reasons import StopReason

# Distances from ψ to the estimate, in standard errors. Beyond the first, reweighting is hopeless;
# within the second, the search is over.
_REACH, _NEAR = 4.0, 1.0
# Kish's effective share of the draws below which weights are not trusted.
_STEP_EFFICIENCY = 0.1
_MAX_BACKTRACKS, _MAX_PROJECTED_STEPS = 5, 4
_STEPS_PER_LENGTH = 12
# A burn-in that outgrows the search's window by this factor may be at a poor ψ.
BURN_IN_GROWTH = 8
SEARCHING = Progress("searching")


class ExtremeStateError(UnsettledError):
    """The MLE lies where the extreme state has some of the probability."""


class MCMLEStep(NamedTuple):
    """The local model of the log-likelihood that one window of draws at ψ gives.

    Attributes
    ----------
    series : ndarray, shape (replicas, times, p)
        The draws' u(X).
    local : QuadraticModel
        The gradient and the information at ψ.
    maximum : ndarray, shape (p,), or None
        The estimate, if the draws can be reweighted that far.
    """

    series: Floats
    local: QuadraticModel
    maximum: Floats | None


class WarmChains(NamedTuple):
    """The result of a burn-in near the MLE: its `MCMLEStep`'s figures, and its window in steps."""

    local: QuadraticModel
    maximum: Floats
    window: int
    series: Floats


def mcmle_step(
    setup: FitSetup, psi: Floats, series: Floats, efficiency: float = _STEP_EFFICIENCY
) -> MCMLEStep:
    """Maximise the Monte Carlo log-likelihood of one window of draws.

    Parameters
    ----------
    psi : ndarray, shape (p,)
        Where they were drawn.
    series : ndarray, shape (replicas, times, p)
        Their u(X).
    efficiency : float
        The maximum is trusted if the weights there are worth this share of their number.

    Returns
    -------
    MCMLEStep

    Notes
    -----
    By Geyer (1991, equations 14 and 15),

        ℓ(θ) - ℓ(ψ) ≈ -log mean exp((θ - ψ)·u(X)).

    Draws of a model with a `hessian` cannot be reweighted so, and give one Newton step.
    """
    rows = series.reshape(-1, series.shape[2])
    mean, covariance = rows.mean(axis=0), covariance_of(rows)
    if setup.hessian:
        hessian = setup.hessian.modified(mean, covariance)
        local = QuadraticModel(psi, 0.0, -mean[: len(psi)], hessian)
        is_near = local.decrement() < _REACH / 2
        maximum = psi + newton.clip_step(local.step(), setup.metric) if is_near else None
        return MCMLEStep(series, local, maximum)
    local = QuadraticModel(psi, 0.0, -mean, covariance)
    if local.decrement() > _REACH:
        return MCMLEStep(series, local, None)
    top, is_found = newton.maximise(newton.sample_likelihood(rows, -rows @ psi), psi)
    is_trusted = is_found and effective_count(rows @ (top.theta - psi)) >= efficiency * len(rows)
    return MCMLEStep(series, local, top.theta if is_trusted else None)


def find_psi(setup: FitSetup, monitor: Monitor) -> Routine[tuple[Floats, int]]:
    """Find a ψ within a standard error of the MLE.

    The first point is the independence fit, where sampling is easy, and the second is
    `setup.start`. If that is the further from the MLE it is dropped, which makes far-off starts
    harmless.

    Returns
    -------
    psi : ndarray, shape (p,)
        The last window's estimate.
    window : int
        A number of steps that outlasts the autocorrelation there.
    """
    if setup.keeps_start:
        return (yield from find_psi_from(setup, monitor, setup.start, SHORTEST_WINDOW))
    psi, length = setup.reference.theta, max(4, 2048 // setup.layout.replicas)
    series = yield from sample_window(setup.layout, psi, 4, length, (DATA,), SEARCHING)
    monitor.observe(psi, series)
    step, length, base = mcmle_step(setup, psi, series), max(length, SHORTEST_WINDOW), None
    if setup.constraint_violation(setup.start) <= 0:
        base = step.local
        step = yield from _step_at(setup, monitor, setup.start, length, (DATA,))
        if _is_further(step.local, base):
            step = yield from _step_at(setup, monitor, newton_step(setup, base), length, (DATA,))
    return (yield from _line_search(setup, monitor, step, base, length))


def find_psi_from(
    setup: FitSetup, monitor: Monitor, theta: Floats, length: int
) -> Routine[tuple[Floats, int]]:
    """Search again, from θ and with windows of this length."""
    monitor.check_warmup(setup.layout, length)
    monitor.move_to(theta)
    step = yield from _step_at(setup, monitor, theta, length, (DATA,))
    return (yield from _line_search(setup, monitor, step, None, length))


def burn_in_near_mle(
    setup: FitSetup, monitor: Monitor, psi: Floats, length: int
) -> Routine[WarmChains]:
    """Burn in at ψ from overdispersed starts. If that shows the MLE to be elsewhere, search on."""
    while True:
        longest = BURN_IN_GROWTH * length
        try:
            series, length = yield from burn_in(setup.layout, monitor, psi, length, longest=longest)
        except WindowTooLongError:
            length = longest
        else:
            step = mcmle_step(setup, psi, series)
            psi = psi if step.maximum is None else step.maximum
            if step.maximum is not None and step.local.decrement() <= thresholds.MAX_PSI_OFFSET:
                monitor.move_to(psi)
                check_decays(setup, monitor, psi)
                return WarmChains(step.local, psi, length, series)
        psi, length = yield from find_psi_from(setup, monitor, psi, length)


def _line_search(
    setup: FitSetup, monitor: Monitor, step: MCMLEStep, base: QuadraticModel | None, length: int
) -> Routine[tuple[Floats, int]]:
    """Newton steps from `step`, on windows that grow until they outlast the autocorrelation.

    `base` is the last point that was accepted. A step that overshoots is taken back toward it.
    """
    steps, backtracks, projected = 0, 0, 0.0
    while True:
        local = step.local
        if base is not None and _has_overshot(local, base):
            if (backtracks := backtracks + 1) > _MAX_BACKTRACKS:  # the base's slope was wrong
                return (yield from find_psi_from(setup, monitor, base.theta, 2 * length))
            # The step may have frozen the chains, so they go back to the data.
            step = yield from _step_at(setup, monitor, _backtrack(local, base), length, (DATA,))
            continue
        base, backtracks, steps = local, 0, steps + 1
        theta = newton_step(setup, local) if step.maximum is None else step.maximum
        if setup.constraint_violation(theta) > 0:
            theta, is_short = _projected_newton(setup, local)
            monitor.move_to(theta)
            # Chains that keep pressing on the constraint have missed the extreme state. The MLE is
            # then at a jump from configurations like the data to ones like that.
            if (projected := projected + (1 if is_short else 1 / 4)) >= _MAX_PROJECTED_STEPS:
                raise ExtremeStateError(monitor.unsettled().evidence, StopReason.SLOW_MIXING)
        else:
            monitor.move_to(theta)
            projected = 0
            is_near = step.maximum is not None and local.decrement() < _NEAR
            is_long = mixing.exceeds_autocorrelation_time(step.series, covariance_of(step.series))
            if is_near and is_long:
                return theta, length
            if is_near or steps >= (_STEPS_PER_LENGTH if is_long else _STEPS_PER_LENGTH // 3):
                length, steps = 2 * length, 0
        step = yield from _step_at(setup, monitor, theta, length, ())


def _step_at(
    setup: FitSetup, monitor: Monitor, psi: Floats, length: int, inits: tuple[int, ...]
) -> Routine[MCMLEStep]:
    monitor.check_warmup(setup.layout, length)
    check_decays(setup, monitor, psi)
    series = yield from sample_window(setup.layout, psi, length, length, inits, SEARCHING)
    monitor.observe(psi, series)
    return mcmle_step(setup, psi, series)


def _ridged(setup: FitSetup, local: QuadraticModel) -> Floats:
    """The ridge matters only where a frozen window has no variance in some direction."""
    return local.information + 1e-6 * setup.metric


def newton_step(setup: FitSetup, local: QuadraticModel) -> Floats:
    """Where it leads, within the trust region."""
    step = np.linalg.solve(_ridged(setup, local), local.gradient)
    return local.theta + newton.clip_step(step, setup.metric)


def _projected_newton(setup: FitSetup, local: QuadraticModel) -> tuple[Floats, bool]:
    """Newton's step onto the edge of the constraint, and whether it is under a standard error."""
    assert setup.extreme_state is not None
    normal = setup.extreme_state.statistics
    step, back = np.linalg.solve(_ridged(setup, local), np.column_stack([local.gradient, normal])).T
    step = step - back * setup.constraint_violation(local.theta + step) / (back @ normal)
    is_short = newton.length(step, local.information) < _NEAR
    return local.theta + newton.clip_step(step, setup.metric), is_short


def _is_further(local: QuadraticModel, base: QuadraticModel) -> bool:
    """Whether `local` seems further from the MLE than `base`, and than one standard error."""
    return local.decrement() > max(base.decrement(), _NEAR)


def _has_overshot(local: QuadraticModel, base: QuadraticModel) -> bool:
    # On a concave function, a slope that still points onward proves that ℓ has risen.
    points_onward = local.gradient @ (local.theta - base.theta) >= 0
    return not points_onward and _is_further(local, base)


def _backtrack(local: QuadraticModel, base: QuadraticModel) -> Floats:
    """Where the slope along the step would be 0 if it were linear, but at most half way."""
    step = local.theta - base.theta
    rise, fall = max(float(base.gradient @ step), 0.0), -float(local.gradient @ step)
    return base.theta + step * np.clip(rise / (rise + fall), 0.1, 0.5)
