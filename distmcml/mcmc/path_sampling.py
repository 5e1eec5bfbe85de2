"""A difference of log Z̃, by integrating its slope along a path (Gelman and Meng 1998).

On the path θ(f), the slope of log Z̃ is E_θ[θ'(f)·u(X)]. Chains are held at Gauss-Legendre nodes
until they are in equilibrium there, so there is none of annealing's lag. Each node has replicas
from both ends of the path, which must agree and hold still before their draws count. The nodes
that add most to the error get the most draws, and a panel of nodes is halved if the slope is too
rough on it.
"""

import math
from collections.abc import Callable
from functools import cache
from itertools import count
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from distmcml import thresholds
from distmcml.arrays import Floats
from distmcml.engine.batches import gather
from distmcml.engine.routine import Round, Routine
from distmcml.mcmc.chain import ChainLayout
from distmcml.mcmc.path_nodes import Node, Path, SlopesTask
from distmcml.precision.ellipsoid import hotelling_quantile
from distmcml.progress import Progress

_MAX_PANELS, _FIRST_WINDOW, _MIN_REPLICAS = 16, 4, 8


@cache
def _gauss_rule(nodes: int) -> tuple[Floats, Floats, Floats]:
    """The roots and weights on (-1, 1); and what gives the last two Legendre coefficients of the
    polynomial through those nodes."""
    roots, weights = legendre.leggauss(nodes)
    return roots, weights, legendre.legvander(roots, nodes - 1).T[-2:] * weights * (nodes - 1)


class _Panel(NamedTuple):
    low: float
    high: float
    nodes: list[Node]

    @property
    def weights(self) -> Floats:
        return np.asarray(_gauss_rule(len(self.nodes))[1] * (self.high - self.low) / 2)

    def roughness(self) -> float:
        """An allowance for the error of quadrature, from what its last coefficients show."""
        values, variances = np.array([(node.mean, node.variance) for node in self.nodes]).T
        highest = _gauss_rule(len(self.nodes))[2]
        lags = np.abs(highest) @ [node.lag for node in self.nodes]
        noise = thresholds.SIDES_AGREE * np.sqrt(highest**2 @ variances) + lags
        excess = np.maximum(np.abs(highest @ values) - noise, 0).sum()
        return float(thresholds.QUADRATURE_SHARE * excess * (self.high - self.low))


