"""The method `mple`: the pseudo-likelihood's maximum, and what errors it can be given."""

import math

import numpy as np

from distmcml.arrays import Floats
from distmcml.errors import InputError
from distmcml.likelihood.initial_fit import InitialFit
from distmcml.likelihood.maxima import describe_others, pseudo_maxima
from distmcml.mcmc.monitor import Estimate, Outcome
from distmcml.models.protocols import ExponentialFamily, MarkovField, hessian_of
from distmcml.reasons import StopReason


def no_estimate(initial: InitialFit, message: str) -> Outcome:
    unknown = Estimate(np.full(len(initial.guess), math.nan))
    return Outcome(unknown, StopReason.NO_FINITE_ESTIMATE, message)


def require_pseudo_likelihood(model: ExponentialFamily) -> None:
    hessian = hessian_of(model)
    if hessian and (hessian.has_missing or not isinstance(model, MarkovField)):
        raise InputError(
            "With estimated decays or unobserved data, the method must be auto or exact, not mple."
        )


def _sandwich(model: object, theta: Floats, inverse: Floats) -> Floats | None:
    variance = model.pseudo_scores(theta).variance if isinstance(model, MarkovField) else None
    return None if variance is None else inverse @ variance @ inverse


def pseudo_outcome(model: ExponentialFamily, initial: InitialFit) -> Outcome:
    """With H for minus the Hessian and V for the variance of the score, the covariance is H⁻¹VH⁻¹.

    Where V cannot be estimated, it is given as H⁻¹, with a warning.
    """
    found = pseudo_maxima(model, initial) if hessian_of(model) else [initial.mple]
    if not found or (mple := found[0]) is None:
        return no_estimate(
            initial,
            "The pseudo-likelihood has no maximum, because neighbours and covariates predict some "
            "observations perfectly. The likelihood has one: use method 'auto'.",
        )
    inverse = np.linalg.inv(mple.information)
    covariance = _sandwich(model, mple.theta, inverse)
    notes = [
        "These naive standard errors are too small, because the pseudo-likelihood treats "
        "dependent observations as independent. Method 'auto' gives the MLE and its errors."
        if covariance is None
        else "These are sandwich standard errors, which allow for the dependence between "
        "neighbours. The naive ones of a regression on the neighbours are often too small."
    ]
    notes += ["There are so many dyads that a sample of them was used."] * initial.is_sample
    if others := [(model.transform.to_user(o.theta), mple.value - o.value) for o in found[1:] if o]:
        notes.append(describe_others("pseudo-likelihood", others))
    return Outcome(
        Estimate(mple.theta, inverse if covariance is None else covariance),
        StopReason.PSEUDO_LIKELIHOOD,
        "This maximises the pseudo-likelihood, not the likelihood.",
        tuple(notes),
    )
