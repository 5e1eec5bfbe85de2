"""What a model's sampler offers to the methods.

A sampler is a Markov transition for several independent *replicas* of a model, which it holds in
one state array. It has each further ability by having the members of its protocol. θ is in working
units, and the statistics are u(x) = t(x) - t(y), or t(x) where there are no data. A model with a
`Hessian` has more columns than parameters.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from distmcml.arrays import Array, Floats, Integers

# Initial states. THRESHOLDED has ones at the sites whose log-odds exceed a threshold, to find modes
# in which one part is full and the rest empty.
EMPTY, FULL, DATA, THRESHOLDED = 0, 1, 2, 3
# A phase that is a little less likely than another still matters, so there are many thresholds.
THRESHOLDS = np.outer(np.geomspace(0.02, 2, 8), [-1, 1]).ravel()
OVERDISPERSED = (DATA, EMPTY, FULL, THRESHOLDED)
# RIVAL + k is the data with a sampler's k-th rival set filled; see `RivalSampler`.
RIVAL = 4
# Like sets are filled so many at a time, since a likely one is seldom alone.
RIVAL_UNITS = 1, 2, 4


class WarmupBudget(NamedTuple):
    """When a warm-up is given up, if the user set no budget: after `work` in all, in the units of
    `Sampler.cost`, but not before `min_steps` of each replica, nor after `max_steps`."""

    work: int
    min_steps: int
    max_steps: int


# About five minutes of CPU time.
DEFAULT_WARMUP = WarmupBudget(2**34, 2**12, 2**20)


class SamplerCosts(Protocol):
    """What the length of rounds and of warm-ups is planned from.

    Attributes
    ----------
    cost : int
        The work of one step of all replicas, in units of about 15 ns.
    """

    replicas: int
    cost: int
    warmup: WarmupBudget


class Sampler(SamplerCosts, Protocol):
    """A Markov transition for replicas that share one θ."""

    def prepare(self, parameters: int) -> None:
        """Compile or load the kernels."""

    def start(self, inits: Integers, theta: Floats) -> Array:
        """A state with a replica for each of `inits`: EMPTY, FULL, DATA or THRESHOLDED."""

    def advance(self, state: Array, thetas: Floats, steps: int, rng: np.random.Generator) -> Floats:
        """Move `state` in place.

        Parameters
        ----------
        thetas : ndarray, shape (1, p) or (steps, p)

        Returns
        -------
        ndarray, shape (steps, columns, replicas)
            The statistics after each step.
        """

    def export(self, state: Array, replicas: int) -> Array:
        """The first replicas, as rows that the model can unpack."""


class ModelSampler(Sampler, Protocol):
    """The sampler of a model that can be fitted. Annealing starts from its exact draws."""

    def draw_exactly(self, theta: Floats, rng: np.random.Generator) -> tuple[Array, Floats]:
        """A state, and its statistics of shape (p, replicas), at a θ without dependence."""


class IndependentProposal(ModelSampler, Protocol):
    """A sampler with a tractable density h_θ near the model, for AdapIS and ISReMC."""

    def propose(self, theta: Floats, rng: np.random.Generator) -> tuple[Array, Floats, Floats]:
        """A state drawn from h_θ, its statistics, and log h_θ for each replica.

        h_θ must be the model itself wherever the dependence parameters are zero.
        """

    def copy_replica(self, source: Array, replica: int, target: Array, slot: int) -> None: ...


class ChainSize(NamedTuple):
    """The replicas in a state, and the cost of one step of them all."""

    replicas: int
    cost: int


class PerReplicaSampler(ModelSampler, Protocol):
    """A sampler whose replicas can each have their own θ, for `bayes` and `bootstrap`."""

    @property
    def per_replica(self) -> ChainSize:
        """The size of its states in that use."""

    def advance_per_replica(
        self, state: Array, thetas: Floats, steps: int, rng: np.random.Generator
    ) -> Floats:
        """Move each replica at its row of `thetas`. Gives their last u, of shape (replicas, p)."""

    def copy_replicas(self, source: Array, chosen: Array, target: Array) -> None:
        """Those where `chosen` is true, each to its own slot."""


class Bias(NamedTuple):
    """A multicanonical weight exp(W(s)) on s = direction·u(x).

    W is linear between its values `log_weights` at the rising `knots`, and constant beyond them.
    """

    direction: Floats
    knots: Floats
    log_weights: Floats

    def at(self, rows: Floats) -> Floats:
        """W for each of the `rows` of u."""
        return np.asarray(np.interp(rows @ self.direction, self.knots, self.log_weights))


@runtime_checkable
class RivalSampler(Protocol):
    """A sampler that can look for phases which its chains have not visited.

    A *rival* is the data with one set of variables filled, such as a node's row. Its `start` takes
    any number of replicas up to 64, with the codes from `RIVAL` on.
    """

    def count_rivals(self, theta: Floats) -> int: ...

    def relax(self, state: Array, theta: Floats, steps: int, rng: np.random.Generator) -> Floats:
        """As `advance`, with changes of single variables only, which cannot jump out of a phase."""

    def rival_bounds(self, state: Array, inits: Integers, theta: Floats) -> Floats:
        """Two numbers for each replica that began at a rival: shape (replicas, 2).

        Averaged over its phase, they are at least the log of the odds of all such phases against
        the data's, and the log of their Z̃. Either may be infinite. Both are NaN if the set has
        emptied again.
        """

    @property
    def biased_cost(self) -> float | None:
        """That of a replica's step in `biased`. None unless the model is linear and complete."""

    @property
    def biased(self) -> "BiasedSampler":
        """The sampler of a multicanonical run."""


