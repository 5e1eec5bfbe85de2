"""A job's arguments in a run folder. Files are named there and checked, but not copied."""

import hashlib
import inspect
import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import distmcml
from distmcml.errors import InputError
from distmcml.files.bundle import UnknownValueError, UnstorableError
from distmcml.files.calls import FileStamp, constructor_call_of, files_among
from distmcml.files.examples import PREFIX
from distmcml.files.paths import locate
from distmcml.files.text import STANDARD_INPUT
from distmcml.graphs.copies import is_uri, manifest_at, without_secrets
from distmcml.graphs.store import MANIFEST
from distmcml.runs.codec import ObjectCodec

_MAKERS = "Autologistic", "Ising", "Potts", "Autonormal", "ERGM", "GLMM", "read_graph"
ABSENT, MADE_BY = "absent", "made_by"


def _digest(path: Path) -> str:
    """A packed graph's manifest has the checksums of its arrays."""
    with (path / MANIFEST if path.is_dir() else path).open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _digest_of_remote(uri: str) -> str:
    return hashlib.sha256(manifest_at(uri)).hexdigest()


def fingerprints(model: Any) -> list[str]:
    """Of the data, and of all else that the model's constant depends on."""
    has_data = getattr(model, "has_data", True)
    names = ["fingerprint", "layout_fingerprint"] if has_data else ["layout_fingerprint"]
    return [getattr(model, name) for name in names if hasattr(model, name)]


def require_known_arguments(function: Callable[..., Any], names: Iterable[str]) -> None:
    try:
        inspect.signature(function).bind_partial(**dict.fromkeys(names))
    except TypeError:
        unknown = min(set(names) - inspect.signature(function).parameters.keys())
        raise UnknownValueError(f"the argument {unknown!r} of {function.__name__}") from None


class ArgumentCodec(ObjectCodec):
    """A codec that also stores models and graphs, as the constructor calls that made them.

    `files` gathers the files that those calls name.
    """

    def __init__(self, blobs: Any = ()) -> None:
        super().__init__(blobs)
        self.files: dict[str, FileStamp] = {}

    def _note_files(self, files: Mapping[str, FileStamp], *, were_read: bool) -> None:
        for name, then in files.items():
            if is_uri(name):
                if name != without_secrets(name):
                    raise UnstorableError("a URI with a password")
            elif were_read and (not then.stamp or FileStamp.of(then.path) != then):
                raise UnstorableError(f"made from {name}, which cannot be read again as it was")
        self.files |= files

    def encode_other(self, value: Any) -> Any:
        if (call := constructor_call_of(value)) is None:
            return super().encode_other(value)
        self._note_files(call.files, were_read=True)
        return {MADE_BY: call.maker, "arguments": self.encode(call.arguments)["dict"]}

    def decode_other(self, tree: dict[str, Any]) -> Any:
        if MADE_BY not in tree:
            return super().decode_other(tree)
        if tree[MADE_BY] not in _MAKERS:
            raise UnknownValueError(f"a model of the kind {tree[MADE_BY]!r}")
        maker = getattr(distmcml, tree[MADE_BY])
        require_known_arguments(maker, tree["arguments"])
        return maker(**self.decode({"dict": tree["arguments"]}))

    def encode_argument(self, name: str, value: Any) -> Any:
        """One that cannot be stored is marked as absent, and must be given again to resume."""
        count, files = len(self.blobs), dict(self.files)
        try:
            self._note_files(files_among({name: value}), were_read=False)
            return self.encode(value)
        except UnstorableError as error:
            self.blobs, self.files = self.blobs[:count], files
            return {ABSENT: str(error)}


def _relative(path: Path, folder: Path) -> list[str]:
    """With slashes, which serve on every system. On Windows there is none between two drives."""
    try:
        return [Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()]
    except ValueError:
        return []


def describe_inputs(files: Mapping[str, FileStamp], folder: Path) -> dict[str, Any]:
    """A file that is missing is left to its reader to report."""
    inputs: dict[str, Any] = {}
    for name, (path, stamp) in files.items():
        if is_uri(name):
            inputs[name] = {"sha256": _digest_of_remote(name), "paths": []}
        elif stamp:
            with suppress(OSError):
                # The first holds if the folder and the file move together, the second if not.
                paths = [*_relative(path, folder), str(path)]
                is_bundled = name.startswith(PREFIX)
                inputs[name] = {"sha256": _digest(path), "paths": [] if is_bundled else paths}
        elif name == STANDARD_INPUT or os.path.exists(path):
            raise InputError(
                f"{name} can be read only once, so the run could not be resumed. Save it to a file."
            )
    return inputs


def find_inputs(inputs: Mapping[str, Any], folder: Path) -> dict[str, Path]:
    """Where each file is now, with the content that it had."""
    found = {}
    for name, facts in inputs.items():
        if is_uri(name):
            has_changed = _digest_of_remote(name) != facts["sha256"]
        else:
            candidates = [*(folder.resolve() / path for path in facts["paths"]), locate(name)]
            has_changed = False
            for path in candidates:
                with suppress(OSError):
                    if not (has_changed := _digest(path) != facts["sha256"]):
                        found[name] = path
                        break
            if name not in found and not has_changed:
                # The absolute path, which is the last of those stored, if any were.
                expected = candidates[-2] if facts["paths"] else candidates[0]
                raise InputError(
                    f"The run in {folder} needs {name}, which is no longer at {expected}. "
                    "Put it back, or resume in a folder where that name finds it."
                )
        if has_changed:
            raise InputError(
                f"{name} has changed since the run in {folder} began. Restore it, or start a new "
                "run."
            )
    return found
