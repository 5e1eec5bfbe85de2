"""The result of a walk."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from distmcml.arrays import Floats, frozen
from distmcml.engine.run import RunInfo
from distmcml.errors import InputError, require_positive
from distmcml.plotting.estimates import band, estimates
from distmcml.plotting.figure import MAX_SHOWN, Picture, first_of, label
from distmcml.precision.ellipsoid import Ellipsoid, hotelling_quantile
from distmcml.precision.summary import Precision
from distmcml.results import document, layout
from distmcml.results.base import RunResult
from distmcml.results.stop import Stop
from distmcml.walks.estimate import DegreeDistribution
from distmcml.walks.kinds import TITLES

_SHOWN_DEGREES = 12


@dataclass(frozen=True)
class Component:
    """The part of a stored graph that was walked, and its shares of all nodes and edges."""

    nodes: int
    edges: int
    share: float
    edge_share: float


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class WalkResult(RunResult):
    """The means of features over a graph, with their Monte Carlo errors, from `walk`.

    Check `converged` first. Whatever is not known is NaN.

    Attributes
    ----------
    names : tuple of str
        The features' names.
    params : ndarray, shape (p,)
        Their estimates, for the component that was walked.
    degree_distribution : DegreeDistribution or None
        If it was asked for: the arrays `degree`, `share`, `mcse`, `cumulative` and
        `cumulative_mcse`.
    graph, method : str
        The graph's source, and the kind of walk.
    walkers, burn_in, distinct_nodes : int
        The numbers of walkers, of steps that were discarded, and of nodes that were visited.
    acceptance_rate : float
        The share of steps that moved.
    component : Component or None
        Its `nodes` and `edges`, and their `share` and `edge_share` of the graph. None for a crawl,
        which covers the component of its start nodes.
    queries : int or None
        The calls that this walk made to a crawl. None for a stored graph.
    stop : Stop
        Why the walk ended, its effective sample size, and the steps that entered the estimate.
    warnings : tuple of str
        Notes on the result.
    run : RunInfo
        The seed, the workers and the time taken.
    """

    names: tuple[str, ...]
    params: Floats
    degree_distribution: DegreeDistribution | None
    graph: str
    method: str
    walkers: int
    burn_in: int
    distinct_nodes: int
    acceptance_rate: float
    component: Component | None
    queries: int | None
    stop: Stop
    warnings: tuple[str, ...]
    run: RunInfo
    reading: str = ""
    _mc_cov: Floats = field(repr=False)
    _precision: Precision | None = field(repr=False)
    # Along the stop's history, the estimates and their errors: shape (points, 2, features).
    _running: Floats = field(repr=False)

    def __post_init__(self) -> None:
        frozen(self.params)
        frozen(self._mc_cov)

    @property
    def mcse(self) -> Floats:
        """The Monte Carlo standard errors of `params`, of shape (p,)."""
        return np.sqrt(np.diag(self._mc_cov))

    def mc_cov(self) -> Floats:
        """Return the Monte Carlo covariance of `params`.

        Returns
        -------
        ndarray, shape (p, p)
            About the component's true values.
        """
        return self._mc_cov

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """Return t intervals for the true values, from the spread of the walkers.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        ndarray, shape (p, 2)
            The lower and upper ends.
        """
        require_positive("alpha", alpha, below=1)
        half = math.sqrt(hotelling_quantile(1, self.walkers, alpha)) * self.mcse
        return np.column_stack([self.params - half, self.params + half])

    def mc_region(self, alpha: float = 0.05) -> Ellipsoid:
        """Return a joint region for the true values.

        Parameters
        ----------
        alpha : float
            One less its level.

        Returns
        -------
        Ellipsoid
            It holds them all with probability 1 - α.

        Raises
        ------
        InputError
            If a feature does not vary, or follows from the others.
        """
        if self._precision is None or len(self._precision.mean) < len(self.names):
            raise InputError(
                "There is no Monte Carlo region unless every feature varies, and none follows from "
                "the others. Use conf_int(), or drop such features."
            )
        return self._precision.ellipsoid(alpha)

    def to_dict(self) -> dict[str, Any]:
        no_se, distribution = np.full(len(self.names), math.nan), self.degree_distribution
        return {
            "graph": self.graph,
            "method": self.method,
            "estimates": document.estimates(self.names, self.params, no_se, self.mcse),
            "mc_cov": document.matrix(self._mc_cov),
            "degree_distribution": distribution
            and {name: array.tolist() for name, array in vars(distribution).items()},
            "walkers": self.walkers,
            "burn_in": self.burn_in,
            "distinct_nodes": self.distinct_nodes,
            "acceptance_rate": document.number(self.acceptance_rate),
            "component": self.component and dict(vars(self.component)),
            "queries": self.queries,
            **self._last_keys(),
        }

    def _parts(self) -> list[layout.Part]:
        lines: list[layout.Part] = [
            layout.Prose(self._coverage()),
            f"{TITLES[self.method]}, {self.walkers} walkers, {layout.provenance(self.run)}",
            "",
        ]
        if self.stop.draws:
            headings = ["", "estimate", "MC error", "[2.5%", "97.5%]"]
            columns = self.params, self.mcse, *self.conf_int().T
            burn_in = f" Burn-in {self.burn_in:,} steps." if self.burn_in else ""
            lines += [
                layout.error_table(headings, self.names, *columns, error=1),
                *self._distribution_lines(),
                "",
                f"Saw {self.distinct_nodes:,} distinct nodes. Acceptance rate "
                f"{self.acceptance_rate:.1%}.{burn_in}",
            ]
        return [*lines, *self._ending()]

    def _coverage(self) -> str:
        part = self.component
        if part is None:
            return f"A crawl of the start nodes' component, with {self.queries:,} queries"
        which = "all" if part.share == 1 else "the largest component,"
        share = "" if part.share == 1 else f" ({min(part.share, 0.999):.1%} of all)"
        return f"{self.graph}: {which} {part.nodes:,} nodes{share} and {part.edges:,} edges"

    def _distribution_lines(self) -> list[layout.Part]:
        found = self.degree_distribution
        if found is None:
            return []
        shown = np.arange(len(found.degree))
        if len(shown) > _SHOWN_DEGREES:
            levels = [0, *np.arange(0.1, 0.95, 0.1), 0.95, 0.99]
            shown = np.unique(np.searchsorted(found.cumulative, levels))
        rows = [["degree", "share", "MC error", "at most", "MC error"]]
        columns = found.share, found.mcse, found.cumulative, found.cumulative_mcse
        rows += [[str(found.degree[i]), *(f"{column[i]:.4f}" for column in columns)] for i in shown]
        more = len(found.degree) - len(shown)
        note = [f"({more:,} other degrees are in the JSON.)"] if more else []
        return ["", layout.Table(rows), *note]

    def _pictures(self) -> list[Picture]:
        pictures, steps = [], np.array([draws for draws, _ in self.stop._history])
        if len(steps) > 1:
            panels = [
                band(
                    steps,
                    mean,
                    mean - 1.96 * mcse,
                    mean + 1.96 * mcse,
                    title=label(name),
                    xlabel="steps",
                    xscale="log",
                )
                for name, (mean, mcse) in zip(self.names[:MAX_SHOWN], self._running.T, strict=False)
            ]
            caption = f"As the walk went on, with 95% intervals.{first_of(len(self.names))}"
            pictures.append(Picture("Estimates", caption, panels))
        else:
            pictures += estimates(
                "Estimates",
                "With 95% Monte Carlo intervals.",
                self.names,
                self.params,
                self.mcse,
                self.conf_int(),
            )
        if found := self.degree_distribution:
            tail, half = (
                1 - found.cumulative + found.share,
                1.96 * np.append(0, found.cumulative_mcse[:-1]),
            )
            scale = "log" if found.degree[-1] > 30 else "linear"
            panel = band(
                1.0 * found.degree,
                tail,
                np.maximum(tail - half, tail / 100),
                tail + half,
                title="Share of nodes with at least",
                xlabel="degree",
                xscale=scale,
                yscale=scale,
            )
            pictures.append(Picture("Degrees", "With pointwise 95% intervals.", [panel]))
        return pictures + self._history()
