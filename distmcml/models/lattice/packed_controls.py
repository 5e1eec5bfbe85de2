"""The weights g of a packed binary field's control variates; see `residuals`."""

import numpy as np

from distmcml.arrays import Array, Floats, frozen
from distmcml.graphs.adjacency import Adjacency
from distmcml.models.lattice.kernels import BinaryLayout
from distmcml.models.lattice.residuals import ResidualWeights

NO_RESIDUALS = ResidualWeights(np.zeros(0), frozen(np.zeros((0, 0), np.float32)))
_MEAN_FIELD_STEPS, _MAX_MEAN_FIELD_SITES = 24, 2**17


def _logistic(log_odds: Floats) -> Floats:
    return (1 + np.tanh(log_odds / 2)) / 2


class PackedControls:
    """The change statistics, which make the pseudo-likelihood's score, and their local responses.

    The best g_i is the change that y_i makes to all future sums of a statistic. Where covariates
    leave some patches undecided and others fixed, that is far larger in the first. One term of the
    mean-field linear response, Σ_j w_ij·μ_j·(1 - μ_j)·Δ_j for each change statistic Δ, has much of
    the difference.
    """

    def __init__(self, layout: BinaryLayout, data: Array) -> None:
        self._layout, self._data = layout, data
        self._columns = frozen(layout.columns.astype(np.float32))
        has_covariates = len(layout.columns) > 1 + layout.has_intercept
        self._has_responses = has_covariates and len(data) <= _MAX_MEAN_FIELD_SITES
        self._last = b"", self._columns

    def _with_responses(self, natural: Floats) -> Array:
        (key, columns), layout = self._last, self._layout
        if key != natural.tobytes():
            weights = layout.weights if len(layout.weights) else None
            graph = Adjacency(layout.bounds[::2].astype(np.int64), layout.neighbours, weights)
            levels, means = natural[:-1] @ layout.columns, self._data.astype(float)
            for _ in range(_MEAN_FIELD_STEPS):
                around = graph.neighbour_sums(means)
                means = (means + _logistic(levels + natural[-1] * around)) / 2
            changes = [*layout.columns[:-1], around]
            responses = [graph.neighbour_sums(means * (1 - means) * each) for each in changes]
            columns = frozen(np.vstack([layout.columns, responses]).astype(np.float32))
            self._last = natural.tobytes(), columns
        return columns

    def at(self, natural: Floats, sampled: Floats | None = None) -> ResidualWeights:
        """For these natural parameters, with the responses at those that are `sampled`, if any."""
        if self._has_responses and sampled is not None:
            return ResidualWeights(natural, self._with_responses(sampled))
        return ResidualWeights(natural, self._columns)
