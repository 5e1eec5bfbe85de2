"""A difference of log Z̃, by integrating its slope along a path (Gelman and Meng 1998).

On the path θ(f), the slope of log Z̃ is E_θ[θ'(f)·u(X)]. Chains are held at Gauss-Legendre nodes
until they are in equilibrium there, so there is none of annealing's lag. Each node has replicas
from both ends of the path, which must agree and hold still before their draws count. The nodes
that add most to the error get the most draws, and a panel of nodes is halved if the slope is too
rough on it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import count
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from distmcml import thresholds
from distmcml.arrays import Array, Floats
from distmcml.engine.batches import gather, to_batch
from distmcml.engine.routine import Round, Routine
from distmcml.mcmc.chain import STEPS_PER_CALL, Batch, ChainLayout, Rng, State, spans
from distmcml.models.sampler import ModelSampler, PathSegment, ais_init, ais_log_weights
from distmcml.progress import Progress

_NODES, _MAX_PANELS = 16, 16
_ROOTS, _WEIGHTS = legendre.leggauss(_NODES)
# The last two Legendre coefficients of the polynomial through a panel's nodes.
_HIGHEST = legendre.legvander(_ROOTS, _NODES - 1).T[-2:] * _WEIGHTS * (_NODES - 1)
_FIRST_WINDOW, _MIN_REPLICAS = 4, 8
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
    """

    bottom: Floats
    top: Floats
    part: int = 0
    is_ray: bool = False
    limit: float = 0.0
    far: int | None = None
    near: int | None = None

    def starts(self, sampler: ModelSampler, own: Array, rng: Rng) -> list[Array]:
        known = self.bottom + self.is_ray * _FROZEN * (self.top - self.bottom)
        states = list(ais_init(sampler, own, known, self.part, rng))
        for side, init in enumerate((self.far, self.near)):
            if init is not None:
                state = sampler.start(np.full(sampler.replicas, init), self.top)
                states[side] = ais_init(sampler, state, known, self.part, rng)[1]
        return states


class SlopesTask(NamedTuple):
    """A round in which each chain advances the nodes that it holds.

    Attributes
    ----------
    work : ndarray, shape (slots, 4)
        For each copy of a node: its number, its chain, its f, and its steps. A chain forgets the
        copies that are not listed.
    steps : int
        The mean over chains of the steps that they take.
    """

    path: Path
    work: Floats
    steps: int
    is_first: bool

    def run(self, sampler: ModelSampler, index: int, state: State, rng: Rng) -> Batch:
        own, path = self.work[self.work[:, 1] == index], self.path
        held = {name: state.pop(name) for name in list(state) if name.startswith("node ")}
        sums = np.zeros((len(own), 2, sampler.replicas))
        for row, (slot, _, fraction, steps) in enumerate(own):
            names = [f"node {slot:.0f} {side}" for side in ("far", "near")]
            if self.is_first or names[0] not in held:
                held |= zip(names, path.starts(sampler, state["field"], rng), strict=True)
            for side, name in enumerate(names):
                state[name] = held[name]
                for _, span in spans(0, int(steps), STEPS_PER_CALL):
                    fractions = fraction + _CREEP * (np.arange(span + 1) - (span - 1) / 2)
                    segment = PathSegment(path.bottom, path.top, fractions, path.part)
                    sums[row, side] += ais_log_weights(sampler, state[name], segment, rng) / _CREEP
        return to_batch(slots=own[:, 0], sums=sums)


@dataclass
class _Node:
    """The integrand is `scale` times the slope at `fraction`, less the path's limit.

    `sums` has that of each replica, by side, over `length` steps: those of the last window of the
    burn-in until `is_warm`, and then all since.
    """

    fraction: float
    scale: float
    slots: list[int]
    sums: Floats = field(default_factory=lambda: np.zeros((2, 0)))
    length: int = 0
    drift: float = math.inf
    is_warm: bool = False
    has_agreed: bool = False

    def add(self, sums: Floats, steps: int) -> None:
        if self.is_warm:
            self.sums, self.length = self.sums + sums, self.length + steps
            return
        before = (self.mean, self.variance) if self.length else (math.inf, 0.0)
        self.sums, self.length, self.is_warm = sums, steps, self.has_agreed
        self.drift = 0.0 if self.is_warm else self._excess(self.mean - before[0], before[1])
        self.has_agreed = not self.lag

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


class _Panel(NamedTuple):
    low: float
    high: float
    nodes: list[_Node]

    @property
    def weights(self) -> Floats:
        return np.asarray(_WEIGHTS * (self.high - self.low) / 2)

    def roughness(self) -> float:
        """An allowance for the error of quadrature, from what its last coefficients show."""
        values, variances = np.array([(node.mean, node.variance) for node in self.nodes]).T
        lags = np.abs(_HIGHEST) @ [node.lag for node in self.nodes]
        noise = thresholds.SIDES_AGREE * np.sqrt(_HIGHEST**2 @ variances) + lags
        excess = np.maximum(np.abs(_HIGHEST @ values) - noise, 0).sum()
        return float(thresholds.QUADRATURE_SHARE * excess * (self.high - self.low))


