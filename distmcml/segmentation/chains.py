"""The two kinds of chain: on the hidden classes and parameters, and on the Potts prior alone.

The classes x have the prior exp(β·t(x)) / Z(β), where t counts the neighbouring pairs that agree
and β is the *coupling*. The pixels are as in `noise`. Chains on the prior, at a few couplings
called *knots*, estimate log Z(β).
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from distmcml.arrays import Array, Floats
from distmcml.compiled import kernel
from distmcml.engine.batches import to_row
from distmcml.engine.chains import State
from distmcml.models.lattice import categorical_sampler
from distmcml.models.lattice.lane_kernels import WIDTH
from distmcml.models.lattice.potentials import potts_potentials
from distmcml.models.lattice.region import Region
from distmcml.models.sampler import Bias, WarmupBudget
from distmcml.segmentation.noise import NormalNoise

# A step's work in Python; see Sampler.cost.
_STEP_COST = 8000
# With more pixels, the mode without classes is negligible or else near enough to be visited.
SMALL_IMAGE = 100
# With more, cluster moves and counting the classes are so costly that they are made less often.
_LARGE_IMAGE, _COUNTING_INTERVAL = 2**13, 8
FEWEST_KNOTS = 8
# The rough critical coupling is never too low by this factor.
_ORDERED = 1.03


class GibbsTask(NamedTuple):
    """A round of steps, numbered from `first`, of which those below 0 are burn-in.

    Attributes
    ----------
    knots : ndarray or None
        A coupling for each replica on the prior. None leaves those replicas as they are.
    grid, log_constants : ndarray or None
        Evenly spaced couplings over the range allowed, and log Z at each. None leaves the
        posterior's replicas as they are. A fixed coupling is a grid of one, without constants.
    restarts : bool
        Whether the replicas start afresh.
    thin : int
        Every so many steps are reported.
    counts : bool
        Whether those steps' classes are counted, for the pixels' probabilities.
    bias : Bias or None
        A multicanonical weight on the log of the variance. The counts are corrected for it.
    clusters : int
        How many of the prior's replicas, in turn, have a Swendsen-Wang move before each scan.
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
    clusters: int = 2**10


@kernel
def _count_classes(hidden: Array, ranks: Array, weights: Floats, counts: Floats) -> None:
    for pixel in range(len(hidden)):
        for replica in range(hidden.shape[1]):
            rank = ranks[replica, hidden[pixel, replica]]
            counts[pixel * ranks.shape[1] + rank] += weights[replica]


