"""The files that samplers write, as tables: CSV, Parquet, .npy, Stan CSV and CODA."""

import io
import math
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from distmcml.errors import InputError
from distmcml.files import values
from distmcml.files.binary import unpacked
from distmcml.files.delimited import Cells, cells_of
from distmcml.files.paths import locate
from distmcml.files.table import Table, find_header, is_table, table_from_cells, table_from_memory
from distmcml.files.text import read_text
from distmcml.precision.batch_means import as_chains

_COMMENT = re.compile(rf"^[ \t]*(?!{values.SPREADSHEET_ERROR})#.*", re.MULTILINE)
_HEAD = re.compile(r"(?:\s*+.++\n){0,12}")
_CODA_INDEX = re.compile(r"(?:\s*+[^\W\d]\S*+[ \t]++\d{1,18}[ \t]++\d{1,18}[ \t]*+\n)++\s*+")
# JAGS, OpenBUGS and WinBUGS, and classic BUGS.
_INDEX_NAMES = (r"(chain)?\d+(?=\.\w+(\.gz)?$)", "index"), (r"\d*\.out$", ".ind")


def tables_from_memory(given: Any, source: str) -> list[Table]:
    """From a table, or from an array as `precision.assess` takes it."""
    if is_table(given):
        return [table_from_memory(given, source)]
    chains = as_chains(given)
    return [
        table_from_memory(
            {f"x{place + 1}": column for place, column in enumerate(chain.T)},
            f"{source} {count}" if len(chains) > 1 else source,
        )
        for count, chain in enumerate(chains, 1)
    ]


def read_tables(sources: list[str]) -> list[Table]:
    """A table for each file, apart from a CODA index, which serves all the chain files."""
    tables, index = [], None
    for source in sources:
        if not isinstance(content := unpacked(source)[0], str):
            tables += tables_from_memory(content, source)
            continue
        notes: list[str] = []
        text = read_text(source, notes)
        if not _CODA_INDEX.fullmatch(text):
            tables.append(_read_text(source, text, notes))
        elif index is None:
            index = source
        else:
            raise InputError(f"{index} and {source} are both CODA indexes. Give only one.")
    if not tables:
        raise InputError(f"{index} is a CODA index. Give the chain files too.")
    return [_with_coda_names(table, index) for table in tables]


def _read_text(source: str, text: str, notes: list[str]) -> Table:
    comments = "\n".join(_COMMENT.findall(text))
    table = _parse(source, _COMMENT.sub("", text), comments, notes)
    if "lp__" in table.columns and comments:
        _drop_stan_warm_up(table, text, comments)
    return table


def _is_numbers(row: list[str]) -> bool:
    return all(values.to_number(cell) is not None for cell in row)


def _find_names(head: Cells, comments: str) -> tuple[int | None, list[str]]:
    """The row of the header, if there is one, and the columns' names."""
    width = len(head.rows[-1])
    # A title from a spreadsheet is as wide as the table, but does not reach its last column.
    last = max(place * bool(cell) for row in head.rows for place, cell in enumerate(row[:width]))
    header = find_header(head, lambda row: len(row) >= width and bool(row[last])) or 0
    # R's write.table gives the column of row names no heading.
    if header and _is_numbers(head.rows[header]) and len(head.rows[header - 1]) == width - 1:
        header -= 1
    row = head.rows[header]
    counted = [str(place) for place in range(len(row))]
    is_whole = all(cell.isdigit() for other in head.rows for cell in other)
    # pandas numbers the columns that have no names.
    is_numbered = row == ["", *counted[:-1]] or (row == counted and not is_whole)
    if is_numbered or not _is_numbers(row):
        return header, row
    # numpy.savetxt writes its header as a comment.
    names = re.split(r"[\s,;]+", comments.rpartition("\n")[2].strip("# \t"))
    if comments and len(set(names)) == len(row) and not _is_numbers(names):
        return None, names
    return None, [f"V{place + 1}" for place in range(len(row))]


