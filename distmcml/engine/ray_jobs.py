"""Running a command on a cluster through Ray's Jobs API, which needs only its HTTP address."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from distmcml.engine.ray_connection import environment
from distmcml.errors import InputError

_POLL_SECONDS = 1.0


@contextmanager
def _explained(address: str) -> Iterator[None]:
    """Ray would let its variables override the address, and log each upload."""
    logging.disable(max(before := logging.root.manager.disable, logging.INFO))
    try:
        with environment({"RAY_ADDRESS": None, "RAY_API_SERVER_ADDRESS": None}):
            yield
    except InputError:
        raise
    except Exception as error:  # Ray's client has no one class for them
        reason = " ".join(str(error).split())[-300:]
        raise InputError(
            f"Ray's job server at {address} could not be used: {reason}\nCheck that the cluster is "
            "running, that 'ray dashboard' has opened a tunnel to it, and that RAY_AUTH_MODE is "
            "set as on the cluster."
        ) from None
    finally:
        logging.disable(before)


class RemoteJob:
    """The job with this `name` on the cluster at an HTTP address, whether or not it exists yet."""

    def __init__(self, address: str, name: str) -> None:
        self._address, self.name = address, name
        try:
            import aiohttp  # noqa: F401
            from ray.job_submission import JobSubmissionClient
        except ImportError:
            raise InputError(
                "An HTTP address needs more of Ray: pip install 'distmcml[cluster]'"
            ) from None
        with _explained(address):
            self._client: Any = JobSubmissionClient(address.rstrip("/"))

    def exists(self) -> bool:
        """Whether it is running or has succeeded. One that has failed is deleted."""
        with _explained(self._address):
            for job in self._client.list_jobs():
                if job.submission_id == self.name:
                    if job.status not in ("FAILED", "STOPPED"):
                        return True
                    self._client.delete_job(self.name)
        return False

    def submit(self, command: str, folder: Path) -> None:
        """The command runs on the head, in a copy of `folder`."""
        with _explained(self._address):
            settings = {"submission_id": self.name, "runtime_env": {"working_dir": str(folder)}}
            self._client.submit_job(entrypoint=command, **settings)

    def lines(self) -> Iterator[str]:
        """What it prints, until it ends."""
        seen = 0
        while True:
            with _explained(self._address):
                info = self._client.get_job_info(self.name)
                text = self._client.get_job_logs(self.name)
            whole = text[seen : text.rfind("\n") + 1]
            yield from whole.splitlines()
            seen += len(whole)
            if info.status.is_terminal():
                yield from [] if text.strip() else str(info.message).splitlines()
                return
            time.sleep(_POLL_SECONDS)

    def stop(self) -> None:
        with _explained(self._address):
            self._client.stop_job(self.name)

    def delete(self) -> None:
        with _explained(self._address):
            self._client.delete_job(self.name)
