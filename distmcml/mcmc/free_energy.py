"""The distribution of one slow statistic s, learnt in order to flatten it (Berg and Neuhaus 1992).

The range of s is cut at *knots*. A draw's *place* t is its s in units of knots, and it counts
toward the two nearest knots in proportion. If the mass near each knot is P_b, then chains under the
weight exp(W), with W_b = -log P_b, spend as long at every knot and so meet no barrier.
"""

import numpy as np

from distmcml import thresholds
from distmcml.arrays import Floats, log_sum_exp

_WIDEST_SHARE = 1 / 24
# Knots are this many standard deviations apart in a phase, and spread out at this rate from it.
_CLOSEST, _WIDENING = 0.8, 0.3
# The model's own distribution is added to the flat one in this proportion.
_NATURAL_SHARE = 1 / 3
# How steeply the log of the wanted mass falls at each knot outside the range that matters.
_FALL = 1.5


def place_knots(means: Floats, spreads: Floats) -> Floats:
    """Knots from the least of the phases' `means` to the greatest, closer together at each."""
    low, high = means.min(), means.max()
    spreads = np.maximum(spreads, (high - low) * 1e-4)
    knots = [low]
    while knots[-1] < high:
        near = (_CLOSEST * spreads + _WIDENING * np.abs(knots[-1] - means)).min()
        knots.append(knots[-1] + min(near, _WIDEST_SHARE * (high - low)))
    return np.array(knots)