class HiddenPotts:
    """The Gibbs sampler of an image's classes and parameters, beside chains of their prior.

    Fields have the shape (pixels, replicas), which the lanes of the kernels take as it is.
    """

    warmup = WarmupBudget(2**33, 2**9, 2**16)

    def __init__(
        self, region: Region, noise: NormalNoise, parameters: int, critical: float
    ) -> None:
        self._noise, self._size, self._critical = noise, region.size, critical
        self._hidden = potts_potentials(noise.classes, noise.columns, 1)
        self._prior = potts_potentials(noise.classes, np.ones((region.size, 0)), 1)
        layout = categorical_sampler.lay_out(region, self._hidden)
        self._layouts = layout, layout._replace(kinds=np.zeros_like(layout.kinds))
        self.is_large = region.size >= _LARGE_IMAGE
        # Each replica of a small image may have to cross to the mode without classes.
        most = categorical_sampler.count_replicas(region.size, parameters // 4, True)
        self.replicas = max(8, parameters) if region.size < SMALL_IMAGE else most
        hidden = categorical_sampler.step_cost(region, self._hidden, False, True)
        prior = categorical_sampler.step_cost(region, self._prior, True)
        self.cost = _STEP_COST + self.replicas * hidden * (1 + self.is_large)
        self.cost += prior * (1 if self.is_large else FEWEST_KNOTS)

    def prepare(self) -> None:
        task, rng = GibbsTask(np.zeros(1), None, None, True, steps=1), np.random.default_rng(0)
        self._move_prior({}, task, 0, rng)
        given = self._layouts[1], self._prior, np.zeros((1, 1, 1))
        categorical_sampler.run(*given, np.zeros((self._size, WIDTH), np.uint8).T, 0, False, rng)
        _count_classes(np.zeros((1, 1), np.uint8), np.zeros((1, 1), int), np.ones(1), np.zeros(1))

    def _move_prior(
        self, state: dict[str, Array], task: GibbsTask, index: int, rng: np.random.Generator
    ) -> Floats:
        """The agreeing pairs, by step and knot.

        Starts are ordered and disordered by turns. But scans alone would never order a large field,
        so one whose knot goes well above the critical point is started again, in order.
        """
        assert task.knots is not None
        count, has_scans = len(task.knots), task.clusters < len(task.knots)
        if task.restarts or state.get("prior", np.zeros(0)).shape[-1] != count:
            start = rng.integers(self._noise.classes, size=(self._size, count), dtype=np.uint8)
            start[:, index % 2 :: 2] = 0
            state["prior"], state["is_ordered"] = start, np.zeros(count, bool)
        is_ordered = has_scans * task.knots > _ORDERED * self._critical
        state["prior"][:, is_ordered & ~state["is_ordered"]] = 0
        state["is_ordered"] = is_ordered
        given, fields, knots = (
            (self._layouts[1], self._prior),
            state["prior"].T,
            task.knots[:, None, None],
        )
        if not has_scans:
            return categorical_sampler.run(*given, knots, fields, task.steps, True, rng)[0][
                ..., 0
            ].T
        pairs = np.empty((task.steps, count))
        for step, row in enumerate(pairs, task.first):
            first = step * task.clusters % count
            some = slice(first, first + task.clusters)
            categorical_sampler.run(*given, knots[some], fields[some], 1, True, rng)
            row[:] = categorical_sampler.run(*given, knots, fields, 1, False, rng)[0][:, 0, 0]
        return pairs

    def _step_hidden(
        self, state: dict[str, Array], task: GibbsTask, rng: np.random.Generator
    ) -> None:
        """One Gibbs cycle of every replica.

        1. The classes, by a scan of the Potts field whose external field is the noise's log
           density.
        2. The means, and then the covariances. A `bias` accepts a variance by Metropolis's rule.
        3. β, from exp(β·t(x)) / Z(β) on the grid, and then uniformly within its cell.

        Atchadé et al. (2013, section 4.3) fix the means at ±1, and move β by random-walk
        Metropolis.
        """
        assert task.grid is not None
        old = state["covariances"]
        naturals = np.column_stack([self._noise.naturals(state["means"], old), state["coupling"]])
        given = self._layouts[0], self._hidden, naturals[:, None], state["hidden"].T
        raw = categorical_sampler.run(*given, 1, False, rng)[0][:, 0]
        state["means"], drawn = self._noise.draw(raw[:, :-1], old, rng)
        if task.bias:
            gains = task.bias.at(np.log(drawn[..., 0])) - task.bias.at(np.log(old[..., 0]))
            is_refused = gains[:, 0] < -rng.exponential(size=len(drawn))
            drawn[is_refused] = old[is_refused]
        state["covariances"] = drawn
        if task.log_constants is not None:
            logs = np.outer(raw[:, -1], task.grid) - task.log_constants
            chances = np.exp(logs - logs.max(axis=1, keepdims=True)).cumsum(axis=1)
            cells = (chances < rng.random((len(raw), 1)) * chances[:, -1:]).sum(axis=1)
            width = task.grid[1] - task.grid[0]
            state["coupling"] = task.grid[cells] + width * (rng.random(len(raw)) - 0.5)

    def _move_hidden(
        self, state: dict[str, Array], task: GibbsTask, times: Array, rng: np.random.Generator
    ) -> dict[str, Floats]:
        assert task.grid is not None
        noise, rows = self._noise, []
        if task.restarts or "hidden" not in state:
            state["means"], state["covariances"], state["hidden"] = noise.start(self.replicas, rng)
            state["coupling"] = rng.choice(task.grid, self.replicas)
        counts = np.zeros(task.counts * self._size * noise.classes)
        interval = max(task.thin, self.is_large * _COUNTING_INTERVAL)
        for time in times:
            self._step_hidden(state, task, rng)
            if time >= 0 and (time + 1) % task.thin == 0:
                own = noise.rows(state["means"], state["covariances"])
                rows.append(np.column_stack([own, *[state["coupling"]] * (len(task.grid) > 1)]))
            if task.counts and time >= 0 and (time == times[-1] or (time + 1) % interval == 0):
                weights = np.ones(self.replicas)
                if task.bias:
                    weights = np.exp(-task.bias.at(np.log(state["covariances"][:, 0, 0])))
                _count_classes(
                    state["hidden"], noise.order(state["means"]).argsort(), weights, counts
                )
        width = noise.rows(state["means"], state["covariances"]).shape[1] + (len(task.grid) > 1)
        return {"rows": np.reshape(rows, (-1, self.replicas, width)), "counts": counts}

    def advance(
        self, index: int, state: State, task: GibbsTask, rng: np.random.Generator
    ) -> tuple[State, pa.RecordBatch]:
        """Classes are reported from the darkest."""
        new, columns = {name: np.array(part, order="C") for name, part in state.items()}, {}
        times = task.first + np.arange(task.steps)
        if task.knots is not None:
            is_kept = (times >= 0) & ((times + 1) % task.thin == 0)
            columns["pairs"] = self._move_prior(new, task, index, rng)[is_kept]
        if task.grid is not None:
            columns |= self._move_hidden(new, task, times, rng)
        return new, to_row(**columns)
