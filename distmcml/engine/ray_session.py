"""Connecting to Ray: the caller's own, a cluster at an address, or a private local one."""

import logging
import os
import secrets
import shutil
import site
import socket
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import ray
from ray._private import ray_constants
from ray._raylet import AuthenticationTokenLoader  # type: ignore[attr-defined]

from distmcml.errors import InputError

# Ray puts its sockets about 65 bytes below its folder, and a socket's path may have 103.
_LONGEST_TEMP_PARENT = 20
_CONNECT_SECONDS = 10
_QUIET: dict[str, Any] = {"logging_level": logging.ERROR, "log_to_driver": False}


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
def _ray_constants(**values: bool) -> Iterator[None]:
    """Override settings that Ray reads from the environment only once, when it is imported."""
    saved = {name: getattr(ray_constants, name) for name in values}
    vars(ray_constants).update(values)
    try:
        yield
    finally:
        vars(ray_constants).update(saved)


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
        stack.enter_context(
            _ray_constants(ENABLE_RAY_CLUSTER=False, RAY_ENABLE_UV_RUN_RUNTIME_ENV=False)
        )
        stack.callback(ray.shutdown)
        forget_token()
        with _environment(_private_home(folder)):
            ray.init(
                address="local",
                num_cpus=cores,
                num_gpus=0,
                resources={"TPU": 0},  # looking for TPUs can also ask a metadata address
                include_dashboard=False,
                _temp_dir=str(folder),
                **_QUIET,
            )
        yield


def _require_listener(address: str) -> None:
    """Ray retries a dead address for minutes, so knock first."""
    try:
        parts = urlsplit(address if "://" in address else f"//{address}")
        if not parts.hostname or not parts.port:
            raise ValueError
        socket.create_connection((parts.hostname, parts.port), _CONNECT_SECONDS).close()
    except ValueError:
        raise InputError(f"The address {address!r} is not HOST:PORT or 'auto'.") from None
    except OSError as error:
        raise InputError(
            f"No Ray cluster answers at {address} ({error.strerror or error}). Check the address, "
            "or leave it out to run on this machine."
        ) from None


@contextmanager
def _joined(address: str) -> Iterator[None]:
    if address != "auto":
        _require_listener(address)
    try:
        try:
            with _ray_constants(RAY_ENABLE_UV_RUN_RUNTIME_ENV=False):
                ray.init(address=address, **_QUIET)
        except (ray.exceptions.RayError, OSError, RuntimeError, ValueError) as error:
            reason = " ".join(str(error).split())
            raise InputError(f"Could not join the Ray cluster at {address}: {reason}") from None
        yield
    finally:
        ray.shutdown()


@contextmanager
def connect(address: str | None, local_cores: int) -> Iterator[None]:
    """Be connected to Ray. Only a connection that is made here is closed here."""
    if ray.is_initialized():
        yield
        return
    address = address or os.environ.get("RAY_ADDRESS") or "local"
    with _local(local_cores) if address == "local" else _joined(address):
        yield