class _Integral:
    """The panels of a path, and the estimate that they give."""

    def __init__(self, layout: ChainLayout, path: Path) -> None:
        self._layout, self._path, self._slots = layout, path, count()
        self._copies = max(layout.chains // _NODES, -(-_MIN_REPLICAS // layout.replicas_per_chain))
        self.panels, self.steps = [self._panel(0, 1)], 0

    def _panel(self, low: float, high: float) -> _Panel:
        """On a ray f = -log x, so that the integrand is like a power series in x."""
        nodes = []
        for x in low + (high - low) * (_ROOTS + 1) / 2:
            fraction, scale = (-math.log(x), -1 / x) if self._path.is_ray else (x, 1.0)
            nodes.append(_Node(fraction, scale, [next(self._slots) for _ in range(self._copies)]))
        return _Panel(low, high, nodes)

    @property
    def nodes(self) -> list[_Node]:
        return [node for panel in self.panels for node in panel.nodes]

    @property
    def weights(self) -> Floats:
        return np.concatenate([panel.weights for panel in self.panels])

    @property
    def is_measured(self) -> bool:
        """Whether every node has had two windows, so that its lag is known."""
        return all(math.isfinite(node.drift) for node in self.nodes)

    def cost(self, lengths: list[int]) -> int:
        """In steps of every chain."""
        return -(-2 * self._copies * sum(lengths) // self._layout.chains)

    def sample(self, lengths: list[int], progress: Progress) -> Routine[None]:
        """Advance each node by its length."""
        nodes, layout = self.nodes, self._layout
        slots = np.array([node.slots for node in nodes]).ravel()
        places = np.repeat([node.fraction for node in nodes], self._copies)
        wanted, sums = np.repeat(lengths, self._copies), np.zeros(())
        longest = max(1, layout.steps_per_round // 2 // -(-len(slots) // layout.chains))
        for first in range(0, max(lengths), longest):
            steps = np.clip(wanted - first, 0, longest)
            work = np.column_stack([slots, slots % layout.chains, places, steps])
            task = SlopesTask(
                self._path, work, 2 * int(steps.sum()) // layout.chains, not self.steps + first
            )
            batches = yield Round(task, progress)
            found = gather(batches, "slots")
            order = np.argsort(found)
            sums = sums + gather(batches, "sums")[order[np.searchsorted(found[order], slots)]]
        by_node = sums.reshape(len(nodes), self._copies, 2, -1).swapaxes(1, 2)
        for node, length, own in zip(nodes, lengths, by_node, strict=True):
            if length:
                node.add(node.scale * (own.reshape(2, -1) - length * self._path.limit), length)
        self.steps += self.cost(lengths)

    @property
    def lag(self) -> float:
        return float(self.weights @ [node.lag for node in self.nodes])

    def estimate(self) -> tuple[float, float]:
        """The integral, and its error. That includes what is known of lag and of roughness."""
        means, variances = np.array([(n.mean, n.variance) for n in self.nodes]).T
        allowance = self.lag + sum(panel.roughness() for panel in self.panels)
        return float(self.weights @ means), math.hypot(
            (self.weights**2 @ variances) ** 0.5, allowance
        )

    def split_roughest(self, tolerance: float) -> bool:
        roughness = [panel.roughness() for panel in self.panels]
        if sum(roughness) <= tolerance or len(self.panels) == _MAX_PANELS:
            return False
        low, high, _ = self.panels.pop(int(np.argmax(roughness)))
        self.panels += [self._panel(low, (low + high) / 2), self._panel((low + high) / 2, high)]
        return True

    def burn_in_lengths(self, tolerance: float, longest: int) -> list[int]:
        """A doubled window for each node that is not warm, unless its lag is negligible."""
        return [
            max(_FIRST_WINDOW, 2 * node.length)
            * (not node.is_warm and (node.has_agreed or node.length < longest))
            * (not node.length or node.has_agreed or weight * node.lag > tolerance / 100)
            for node, weight in zip(self.nodes, self.weights, strict=True)
        ]

    def sampling_lengths(self, target: float) -> list[int]:
        """Neyman's allocation toward that error, with no node growing more than fourfold."""
        lengths = np.array([node.length for node in self.nodes])
        spreads = self.weights * np.sqrt([node.variance for node in self.nodes] * lengths)
        wanted = thresholds.OVERSHOOT**2 * spreads * spreads.sum() / target**2
        most = 3 * lengths * [node.is_warm for node in self.nodes]
        return np.clip(np.ceil(wanted) - lengths, 0, most).astype(int).tolist()


class Aim(NamedTuple):
    """An error to be reached, if that takes no more than so many steps of every chain."""

    error: float
    steps: float


def integrate(
    layout: ChainLayout,
    path: Path,
    aims: list[Aim],
    longest: int,
    report: Callable[[float, float], Progress],
) -> Routine[tuple[float, float]]:
    """The integral along `path`, and its error.

    It pursues each of the `aims` in turn. A node that still lags in a window of `longest` steps is
    left so. `report` gets each estimate on the way, and gives the progress to show.
    """
    integral = _Integral(layout, path)
    progress, best = report(math.nan, math.nan), (math.nan, math.inf)
    for target, most in aims:
        while True:
            lengths = integral.burn_in_lengths(target, longest)
            if not any(lengths):
                if best[1] <= target or integral.lag > 2 * target:
                    break
                if integral.steps < most / 2 and integral.split_roughest(target / 3):
                    continue
                lengths = integral.sampling_lengths(target)
                share = min(1, (most - integral.steps) / max(1, integral.cost(lengths)))
                lengths = [int(share * length) for length in lengths]
            if integral.is_measured and (integral.steps >= most or max(lengths) <= 0):
                break
            yield from integral.sample(lengths, progress)
            if integral.is_measured:
                progress = report(*(best := integral.estimate()))
    return best
