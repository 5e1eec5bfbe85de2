"""Results that are given to be compared: as objects, or as files of their JSON."""

import json
import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

from distmcml.errors import InputError
from distmcml.files.paths import is_path, locate
from distmcml.files.text import read_text

_T = TypeVar("_T")


def read_saved(given: Any, name: str, command: str, take: Callable[[str, Any], _T]) -> _T:
    """Read a result, run folder or JSON file, and return `take(name, json)`.

    The name is the path if there is one, and otherwise `name`.
    """
    try:
        if not is_path(given):
            return take(name, given.to_dict())
        name = os.fspath(given)
        source = os.path.join(name, "result.json") if locate(name).is_dir() else name
        return take(name, json.loads(read_text(source, [])))
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise InputError(
            f"{name} is not a result of {command}, its run folder, or what --json prints."
        ) from None


def read_all(
    given: Sequence[Any], names: Sequence[str] | None, command: str, take: Callable[[str, Any], _T]
) -> list[_T]:
    """As `read_saved`, for several results or one mapping from their names."""
    if len(given) == 1 and isinstance(given[0], Mapping):
        names, given = list(given[0]) if names is None else names, list(given[0].values())
    if names is None:
        return [read_saved(each, f"fit {k}", command, take) for k, each in enumerate(given, 1)]
    own = [names] if isinstance(names, str) else list(map(str, names))
    if not len(own) == len(set(own)) == len(given):
        raise InputError(f"Give {len(given)} different names, one for each result.")
    return [
        read_saved(each, name, command, partial(_named, take, name))
        for each, name in zip(given, own, strict=True)
    ]


def _named(take: Callable[[str, Any], _T], name: str, path: str, saved: Any) -> _T:
    return take(name, saved)
