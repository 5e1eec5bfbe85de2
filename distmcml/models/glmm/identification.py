"""Refusals of mixed models whose parameters the data could not tell apart."""

import math
from itertools import combinations

import numpy as np

from distmcml.arrays import Array, Floats, distinct_rows
from distmcml.errors import InputError
from distmcml.files.account import some
from distmcml.models.design import INTERCEPT
from distmcml.models.glmm.columns import Effect
from distmcml.models.glmm.family import Family
from distmcml.models.glmm.responses import Response

_MAX_VARIANCES = 20


def require_informative(response: Response, family: Family, is_inflated: bool) -> None:
    counts, trials = (each[response.trials * response.weights > 0] for each in response[:2])
    if family.support == "binary" and trials.max() <= 1 and (family.dispersion or is_inflated):
        lost = (
            "extra zeros from the others" if is_inflated else f"{family.dispersion} from the mean"
        )
        raise InputError(
            f"Outcomes of one trial cannot tell {lost}. Write the response as cbind(successes, "
            "failures), or fit the plain family bernoulli."
        )
    if is_inflated and not family.has_zeros and not counts.any():
        raise InputError("Every response is 0, so a hurdle model has nothing to fit beyond that.")


def require_identified(terms: list[list[Effect]], trials: Floats, family: Family) -> None:
    """`trials` is 0 in the rows that do not count."""
    effects = [effect for term in terms for effect in term]
    if len(effects) > _MAX_VARIANCES:
        raise InputError(
            f"The formula has {len(effects)} variances, and the limit is {_MAX_VARIANCES}. Drop "
            "some random terms."
        )
    for effect in effects:
        if not effect.values[trials > 0].any():
            raise InputError(f"The term {effect.covariate} is 0 in every row. Drop it.")
        if np.bincount(effect.codes, trials).max() > 1 or effect.covariate != INTERCEPT:
            continue
        if family.support == "binary":
            raise InputError(
                f"Each level of the grouping {effect.grouping!r} has one binary outcome, which "
                "says nothing of its variance. Drop that random term."
            )
        if family.is_normal:
            raise InputError(
                f"Each level of the grouping {effect.grouping!r} has one row, so its variance "
                "cannot be told from sigma. Drop that random term."
            )
    for one, other in combinations(effects, 2):
        if _are_alike(one, other):
            raise InputError(
                f"The random terms {one.term} and {other.term} group the rows in the same way, "
                "so their variances cannot be told apart. Drop one of them."
            )


def require_estimable(term: list[Effect], loads: Floats, kept: Array, has_sigma: bool) -> None:
    """A level's rows show Z·Σ·Zᵀ, and for a Gaussian response that plus σ²·I. Over the levels, this
    must determine Σ. `loads` are the term's orthogonal columns, in the rows that are `kept`."""
    width, codes = len(term), term[0].codes[kept]
    if width == 1:
        return
    squares = np.array([[np.bincount(codes, one * two) for two in loads.T] for one in loads.T]).T
    one, two = np.tril_indices(width)
    gram = np.einsum("jik,jlm->ilkm", squares, squares)
    gram = gram[one, two][:, one, two] + gram[one, two][:, two, one]
    if has_sigma:
        shared = math.sqrt(2) * squares.sum(axis=0)[one, two]
        gram -= np.outer(shared, shared) / len(codes)
    values = np.linalg.eigvalsh(gram)
    if values[0] < 1e-12 * values[-1]:
        raise InputError(
            f"The rows of each level of {term[0].grouping} vary too little in "
            f"{some([each.covariate for each in term if each.covariate != INTERCEPT])} to tell "
            "that term's variances and correlations apart. Drop a random slope."
        )


def require_unspanned(effect: Effect, kept: Array, fixed: Floats) -> None:
    """`fixed` has orthogonal columns of mean square 1."""
    if len(effect.labels) > fixed.shape[1]:
        return
    own = ((effect.codes[:, None] == np.arange(len(effect.labels))) * effect.values[:, None])[kept]
    if np.abs(own - fixed @ (fixed.T @ own) / len(own)).max() <= 1e-8 * np.abs(own).max():
        raise InputError(
            f"The fixed effects already give each level of {effect.grouping} its own value, so "
            f"var({effect.term}) says nothing. Drop one or the other."
        )


def _are_alike(one: Effect, other: Effect) -> bool:
    if len(one.labels) != len(other.labels):
        return False
    first, second = (e.values / e.values[np.abs(e.values).argmax()] for e in (one, other))
    if not np.allclose(first, second):
        return False
    return len(distinct_rows(np.column_stack([one.codes, other.codes]))[0]) == len(one.labels)
