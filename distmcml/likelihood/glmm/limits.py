"""How far a mixed model's Newton steps may go, and when they show that there is no maximum."""

import math
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from distmcml import thresholds
from distmcml.arrays import Floats
from distmcml.errors import join_names
from distmcml.likelihood import existence
from distmcml.likelihood.glmm.charts import Chart
from distmcml.likelihood.glmm.evaluation import LikelihoodEstimate, NewtonSolution
from distmcml.models.glmm.model import GLMM
from distmcml.models.glmm.parameters import FIXED, VARIANCE, ZERO, Parameters
from distmcml.reasons import NotConvergedError, StopReason

# With a standard deviation beyond this on the scale of the link, every group's outcomes are as good
# as certain.
LARGEST_SD = 40.0
# A step is short if it moves no predictor, and no other working parameter, by this much.
_SHORT = 0.3
# No step is longer than this in any working parameter but the fixed effects.
_LONGEST_STEP = 1.5
_PROBES = 32
_RISING = "No finite estimate exists: the likelihood keeps rising as "


def _extreme_rows(design: Floats) -> Floats:
    """Some rows of orthogonal columns, among which any step moves the predictor about its most."""
    if not design.shape[1]:
        return design[:1]
    sizes = np.einsum("ij,ij->i", design, design)
    largest = np.argpartition(-sizes, min(_PROBES, len(sizes) - 1))[:_PROBES]
    return design[np.unique([*largest, *design.argmin(axis=0), *design.argmax(axis=0)])]


