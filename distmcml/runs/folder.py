"""The files of a run folder. docs/runs.md gives the format."""

import json
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa

from distmcml.engine.journal import writing
from distmcml.errors import InputError
from distmcml.files.atomic import UNFINISHED, write_atomic
from distmcml.files.bundle import (
    DAMAGE,
    Blob,
    UnknownValueError,
    checksum,
    read_bundle,
    write_bundle,
)
from distmcml.runs.codec import ObjectCodec
from distmcml.runs.trust import signed
from distmcml.version import __version__

FORMAT, VERSION = "distmcml run", 1
_JOB, _ARRAYS, _LOCK, _CHECKPOINTS = "run.json", "arguments.arrow", "lock", "checkpoints"
_RESULT, _DOCUMENT, _DRAWS = "result.arrow", "result.json", "draws.parquet"


def _as_json(document: Any) -> bytes:
    return json.dumps(document, allow_nan=False, indent=1).encode() + b"\n"


def _as_parquet(columns: dict[str, Any]) -> Any:
    from pyarrow import parquet

    sink = pa.BufferOutputStream()
    parquet.write_table(pa.table(columns), sink, compression="zstd")
    return sink.getvalue()


class DamagedFileError(InputError):
    """A file that cannot be opened, or is not what was written."""


class StoredResult(NamedTuple):
    """A result, the revision of the job that it answers, and whether the time limit ended it."""

    result: Any
    revision: int
    ran_out_of_time: bool