class BiasedSampler(Sampler, RivalSampler, Protocol):
    """A sampler that can apply a `Bias` to each move. Its replicas are axis 1 of a state."""

    def advance_biased(
        self, state: Array, theta: Floats, bias: Bias, steps: int, rng: np.random.Generator
    ) -> Floats:
        """As `advance`, for the density proportional to exp(θ·u(x) + W(s))."""


@runtime_checkable
class PerfectSampler(Protocol):
    """A sampler that offers Propp and Wilson's coupling from the past."""

    def draw_perfectly(
        self, thetas: Floats, past: int, rng: np.random.Generator
    ) -> tuple[Array, Floats, int] | None:
        """An exact draw at each row of `thetas`: the state, the rows of statistics, and how far
        back it had to start, at least `past` steps. None if that was too far."""


@runtime_checkable
class AnnealingPath(Protocol):
    """A sampler with its own steps of annealed importance sampling, as a curved family or missing
    data need. See the functions of the same names."""

    def ais_init(
        self, state: Array, bottom: Floats, part: int, rng: np.random.Generator
    ) -> tuple[Array, Array]: ...

    def ais_log_weights(
        self, state: Array, segment: "PathSegment", rng: np.random.Generator
    ) -> Floats: ...


class PathSegment(NamedTuple):
    """The points θ_k = bottom + fractions[k]·(top - bottom). The fractions must be equally spaced.

    `part` is 0 for the unconditional chain, and 1 for the one conditional on the observed data.
    """

    bottom: Floats
    top: Floats
    fractions: Floats
    part: int

    @property
    def thetas(self) -> Floats:
        return self.bottom + np.outer(self.fractions, self.top - self.bottom)


class PathNode(NamedTuple):
    """The point θ = bottom + fraction·(top - bottom) of a path. `part` is as in `PathSegment`."""

    bottom: Floats
    top: Floats
    fraction: float
    part: int

    @property
    def theta(self) -> Floats:
        return self.bottom + self.fraction * (self.top - self.bottom)


