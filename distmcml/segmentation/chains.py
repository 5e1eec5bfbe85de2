"""The two kinds of chain: on the hidden classes and parameters, and on the Potts prior alone.

The classes x have the prior exp(β·t(x)) / Z(β), where t counts the neighbouring pairs that agree
and β is the *coupling*. The grey levels are y_i ~ N(μ[x_i], σ²), standardised to mean 0 and
variance 1. Chains on the prior, at a few couplings called *knots*, estimate log Z(β).
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from distmcml.arrays import Array, Floats
from distmcml.compiled import kernel
from distmcml.engine.batches import to_row
from distmcml.engine.chains import State
from distmcml.models.lattice import categorical_sampler
from distmcml.models.lattice.potentials import potts_potentials
from distmcml.models.lattice.region import Region
from distmcml.models.sampler import Bias, WarmupBudget

# A step's work in Python; see Sampler.cost.
_STEP_COST = 8000
# With more pixels, the mode without classes is negligible or else near enough to be visited.
SMALL_IMAGE = 100


class GibbsTask(NamedTuple):
    """A round of steps, numbered from `first`, of which those below 0 are burn-in.

    Attributes
    ----------
    knots : ndarray or None
        A coupling for each replica on the prior. None leaves those replicas as they are.
    grid, log_constants : ndarray or None
        Evenly spaced couplings over the range allowed, and log Z at each. None leaves the
        posterior's replicas as they are.
    restarts : bool
        Whether the replicas start afresh.
    thin : int
        Every so many steps are reported.
    counts : bool
        Whether those steps' classes are counted, for the pixels' probabilities.
    bias : Bias or None
        A multicanonical weight on the log of the variance. The counts are corrected for it.
    """

    knots: Floats | None
    grid: Floats | None
    log_constants: Floats | None
    restarts: bool
    first: int = 0
    steps: int = 0
    thin: int = 1
    counts: bool = False
    bias: Bias | None = None


@kernel
def _count_classes(hidden: Array, ranks: Array, weights: Floats, counts: Floats) -> None:
    for replica in range(len(hidden)):
        for pixel in range(hidden.shape[1]):
            counts[pixel * ranks.shape[1] + ranks[replica, hidden[replica, pixel]]] += weights[
                replica
            ]


class HiddenPotts:
    """The Gibbs sampler of an image's classes and parameters, beside chains of their prior."""

    warmup = WarmupBudget(2**33, 2**9, 2**16)

    def __init__(self, region: Region, grey: Floats, classes: int) -> None:
        self._grey, self._classes, self._span = grey, classes, np.ptp(grey)
        self._hidden = potts_potentials(classes, np.column_stack([np.ones(len(grey)), grey]), 1)
        self._prior = potts_potentials(classes, np.ones((len(grey), 0)), 1)
        tables = self._hidden, self._prior
        self._layouts = [categorical_sampler.lay_out(region, table) for table in tables]
        # Each replica of a small image may have to cross to the mode without classes.
        most = categorical_sampler.count_replicas(len(grey), classes + 2)
        self.replicas = max(8, classes + 2) if len(grey) < SMALL_IMAGE else most
        hidden = categorical_sampler.step_cost(region, self._hidden, False)
        prior = categorical_sampler.step_cost(region, self._prior, True)
        self.cost = _STEP_COST + self.replicas * (hidden + prior)

    def prepare(self) -> None:
        self._move_prior({}, np.zeros(1), 1, 0, True, np.random.default_rng(0))
        _count_classes(np.zeros((1, 1), np.uint8), np.zeros((1, 1), int), np.ones(1), np.zeros(1))

    def _move_prior(
        self,
        state: dict[str, Array],
        knots: Floats,
        steps: int,
        index: int,
        restarts: bool,
        rng: np.random.Generator,
    ) -> Floats:
        """The agreeing pairs, by step and knot. Starts are ordered and disordered by turns."""
        if restarts or len(state.get("prior", ())) != len(knots):
            fields = rng.integers(self._classes, size=(len(knots), len(self._grey)), dtype=np.uint8)
            fields[index % 2 :: 2] = 0
            state["prior"] = fields
        given = self._layouts[1], self._prior, knots[:, None, None], state["prior"]
        return categorical_sampler.run(*given, steps, True, rng)[0][..., 0].T

    def _start_hidden(
        self, state: dict[str, Array], grid: Floats, rng: np.random.Generator
    ) -> None:
        """Means lie anywhere between even steps in the grey levels' ranks and in their values."""
        shares, grey = (np.arange(self._classes) + 0.5) / self._classes, self._grey
        by_rank, by_value = np.quantile(grey, shares), grey.min() + self._span * shares
        blends = rng.random((self.replicas, 1))
        state["means"] = means = blends * by_rank + (1 - blends) * by_value
        cuts = (means[:, 1:] + means[:, :-1]) / 2
        state["hidden"] = np.array([np.searchsorted(each, grey) for each in cuts], np.uint8)
        state["variance"] = (grey - np.take_along_axis(means, state["hidden"], 1)).var(axis=1)
        state["coupling"] = rng.choice(grid, self.replicas)

    def _step_hidden(
        self, state: dict[str, Array], task: GibbsTask, rng: np.random.Generator
    ) -> None:
        """One Gibbs cycle of every replica.

        1. The classes, by a scan of the Potts field with the external field (μ_k·y_i - μ_k²/2)/σ².
        2. Each μ_k, from a normal of precision n_k/σ² + 1/R². R is the range of the grey levels.
        3. σ² = Σ(y_i - μ[x_i])² / χ²_n, for n pixels. A `bias` accepts it by Metropolis's rule.
        4. β, from exp(β·t(x)) / Z(β) on the grid, and then uniformly within its cell.

        Atchadé et al. (2013, section 4.3) fix the means at ±1, and move β by random-walk
        Metropolis.
        """
        assert task.grid is not None
        assert task.log_constants is not None
        means, variance, size = state["means"], state["variance"][:, None], len(self._grey)
        levels = np.stack([-(means**2) / 2, means], axis=2) / variance[..., None]
        levels = (levels[:, 1:] - levels[:, :1]).reshape(len(means), -1)
        naturals = np.column_stack([levels, state["coupling"]])[:, None]
        given = self._layouts[0], self._hidden, naturals, state["hidden"]
        raw = categorical_sampler.run(*given, 1, False, rng)[0][:, 0]
        counts, sums = (
            np.column_stack([total - part.sum(axis=1), part])
            for total, part in ((size, raw[:, :-1:2]), (0.0, raw[:, 1:-1:2]))
        )
        weights = counts / variance + self._span**-2
        noise = rng.standard_normal(means.shape)
        state["means"] = means = sums / variance / weights + noise / np.sqrt(weights)
        residue = size + (means * (counts * means - 2 * sums)).sum(axis=1)
        drawn = residue / rng.chisquare(size, len(means))
        if task.bias:
            gains = task.bias.at(np.log(drawn[:, None])) - task.bias.at(np.log(variance))
            drawn = np.where(gains > -rng.exponential(size=len(drawn)), drawn, variance[:, 0])
        state["variance"] = drawn
        logs = np.outer(raw[:, -1], task.grid) - task.log_constants
        chances = np.exp(logs - logs.max(axis=1, keepdims=True)).cumsum(axis=1)
        cells = (chances < rng.random((len(means), 1)) * chances[:, -1:]).sum(axis=1)
        width = task.grid[1] - task.grid[0]
        state["coupling"] = task.grid[cells] + width * (rng.random(len(means)) - 0.5)

    def advance(
        self, index: int, state: State, task: GibbsTask, rng: np.random.Generator
    ) -> tuple[State, pa.RecordBatch]:
        """Classes are reported in the order of their means."""
        new, columns = {name: np.array(part) for name, part in state.items()}, {}
        times = task.first + np.arange(task.steps)
        is_kept = (times >= 0) & ((times + 1) % task.thin == 0)
        if task.knots is not None:
            pairs = self._move_prior(new, task.knots, task.steps, index, task.restarts, rng)
            columns["pairs"] = pairs[is_kept]
        if task.grid is not None:
            if task.restarts or "hidden" not in new:
                self._start_hidden(new, task.grid, rng)
            rows = np.empty((task.steps, self.replicas, self._classes + 2))
            counts = np.zeros(task.counts * len(self._grey) * self._classes)
            for row, is_looked_at in zip(rows, is_kept & task.counts, strict=True):
                self._step_hidden(new, task, rng)
                row[:] = np.column_stack([np.sort(new["means"]), new["variance"], new["coupling"]])
                if is_looked_at:
                    logs = task.bias.at(np.log(row[:, -2:-1])) if task.bias else np.zeros(len(row))
                    ranks = new["means"].argsort().argsort()
                    _count_classes(new["hidden"], ranks, np.exp(-logs), counts)
            columns |= {"rows": rows[is_kept], "counts": counts}
        return new, to_row(**columns)