class _Integral:
    """The panels of a path, and the estimate that they give."""

    def __init__(self, layout: ChainLayout, path: Path, control_cost: float | None) -> None:
        self._control_cost = control_cost
        self._layout, self._path, self._slots = layout, path, count()
        self._copies = max(
            layout.chains // path.nodes, -(-_MIN_REPLICAS // layout.replicas_per_chain)
        )
        self._states = 2 - path.is_shared
        self.panels, self.steps = [self._panel(0, 1)], 0

    def _panel(self, low: float, high: float) -> _Panel:
        """On a ray f = -log x, so that the integrand is like a power series in x."""
        nodes = []
        for x in low + (high - low) * (_gauss_rule(self._path.nodes)[0] + 1) / 2:
            fraction, scale = (-math.log(x), -1 / x) if self._path.is_ray else (x, 1.0)
            slots = [next(self._slots) for _ in range(self._copies)]
            nodes.append(Node(fraction, scale, self._path.limit, slots, self._control_cost))
        return _Panel(low, high, nodes)

    @property
    def nodes(self) -> list[Node]:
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
        steps = np.dot(lengths, [node.step_cost for node in self.nodes])
        return math.ceil(self._states * self._copies * steps / self._layout.chains)

    def sample(self, lengths: list[int], progress: Progress) -> Routine[None]:
        """Advance each node by its length."""
        nodes, layout = self.nodes, self._layout
        slots = np.array([node.slots for node in nodes]).ravel()
        given = [
            (n.fraction, length, n.is_controlled) for n, length in zip(nodes, lengths, strict=True)
        ]
        places, wanted, is_controlled = np.repeat(given, self._copies, axis=0).T
        replicas, totals = self._states * layout.replicas_per_chain, dict[int, Floats]()
        longest = layout.steps_per_round // self._states // -(-len(slots) // layout.chains)
        longest = max(layout.least_round, longest)
        for first in range(0, max(lengths), longest):
            steps = np.clip(wanted - first, 0, longest)
            work = np.column_stack([slots, slots % layout.chains, places, steps, is_controlled])
            each = self._states * int(steps.sum()) // layout.chains
            task = SlopesTask(
                self._path, work, each, not self.steps + first, self._copies * replicas
            )
            batches = yield Round(task, progress)
            owners, values = gather(batches, "slots"), gather(batches, "values")
            cuts = np.flatnonzero(np.diff(owners, prepend=-1))
            for slot, own in zip(owners[cuts], np.split(values, cuts[1:]), strict=True):
                totals[int(slot)] = totals.get(int(slot), 0.0) + own
        self.steps += self.cost(lengths)
        for node, length in zip(nodes, lengths, strict=True):
            if length:
                rows = [np.reshape(totals[s], (2, replicas // 2, -1)) for s in node.slots]
                node.add(np.concatenate(rows, axis=1), length)

    @property
    def lag(self) -> float:
        return float(self.weights @ [node.lag for node in self.nodes])

    def estimate(self) -> tuple[float, float]:
        """The integral, and its error. That includes what is known of lag and of roughness, and is
        widened by Student's t where few replicas are behind it."""
        means, variances = np.array([(n.mean, n.variance) for n in self.nodes]).T
        allowance = self.lag + sum(panel.roughness() for panel in self.panels)
        parts = self.weights**2 * variances + 1e-300
        freedom = (self.nodes[0].sums.size - 2) / ((parts / parts.sum()) ** 2).sum()
        widening = hotelling_quantile(1, freedom + 1, 0.05) / hotelling_quantile(1, math.inf, 0.05)
        return float(self.weights @ means), math.hypot((widening * parts.sum()) ** 0.5, allowance)

    def split_roughest(self, tolerance: float) -> bool:
        roughness = [panel.roughness() for panel in self.panels]
        if sum(roughness) <= tolerance or len(self.panels) == _MAX_PANELS:
            return False
        low, high, _ = self.panels.pop(int(np.argmax(roughness)))
        self.panels += [self._panel(low, (low + high) / 2), self._panel((low + high) / 2, high)]
        return True

    def burn_in_lengths(self, tolerance: float, longest: int) -> list[int]:
        """A doubled window for each node that is not warm, unless its lag is negligible.

        Where the ends share a state, steps are costly, and the windows are as short as can be.
        """
        spare = self._path.is_shared
        return [
            max(
                _FIRST_WINDOW >> spare,
                (2 - (spare and node.has_agreed and not node.lag)) * node.length,
            )
            * (not node.is_warm and (node.has_agreed or node.length < longest))
            * (not node.length or node.has_agreed or weight * node.lag > tolerance / 100)
            for node, weight in zip(self.nodes, self.weights, strict=True)
        ]

    def reopen_lagging(self, tolerance: float, longest: int) -> None:
        """Control variates can show a lag that the burn-in could not. Such a node's draws so far
        then count as burn-in."""
        for node, weight in zip(self.nodes, self.weights, strict=True):
            if node.is_controlled and node.length < longest and weight * node.lag > tolerance / 4:
                node.is_warm = False
                node.has_agreed = True

    def sampling_lengths(self, target: float) -> list[int]:
        """Neyman's allocation toward that error, with no node growing more than fourfold."""
        lengths = np.array([node.length for node in self.nodes])
        spreads = self.weights * np.sqrt([node.variance for node in self.nodes] * lengths)
        wanted = thresholds.OVERSHOOT**2 * spreads * spreads.sum() / target**2
        most = 3 * lengths * [node.is_warm for node in self.nodes]
        return np.clip(np.ceil(wanted) - lengths, 0, most).astype(int).tolist()


class Aim(NamedTuple):
    """An error to be reached, if that takes no more than so many steps of every chain.

    On a path it is not believed before the `least` steps, since rare states may yet enlarge it.
    """

    error: float
    steps: float
    least: float = 0


def integrate(
    layout: ChainLayout,
    path: Path,
    aims: list[Aim],
    longest: int,
    report: Callable[[float, float], Progress],
    control_cost: float | None = None,
) -> Routine[tuple[float, float]]:
    """The integral along `path`, and its error.

    It pursues each of the `aims` in turn. A node that still lags in a window of `longest` steps is
    left so. `report` gets each estimate on the way, and gives the progress to show. With a
    `control_cost`, the nodes use the sampler's control variates.
    """
    integral = _Integral(layout, path, control_cost)
    progress, best = report(math.nan, math.nan), (math.nan, math.inf)
    for target, most, least in aims:
        while True:
            if integral.is_measured and integral.steps < most / 2:
                integral.reopen_lagging(target, longest)
            lengths = integral.burn_in_lengths(target, longest)
            if not any(lengths) and best[1] <= target and integral.steps < least:
                lengths = [node.length * node.is_warm for node in integral.nodes]
            elif not any(lengths):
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
