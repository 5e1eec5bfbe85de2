"""Text files of cells: the one place that finds the delimiter and trims."""

import csv
import io
import re
from collections import Counter
from dataclasses import dataclass, field

from distmcml.errors import InputError
from distmcml.files import limits
from distmcml.files.text import read_text

_DELIMITERS = ("\t", ";", ",", "|")
_SNIFFED_LINES = 50


@dataclass
class Cells:
    """The non-blank rows of a file, with the line on which each ends."""

    source: str
    delimiter: str
    rows: list[list[str]] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def drop_first(self, count: int) -> None:
        del self.rows[:count], self.lines[:count]


def find_delimiter(lines: list[str]) -> str:
    """The delimiter on the most lines; blanks if there is none. Ties go against the comma."""
    unquoted = [re.sub(r'"[^"]*"', "", line) for line in lines if line.strip()]
    found = Counter({mark: sum(mark in line for line in unquoted) for mark in _DELIMITERS})
    mark, count = found.most_common(1)[0]
    return mark if 2 * count >= len(unquoted) and count else " "


def read_cells(source: str) -> Cells:
    notes: list[str] = []
    return cells_of(read_text(source, notes), source, notes)


def cells_of(text: str, source: str, notes: list[str]) -> Cells:
    stream = io.StringIO(text)
    head = [stream.readline() for _ in range(_SNIFFED_LINES)]
    declared = re.fullmatch(r"sep=(.)\s*", head[0])
    delimiter = declared[1] if declared else find_delimiter(head)
    stream.seek(0)
    marks = 0 if delimiter == " " else text.count(delimiter)
    limits.require_cells(source, marks + text.count("\n"))

    cells = Cells(source, delimiter, notes=notes)
    lines = map(str.strip, stream) if delimiter == " " else stream
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    # The million cells of a large grid share a few strings. sys.intern would never free the room.
    shared: dict[str, str] = {}
    try:
        for row in reader:
            row = [shared.setdefault(cell, cell) for cell in map(str.strip, row)]
            if row and row != [""] and not (declared and reader.line_num == 1):
                cells.rows.append(row)
                cells.lines.append(reader.line_num)
    except csv.Error as error:
        raise InputError(
            f"{source}, line {reader.line_num}: {error}. Look for a quote that is not closed."
        ) from None
    if not any(any(row) for row in cells.rows):
        raise InputError(f"{source} is empty.")
    return cells
