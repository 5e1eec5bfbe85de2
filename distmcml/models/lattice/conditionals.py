"""Each site's probability given its neighbours, from which the pseudo-likelihood is made."""

import numpy as np

from distmcml.arrays import Array, Floats
from distmcml.models.lattice.potentials import Potentials
from distmcml.models.lattice.region import Region
from distmcml.models.protocols import PseudoScores
from distmcml.precision.matrices import is_singular, whitener

# The sum over neighbourhoods needs many that do not overlap.
_MIN_NEIGHBOURHOODS = 15


def pseudo_scores(
    region: Region, potentials: Potentials, labels: Array, theta: Floats
) -> PseudoScores:
    """For a complete field, whose `potentials` are right at θ.

    Site i's score s_i has mean 0 given all other sites, and depends only on its neighbours. So the
    scores of sites that are not neighbours are uncorrelated at any dependence, and

        V = Σ_i Σ_(j = i or j ~ i) s_i·s_jᵀ

    estimates the variance of their sum.
    """
    loads = np.vstack([potentials.natural(theta), potentials.readout[: len(theta)]])
    terms, indicators = (
        potentials.by_class(loads)[potentials.kinds],
        np.eye(potentials.classes)[labels],
    )
    for graph, tie in zip(region.graphs, potentials.by_graph(loads).T, strict=True):
        terms += (graph.matrix() @ indicators)[..., None] * tie
    logs = terms[..., 0] - np.logaddexp.reduce(terms[..., 0], axis=1, keepdims=True)
    slopes = terms[..., 1:] - np.einsum("nk,nkp->np", np.exp(logs), terms[..., 1:])[:, None]
    scores = slopes[np.arange(len(labels)), labels]
    spread = (slopes * np.exp(logs / 2)[..., None]).reshape(-1, len(theta))
    information = spread.T @ spread
    is_local = region.size**2 >= _MIN_NEIGHBOURHOODS * (region.size + 2 * region.graph.pairs)
    variance = _variance(region, scores, information) if is_local else None
    return PseudoScores(float((logs * indicators).sum()), scores.sum(axis=0), information, variance)


def _variance(region: Region, scores: Floats, information: Floats) -> Floats | None:
    """Neighbours' scores can nearly cancel, so no eigenvalue of V is put below its own error."""
    if is_singular(information):
        return None
    white = whitener(information)
    own = scores @ white.T
    around = own + (region.graph.matrix() != 0) @ own
    values, axes = np.linalg.eigh(own.T @ around)
    errors = (2 * len(own)) ** 0.5 * ((own @ axes) * (around @ axes)).std(axis=0)
    root = np.linalg.solve(white, axes) * np.sqrt(np.maximum(values, errors))
    return np.asarray(root @ root.T)
