"""`run_chain`: a user's own Markov chain, on every worker until the stopping rule is met."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numba
import numpy as np
from numba.extending import is_jitted
from numpy.typing import ArrayLike

from distmcml.arrays import Array, Floats, digest
from distmcml.engine.options import DEFAULT_CHAINS, RunOptions
from distmcml.engine.run import run
from distmcml.engine.script import OutOfTimeError, Script, Turn, Turns
from distmcml.errors import (
    InputError,
    join_names,
    require_budget,
)
from distmcml.likelihood.block_sums import FitChain
from distmcml.likelihood.goal import MAX_KURTOSIS, Findings, Goal
from distmcml.likelihood.scores import Scores
from distmcml.likelihood.tally import Tally
from distmcml.models.custom.stepper import Stepper, as_state, measured, named
from distmcml.models.sampler import APART
from distmcml.own.result import ChainResult
from distmcml.pictures.convergence import Traces
from distmcml.precision.matrices import covariance_of, dependent_columns
from distmcml.precision.rules import rule_named
from distmcml.precision.summary import Precision
from distmcml.progress import Listener, Progress
from distmcml.runs.recorded import Out, recordable
from distmcml.sampling import mixing
from distmcml.sampling.burn_in import SHORTEST_WINDOW, BurnIn
from distmcml.sampling.chain import Ensemble, deal

_MOST_FEATURES = 200
# A feature that has not varied in a window this long is taken to be constant.
_LONGEST_STILL = 2**10


class _Features(Stepper):
    """In place of θ, it is given a centre to take from the features."""

    def advance(self, state: Array, thetas: Floats, steps: int, rng: np.random.Generator) -> Floats:
        return self.run(state, thetas[0], steps, rng) - thetas[0][:, None]


def _of_the_mean(scores: Scores, centre: Floats) -> Precision | None:
    """`Scores` solves for the tilt that would bring the mean to the centre; this undoes that."""
    if (found := scores.precision()) is None:
        return None
    square = scores.information
    gap = square @ (centre - found.mean)
    cov, mc_cov = square - np.outer(gap, gap), square @ found.mc_cov @ square
    return replace(found, mean=centre + gap, cov=cov, mc_cov=mc_cov)


@dataclass(kw_only=True)
class _Averaging(Goal):
    ensemble: Ensemble
    names: tuple[str, ...]
    most_steps: float
    has_budget: bool

    def _burn_in(self, length: int) -> Turns[tuple[Floats, int] | None]:
        burn_in = BurnIn(self.ensemble, np.zeros(len(self.names)), length, APART)
        allowed = max(self.most_steps, 4 * SHORTEST_WINDOW)
        longest = allowed if self.has_budget else min(allowed, self.ensemble.patience)
        try:
            series = yield from burn_in.turns(Progress("burning in"), longest)
        finally:
            self.findings.window = burn_in.latest
        length = burn_in.window.length
        if length > allowed:
            self.stop_for_budget("max-draws")
        elif series is None:
            self.stop(
                "slow-mixing",
                f"The chains still disagree after {length:,} steps each. Make each step do more, "
                "or set a time limit to run for longer.",
            )
        elif not (tied := [self.names[k] for k in dependent_columns(covariance_of(series))]):
            return series, length
        elif length < _LONGEST_STILL:
            return (yield from self._burn_in(2 * length))
        else:
            self.stop(
                "degenerate",
                f"The features {join_names(tied)} do not vary, or only together, so they have no "
                "Monte Carlo region. Check that step changes its state in place, or drop one.",
            )
        return None

    def _sample(self, series: Floats, window: int) -> Turns[int]:
        """Gives the window for another burn-in, or 0 at the end."""
        centre, inverse = series.mean(axis=(0, 1)), np.linalg.inv(covariance_of(series))
        scores, length = Scores(self.ensemble.replicas, centre), window
        while (
            end := int(min(length, scores.length + self.ensemble.steps_per_round, self.most_steps))
        ) > scores.length:
            scores.make_room(end)
            tally = Tally(centre, centre, inverse, scores.length, end - scores.length, scores.block)
            scores.add((yield Turn(tally, self.sampling_progress())), tally.steps, centre)
            if end < window or (precision := _of_the_mean(scores, centre)) is None:
                length = max(window, 2 * end)
                continue
            means, starts = scores.series(), deal(APART, 0, self.ensemble.replicas)
            if mixing.remembers(means) or not mixing.agrees(means, starts, mixing.SAMPLING_LEVEL):
                self.findings.move_to(precision.mean)
                return 2 * max(window, end)
            if scores.kurtosis() > MAX_KURTOSIS:
                precision = replace(precision, doubt="rare draws still swayed the result")
            self.findings.record(precision)
            if self.stop_if_precise():
                return 0
            length = self.next_length(end)
        self.stop_for_budget("max-draws")
        return 0

    def run(self) -> Turns[Findings]:
        window = SHORTEST_WINDOW
        try:
            while window and (settled := (yield from self._burn_in(window))):
                window = yield from self._sample(*settled)
        except OutOfTimeError:
            self.stop_for_budget("max-time")
        return self.findings


def _flat(state: Array) -> Array:
    return state.ravel()


_compiled_flat = numba.njit(_flat)


@recordable
def run_chain(
    step: Callable[..., Any],
    starts: Sequence[ArrayLike],
    features: Callable[[Array], Any] | None = None,
    *,
    names: Sequence[str] | None = None,
    eps: float = 0.05,
    alpha: float = 0.05,
    rule: str = "volume",
    seed: int | None = None,
    chains: int = DEFAULT_CHAINS,
    workers: int | None = None,
    engine: str = "auto",
    address: str | None = None,
    max_time: float | None = None,
    max_draws: int | None = None,
    out: Out = None,
    progress: Listener | None = None,
) -> ChainResult:
    """The means of `features` under the stationary law of your own Markov chain.

    Parameters
    ----------
    step : `step(x, rng)` moves the array x in place, with random numbers from `rng` alone. It may
        be plain Python, or compiled by Numba as `features` must then be for full speed.
    starts : a list of states. They should lie far apart, so that a chain which stays in one mode
        shows. Whole numbers are taken as floats, unless they are in an array of integers.
    features : of a state; returns a list of numbers. By default, the state itself.
    eps : the size of the Monte Carlo region, in standard deviations of the features.

    The other arguments are those of `fit`.
    """
    require_budget(max_draws)
    if not isinstance(starts, list | tuple) or not starts:
        raise InputError("starts must be a list of states, as [x] for just one.")
    first = as_state(starts[0], "Each start")
    first = first if isinstance(starts[0], np.ndarray) else first.astype(float)
    states = [as_state(each, "Each start", first) for each in starts]
    if features is None:
        features = _compiled_flat if is_jitted(step) else _flat
    if (count := len(measured(features, first, "features"))) > _MOST_FEATURES:
        raise InputError(f"There are {count:,} features, and the limit is {_MOST_FEATURES}.")
    options = RunOptions.of(seed, chains, workers, engine, address, max_time)
    sampler = _Features(step, features, states, count, None)
    ensemble = Ensemble.of(chains, sampler)
    averaging = _Averaging(
        rule=rule_named(rule, eps, alpha),
        findings=Findings(np.full(count, math.nan)),
        ensemble=ensemble,
        names=named(names, count, "x"),
        most_steps=max_draws // ensemble.replicas if max_draws else math.inf,
        has_budget=bool(max_time or max_draws),
    )
    findings, info = run(FitChain(sampler, count), Script(averaging.run), options, progress)
    precision, unknown = findings.precision, np.full((count, count), math.nan)
    stop, window = findings.as_stop(precision), findings.window
    subject = "The features, in the last stretch that was tested for mixing."
    return ChainResult(
        names=averaging.names,
        params=np.array(findings.theta),
        model="Markov chain",
        method="chain",
        stop=stop,
        _traces=Traces.of(subject, averaging.names, [] if window is None else window),
        warnings=("All chains had one start, so other modes would not show.",) * (len(states) < 2),
        run=info,
        fingerprint=digest(first),
        _is_free=np.ones(count, bool),
        _cov=precision.cov if precision else unknown,
        _mc_cov=precision.mc_cov if precision else unknown,
        _precision=None if precision is None or precision.undefined else precision,
    )
