"""What a family of responses must offer, and the compiling of its density."""

from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from distmcml.arrays import Array, Floats
from distmcml.compiled import kernel, noalloc
from distmcml.errors import InputError
from distmcml.intrinsics import address_of, pointer_to
from distmcml.models.glmm import AA, AE1, AE2, E1, E2, E3, E4, ETA, LANES, VALUE, A
from distmcml.models.glmm.jets import Jet
from distmcml.models.glmm.links import Link, method_in_kernels


class _WithLink(NamedTuple):
    link: Link


class Family(_WithLink):
    """A law of a row's response y, given its linear predictor η, its trials n and a dispersion.

    Attributes
    ----------
    title : str
        Its name in a summary.
    support : {"binary", "count", "positive", "real"}
        The values that a response of one trial may take.
    links : tuple of str
        Those that it allows, with the default first.
    dispersion : str
        That parameter's name, if it has one.
    has_zeros : bool
        Whether 0 has a probability. If not, zero-inflation makes a hurdle model.
    is_additive : bool
        Whether the log density is linear in y and n, so that like rows can be merged.
    simpler : tuple of (str, int), or None
        The family that this one becomes at a limit of its dispersion; and 1 if that is infinity, or
        -1 if it is 0.
    """

    title: ClassVar[str]
    support: ClassVar[Literal["binary", "count", "positive", "real"]]
    links: ClassVar[tuple[str, ...]]
    dispersion: ClassVar[str] = ""
    has_zeros: ClassVar[bool] = True
    is_additive: ClassVar[bool] = False
    simpler: ClassVar[tuple[str, int] | None] = None

    @property
    def is_normal(self) -> bool:
        """Whether y is η plus normal noise, whose standard deviation is the dispersion. Laplace's
        approximation is then exact, and the response may be scaled."""
        return False

    def log_density(self, y: float, n: float, eta: float, alpha: float) -> Jet:
        """In a kernel: log f(y) less `log_base`, where α is the log of the dispersion."""
        raise NotImplementedError

    def log_base(self, y: Floats, n: Floats) -> Floats:
        """The part of each row's log density that has no parameter. It must be 0 where y is."""
        raise NotImplementedError

    def mean(self, eta: Floats, dispersion: float) -> Floats:
        """That of one trial."""
        return self.link.mean(eta)

    def variance(self, eta: Floats, dispersion: float, n: Floats) -> Floats:
        """That of the total of n trials."""
        raise NotImplementedError

    def zero_chance(self, eta: Floats, dispersion: float, n: Floats) -> Floats:
        return np.zeros(len(eta))

    def draw(self, eta: Floats, dispersion: float, n: Floats, rng: np.random.Generator) -> Floats:
        raise InputError("This family has no method draw, which simulations need.")

    def rough_mean(self, y: Floats, n: Floats) -> Floats:
        """Near each row's own mean, and within the link's range. Newton's method starts there."""
        return (y + 0.5) / (n + (self.support == "binary"))

    def rough_dispersion(self, y: Floats, means: Floats) -> float:
        return 1.0

    def has_room(self, y: Floats, n: Floats) -> tuple[Array, Array]:
        """Whether each row's total could have been higher, and whether lower."""
        least = 1 - self.has_zeros if self.support in ("binary", "count") else -np.inf
        return (y < n) | (self.support != "binary"), y > least

    @property
    def address(self) -> int:
        """That of `_fill_terms` for this family, in this process. The first call compiles it."""
        key = type(self), type(self.link)
        if key not in _addresses:
            _addresses[key] = _find_address(self, np.zeros(1))
        return _addresses[key]


_addresses: dict[tuple[type, type], int] = {}
_log_density = method_in_kernels("log_density")


@noalloc
def _fill_terms(
    family: Family, y: float, n: float, alpha: float, terms: Any, count: int, is_full: bool
) -> None:
    """`terms` points to an array of shape (ETA + 1, LANES). Its first `count` lanes get the log
    density and its slope in η or, if `is_full`, the whole jet."""
    if not is_full:
        for lane in range(count):
            found = _log_density(family, y, n, terms[ETA * LANES + lane], alpha)
            terms[VALUE * LANES + lane], terms[E1 * LANES + lane] = found.value, found.e1
        return
    for lane in range(count):
        found = _log_density(family, y, n, terms[ETA * LANES + lane], alpha)
        terms[VALUE * LANES + lane], terms[E1 * LANES + lane] = found.value, found.e1
        terms[E2 * LANES + lane], terms[E3 * LANES + lane] = found.e2, found.e3
        terms[E4 * LANES + lane], terms[A * LANES + lane] = found.e4, found.a
        terms[AE1 * LANES + lane], terms[AE2 * LANES + lane] = found.ae1, found.ae2
        terms[AA * LANES + lane] = found.aa


@kernel
def _find_address(family: Family, like: Floats) -> int:
    """The samplers call a family through its address, so that they are compiled once for all."""
    number = like[0]
    arguments = family, number, number, number, pointer_to(like), len(like), number > 0
    return address_of(_fill_terms, arguments)
