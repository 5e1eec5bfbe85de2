"""UCINET's DL files: full and half matrices, edge lists and node lists, of one mode or two."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from distmcml.errors import InputError
from distmcml.graphs.attributes import Attribute
from distmcml.graphs.formats.matrices import list_matrix
from distmcml.graphs.formats.pajek import to_index
from distmcml.graphs.listing import Choices, EdgeCollector, Listing, require_plausible, to_weight
from distmcml.graphs.names import SECOND_MODE_PREFIX

_WORD = re.compile(r'"([^"]*)"|([^\s,]+)')
_SECTION = re.compile(
    r"\b(?:(row|col|column|level|matrix)\s+)?labels\s*(embedded\s*:?|:)|\bdata\s*:", re.IGNORECASE
)
_LAYOUTS = {
    **{"fm": "fullmatrix", "uh": "upperhalf", "lh": "lowerhalf"},
    **{"el1": "edgelist1", "el2": "edgelist2", "nl1": "nodelist1", "nl2": "nodelist2"},
}

Line = tuple[str, list[str]]


def _words(text: str) -> list[str]:
    return [quoted or bare for quoted, bare in _WORD.findall(text)]


@dataclass
class _Header:
    height: int = 0
    width: int = 0
    is_two_mode: bool = False
    layout: str = "fullmatrix"
    has_diagonal: bool = True
    labels: dict[str, list[str]] = field(default_factory=dict)
    embedded: set[str] = field(default_factory=set)


def _read_header(source: str, text: str) -> tuple[_Header, int]:
    """The header, and the place in `text` where the data begin."""
    header, marks = _Header(), []
    for mark in _SECTION.finditer(text):
        marks.append(mark)
        if mark[2] is None:
            break
    else:
        raise InputError(f"{source} has no line 'DATA:'.")
    settings = text[: marks[0].start()]
    for mark, following in pairwise(marks):
        kind = (mark[1] or "").lower()[:3]
        sides, after = [kind] if kind else ["row", "col"], text[mark.end() : following.start()]
        if mark[2].lower().startswith("embedded"):
            header.embedded.update(sides)
            settings += after
        else:
            header.labels |= dict.fromkeys(sides, _words(after))
    sizes = {}
    for size in re.finditer(r"\b(n|nr|nc)\b[\s=,]*([^\s,]+)", settings, re.IGNORECASE):
        line = settings.count("\n", 0, size.start()) + 1
        sizes[size[1].lower()] = require_plausible(source, line, size[2], "nodes")
    if "n" not in sizes and set(sizes) != {"nr", "nc"}:
        raise InputError(f"{source}: the header must give N, or NR and NC.")
    header.height, header.width = (sizes.get(side, sizes.get("n", 0)) for side in ("nr", "nc"))
    if layout := re.search(r"\bformat[\s=,]*(\w+)", settings, re.IGNORECASE):
        header.layout = _LAYOUTS.get(layout[1].lower(), layout[1].lower())
    if header.layout not in _LAYOUTS.values():
        known = ", ".join(_LAYOUTS.values())
        raise InputError(f"{source}: the format {header.layout!r} is not one of {known}.")
    header.is_two_mode = header.height != header.width or header.layout.endswith("2")
    header.has_diagonal = not re.search(r"diagonal[\s=,]*absent", settings, re.IGNORECASE)
    return header, marks[-1].end()


def _read_matrix(source: str, header: _Header, lines: list[Line]) -> tuple[np.ndarray, bool]:
    """The first matrix, and whether more follow. Embedded labels are added to `header`."""
    words: Iterator[tuple[str, str]] = ((word, where) for where, row in lines for word in row)
    cut_short = InputError(f"{source}: the matrix has fewer entries than the header calls for.")
    if header.height * (header.width - 1) > 2 * sum(len(row) for _, row in lines):
        raise cut_short
    matrix, row_labels = np.zeros((header.height, header.width)), []
    try:
        if "col" in header.embedded:
            header.labels["col"] = [next(words)[0] for _ in range(header.width)]
        for row in range(header.height):
            if "row" in header.embedded:
                row_labels.append(next(words)[0])
            begin = row if header.layout == "upperhalf" else 0
            for col in range(begin, row + 1 if header.layout == "lowerhalf" else header.width):
                if col != row or header.has_diagonal:
                    matrix[row, col] = to_weight(*next(words))
    except StopIteration:
        raise cut_short from None
    if row_labels:
        header.labels["row"] = row_labels
    if header.layout != "fullmatrix":
        matrix = matrix + matrix.T - np.diag(matrix.diagonal())
    return matrix, next(words, None) is not None


def _read_lists(header: _Header, lines: list[Line]) -> tuple[EdgeCollector, bool]:
    sides = ("row", "col" if header.is_two_mode else "row")
    places = {
        side: {label: place for place, label in enumerate(header.labels.get(side, []))}
        for side in sides
    }

    def index(word: str, side: str, where: str) -> int:
        count = header.height if side == "row" else header.width
        if side not in header.embedded:
            return to_index(word, count, where)
        if places[side].setdefault(word, len(places[side])) >= count:
            raise InputError(f"{where}: {word[:40]!r} is one node more than the header's {count}.")
        return places[side][word]

    ties, has_more = EdgeCollector(), False
    is_pairs, shift = header.layout.startswith("edge"), header.height * header.is_two_mode
    for where, words in lines:
        if has_more := words[0] == "!":
            break
        if is_pairs and len(words) not in (2, 3):
            raise InputError(f"{where}: an edge is two nodes and perhaps a weight.")
        first = index(words[0], "row", where)
        weight = to_weight(words[2], where) if is_pairs and words[2:] else None
        for word in words[1:2] if is_pairs else words[1:]:
            second = shift + index(word, sides[1], where)
            if weight != 0:
                ties.add(first, second, weight, not header.is_two_mode)
    header.labels |= {side: list(places[side]) for side in sides if side in header.embedded}
    return ties, has_more


def _names(header: _Header) -> list[str]:
    def side(labels: list[str], count: int) -> list[str]:
        return [*labels[:count], *(str(place + 1) for place in range(len(labels), count))]

    rows, cols = header.labels.get("row", []), header.labels.get("col", [])
    if not header.is_two_mode:
        return side(rows or cols, header.height)
    rows, cols = side(rows, header.height), side(cols, header.width)
    prefix = "" if set(rows).isdisjoint(cols) else SECOND_MODE_PREFIX
    return [*rows, *(prefix + label for label in cols)]


def read_ucinet(source: str, text: str, choices: Choices, notes: list[str]) -> Listing:
    header, begin = _read_header(source, text)
    lines = [
        (f"{source}, line {number}", words)
        for number, line in enumerate(text[begin:].split("\n"), text.count("\n", 0, begin) + 1)
        if (words := _words(line))
    ]
    if "list" in header.layout:
        ties, has_more = _read_lists(header, lines)
        listing = ties.fill(Listing(source=source, format="UCINET DL", names=_names(header)))
        if header.is_two_mode:
            modes = np.repeat([1.0, 2.0], [header.height, header.width])
            listing.attributes["mode"] = Attribute(modes)
    else:
        matrix, has_more = _read_matrix(source, header, lines)
        listing = list_matrix(source, "UCINET DL", matrix, _names(header))
    if has_more:
        if not re.search(r"\bnm\b", text[:begin], re.IGNORECASE):
            raise InputError(f"{source} has more data than its header calls for. Correct N or NM.")
        title = "".join(f" ({label})" for label in header.labels.get("lev", [])[:1])
        notes.append(f"{source} holds several relations. Only the first{title} was read.")
    listing.notes += notes
    return listing
