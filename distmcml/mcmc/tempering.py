"""Simulated tempering: each replica (X, I) is at one of many particles θ_I, and moves among them.

A *move* is steps 1 and 2 of Atchadé et al.'s (2013) algorithm 2.2: X is updated at θ_I, and I is
drawn with P(I = k) ∝ exp(θ_k·u(X) - w_k). Their weights c(k) are the w_k here.
"""

import mmap
from typing import NamedTuple, cast

import numpy as np

from distmcml.arrays import Array, Floats
from distmcml.engine.batches import gather, to_row
from distmcml.engine.routine import Round, Routine, with_successors
from distmcml.mcmc.chain import Batch, ModelChain, Rng, State, assign_inits, spans
from distmcml.mcmc.kernels import move_particles
from distmcml.mcmc.logz_surface import LogZSurface, sum_terms
from distmcml.models.sampler import DATA, PerReplicaSampler
from distmcml.progress import Progress


class PerReplicaChain(ModelChain):
    """A `ModelChain` for tasks under which each replica has its own θ."""

    def prepare(self) -> None:
        super().prepare()
        sampler, rng = cast(PerReplicaSampler, self._sampler), np.random.default_rng(0)
        thetas = np.zeros((sampler.per_replica.replicas, self._parameters))
        state = sampler.start(np.full(len(thetas), DATA), thetas[0])
        sampler.advance_per_replica(state, thetas, 1, rng)
        one, square = np.zeros(1), np.zeros((1, 1))
        sum_terms(square, one, square, one)
        move_particles(square, square, one, one, np.zeros(1, int), np.zeros(1))


def _log_sum_rows(terms: Floats) -> Floats:
    top = terms.max(axis=1)
    return top + np.log(np.exp(terms - top[:, None]).sum(axis=1))


def _mapped_zeros(rows: int, columns: int) -> Floats:
    """Outside the C heap, where large arrays that pass between threads would leave holes."""
    pages = mmap.mmap(-1, 4 * rows * columns, access=mmap.ACCESS_COPY)
    return np.frombuffer(pages, np.float32).reshape(rows, columns)