@dataclass(frozen=True, eq=False)
class Limits:
    """What is needed to judge a step.

    Attributes
    ----------
    probes : ndarray, shape (k, F)
        Turn a change of the coefficients into those of some rows' η, of α, and of some rows' ζ.
    peaks : ndarray, shape (p,)
        The largest size of each of the user's covariates.
    least_alpha : float
        Below this, a continuous response is fitted perfectly.
    tether : tuple of ndarray, or None
        A θ, and the matrix of a faint quadratic penalty on moving from it. Along a profile, that
        stands in for a dispersion or a zero-inflation which has gone to its limit.
    """

    parameters: Parameters
    response: str
    probes: Floats
    peaks: Floats
    least_alpha: float
    tether: tuple[Floats, Floats] | None = None

    @classmethod
    def of(cls, model: GLMM, least_alpha: float) -> "Limits":
        from scipy.linalg import block_diag

        whole, parameters = model.layout.whole, model.parameters
        alpha, peaks = np.eye(whole.structure.dispersions), np.ones(len(model.names))
        probes = block_diag(_extreme_rows(whole.fixed), alpha, _extreme_rows(whole.zero_design))
        peaks[parameters.has_role(FIXED)] = np.abs(model.rows.matrix).max(axis=0) / parameters.scale
        peaks[parameters.has_role(ZERO)] = np.abs(model.rows.zero_matrix).max(axis=0)
        return cls(parameters, model.response, probes, peaks, least_alpha)

    def tethered(self, found: LikelihoodEstimate) -> LikelihoodEstimate:
        if self.tether is None:
            return found
        gap, penalty = found.theta - self.tether[0], self.tether[1]
        value, gradient = (
            found.value - float(gap @ penalty @ gap) / 2,
            found.gradient - penalty @ gap,
        )
        return found._replace(
            value=value, gradient=gradient, information=found.information + penalty
        )

    def safe_step(self, chart: Chart, solution: NewtonSolution) -> Floats:
        """Where the step ends once it is shortened. Fixed effects grow with the random ones."""
        at, (beta, rest) = (
            solution.evaluation.theta,
            np.split(solution.step, [len(self.parameters.basis)]),
        )
        reach = 2 * math.sqrt(1 + np.trace(self.parameters.covariance(chart.natural(at))))
        excess = max(np.abs(rest).max(initial=0) / _LONGEST_STEP, np.linalg.norm(beta) / reach)
        return solution.theta if excess <= 1 else at + solution.step / excess

    def is_short(self, step: Floats) -> bool:
        coefficients, rest = np.split(step, [self.parameters.coefficients])
        return bool(np.abs(np.append(self.probes @ coefficients, rest)).max(initial=0) < _SHORT)

    def require_finite(self, chart: Chart, theta: Floats) -> None:
        parameters, natural = self.parameters, chart.natural(theta)
        variances = np.diag(parameters.covariance(natural))
        if variances.max(initial=0) > LARGEST_SD**2:
            name = np.array(parameters.names)[parameters.has_role(VARIANCE)][variances.argmax()]
            raise NotConvergedError(
                StopReason.NO_FINITE_ESTIMATE,
                f"No finite estimate was found: the likelihood keeps rising as {name} grows, "
                "because the groups and covariates separate the outcomes. Drop that random term, "
                "or use data with more variety within groups.",
            )
        if parameters.family.dispersion and natural[len(parameters.basis)] < self.least_alpha:
            raise NotConvergedError(
                StopReason.NO_FINITE_ESTIMATE, _RISING + self._of_dispersion(-1)
            )

    def require_maximum(self, solution: NewtonSolution) -> None:
        """Where ℓ nears its limit as -exp(-x) does, Newton's steps in x stay long while the
        standard error of x grows without end."""
        parameters, size = self.parameters, self.parameters.coefficients
        if self.tether or not solution.is_concave or solution.decrement > 1:
            return
        moves, along = self.probes @ solution.step[:size], self.probes @ solution.axes[:size]
        variances = np.einsum("ij,ij->i", along @ solution.cov, along)
        if not (
            is_far := (np.abs(moves) > _SHORT) & (variances > thresholds.RECEDING_ERROR**2)
        ).any():
            return
        fixed, last = len(parameters.basis), size - len(parameters.zero_basis)
        is_alpha, is_zeta = (
            self.probes[:, own].any(axis=1) for own in (slice(fixed, last), slice(last, size))
        )
        causes = [self._of_dispersion(each) for each in moves[is_far & is_alpha]]
        if (is_far & is_zeta).any():
            direction = self._direction(ZERO, parameters.zero_basis @ solution.step[last:size])
            causes.append(self._of_zeros(direction, (moves[is_zeta] < -_SHORT).all()))
        if (
            not causes and parameters.widths
        ):  # separation by the covariates alone has been ruled out
            self.raise_too_flat(
                np.append(
                    np.zeros(size), np.diag(solution.axes @ solution.cov @ solution.axes.T)[size:]
                )
            )
        causes = causes or [
            self.of_separation(
                self._direction(FIXED, parameters.basis @ solution.step[:fixed])[:fixed]
            )
        ]
        raise NotConvergedError(
            StopReason.NO_FINITE_ESTIMATE, _RISING + " It also rises as ".join(causes)
        )

    def _direction(self, role: str, moves: Floats) -> Floats:
        """In all the user's parameters, with those that hardly move at 0."""
        found = np.zeros(len(self.peaks))
        found[self.parameters.has_role(role)] = moves
        sizes = np.abs(found) * self.peaks
        return found * (sizes > sizes.max() / 20)

    def of_separation(self, direction: Floats) -> str:
        """For a direction of the user's fixed effects."""
        names = self.parameters.names[: len(direction)]
        causes = [
            name for name, x in zip(names, direction, strict=True) if x and name != "Intercept"
        ]
        cause = (
            f"{join_names(causes)} predict{'s' * (len(causes) == 1)} some values of "
            f"{self.response} perfectly (separation). Drop or merge that term, or use more data"
            if causes
            else f"{self.response} never varies. Use data with more variety"
        )
        return f"{existence.describe_moves(names, direction)}, because {cause}."

    def _of_dispersion(self, sign: float) -> str:
        family = self.parameters.family
        move = f"{family.dispersion} goes to {'infinity' if sign > 0 else '0'}, because"
        if family.simpler and sign * family.simpler[1] > 0:
            simpler = family.simpler[0]
            return (
                f"{move} {self.response} varies no more than the family {simpler} allows. Fit "
                "that family."
            )
        if family.support == "binary":
            return (
                f"{move} a row's trials all have one outcome. Give each row one trial, with the "
                "family bernoulli."
            )
        if family.support == "count":
            return (
                f"{move} the counts have a longer tail than this family can give. Add a random "
                "effect for each row."
            )
        return (
            f"{move} the model leaves nothing of {self.response} unexplained. Drop a random term "
            "or a covariate."
        )

    def _of_zeros(self, direction: Floats, is_everywhere: bool | np.bool) -> str:
        is_hurdle = not self.parameters.family.has_zeros
        if is_everywhere:
            cause = (
                "is never 0" if is_hurdle else "has no more zeros than the family gives by itself"
            )
            return (
                f"the zero-inflation goes to nothing, because {self.response} {cause}. Drop the "
                "ziformula."
            )
        some = "no zeros" if is_hurdle else "no extra zeros"
        return (
            f"{existence.describe_moves(self.parameters.names, direction)}, because some of the "
            f"rows that the ziformula sets apart have {some}, or only zeros. Drop or merge that "
            "term of it."
        )

    def raise_too_flat(self, variances: Floats) -> NoReturn:
        """`variances` are the squared standard errors of θ."""
        parameters = self.parameters
        names = np.array(parameters.names)[parameters.has_role(VARIANCE)]
        terms = zip(parameters.spans, parameters.entries, strict=True)
        sizes = {names[span.start]: variances[place].max() for span, place in terms}
        if parameters.family.dispersion:
            sizes[parameters.family.dispersion] = variances[len(parameters.basis)]
        if len(parameters.zero_basis):
            sizes["the zero-inflation"] = variances[: parameters.coefficients][
                -len(parameters.zero_basis) :
            ].max()
        name = max(sizes, key=sizes.__getitem__, default="the fixed effects")
        raise NotConvergedError(
            StopReason.DIVERGED,
            f"No clear maximum was found: the likelihood is too flat in {name}, as when the groups "
            "nearly separate the outcomes, or another term hides this one. Drop that term, or use "
            "more data.",
        )


def no_finite_estimate(cause: str) -> str:
    return _RISING + cause
