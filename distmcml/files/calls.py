"""How each model and graph was made, so that a run folder can make it again."""

import inspect
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import wraps
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, cast
from weakref import WeakKeyDictionary

from distmcml.files.paths import locate

_F = TypeVar("_F", bound=Callable[..., Any])
# The arguments in which text names a file. The first two may name several.
COLLECTIONS = "edgecov", "covariates"
FILE_ARGUMENTS = {
    *("data", "graph", "image", "nodes", "edges", "weights", "unknown", "surface"),
    *COLLECTIONS,
}


class FileStamp(NamedTuple):
    """A path with its size and modification time. `stamp` is None for a pipe, a URI or no file."""

    path: Path
    stamp: tuple[int, int] | None

    @classmethod
    def of(cls, path: Path) -> "FileStamp":
        with suppress(OSError, ValueError):
            if path.is_file() or path.is_dir():
                return cls(path.absolute(), (path.stat().st_size, path.stat().st_mtime_ns))
        return cls(path, None)


def _members(given: Any) -> list[Any]:
    """Of mappings and lists, and of lists of mappings."""
    parts = given if isinstance(given, list | tuple) else [given]
    return [x for part in parts for x in (part.values() if isinstance(part, Mapping) else [part])]


def files_among(arguments: Mapping[str, Any]) -> dict[str, FileStamp]:
    """By their names as given."""
    found = {}
    for name in FILE_ARGUMENTS & set(arguments):
        for each in _members(arguments[name]) if name in COLLECTIONS else [arguments[name]]:
            if isinstance(each, str | os.PathLike):
                found[os.fspath(each)] = FileStamp.of(locate(os.fspath(each)))
    return found


class ConstructorCall(NamedTuple):
    """The call that made a model or graph. `maker` is a public name of the package."""

    maker: str
    arguments: dict[str, Any]
    files: dict[str, FileStamp]


# Apart from the objects, so that no record travels with its model to the workers.
_calls: WeakKeyDictionary[Any, ConstructorCall] = WeakKeyDictionary()


def record_call(made: Any, maker: str, arguments: dict[str, Any]) -> None:
    # A mixed model's weights are a column.
    files = {k: x for k, x in arguments.items() if (maker, k) != ("GLMM", "weights")}
    _calls[made] = ConstructorCall(maker, arguments, files_among(files))


def constructor_call_of(made: Any) -> ConstructorCall | None:
    try:
        return _calls.get(made)
    except TypeError:  # it cannot be hashed, and so is none of ours
        return None


def records_arguments(initialise: _F) -> _F:
    """For the `__init__` of a model. A user's subclass may do more, so its call is not recorded."""
    signature = inspect.signature(initialise)

    @wraps(initialise)
    def recording(model: Any, *args: Any, **kwargs: Any) -> None:
        initialise(model, *args, **kwargs)
        if type(model).__module__.startswith("distmcml."):
            _, *given = signature.bind(model, *args, **kwargs).arguments.items()
            record_call(model, type(model).__name__, dict(given))

    return cast(_F, recording)
