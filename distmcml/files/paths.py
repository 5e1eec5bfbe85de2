"""The file that a name stands for."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from distmcml.errors import InputError
from distmcml.files.examples import EXAMPLES, PREFIX

_moved: ContextVar[Mapping[str, Path] | None] = ContextVar("moved", default=None)


@contextmanager
def relocated(paths: Mapping[str, Path]) -> Iterator[None]:
    """For a resumed run, whose files keep in its messages the names that they were first given."""
    token = _moved.set(paths)
    try:
        yield
    finally:
        _moved.reset(token)


_PART = re.compile(
    r"(.+\.(?:xls[xm]|net|paj|dl|dat|sif|tiff?|gwt|gpkg)(?:\.gz)?)#([^/]+)", re.IGNORECASE
)


def _with_part(source: str) -> re.Match[str] | None:
    return None if "#" not in source or os.path.lexists(source) else _PART.fullmatch(source)


def part_of(source: str) -> str | None:
    """The sheet, band, layer or relation that a name such as `book.xlsx#edges` chooses."""
    return found[2] if (found := _with_part(source)) else None


def locate(source: str) -> Path:
    """The file that a path, or `example:NAME`, stands for."""
    if source in (moved := _moved.get() or {}):
        return moved[source]
    if not source.startswith(PREFIX):
        whole = found[1] if (found := _with_part(source)) else source
        return moved.get(whole) or Path(whole).expanduser()
    name = source.removeprefix(PREFIX)
    if name not in EXAMPLES:
        raise InputError(f"There is no example {name!r}. The examples are: {', '.join(EXAMPLES)}.")
    return Path(__file__).parent / "data" / EXAMPLES[name].file


def is_path(data: Any) -> bool:
    return isinstance(data, str | os.PathLike)