class FreeEnergy:
    """An estimate of log P_b at each knot, and the weight that follows from it.

    Attributes
    ----------
    knots, log_masses : ndarray, shape (K,)
    low, high : int
        The first and last of the knots that matter. Chains are drawn away from the others.
    transits : ndarray, shape (replicas,)
        How often each replica has gone from one end of that range to the other.
    """

    def __init__(self, knots: Floats, replicas: int) -> None:
        self.knots, self.log_masses = knots, np.zeros(len(knots))
        self.low, self.high = 0, len(knots) - 1
        self.transits, self._sides = np.zeros(replicas, int), np.zeros(replicas)
        self._reached = np.outer([np.inf, -np.inf], np.ones(replicas))
        self._wanted: Floats = np.zeros(len(knots))
        # For each pair of neighbouring knots: the Q of `learn` lately and in all, and the draws.
        self._recent, self._flows, self._steps = np.zeros((3, len(knots) - 1))

    @property
    def log_weights(self) -> Floats:
        weights = self._wanted - self.log_masses
        return np.asarray(weights - weights[self.log_masses.argmax()])

    def places(self, values: Floats) -> Floats:
        return np.asarray(np.interp(values, self.knots, np.arange(len(self.knots))))

    def totals(self, places: Floats, amounts: Floats | float = 1.0) -> Floats:
        """The `amounts` of draws at these places, summed at each knot."""
        below, size = np.minimum(places.astype(int), len(self.knots) - 2), len(self.knots)
        upper = ((places - below) * amounts).ravel()
        lower = np.broadcast_to(amounts, places.shape).ravel() - upper
        sums = np.bincount(below.ravel(), lower, size) + np.bincount(below.ravel() + 1, upper, size)
        return np.asarray(sums, float)

    def means(self, places: Floats, amounts: Floats) -> Floats:
        """The mean of `amounts` at each knot. Between those that have draws it is interpolated."""
        counts, numbers = self.totals(places), np.arange(len(self.knots))
        seen = counts >= min(1, counts.max())
        means = self.totals(places, amounts)[seen] / counts[seen]
        return np.asarray(np.interp(numbers, numbers[seen], means))

    def count_transits(self, places: Floats) -> None:
        """Take in the next `places`, of shape (replicas, times)."""
        self._reached[0] = np.minimum(self._reached[0], places.min(axis=1, initial=np.inf))
        self._reached[1] = np.maximum(self._reached[1], places.max(axis=1, initial=-np.inf))
        margin = min(1.5, (self.high - self.low) / 4)
        sides = 1.0 * (places >= self.high - margin) - (places <= self.low + margin)
        for replica, row in enumerate(sides):
            ends = np.append(self._sides[replica], row[row != 0])
            self.transits[replica] += np.count_nonzero(ends[1:] * ends[:-1] < 0)
            self._sides[replica] = ends[-1]

    def learn(self, places: Floats, steps: int) -> None:
        """Improve the estimate from a run under the present weight.

        Parameters
        ----------
        places : ndarray, shape (replicas, times)
        steps : int
            Those that each replica took.

        Notes
        -----
        A histogram H gives the mass only once chains have crossed the range many times. Until then
        they flow toward where mass is lacking. For a diffusion, with n net crossings between two
        knots, and Q the sum over moves of their length times the part of it between those knots,

            log P_(b+1) - log P_b = log(H_(b+1) / H_b) + 2n/Q - (W_(b+1) - W_b),

        with a variance of about 4/Q. That needs equilibrium in the other directions only.
        """
        self.count_transits(places)
        passed = np.clip(places[..., None] - np.arange(len(self.knots) - 1), 0, 1)
        flows = np.einsum("rtk,rt->k", np.diff(passed, axis=1), np.diff(places, axis=1))
        drifts = 2 * (passed[:, -1] - passed[:, 0]).sum(axis=0) / (flows + 2)
        counts = self.totals(places)
        expected = places.size * np.exp(self._wanted - log_sum_exp(self._wanted))
        floor = 0.5 + 0.02 * counts.mean()
        slopes = np.diff(np.log((counts + floor) / (expected + floor))) + drifts
        self.log_masses[1:] += np.cumsum(slopes * (flows + 1) / (flows + 1 + self._recent))
        self._recent, self._flows = (self._recent + flows) / 2, self._flows + flows
        self._steps += (counts[1:] + counts[:-1]) / 2 * steps / places.shape[1]

    def unevenness(self, places: Floats) -> float:
        """The most by which the log of the draws at a knot that matters misses what was wanted."""
        expected = places.size * np.exp(self._wanted - log_sum_exp(self._wanted))
        gaps = np.log((self.totals(places) + 1) / (expected + 1))
        return float(np.abs(gaps[self.low : self.high + 1]).max())

    @property
    def is_connected(self) -> bool:
        """Whether the replicas' ranges overlap, so that all the masses are comparable."""
        lows, highs = self._reached[:, np.argsort(self._reached[0])]
        return bool((lows[1:] <= np.maximum.accumulate(highs)[:-1]).all())

    def aim(self) -> None:
        """Choose the range that matters, and the mass wanted at each knot.

        A knot matters if its share of the variance of s could exceed exp(-`NEGLIGIBLE_PHASE`),
        allowing two errors of its estimate. Transits are quickest if the mass is proportional to
        the root of the slowness.
        """
        if not self.is_connected or self._flows.sum() < len(self._flows):
            return
        logs = self.log_masses - log_sum_exp(self.log_masses)
        masses, numbers = np.exp(logs), np.arange(len(logs))
        squares = (self.knots - masses @ self.knots) ** 2
        resistances = np.append(0, np.cumsum(4 / (self._flows + 1)))
        errors = np.sqrt(np.abs(resistances - resistances[logs.argmax()]))
        variance = max(masses @ squares, np.diff(self.knots).min() ** 2)
        shares = logs + np.log1p(squares / variance) + 2 * errors
        self.low, self.high = numbers[shares > -thresholds.NEGLIGIBLE_PHASE][[0, -1]]
        self.low, self.high = max(self.low - 1, 0), min(self.high + 1, len(logs) - 1)
        outside = np.maximum(np.maximum(self.low - numbers, numbers - self.high), 0)
        slowness = np.log(self._slowness) / 2
        even = np.convolve(np.pad(slowness, 2, "edge"), np.ones(4) / 4, "valid")
        even = even[np.clip(numbers, self.low, self.high)] - _FALL * outside
        self._wanted = np.logaddexp(even - log_sum_exp(even), logs + np.log(_NATURAL_SHARE))

    @property
    def _slowness(self) -> Floats:
        """The steps in which a replica diffuses from each knot to the next, where that is known."""
        seen, numbers = self._steps >= 0.1 * self._steps.mean(), np.arange(len(self._steps))
        return np.asarray(
            np.interp(numbers, numbers[seen], (self._steps / (self._flows + 1))[seen])
        )

    @property
    def has_all_moved(self) -> bool:
        """Whether every replica has been over half of the range, so that none is trapped."""
        reached = np.clip(self._reached, self.low, self.high)
        return bool((reached[1] - reached[0] >= (self.high - self.low) / 2).all())

    def transit_steps(self) -> float:
        """About how many steps a replica needs to cross the range, from its speed so far."""
        return float(np.sqrt(self._slowness[self.low : self.high]).sum() ** 2)
