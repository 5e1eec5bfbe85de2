"""The nodes of a path: the chains' work at each, and the slope of log Z̃ that it gives."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from distmcml import thresholds
from distmcml.arrays import Array, Floats
from distmcml.engine.batches import to_batch
from distmcml.mcmc import controls
from distmcml.mcmc.chain import STEPS_PER_CALL, Batch, Rng, State, spans
from distmcml.models.sampler import (
    ModelSampler,
    PathNode,
    PathSegment,
    ais_init,
    ais_log_weights,
)
from distmcml.precision.batching import regroup

# The slope is the log weight of an annealing whose steps are this short.
_CREEP = 2.0**-27
# So far along a ray, every site takes the class that it favours.
_FROZEN = 100.0


class Path(NamedTuple):
    """The line θ(f) = bottom + f·(top - bottom), for one `part` of a sampler.

    Attributes
    ----------
    is_ray : bool
        If so, f runs from 0 to infinity, the slope tends to `limit`, and what is integrated is the
        slope's shortfall from that. Otherwise f runs from 0 to 1.
    far, near : int or None
        The starts of replicas, from the end where Z̃ is known and from the other. None stands for
        independent draws at the first, and for the chains' own states at the second.
    is_shared : bool
        Whether each end has half of one state's replicas, and not a state of its own.
    nodes : int
        Those of each panel.
    """

    bottom: Floats
    top: Floats
    part: int = 0
    is_ray: bool = False
    limit: float = 0.0
    far: int | None = None
    near: int | None = None
    is_shared: bool = False
    nodes: int = 16

    def starts(self, sampler: Any, own: Array, rng: Rng) -> list[Array]:
        known = self.bottom + self.is_ray * _FROZEN * (self.top - self.bottom)
        states = list(ais_init(sampler, own, known, self.part, rng))
        for side, init in enumerate((self.far, self.near)):
            if init is not None:
                state = sampler.start(np.full(sampler.replicas, init), self.top)
                states[side] = ais_init(sampler, state, known, self.part, rng)[1]
        if self.is_shared:
            is_near = 2 * np.arange(sampler.replicas) >= sampler.replicas
            sampler.copy_replicas(states.pop(), is_near, states[0])
        return states


class SlopesTask(NamedTuple):
    """A round in which each chain advances the nodes that it holds.

    Its batch is one column of numbers, with their slots. For each side of each copy that took a
    step, these are each replica's sum of slopes, or with control variates its `_controlled` row.

    Attributes
    ----------
    work : ndarray, shape (slots, 5)
        For each copy of a node: its number, its chain, its f, its steps, and whether it has control
        variates. A chain forgets the copies that are not listed.
    steps : int
        The mean over chains of the steps that they take.
    replicas : int
        Those of a node.
    """

    path: Path
    work: Floats
    steps: int
    is_first: bool
    replicas: int

    @property
    def is_uneven(self) -> bool:
        return True

    def _plain(self, sampler: Any, field: Array, fraction: float, steps: int, rng: Rng) -> Floats:
        path, total = self.path, np.zeros(sampler.replicas)
        theta = PathNode(path.bottom, path.top, fraction, path.part).theta
        for _, span in spans(0, steps, STEPS_PER_CALL):
            if not hasattr(sampler, "ais_log_weights"):  # one θ needs only one table of chances
                rows = sampler.advance(field, theta[None], span, rng)
                total += (path.top - path.bottom) @ rows.sum(axis=0)
                continue
            fractions = fraction + _CREEP * (np.arange(span + 1) - (span - 1) / 2)
            segment = PathSegment(path.bottom, path.top, fractions, path.part)
            total += ais_log_weights(sampler, field, segment, rng) / _CREEP
        return total

    def _controlled(
        self, sampler: Any, field: Array, fraction: float, steps: int, rng: Rng
    ) -> Floats:
        """Each replica's number of batches, its sums, and its moments, in one row."""
        node, total = (
            PathNode(self.path.bottom, self.path.top, fraction, self.path.part),
            np.zeros(()),
        )
        for _, span in spans(0, steps, STEPS_PER_CALL):
            slopes, found = sampler.controlled_slopes(field, node, span, rng)
            rows = np.concatenate([slopes[:, None], found], axis=1).transpose(2, 0, 1)
            size = steps // controls.count_batches(max(1, found.shape[1]), self.replicas)
            batches = regroup(rows, size := int(np.clip(size, 1, span)))
            moments = controls.moments_of(batches, size).reshape(len(rows), -1)
            counts = np.full(len(rows), batches.shape[1])
            total = total + np.column_stack([counts, rows.sum(axis=1), moments])
        return total

    def run(self, sampler: ModelSampler, index: int, state: State, rng: Rng) -> Batch:
        held = {name: state.pop(name) for name in list(state) if name.startswith("node ")}
        slots, found, starts = [], [], list[Array]()
        for slot, _, fraction, steps, is_controlled in self.work[self.work[:, 1] == index]:
            names = [f"node {slot:.0f} {side}" for side in range(2 - self.path.is_shared)]
            if self.is_first or names[0] not in held:
                # The burn-in at each node forgets that they had one start.
                starts = starts or self.path.starts(sampler, state["field"], rng)
                held |= {name: start.copy() for name, start in zip(names, starts, strict=True)}
            advance = self._controlled if is_controlled else self._plain
            for name in names:
                state[name] = held[name]
                if steps:
                    found.append(advance(sampler, state[name], fraction, int(steps), rng).ravel())
                    slots.append(np.full(len(found[-1]), slot))
        return to_batch(slots=np.concatenate([[], *slots]), values=np.concatenate([[], *found]))


