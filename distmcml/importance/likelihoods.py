"""Log-likelihoods on a grid, for missing data or an unknown constant (Nilakanta, chapter 3)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from distmcml.arrays import Array, Floats, require_grid
from distmcml.errors import InputError, require_choice, require_function, require_positive
from distmcml.importance.proposals import as_proposal
from distmcml.importance.result import Estimate
from distmcml.importance.sampling import Means, PilotMoments, Sampled, SamplingOptions, sample
from distmcml.importance.sums import checked, log_ratio
from distmcml.precision.bands import band
from distmcml.precision.corrections import Bernstein
from distmcml.precision.matrices import propagated
from distmcml.precision.rules import Rule

AtTheta = Callable[[Any, Array], ArrayLike]


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class LikelihoodCurve(Estimate):
    """A log-likelihood on a grid, from `missing_data` or `unknown_constant`.

    It has all that an `Estimate` has. Its `values` are the log-likelihood at each θ of `grid`.
    """

    _bernstein: Bernstein | None = None

    def _bounds(self) -> Bernstein:
        if self._bernstein is None:
            raise InputError("This is for an uncorrected curve from missing_data.")
        return self._bernstein

    def bernstein_size(self, eps: float, alpha: float | None = None) -> int:
        """Return the number of draws that Bernstein's inequality asks for.

        Parameters
        ----------
        eps : float
            The error allowed in each block's likelihood, not in its log.
        alpha : float, optional
            The chance of a larger one. By default, that of the run.

        Returns
        -------
        int
            The most that any block needs.

        Raises
        ------
        InputError
            Unless this is an uncorrected curve from `missing_data`.

        Notes
        -----
        With M for the largest weight f(u)/q(u) that was seen, and τ² for the weights' variance,

            m = log(2/α)·(2τ² + 2Mε/3) / ε².

        This solves Nilakanta's (2020) equation 3.6, which assumes f(y | u) ≤ 1. Equation 3.8 there
        has Mε/3 in place of 2Mε/3.
        """
        alpha, (peaks, variances, *_) = self.alpha if alpha is None else alpha, self._bounds()
        require_positive("eps", eps)
        require_positive("alpha", alpha, below=1)
        needed = math.log(2 / alpha) * (2 * variances + 2 * peaks * eps / 3).max() / eps**2
        return math.ceil(min(needed, 1e300))

    def corrected(self, correction: int) -> "LikelihoodCurve":
        """Return the curve, raised to allow for importance sampling's tendency to fall short.

        Parameters
        ----------
        correction : {0, 1, 2, 3}
            Those of Nilakanta (2020, table 3.6). 0 is none; 2 and 3 need a grid of one parameter.

        Returns
        -------
        LikelihoodCurve
            With the same Monte Carlo errors.

        Raises
        ------
        InputError
            Unless this is an uncorrected curve from `missing_data`.

        Notes
        -----
        Let ε be Bernstein's bound at the draws that were made (equation 3.7), d a block's
        dimension, and h the grid's range over its number of points. For each block, correction 1
        adds log(1 + ε) (equation 3.11), 2 adds log(1 + d·√h·ε), and 3 adds d·√h·log(1 + ε). All
        three also remove the bias of taking the log of a mean. The thesis treats all the missing
        data as one block.
        """
        require_choice("correction", correction, range(4))
        bounds = self._bounds()
        if correction > 1 and self.grid.ndim > 1:
            raise InputError("The corrections 2 and 3 need a grid of one parameter.")
        values = (
            self.values + bounds.corrections(self.stop.draws, self.grid, self.alpha)[correction]
        )
        method = f"{self.method}, correction {correction}"
        return replace(self, values=values, method=method, _bernstein=None)


@dataclass(frozen=True)
class _LogMeans:
    """The `Estimator` of a curve: `loads` times the sum over blocks of each column's log mean."""

    loads: Floats

    def tune(self, pilot: PilotMoments | None) -> None:
        return None

    def monitored_columns(self, columns: int) -> Array:
        return np.array(self.loads.any(axis=0))

    def curve(self, means: Means) -> tuple[Floats, Floats, Floats]:
        """Return its values, and by the delta method their covariance and their bias."""
        used = self.monitored_columns(0)
        values, loads = means.values[:, used], self.loads[:, used]
        with np.errstate(all="ignore"):
            cov = (means.cov[:, used][:, :, used] / values[:, :, None] / values[:, None]).sum(
                axis=0
            )
            logs = (means.shifts[:, used] + np.log(np.maximum(values, 0))).sum(axis=0)
            curve = np.where(loads, loads * logs, 0).sum(axis=1)
            squares = (means.raw_variances[:, used] / values**2).sum(axis=0)
            return curve, propagated(loads, cov, squares), -loads @ np.diag(cov) / 2

    def achieved(self, means: Means, rule: Rule) -> float:
        values, cov, _ = self.curve(means)
        if not np.isfinite(cov).all():
            return math.inf
        return float(band(np.zeros(len(values)), cov, rule.alpha, draws=2000).upper.max())


def _at_each(name: str, function: AtTheta, grid: Floats, draws: Array) -> Floats:
    return np.stack([checked(name, function(theta, draws), draws) for theta in grid], axis=2)


def _weights(name: str, logs: Floats, log_proposal: Floats) -> Floats:
    return logs + log_ratio(name, np.zeros(logs.shape[:2]), log_proposal)[..., None]


def _missing_terms(
    log_data: AtTheta, log_missing: AtTheta, grid: Floats, draws: Array, own: Floats, _: None
) -> tuple[Floats, Floats]:
    parts = [
        _at_each("log_missing", log_missing, grid, draws),
        _at_each("log_data", log_data, grid, draws),
    ]
    if parts[0].shape != parts[1].shape:  # one of them has no blocks
        parts = [part.sum(axis=1, keepdims=True) for part in parts]
    weights = _weights("log_missing", parts[0], own)
    return np.concatenate([weights + parts[1], weights], axis=2), np.zeros((len(draws), 0))


