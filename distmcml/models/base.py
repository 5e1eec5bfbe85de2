"""What a model offers to the methods: an exponential family f_θ(y) = exp(θ·t(y)), and a sampler.

Methods see *working* parameters, which the model has centred and scaled so that the units of a
covariate change nothing. `Model.basis` turns them into the parameters that users see.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from distmcml.arrays import Array, Floats, Integers
from distmcml.errors import InputError

# Where a replica can start. LEANING fills only those parts that θ most favours, which finds modes
# in which one part is full and the rest empty.
EMPTY, FULL, DATA, LEANING = 0, 1, 2, 3
APART = (DATA, EMPTY, FULL, LEANING)


class Moments(NamedTuple):
    """log c(θ) - θ·t(data), and the mean and covariance of t - t(data)."""

    log_constant: float
    mean: Floats
    covariance: Floats


class Toggles(NamedTuple):
    """The distinct effects on t of changing one variable of the data, and how often each occurs."""

    changes: Floats  # (distinct, parameters)
    counts: Floats


class Sampler(Protocol):
    """A Markov kernel for `replicas` independent copies of a model, held in one state array.

    Statistics come as (..., parameters, replicas), less those of the data where there are data.
    """

    @property
    def replicas(self) -> int: ...

    @property
    def cost(self) -> int:
        """The work of one step, in units of about 15 ns. It sets the length of rounds."""

    def start(self, places: Integers, theta: Floats) -> Array:
        """A state whose replicas are each EMPTY, FULL, the DATA or LEANING."""

    def advance(self, state: Array, thetas: Floats, steps: int, rng: np.random.Generator) -> Floats:
        """Move `state` in place; return the statistics after each step.

        `thetas` has one row for all steps, or one for each.
        """

    def propose(self, theta: Floats, rng: np.random.Generator) -> tuple[Array, Floats, Floats]:
        """A state drawn from a tractable density h_θ, its statistics, and log h_θ per replica.

        h_θ must be the model itself wherever the dependence parameters are zero.
        """

    def copy_replica(self, source: Array, replica: int, target: Array, place: int) -> None: ...

    def export(self, state: Array, replicas: int) -> Array:
        """The first replicas as rows of bytes, which `Model.unpack` reads."""


class Model(Protocol):
    @property
    def names(self) -> tuple[str, ...]: ...

    @property
    def description(self) -> str:
        """What the summary says of the model: its coding, size and neighbourhood."""

    @property
    def notes(self) -> tuple[str, ...]:
        """What the user should know about how the data were read."""

    @property
    def size(self) -> int:
        """The number of observations, for the BIC."""

    @property
    def basis(self) -> Floats:
        """The user's parameters are `basis @ working`."""

    @property
    def dependence(self) -> Array:
        """Which parameters make the variables independent when they are zero."""

    @property
    def has_data(self) -> bool: ...

    def statistics(self) -> Floats:
        """t(data), in the user's terms."""

    def toggles(self) -> Toggles: ...

    def sampler(self) -> Sampler: ...

    def exact_moments(self, theta: Floats, tell: Callable[[float], None]) -> Moments:
        """Calls `tell` often with the share done. Raises InputError if the model is too large."""

    def unpack(self, rows: Array) -> Array:
        """Exported replicas, in the shape and coding of the data."""


def require_model(model: object) -> None:
    if not hasattr(model, "sampler") or isinstance(model, type):
        raise InputError(
            f"The first argument must be a model, such as Autologistic(data), not a "
            f"{type(model).__name__}."
        )


def to_working(model: Model, params: ArrayLike, argument: str) -> Floats:
    """Check parameters that a user gave, and convert them."""
    try:
        values = np.atleast_1d(np.asarray(params, dtype=float))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.shape != (len(model.names),) or not (np.abs(values) < 1e100).all():
        raise InputError(
            f"{argument} needs one number, less than 1e100 in size, for each of "
            f"{', '.join(model.names)}, but got {params!r}."
        )
    return np.linalg.solve(model.basis, values)
