"""AdapMCML (Miasojedow et al., section 3): the running ĉ_m(θ), and one Newton step a round."""

import math
from dataclasses import replace

import numpy as np
import pyarrow as pa

from distmcml.arrays import Floats, Integers, log_sum_exp
from distmcml.engine.batches import column
from distmcml.engine.rounds import Progress
from distmcml.likelihood import newton
from distmcml.likelihood.increments import ImportanceDraws, Restart
from distmcml.likelihood.newton import Point
from distmcml.likelihood.problem import Problem, Stage
from distmcml.likelihood.scores import sandwich
from distmcml.likelihood.settings import AdapIS, ISReMC
from distmcml.precision.matrices import is_singular

_GROUPS = 512
# Past the first number of rows, ĉ is folded once the estimate has settled. A fit that has not
# settled by the second is given up.
_FOLD_ROWS, _MAX_ROWS = 2**16, 2**21
_SETTLED = 0.1  # a Newton step, in standard errors
_MAX_UNSETTLED_ROUNDS = 100
# The error is believed only when this many groups, in Kish's sense, share the weight.
_FEWEST_GROUPS = 64
# Proposals have collapsed when a round's are worth fewer than this, for so many rounds running.
_FEWEST_PROPOSALS, _COLLAPSED_ROUNDS = 20, 6


class RunningConstant:
    """m·ĉ_m(θ), for each group of increments.

    It is exact while the rows are few. Folding replaces them by the second-order expansion about a
    settled estimate, so that memory and the work of a round stay bounded.
    """

    def __init__(self, parameters: int) -> None:
        self.increments = 0
        self._counts = np.zeros(_GROUPS)
        self._anchor, self._log_scale = np.zeros(parameters), -math.inf
        self._folded = np.zeros((_GROUPS, 1 + parameters))
        self._square = np.zeros((parameters, parameters))
        self._clear_rows()

    def _clear_rows(self) -> None:
        self._groups: Integers = np.zeros(0, int)
        self._log_weights = np.zeros(0)
        self.rows = np.zeros((0, len(self._anchor)))

    def add(self, batches: list[pa.RecordBatch]) -> None:
        groups = [self._groups]
        for batch in batches:
            local = column(batch, "group")
            groups.append((self.increments + local) % _GROUPS)
            self._counts[np.unique(groups[-1])] += 1
            self.increments += int(local.max()) + 1
        self._groups = np.concatenate(groups)
        self._log_weights = np.concatenate(
            [self._log_weights, *(column(batch, "log_weight") for batch in batches)]
        )
        self.rows = np.concatenate([self.rows, *(column(batch, "statistics") for batch in batches)])

    def _sums(self, theta: Floats) -> tuple[float, Floats, Floats]:
        """A log scale; in its units each group's Σw and Σw·u, and the total Σw·u·uᵀ."""
        tilted = self._log_weights + self.rows @ theta
        log_scale = max(tilted.max(initial=-math.inf), self._log_scale)
        weights = np.exp(tilted - log_scale)
        weighted = self.rows * weights[:, None]
        sums = np.column_stack(
            [np.bincount(self._groups, part, _GROUPS) for part in (weights, *weighted.T)]
        )
        square = weighted.T @ self.rows
        if self._log_scale > -math.inf:
            factor, move = math.exp(self._log_scale - log_scale), theta - self._anchor
            mass, score = self._folded[:, 0], self._folded[:, 1:]
            pull = np.outer(mass / mass.sum(), self._square @ move)
            sums = sums + factor * np.column_stack([mass + (score + pull / 2) @ move, score + pull])
            square = square + factor * self._square
        return log_scale, sums, square

    def fold(self, theta: Floats) -> None:
        self._log_scale, self._folded, self._square = self._sums(theta)
        self._anchor = theta
        self._clear_rows()

    def likelihood(self, theta: Floats) -> Point:
        log_scale, sums, square = self._sums(theta)
        total = sums.sum(axis=0)
        if not total[0] > 0:
            return Point(theta, -math.inf, total[1:], square)
        mean = total[1:] / total[0]
        value = math.log(self.increments / total[0]) - log_scale
        return Point(theta, value, -mean, square / total[0] - np.outer(mean, mean))

    def errors(self, theta: Floats) -> tuple[Floats, float, float]:
        """The covariance of the score, the error of log ĉ, and the effective number of groups."""
        used = self._counts > 0
        sums = self._sums(theta)[1][used]
        shares = sums / sums[:, 0].sum()
        residuals = shares[:, 1:] - np.outer(shares[:, 0], shares[:, 1:].sum(axis=0))
        effective = float(1 / (shares[:, 0] ** 2).sum())
        inflation = effective / max(effective - 1, 1e-9)
        surplus = shares[:, 0] - self._counts[used] / self.increments
        return (
            inflation * residuals.T @ residuals,
            math.sqrt(inflation * surplus @ surplus),
            effective,
        )