@dataclass
class Node:
    """The integrand is `scale` times the slope at `fraction`, less the path's `limit`.

    Attributes
    ----------
    totals : ndarray, shape (2, replicas, k)
        The rows of `SlopesTask` for each side, over `length` steps: those of the last window of the
        burn-in until `is_warm`, and then all since.
    sums : ndarray, shape (2, replicas)
        The integrand's sums over those steps, less what control variates explain.
    control_cost : float or None
        None once they have been found not to pay. The burn-in is judged without them, since their
        coefficients could be fitted to a drift, and hide it.
    """

    fraction: float
    scale: float
    limit: float
    slots: list[int]
    control_cost: float | None
    totals: Floats = field(default_factory=lambda: np.zeros((2, 0, 1)))
    sums: Floats = field(default_factory=lambda: np.zeros((2, 0)))
    length: int = 0
    drift: float = math.inf
    is_warm: bool = False
    has_agreed: bool = False

    @property
    def is_controlled(self) -> bool:
        """Whether its next steps have control variates."""
        return bool(self.control_cost) and (self.is_warm or self.has_agreed)

    @property
    def step_cost(self) -> float:
        return self.control_cost if self.control_cost and self.is_controlled else 1.0

    def add(self, totals: Floats, steps: int) -> None:
        if self.is_warm:
            self.totals, self.length = self.totals + totals, self.length + steps
            self._find_sums()
            return
        before = (self.mean, self.variance) if self.length else (math.inf, 0.0)
        self.totals, self.length, self.is_warm = totals, steps, self.has_agreed
        self._find_sums()
        self.drift = 0.0 if self.is_warm else self._excess(self.mean - before[0], before[1])
        self.has_agreed = not self.lag

    def _find_sums(self) -> None:
        sums = self.totals[..., 0]
        if self.control_cost and self.totals.shape[2] > 1:
            rows = self.totals.reshape(sums.size, -1)
            width = math.isqrt(rows.shape[1])  # 1 + (width - 1) + width² numbers
            moments = rows[:, width:].reshape(-1, width, width)
            factors = controls.cross_fitted(moments, 1, int(rows[0, 0]))[..., 0]
            share = controls.retained_share(self.length * len(rows))
            plain = self.totals[..., 1]
            sums = plain - share * (rows[:, 2:width] * factors).sum(axis=1).reshape(2, -1)
            if not controls.pays(plain.var() / (sums.var() + 1e-300), self.control_cost):
                self.control_cost, self.totals, sums = None, plain[..., None], plain
        self.sums = self.scale * (sums - self.length * self.limit)

    def _excess(self, gap: float, more_variance: float = 0.0) -> float:
        """The size of `gap`, or 0 if it could be chance or rounding."""
        noise = thresholds.SIDES_AGREE * (self.variance + more_variance) ** 0.5
        return abs(gap) * (abs(gap) > noise + 1e-6 * (abs(self.mean) + 1e3))

    @property
    def mean(self) -> float:
        return float(self.sums.mean() / self.length)

    @property
    def variance(self) -> float:
        """That of `mean`."""
        return float(self.sums.var(axis=1, ddof=1).mean() / self.length**2 / self.sums.size)

    @property
    def lag(self) -> float:
        """Half the gap between the two sides, or the `drift` from the window before."""
        half = float(np.subtract(*self.sums.mean(axis=1))) / self.length / 2
        return max(self._excess(half), self.drift)
