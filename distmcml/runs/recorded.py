"""What every sampling function does around its work: the run folder, and the warning."""

import inspect
import os
import shlex
import tempfile
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from typing import Any, TypeVar, cast

from distmcml.engine.address import job_server
from distmcml.engine.checkpoints import CheckpointStore, use_store
from distmcml.engine.options import fresh_seed
from distmcml.errors import ConvergenceWarning, notice
from distmcml.reasons import StopReason
from distmcml.runs.arguments import ArgumentCodec, describe_inputs, fingerprints
from distmcml.runs.folder import RunFolder, StoredResult
from distmcml.runs.remote import run_remotely
from distmcml.runs.source import ModelSource, with_source

_F = TypeVar("_F", bound=Callable[..., Any])
Out = str | os.PathLike[str] | None
# These change no result, so they are not stored.
PLACEMENT = "workers", "engine", "address", "progress"


@dataclass(frozen=True)
class Destination:
    """A run folder, with what the command line is to do when the job ends."""

    path: str
    afterwards: dict[str, Any]

    def __fspath__(self) -> str:
        return self.path


def warn_if_unconverged(result: Any) -> Any:
    if not result.stop.converged:
        warnings.warn(result.stop.message, ConvergenceWarning, stacklevel=3)
    return result


def _how_to_resume(folder: RunFolder, arguments: dict[str, Any]) -> str:
    command = ["distmcml", "resume", folder.name]
    for name in ("engine", "address", "workers"):
        if arguments.get(name) not in (None, "auto"):
            command += [f"--{name}", str(arguments[name])]
    return shlex.join(command)


def run_and_save(
    work: Callable[..., Any],
    arguments: dict[str, Any],
    folder: RunFolder,
    store: CheckpointStore,
    revision: int,
) -> Any:
    server = job_server(arguments.get("engine"), arguments.get("address"))
    try:
        if server:
            result = run_remotely(folder, server, arguments, is_kept=True)
        else:
            with use_store(store):
                result = work(**arguments)
            folder.write_result(StoredResult(result, revision, store.ran_out_of_time))
    except (KeyboardInterrupt, SystemExit):
        notice(f"What was done is kept. To carry on: {_how_to_resume(folder, arguments)}")
        raise
    if result.stop.converged and not (server or store.ran_out_of_time):
        store.prune()
    elif result.stop.reason in (StopReason.MAX_TIME, StopReason.MAX_DRAWS):
        notice(f"To carry on without the budget: {_how_to_resume(folder, arguments)}")
    return result


def _record(
    work: Callable[..., Any],
    arguments: dict[str, Any],
    folder: RunFolder,
    afterwards: dict[str, Any],
) -> AbstractContextManager[None]:
    """Make the folder, and hold its lock."""
    codec = ArgumentCodec()
    folder.require_unused()
    if arguments["seed"] is None:
        arguments["seed"] = fresh_seed()
    stored = {
        name: codec.encode_argument(name, value)
        for name, value in arguments.items()
        if name not in PLACEMENT
    }
    job = {
        "function": work.__name__,
        "revision": 0,
        "arguments": stored,
        "arrays": len(codec.blobs),
        "inputs": describe_inputs(codec.files, folder.path),
        "fingerprints": fingerprints(arguments.get("model")),
        "names": list(getattr(arguments.get("model"), "names", ())),
        "afterwards": afterwards,
    }
    return folder.created(job, codec.blobs)


def _start(work: Callable[..., Any], arguments: dict[str, Any], out: Any) -> Any:
    afterwards = out.afterwards if isinstance(out, Destination) else {}
    with _record(work, arguments, folder := RunFolder(out), afterwards):
        store = CheckpointStore(folder.checkpoints, folder.remedy)
        return run_and_save(work, arguments, folder, store, 0)


def _send(work: Callable[..., Any], arguments: dict[str, Any], server: str) -> Any:
    """A job without a folder of its own travels in a temporary one."""
    with tempfile.TemporaryDirectory(prefix="distmcml-") as parent:
        folder = RunFolder(Path(parent, "run"))
        with _record(work, arguments, folder, {}):
            return run_remotely(folder, server, arguments, is_kept=False)


def with_run_folder(work: _F) -> _F:
    """Make a sampling function save its job to the folder `out`, and warn if it is unconverged."""
    signature = inspect.signature(work)

    @wraps(work)
    def call(*args: Any, **kwargs: Any) -> Any:
        server = job_server(kwargs.get("engine"), kwargs.get("address"))
        source = ModelSource(kwargs.get("model", args[0] if args else None))
        if kwargs.get("out") is None and not server:
            return warn_if_unconverged(with_source(work(*args, **kwargs), source))
        (bound := signature.bind(*args, **kwargs)).apply_defaults()
        arguments = dict(bound.arguments)
        if (out := arguments.pop("out")) is None and server:
            return warn_if_unconverged(with_source(_send(work, arguments, server), source))
        return warn_if_unconverged(with_source(_start(work, arguments, out), source))

    return cast(_F, call)