class Umbrella(NamedTuple):
    """The law of (X, I) that is proportional to exp(θ_I·u(X) - w_I).

    With w_k = log Z̃(θ_k) all particles are visited equally (Atchadé et al. 2013, equation 2.2).

    Attributes
    ----------
    particles : ndarray, shape (K, p)
        The θ_k.
    log_z : ndarray, shape (K,)
        The w_k, which estimate log Z̃(θ_k).
    stride : int
        The steps of X for each move of I.
    kernel_precision : ndarray, shape (p, p), or None
        The inverse covariance of the normal kernel κ, which says how much each particle's draws
        count toward Z̃(θ). With None, every draw is weighted against the whole mixture.
    """

    particles: Floats
    log_z: Floats
    stride: int
    kernel_precision: Floats | None = None

    def _log_kernel(self) -> tuple[Floats, Floats]:
        """Each particle's log kernel, as a slope and an intercept in θ, less a part all share."""
        assert self.kernel_precision is not None
        offsets = self.particles - self.particles.mean(axis=0)
        slopes = offsets @ self.kernel_precision
        return slopes, -(slopes * (self.particles - offsets / 2)).sum(axis=1)

    def log_divisors(self, points: Floats) -> Floats:
        """The log of what the sum of the `terms` is divided by at each point, to normalise κ."""
        if self.kernel_precision is None:
            return np.zeros(len(points))
        return LogZSurface(*self._log_kernel()).log_constants(points)[0] - np.log(len(self.log_z))

    def mixed(self, rows: Floats) -> LogZSurface:
        """Weight draws from the mixture q(x) ∝ Σ_k exp(θ_k·u(x) - w_k), to estimate Z̃ at any θ.

        Parameters
        ----------
        rows : ndarray, shape (n, p)
            The draws' u.

        Returns
        -------
        LogZSurface
            With the log weights m = -log Σ_k exp(θ_k·u - w_k). Then Σ exp(θ·u + m) estimates Z̃(θ)
            wherever the particles cover, up to a factor that is free of θ.
        """
        pieces = np.array_split(rows, 1 + len(rows) // 256)
        log_mixture = [_log_sum_rows(piece @ self.particles.T - self.log_z) for piece in pieces]
        return LogZSurface(rows, -np.concatenate(log_mixture))

    def terms(self, rows: Floats, indices: Array) -> LogZSurface:
        """Weight the draws `rows`, which were made at the particles `indices`.

        Without a kernel this is `mixed`. With one, a draw at particle k gives the term

            κ(θ, θ_k)·exp(w_k + (θ - θ_k)·u).

        This is Atchadé et al.'s equation 2.5, except that they divide by each particle's own number
        of visits. Here all have the same divisor, which keeps the estimate a plain sum over the
        draws. The log of a normal kernel is linear in θ, so it is folded into the returned rows.

        Their remark 2.2 shares a draw among all k, by P(I = k | u). The kernel then sums to 1, and
        what is left is the term of `mixed`: the mean of this one given u, so its variance is less.
        """
        if self.kernel_precision is None:
            return self.mixed(rows)
        slopes, intercepts = self._log_kernel()
        own = self.log_z[indices] - (rows * self.particles[indices]).sum(axis=1)
        return LogZSurface(rows + slopes[indices], own + intercepts[indices])


class SummationGrid(NamedTuple):
    """The points θ at which chains sum the terms of Z̃.

    The sums can take a megabyte, so the chains hold them until they are due.

    Attributes
    ----------
    points : ndarray, shape (N, p)
        The θ.
    scales : ndarray, shape (N,)
        A guess at the log of each sum.
    groups : int
        Each chain's replicas are summed in this many independent groups.
    is_due : bool
        Whether the sums are sent in this round, and begin again from 0.
    is_copy : bool
        Whether another branch has the same sums, so that this one must drop them.
    """

    points: Floats
    scales: Floats
    groups: int
    is_due: bool = True
    is_copy: bool = False


class TemperingTask(NamedTuple):
    """A round of moves, numbered from `first`, of which those below 0 are burn-in.

    The batch has one row. `rows` has u and then I for every `thin`-th move. `visits` sums P(I = k)
    over all moves, which is less noisy than counting the visits.
    """

    umbrella: Umbrella
    inits: tuple[int, ...]  # where to restart; empty to carry on
    first: int
    moves: int
    thin: int
    grid: SummationGrid | None = None

    @property
    def steps(self) -> int:
        return self.moves * self.umbrella.stride

    def run(self, sampler: PerReplicaSampler, index: int, state: State, rng: Rng) -> Batch:
        (particles, log_z, stride, _), count = self.umbrella, sampler.per_replica.replicas
        if self.inits:
            starts = assign_inits(self.inits, index * count, count)
            state["per_replica"] = sampler.start(starts, particles.mean(axis=0))
            state["at"] = rng.integers(len(log_z), size=count)
        found = np.empty((self.moves, count, particles.shape[1] + 1))
        visits, uniforms = np.zeros(len(log_z)), rng.random((self.moves, count))
        # Copies, because Numba would compile again for Ray's read-only arrays.
        by_column, log_z = np.array(particles.T, order="C"), np.array(log_z)
        for move, uniform in zip(found, uniforms, strict=True):
            thetas = particles[state["at"]]
            rows = sampler.advance_per_replica(state["per_replica"], thetas, stride, rng)
            move[:, :-1], move[:, -1] = rows, state["at"]
            rows = np.ascontiguousarray(rows)
            move_particles(rows, by_column, log_z, uniform, state["at"], visits)
        times = self.first + np.arange(self.moves)
        earlier = {name: state.pop(name, 0) for name in ("sums", "squares")}
        totals = self._reduce(found, self.grid) if self.grid else {}
        if self.grid and not self.grid.is_copy:
            for name, total in totals.items():
                total += earlier[name]
        due = totals if self.grid and self.grid.is_due else {}
        state.update({} if due else totals)
        kept = found[(times >= 0) & ((times + 1) % self.thin == 0)]
        return to_row(visits=visits, **due, rows=kept)

    def _reduce(self, found: Floats, grid: SummationGrid) -> dict[str, Floats]:
        sums, squares = _mapped_zeros(grid.groups, len(grid.points)), np.zeros(len(grid.points))
        for own, group in zip(sums, np.array_split(found, grid.groups, axis=1), strict=True):
            if not len(group):
                break
            flat = group.reshape(-1, found.shape[2])
            terms = self.umbrella.terms(flat[:, :-1], flat[:, -1].astype(int))
            own[:], own_squares = sum_terms(*terms, grid.points, grid.scales)
            squares += own_squares
        return {"sums": sums, "squares": squares}


def sample_tempered(
    umbrella: Umbrella,
    inits: tuple[int, ...],
    length: int,
    thin: int,
    per_round: int,
    progress: Progress,
    burn_in: bool = True,
) -> Routine[Floats]:
    """`length` moves under one umbrella, with every `thin`-th kept, after as many of `burn_in`.

    Returns their statistics, of shape (replicas, times, p).
    """
    start = -length if burn_in else 0
    tasks = (
        TemperingTask(umbrella, inits if first == start else (), first, moves, thin)
        for first, moves in spans(start, length, per_round)
    )
    pieces = []
    for task, following in with_successors(tasks):
        pieces.append(gather((yield Round(task, progress, following)), "rows", axis=2)[0])
    return np.concatenate(pieces).transpose(1, 0, 2)[..., :-1]
