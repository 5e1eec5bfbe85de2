"""A column of node attributes: numbers or categories, perhaps with gaps."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from distmcml.arrays import Floats
from distmcml.errors import InputError
from distmcml.files import values
from distmcml.files.table import Table
from distmcml.files.values import as_text

TRUTHS = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}


@dataclass(frozen=True, eq=False)
class Attribute:
    """`values` are numbers, or places in `labels`. NaN is a gap.

    `fault` says why a column that is mostly numbers had to be read as categories.
    """

    values: Floats
    labels: tuple[str, ...] | None = None
    fault: str | None = None
    # How 0 and 1 were spelled, if as truths.
    truths: tuple[str, str] | None = None
    # Unlike Graph._joined, this outlasts packing.
    is_from_table: bool = False

    def __getitem__(self, index: int) -> float | str | None:
        value = float(self.values[index])
        if math.isnan(value):
            return None
        return value if self.labels is None else self.labels[int(value)]

    def text(self, value: float) -> str:
        labels = self.labels or self.truths
        return f"{value:.15g}" if labels is None else labels[int(value)]


def _categories(texts: Sequence[str], fault: str | None = None) -> Attribute:
    labels = sorted(text for text in set(texts) if not values.is_missing(text))
    if labels and all(label.lower() in TRUTHS for label in labels):
        spelled = {TRUTHS[text.lower()]: text for text in labels if text.lower() in ("yes", "no")}
        numbers = np.array([TRUTHS.get(text.lower(), math.nan) for text in texts])
        return Attribute(numbers, truths=(spelled.get(0, "FALSE"), spelled.get(1, "TRUE")))
    place = {label: float(index) for index, label in enumerate(labels)}
    return Attribute(np.array([place.get(text, math.nan) for text in texts]), tuple(labels), fault)


def from_column(table: Table, name: str) -> Attribute:
    if getattr(table.columns[name], "dtype", None) == np.bool_:
        return _categories(table.texts(name))
    if name in table.categories:
        table.note_lookalikes(name)
        return _categories(table.texts(name))
    try:
        column = table.column(name)
    except InputError as error:
        return _categories(table.texts(name), str(error))
    return _categories(table.texts(name)) if column.dtype == object else Attribute(column)


def from_records(source: str, records: Sequence[Mapping[Any, Any]]) -> dict[str, Attribute]:
    """From each node's own mapping of attributes."""
    keys = dict.fromkeys(key for record in records for key in record)
    columns: Any = {str(key): [as_text(record.get(key)) for record in records] for key in keys}
    table = Table(source, columns, lambda row: f"{source}, node number {row + 1}")
    return {name: from_column(table, name) for name in columns}
