"""Waiting for a cluster to have a core for the job, and telling the user of it."""

import os
import re
import subprocess
import sys
import time
from contextlib import suppress
from typing import Any

import ray

from distmcml.errors import InputError, notice, require_positive
from distmcml.progress import duration

# Long enough for a cloud machine to boot and install.
_WAIT_VARIABLE, _WAIT_SECONDS = "DISTMCML_WAIT_SECONDS", 900
_STATUS_SECONDS = 30
# The part of `ray status` that lists the nodes which an autoscaler is starting.
_PENDING = re.compile(r"^Pending:\n (?!\(no pending nodes\))\S", re.MULTILINE)


def seconds_to_wait() -> float:
    given: Any = os.environ.get(_WAIT_VARIABLE, _WAIT_SECONDS)
    given = float(given) if str(given).replace(".", "", 1).isdecimal() else given
    require_positive(_WAIT_VARIABLE, given)
    return float(given)


def is_adding_nodes() -> bool:
    """Whether an autoscaler is starting some. Ray's only public account of that is a command."""
    address = ray.get_runtime_context().gcs_address
    command = [sys.executable, "-m", "ray.scripts.scripts", "status", "--address", address]
    with suppress(OSError, subprocess.SubprocessError):
        found = subprocess.run(command, capture_output=True, text=True, timeout=_STATUS_SECONDS)
        return bool(_PENDING.search(found.stdout))
    return False


class Patience:
    """Ends a job that has had no worker for so many seconds, unless nodes are on their way."""

    def __init__(self, seconds: float) -> None:
        self._seconds, self._since = seconds, time.monotonic()

    def check(self, has_worker: bool) -> None:
        if not has_worker and time.monotonic() - self._since <= self._seconds:
            return
        if not (has_worker or is_adding_nodes()):
            raise InputError(
                f"The Ray cluster had no core for this job in {self._seconds:g} seconds, and is "
                "adding no nodes. Wait for its other jobs to end, or add nodes. "
                f"{_WAIT_VARIABLE} sets how long to wait."
            )
        self._since = time.monotonic()


class WaitNotices:
    """Says once, each time that the cluster is without cores, that the job waits for it."""

    def __init__(self) -> None:
        self._has_told = False
        self.check()

    def check(self) -> None:
        is_empty = not ray.cluster_resources().get("CPU")
        if is_empty and not self._has_told:
            notice(
                "The Ray cluster has no cores. The job waits for nodes to join: for "
                f"{duration(seconds_to_wait())}, and longer while an autoscaler is starting some."
            )
        self._has_told = is_empty
