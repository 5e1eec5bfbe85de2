"""What a model offers to the methods.

Every model is a `Model`. All but the GLMM are also an `ExponentialFamily`,

    f_θ(x) = exp(θ·t(x)) / Z(θ),

and a model has each further ability by having the members of its protocol. Here θ is always the
*working* parameter (see `models.transform`), y is the data, and u(x) = t(x) - t(y).
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from distmcml.arrays import Array, Floats, Integers
from distmcml.errors import InputError
from distmcml.models.hessian import Curvature, Hessian, Moments
from distmcml.models.sampler import ModelSampler, Sampler, WarmupBudget
from distmcml.models.transform import LinearTransform
from distmcml.reasons import StopReason


class Model(Protocol):
    """What a result says of its model."""

    @property
    def names(self) -> tuple[str, ...]:
        """Those of the user's parameters."""

    @property
    def description(self) -> str:
        """The summary's first line: the model's kind, size and neighbourhood."""

    @property
    def reading(self) -> str:
        """What was read, in a line that a person can check against the data."""

    @property
    def notes(self) -> tuple[str, ...]:
        """What the user should know about how the data were read."""

    @property
    def size(self) -> int:
        """The number of observations, for the BIC."""

    @property
    def fingerprint(self) -> str:
        """The same for models of the same data, whose likelihoods can be compared."""


class ExponentialFamily(Model, Protocol):
    """A model with sufficient statistics, and a Markov chain that samples it.

    To be fitted, it must also have a `PseudoLikelihood` or a `KnownReference`.
    """

    @property
    def transform(self) -> LinearTransform: ...

    @property
    def layout_fingerprint(self) -> str:
        """The same for models that differ in their data alone, and so have the same Z."""

    def statistics(self) -> Floats:
        """t(y), in the user's units."""

    def sampler(self) -> ModelSampler: ...


@runtime_checkable
class MixedModel(Protocol):
    """A model with random effects. It has no sufficient statistics, and has its own method."""

    family: str
    effects: list[Any]


def require_family(model: object) -> None:
    """Raise unless `model` is an `ExponentialFamily`."""
    if hasattr(type(model), "sampler"):  # isinstance would compute every property
        return
    if isinstance(model, MixedModel):
        raise InputError("This is for fields and networks. A GLMM has no sufficient statistics.")
    raise InputError(
        f"The first argument must be a model, such as Autologistic(data), not a "
        f"{type(model).__name__}."
    )


class ChangeStatistics(NamedTuple):
    """The design of the pseudo-likelihood: the effects on t of changing one variable of the data.

    Attributes
    ----------
    changes, counts : ndarray, shapes (n, q) and (n,)
        The distinct effects, and how often each occurs. Decays have no column.
    offsets : ndarray, shape (n,), or float
        What terms with fixed coefficients add to each log-odds.
    is_sample : bool
        Whether they are those of only a sample of the variables.
    alternatives : int
        So many rows in succession are the changes of one variable.
    plane : ndarray, shape (q + 1,), optional
        The slopes and the constant of a linear function of θ, which adds to the log-likelihood.
    """

    changes: Floats
    counts: Floats
    offsets: Floats | float = 0.0
    is_sample: bool = False
    alternatives: int = 1
    plane: Floats | None = None


@runtime_checkable
class PseudoLikelihood(Protocol):
    """A model of discrete variables, which are independent when its `dependence` is zero."""

    @property
    def dependence(self) -> Array:
        """Which working parameters those are."""

    @property
    def is_independent(self) -> bool:
        """Whether the variables are independent at every θ, so that nothing need be sampled."""

    def change_statistics(self, thorough: bool = False) -> ChangeStatistics:
        """They may be a sample of all, and with `thorough` a larger one."""

    def independent_changes(self, design: ChangeStatistics) -> Iterable[ChangeStatistics]:
        """All the changes for the other parameters, in pieces. It can be iterated repeatedly."""

    def trust_metric(self, design: ChangeStatistics) -> Floats:
        """M such that √(δᵀMδ) is about the change that a step δ makes to a typical log-odds."""

    def plain_sampler(self) -> Sampler | None:
        """One for the columns of the change statistics, as if no data were missing; or None."""


class PseudoScores(NamedTuple):
    """The log pseudo-likelihood, its gradient and information, and the gradient's variance, if that
    can be estimated."""

    value: float
    gradient: Floats
    information: Floats
    variance: Floats | None


