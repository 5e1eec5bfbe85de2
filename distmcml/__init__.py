"""Monte Carlo maximum likelihood on threads or Ray actors, stopping by itself."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from distmcml.errors import ConvergenceWarning, InputError
from distmcml.version import __version__

if TYPE_CHECKING:
    from distmcml import precision
    from distmcml.engine.rounds import Progress
    from distmcml.likelihood.fit import fit
    from distmcml.likelihood.result import FitResult
    from distmcml.likelihood.settings import AdapIS, ISReMC, Younes
    from distmcml.models.lattice.field import Autologistic, Ising
    from distmcml.sampling.simulate import Simulation, simulate, statistics

# Imported on first use: the command line's help and the coordinator actor need no Numba.
_HOMES = {
    "AdapIS": "likelihood.settings",
    "Autologistic": "models.lattice.field",
    "FitResult": "likelihood.result",
    "ISReMC": "likelihood.settings",
    "Ising": "models.lattice.field",
    "Progress": "engine.rounds",
    "Simulation": "sampling.simulate",
    "Younes": "likelihood.settings",
    "fit": "likelihood.fit",
    "simulate": "sampling.simulate",
    "statistics": "sampling.simulate",
}

__all__ = [
    "AdapIS",
    "Autologistic",
    "ConvergenceWarning",
    "FitResult",
    "ISReMC",
    "InputError",
    "Ising",
    "Progress",
    "Simulation",
    "Younes",
    "__version__",
    "fit",
    "precision",
    "simulate",
    "statistics",
]


def __getattr__(name: str) -> Any:
    if name == "precision":
        return import_module("distmcml.precision")
    if name not in _HOMES:
        raise AttributeError(f"module 'distmcml' has no attribute {name!r}")
    return getattr(import_module(f"distmcml.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
