"""Control variates for a posterior: correct the umbrella's log Z̃ by slopes that are known better.

The slope of log Z̃ at θ is E u(X). Chains at a fixed θ measure it with the sampler's control
variates, which an umbrella cannot use. They do so at the 2p points m ± √p·L·e_i, where m and LLᵀ
are the posterior's mean and covariance. The umbrella's slopes there, less the measured ones, have a
mean of 0. The quadratic in θ that fits them best is taken from log Z̃.

An error δ(θ) in log Z̃ moves a normal posterior's mean by -LLᵀ·E ∇δ, and the mean over those points
gives E ∇δ exactly for any δ up to degree 4. So little of the umbrella's error is left.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from distmcml import thresholds
from distmcml.arrays import Floats, Integers
from distmcml.engine.batches import column, to_row
from distmcml.engine.pipeline import Pipeline, Span
from distmcml.engine.routine import Routine
from distmcml.mcmc import controls
from distmcml.mcmc.chain import STEPS_PER_CALL, Batch, ChainLayout, Rng, State, restart, spans
from distmcml.mcmc.monitor import Monitor
from distmcml.mcmc.qmc import StudentProposal
from distmcml.models.sampler import DATA
from distmcml.posterior.integral import Integral

# The half-width of the differences that give the umbrella's slopes, in standard deviations.
_NUDGE = 0.01
_LEAST_REPLICAS = 16


class Design(NamedTuple):
    """The points at which slopes are compared, in the coordinates z of θ = mean + root @ z."""

    mean: Floats
    root: Floats

    @property
    def _offsets(self) -> Floats:
        axes = np.eye(len(self.mean))
        return np.vstack([axes, -axes]) * len(axes) ** 0.5

    @property
    def points(self) -> Floats:
        return self.mean + self._offsets @ self.root.T

    @property
    def stencil(self) -> Floats:
        """The θ to either side of each point along each axis, of shape (2·2p·p, p)."""
        steps = _NUDGE * np.stack([self.root.T, -self.root.T])[:, None]
        return np.reshape(self.points[:, None] + steps, (-1, len(self.mean)))

    def terms(self, thetas: Floats) -> Floats:
        """The K terms of a quadratic without a constant, of shape (n, K)."""
        z = np.linalg.solve(self.root, (thetas - self.mean).T).T
        rows, columns = np.triu_indices(len(self.mean))
        return np.hstack([z, z[:, rows] * z[:, columns]])

    @staticmethod
    def slopes(values: Floats) -> Floats:
        """Those in z of functions with `values` on the stencil, along the last axis."""
        above, below = np.split(values, 2, axis=-1)
        return np.asarray((above - below) / (2 * _NUDGE))

    @property
    def solver(self) -> Floats:
        """What takes slopes to the coefficients of the `terms`, of shape (2p·p, K)."""
        return np.linalg.pinv(self.slopes(self.terms(self.stencil).T))


def _pooled(batches: Floats, count: int) -> Floats:
    """Join `batches`, of shape (n, replicas, k), into about `count` of about one length.

    The first of the k columns is a batch's length.
    """
    starts = np.cumsum(batches[:, 0, 0]) - batches[:, 0, 0]
    numbers = starts * count // batches[:, 0, 0].sum()
    return np.add.reduceat(batches, np.unique(numbers, return_index=True)[1])


class MeansTask(NamedTuple):
    """A round at each of `thetas`, which are dealt to the chains in turn.

    Steps are numbered from `first`, and those below 0 are burn-in. The batch has the sums of
    (1, u, c) over stretches of the others, of shape (stretches, the chain's replicas, 1 + p + q).
    """

    thetas: Floats
    chains: int
    restarts: bool
    first: int
    steps: int

    @property
    def is_uneven(self) -> bool:
        return bool(len(self.thetas) % self.chains)

    def _sums(self, sampler: Any, field: Any, theta: Floats, rng: Rng) -> Floats:
        pieces, replicas = [], len(self.thetas) * sampler.replicas
        for _, steps in spans(0, self.steps, STEPS_PER_CALL):
            values, found = sampler.advance_controlled(field, theta, theta, steps, rng)
            rows = np.hstack([np.ones_like(values[:, :1]), values, found]).transpose(0, 2, 1)
            pieces.append(_pooled(rows, count := controls.count_batches(found.shape[1], replicas)))
        return _pooled(np.concatenate(pieces), count)

    def run(self, sampler: Any, index: int, state: State, rng: Rng) -> Batch:
        found = []
        for slot in range(index, len(self.thetas), self.chains):
            theta, name = self.thetas[slot], f"design {slot}"
            if self.restarts:
                state[name] = restart(sampler, slot, (DATA,), theta)
            if self.first >= 0:
                found.append(self._sums(sampler, state[name], theta, rng))
                continue
            for _, steps in spans(0, self.steps, STEPS_PER_CALL):
                sampler.advance(state[name], theta[None], steps, rng)
        return to_row(sums=np.hstack(found) if found else np.zeros(1))


class Correction(NamedTuple):
    """The quadratic that is taken from log Z̃, and the errors of its K coefficients.

    Attributes
    ----------
    terms : ndarray, shape (N, K)
        At the quadrature's points, less those at the centre.
    coefficients : ndarray, shape (K,)
    by_group, by_replica : ndarray, shape (n, K)
        What each group of the umbrella's draws, and each measuring replica, adds to their error.
    """

    terms: Floats
    coefficients: Floats
    by_group: Floats
    by_replica: Floats

    @property
    def is_chance(self) -> bool:
        """Whether the two kinds of chain agree. If not, those at some point are trapped."""
        variances = (self.by_group**2).sum(axis=0) + (self.by_replica**2).sum(axis=0)
        return bool((self.coefficients**2 <= thresholds.SLOPES_AGREE**2 * variances).all())

    def errors(self, found: Integral, points: Floats) -> tuple[Floats, Floats]:
        """What each group and each replica adds to the errors of the mean and the log evidence."""
        deviations = np.column_stack([points - found.precision.mean, -np.ones(len(points))])
        response = self.terms.T @ (deviations * found.weights[:, None])
        plain = np.column_stack([found.contributions, found.influence])
        return plain - self.by_group @ response, self.by_replica @ response


class _Variances(NamedTuple):
    """Those of the posterior's mean, summed in its own metric: the umbrella's alone, what the
    correction leaves of that, what it adds, and the rest."""

    plain: float
    left: float
    added: float
    rest: float


class SlopeControls:
    """The chains at the design's points, and the choice between their steps and the umbrella's.

    Parameters
    ----------
    layout : ChainLayout
        That of chains with one θ.
    cost : float
        How many times as much their steps cost with control variates.
    window : int
        The steps in which they forget their start.

    Attributes
    ----------
    length : int
        The steps of each replica so far.
    """

    def __init__(
        self, layout: ChainLayout, cost: float, posterior: StudentProposal, window: int
    ) -> None:
        self.design = Design(posterior.mean, np.linalg.cholesky(posterior.cov))
        count, each = len(self.design.points), layout.replicas_per_chain
        slots = np.arange(count * max(layout.chains // count, -(-_LEAST_REPLICAS // each)))
        self._thetas, self._layout = self.design.points[slots % count], layout
        by_chain = np.argsort(slots % layout.chains, kind="stable")
        self._point_of: Integers = np.repeat(by_chain % count, each)
        self._step_cost, self._window = cost * layout.cost * len(slots), window
        load = cost * -(-len(slots) // layout.chains)
        self._per_round = max(1, int(layout.steps_per_round / load))
        self._batches: list[Floats] = []
        self._variances: _Variances | None = None
        self.length = 0

    def extend(self, length: int, monitor: Monitor) -> Routine[None]:
        def task(span: Span) -> MeansTask:
            restarts = span.first == -self._window
            return MeansTask(self._thetas, self._layout.chains, restarts, span.first, span.steps)

        burn = range(0 if self.length else -self._window, 0)
        for due in Pipeline(self._layout.chains).rounds(
            burn, self._per_round, task, monitor.progress
        ):
            _ = yield due
        pipeline = self._layout.pipeline(self._window, self._per_round)
        for due in pipeline.rounds(
            range(self.length, length), self._per_round, task, monitor.progress
        ):
            batches = (yield due)[: len(self._thetas)]
            sums = np.hstack([column(each, "sums")[0] for each in batches])
            joined = np.concatenate([*self._batches, sums])
            self._batches = [_pooled(joined, 4 * self._count_batches(sums))]
        self.length = length

    def _count_batches(self, sums: Floats) -> int:
        return controls.count_batches(sums.shape[2] - 1 - len(self.design.mean), sums.shape[1])

    def _by_point(self, values: Floats) -> Floats:
        """The mean over each point's replicas of `values`, of shape (replicas, p)."""
        return np.array(
            [values[self._point_of == j].mean(axis=0) for j in range(2 * values.shape[1])]
        )

    def _means(self) -> Floats:
        """Each replica's mean of u, less what its control variates explain."""
        (kept,), size = self._batches, len(self.design.mean)
        batches = _pooled(kept, self._count_batches(kept)).transpose(1, 0, 2)
        lengths, sums = batches[0, :, 0], batches[..., 1:].copy()
        means = sums.sum(axis=1) / self.length
        # All points share the coefficients, so each is taken about its own mean.
        sums[..., :size] -= self._by_point(means[:, :size])[self._point_of, None] * lengths[:, None]
        factors = controls.cross_fitted(controls.moments_of(sums, lengths), size, len(lengths))
        share = controls.retained_share(len(means) * self.length / self._window)
        return np.asarray(
            means[:, :size] - share * np.einsum("rq,rqp->rp", means[:, size:], factors)
        )

    def correction(self, thetas: Floats, sums: Floats, scales: Floats) -> Correction:
        """At `thetas`, of which the last is the centre. Before any step it only shows the gain.

        `sums` are the groups' terms of Z̃ on the stencil, over exp(`scales`).
        """
        design, totals, groups = self.design, sums.sum(axis=0), len(sums)
        solver, terms = design.solver, design.terms(thetas)
        terms, size = terms[:-1] - terms[-1], len(design.mean)
        by_group = design.slopes(sums / totals) @ solver * (groups / (groups - 1)) ** 0.5
        if not self.length:
            return Correction(terms, np.zeros(terms.shape[1]), by_group, by_group[:0])
        slopes = self._means() @ design.root
        means, each = self._by_point(slopes), len(slopes) / (2 * size)
        gaps = design.slopes(scales + np.log(totals)) - means.ravel()
        deviations = (slopes - means[self._point_of]) / (each * (each - 1)) ** 0.5
        by_point = solver.reshape(2 * size, size, -1)[self._point_of]
        by_replica = np.einsum("rp,rpk->rk", deviations, by_point)
        return Correction(terms, gaps @ solver, by_group, by_replica)

    def with_errors(self, found: Integral, correction: Correction, points: Floats) -> Integral:
        """An integral of the corrected log Z̃, with the errors that the correction leaves."""
        left, added = correction.errors(found, points)
        parts = [rows.T @ rows for rows in (found.contributions, left[:, :-1], added[:, :-1])]
        rest, inverse = found.precision.mc_cov - parts[0], np.linalg.inv(found.precision.cov)
        self._variances = _Variances(*(float(np.sum(inverse * each)) for each in (*parts, rest)))
        if not self.length:
            return found
        batches = min(len(left), len(added) - len(self.design.points))
        return found._replace(
            precision=replace(found.precision, mc_cov=rest + sum(parts[1:]), batches=batches),
            contributions=left[:, :-1],
            influence=left[:, -1],
            evidence_qmc_error=float(np.hypot.reduce([found.evidence_qmc_error, *added[:, -1]])),
        )

    def pays(self, spent: float) -> bool:
        """Whether the same error would cost less with them, if the umbrella has cost `spent`."""
        if self._variances is None:
            return True
        plain, left, added, _ = self._variances
        own = added * self.length * self._step_cost
        return bool(np.sqrt(left * spent) + np.sqrt(own) < np.sqrt(plain * spent))

    def length_wanted(self, spent: float, shortfall: float) -> int:
        """The steps that go best with an umbrella that has cost `spent`; or fewer, if those would
        divide the variance by the `shortfall`. Variances a/m + b/n are least at n/m = √(b/a)."""
        if not self.length or self._variances is None:
            return int(max(self._window, spent / self._step_cost / 16))
        _, left, added, rest = self._variances
        best = (added * spent / (left * self.length * self._step_cost + 1e-300)) ** 0.5
        room = (left + added + rest) / (thresholds.OVERSHOOT * max(shortfall, 1)) - left - rest
        enough = added / room if room > 0 else np.inf
        return int(self.length * min(best, enough, thresholds.GROWTH_RANGE[1]))
