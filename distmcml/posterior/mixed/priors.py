"""A mixed model's priors, and coordinates in which its parameters have no bounds."""

import math
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
from scipy import special

from distmcml.arrays import Array, Floats
from distmcml.errors import InputError
from distmcml.models.glmm.model import GLMM
from distmcml.models.glmm.parameters import CORRELATION, DISPERSION, VARIANCE, ZERO, Parameters
from distmcml.models.transform import LinearTransform
from distmcml.posterior.priors import WorkingPrior, read_prior

# The prior standard deviation of what a covariate does to η over its own standard deviation, and
# of the mean of η; and the same for ζ.
_SPREAD, _ZERO_SPREAD = 5.0, 2.5
_RANGES = {VARIANCE: (0.0, math.inf), DISPERSION: (0.0, math.inf), CORRELATION: (-1.0, 1.0)}


def _coefficient_priors(matrix: Floats, level: float, spread: float) -> list[str]:
    """An intercept is at covariates of 0, which may be far from the data, so it is given more
    room."""
    is_intercept, centres = np.ptp(matrix, axis=0) == 0, matrix.mean(axis=0)
    if not is_intercept.any():
        return [
            f"normal(0,{math.hypot(spread, level) / size:.2g})"
            for size in np.sqrt((matrix**2).mean(axis=0))
        ]
    sds = spread / np.where(is_intercept, np.inf, matrix.std(axis=0))
    room = math.hypot(spread, *sds * centres)
    centre = round(level, 1 - math.floor(math.log10(room))) + 0.0
    return [
        f"normal({centre / own:.12g},{room / abs(own):.2g})"
        if is_constant
        else f"normal(0,{sd:.2g})"
        for is_constant, own, sd in zip(is_intercept, centres, sds, strict=True)
    ]


def default_prior(model: GLMM) -> str:
    """Weak, and in the data's own units. It is text, so that the result states it."""
    parameters, rows, kept = model.parameters, model.rows, model.kept
    family, counts, offsets = parameters.family, model.counts[kept], rows.offset[kept]
    level, size = 0.0, 1.0
    if family.link.name == "identity":
        level, size = float((counts - offsets).mean()), parameters.scale
    elif family.link.name == "log":
        level = math.log(np.abs(counts).mean() + 1e-300) - float(
            special.logsumexp(offsets, b=1 / len(offsets))
        )
        size = float(counts.std()) if family.support == "real" else 1.0
    spread = _SPREAD * parameters.scale
    found = _coefficient_priors(rows.matrix[kept], level if counts.any() else 0.0, spread)
    for span in parameters.spans:
        loads = rows.loads[kept, span]
        # An intercept's variance is that at covariates of 0.
        rooms = np.linalg.norm(parameters.effect_basis[span, span], axis=1) * _SPREAD
        found += [f"gamma(0.5,{2 * room**2:.2g})" for room in rooms]
        found += ["uniform(-1,1)"] * math.comb(loads.shape[1], 2)
    found += [f"lognormal({round(math.log(size), 1) + 0.0:g},2)"] * bool(family.dispersion)
    return ",".join(found + _coefficient_priors(rows.zero_matrix[kept], 0.0, _ZERO_SPREAD))


def _powers(width: int) -> Floats:
    """Those of 1 - z² in the Jacobian from partial correlations z to correlations."""
    return np.array([(width - 2 - one) / 2 for one, _ in combinations(range(width), 2)])


