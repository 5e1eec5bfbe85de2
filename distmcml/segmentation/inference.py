"""The coordinator of `segment`: places the nodes of log Z, burns in, and samples."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from distmcml.arrays import Floats
from distmcml.engine.batches import gather
from distmcml.engine.script import OutOfTimeError, Turn, Turns
from distmcml.likelihood.goal import Goal, LostError
from distmcml.posterior.kept import Kept
from distmcml.posterior.nodes import moments, normalised
from distmcml.precision.matrices import covariance_of
from distmcml.precision.rules import minimum_ess
from distmcml.precision.summary import Precision
from distmcml.progress import Progress
from distmcml.sampling import mixing
from distmcml.sampling.burn_in import SHORTEST_WINDOW
from distmcml.sampling.chain import Ensemble
from distmcml.sampling.mixing import has_mixed
from distmcml.segmentation.chains import Cycles
from distmcml.segmentation.curve import Curve

# The nodes reach this many posterior standard deviations either way, and the grid this many more.
_REACH, _MARGIN = 2.5, 5.0
_FEWEST_NODES, _MOST_NODES, _GRID = 8, 64, 256
# In the search, the coupling may go this far beyond the nodes.
_STRIDE = 0.15
_MOST_MOVES = 60
_MOST_ROUGHNESS = 0.02
_KEPT_PER_EFFECTIVE = 16


class Sample(NamedTuple):
    """`series` has the shape (replicas, times, parameters), and `counts` (pixels · classes)."""

    series: Floats
    weights: Floats
    counts: Floats


def _standardised(pairs: Floats) -> Floats:
    """The prior's chains as replicas of one quantity."""
    spreads = np.maximum(pairs.std(axis=(0, 1)), 1e-9)
    scores = (pairs - pairs.mean(axis=(0, 1))) / spreads
    return scores.transpose(0, 2, 1).reshape(-1, pairs.shape[1], 1)


def _estimate(series: Floats, pairs: Floats, used: Curve, draws: int) -> tuple[Precision, Floats]:
    """The draws were made under the curve `used`, and are reweighted to that of `pairs`, whose
    errors become part of theirs."""
    rows, curve = series.reshape(-1, series.shape[2]), Curve.of(used.nodes, pairs)
    basis = curve.basis(rows[:, -1])
    weights = normalised(basis @ (np.append(*used[1:]) - np.append(*curve[1:])))
    mean, cov = moments(rows, weights)
    pulls = (rows - mean) * weights[:, None]
    parts = [
        mixing.independent_means(len(rows) * pulls.reshape(series.shape)),
        mixing.independent_means(curve.deviations(pairs) @ (basis.T @ pulls)),
    ]
    mc_cov, batches = np.add(*(covariance_of(p) / len(p) for p in parts)), min(map(len, parts))
    precision = Precision(
        mean=mean, cov=cov, mc_cov=mc_cov, draws=draws, batches=batches, batch_size=draws // batches
    )
    return precision, weights