class ControlledSampler(Protocol):
    """A sampler with control variates: q functions of the state whose means are known to be 0."""

    @property
    def control_cost(self) -> float | None:
        """How many times as much a step costs with them. None if this model has none."""

    def advance_controlled(
        self, state: Array, psi: Floats, theta: Floats, steps: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """What `advance` gives at ψ; and control variates of shape (steps, q, replicas), whose mean
        is 0 under θ. For a model with a `Hessian`, θ must be ψ."""

    def controlled_slopes(
        self, state: Array, node: PathNode, steps: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Move a state from `ais_init` at the node. Gives the slope of the log density in the
        fraction, of shape (steps, replicas), and control variates whose mean is 0 there."""


class RestrainedSampler(Protocol):
    """A sampler of a linear model that may be so large that every step must count."""

    is_large: bool

    def advance_restrained(
        self, state: Array, theta: Floats, root: Floats, steps: int, rng: np.random.Generator
    ) -> Floats:
        """As `advance`, for the density proportional to exp(θ·u - |root @ u|²)."""

    def degrees(self, state: Array) -> Integers:
        """Of shape (replicas, nodes)."""


def ais_init(
    sampler: ModelSampler, state: Array, bottom: Floats, part: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The first states of a path up from `bottom`, which has no dependence, and of one down from
    the θ at which `state` is in equilibrium."""
    if isinstance(sampler, AnnealingPath):
        return sampler.ais_init(state, bottom, part, rng)
    return sampler.draw_exactly(bottom, rng)[0], state.copy()


def ais_log_weights(
    sampler: Sampler, state: Array, segment: PathSegment, rng: np.random.Generator
) -> Floats:
    """Move `state` in place along part of an annealing path.

    Each replica takes one step at θ_k, which gives X_k, for every k but the last.

    Returns
    -------
    ndarray, shape (replicas,)
        W = Σ_k (θ_{k+1} - θ_k)·u(X_k). If a whole path starts at an exact draw, then
        E exp(W) = Z̃(last θ) / Z̃(first θ) (Neal 2001).
    """
    if isinstance(sampler, AnnealingPath):
        return sampler.ais_log_weights(state, segment, rng)
    thetas = segment.thetas
    statistics = sampler.advance(state, thetas[:-1], len(thetas) - 1, rng)
    return (thetas[1] - thetas[0]) @ statistics.sum(axis=0)


def compile_by_running(sampler: IndependentProposal, parameters: int) -> None:
    """A `prepare` for samplers that can take a step at θ = 0."""
    rng, theta = np.random.default_rng(0), np.zeros(parameters)
    sampler.propose(theta, rng)
    sampler.advance(sampler.start(np.full(sampler.replicas, EMPTY), theta), theta[None], 1, rng)


class ConditionalSampler(ABC):
    """A sampler for curved families and missing data.

    The first axis of a state has its `parts`: the unconditional chain and, with missing data, one
    that is conditional on the observed data.
    """

    parts: int

    @property
    @abstractmethod
    def is_linear(self) -> bool:
        """Whether this model is neither curved nor incomplete, so that its log-density is θ·u."""

    @abstractmethod
    def _advance_part(
        self, replicas: Array, part: int, thetas: Floats, steps: int, rng: np.random.Generator
    ) -> Floats:
        """As `advance_per_replica`, for one part."""

    @abstractmethod
    def exchange_log_ratio(self, state: Array, data: Array, old: Floats, new: Floats) -> Floats:
        """For each replica, what going from its `old` θ to its `new` adds to the log-density of
        `state`, less what it adds to that of `data`."""

    def auxiliary_init(
        self, data: Array, thetas: Floats, steps: int, rng: np.random.Generator
    ) -> Array:
        """A copy of the state `data`, whose missing values are first drawn anew at `thetas`."""
        if self.parts > 1:
            self._advance_part(data[1], 1, thetas, steps, rng)
        return data[-1:].copy()

    def advance_per_replica(
        self, state: Array, thetas: Floats, steps: int, rng: np.random.Generator
    ) -> Floats:
        return self._advance_part(state[0], 0, thetas, steps, rng)

    def copy_replica(self, source: Array, replica: int, target: Array, slot: int) -> None:
        target[:, slot] = source[:, replica]

    def copy_replicas(self, source: Array, chosen: Array, target: Array) -> None:
        target[:, chosen] = source[:, chosen]


class MeasuringSampler:
    """A sampler whose replicas are measured by the workers, and never travel.

    `measure` takes the sampler, a state and a number of replicas, and gives a row for each.
    """

    def __init__(self, sampler: Sampler, measure: Callable[[Any, Array, int], Array]) -> None:
        self._sampler, self._measure = sampler, measure

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._sampler, name)

    def export(self, state: Array, replicas: int) -> Array:
        return self._measure(self._sampler, state, replicas)
