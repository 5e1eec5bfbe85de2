"""A mixed model's mean responses, averaged over new random effects by quadrature."""

from typing import Any

import numpy as np

from distmcml.arrays import Floats
from distmcml.models.conditionals import ClosedForm
from distmcml.models.glmm.model import GLMM
from distmcml.models.glmm.parameters import DISPERSION, FIXED, ZERO
from distmcml.models.glmm.rows import ResponseLaw, Rows
from distmcml.models.transform import LinearTransform
from distmcml.prediction.uncertainty import Uncertainty

_STEP = 1e-3


def law_of(result: Any, model: GLMM) -> Uncertainty:
    """Its θ are the user's parameters."""
    parameters, basis = model.parameters, np.eye(len(model.names))
    for role, own in ((FIXED, parameters.basis), (ZERO, parameters.zero_basis)):
        basis[np.ix_(*[parameters.has_role(role)] * 2)] = own
    law = Uncertainty.of(result, LinearTransform.scaling(model.names, basis))
    return law._replace(theta=np.array(result.params), root=basis @ law.root)


def _averaged(law: ResponseLaw, eta: Floats, spread: Floats) -> Floats:
    """E μ(η + s·Z), for s² = `spread` and a standard normal Z. The trapezoid rule gives it to six
    digits or more."""
    sds, link = np.sqrt(spread), law.family.link.name
    widest = 0.0 if link == "identity" else float(sds.max(initial=0))
    step = 0.7 / max(1, widest)
    last = int((7 + widest * (link == "log")) / step) if widest else 0
    weights = np.exp(-((nodes := step * np.arange(-last, last + 1)) ** 2) / 2)
    total = np.zeros(len(eta))
    for node, weight in zip(nodes, weights / weights.sum(), strict=True):
        total += weight * law.mean(eta + sds * node)
    return total


def over_new_effects(model: GLMM, rows: Rows, share: float = 1.0) -> ClosedForm:
    """The mean response, averaged over random effects with `share` of their covariance.

    Its derivative in s² is half its second derivative in η.
    """
    parameters = model.parameters

    def values(params: Floats) -> Floats:
        parts = parameters.split(params)
        return _averaged(
            rows.law(parameters.family, parts),
            rows.fixed_predictor(parts),
            share * rows.spread(parts),
        )

    def slopes(params: Floats) -> Floats:
        parts, step, (one, two) = (
            parameters.split(params),
            _STEP * parameters.scale,
            parameters.user_pairs,
        )
        law, eta, spread = (
            rows.law(parameters.family, parts),
            rows.fixed_predictor(parts),
            share * rows.spread(parts),
        )
        below, at, above = (_averaged(law, eta + k * step, spread) for k in (-1, 0, 1))
        by_spread = share * (below - 2 * at + above) / (2 * step**2) * (model.link != "identity")
        variances, is_variance = np.diag(parts.covariance), one == two
        shared = (
            rows.loads @ parts.covariance * rows.loads / np.where(variances > 0, variances, np.inf)
        )
        own = (
            rows.loads[:, one]
            * rows.loads[:, two]
            * np.where(is_variance, 1, 2 * np.sqrt(variances[one] * variances[two]))
        )
        own[:, is_variance] = np.where(variances > 0, shared, own[:, is_variance])
        found = [((above - below) / (2 * step))[:, None] * rows.matrix, by_spread[:, None] * own]
        if parameters.has_role(DISPERSION).any():
            ends = (
                _averaged(law._replace(dispersion=law.dispersion * (1 + k * _STEP)), eta, spread)
                for k in (1, -1)
            )
            found.append(np.subtract(*ends)[:, None] / (2 * _STEP * law.dispersion))
        return np.hstack([*found, -(law.extra * at)[:, None] * rows.zero_matrix])

    return ClosedForm(values, slopes)
