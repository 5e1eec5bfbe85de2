"""Text files of cells: the one place that decodes, finds the delimiter and trims."""

import codecs
import csv
import gzip
import io
import re
import sys
import zlib
from collections import Counter
from dataclasses import dataclass, field

from distmcml.errors import InputError
from distmcml.files.examples import locate

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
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


def _read_bytes(source: str) -> bytes:
    try:
        content = locate(source).read_bytes()
        return gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise InputError(f"{source}: the gzip file is damaged. Fetch or make it again.") from None
    except OSError as error:
        raise InputError(f"{source}: cannot be read: {error.strerror}. Check the path.") from None


def _decode(source: str, content: bytes, notes: list[str]) -> str:
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8-sig")
    head = content[:200]
    if encoding == "utf-8-sig" and len(head) > 3:
        if not any(head[1::2]):
            encoding = "utf-16-le"
        elif not any(head[::2]):
            encoding = "utf-16-be"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
        notes.append(f"{source} is not UTF-8, and was read as Windows-1252.")
    if "\0" in text:
        raise InputError(f"{source} is not a text file. Save it as CSV.")
    return text.rstrip("\x1a")


def _find_delimiter(lines: list[str]) -> str:
    """The delimiter on the most lines; blanks if there is none. Ties go against the comma."""
    unquoted = [re.sub(r'"[^"]*"', "", line) for line in lines if line.strip()]
    found = Counter({mark: sum(mark in line for line in unquoted) for mark in _DELIMITERS})
    mark, count = found.most_common(1)[0]
    return mark if 2 * count >= len(unquoted) and count else " "


def read_cells(source: str) -> Cells:
    notes: list[str] = []
    text = _decode(source, _read_bytes(source), notes)
    # \r\r\n is what a program writes on Windows when it translates line ends twice.
    stream = io.StringIO(text.replace("\r\r\n", "\n"), newline=None)
    head = [stream.readline() for _ in range(_SNIFFED_LINES)]
    declared = re.fullmatch(r"sep=(.)\s*", head[0])
    delimiter = declared[1] if declared else _find_delimiter(head)
    stream.seek(0)

    cells = Cells(source, delimiter, notes=notes)
    lines = map(str.strip, stream) if delimiter == " " else stream
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            # Interning lets the million cells of a large grid share a few strings.
            row = [sys.intern(cell.strip()) for cell in row]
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
