"""An independent check of AdapIS and ISReMC.

Importance weights that miss part of the distribution look no worse for it, and the errors made
from them are far too small. So before such a fit is trusted, ordinary chains are run at its
estimate, and its ĉ is compared with a bridged one.
"""

import math
from functools import partial

import numpy as np

from distmcml.arrays import Floats
from distmcml.likelihood.bridge import Bridge
from distmcml.likelihood.problem import Problem, Stage, Then
from distmcml.likelihood.recheck import Recheck
from distmcml.precision.summary import Precision
from distmcml.sampling import mixing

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


def audit(problem: Problem, precision: Precision, loglik: tuple[float, float], burn: int) -> Stage:
    """`loglik` is -log ĉ and its error. `burn` is ISReMC's s, and 0 for AdapIS."""
    compare = _Claim(problem, precision, loglik, burn).compare
    return Recheck(problem, precision, "the weights were still unchecked", compare)


class _Claim:
    def __init__(
        self, problem: Problem, precision: Precision, loglik: tuple[float, float], burn: int
    ) -> None:
        self._problem, self._precision, self._loglik, self._burn = problem, precision, loglik, burn

    def compare(self, series: Floats, window: int) -> Stage | None:
        if self._misses_the_data(series):
            stop_for_weights(self._problem, "chains run at the estimate do not reproduce the data")
            return None
        return Then(Bridge(self._problem, window), partial(self._conclude, window))

    def _misses_the_data(self, series: Floats) -> bool:
        information = np.linalg.inv(self._precision.cov)
        allowance = information @ self._precision.mc_cov @ information
        return not mixing.is_centred(series, allowance, _LEVEL)

    def _conclude(self, window: int) -> None:
        findings, (value, error) = self._problem.findings, self._loglik
        if abs(value - findings.loglik) > _DEVIATIONS * math.hypot(error, findings.loglik_mcse):
            evidence = (
                f"the running ĉ(θ) gives a log-likelihood of {value:.2f} ± {error:.2f}, but "
                f"annealing gives {findings.loglik:.2f} ± {findings.loglik_mcse:.2f}"
            )
            # A long enough burn-in makes each increment's score right, whatever its weight.
            if self._burn < window:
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
