"""A quick way through a long table whose numbers can be read in only one way."""

import io
import re

import numpy as np

from distmcml.arrays import Array
from distmcml.files import limits
from distmcml.files.table import Table

# A shorter table takes well under a second by the usual way.
MIN_LINES = 50_000
_SNIFFED_LINES = 1000
_HEADER = re.compile(r'("?)[A-Za-z_][\w.]*\1')
_NUMERIC = b"0123456789.eE+-,\n"
# Whole numbers such as 007, +7 and -0 would not be written back as they came, if they are labels.
_ODD_BEGINNINGS = [end + start for end in ",\n" for start in ("+", "-0,", "-0\n", "-00")]
_LEADING_ZERO = re.compile(r"[,\n]-?0\d")


def _is_measured(column: Array) -> bool:
    """Whether these decimals can be neither labels nor numbers with a point for thousands."""
    head = column[:_SNIFFED_LINES]
    is_varied = 2 * len(np.unique(head)) > len(head)
    return bool(np.isfinite(column).all() and is_varied and (np.round(head, 3) != head).any())


def plain_table(text: str, source: str, notes: list[str]) -> Table | None:
    """The table, if it has a header and then only full rows of plain numbers between commas."""
    header, _, body = text.partition("\n")
    headings, lines = header.split(","), body.count("\n") + (not body.endswith("\n"))
    names = [heading.strip('"') for heading in headings]
    if (
        lines < MIN_LINES
        or len(set(names)) < len(names)
        or not all(map(_HEADER.fullmatch, headings))
    ):
        return None
    limits.require_cells(source, text.count(",") + text.count("\n"))
    if not body.isascii() or (content := body.encode()).translate(None, _NUMERIC):
        return None
    if any(odd in text for odd in _ODD_BEGINNINGS) or _LEADING_ZERO.search(text):
        return None
    first = zip(*(line.split(",") for line in body.split("\n", _SNIFFED_LINES)[:-1]), strict=False)
    kinds = [float if any("." in cell for cell in cells) else np.int32 for cells in first]
    try:
        dtype = list(zip(names, kinds, strict=True))
        rows = np.loadtxt(io.BytesIO(content), dtype, delimiter=",", ndmin=1)
    except ValueError:
        return None
    if len(rows) < lines or not all(kind is np.int32 or _is_measured(rows[n]) for n, kind in dtype):
        return None
    columns = {name: rows[name].astype(float) for name in names}
    return Table(source, dict(columns), lambda row: f"{source}, line {row + 2}", ",", notes)
