"""The stored form of results and settings: each tag and key of run folder format 1.

Tags and keys are the format, and never change. Classes and attributes are the code: to rename or
move one, change it here too. A key that is added needs a default in its class, for the folders
that lack it.
"""

from pkgutil import resolve_name
from typing import Any, NamedTuple


class Kind(NamedTuple):
    """One kind of stored object.

    Attributes
    ----------
    path : str
        Its class within `distmcml`, which is imported only when needed.
    attributes : dict
        For each stored key, the attribute that holds its value. The class is called with these.
    """

    path: str
    attributes: dict[str, str]

    def load_class(self) -> Any:
        return resolve_name(f"distmcml.{self.path}")


def _keys(same: str = "", /, **renamed: str) -> dict[str, str]:
    """The keys in `same` are held by attributes of those names."""
    return {key: key for key in same.split()} | renamed


_ESTIMATES = _keys(
    "names params model method stop warnings run fingerprint reading",
    is_free="_is_free",
    cov="_cov",
    mc_cov="_mc_cov",
    precision="_precision",
    fallbacks="_fallbacks",
    traces="_traces",
)
_PREDICTING = _keys("formula", ratios="_ratios")
_FIT = _ESTIMATES | _PREDICTING | _keys("llf llf_mcse nobs unobserved")
_WEIGHTED_POINTS = _ESTIMATES | _keys(points="_points", weights="_weights")

KINDS = {
    # Results
    "FitResult": Kind("likelihood.result.FitResult", _FIT),
    "GLMMResult": Kind(
        "likelihood.glmm.result.GLMMResult",
        _FIT
        | _keys(
            "random_effects boundary laplace family link", variances="_variances", roles="_roles"
        ),
    ),
    "BayesResult": Kind(
        "posterior.result.BayesResult",
        _WEIGHTED_POINTS
        | _PREDICTING
        | _keys("chains rhat log_evidence log_evidence_mcse prior is_approximate")
        | _keys(surface="_surface", window="_window", layout="_layout"),
    ),
    "Segmentation": Kind(
        "segmentation.result.Segmentation",
        _WEIGHTED_POINTS
        | _keys("probabilities", sites="_sites", places="_places", origin="_origin", image="_image")
        | _keys(georeference="_georeference"),
    ),
    "ChainResult": Kind("custom.result.ChainResult", _ESTIMATES),
    "Profile": Kind(
        "likelihood.profiles.result.Profile",
        _keys("parameter grid fit alpha stop warnings run stages", curve="_curve", axis="_axis"),
    ),
    "Bootstrap": Kind(
        "resampling.result.Bootstrap",
        _keys("model names params statistics estimates estimates_mcse stop warnings run reading"),
    ),
    "Simulation": Kind(
        "simulation.result.Simulation",
        _keys(
            "names draws statistics stop warnings run model params reading steps",
            fallbacks="_fallbacks",
        ),
    ),
    "Goodness": Kind(
        "likelihood.checks.result.Goodness",
        _keys(
            "tables stop warnings run replicates reading model tests residuals",
            predictor="_predictor",
            params="_params",
        ),
    ),
    "WalkResult": Kind(
        "walks.result.WalkResult",
        _keys("names params degree_distribution graph method walkers burn_in distinct_nodes")
        | _keys("acceptance_rate component queries stop warnings run reading")
        | _keys(mc_cov="_mc_cov", precision="_precision", running="_running"),
    ),
    # Their parts
    "Stop": Kind(
        "results.stop.Stop", _keys("reason message ess draws", course="_history", target="_target")
    ),
    "RunInfo": Kind(
        "engine.run.RunInfo",
        _keys("seed chains workers engine version seconds rounds sampling_seconds")
        | _keys("worker_cpu_seconds coordinator_cpu_seconds reused_rounds notes"),
    ),
    "Precision": Kind(
        "precision.summary.Precision",
        _keys("mean cov mc_cov draws batches batch_size rhat undefined doubt"),
    ),
    "Ratios": Kind("results.ratios.Ratios", _keys("name scales")),
    "Georeference": Kind("files.geography.Georeference", _keys("crs transform")),
    "Traces": Kind(
        "plotting.convergence.Traces",
        _keys("subject names values stride correlations columns unit"),
    ),
    "RandomEffects": Kind("likelihood.glmm.result.RandomEffects", _keys("levels mean sd")),
    "LaplaceFit": Kind("likelihood.glmm.result.LaplaceFit", _keys("params llf")),
    "FitTable": Kind("likelihood.checks.result.FitTable", _keys("value observed mean low high p")),
    "Curve": Kind("likelihood.profiles.curve.ProfileSpline", _keys("knots")),
    "Knot": Kind(
        "likelihood.profiles.path.ProfilePoint",
        _keys(place="coordinate")
        | _keys("slope variance", bend="curvature")
        | _keys("theta tangent draws"),
    ),
    "Stage": Kind(
        "likelihood.profiles.result.Stage", _keys("grid loglik lower upper corrections draws")
    ),
    "Axis": Kind("likelihood.profiles.result.ProfileAxis", _keys("origin scale kind ends")),
    "SavedSurface": Kind(
        "posterior.surface_file.SavedSurface",
        _keys("names layout terms", witnesses="lower_bounds") | _keys("anchor anchor_mcse window"),
    ),
    "DegreeDistribution": Kind(
        "walks.estimate.DegreeDistribution", _keys("degree share mcse cumulative cumulative_mcse")
    ),
    "Component": Kind("walks.result.Component", _keys("nodes edges share edge_share")),
    # Settings of methods
    "AdapIS": Kind("likelihood.settings.AdapIS", _keys("l bridge")),
    "ISReMC": Kind("likelihood.settings.ISReMC", _keys("l r s n bridge")),
    "Younes": Kind("likelihood.settings.Younes", _keys("gain decay")),
    "WangLandau": Kind(
        "posterior.wang_landau.settings.WangLandau",
        _keys("particles gain spread flatness last_step bandwidth indicators interleaved"),
    ),
    "MCMH": Kind("posterior.auxiliary.settings.MCMH", _keys("m")),
    "AMCMH": Kind("posterior.auxiliary.settings.AMCMH", _keys("m m0 eta memory")),
}
_TAGS = {f"distmcml.{kind.path}": tag for tag, kind in KINDS.items()}


def tag_of(value: object) -> str | None:
    """None for a value that is of no stored kind."""
    return _TAGS.get(f"{type(value).__module__}.{type(value).__name__}")
