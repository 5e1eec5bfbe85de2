"""`run_chain`: a user's own Markov chain, on every worker until the stopping rule is met."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numba
import numpy as np
from numba.extending import is_jitted
from numpy.typing import ArrayLike

from distmcml.arrays import Array, Floats, digest
from distmcml.custom.averages import average_features
from distmcml.custom.result import ChainResult
from distmcml.engine.options import RunOptions
from distmcml.errors import InputError
from distmcml.mcmc.block_sums import ScoreChain
from distmcml.mcmc.job import Job
from distmcml.mcmc.reporting import estimate_fields
from distmcml.models.custom.sampler import UserSampler, as_state, measured, named
from distmcml.models.transform import LinearTransform
from distmcml.plotting.convergence import Traces
from distmcml.precision.rules import rule_named
from distmcml.progress import ProgressCallback
from distmcml.runs.recorded import Out, with_run_folder

_MAX_FEATURES = 200


class _Features(UserSampler):
    """A user's chain as a sampler. In place of θ, it gets a centre to take from the features."""

    def advance(self, state: Array, thetas: Floats, steps: int, rng: np.random.Generator) -> Floats:
        return self.run(state, thetas[0], steps, rng) - thetas[0][:, None]


def _flat(state: Array) -> Array:
    return state.ravel()


_compiled_flat = numba.njit(_flat)


@with_run_folder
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
    chains: int | None = None,
    workers: int | None = None,
    engine: str = "auto",
    address: str | None = None,
    max_time: float | None = None,
    max_draws: int | None = None,
    out: Out = None,
    progress: ProgressCallback | None = None,
) -> ChainResult:
    """The means of `features` under the stationary law of your own Markov chain.

    Parameters
    ----------
    step : callable
        `step(x, rng)` moves the array x in place, with random numbers from `rng` alone. It may be
        plain Python, or compiled by Numba, as `features` must then be for full speed.
    starts : list of array_like
        Initial states. They should lie far apart, so that a chain which stays in one mode shows.
        Whole numbers are taken as floats, unless they are in an array of integers.
    features : callable, optional
        Given a state, returns up to 200 numbers. By default, the state itself.
    names : sequence of str, optional
        One for each feature.
    eps : float
        The size of the Monte Carlo region, in standard deviations of the features.
    alpha, rule, seed, chains, workers, engine, address, max_time, max_draws, out, progress
        As for `fit`.

    Returns
    -------
    ChainResult
        The features' means, standard deviations and Monte Carlo errors.

    Warns
    -----
    ConvergenceWarning
        If the result cannot be trusted. Its `converged` is then false, and its `stop` says why.
    """
    if not isinstance(starts, list | tuple) or not starts:
        raise InputError("starts must be a list of states, as [x] for just one.")
    first = as_state(starts[0], "Each start")
    first = first if isinstance(starts[0], np.ndarray) else first.astype(float)
    states = [as_state(each, "Each start", first) for each in starts]
    if features is None:
        features = _compiled_flat if is_jitted(step) else _flat
    if (count := len(measured(features, first, "features"))) > _MAX_FEATURES:
        raise InputError(f"There are {count:,} features, and the limit is {_MAX_FEATURES}.")
    options = RunOptions.of(seed, chains, workers, engine, address, max_time)
    job = Job(options, progress, max_draws, rule_named(rule, eps, alpha))
    sampler, names = _Features(step, features, states, count, None), named(names, count, "x")
    method = partial(average_features, job.layout(sampler).for_one_burn_in(), names)
    outcome = job.run(ScoreChain(sampler, count), method, np.full(count, math.nan))
    subject = "The features, in the last stretch that was tested for mixing."
    warning = "All chains had one start, so other modes would not show."
    return ChainResult(
        model="Markov chain",
        method="chain",
        warnings=(warning,) if len(states) < 2 else (),
        fingerprint=digest(first),
        _traces=Traces.of(
            subject, names, [] if outcome.last_series is None else outcome.last_series
        ),
        **estimate_fields(LinearTransform.scaling(names, np.eye(count)), outcome),
    )
