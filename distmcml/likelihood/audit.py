"""An independent check of AdapIS and ISReMC.

Importance weights that miss part of the distribution look no worse for it, and the errors made
from them are far too small. So before such a fit is trusted, ordinary chains are run at its
estimate, and its ĉ is compared with a bridged one.
"""

import math
from dataclasses import replace

import numpy as np
import pyarrow as pa

from distmcml.arrays import Floats
from distmcml.likelihood.bridge import Bridge
from distmcml.likelihood.problem import Problem, Stage
from distmcml.models.sampler import APART
from distmcml.precision.summary import Precision
from distmcml.progress import Progress
from distmcml.sampling import mixing
from distmcml.sampling.burn_in import SHORTEST_WINDOW, BurnIn
from distmcml.sampling.chain import Control

# Each of the two comparisons raises a false alarm in about one sound fit in a thousand.
_LEVEL, _DEVIATIONS = 0.001, 3.3


def stop_for_weights(problem: Problem, evidence: str) -> None:
    findings = problem.findings
    findings.covariance = findings.precision = None
    findings.loglik = findings.loglik_mcse = math.nan
    problem.stop(
        "degenerate-weights",
        f"The importance weights have collapsed: {evidence}. The pseudo-likelihood proposal serves "
        "small or weakly dependent fields only. Use method 'auto'.",
    )


class Audit(Stage):
    """`loglik` is -log ĉ and its error. `burn` is ISReMC's s, and 0 for AdapIS."""

    def __init__(
        self, problem: Problem, precision: Precision, loglik: tuple[float, float], burn: int
    ) -> None:
        self._problem, self._precision, self._loglik, self._burn = problem, precision, loglik, burn
        self._burn_in = BurnIn(problem.ensemble, precision.mean, SHORTEST_WINDOW, APART)
        self._bridge: Stage | None = None
        problem.findings.record(replace(precision, doubt="the weights were still unchecked"))

    def control(self) -> Control:
        return (self._bridge or self._burn_in).control()

    def forecast(self) -> Control | None:
        return (self._bridge or self._burn_in).forecast()

    def progress(self) -> Progress:
        return Progress("checking the weights", self._precision.draws)

    def absorb(self, batches: list[pa.RecordBatch]) -> Stage | None:
        if self._bridge:
            if self._bridge.absorb(batches):
                return self
            self._conclude()
            return None
        series = self._burn_in.absorb(batches)
        length = self._burn_in.window.length
        if series is None:
            return None if self._problem.stop_if_hopeless(length) else self
        if self._misses_the_data(series):
            stop_for_weights(self._problem, "chains run at the estimate do not reproduce the data")
            return None
        self._bridge = Bridge(self._problem, length)
        return self

    def _misses_the_data(self, series: Floats) -> bool:
        information = np.linalg.inv(self._precision.cov)
        allowance = information @ self._precision.mc_cov @ information
        return not mixing.is_centred(series, allowance, _LEVEL)

    def _conclude(self) -> None:
        findings, (value, error) = self._problem.findings, self._loglik
        if abs(value - findings.loglik) > _DEVIATIONS * math.hypot(error, findings.loglik_mcse):
            evidence = (
                f"the running ĉ(θ) gives a log-likelihood of {value:.2f} ± {error:.2f}, but "
                f"annealing gives {findings.loglik:.2f} ± {findings.loglik_mcse:.2f}"
            )
            # A long enough burn-in makes each increment's score right, whatever its weight.
            if self._burn < self._burn_in.window.length:
                stop_for_weights(self._problem, evidence)
                return
            findings.warnings.append(
                f"The importance weights are degenerate: {evidence}, which is what is reported. "
                "The estimate stands because the burn-in s is long enough to forget the proposals."
            )
        if not self._burn:
            findings.warnings.append(
                "With no burn-in, rare large weights can make these Monte Carlo errors too small. "
                "Method 'auto' does not have this fault."
            )
        findings.record(self._precision)
        self._problem.stop_if_precise()