@runtime_checkable
class MarkovField(Protocol):
    """A model whose variables depend only on their neighbours."""

    def pseudo_scores(self, theta: Floats) -> PseudoScores:
        """An unobserved site counts as the commonest class."""

    def other_starts(self, guess: Floats) -> list[Floats]:
        """Points from which a search may find other maxima than from `guess`."""


@runtime_checkable
class EstimatesDecays(Protocol):
    """A model whose last working parameters may be decays, less their starts."""

    def changes_at(self, decays: Floats) -> ChangeStatistics:
        """The design of the pseudo-likelihood, with the decays held at these values."""


class ReferencePoint(NamedTuple):
    """A θ at which chains mix quickly, with the log-likelihood there (NaN if it is not known), its
    gradient, the information, and the norm of the trust region."""

    theta: Floats
    loglik: float
    gradient: Floats
    information: Floats
    trust_metric: Floats


@runtime_checkable
class KnownReference(Protocol):
    """A model that gives its own starting point, in place of the independence fit."""

    def reference_point(self) -> ReferencePoint: ...


@runtime_checkable
class ExactLikelihood(Protocol):
    """A model whose Z can be summed, if it is small enough."""

    def exact_moments(self, theta: Floats, on_progress: Callable[[float], None]) -> Moments:
        """Calls back often with the share done. Raises InputError if the model is too large."""


class Factorising(ExactLikelihood, Protocol):
    """A model that may fall into independent parts."""

    @property
    def factorises(self) -> bool:
        """Whether it does, so that the exact sum is quick."""


def is_quick_to_sum(model: object) -> bool:
    return isinstance(model, Tractable) or bool(getattr(model, "factorises", False))


@runtime_checkable
class Tractable(ExactLikelihood, Protocol):
    """A model whose likelihood is so cheap that no chain is needed."""

    def log_likelihoods(self, thetas: Floats) -> Floats:
        """Of each row of `thetas`, which has the shape (n, p)."""


@runtime_checkable
class CurvedFamily(Protocol):
    """A model whose log-density may be nonlinear in θ."""

    def curvature(self) -> Curvature | None:
        """None if this instance is linear."""


@runtime_checkable
class NamedStatistics(Protocol):
    """A model whose statistics are not one for each parameter, as with an estimated decay."""

    @property
    def statistic_names(self) -> tuple[str, ...]: ...


@runtime_checkable
class MissingData(Protocol):
    """A model whose likelihood may be a sum over unobserved variables."""

    def has_missing(self) -> bool: ...


def hessian_of(model: Any) -> Hessian | None:
    """None for a linear family with complete data, whose Hessian is the covariance of u."""
    curvature = model.curvature() if isinstance(model, CurvedFamily) else None
    has_missing = isinstance(model, MissingData) and model.has_missing()
    if curvature is None and not has_missing:
        return None
    size = model.transform.basis.shape[1]
    return Hessian(curvature or Curvature(np.zeros((0, size, size))), has_missing)


class MissingSites(NamedTuple):
    """A field's unobserved sites.

    Attributes
    ----------
    sampler : Sampler
        Of those sites, given the observed ones.
    indices : ndarray
        Where they are in the rows that it exports.
    classes : tuple of str
    columns : dict
        The coordinates or names that tell users which sites they are.
    """

    sampler: Sampler
    indices: Integers
    classes: tuple[str, ...]
    columns: dict[str, Array]


@runtime_checkable
class Imputable(MissingData, Protocol):
    """A model that reports the probabilities of its unobserved sites."""

    def missing_sites(self, theta: Floats) -> MissingSites: ...


class ExtremeState(NamedTuple):
    """A configuration that chains may never find though it could outweigh all others, such as the
    complete graph. Its u(x) and offset bound Z from below. With `is_start`, replicas that start
    `FULL` may begin there; with `is_reachable`, a multicanonical chain may get there."""

    statistics: Floats
    offset: float
    is_start: bool = False
    is_reachable: bool = False

    def log_ratio(self, theta: Floats) -> float:
        """Its log-probability less that of the data."""
        return float(self.statistics @ theta + self.offset)


@runtime_checkable
class Degenerate(Protocol):
    """A model that puts nearly all its mass on one configuration at some θ."""

    def extreme_state(self) -> ExtremeState | None: ...


def taper_of(model: object) -> Floats | None:
    """K, if the model is tapered: if its log density is less uᵀKu/2."""
    curvature: Floats | None = getattr(model, "taper_curvature", lambda: None)()
    return curvature


def require_untapered(model: object, job: str) -> None:
    if taper_of(model) is not None:
        raise InputError(
            f"A tapered model is centred on its data, which {job} cannot allow for. It works with "
            "fit (methods auto and exact), simulate and gof."
        )


