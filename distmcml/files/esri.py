"""ESRI ASCII grids, as GIS programs export rasters."""

import math
import re

from distmcml.errors import InputError
from distmcml.files import limits, values
from distmcml.files.geography import Georeference
from distmcml.files.grid import Grid

_HEADING = re.compile(
    r"\s*+(ncols|nrows|[xy]ll(?:corner|center)|cellsize|d[xy]|nodata_value)[ \t]++(\S++)[ \t]*+\n",
    re.IGNORECASE,
)
_DEFAULT_NODATA = "-9999"


def is_esri(text: str) -> bool:
    return bool((found := _HEADING.match(text)) and values.to_number(found[2]) is not None)


def _georeference(headings: dict[str, str], height: int) -> Georeference | None:
    numbers = {name: values.to_number(text) for name, text in headings.items()}
    found = []
    for axis in "xy":
        step = numbers.get(f"d{axis}") or numbers.get("cellsize")
        corner = numbers.get(f"{axis}llcorner", numbers.get(f"{axis}llcenter"))
        if not step or corner is None or not math.isfinite(step + corner):
            return None
        found.append((step, corner - step / 2 * (f"{axis}llcorner" not in numbers)))
    (across, left), (down, bottom) = found
    return Georeference("", (across, 0.0, left, 0.0, -down, bottom + down * height))


def read_esri(source: str, text: str, notes: list[str]) -> Grid:
    """Cells with the NODATA value are outside the region. A row may run over several lines."""
    headings, start = {}, 0
    while found := _HEADING.match(text, start):
        headings[found[1].lower()], start = found[2], found.end()
    sides = [headings.get(name, "") for name in ("nrows", "ncols")]
    if not all(re.fullmatch(r"0*[1-9][0-9]{0,17}", side) for side in sides):
        raise InputError(f"{source}: an ESRI grid needs nrows and ncols, as whole numbers above 0.")
    height, width = map(int, sides)
    limits.require_cells(source, height * width)
    cells = text[start:].split(maxsplit=height * width)
    if len(cells) != height * width:
        raise InputError(
            f"{source}: the header promises {height:,} rows of {width:,} cells, but there are "
            + ("more." if len(cells) > height * width else f"{len(cells):,}. It may be cut short.")
        )
    nodata = headings.get("nodata_value", _DEFAULT_NODATA)
    marked = values.to_number(nodata)

    def is_gap(cell: str) -> bool:
        number = values.to_number(cell)
        if number is None or marked is None:
            return cell == nodata
        # The least float32 is a common mark, and programs round it differently.
        return math.isclose(number, marked, rel_tol=1e-5 if abs(marked) > 1e30 else 0)

    meanings = {cell: "NA" if is_gap(cell) else cell for cell in set(cells)}

    def locate_cell(index: int) -> str:
        return f"{source}, row {index // width + 1}, cell {index % width + 1}"

    grid = Grid(source, (height, width), [meanings[c] for c in cells], locate_cell, " ", notes)
    grid.georeference = _georeference(headings, height)
    return grid
