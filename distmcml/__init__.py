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
    from distmcml.likelihood.compare import Comparison, compare
    from distmcml.likelihood.fit import fit
    from distmcml.likelihood.goodness import Goodness, gof
    from distmcml.likelihood.result import FitResult
    from distmcml.likelihood.settings import AdapIS, ISReMC, Younes
    from distmcml.models.ergm.custom import Term
    from distmcml.models.ergm.model import ERGM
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
    "Comparison": "likelihood.compare",
    "Crawl": "walks.crawl",
    "Diagnosis": "diagnosis.result",
    "ERGM": "models.ergm.model",
    "FitResult": "likelihood.result",
    "Goodness": "likelihood.goodness",
    "Graph": "graphs.graph",
    "ISReMC": "likelihood.settings",
    "Ising": "models.lattice.field",
    "Node": "walks.views",
    "Progress": "progress",
    "Simulation": "sampling.simulate",
    "Term": "models.ergm.custom",
    "WalkResult": "walks.result",
    "Younes": "likelihood.settings",
    "compare": "likelihood.compare",
    "diagnose": "diagnosis.diagnose",
    "fit": "likelihood.fit",
    "gof": "likelihood.goodness",
    "pack_graph": "graphs.pack",
    "read_graph": "graphs.read",
    "simulate": "sampling.simulate",
    "statistics": "sampling.simulate",
    "walk": "walks.walk",
}

__all__ = [
    "ERGM",
    "AdapIS",
    "Autologistic",
    "Comparison",
    "ConvergenceWarning",
    "Crawl",
    "Diagnosis",
    "FitResult",
    "Goodness",
    "Graph",
    "ISReMC",
    "InputError",
    "Ising",
    "Node",
    "Progress",
    "Simulation",
    "Term",
    "WalkResult",
    "Younes",
    "__version__",
    "compare",
    "diagnose",
    "fit",
    "gof",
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
