"""Tables with named columns, from files or from memory."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from distmcml.arrays import Array, Floats
from distmcml.errors import InputError
from distmcml.files import values
from distmcml.files.binary import unpacked
from distmcml.files.delimited import Cells, read_cells
from distmcml.files.text import LEGACY_NOTE
from distmcml.files.values import as_text

_TITLE_LINES = 10


@dataclass
class Table:
    """Columns stay text until they are asked for, so a fault in an unused one does no harm."""

    source: str
    columns: dict[str, Sequence[str] | Array]
    locate_row: values.Locator
    delimiter: str = ","
    notes: list[str] = field(default_factory=list)
    repeated_names: frozenset[str] = frozenset()
    is_grid: bool = False
    # The labels, in order, of columns whose type in memory says that they are not numbers.
    categories: dict[str, list[str]] = field(default_factory=dict)
    dates: set[str] = field(default_factory=set)

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def drop_first(self, count: int) -> None:
        locate = self.locate_row
        self.columns = {name: column[count:] for name, column in self.columns.items()}
        self.locate_row = lambda row: locate(row + count)

    def find(self, name: str) -> str | None:
        return values.find_name(name, self.columns)

    def where(self, name: str) -> values.Locator:
        if self.is_grid:
            return self.locate_row
        return lambda row: f"{self.locate_row(row)}, column {name!r}"

    def raw(self, name: str) -> Sequence[str] | Array:
        found = self.find(name)
        if found is None:
            known = ", ".join(repr(column) for column in self.columns if column)
            cause = "".join(f" {note}" for note in self.notes if note.endswith(LEGACY_NOTE))
            raise InputError(
                f"{self.source} has no column {name!r}. Its columns are {known}.{cause}"
            )
        if found in self.repeated_names:
            raise InputError(f"{self.source} has two columns called {found!r}. Rename one.")
        return self.columns[found]

    def column(self, name: str) -> Array:
        """Numbers with NaN for gaps, or categories with None for gaps."""
        raw = self.raw(name)
        if isinstance(raw, np.ndarray):
            return raw.astype(float)
        column = values.to_column(raw, self.where(name), self.delimiter)
        if column.dtype == object:
            self.note_lookalikes(name)
        return column

    def note_lookalikes(self, name: str, labels: Sequence[str] = ()) -> None:
        texts = dict.fromkeys(labels or self.texts(name))
        if pair := values.lookalikes(text for text in texts if not values.is_missing(text)):
            where = self.source if self.is_grid else f"{self.source}, column {name!r}"
            self.note(f"{where}: {pair} count as separate classes.")

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def levels(self, name: str) -> Floats:
        """A response, where yes/no and TRUE/FALSE are 1 and 0."""
        raw = self.raw(name)
        if isinstance(raw, np.ndarray):
            return raw.astype(float)
        return values.to_levels(raw, self.where(name))

    def texts(self, name: str) -> Sequence[str]:
        raw = self.raw(name)
        return list(map(as_text, raw.tolist())) if isinstance(raw, np.ndarray) else raw


def find_header(cells: Cells, is_header: Callable[[list[str]], bool]) -> int | None:
    """The first row that `is_header`, which may have a title above it."""
    return next((i for i, row in enumerate(cells.rows[:_TITLE_LINES]) if is_header(row)), None)


def table_from_cells(cells: Cells, header: int) -> Table:
    names = cells.rows[header]
    kept = [i for i in range(header + 1, len(cells.rows)) if any(cells.rows[i])]
    if not kept:
        raise InputError(f"{cells.source} has a header but no rows below it.")
    # R's write.table gives the column of row names no heading.
    if all(len(cells.rows[i]) == len(names) + 1 and cells.rows[i][-1] for i in kept):
        names = ["", *names]
    while not names[-1]:
        names = names[:-1]
    for i in kept:
        row = cells.rows[i]
        if len(row) < len(names) or any(row[len(names) :]):
            raise InputError(
                f"{cells.source}, line {cells.lines[i]}: {len(row)} cells, but the header has "
                f"{len(names)}. Give every row one cell for each column."
            )
    source, lines = cells.source, np.array(cells.lines)[kept]
    columns = [(name, [cells.rows[i][place] for i in kept]) for place, name in enumerate(names)]
    # A table on a sheet need not begin at its edge.
    columns = [(name, column) for name, column in columns if name or any(column)]
    names = [name for name, _ in columns]
    return Table(
        source,
        dict(columns),
        lambda row: f"{source}, line {lines[row]}",
        cells.delimiter,
        cells.notes,
        frozenset(name for name in names if names.count(name) > 1),
    )


def is_table(data: Any) -> bool:
    return isinstance(data, Mapping) or hasattr(type(data), "columns")


def columns_of(data: Any, *, with_index: bool = True) -> list[tuple[Any, Any]]:
    """The names and columns of a mapping, or of a pandas, polars or pyarrow table.

    The named levels of a pandas index come first, as they do in its CSV.
    """
    if hasattr(type(data), "collect"):  # a lazy frame
        data = data.collect()
    if hasattr(type(data), "column_names"):
        return list(zip(data.column_names, data.columns, strict=True))
    levels = data.index.names if with_index and hasattr(type(data), "index") else ()
    return [
        (name, data.index.get_level_values(place))
        for place, name in enumerate(levels)
        if name is not None and name not in data.columns
    ] + list(data.items() if hasattr(data, "items") else data.to_dict().items())


def _trimmed(value: Any) -> str:
    return as_text(value).strip()


def _declared_labels(column: Any, cells: Array) -> list[str] | None:
    """The labels of a categorical column of a data frame, or of a column of strings."""
    kind = getattr(column, "dtype", None)
    # The categories of polars's Categorical, unlike its Enum's, are shared and have no order.
    if type(kind).__name__ in ("CategoricalDtype", "Enum"):
        return list(dict.fromkeys(map(_trimmed, getattr(kind, "categories", ()))))
    if hasattr(getattr(column, "type", None), "index_type"):
        chunks = getattr(column, "chunks", [column])
        labels = [label for chunk in chunks for label in chunk.dictionary.to_pylist()]
        return list(dict.fromkeys(map(_trimmed, labels)))
    if cells.dtype.kind in "OUT":
        present = [cell for cell in cells.tolist() if not values.is_missing(_trimmed(cell))]
        if present and all(isinstance(cell, str) for cell in present):
            return sorted(set(map(_trimmed, present)))
    return None


def table_from_memory(data: Any, source: str = "The data") -> Table:
    table = Table(source, {}, lambda row: f"{source}, row {row} (counting from 0)")
    for key, column in columns_of(data):
        name, cells = str(key).strip(), np.asarray(column)
        if cells.ndim != 1:
            raise InputError(f"{source}: the column {key!r} is not one list of values.")
        if np.ma.is_masked(column):
            gap = np.nan if cells.dtype.kind in "biuf" else np.array(None)
            cells = np.where(np.ma.getmaskarray(column), gap, cells)
        if cells.dtype.kind == "S":
            cells = np.strings.decode(cells, errors="replace")
        if cells.dtype.kind in "mM":
            table.dates.add(name)
        if name in table.columns:
            table.repeated_names |= {name}
        table.columns[name] = cells if cells.dtype.kind in "biuf" else list(map(_trimmed, cells))
        if (labels := _declared_labels(column, cells)) is not None:
            table.categories[name] = labels
    lengths = {len(column) for column in table.columns.values()}
    if len(lengths) != 1 or 0 in lengths:
        raise InputError(f"{source}: there must be at least one row, and columns of equal length.")
    return table


def read_table(data: Any) -> Table:
    """From memory, a binary file, or a text file whose first full row is its header."""
    data, source = unpacked(data)
    if is_table(data):
        return table_from_memory(data, source)
    if not isinstance(data, str):
        raise InputError(
            f"{source} must be a table with named columns: a file, a data frame or a mapping, not "
            f"a {type(data).__name__}."
        )
    cells = read_cells(source)
    header = find_header(cells, lambda row: sum(map(bool, row)) >= 2)
    if header is None or all(values.to_number(cell) is not None for cell in cells.rows[header]):
        raise InputError(f"{source} has no header. Its first row must name the columns.")
    return table_from_cells(cells, header)
