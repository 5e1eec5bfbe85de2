"""Control variates: take from a mean what functions with a known mean of 0 can explain of it.

For c(X) with E c = 0, the mean of u - Bᵀc estimates E u whatever B is. The best B is that of the
regression of the means of long batches, since it is their variance that counts. Fitting it to the
same draws would bring a bias. So the replicas are dealt into folds, and each fold's B is fitted to
the others, which are independent of it.
"""

from typing import NamedTuple

import numpy as np

from distmcml import thresholds
from distmcml.arrays import Array, Floats
from distmcml.models.sampler import ControlledSampler
from distmcml.precision.batching import regroup
from distmcml.precision.matrices import whiten_span

_FOLDS = 16
# A short run understates the gain, since its coefficients are rough.
_POOR_GAIN = 0.8


class Controlled(NamedTuple):
    """The mark of an estimate whose control variates were worth their `cost`."""

    cost: float


def pays(gain: float, cost: float) -> bool:
    """Whether so many times less variance may be worth so many times the work."""
    return gain > _POOR_GAIN * cost


def count_batches(controls: int, replicas: int) -> int:
    """Those of each replica, to which the coefficients are fitted."""
    return -(-thresholds.BATCHES_PER_CONTROL * controls // replicas)


def moments_of(batches: Floats, length: int | Floats = 1) -> Floats:
    """Each replica's sums of products of (length, row)/√length, so that a batch of any length
    weighs the same. `batches` has sums over `length` steps, in the shape (replicas, n, k)."""
    lengths = np.broadcast_to(np.reshape(length, (-1, 1)), (*batches.shape[:2], 1))
    rows = np.concatenate([lengths, batches], axis=2)
    return np.asarray(rows.transpose(0, 2, 1) @ (rows / lengths))


def cross_fitted(moments: Floats, responses: int, batches: int) -> Floats:
    """Each replica's coefficients B, of shape (replicas, q, responses).

    Parameters
    ----------
    moments : ndarray, shape (replicas, 1 + responses + q, 1 + responses + q)
        From `moments_of`, for batches that have the responses and then the controls.
    batches : int
        How many of them each replica has. With too few in all, B is 0.

    Notes
    -----
    A little is added to the controls' variances, as one more batch might. That tames a combination
    of them which happened to vary only in the fold that is left out.
    """
    folds, first = np.arange(len(moments)) % _FOLDS, 1 + responses
    total = moments.sum(axis=0)
    white = whiten_span(_centred(total)[responses:, responses:])
    found = np.zeros((len(moments), len(total) - first, responses))
    ridge = np.eye(len(white)) / (batches * len(moments))
    for fold in range(min(_FOLDS, len(moments))):
        if batches * (folds != fold).sum() > 2 * len(white) + 2:
            scatter = _centred(total - moments[folds == fold].sum(axis=0))[responses:]
            square = white @ scatter[:, responses:] @ white.T + ridge
            found[folds == fold] = white.T @ np.linalg.solve(square, white @ scatter[:, :responses])
    return found


def _centred(moments: Floats) -> Floats:
    return moments[1:, 1:] - np.outer(moments[0, 1:], moments[0, 1:]) / moments[0, 0]


def retained_share(effective_draws: float) -> float:
    """The share of Bᵀc that is taken away, in a run worth so many draws without it.

    A run of n effective draws knows nothing of states that are rarer than 1/n, and those may be
    just where the controls fail. So an error of a few times 1/n standard deviations is left in,
    which is of the usual kind, and is measured.
    """
    return max(0.0, 1 - thresholds.UNSEEN_DRAWS / effective_draws**0.5)


def fit_to_cells(cells: Floats, controls: Floats, complete: int) -> Floats:
    """Each replica's B, of shape (replicas, q, p).

    Parameters
    ----------
    cells, controls : ndarray, shapes (replicas, blocks, p) and (replicas, blocks, q)
        Sums of u and of c over blocks of time.
    complete : int
        How many of the blocks are full. The batches are as long as their number allows.
    """
    both = np.concatenate([cells, controls], axis=2)[:, :complete]
    batches = regroup(both, max(1, complete // count_batches(controls.shape[2], len(cells))))
    return cross_fitted(moments_of(batches), cells.shape[2], batches.shape[1])


def weighted_slopes(
    sampler: ControlledSampler, state: Array, psi: Floats, theta: Floats, nudges: Floats, seed: int
) -> tuple[Floats, Floats]:
    """w·(-∂c/∂θ) one step on from each replica, of shape (replicas, q, p); and w = exp((θ - ψ)·u).

    They are differences along the rows of `nudges`. One `seed` gives the same step each time.
    """
    found = [
        sampler.advance_controlled(state.copy(), psi, at, 1, np.random.default_rng(seed))
        for at in (theta, *(theta + nudges))
    ]
    weights = np.exp((theta - psi) @ found[0][0][0])
    differences = np.array([found[0][1][0] - controls[0] for _, controls in found[1:]])
    return differences.T @ np.linalg.inv(nudges).T * weights[:, None, None], weights
