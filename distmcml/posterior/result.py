"""The result of `bayes`."""

import math
import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distmcml.arrays import Floats
from distmcml.errors import InputError
from distmcml.mcmc.monitor import Estimate, Outcome
from distmcml.mcmc.reporting import estimate_fields, model_fields, statistic_traces
from distmcml.models.protocols import Model
from distmcml.models.transform import LinearTransform
from distmcml.plotting.convergence import Traces
from distmcml.posterior.setup import Posterior
from distmcml.posterior.surface_file import SavedSurface
from distmcml.prediction.fitted import Predicting
from distmcml.results import document, layout
from distmcml.results.estimates import PosteriorEstimates


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class BayesResult(Predicting, PosteriorEstimates):
    """A posterior with its Monte Carlo errors and its evidence, from `bayes`.

    Check `converged` first. Whatever is not known is NaN.

    Attributes
    ----------
    names : tuple of str
        The parameters' names.
    params : ndarray, shape (p,)
        The posterior means. `bse` has the standard deviations, and `mcse` the means' Monte Carlo
        errors.
    chains : ndarray, shape (chains, draws, p)
        Draws of the parameters. The methods that estimate Z resample them from weighted points.
    rhat : ndarray, shape (p,)
        Split R-hat, with each chain's replicas pooled.
    log_evidence, log_evidence_mcse : float
        The log marginal likelihood and its Monte Carlo error. They need a normalised prior, and a
        method that estimates Z.
    is_approximate : bool
        Whether the method has a bias that `mcse` leaves out.
    model, formula, prior, method : str
        Descriptions of the model and the prior, and the name of the method that was used.
    stop : Stop
        Why the run ended.
    warnings : tuple of str
        Notes on the result.
    run : RunInfo
        The seed, the workers and the time taken.
    """

    chains: Floats
    rhat: Floats
    log_evidence: float
    log_evidence_mcse: float
    prior: str
    is_approximate: bool
    _surface: SavedSurface | None
    # The steps in which a chain forgets its start.
    _window: int
    _layout: str

    @property
    def draws(self) -> Floats:
        """The draws of all `chains`, of shape (n, p)."""
        return self.chains.reshape(-1, len(self.names))

    @property
    def ess(self) -> Floats:
        """For each parameter, the independent draws that would give its mean as precisely."""
        return (self.bse / np.where(self._is_free, self.mcse, math.nan)) ** 2

    def _draws_table(self) -> dict[str, Any]:
        chain, draw = 1 + np.indices(self.chains.shape[:2]).reshape(2, -1)
        return document.table({"chain": chain, "draw": draw}, self.names, self.draws)

    def save_surface(self, path: str | os.PathLike[str]) -> None:
        """Save the estimate of log Z, for use as `bayes(other_data, surface=path)`.

        Parameters
        ----------
        path : path
            A new Parquet file.

        Raises
        ------
        InputError
            Unless this is a converged run whose `method` is "auto" or "wang-landau".
        """
        if self._surface is None or not self.converged:
            raise InputError(
                "There is no surface: only wang-landau makes one, and auto where it does not run "
                "score-regression. The run must converge."
            )
        self._surface.write(path)

    def to_arviz(self) -> Any:
        """Return the draws for ArviZ, which must be installed.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            Whichever `arviz.from_dict` gives. Its posterior has a variable for each parameter.
        """
        try:
            import arviz
        except ImportError:
            raise InputError("This needs ArviZ: pip install arviz.") from None
        posterior = {name: self.chains[..., k] for k, name in enumerate(self.names)}
        if int(arviz.__version__.split(".")[0]):
            return arviz.from_dict({"posterior": posterior})
        return arviz.from_dict(posterior=posterior)

    def to_dict(self) -> dict[str, Any]:
        lower, upper = self.conf_int().T
        evidence = map(document.number, (self.log_evidence, self.log_evidence_mcse))
        return {
            "model": self.model,
            "formula": self.formula,
            "prior": self.prior,
            "method": self.method,
            "approximate": self.is_approximate,
            **self._estimate_keys(
                lower=lower,
                upper=upper,
                ess=self.ess,
                rhat=self.rhat,
                **self._ratio_keys(self.params, self.conf_int()),
            ),
            "log_evidence": dict(zip(("value", "mcse"), evidence, strict=True)),
            "fingerprint": self.fingerprint,
            **self._last_keys(),
        }

    def _parts(self) -> list[layout.Part]:
        lines: list[layout.Part] = [
            self.model,
            *self._formula_lines(self.model),
            layout.Prose(f"Prior {self.prior}"),
        ]
        lines += [f"Method {self.method}, {layout.provenance(self.run)}", ""]
        if np.isfinite(self.bse).any():
            lines += [self._table(), ""]
        if math.isfinite(self.log_evidence):
            places = layout.decimals(self.log_evidence_mcse)
            value = layout.show(self.log_evidence, places)
            error = layout.show(self.log_evidence_mcse, places)
            lines.append(f"Log evidence {value} (MC error {error})")
        return [*lines, *self._ending()]

    def _table(self) -> layout.Table:
        rows = [["", "mean", "SD", "MC error", "[2.5%", "97.5%]", "ESS", "R-hat"]]
        for row, ess, rhat in zip(self._figures(self.conf_int()), self.ess, self.rhat, strict=True):
            rows.append([*row, layout.effective_size(ess), layout.show(rhat, 2)])
        return layout.Table(rows)


def posterior_fields(
    model: Model, transform: LinearTransform, outcome: Outcome, *, has_chains: bool = False
) -> dict[str, Any]:
    """Those of a `BayesResult` that come from a method's outcome.

    `has_chains` says that the traces to show are those of θ, and not of the statistics.
    """
    estimate, traces = outcome.estimate, statistic_traces(transform, outcome)
    posterior: Posterior = estimate.sample
    if posterior is None or estimate.precision is None or estimate.precision.undefined:
        unknown = estimate.theta * math.nan
        outcome = replace(outcome, estimate=Estimate(unknown, draws=estimate.draws))
        nothing = np.zeros((1, 0, len(unknown)))
        posterior = Posterior(nothing[0], np.zeros(0), nothing, unknown)
    chains, rhat = transform.to_user(posterior.draws), np.full(len(model.names), math.nan)
    rhat[transform.is_free] = posterior.rhat
    if has_chains and chains.size:
        subject = "The parameters. A line joins the short runs of several replicas."
        traces = Traces.of(subject, transform.free.names, chains[:, :2048, transform.is_free])
    return dict(
        **estimate_fields(transform, outcome) | model_fields(model, outcome),
        chains=chains,
        rhat=rhat,
        log_evidence=float(posterior.log_evidence),
        log_evidence_mcse=float(posterior.log_evidence_mcse),
        _traces=traces,
        _points=transform.to_user(posterior.points),
        _weights=posterior.weights,
        _window=outcome.mixing_window,
    )
