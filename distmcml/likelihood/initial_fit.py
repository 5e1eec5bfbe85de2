"""What is settled before any sampling: the independence fit, a start, and whether an MLE exists."""

from typing import NamedTuple

import numpy as np

from distmcml.arrays import Floats
from distmcml.errors import InputError
from distmcml.likelihood import existence
from distmcml.likelihood.pseudo import pseudo_likelihood
from distmcml.mcmc import newton
from distmcml.mcmc.newton import QuadraticModel
from distmcml.models import protocols
from distmcml.models.protocols import ChangeStatistics, ExponentialFamily

# Marquardt's, as a share of the information's diagonal.
_DAMPING = 1e-6


class InitialFit(NamedTuple):
    """What the methods start from, in working parameters.

    Attributes
    ----------
    reference : QuadraticModel
        The best fit without dependence, and its exact log-likelihood.
    mple : QuadraticModel or None
        The pseudo-likelihood's maximum, with any decays at their starts.
    is_sample : bool
        Whether that is from a sample of the dyads.
    metric : ndarray, shape (p, p)
        The norm of the trust region.
    recession : ndarray or None
        A direction, in the user's parameters, along which the likelihood rises for ever.
    is_absolute : bool
        If not, log-likelihoods are known only less that of the reference.
    local_start : ndarray or None
        Where the search must climb from, since there may be several maxima.
    """

    reference: QuadraticModel
    mple: QuadraticModel | None
    is_sample: bool
    metric: Floats
    recession: Floats | None
    is_absolute: bool = True
    local_start: Floats | None = None

    @property
    def guess(self) -> Floats:
        return (self.mple or self.reference).theta if self.local_start is None else self.local_start


def padded_with_decays(point: QuadraticModel, parameters: int) -> QuadraticModel:
    more = 0, parameters - len(point.theta)
    theta, gradient, information = (
        np.pad(a, more) for a in (point.theta, point.gradient, point.information)
    )
    return QuadraticModel(theta, point.value, gradient, information)


def _maximise(design: ChangeStatistics, start: Floats) -> tuple[QuadraticModel, bool]:
    """Where a variable has many values, one may be so rare at the start that there is almost no
    curvature toward it, and Newton's step leaps. Short, damped steps then find a nearer start."""
    objective = pseudo_likelihood([design])
    point, is_found = newton.maximise(objective, start)
    if is_found or design.alternatives == 1:
        return point, is_found

    def damped(theta: Floats) -> QuadraticModel:
        found = objective(theta)
        ridge = _DAMPING * np.diag(np.diag(found.information))
        return found._replace(information=found.information + ridge)

    return newton.maximise(objective, newton.maximise(damped, start, np.eye(len(start)))[0].theta)


def _maximise_roughly(design: ChangeStatistics) -> tuple[QuadraticModel, bool]:
    """Large offsets leave Newton's method no curvature to go by, so they come in by stages."""
    largest = np.abs(design.offsets).max(initial=1)
    theta: Floats = np.zeros(design.changes.shape[1])
    for halvings in range(int(np.log2(largest)), -1, -1):
        scaled = design._replace(offsets=design.offsets / 2**halvings)
        point, is_found = _maximise(scaled, theta)
        theta = 2 * point.theta * is_found
    return point, is_found


def initial_fit(model: ExponentialFamily, thorough: bool = False) -> InitialFit:
    """Fit what needs no sampling. With `thorough`, the MPLE is wanted for its own sake."""
    if not thorough and isinstance(model, protocols.KnownReference):
        theta, loglik, gradient, information, metric = model.reference_point()
        is_absolute = not np.isnan(loglik)
        start = QuadraticModel(theta, loglik if is_absolute else 0.0, gradient, information)
        return InitialFit(start, None, False, metric, None, is_absolute)
    basis = model.transform.basis
    if not isinstance(model, protocols.PseudoLikelihood):
        raise InputError("This model has no pseudo-likelihood. Use method 'auto'.")
    design = model.change_statistics(thorough and not model.is_independent)
    metric, linear = model.trust_metric(design), design.changes.shape[1]
    is_free, theta = ~model.dependence[:linear], np.zeros(linear)
    exact = pseudo_likelihood(model.independent_changes(design))
    if not is_free.any():
        plain, has_plain = exact(theta[is_free]), True
    else:
        # The changes at hand are few, and bring the exact fit, which may be costly, near its end.
        near, is_near = _maximise_roughly(design._replace(changes=design.changes[:, is_free]))
        plain, has_plain = newton.maximise(exact, near.theta * is_near)
    theta[is_free] = plain.theta
    if model.is_independent:
        reference, mple, has_mple = plain, plain, has_plain
    else:
        reference = pseudo_likelihood([design])(theta)._replace(value=plain.value)
        mple, has_mple = _maximise(design, theta)
    recession = None if has_plain else existence.independent_recession(model, basis, design)
    if recession is None and not has_mple:
        recession = existence.recession_direction(model, basis, design, metric[:linear, :linear])
    reference, mple = (
        padded_with_decays(reference, len(metric)),
        padded_with_decays(mple, len(metric)),
    )
    is_sample = design.is_sample and not model.is_independent
    is_absolute = not np.isnan(protocols.reference_error_of(model))
    return InitialFit(
        reference, mple if has_mple else None, is_sample, metric, recession, is_absolute
    )
