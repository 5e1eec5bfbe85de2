"""Connecting to Ray: the caller's own, a cluster at an address, or a private local one."""

import logging
import os
import secrets
import shutil
import signal
import site
import tempfile
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import ray
from ray._private import ray_constants, worker
from ray._raylet import AuthenticationTokenLoader  # type: ignore[attr-defined]

from distmcml.errors import InputError

# Ray puts its sockets about 65 bytes below its folder, and a socket's path may have 103.
_LONGEST_TEMP_PARENT = 20


def _init(**settings: Any) -> None:
    """Ray takes SIGTERM over, and would end the program before a checkpoint is written."""
    handler = signal.getsignal(signal.SIGTERM)
    try:
        ray.init(logging_level=logging.ERROR, log_to_driver=False, **settings)
    finally:
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)


@contextmanager
def _environment(values: Mapping[str, str | None]) -> Iterator[None]:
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


@contextmanager
def _overriding(module: Any, **values: Any) -> Iterator[None]:
    """For what Ray has no setting for, or reads from the environment only when it is imported."""
    saved = {name: getattr(module, name) for name in values}
    vars(module).update(values)
    try:
        yield
    finally:
        vars(module).update(saved)


def _log_quietly(message: dict[str, Any], ignore_prefix: bool) -> None:
    """Ray would print its news of lost workers on standard output, in among the result."""
    logging.getLogger("distmcml").debug("Ray: %s", " ".join(message["lines"]))


def _private_home(folder: Path) -> dict[str, str | None]:
    """The environment under which Ray's processes ask nothing of the cloud.

    A head node queries the metadata addresses of three cloud providers unless its HOME holds a
    launcher configuration. What Python and Numba look for under the real HOME is passed on.
    """
    (folder / "ray_bootstrap_config.yaml").write_text("{}\n")
    return {
        "HOME": str(folder),
        "PYTHONUSERBASE": site.getuserbase(),
        "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"),
    }


@contextmanager
def _local(cores: int) -> Iterator[None]:
    parent = os.environ.get("RAY_TMPDIR") or tempfile.gettempdir()
    if len(os.fsencode(parent)) > _LONGEST_TEMP_PARENT or not os.path.isdir(parent):
        parent = "/tmp"
    folder = Path(tempfile.mkdtemp(prefix="dm", dir=parent))
    token = folder / "token"
    token.write_text(secrets.token_hex(32))
    settings = {
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": None,
        "RAY_AUTH_TOKEN_PATH": str(token),
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # despite its name, keeps Linux on loopback too
        "RAY_USAGE_STATS_ENABLED": "0",
    }
    # Ray remembers the first token that it reads, and this one must not outlive its cluster.
    forget_token = AuthenticationTokenLoader.instance().reset_cache
    with ExitStack() as stack:
        stack.callback(shutil.rmtree, folder, ignore_errors=True)
        stack.callback(forget_token)
        stack.enter_context(_environment(settings))
        stack.enter_context(_overriding(ray_constants, ENABLE_RAY_CLUSTER=False))
        stack.callback(ray.shutdown)
        forget_token()
        with _environment(_private_home(folder)):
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
        _overriding(ray_constants, RAY_ENABLE_UV_RUN_RUNTIME_ENV=False),
        _overriding(worker, print_to_stdstream=_log_quietly),
        _joined(address) if address else _local(local_cores),
    ):
        yield not address
