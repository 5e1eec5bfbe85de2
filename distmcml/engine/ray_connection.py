"""Connecting to Ray: the caller's own, a cluster at an address, or a private local one."""

import importlib
import logging
import os
import secrets
import shutil
import signal
import site
import sys
import tempfile
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import ray

from distmcml.engine.address import is_http
from distmcml.errors import InputError, notice

# Ray puts its sockets about 65 bytes below its folder, and a socket's path may have 103.
_LONGEST_TEMP_PARENT = 20
_NOISE = "its own messages may be printed among the results"
_CONSTANTS = "ray._private.ray_constants"


def _init(**settings: Any) -> None:
    """Ray takes SIGTERM over, and would end the program before a checkpoint is written."""
    handler = signal.getsignal(signal.SIGTERM)
    try:
        ray.init(logging_level=logging.ERROR, log_to_driver=False, **settings)
    finally:
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)


@contextmanager
def environment(values: Mapping[str, str | None]) -> Iterator[None]:
    def assign(values: Mapping[str, str | None]) -> None:
        for name, value in values.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value

    saved = {name: os.environ.get(name) for name in values}
    assign(values)
    try:
        yield
    finally:
        assign(saved)


def _private(module: str, name: str, loss: str | None) -> Any:
    """A private module of Ray. If it lacks `name`, the user is told of the `loss`, and it is
    None."""
    with suppress(ImportError):
        if hasattr(found := importlib.import_module(module), name):
            return found
    if loss:
        notice(f"With Ray {ray.__version__}, {loss}.")
    return None


@contextmanager
def _overriding(module: str, name: str, value: Any, loss: str | None) -> Iterator[None]:
    """For what Ray has no setting for, or reads from the environment only when it is imported."""
    with ExitStack() as stack:
        if found := _private(module, name, loss):
            stack.callback(setattr, found, name, getattr(found, name))
            setattr(found, name, value)
        yield


def _log_quietly(message: dict[str, Any], *_: Any, **__: Any) -> None:
    """Ray would print its news of lost workers on standard output, in among the result."""
    logging.getLogger("distmcml").debug("Ray: %s", " ".join(message["lines"]))


def _private_home(folder: Path) -> dict[str, str | None]:
    """The environment under which Ray's processes ask nothing of the cloud.

    A head node queries the metadata addresses of three cloud providers unless its HOME holds a
    launcher configuration. What Python and Numba look for under the real HOME is passed on.
    """
    (folder / "ray_bootstrap_config.yaml").write_text("{}\n")
    if sys.platform == "darwin":
        (folder / "Library").symlink_to(Path.home() / "Library")
    return {
        "HOME": str(folder),
        "USERPROFILE": str(folder),  # Windows's name for it
        "PYTHONUSERBASE": site.getuserbase(),
        "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"),
    }


def _temp_parent() -> str:
    """Windows has no /tmp, and Ray has no sockets in files there."""
    usual = tempfile.gettempdir()
    parent = os.environ.get("RAY_TMPDIR") or usual
    if sys.platform == "win32":
        return parent if os.path.isdir(parent) else usual
    is_short = len(os.fsencode(parent)) <= _LONGEST_TEMP_PARENT
    return parent if is_short and os.path.isdir(parent) else "/tmp"


@contextmanager
def _own_token(folder: Path) -> Iterator[None]:
    """Ray remembers the first token that it reads, and this one must not outlive its cluster."""
    loss = "the private Ray has no token, so other users of this machine could send it work"
    with ExitStack() as stack:
        if raylet := _private("ray._raylet", "AuthenticationTokenLoader", loss):
            (token := folder / "token").write_text(secrets.token_hex(32))
            forget = raylet.AuthenticationTokenLoader.instance().reset_cache
            stack.callback(forget)
            settings = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN_PATH": str(token)}
            stack.enter_context(environment({**settings, "RAY_AUTH_TOKEN": None}))
            forget()
        yield


@contextmanager
def _local(cores: int) -> Iterator[None]:
    folder = Path(tempfile.mkdtemp(prefix="dm", dir=_temp_parent()))
    settings = {
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # despite its name, keeps Linux on loopback too
        "RAY_USAGE_STATS_ENABLED": "0",
    }
    loss = "the private Ray may listen on this machine's network address"
    with ExitStack() as stack:
        stack.callback(shutil.rmtree, folder, ignore_errors=True)
        stack.enter_context(_own_token(folder))
        stack.enter_context(environment(settings))
        stack.enter_context(_overriding(_CONSTANTS, "ENABLE_RAY_CLUSTER", False, loss))
        stack.callback(ray.shutdown)
        with environment(_private_home(folder)):
            _init(
                address="local",
                num_cpus=cores,
                num_gpus=0,
                resources={"TPU": 0},  # looking for TPUs can also ask a metadata address
                include_dashboard=False,
                _temp_dir=str(folder),
            )
        yield


@contextmanager
def _joined(address: str) -> Iterator[None]:
    try:
        try:
            _init(address=address)
        except (ray.exceptions.RayError, OSError, RuntimeError, ValueError) as error:
            reason = " ".join(str(error).split())
            raise InputError(f"Could not join the Ray cluster at {address}: {reason}") from None
        yield
    finally:
        ray.shutdown()


@contextmanager
def connect(address: str | None, local_cores: int) -> Iterator[bool]:
    """Be connected to Ray. Says whether it is a private one, started here for want of an address.

    Only a connection that is made here is closed here.
    """
    if ray.is_initialized():
        yield False
        return
    with (
        environment({"RAY_ADDRESS": None} if is_http(os.environ.get("RAY_ADDRESS")) else {}),
        _overriding(_CONSTANTS, "RAY_ENABLE_UV_RUN_RUNTIME_ENV", False, None),
        _overriding("ray._private.worker", "print_to_stdstream", _log_quietly, _NOISE),
        _joined(address) if address else _local(local_cores),
    ):
        yield not address
