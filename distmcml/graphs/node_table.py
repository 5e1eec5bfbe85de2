"""Tables of node attributes, and which of their columns names the nodes."""

import os
import unicodedata
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from distmcml.arrays import Integers
from distmcml.errors import InputError
from distmcml.files.binary import unpacked
from distmcml.files.delimited import Cells, cells_of
from distmcml.files.paths import is_path, locate
from distmcml.files.table import Table, is_table, table_from_cells, table_from_memory
from distmcml.files.text import read_text
from distmcml.graphs import attributes
from distmcml.graphs.formats.columns import plain
from distmcml.graphs.graph import Graph
from distmcml.graphs.names import Names, Words
from distmcml.graphs.store import as_names

_ID_NAMES = ("id", "node", "nodeid", "name", "vertex", "vertexid", "vertexnames", "label")
# A table is held whole, as Python strings, in about this many times the size of its file.
_BYTES_PER_BYTE = 40


class _Match(NamedTuple):
    column: str
    # Each row's place among the graph's names, or -1.
    places: Integers
    distinct: int


def read(nodes: Any, cap: int | None) -> Table | Cells:
    """A text file stays as cells, since only the graph's names show whether it has a header."""
    path = locate(os.fspath(nodes)) if is_path(nodes) else None
    if cap and path and path.is_file() and path.stat().st_size * _BYTES_PER_BYTE > cap:
        raise InputError(
            f"{nodes} is too large to read within the memory cap. Raise the cap, or pack the "
            "graph alone and give the table to 'walk'."
        )
    nodes, source = unpacked(nodes, "The node table")
    if is_table(nodes):
        table = table_from_memory(nodes, source)
        if (index := getattr(nodes, "index", None)) is not None and not callable(index):
            table.columns.setdefault(index.name or "", list(map(str, index)))
        return table
    if not isinstance(nodes, str):
        raise InputError(
            f"{source} must have named columns: give a file, a data frame or a mapping as nodes."
        )
    notes: list[str] = []
    lines = read_text(source, notes).split("\n")
    lines = ["" if line.startswith(("# ", "% ", "#\t")) else line for line in lines]
    return cells_of("\n".join(lines), source, notes)


def _to_table(cells: Cells, names: Names) -> Table:
    """A table without a header has a name and then `label`, `label2` and so on."""
    width = len(cells.rows[-1])
    start = next((i for i, row in enumerate(cells.rows) if sum(map(bool, row)) > 1), 0)
    start = start if width > 1 else 0
    first = cells.rows[start]
    file_name = os.path.basename(cells.source)
    if width == 1 and file_name.startswith("ent."):  # KONECT: line i is node i
        rows = [[str(number), *row] for number, row in enumerate(cells.rows, 1)]
        cells.rows = [["id", file_name.rsplit(".", 1)[1]], *rows]
        cells.lines.insert(0, 0)
    elif plain(first[0]) not in _ID_NAMES and (
        names.find(Words.of_texts(first[:1]))[0] >= 0 or first[0].isdigit()
    ):
        labels = ["label", *(f"label{place}" for place in range(2, len(first)))]
        cells.rows.insert(start, ["id", *labels][: len(first)])
        cells.lines.insert(start, 0)
    return table_from_cells(cells, start)


def _match(table: Table, column: str, names: Names) -> _Match:
    texts = table.texts(column)
    places = names.find(Words.of_texts(texts))
    # An accented letter has two encodings that look the same, and macOS favours the other.
    for form in ("NFC", "NFD"):
        rows = [row for row in np.flatnonzero(places < 0).tolist() if not texts[row].isascii()]
        respelled = (unicodedata.normalize(form, texts[row]) for row in rows)
        places[rows] = names.find(Words.of_texts(respelled))
    return _Match(column, places, len(np.unique(places[places >= 0])))