@dataclass(kw_only=True)
class Inference(Goal):
    """`centre` and `spread` are those of the coupling's posterior, as far as they are known."""

    ensemble: Ensemble
    highest: float
    centre: float
    spread: float
    most_steps: float
    has_budget: bool
    node_count: int = _FEWEST_NODES
    sample: Sample | None = None

    def _window(self, control: Cycles, length: int, stage: str) -> Turns[Floats]:
        """As many steps of burn-in, then `length` of one kind of chain."""
        name, pieces = "pairs" if control.grid is None else "rows", []
        each, thin = self.ensemble.steps_per_round, max(1, length // 64)
        for first in range(-length, length, each):
            part = control._replace(first=first, steps=min(each, length - first), thin=thin)
            batches, control = (yield Turn(part, Progress(stage))), control._replace(restarts=False)
            pieces.append(gather(batches, name))
        return np.concatenate(pieces, axis=1)

    def _span(self, reach: float) -> tuple[float, float]:
        return max(self.centre - reach, 0), min(self.centre + reach, self.highest)

    def _hidden_control(self, curve: Curve, margin: float, restarts: bool) -> Cycles:
        edges = np.linspace(*self._span(_REACH * self.spread + margin), _GRID + 1)
        grid = (edges[1:] + edges[:-1]) / 2
        return Cycles(None, grid, curve.log_constants(grid), restarts)

    def _epoch(self, length: int, is_last: bool) -> Turns[tuple[Curve, Cycles, bool, bool]]:
        """Also says whether the posterior lay where the nodes did, and whether all chains mixed."""
        stage = "burning in" if is_last else "searching"
        nodes = np.linspace(*self._span(_REACH * self.spread), self.node_count)
        pairs = yield from self._window(Cycles(nodes, None, None, is_last), length, stage)
        curve = Curve.of(nodes, pairs)
        control = self._hidden_control(
            curve, _MARGIN * self.spread if is_last else _STRIDE, is_last
        )
        rows = yield from self._window(control, length, stage)
        series = rows.transpose(0, 2, 1, 3).reshape(-1, rows.shape[1], rows.shape[3])
        self.findings.move_to(series.mean(axis=(0, 1)))
        centre, spread = float(series[..., -1].mean()), float(series[..., -1].std())
        is_steady = abs(centre - self.centre) < spread / 2 and 0.6 < spread / self.spread < 1.25
        is_mixed = has_mixed(series) and has_mixed(_standardised(pairs))
        # Chains that have just been restarted, and have not mixed, may be anywhere.
        if not is_steady and (is_mixed or not is_last):
            self.centre, self.spread = centre, max(spread, self.spread / 4)
        return curve, control, is_steady, is_mixed

    def _warm_up(self, length: int) -> Turns[tuple[Curve, Cycles, int]]:
        for _ in range(_MOST_MOVES):
            if length > max(self.most_steps, 4 * SHORTEST_WINDOW):
                self.stop_for_budget("max-draws")
                raise LostError(self.findings.reason, self.findings.message)
            if length > self.ensemble.patience and not self.has_budget:
                break
            curve, control, is_steady, is_mixed = yield from self._epoch(length, is_last=True)
            if is_steady and is_mixed:
                return curve, control, length
            length *= 2 - is_mixed
        raise LostError(
            "slow-mixing",
            f"Chains that started apart still disagree after {length:,} steps, so the image has no "
            "one segmentation that they can find. Try fewer classes, or set a time limit to run "
            "for longer.",
        )

    def _sample(self, curve: Curve, control: Cycles, window: int) -> Turns[int]:
        """Gives the window for another warm-up, or 0 at the end."""
        ensemble, size = self.ensemble, len(self.findings.theta)
        most = _KEPT_PER_EFFECTIVE * minimum_ess(size, self.rule.eps, self.rule.alpha)
        times = most // ensemble.replicas
        kept = Kept(ensemble.replicas, size, times * ensemble.replicas)
        priors = Kept(ensemble.chains, len(curve.nodes), times * ensemble.chains)
        control = control._replace(nodes=curve.nodes, restarts=False, counts=True)
        # The prior's errors come from eighths of its chains, which must outlast its memory.
        time, length, counts = 0, 4 * window, np.zeros(())
        while time < (length := int(min(length, self.most_steps))):
            kept.make_room(length)
            priors.make_room(length)
            for first in range(time, length, ensemble.steps_per_round):
                steps = min(ensemble.steps_per_round, length - first)
                part = control._replace(first=first, steps=steps, thin=kept.thin)
                batches = yield Turn(part, self.sampling_progress())
                kept.add(gather(batches, "rows", axis=2)[0])
                priors.add(gather(batches, "pairs").transpose(1, 0, 2))
                counts = counts + gather(batches, "counts").sum(axis=0)
            time, series, pairs = length, kept.series, priors.series
            if Curve.of(curve.nodes, pairs).roughness() > _MOST_ROUGHNESS:
                if self.node_count == _MOST_NODES:
                    raise LostError(
                        "flat-posterior", "The image says too little of the dependence."
                    )
                self.node_count *= 2
                return window
            for each in (series, _standardised(pairs)):
                starts = np.zeros(len(each), int)
                if mixing.remembers(each) or not mixing.agrees(each, starts, mixing.SAMPLING_LEVEL):
                    return max(2 * window, time // 2)
            precision, weights = _estimate(series, pairs, curve, time * ensemble.replicas)
            if time < 4 * window:
                precision = replace(precision, doubt="the chains were short for their mixing")
            self.findings.record(precision)
            self.sample = Sample(series, weights, counts)
            if self.stop_if_precise():
                return 0
            length = self.next_length(time)
        self.stop_for_budget("max-draws")
        return 0

    def run(self) -> Turns["Inference"]:
        try:
            for _ in range(_MOST_MOVES):
                if (yield from self._epoch(SHORTEST_WINDOW, is_last=False))[2]:
                    break
            window = SHORTEST_WINDOW
            while window:
                self.sample = None
                window = yield from self._sample(*(yield from self._warm_up(window)))
        except OutOfTimeError:
            self.stop_for_budget("max-time")
        except LostError as error:
            self.stop(*error.args)
        return self