def _parse(source: str, text: str, comments: str, notes: list[str]) -> Table:
    start = _HEAD.match(text)
    head = cells_of(start[0] if start else "", source, notes)
    header, names = _find_names(head, comments)
    skipped = 0 if header is None else head.lines[header]
    if header is None or header + 1 < len(head.rows):
        # Plain numbers are read at once. Anything else is read cell by cell, to name its line.
        with suppress(ValueError):
            delimiter = None if head.delimiter == " " else head.delimiter
            rows = np.loadtxt(
                io.StringIO(text), float, None, delimiter, skiprows=skipped, quotechar='"', ndmin=2
            )
            if rows.shape[1] == len(set(names)) == len(names):
                table = table_from_memory(dict(zip(names, rows.T, strict=True)), source)
                table.notes = notes
                return table
    cells = cells_of(text, source, notes)
    if header is None:
        cells.rows.insert(0, names)
        cells.lines.insert(0, 0)
    return table_from_cells(cells, header or 0)


def _stan_setting(comments: str, name: str, default: str) -> str:
    found = re.search(rf"^#\s*{name}\s*=\s*(\w+)", comments, re.MULTILINE)
    return found[1].lower() if found else default


def _drop_stan_warm_up(table: Table, text: str, comments: str) -> None:
    method = _stan_setting(comments, "method", "sample")
    if method not in ("sample", "sampling"):
        raise InputError(f"{table.source} is from Stan's method {method!r}, and is not a chain.")
    before, marker, _ = text.partition("# Adaptation terminated")
    rows = sum(bool(line.strip()) for line in _COMMENT.sub("", before).split("\n")) - 1
    if not marker:
        is_saved = _stan_setting(comments, "save_warmup", "0") in ("1", "true")
        is_saved &= _stan_setting(comments, "algorithm", "hmc") != "fixed_param"
        count, thin = (_stan_setting(comments, name, "") for name in ("(?:num_)?warmup", "thin"))
        is_counted = is_saved and count.isdigit() and thin.isdigit()
        rows = math.ceil(int(count) / max(1, int(thin))) if is_counted else 0
    if rows >= len(table):
        raise InputError(f"{table.source} has only warm-up draws. Let the sampler run on.")
    if rows > 0:
        table.drop_first(rows)
        table.notes.append("Stan's warm-up draws were left out.")
    if "divergent__" in table.columns and (divergent := np.nansum(table.levels("divergent__"))):
        table.notes.append(
            f"{table.source} has {divergent:,.0f} divergent transition(s). They can bias the "
            "means by more than these errors show."
        )


def _index_beside(source: str) -> str | None:
    path = locate(source)
    names = {re.sub(old, new, path.name.lower(), count=1) for old, new in _INDEX_NAMES}
    with suppress(OSError):
        for other in sorted(path.parent.iterdir()):
            if other.name.lower() in names and other != path:
                return str(Path(source).with_name(other.name))
    return None


def _with_coda_names(table: Table, index: str | None) -> Table:
    """A CODA chain lists iterations and values, one variable after another."""
    source = table.source
    if list(table.columns) != ["V1", "V2"]:
        if index:
            raise InputError(f"{index} is a CODA index, but {source} is not a CODA chain file.")
        return table
    iterations, numbers = table.column("V1"), table.column("V2")
    if iterations.dtype == object or numbers.dtype == object:
        return table
    steps = np.diff(iterations)
    is_counting = len(steps) > 0 and steps[0] >= 1 and np.mean(steps == steps[0]) > 0.9
    index = index or (_index_beside(source) if is_counting else None)
    if index is None:
        if is_counting and (steps < 0).any():
            raise InputError(f"{source} is a CODA chain file. Give its index file too.")
        return table
    text = read_text(index, table.notes)
    if not _CODA_INDEX.fullmatch(text):
        raise InputError(f"{index} is not a CODA index: each line must be NAME FIRST LAST.")
    columns = {}
    for name, *ends in map(str.split, filter(str.strip, text.split("\n"))):
        first, last = map(int, ends)
        if not 1 <= first <= last <= len(numbers) or (steps[first - 1 : last - 1] <= 0).any():
            raise InputError(
                f"{index} puts {name!r} on lines {first:,} to {last:,}, which does not fit the "
                f"{len(numbers):,} lines of {source}. Give the index of the same run."
            )
        columns[name] = numbers[first - 1 : last]
    return Table(source, dict(columns), table.locate_row, notes=table.notes)