@dataclass(frozen=True, eq=False)
class MixedPrior:
    """A prior on the user's parameters, and a map onto its support from coordinates x.

    A parameter with one bound has its log distance from that for x, and one with two its logit.
    A term's correlations have the inverse tanh of their partial correlations.
    """

    parameters: Parameters
    own: WorkingPrior
    log_mass: float

    @classmethod
    def of(cls, model: GLMM, given: Any) -> "MixedPrior":
        parameters, names = model.parameters, model.names
        ranges = {
            name: _RANGES[role]
            for name, role in zip(names, parameters.roles, strict=True)
            if role in _RANGES
        }
        identity = LinearTransform.scaling(names, np.eye(len(names)))
        own = read_prior(default_prior(model) if given is None else given, identity, ranges)
        is_level = parameters.has_role(ZERO + DISPERSION * bool(parameters.family.simpler))
        if (
            is_improper := is_level & np.array(own.is_flat) & ~np.isfinite(own.high - own.low)
        ).any():
            raise InputError(
                f"The likelihood levels off in {names[is_improper.argmax()]}, so under a flat "
                "prior there is no posterior. Give it a proper one."
            )
        is_plain = np.array(own.is_uniform) & (own.high - own.low == 2)
        if (
            max(parameters.widths, default=0) > 2
            and not is_plain[parameters.has_role(CORRELATION)].all()
        ):
            return cls(parameters, replace(own, has_evidence=False), 0.0)
        # Only this share of independent uniform correlations could be those of any random effects.
        powers = np.concatenate([np.zeros(0), *map(_powers, parameters.widths)])
        return cls(
            parameters,
            own,
            float((special.betaln(powers + 1, powers + 1) + powers * math.log(4)).sum()),
        )

    @property
    def cut(self) -> WorkingPrior:
        """With only those bounds that the user chose."""
        natural = np.array(
            [_RANGES.get(role, (-math.inf, math.inf)) for role in self.parameters.roles]
        ).T
        low, high = np.where(
            [self.own.low, self.own.high] == natural,
            [[-math.inf], [math.inf]],
            [self.own.low, self.own.high],
        )
        return replace(self.own, low=low, high=high)

    def _kinds(self) -> tuple[Array, Array]:
        is_mapped = ~self.parameters.has_role(CORRELATION)
        return is_mapped & np.isfinite(self.own.low), is_mapped & np.isfinite(self.own.high)

    def to_user(self, x: Floats) -> tuple[Floats, Floats]:
        """For rows of x: the user's parameters, and the log of the map's Jacobian."""
        (has_low, has_high), found = self._kinds(), x.copy()
        low, high, two, one = self.own.low, self.own.high, has_low & has_high, has_low ^ has_high
        found[:, two] = low[two] + (high - low)[two] * special.expit(x[:, two])
        distances = np.exp(np.minimum(x[:, one], 300))
        found[:, one] = np.where(has_low[one], low[one] + distances, high[one] - distances)
        logs = (
            np.log(high - low)[two] + special.log_expit(x[:, two]) + special.log_expit(-x[:, two])
        )
        logs, first = logs.sum(axis=1) + x[:, one].sum(axis=1), len(self.parameters.basis)
        for width in self.parameters.widths:
            place = slice(first + width, first := first + width * (width + 1) // 2)
            logs += (math.log(4) - 2 * np.logaddexp(x[:, place], -x[:, place])) @ (
                1 + _powers(width)
            )
            root, pairs = np.zeros((len(x), width, width)), np.triu_indices(width, 1)
            root[:, *pairs] = np.tanh(x[:, place])
            root[:, 1:] = (root[:, 1:] + np.eye(width)[1:]) * np.cumprod(
                np.sqrt(1 - root[:, :-1] ** 2), axis=1
            )
            root[:, 0, 0] = 1
            found[:, place] = (root.transpose(0, 2, 1) @ root)[:, *pairs]
        return found, logs

    def coordinates(self, params: Floats, margins: Floats) -> Floats:
        """Those of a point near `params` and inside the bounds by about `margins`, with no
        correlations."""
        (has_low, has_high), low, high = self._kinds(), self.own.low, self.own.high
        margins = np.minimum(margins, (high - low) / 4)
        inside = np.clip(params, low + margins, high - margins)
        above, below = np.where(has_low, inside - low, 1), np.where(has_high, high - inside, 1)
        found = np.where(
            has_low | has_high, np.log(above / below) * np.where(has_low, 1, -1), inside
        )
        return np.where(self.parameters.has_role(CORRELATION), 0, found)

    def log_density(self, params: Floats) -> Floats:
        return self.own.log_density(params) - self.log_mass
