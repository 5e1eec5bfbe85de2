"""The Monte Carlo score equation, pooled over rounds in bounded memory.

A round of draws at ψ, reduced at the current estimate θ, gives Σw, Σw·u and Σw·u·uᵀ with
w = exp((θ - ψ)·u). These are the value, gradient and Hessian at θ of Σw, which is proportional to
an estimate of Z̃(θ) (Geyer 1991, equation 15). Its minimum is the Monte Carlo MLE.

The paper keeps all draws. Here the rounds' quadratic expansions are added, and solving is one
Newton step. The terms left out are of order 1/ESS, against a Monte Carlo error of order 1/√ESS.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from distmcml import thresholds
from distmcml.arrays import Array, Floats, Integers
from distmcml.engine.batches import column, gather
from distmcml.mcmc import mixing
from distmcml.mcmc.chain import STEPS_PER_CALL, Batch, Rng, State, spans, stream
from distmcml.mcmc.controls import fit_to_cells, retained_share, weighted_slopes
from distmcml.models.hessian import Hessian
from distmcml.models.sampler import Sampler
from distmcml.precision import batching
from distmcml.precision.matrices import covariance_of, generalised_variance, is_singular
from distmcml.precision.summary import Precision

_CELLS = 4096
_MIN_BLOCKS = 8
# The slopes of control variates are measured once in so many steps, over so many standard errors.
_SLOPE_INTERVAL, _NUDGE = 16, 1e-3


def sandwich(
    theta: Floats, information: Floats, score_covariance: Floats, **sizes: Any
) -> Precision:
    """The precision of a Monte Carlo MLE (Miasojedow et al., theorem 4).

    Parameters
    ----------
    information, score_covariance : ndarray, shape (p, p)
        I, which is the paper's -D; and the Monte Carlo covariance V of the estimated score.
    **sizes
        The draws, batches and batch_size of `Precision`.

    Returns
    -------
    Precision
        With the covariance I⁻¹ and the Monte Carlo covariance I⁻¹VI⁻¹.
    """
    inverse = np.linalg.inv(information)
    return Precision(mean=theta, cov=inverse, mc_cov=inverse @ score_covariance @ inverse, **sizes)


class ScoreSumsTask(NamedTuple):
    """A round of `steps` steps at ψ, whose scores are weighted to θ and summed in `BlockSums`.

    If the sampler has more columns than parameters, as for a `Hessian`, their first two moments are
    summed as well. So are its control variates at θ, if `is_controlled`; and with `has_products`,
    what `mcmc.information` needs of them.
    """

    psi: Floats
    theta: Floats
    inverse: Floats
    first: int
    steps: int
    block: int
    is_controlled: bool = False
    has_products: bool = False

    def _pieces(
        self, sampler: Any, field: Array, rng: Rng
    ) -> Iterator[tuple[Integers, Floats, Floats | None]]:
        end = self.first + self.steps
        plain = (min(end, 0) if self.is_controlled else end) - self.first
        for times, values in stream(sampler, field, self.psi, self.first, plain, rng):
            yield times, values, None
        for first, steps in spans(self.first + max(plain, 0), end, STEPS_PER_CALL):
            values, controls = sampler.advance_controlled(field, self.psi, self.theta, steps, rng)
            yield np.arange(first, first + steps), values, controls

    def _slopes(self, sampler: Any, field: Array, size: int, rng: Rng) -> dict[str, Floats]:
        slopes = np.zeros((sampler.replicas, size, len(self.psi))), np.zeros(sampler.replicas)
        if -max(self.first, 0) % _SLOPE_INTERVAL < self.steps:
            nudges, seed = _NUDGE * np.linalg.cholesky(self.inverse).T, int(rng.integers(2**63))
            slopes = weighted_slopes(sampler, field, self.psi, self.theta, nudges, seed)
        return {"slopes": slopes[0], "slope_weight": slopes[1]}

    def run(self, sampler: Sampler, index: int, state: State, rng: Rng) -> Batch:
        from distmcml.mcmc.block_sums import BlockSums  # spares the coordinator Numba

        sums = BlockSums(self.first, self.steps, self.block, self.inverse, sampler.replicas)
        more: dict[str, Any] = {}
        for times, values, controls in self._pieces(sampler, state["field"], rng):
            if values.shape[1] > len(self.psi):
                rows = np.insert(values.transpose(0, 2, 1).reshape(-1, values.shape[1]), 0, 1, 1)
                more["moments"] = more.get("moments", 0) + rows.T @ rows
                values = values[:, : len(self.psi)].copy()
            if self.has_products and controls is not None:
                weighted = values * np.exp((self.theta - self.psi) @ values)[:, None]
                products = np.einsum("tar,tbr->rab", np.hstack([values, controls]), weighted)
                more["products"] = more.get("products", 0) + products
            sums.add(times, values, self.theta - self.psi, controls)
        if "products" in more:
            more |= self._slopes(
                sampler, state["field"], more["products"].shape[1] - len(self.psi), rng
            )
        return sums.batch(**more)


def _merge_pairs(cells: Floats) -> Floats:
    merged = batching.regroup(cells, 2)
    return np.concatenate([merged, np.zeros_like(merged)], axis=1)


class ScoreAccumulator:
    """The weights and scores of a run, summed for each replica and block of time.

    Each round's Σw·u is carried to the `anchor` to first order, so that rounds at different θ can
    be added. Blocks merge in pairs as the run grows. If every round has control variates, the
    scores are less what those explain; see `controls`.

    Attributes
    ----------
    length, block : int
        The steps of each replica so far, and those in a block.
    """

    def __init__(self, replicas: int, anchor: Floats) -> None:
        self.length, self.block = 0, 1
        self._anchor = anchor
        blocks = max(_MIN_BLOCKS, _CELLS // replicas // 2 * 2)
        # The weight is the first column, and the score the rest.
        self._cells: Floats = np.zeros((replicas, blocks, 1 + len(anchor)))
        self._variances: Floats = np.zeros((replicas, blocks, len(anchor)))
        self._square = np.zeros((len(anchor), len(anchor)))
        self._weight_square = 0.0
        self._controls: Floats = np.zeros((replicas, blocks, 0))
        self._coefficients: Floats | None = None
        self._explained: Floats | float = 0.0

    def block_for(self, length: int) -> int:
        """The length of block at which `length` steps in all will fit."""
        block = self.block
        while length > block * self._cells.shape[1]:
            block *= 2
        return block

    def make_room(self, length: int) -> None:
        """Merge blocks until `length` steps fit."""
        while self.block < self.block_for(length):
            self._cells, self._variances = _merge_pairs(self._cells), _merge_pairs(self._variances)
            self._controls, self.block = _merge_pairs(self._controls), 2 * self.block
            self._fit_controls()

    def add(self, batches: list[Batch], steps: int, theta: Floats) -> None:
        """Take in `steps` steps that were reduced at `theta`."""
        weight = gather(batches, "weight", axis=1).T
        score = gather(batches, "score", axis=2).transpose(2, 0, 1)
        square = np.sum([column(batch, "square").sum(axis=0) for batch in batches], axis=0)
        to_anchor = square @ (self._anchor - theta) / weight.sum()
        first = self.length // self.block
        touched = slice(first, first + weight.shape[1])
        self._variances[:, touched] += gather(batches, "variance", axis=2).transpose(2, 0, 1)
        cells = self._cells[:, touched]
        cells[..., 0] += weight
        cells[..., 1:] += score + weight[..., None] * to_anchor
        self._square += square
        self._weight_square += float(gather(batches, "weight_square").sum())
        if "controls" in batches[0].schema.names:
            own = gather(batches, "controls", axis=2).transpose(2, 0, 1)
            if not self.length:
                self._controls = np.zeros((*self._cells.shape[:2], own.shape[2]))
            self._controls[:, touched] += own
        self.length += steps
        self._fit_controls()

    def _fit_controls(self) -> None:
        self._coefficients, self._explained, complete = None, 0.0, self.length // self.block
        if self._controls.size and complete and not is_singular(self.information):
            plain = self._centred(self._cells[..., 1:])
            share = retained_share(self._effective_draws(plain))
            self._coefficients = share * fit_to_cells(plain, self._controls, complete)
            self._explained = self._controls @ self._coefficients

    def drop_controls(self) -> None:
        self._controls, self._coefficients, self._explained = self._controls[..., :0], None, 0.0

    def _effective_draws(self, residuals: Floats) -> float:
        """Roughly, from the spread of the stretches' means."""
        rows = mixing.independent_means(residuals[:, : self.length // self.block]) / self.block
        spread = generalised_variance(covariance_of(rows)) / len(rows)
        return generalised_variance(self.information) / (spread + 1e-300)

    @property
    def gain(self) -> float:
        """How many times the control variates divide the variance of the scores' mean."""
        plain = self._effective_draws(self._centred(self._cells[..., 1:]))
        return self._effective_draws(self._centred(self._scores)) / plain

    @property
    def _scores(self) -> Floats:
        return self._cells[..., 1:] - self._explained

    def _centred(self, scores: Floats) -> Floats:
        weights = self._cells[..., :1]
        return scores - weights * scores.sum(axis=(0, 1)) / weights.sum()

    @property
    def draws(self) -> int:
        return self.length * len(self._cells)

    @property
    def information(self) -> Floats:
        """Σw·u·uᵀ / Σw, of shape (p, p). It is not centred, since E u = 0 at the MLE."""
        return self._square / self._cells[..., 0].sum()

    @property
    def weight_efficiency(self) -> float:
        """Kish's effective share of the draws."""
        return float(self._cells[..., 0].sum() ** 2 / self._weight_square / self.draws)

    def se_relative_error(self) -> float:
        """The largest Monte Carlo error of a standard error, as a share of that standard error."""
        rows = mixing.independent_means(self._variances[:, : self.length // self.block])
        return float((rows.std(axis=0) / rows.mean(axis=0)).max() / (2 * len(rows) ** 0.5))

    def contributions(self) -> Floats:
        """The estimates of nearly independent stretches, less their mean: a row each."""
        return mixing.independent_means(self.series()) @ np.linalg.inv(self.information)

    def _residuals(self) -> Floats:
        """Each cell's score at the solution, with weights that average 1."""
        return self._centred(self._scores) * self.draws / self._cells[..., 0].sum()

    def series(self) -> Floats:
        """Mean scores over the complete blocks: shape (replicas, blocks, p)."""
        return self._residuals()[:, : self.length // self.block] / self.block

    def precision(self) -> Precision | None:
        """Solve the score equation, and estimate the solution's Monte Carlo error.

        The solution is anchor - (Σw·u·uᵀ)⁻¹·Σw·u. The V of `sandwich` comes from the spread of
        whole replicas if there are enough, and otherwise from batch means.

        Returns
        -------
        Precision or None
            None if the information is singular, or the run is too short for batch means.
        """
        if is_singular(self.information):
            return None
        theta = self._anchor - np.linalg.solve(self._square, self._scores.sum(axis=(0, 1)))
        residuals = self._residuals()
        if len(residuals) >= max(
            thresholds.STRETCHES, thresholds.BATCHES_PER_PARAMETER * len(theta)
        ):
            # Whole replicas are independent, so no autocorrelation can hide from their variance.
            blocks, block, size = residuals.sum(axis=1, keepdims=True), self.length, 1
        else:
            blocks, block = residuals[:, : self.length // self.block], self.block
            size, long_enough = batching.choose_batch_size([blocks], block)
            if not long_enough:
                return None
        return sandwich(
            theta,
            self.information,
            batching.asymptotic_covariance([blocks], block, size) / self.draws,
            draws=self.draws,
            batches=batching.count_batches([blocks], size),
            batch_size=size * block,
        )


class CurvedScoreAccumulator(ScoreAccumulator):
    """A `ScoreAccumulator` for a model with a `Hessian`, whose draws are not reweighted.

    All rounds are at the anchor ψ. With H for minus the Hessian, the estimate is ψ - H⁻¹·mean(u),
    and its Monte Carlo covariance is H⁻¹VH⁻¹.
    """

    def __init__(self, replicas: int, anchor: Floats, hessian: Hessian) -> None:
        super().__init__(replicas, anchor)
        self._hessian, self._moments = hessian, np.zeros(())

    def add(self, batches: list[Batch], steps: int, theta: Floats) -> None:
        super().add(batches, steps, theta)
        self._moments = self._moments + sum(column(batch, "moments")[0] for batch in batches)

    def _covariance_and_hessian(self) -> tuple[Floats, Floats]:
        moments = self._moments / self.draws
        cov = moments[1:, 1:] - np.outer(moments[0, 1:], moments[0, 1:])
        return cov, self._hessian.observed(moments[0, 1:], cov)

    def bias(self, precision: Precision) -> float:
        """About how far the one Newton step may miss, in Monte Carlo errors."""
        (cov, hessian), step = self._covariance_and_hessian(), precision.mean - self._anchor
        miss = np.linalg.solve(hessian, self._hessian.curvature.second_order_score(cov, step))
        information = np.linalg.inv(precision.cov)
        error = (np.sum(information * precision.mc_cov) / len(step)) ** 0.5
        skew = thresholds.ASSUMED_SKEWNESS * step @ information @ step / 2 / error
        return float((miss @ np.linalg.solve(precision.mc_cov, miss)) ** 0.5 + skew)

    def precision(self) -> Precision | None:
        plain, (cov, hessian) = super().precision(), self._covariance_and_hessian()
        information = self._hessian.information(cov)
        if plain is None or is_singular(information) or is_singular(hessian):
            return None
        to_estimate = np.linalg.solve(hessian, self.information)
        mean = self._anchor + to_estimate @ (plain.mean - self._anchor)
        mc_cov = to_estimate @ plain.mc_cov @ to_estimate.T
        return replace(plain, mean=mean, cov=np.linalg.inv(information), mc_cov=mc_cov)
