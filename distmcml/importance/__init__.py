"""Importance sampling of models that you write, on every core, with errors and bands."""

from distmcml.importance.likelihoods import LikelihoodCurve, missing_data, unknown_constant
from distmcml.importance.means import density, expectation
from distmcml.importance.proposals import Mixture, Proposal
from distmcml.importance.result import Estimate

__all__ = [
    "Estimate",
    "LikelihoodCurve",
    "Mixture",
    "Proposal",
    "density",
    "expectation",
    "missing_data",
    "unknown_constant",
]
