"""Checks that a cluster's address answers, since Ray retries a dead one for minutes.

This module does not import Ray.
"""

import os
import socket
import sys
import threading
from urllib.parse import urlsplit

from distmcml.errors import InputError

_SECONDS = 10
# Ray's head speaks gRPC. This opens an HTTP/2 connection, and the reply is a frame of settings.
_GREETING = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\4\0\0\0\0\0"
_SETTINGS = b"\4"


def is_connected() -> bool:
    """A caller who has initialised Ray has imported it."""
    ray = sys.modules.get("ray")
    return bool(ray and ray.is_initialized())


def is_http(address: object) -> bool:
    """Whether it is that of a cluster's job server."""
    return isinstance(address, str) and address.lower().startswith(("http://", "https://"))


def job_server(engine: object, address: object) -> str | None:
    """The HTTP address to which a job with these arguments is sent, if any.

    RAY_ADDRESS often holds one for Ray's own commands, so by itself it sends no data anywhere.
    """
    found = address or (os.environ.get("RAY_ADDRESS") if engine == "ray" else None)
    return str(found) if is_http(found) and engine != "threads" else None


def _probe(host: str, port: int, faults: list[str]) -> None:
    try:
        with socket.create_connection((host, port), _SECONDS) as connection:
            if os.environ.get("RAY_USE_TLS", "0").lower() not in ("1", "true"):
                connection.sendall(_GREETING)
                with connection.makefile("rb") as reply:
                    if reply.read(4)[3:] != _SETTINGS:
                        raise OSError("something else listens there")
        faults.clear()
    except (OSError, UnicodeError) as error:
        faults.append(getattr(error, "strerror", None) or str(error))


def require_cluster(address: str) -> None:
    if address == "auto":
        return
    origin = ", from RAY_ADDRESS," * (address == os.environ.get("RAY_ADDRESS"))
    if is_http(address) or address.startswith("ray://"):
        raise InputError(
            f"{address}{origin} is not the head's own address, HOST:6379. From outside a cluster, "
            "a function that has `out` can be sent to its HTTP address. Run any other program "
            "through 'ray job submit'."
        )
    try:
        parts = urlsplit(f"//{address}")
        if not parts.hostname or not parts.port:
            raise ValueError
    except ValueError:
        raise InputError(f"The address {address!r}{origin} is not HOST:PORT or 'auto'.") from None
    # In a thread, because the look-up of a name has no time limit.
    faults = ["timed out"]
    prober = threading.Thread(target=_probe, args=(parts.hostname, parts.port, faults), daemon=True)
    prober.start()
    prober.join(_SECONDS)
    if faults:
        raise InputError(
            f"No Ray cluster answers at {address}{origin[:-1]} ({faults[-1]}). Check that its head "
            "is running, that this is the head's port (usually 6379), and that no firewall is in "
            "the way. Without an address, the job runs on this machine."
        )