def _constant_terms(
    log_density: AtTheta, grid: Floats, draws: Array, own: Floats, _: None
) -> tuple[Floats, Floats]:
    logs = _at_each("log_density", log_density, grid, draws)
    return _weights("log_density", logs, own), np.zeros((len(draws), 0))


def _curve(
    grid: Floats, estimator: _LogMeans, method: str, running: SamplingOptions, outcome: Sampled
) -> LikelihoodCurve:
    unknown = np.full(len(grid), math.nan)
    values, cov = (
        estimator.curve(outcome.means)[:2] if outcome.means else (unknown, np.diag(unknown))
    )
    return LikelihoodCurve(
        grid=grid,
        values=values,
        pareto_k=outcome.pareto_k,
        method=method,
        alpha=running.get("alpha", 0.05),
        stop=outcome.stop,
        run=outcome.run,
        _mc_cov=cov,
    )


def missing_data(
    log_data: AtTheta,
    log_missing: AtTheta,
    proposal: Any,
    grid: ArrayLike,
    *,
    normalised: bool = True,
    **running: Unpack[SamplingOptions],
) -> LikelihoodCurve:
    """The log-likelihood of a model with missing data u, on a grid, by importance sampling.

    Parameters
    ----------
    log_data, log_missing : callable
        Given θ and an array of draws u, they return log f(y | u) and log f(u) for each draw. If
        both give a column for each independent block, as the proposal's density does, each block
        has its own weights.
    proposal : SciPy distribution, list, Mixture or Proposal
        The law q of the draws.
    grid : array_like, shape (n,) or (n, p)
        The values of θ.
    normalised : bool
        Whether f(u) and the proposal integrate to 1. If not, the weights are divided by their sum,
        and the proposal must cover f(u) as well.
    **running : dict
        As for `expectation`. The run ends when the band reaches at most `eps` either way.

    Returns
    -------
    LikelihoodCurve
        The log-likelihood, with a simultaneous band.

    Warns
    -----
    ConvergenceWarning
        If the weights are degenerate, or a budget runs out.

    Notes
    -----
    The likelihood is ∫ f(y | u)·f(u) du. With w = f(u)/q(u), its log is estimated by

        log mean(w·f(y | u))

    (Nilakanta 2020, equation 1.32), less log mean(w) unless `normalised`. Blocks' logs are added.
    One set of draws serves every θ.
    """
    require_function("log_data", log_data)
    require_function("log_missing", log_missing)
    points = require_grid(grid, allow_rows=True)
    estimator = _LogMeans(np.kron([1, 0 if normalised else -1], np.eye(len(points))))
    terms = partial(_missing_terms, log_data, log_missing, points)
    outcome = sample(proposal, terms, estimator, running)
    method = f"log-likelihood by {'simple' if normalised else 'weighted'} importance sampling"
    curve = _curve(points, estimator, method, running, outcome)
    if (means := outcome.means) is None:
        return curve
    own = np.s_[:, len(points) :]
    with np.errstate(all="ignore"):
        scales = np.exp(means.shifts[own]) if normalised else 1 / means.values[own]
        variances = np.diagonal(means.cov, axis1=1, axis2=2)[own] * means.count * scales**2
    size = np.size(as_proposal(proposal).sample(np.random.default_rng(0), 2)) / 2
    peaks, bias = (means.sums.peaks[own] * scales).max(axis=1), estimator.curve(means)[2]
    return replace(
        curve, _bernstein=Bernstein(peaks, variances.max(axis=1), bias, size / len(peaks))
    )


def unknown_constant(
    log_density: AtTheta,
    data: ArrayLike,
    proposal: Any,
    grid: ArrayLike,
    **running: Unpack[SamplingOptions],
) -> LikelihoodCurve:
    """The log-likelihood of a density with an unknown constant, on a grid.

    Parameters
    ----------
    log_density : callable
        Given θ and an array of draws x, returns log h_θ(x) for each, without the constant.
    data : array_like
        Independent observations, laid out as draws are; so `[y]` for one.
    proposal : SciPy distribution, list, Mixture or Proposal
        The law q of the draws.
    grid : array_like, shape (n,) or (n, p)
        The values of θ.
    **running : dict
        As for `missing_data`.

    Returns
    -------
    LikelihoodCurve
        The log-likelihood, with a simultaneous band.

    Warns
    -----
    ConvergenceWarning
        If the weights are degenerate, or a budget runs out.

    Notes
    -----
    Z(θ) is estimated by mean(h_θ(X)/q(X)), and each observation y adds log h_θ(y) - log Z(θ)
    (Nilakanta 2020, equations 1.21 and 1.22).
    """
    require_function("log_density", log_density)
    points, observed = require_grid(grid, allow_rows=True), np.asarray(data)
    shape = np.shape(as_proposal(proposal).sample(np.random.default_rng(0), 2))[1:]
    if observed.shape[1:] != shape or not observed.ndim or not len(observed):
        raise InputError(
            f"The data must be a list of observations with the shape {shape} of a draw, but they "
            f"have the shape {observed.shape}."
        )
    own = _at_each("log_density", log_density, points, observed).sum(axis=(0, 1))
    estimator = _LogMeans(-len(observed) * np.eye(len(points)))
    outcome = sample(proposal, partial(_constant_terms, log_density, points), estimator, running)
    curve = _curve(points, estimator, "log-likelihood by importance sampling", running, outcome)
    return replace(curve, values=curve.values + own)