def _best_match(table: Table, names: Names, node_id: str | None) -> _Match:
    if node_id is not None:
        table.raw(node_id)
        return _match(table, table.find(node_id) or node_id, names)
    usable = [name for name in table.columns if name not in table.repeated_names]
    likely = [name for wanted in _ID_NAMES for name in usable if plain(name) == wanted]
    best = None
    for column in dict.fromkeys([*likely, *filter(None, usable), *usable]):
        match = _match(table, column, names)
        if best is None or match.distinct > best.distinct:
            best = match
        # Row numbers can match more nodes than the names do, where the table leaves some out.
        if best.distinct == len(names) or (column in likely and 2 * best.distinct > len(names)):
            break
    if best is None:
        raise InputError(f"{table.source} has no column of node names.")
    return best


def _require_distinct(table: Table, column: str) -> None:
    seen: dict[str, int] = {}
    for row, text in enumerate(table.texts(column)):
        if not text:
            raise InputError(f"{table.where(column)(row)}: the node has no name.")
        if seen.setdefault(text, row) != row:
            raise InputError(
                f"{table.where(column)(row)}: the node {text!r} is listed twice. Keep one row for "
                "each node, or name another column with --node-id."
            )


def join(graph: Graph, given: Table | Cells, node_id: str | None) -> Graph:
    """`graph` with the table's attributes. A row that it does not have is an isolate."""
    names = as_names(graph)
    table = given if isinstance(given, Table) else _to_table(given, names)
    column, places, matched = _best_match(table, names, node_id)
    names.drop_index()
    if len(names) and not matched:
        raise InputError(
            f"{table.source}: {'no column' if node_id is None else f'no row of {column!r}'} holds "
            f"the graph's node names, such as {names[0]!r}. Names must match as text."
        )
    _require_distinct(table, column)
    notes, known = table.notes, places >= 0
    if (
        node_id is None
        and plain(column) not in _ID_NAMES
        and column not in ("", next(iter(table.columns)))
    ):
        notes.append(f"{table.source}: the nodes' names were taken from the column {column!r}.")
    if matched < len(names):
        absent = np.ones(len(names), bool)
        absent[places[known]] = False
        notes.append(
            f"{table.source} has no row for {len(names) - matched:,} of the graph's nodes, such as "
            f"{names[int(np.argmax(absent))]!r}."
        )
    others = (
        [table.texts(name)[-1] for name in table.columns if name != column] if not known[-1] else []
    )
    if others and not any(others):
        notes.append(
            f"{table.locate_row(len(table) - 1)}: {table.texts(column)[-1]!r} was read as a node "
            "without edges. If it is a footnote, delete it."
        )
    if not known.all():
        extra = np.flatnonzero(~known)
        names, texts = Names(*map(np.array, names.arrays().values())), table.texts(column)
        places[extra] = names.add(Words.of_texts(texts[row] for row in extra.tolist()))
        names.drop_index()
    joined = {
        name: replace(
            own, values=np.pad(own.values, (0, int((~known).sum())), constant_values=np.nan)
        )
        for name, own in graph._attributes.items()
        if not known.all()
    }
    listed = []
    for name in table.columns:
        if name and name != column and name not in table.repeated_names:
            attribute = attributes.from_column(table, name)
            spread = np.full(len(names), np.nan)
            spread[places] = attribute.values
            listed.append(name)
            joined[name] = replace(attribute, values=spread, is_from_table=True)
    counts = graph.counts
    added = max(0, len(names) - counts.nodes)
    return replace(
        graph,
        counts=replace(
            counts,
            nodes=counts.nodes + added,
            isolates=counts.isolates + added,
            components=counts.components + added,
            component_nodes=max(counts.component_nodes, 1),
        ),
        notes=(*graph.notes, *notes),
        _attributes={**graph._attributes, **joined},
        _joined=(*graph._joined, *listed),
        _names=graph._names if known.all() else names,
        _table_order=np.concatenate([places, np.setdiff1d(np.arange(len(names)), places)]),
    )