class RunFolder:
    """The folder that holds a job's arguments, checkpoints and result."""

    def __init__(self, given: Any) -> None:
        if not isinstance(given, str | os.PathLike) or not os.fspath(given):
            raise InputError(f"A run folder must be a path, not {given!r}.")
        self.name = os.fspath(given)
        self.path = Path(given).expanduser().absolute()
        self.checkpoints = self.path / _CHECKPOINTS
        self.remedy = f"What was done is kept. Make room, and run 'distmcml resume {self.name}'."

    @contextmanager
    def locked(self) -> Iterator[None]:
        """The system frees the lock when its process ends, however that is."""
        import filelock

        with ExitStack() as stack:
            with writing(self.path, "Copy it to where it can be."):
                try:
                    stack.enter_context(filelock.FileLock(self.path / _LOCK, blocking=False))
                except filelock.Timeout:
                    raise InputError(
                        f"{self.name} is in use by another run. Wait for that to end, or choose "
                        "another folder."
                    ) from None
            yield

    def require_unused(self) -> None:
        if (self.path / _JOB).exists():
            with self.locked():
                raise InputError(
                    f"{self.name} exists already, and holds a run. Carry it on with 'distmcml "
                    f"resume {self.name}', or choose another folder."
                )
        with suppress(OSError):
            if not self._foreign_files():
                return
        if os.path.lexists(self.path):
            raise InputError(f"{self.name} exists already. Choose a new or empty folder.")

    def _foreign_files(self) -> set[str]:
        """All but what a run leaves if it is killed as it begins."""
        names = {UNFINISHED.sub("", name) for name in os.listdir(self.path)}
        return names - {_LOCK, _ARRAYS, _JOB} if _LOCK in names else names

    @contextmanager
    def created(self, job: dict[str, Any], blobs: Sequence[Blob]) -> Iterator[None]:
        """Holds the lock. A job that is refused before its first round leaves nothing behind."""
        is_new = not self.path.exists()
        with writing(self.path, "Choose another folder."):
            self.path.mkdir(parents=True, exist_ok=True)
        with ExitStack() as afterwards, self.locked():
            if (self.path / _JOB).exists():
                raise InputError(f"{self.name} was taken by another run. Choose another folder.")
            try:
                with writing(self.path, "Make room, or choose another folder."):
                    if blobs:
                        write_bundle(self.path / _ARRAYS, None, blobs)
                self.write_job(
                    signed({"format": FORMAT, "version": VERSION, "by": __version__, **job})
                )
                yield
            except Exception:
                if not self.checkpoints.exists():
                    for name in (_JOB, _ARRAYS):
                        (self.path / name).unlink(missing_ok=True)
                    afterwards.callback(self._remove_lock, is_new)
                raise

    def _remove_lock(self, is_new: bool) -> None:
        """Windows cannot remove one that is held. A folder that another run has since taken
        stays."""
        with suppress(OSError):
            if not (self.path / _JOB).exists():
                (self.path / _LOCK).unlink(missing_ok=True)
                if is_new:
                    self.path.rmdir()

    def write_job(self, job: dict[str, Any]) -> None:
        with writing(self.path, "Make room, or choose another folder."):
            write_atomic(self.path / _JOB, _as_json({**job, "crc32": checksum([_as_json(job)])}))

    def read_job(self) -> dict[str, Any]:
        try:
            job = json.loads((self.path / _JOB).read_bytes())
            if job["format"] == FORMAT and job["version"] > VERSION:
                raise InputError(
                    f"{self.name} is a run folder of format {job['version']}, and this distmcml "
                    f"reads up to format {VERSION}. Upgrade distmcml."
                )
            if job.pop("crc32") != checksum([_as_json(job)]):
                raise ValueError
        except InputError:
            raise
        except (FileNotFoundError, NotADirectoryError):
            raise InputError(
                f"{self.name} is not a run folder: there is no {_JOB} in it. Give a folder that "
                "--out made."
            ) from None
        except DAMAGE as error:
            raise self._damaged(_JOB, error, "Restore it, or start a new run.") from None
        return dict(job)

    def _damaged(self, name: str, error: Exception, remedy: str) -> InputError:
        cause = getattr(error, "strerror", None) or "it is truncated, damaged or edited"
        return DamagedFileError(f"{Path(self.name, name)} cannot be read: {cause}. {remedy}")

    def read_blobs(self, count: int) -> list[bytes]:
        try:
            return read_bundle(self.path / _ARRAYS)[1] if count else []
        except DAMAGE as error:
            raise self._damaged(_ARRAYS, error, "Restore it, or start a new run.") from None

    def from_newer_release(self, unknown: object) -> InputError:
        return InputError(
            f"{self.name} was written by a newer distmcml: it holds {unknown}, which version "
            f"{__version__} does not know. The folder is left as it is. Upgrade distmcml."
        )

    def write_result(self, stored: StoredResult) -> None:
        """The bundle comes last: while it is not there, the run is not finished."""
        codec, result = ObjectCodec(), stored.result
        tree = {
            "result": codec.encode(result),
            "revision": stored.revision,
            "ran_out_of_time": stored.ran_out_of_time,
        }
        with writing(self.path, self.remedy):
            if hasattr(result, "_draws_table"):
                write_atomic(self.path / _DRAWS, _as_parquet(result._draws_table()))
            write_atomic(self.path / _DOCUMENT, _as_json(result.to_dict()))
            write_bundle(self.path / _RESULT, tree, codec.blobs)

    def read_result(self) -> StoredResult | None:
        """None if there is none yet. Only a `DamagedFileError` says that it may be replaced."""
        try:
            tree, blobs = read_bundle(self.path / _RESULT)
        except FileNotFoundError:
            return None
        except DAMAGE as error:
            remedy = f"'distmcml resume {self.name}' makes it again."
            raise self._damaged(_RESULT, error, remedy) from None
        # The checksum holds, so the file is as it was written.
        try:
            if unknown := tree.keys() - {"result", "revision", "ran_out_of_time"}:
                raise UnknownValueError(f"the key {min(unknown)!r} in {_RESULT}")
            result = ObjectCodec(blobs).decode(tree["result"])
            return StoredResult(result, tree["revision"], tree["ran_out_of_time"])
        except UnknownValueError as error:
            raise self.from_newer_release(error) from None
        except DAMAGE as error:
            raise InputError(
                f"{Path(self.name, _RESULT)} is whole, but is not a result that this distmcml can "
                f"read ({error}). It is left as it is. Open it with the release that wrote it, or "
                "remove it and resume the run."
            ) from None
