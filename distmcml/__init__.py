"""Monte Carlo likelihoods and network walks on threads or Ray actors, stopping by themselves."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from distmcml.errors import ConvergenceWarning, InputError
from distmcml.version import __version__

if TYPE_CHECKING:
    from distmcml import precision
    from distmcml.diagnosis.diagnose import diagnose
    from distmcml.diagnosis.result import Diagnosis
    from distmcml.graphs.graph import Graph
    from distmcml.graphs.pack import pack_graph
    from distmcml.graphs.read import read_graph
    from distmcml.likelihood.fit import fit
    from distmcml.likelihood.result import FitResult
    from distmcml.likelihood.settings import AdapIS, ISReMC, Younes
    from distmcml.models.lattice.field import Autologistic, Ising
    from distmcml.progress import Progress
    from distmcml.sampling.simulate import Simulation, simulate, statistics
    from distmcml.walks.crawl import Crawl
    from distmcml.walks.result import WalkResult
    from distmcml.walks.views import Node
    from distmcml.walks.walk import walk

# Imported on first use: the command line's help and the coordinator actor need no Numba.
_HOMES = {
    "AdapIS": "likelihood.settings",
    "Autologistic": "models.lattice.field",
    "Crawl": "walks.crawl",
    "Diagnosis": "diagnosis.result",
    "FitResult": "likelihood.result",
    "Graph": "graphs.graph",
    "ISReMC": "likelihood.settings",
    "Ising": "models.lattice.field",
    "Node": "walks.views",
    "Progress": "progress",
    "Simulation": "sampling.simulate",
    "WalkResult": "walks.result",
    "Younes": "likelihood.settings",
    "diagnose": "diagnosis.diagnose",
    "fit": "likelihood.fit",
    "pack_graph": "graphs.pack",
    "read_graph": "graphs.read",
    "simulate": "sampling.simulate",
    "statistics": "sampling.simulate",
    "walk": "walks.walk",
}

__all__ = [
    "AdapIS",
    "Autologistic",
    "ConvergenceWarning",
    "Crawl",
    "Diagnosis",
    "FitResult",
    "Graph",
    "ISReMC",
    "InputError",
    "Ising",
    "Node",
    "Progress",
    "Simulation",
    "WalkResult",
    "Younes",
    "__version__",
    "diagnose",
    "fit",
    "pack_graph",
    "precision",
    "read_graph",
    "simulate",
    "statistics",
    "walk",
]


def __getattr__(name: str) -> Any:
    if name == "precision":
        return import_module("distmcml.precision")
    if name not in _HOMES:
        raise AttributeError(f"module 'distmcml' has no attribute {name!r}")
    return getattr(import_module(f"distmcml.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
