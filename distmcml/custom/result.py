"""The result of `run_chain`."""

from dataclasses import dataclass
from typing import Any

from distmcml.plotting.estimates import estimates, normal_ends
from distmcml.plotting.figure import Picture
from distmcml.results import layout
from distmcml.results.estimates import Estimates


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class ChainResult(Estimates):
    """The means of features under a Markov chain's stationary law, from `run_chain`.

    Check `converged` first. Whatever is not known is NaN.

    Attributes
    ----------
    names : tuple of str
        The features' names.
    params : ndarray, shape (p,)
        Their means. `bse` has their standard deviations, and `mcse` the means' Monte Carlo errors.
    stop : Stop
        Why the run ended, its effective sample size and its number of draws.
    warnings : tuple of str
        Notes on the result.
    run : RunInfo
        The seed, the workers and the time taken.
    """

    def to_dict(self) -> dict[str, Any]:
        return self._estimate_keys() | self._last_keys()

    def _parts(self) -> list[layout.Part]:
        headings, columns = ["", "mean", "SD", "MC error"], (self.params, self.bse, self.mcse)
        table = layout.error_table(headings, self.names, *columns, error=2)
        title = f"{self.model}, {layout.provenance(self.run)}"
        return [title, "", table, "", *self._ending()]

    def _pictures(self) -> list[Picture]:
        ends = normal_ends(self.params, self.mcse)
        return (
            estimates(
                "Means",
                "With 95% Monte Carlo intervals.",
                self.names,
                self.params,
                self.mcse,
                ends,
                "mean",
            )
            + self._convergence()
        )
