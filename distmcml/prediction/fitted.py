"""The methods by which a fit or a posterior predicts. They import the work only when called."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

from distmcml.arrays import Floats
from distmcml.plotting.figure import Picture
from distmcml.results.ratios import Ratios
from distmcml.runs.source import ModelSource

if TYPE_CHECKING:
    from distmcml.prediction.effects_result import EffectCurves, Effects
    from distmcml.prediction.result import Prediction
    from distmcml.simulation.result import Simulation


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Predicting:
    """The base of results that know their model."""

    # Empty for a model that has none, or a result that was stored without it.
    formula: str = ""
    _ratios: Ratios | None = None
    _source: ModelSource = field(default_factory=ModelSource)

    def _formula_lines(self, description: str) -> list[str]:
        is_said = f", {self.formula}: " in description
        return [f"Formula {self.formula}"] * bool(self.formula and not is_said)

    def _ratio_keys(self, params: Floats, intervals: Floats) -> dict[str, Floats]:
        return self._ratios.keys(params, intervals) if self._ratios else {}

    def fitted_model(self) -> Any:
        """Return the model. For a result from a run folder, that reads the data again.

        Returns
        -------
        object
            The model that was fitted.
        """
        return self._source.get()

    def predict(self, data: Any = None, **options: Any) -> "Prediction":
        """Predict each site, dyad or row.

        Parameters
        ----------
        data : str, path or table, optional
            New data, which need no response. By default, the fit's own.
        **options
            As for `distmcml.predict`.

        Returns
        -------
        Prediction
            With Monte Carlo errors, standard errors and intervals.
        """
        from distmcml.prediction.predict import predict

        return (
            self._own_prediction if data is None and not options else predict(self, data, **options)
        )

    @cached_property
    def _own_prediction(self) -> "Prediction":
        from distmcml.prediction.predict import predict

        return predict(self)

    @property
    def fitted(self) -> Floats:
        """The predictions for the fit's own data, in the order of `predict().ids`. A Potts model
        has a column for each class."""
        from distmcml.prediction.residuals import column_of

        return column_of(self._own_prediction, "prediction")

    def residuals(self, kind: str = "response", *, conditional: bool = False) -> Floats:
        """Return the data less the fitted values.

        Parameters
        ----------
        kind : {"response", "pearson"}
            Pearson residuals are divided by the response's standard deviation at the fitted value.
        conditional : bool
            For a field or a network, use the predictions given the rest, not the marginal ones.

        Returns
        -------
        ndarray
            In the shape of `fitted`; NaN where nothing was observed. A binary response counts as 0
            or 1 in any coding, and a binomial one as a proportion.
        """
        from distmcml.prediction.residuals import residuals

        return residuals(self, kind, conditional)

    def effects(self, variables: Any = None, **options: Any) -> "Effects":
        """Find the average marginal effects.

        Parameters
        ----------
        variables, **options
            As for `distmcml.effects`.

        Returns
        -------
        Effects
            What each covariate does to the mean prediction.
        """
        from distmcml.prediction.effects import effects

        return effects(self, variables, **options)

    def effect_curves(self, variables: Any = None, **options: Any) -> "EffectCurves":
        """Trace the mean prediction against each covariate.

        Parameters
        ----------
        variables, **options
            As for `distmcml.effect_curves`.

        Returns
        -------
        EffectCurves
            With pointwise intervals.
        """
        from distmcml.prediction.effects import effect_curves

        return effect_curves(self, variables, **options)

    def simulate(
        self, draws: int = 1, data: Any = None, *, covariates: Any = None, **options: Any
    ) -> "Simulation":
        """Draw data sets at the estimate or, from a posterior, each at its own draw of θ.

        Parameters
        ----------
        draws : int
            Their number.
        data, covariates : optional
            New data, as for `predict`. A GLMM's new rows have one trial each.
        **options
            As for `distmcml.simulate`, such as `seed`.

        Returns
        -------
        Simulation
            A GLMM's draws have new random effects.
        """
        from distmcml.prediction.replicates import simulate_from

        return simulate_from(self, draws, data, covariates, options)

    def _model_pictures(self) -> list[Picture]:
        from distmcml.prediction.pictures import model_pictures

        return model_pictures(self)
