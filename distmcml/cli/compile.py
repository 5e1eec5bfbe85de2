"""The command that fills the cache of kernels, by running a small job of each kind."""

import subprocess
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import click

import distmcml as dm
from distmcml.cores import usable_cores
from distmcml.errors import InputError

_ROUGH: dict[str, Any] = {"eps": 0.5, "seed": 1, "workers": 1, "engine": "threads"}
_FLORENTINE = "example:flomarriage", "edges + gwesp(0.25, fixed=TRUE)"


def _networks() -> None:
    dm.fit(model := dm.ERGM(*_FLORENTINE), **_ROUGH)
    dm.bayes(model, prior="normal(0,1)", **_ROUGH)


def _fields() -> None:
    dm.fit(model := dm.Autologistic("example:hopkins"), **_ROUGH)
    dm.bayes(model, **_ROUGH)
    dm.fit(dm.Autologistic("example:hopkins", sampler="metropolis"), **_ROUGH)
    for sampler in ("gibbs", "swendsen-wang"):
        dm.fit(dm.Potts("example:hopkins", sampler=sampler), **_ROUGH)


def _tapers() -> None:
    dm.fit(dm.ERGM(*_FLORENTINE, taper=True), **_ROUGH)


def _constraints() -> None:
    """The general sampler of networks, which serves operators, waves and values too."""
    formula = "triangle + absdiff('wealth')"
    dm.fit(dm.ERGM(_FLORENTINE[0], formula, constraints="degrees"), **_ROUGH)


def _mixed() -> None:
    table = {"y": [(row // 8) % 3 + row % 2 for row in range(96)], "g": sorted([*range(12)] * 8)}
    dm.fit(dm.GLMM(table, "y ~ 1 + (1|g)", "poisson"), **_ROUGH)


def _walks() -> None:
    dm.walk("example:karate", ["degree", "clustering"], **_ROUGH)


def _phases() -> None:
    warnings.simplefilter("ignore", dm.ConvergenceWarning)
    for model in (dm.ERGM(*_FLORENTINE), dm.Autologistic([[1, 1, 1], [0, 0, 0], [0, 0, 0]])):
        dm.fit(model, "multicanonical", **_ROUGH)


_KINDS: dict[str, Callable[[], None]] = {
    job.__name__[1:]: job
    for job in (_networks, _mixed, _fields, _walks, _phases, _tapers, _constraints)
}


@click.command("compile", short_help="Compile the samplers now, so that no job waits for that.")
@click.argument("kinds", nargs=-1, type=click.Choice(list(_KINDS)), metavar="[KIND]...")
def _compile(kinds: tuple[str, ...]) -> None:
    """Compile the samplers for this machine, on all its cores, and keep them for later jobs.

    A KIND is networks, mixed, fields, walks, phases (multicanonical sampling) or tapers (which the
    search in a large network may need too); by default, all.
    Without this command, each job compiles what it needs the first time.
    """
    from distmcml.compile_ahead import start_compiler
    from distmcml.kernel_cache import cache_folder

    if cache_folder() is None:
        raise InputError("There is no writable folder for the kernels. Set NUMBA_CACHE_DIR to one.")

    def run(kind: str) -> str:
        began, process = time.monotonic(), start_compiler(_KINDS[kind], subprocess.PIPE)
        errors = process.communicate()[1].decode(errors="replace").strip()
        if process.returncode:
            reason = errors.rpartition("\n")[2] or f"its process ended with {process.returncode}"
            raise InputError(f"The kernels for {kind} could not be compiled: {reason}")
        return f"{kind:<9}ready in {time.monotonic() - began:.0f} s"

    with ThreadPoolExecutor(usable_cores()) as pool:
        for line in pool.map(run, dict.fromkeys(kinds or _KINDS)):
            click.echo(line)


COMMAND = _compile
