"""CSV in which names stay text: no spreadsheet runs one, no reader splits it or takes it for a
comment, and it cannot steer a terminal."""

import re
import sys
from collections.abc import Iterable
from functools import lru_cache
from typing import TextIO

from distmcml.errors import printable
from distmcml.files.labels import escaped

_NEEDS_QUOTES = re.compile(r'[,";|\t]|^[#%\s]|\s$')
# A reader would take these for the end of a line, or of the text.
_CONTROLS = frozenset("\0\n\r")


def inert(text: str, *, is_shown: bool = False) -> str:
    """A cell's content, before any quoting."""
    text = escaped(text)
    return (
        printable(text).replace("\n", "\\n") if is_shown or not _CONTROLS.isdisjoint(text) else text
    )


def needs_quotes(text: str) -> bool:
    return bool(_NEEDS_QUOTES.search(text))


class CsvWriter:
    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self.cell = lru_cache(1 << 16, typed=True)(self._cell)

    def _cell(self, value: object) -> str:
        if not isinstance(value, str):
            return str(value)
        text = inert(value, is_shown=self._stream is sys.stdout)
        return '"' + text.replace('"', '""') + '"' if needs_quotes(text) else text

    def writerow(self, cells: Iterable[object]) -> None:
        self._stream.write(",".join(map(self.cell, cells)) + "\n")

    def writerows(self, rows: Iterable[Iterable[object]]) -> None:
        for row in rows:
            self.writerow(row)
