"""How precise a Monte Carlo estimate is, and when to stop: for any array of draws."""

from distmcml.precision.bands import Band, band
from distmcml.precision.batch_means import BatchMeans, assess
from distmcml.precision.ellipsoid import Ellipsoid
from distmcml.precision.lag_window import lag_window_variance, optimal_spacing
from distmcml.precision.rules import FixedVolume, FixedWidth, MinimumEss, minimum_ess
from distmcml.precision.summary import Precision

__all__ = [
    "Band",
    "BatchMeans",
    "Ellipsoid",
    "FixedVolume",
    "FixedWidth",
    "MinimumEss",
    "Precision",
    "assess",
    "band",
    "lag_window_variance",
    "minimum_ess",
    "optimal_spacing",
]