class Adaptive:
    def __init__(self, problem: Problem, settings: AdapIS | ISReMC) -> None:
        self._problem, self._settings = problem, settings
        self._psi = problem.start
        self._constant = RunningConstant(len(problem.start))
        per_chain = settings.l if isinstance(settings, AdapIS) else settings.r * settings.n
        self._draws_per_round = per_chain * problem.ensemble.chains
        self._draws = self._unsettled = self._collapsed = 0

    def control(self) -> ImportanceDraws | Restart:
        if isinstance(self._settings, AdapIS):
            return ImportanceDraws(self._psi, self._settings.l)
        return Restart(self._psi, self._settings)

    def progress(self) -> Progress:
        return self._problem.sampling_progress()

    def absorb(self, batches: list[pa.RecordBatch]) -> Stage | None:
        problem, constant = self._problem, self._constant
        constant.add(batches)
        self._draws += self._draws_per_round
        proposals = np.array([column(batch, "proposals")[0] for batch in batches])
        worth = math.exp(2 * log_sum_exp(proposals[:, 0]) - log_sum_exp(proposals[:, 1]))
        self._collapsed = self._collapsed + 1 if worth < _FEWEST_PROPOSALS else 0

        settled = self._newton_step()
        self._unsettled = 0 if settled else self._unsettled + 1
        if settled and len(constant.rows) > _FOLD_ROWS:
            constant.fold(self._psi)
        if self._collapsed >= _COLLAPSED_ROUNDS:
            self._stop_for_collapse(worth)
        elif (
            self._unsettled > _MAX_UNSETTLED_ROUNDS
            or len(constant.rows) > _MAX_ROWS
            and not settled
        ):
            problem.stop(
                "diverged", "The Newton steps do not settle. Start nearer, or use method 'auto'."
            )
        elif not problem.stop_if_precise():
            if self._draws + self._draws_per_round <= (problem.max_draws or math.inf):
                return self
            problem.stop_for_budget("max-draws")
        return None

    def _newton_step(self) -> bool:
        """Move ψ and record the estimate. Returns whether the step was a small one."""
        constant, findings, metric = self._constant, self._problem.findings, self._problem.metric
        point = constant.likelihood(self._psi)
        # The paper's full step, unless it would be wild or lose height.
        step = np.linalg.solve(point.information + 1e-9 * metric, point.gradient)
        reached = newton.climb(constant.likelihood, point, newton.held(step, metric)) or point
        self._psi = reached.theta
        settled = point.distance() < _SETTLED
        findings.move_to(self._psi)
        findings.draws, findings.loglik, findings.loglik_mcse = self._draws, math.nan, math.nan
        if is_singular(reached.information):
            return False

        score_covariance, log_error, groups = constant.errors(self._psi)
        precision = sandwich(
            self._psi,
            reached.information,
            score_covariance,
            draws=self._draws,
            batches=int(groups),
            batch_size=self._draws // min(constant.increments, _GROUPS),
        )
        if not settled:
            precision = replace(precision, doubt="the Newton steps were still large")
        elif groups < _FEWEST_GROUPS or self._collapsed:
            precision = replace(precision, doubt="a few increments held most of the weight")
        if not precision.undefined:
            findings.record(precision)
            findings.loglik, findings.loglik_mcse = reached.value, log_error
        return settled

    def _stop_for_collapse(self, worth: float) -> None:
        problem = self._problem
        # Errors estimated from collapsed weights are themselves far too small.
        problem.findings.move_to(self._psi)
        problem.findings.draws = self._draws
        problem.findings.loglik = problem.findings.loglik_mcse = math.nan
        problem.stop(
            "degenerate-weights",
            f"The importance weights have collapsed: the last {self._settings.l * problem.ensemble.chains:,} "
            f"proposals from the pseudo-likelihood are worth {worth:.1f} draws, so ĉ(θ) cannot be "
            "trusted. This proposal serves small or weakly dependent fields only. Use method 'auto'.",
        )
