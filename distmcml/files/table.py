"""A table with named columns, and what was done with it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from distmcml.arrays import Array, Floats, Integers
from distmcml.errors import InputError
from distmcml.files import totals, values
from distmcml.files.account import account, some, unused
from distmcml.files.geography import Georeference, Polygons
from distmcml.files.text import LEGACY_NOTE
from distmcml.files.values import as_text

_GAP_CODE = re.compile(r"-9{2,}(\.0*)?")


@dataclass
class Table:
    """Named columns of data, with a record of how they were read and used.

    Columns stay text until they are asked for, so a fault in an unused one does no harm.
    """

    source: str
    columns: dict[str, Sequence[str] | Array]
    locate_row: values.Locator
    delimiter: str = ","
    notes: list[str] = field(default_factory=list)
    repeated_names: frozenset[str] = frozenset()
    is_grid: bool = False
    # The labels, in order, of columns whose type in memory says that they are not numbers.
    categories: dict[str, list[str]] = field(default_factory=dict)
    # Those of them whose order was declared, and is not merely sorted.
    ordered: set[str] = field(default_factory=set)
    dates: set[str] = field(default_factory=set)
    # For the account: what was done with the data, and the columns that were asked for.
    facts: list[str] = field(default_factory=list)
    used: set[str] = field(default_factory=set)
    # Of a lattice, the headings of the vertical and the horizontal coordinate.
    axes: tuple[str, str] = ("row", "col")
    # Of a grid: its size, what its values may be called, and its place.
    grid_shape: tuple[int, ...] = ()
    grid_names: tuple[str, ...] = ()
    georeference: Georeference | None = None
    # The columns that are from other rasters, and the cells where all that are used have a value.
    layers: dict[str, values.Locator] = field(default_factory=dict)
    is_covered: Array | None = None
    # Of a table with a geometry: its polygons, or the reference system of its points.
    polygons: Polygons | None = None
    crs: str = ""

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def drop_first(self, count: int) -> None:
        locate = self.locate_row
        self.columns = {name: column[count:] for name, column in self.columns.items()}
        self.locate_row = lambda row: locate(row + count)

    def keep(self, rows: Integers) -> None:
        locate = self.locate_row
        self.columns = {
            name: column[rows] if isinstance(column, np.ndarray) else [column[k] for k in rows]
            for name, column in self.columns.items()
        }
        self.locate_row = lambda row: locate(int(rows[row]))

    def add_fact(self, fact: str) -> None:
        self.facts.append(fact)

    def account(self, *first: str) -> str:
        left = [] if self.is_grid else [name for name in self.columns if name not in self.used]
        return account([*first, *self.facts, *unused("column", left)])

    def find(self, name: str) -> str | None:
        return values.find_name(name, self.columns)

    def where(self, name: str) -> values.Locator:
        if self.is_grid:
            return self.layers.get(self.find(name) or name, self.locate_row)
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
        self.used.add(found)
        return self.columns[found]

    def column(self, name: str) -> Array:
        """Numbers with NaN for gaps, or categories with None for gaps."""
        raw = self.raw(name)
        if isinstance(raw, np.ndarray):
            return raw.astype(float)
        self.require_no_errors(name)
        column = values.to_column(raw, self.where(name), self.delimiter)
        if column.dtype == object:
            self.note_lookalikes(name)
        else:
            self.note_thousands(name)
        return column

    def covariate(self, name: str, rows: Integers, *, as_labels: bool = False) -> Array:
        """Some rows of a column, which must have no gaps: numbers, or else labels.

        With `as_labels`, words among numbers are labels too, and not slips.
        """
        raw, found = self.raw(name), self.find(name)
        if found in self.dates:
            raise InputError(
                f"{self.source}: the column {name!r} holds times. Turn them into numbers for a "
                "trend, or into text for a factor."
            )
        are_labels = found in self.categories
        if not are_labels and not isinstance(raw, np.ndarray):
            self.require_no_errors(name)
            are_labels = as_labels and None in map(values.to_number, set(raw))
            if not are_labels and (are_labels := values.are_numbered_classes(raw)):
                labels = sorted(text for text in set(raw) if not values.is_missing(text))
                self.note(
                    f"{self.source}, column {name!r}: not all of {some(labels)} are numbers, so it "
                    "is a factor with these levels."
                )
        if are_labels:
            self.require_no_errors(name)
            self.note_lookalikes(name)
            texts = [None if values.is_missing(text) else text for text in self.texts(name)]
            column = np.array(texts, dtype=object)[rows]
        else:
            column = self.column(name)[rows]
        is_text = column.dtype == object
        if (gaps := np.equal(column, np.array(None)) if is_text else np.isnan(column)).any():
            if found in self.layers:
                raise InputError(
                    f"{self.where(name)(rows[np.argmax(gaps)])}: there is no value, though the "
                    f"cell is in the region ({gaps.sum():,} such cell(s)). Fill them in, or make "
                    f"them NoData in {self.source}."
                )
            raise InputError(
                f"{self.where(name)(rows[np.argmax(gaps)])}: the value is missing ({gaps.sum()} "
                "gap(s) in this column). Fill the gaps, remove those rows, or leave the covariate "
                "out."
            )
        if is_text or as_labels:
            self.note_coded_labels(name)
        elif (gaps := self.coded_gaps(name, column)).any():
            raise InputError(
                f"{self.where(name)(rows[np.argmax(gaps)])}: {column[gaps][0]:g} is a code for a "
                f"missing value ({gaps.sum()} in this column). Fill the gaps, remove those rows, "
                "or leave the covariate out."
            )
        return column

    def coded_gaps(self, name: str, numbers: Floats) -> Array:
        """Which of a column's `numbers` are codes such as -9999. Less sure ones get a note."""
        is_sure, is_likely = totals.gap_codes(numbers)
        if is_likely.any():
            where = self.source if self.is_grid else f"{self.source}, column {name!r}"
            self.note(
                f"{where}: {numbers[is_likely][0]:g} was read as a number, though it is far from "
                "the others. If it marks a gap, leave those cells empty."
            )
        return is_sure

    def note_coded_labels(self, name: str) -> None:
        if codes := sorted(filter(_GAP_CODE.fullmatch, set(self.texts(name)))):
            self.note(
                f"{self.source}, column {name!r}: {codes[0]} is one of the levels. If it marks a "
                "gap, remove those rows."
            )

    def require_no_errors(self, name: str) -> None:
        raw = self.raw(name)
        if isinstance(raw, np.ndarray) or not (bad := set(filter(values.is_error, set(raw)))):
            return
        first, *others = (row for row, text in enumerate(raw) if text in bad)
        locations = [self.locate_row(row).removeprefix(f"{self.source}, ") for row in others]
        more = f" and {len(locations) - 7:,} more" if len(locations) > 7 else ""
        raise InputError(
            f"{self.where(name)(first)}: {raw[first]!r} is a spreadsheet's error, not a value."
            + (f" So are those at {'; '.join(locations[:7])}{more}." if others else "")
            + " Correct the spreadsheet's formula, or remove the rows."
        )

    def note_thousands(self, name: str) -> None:
        raw = self.raw(name)
        if not isinstance(raw, np.ndarray) and (
            doubt := values.thousands_doubt(raw, self.where(name), self.delimiter)
        ):
            self.note(doubt)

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
        self.raw(name)
        return self.cells(self.find(name) or name)

    def cells(self, heading: str) -> Sequence[str]:
        """The text under a heading, to look at: the column does not count as used."""
        raw = self.columns[heading]
        return list(map(as_text, raw.tolist())) if isinstance(raw, np.ndarray) else raw
