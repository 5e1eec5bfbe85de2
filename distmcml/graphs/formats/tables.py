"""Edges in the columns of a Parquet file, which is read as a stream, or of a table in memory."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from distmcml.errors import InputError
from distmcml.files.binary import open_parquet
from distmcml.files.table import columns_of
from distmcml.files.values import as_text
from distmcml.graphs.formats import columns
from distmcml.graphs.listing import Choices, Edges, Listing
from distmcml.graphs.names import Names, Words

_BATCH_ROWS = 1 << 18


def _wanted(source: str, headings: list[str], choices: Choices, notes: list[str]) -> list[int]:
    ends = columns.find_ends(source, headings, notes)
    weight = columns.find_weight(source, headings, choices.weight, ends)
    return [*ends, *([] if weight is None else [weight])]


def _words(first: Any, second: Any) -> Words:
    """Each edge's ends in turn, so that nodes are numbered as they are from text."""
    if first.type != second.type or not pa.types.is_integer(first.type):
        from pyarrow import compute

        first, second = (
            compute.utf8_trim_whitespace(end.cast(pa.large_string())) for end in (first, second)
        )
    order = np.arange(2 * len(first)).reshape(2, -1).T.reshape(-1)
    return Words.of_arrow(pa.concat_arrays([first, second]).take(order))


def _stream(source: str, batches: Iterable[list[Any]], names: Names) -> Iterator[Edges]:
    done = 0
    for batch in batches:
        for column, what in zip(batch, ("an end", "an end", "the weight"), strict=False):
            gaps = column.is_null(nan_is_null=True).to_numpy(zero_copy_only=False)
            if gaps.any():
                row = done + np.argmax(gaps)
                raise InputError(f"{source}, row {row} (counting from 0): {what} is missing.")
        try:
            words = _words(*batch[:2])
            weights = np.array(batch[2].cast(pa.float64(), safe=False)) if batch[2:] else None
        except pa.ArrowException as error:
            raise InputError(
                f"{source}: ends must be numbers or text, and weights numbers. {error}"
            ) from None
        if weights is not None and not np.isfinite(weights).all():
            row = done + np.argmax(~np.isfinite(weights))
            raise InputError(f"{source}, row {row} (counting from 0): the weight is infinite.")
        done += len(batch[0])
        yield Edges(names.add(words).reshape(-1, 2), weights)


def _listing(source: str, kind: str, batches: Iterable[list[Any]], notes: list[str]) -> Listing:
    names = Names()
    return Listing(
        source=source, format=kind, names=names, pieces=_stream(source, batches, names), notes=notes
    )


def read_parquet(source: str, choices: Choices) -> Listing:
    notes: list[str] = []

    def batches() -> Iterator[list[Any]]:
        with open_parquet(source) as file:
            headings = file.schema_arrow.names
            wanted = [headings[place] for place in _wanted(source, headings, choices, notes)]
            for batch in file.iter_batches(_BATCH_ROWS, columns=wanted, use_threads=False):
                yield [batch.column(name) for name in wanted]

    return _listing(source, "Parquet", batches(), notes)


def _to_arrow(column: Any) -> Any:
    try:
        array = pa.array(column)
    except (pa.ArrowException, OverflowError):  # numbers among text
        array = None
    if array is None or pa.types.is_nested(array.type):
        return pa.array([None if cell is None else as_text(cell) for cell in column], pa.string())
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array


def list_table(source: str, table: Any, choices: Choices) -> Listing:
    """From a mapping of columns, or a pandas, polars or pyarrow table."""
    found = columns_of(table)
    notes: list[str] = []
    wanted = _wanted(source, [str(key).strip() for key, _ in found], choices, notes)
    try:
        batch = [_to_arrow(found[place][1]) for place in wanted]
    except TypeError:
        batch = []
    if len({len(column) for column in batch}) != 1:
        raise InputError(f"{source}: the columns must be lists of equal length.")
    return _listing(source, "table", [batch], notes)