def limit_of(model: Any, params: Floats | None = None) -> Any:
    """The model with any coefficient whose MLE is infinite held there; unless `params` are given,
    and have none such, as a posterior's do not."""
    if not hasattr(type(model), "in_the_limit"):
        return model
    is_plain = params is not None and not (np.isinf(params) & model.transform.is_free).any()
    return model if is_plain else model.in_the_limit()


def reference_error_of(model: object) -> float:
    """The Monte Carlo error of the log-likelihood without dependence; NaN if it is not known."""
    return float(getattr(model, "reference_error", 0.0))


class FrozenEnd(NamedTuple):
    """A ray from any θ, at whose end the model is frozen in a few states, so that Z̃ is known.

    Attributes
    ----------
    direction : ndarray, shape (p,)
        Leaving those states costs about 1 or more of direction·u.
    state, log_count : ExtremeState, float
        One of them, and the log of their number.
    init : int or None
        The start that gives one. None if independent draws at the end do, as when the ray favours
        one class.
    order : ndarray, shape (p,)
        order·θ is about 1 at the critical point.
    """

    direction: Floats
    state: ExtremeState
    log_count: float
    init: int | None
    order: Floats

    def is_near(self, theta: Floats) -> bool:
        """Whether the way from the independence fit would pass the critical point, or nearly."""
        return bool(self.order @ theta > 0.9)


@runtime_checkable
class PhaseTransition(Protocol):
    """A model whose pseudo-likelihood estimate may lie deep in one ordered phase."""

    def search_start(self, guess: Floats) -> Floats:
        """Where the search for the MLE should begin instead."""

    def frozen_end(self) -> FrozenEnd | None: ...

    def lattice_order(self) -> Floats | None:
        """As `FrozenEnd.order`; None off a lattice."""

    @property
    def may_change_sampler(self) -> bool:
        """False if the user has chosen one without cluster moves."""


class Fallback(NamedTuple):
    """The same model with a stronger sampler, and the warm-up after which it takes over."""

    model: Any
    after: WarmupBudget | None = None


@runtime_checkable
class Escalating(Protocol):
    """A model with slower and stronger samplers, for when its chains do not mix."""

    def fallback(self) -> Fallback | None: ...


def fallback_of(model: object) -> Fallback | None:
    return model.fallback() if isinstance(model, Escalating) else None


@runtime_checkable
class Explaining(Protocol):
    """A model that can advise the user in its own terms."""

    def explain_nonconvergence(
        self, steps: int, theta: Floats, rows: Floats
    ) -> tuple[StopReason, str]:
        """The reason and message for a warm-up that failed at θ. `rows` are its last u(X)."""

    def estimate_notes(self, params: Floats) -> list[str]:
        """Warnings about an estimate."""


class Simulator(NamedTuple):
    """A model at given parameters, to draw from.

    Attributes
    ----------
    names : tuple of str
        Those of the statistics.
    restore : callable
        Turns the sampler's statistics, a row for each draw, into the user's.
    unpack : callable
        Turns exported replicas into draws, in the shape and coding of the data.
    doubt : callable
        Given the greatest `extent` of any draw and the sampler's statistics, it says why the draws
        cannot be trusted; or None.
    """

    sampler: ModelSampler
    theta: Floats
    names: tuple[str, ...]
    notes: tuple[str, ...]
    restore: Callable[[Floats], Floats]
    unpack: Callable[[Array], Array]
    is_independent: bool = False
    doubt: Callable[[int, Floats], str | None] = lambda extent, rows: None
    extent: Callable[[Array], int] = len


class Simulable(ExponentialFamily, Protocol):
    """A family whose draws are data sets. It need have no data of its own."""

    @property
    def has_data(self) -> bool: ...

    @property
    def draw_bytes(self) -> int:
        """The least that one simulated data set takes."""

    def unpack(self, rows: Array) -> Array:
        """Exported replicas, in the shape and coding of the data."""

    def simulator(self, params: ArrayLike) -> Simulator: ...


def linear_simulator(model: Simulable, params: ArrayLike) -> Simulator:
    """That of a model whose own sampler serves at any parameters."""

    def restore(rows: Floats) -> Floats:
        found = np.linalg.solve(model.transform.basis.T, rows.T).T
        return found + model.statistics() if model.has_data else found

    theta = model.transform.to_working(params)
    return Simulator(model.sampler(), theta, model.names, model.notes, restore, model.unpack)
