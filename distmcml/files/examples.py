"""The data sets that come with the package, and the file that any name stands for."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

from distmcml.errors import InputError

PREFIX = "example:"
_PADGETT = "Padgett; Breiger and Pattison (1986); from the Python package uunet, Apache 2.0."


class Example(NamedTuple):
    file: str
    command: str
    description: str
    credit: str


EXAMPLES = {
    "hopkins": Example(
        "hopkins.csv",
        "fit autologistic {}",
        "Herb remains on a 40 x 40 grid of burnt savanna; 1 where the cover class is above 0.",
        "Hopkins (1965), as given by Upton and Fingleton (1985); from the R package spData, CC0.",
    ),
    "karate": Example(
        "karate.graphml",
        "walk {} --features degree,clustering,club",
        "Ties among the 34 members of a karate club, and the side that each took when it split.",
        "Zachary (1977); from the Python package NetworkX, BSD 3-clause.",
    ),
    "flomarriage": Example(
        "flomarriage.graphml",
        "fit ergm {} --formula \"edges + nodecov('wealth') + triangle\"",
        "Marriages among 16 families of Renaissance Florence, with their wealth.",
        _PADGETT,
    ),
    "flobusiness": Example(
        "flobusiness.graphml",
        'fit ergm {} --formula "edges + kstar(2:3) + triangle"',
        "Business ties among the same families.",
        _PADGETT,
    ),
}


_moved: ContextVar[Mapping[str, Path] | None] = ContextVar("moved", default=None)


@contextmanager
def relocated(paths: Mapping[str, Path]) -> Iterator[None]:
    """For a resumed run, whose files keep in its messages the names that they were first given."""
    token = _moved.set(paths)
    try:
        yield
    finally:
        _moved.reset(token)


_SHEET = re.compile(r"(.+\.xls[xm])#([^/]+)", re.IGNORECASE)


def sheet_of(source: str) -> str | None:
    """The sheet that a name such as `book.xlsx#edges` chooses."""
    return found[2] if (found := _SHEET.fullmatch(source)) else None


def locate(source: str) -> Path:
    """The file that a path, or `example:NAME`, stands for."""
    if source in (moved := _moved.get() or {}):
        return moved[source]
    if not source.startswith(PREFIX):
        return Path(found[1] if (found := _SHEET.fullmatch(source)) else source).expanduser()
    name = source.removeprefix(PREFIX)
    if name not in EXAMPLES:
        raise InputError(f"There is no example {name!r}. The examples are: {', '.join(EXAMPLES)}.")
    return Path(__file__).parent / "data" / EXAMPLES[name].file
