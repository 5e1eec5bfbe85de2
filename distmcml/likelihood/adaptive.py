"""AdapMCML (Miasojedow et al., section 3): one Newton step a round on the running ĉ_m(θ)."""

import math
from dataclasses import replace

import numpy as np
import pyarrow as pa

from distmcml.arrays import Floats, log_sum_exp
from distmcml.engine.batches import column
from distmcml.likelihood import newton
from distmcml.likelihood.audit import audit, stop_for_weights
from distmcml.likelihood.increments import ImportanceDraws, Restart, Several
from distmcml.likelihood.newton import Point
from distmcml.likelihood.problem import Problem, Stage
from distmcml.likelihood.running import GROUPS, RunningConstant
from distmcml.likelihood.scores import sandwich
from distmcml.likelihood.settings import AdapIS, ISReMC
from distmcml.precision.matrices import is_singular
from distmcml.precision.summary import Precision
from distmcml.progress import Progress

# Past the first number of rows, ĉ is folded once the estimate has settled. A fit that has not
# settled by the second is given up.
_FOLD_ROWS, _MAX_ROWS = 2**16, 2**21
_SETTLED = 0.1  # a Newton step, in standard errors
# The error is believed only when this many groups, in Kish's sense, share the weight.
_FEWEST_GROUPS = 32
_MAX_DOUBTFUL_ROUNDS = 200
# Proposals have collapsed when a round's are worth fewer draws than this, so many rounds running.
# ISReMC needs fewer, because its chains repair a poor proposal.
_FEWEST_PROPOSALS, _COLLAPSED_ROUNDS = {"adapis": 100, "isremc": 4}, 12
# Increments made further than this from the estimate, in standard errors, nearly always come out
# too small and very rarely huge, so that their errors cannot be estimated.
_FAR = 1.5
# A sound run's rounds may grow to this share of all before them, in groups that have this share.
_GROWTH, _LARGEST_GROUP = 1 / 8, 1 / 256


class Adaptive(Stage):
    def __init__(self, problem: Problem, settings: AdapIS | ISReMC) -> None:
        self._problem, self._settings = problem, settings
        per_chain = settings.l if isinstance(settings, AdapIS) else settings.r * settings.n
        self._draws_per_round = per_chain * problem.ensemble.chains
        self._doubtful = self._collapsed = self._spent = 0
        self._begin(problem.start)
        self._stop_if_spent()

    def _stop_if_spent(self) -> None:
        if self._spent + self._draws_per_round > (self._problem.max_draws or math.inf):
            self._problem.stop_for_budget("max-draws")

    def _begin(self, psi: Floats) -> None:
        self._psi, self._path = psi, [psi]
        self._constant = RunningConstant(len(psi))
        self._draws, self._times = 0, 1

    def control(self) -> ImportanceDraws | Restart | Several:
        one: ImportanceDraws | Restart = (
            ImportanceDraws(self._psi, self._settings.l)
            if isinstance(self._settings, AdapIS)
            else Restart(self._psi, self._settings)
        )
        return Several(one, self._times) if self._times > 1 else one

    def _times_allowed(self) -> int:
        """How often each chain may repeat its work in the next round."""
        problem, settings, ensemble = self._problem, self._settings, self._problem.ensemble
        steps = settings.l // ensemble.replicas_per_chain + 1
        if isinstance(settings, ISReMC):
            steps += (settings.s + settings.n) * -(-settings.r // ensemble.replicas_per_chain)
        limits = (
            _GROWTH * self._draws / self._draws_per_round,
            _LARGEST_GROUP * self._constant.increments,
            ensemble.steps_per_round / steps,
            ((problem.max_draws or math.inf) - self._spent) / self._draws_per_round,
        )
        return 1 if self._doubtful else max(1, int(min(limits)))

    def progress(self) -> Progress:
        return self._problem.sampling_progress()

    def absorb(self, batches: list[pa.RecordBatch]) -> Stage | None:
        problem, constant, settings = self._problem, self._constant, self._settings
        constant.add(batches, self._times)
        self._draws += self._times * self._draws_per_round
        self._spent += self._times * self._draws_per_round
        proposals = np.array([column(batch, "proposals")[0] for batch in batches])
        worth = math.exp(2 * log_sum_exp(proposals[:, 0]) - log_sum_exp(proposals[:, 1]))
        tried = settings.l * len(batches) * self._times
        is_poor = worth < min(_FEWEST_PROPOSALS[settings.name], tried / 10)
        self._collapsed = self._collapsed + 1 if is_poor else 0

        point, settled = self._newton_step()
        precision, log_error = self._assess(point, settled)
        self._doubtful = self._doubtful + 1 if precision is None or precision.doubt else 0
        if self._collapsed >= _COLLAPSED_ROUNDS:
            evidence = f"the last {tried:,} proposals are worth {worth:.1f} draws"
            stop_for_weights(problem, evidence)
        elif settled and self._doubtful > _MAX_DOUBTFUL_ROUNDS:
            stop_for_weights(problem, "a few increments hold most of the weight")
        elif not settled and (
            self._doubtful > _MAX_DOUBTFUL_ROUNDS or len(constant.rows) > _MAX_ROWS
        ):
            problem.stop(
                "diverged", "The Newton steps do not settle. Start nearer, or use method 'auto'."
            )
        elif precision and problem.rule.met(precision):
            burn = settings.s if isinstance(settings, ISReMC) else 0
            return audit(problem, precision, (point.value, log_error), burn)
        else:
            self._stop_if_spent()
            self._times = self._times_allowed()
        return None if problem.findings.reason else self

    def _newton_step(self) -> tuple[Point, bool]:
        """Move ψ. Returns the new point, and whether the step was a small one."""
        likelihood, metric = self._constant.likelihood, self._problem.metric
        point = likelihood(self._psi)
        # The paper's full step, unless it would be wild or lose height.
        step = np.linalg.solve(point.information + 1e-9 * metric, point.gradient)
        reached = newton.climb(likelihood, point, newton.held(step, metric)) or point
        self._psi = reached.theta
        self._problem.findings.move_to(self._psi)
        self._problem.findings.draws = self._draws
        return reached, point.distance() < _SETTLED

    def _assess(self, point: Point, settled: bool) -> tuple[Precision | None, float]:
        """The precision of the estimate, if it has one, and the error of log ĉ."""
        constant = self._constant
        if not settled:
            self._path.append(self._psi)
        if is_singular(point.information):
            return None, math.nan
        if settled:
            if any(newton.length(psi - self._psi, point.information) > _FAR for psi in self._path):
                self._begin(self._psi)
                return None, math.nan
            self._path = []
            if len(constant.rows) > _FOLD_ROWS:
                constant.fold(self._psi)

        score_covariance, log_error, groups = constant.errors(self._psi)
        precision = sandwich(
            self._psi,
            point.information,
            score_covariance,
            draws=self._draws,
            batches=int(groups),
            batch_size=self._draws // min(constant.increments, GROUPS),
        )
        if precision.undefined:
            return None, math.nan
        if not settled:
            precision = replace(precision, doubt="the Newton steps were still large")
        elif groups < _FEWEST_GROUPS or self._collapsed:
            precision = replace(precision, doubt="a few increments held most of the weight")
        self._problem.findings.record(precision)
        return precision, log_error
