"""Which rows of a table are sites, which of those were observed, and what their values mean."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from distmcml.arrays import Array, Floats
from distmcml.errors import InputError, join_names, require_count
from distmcml.files import values
from distmcml.files.table import Table
from distmcml.files.values import as_text

MAX_CLASSES = 32
# For a model that can have no unobserved sites.
NOT_OFFERED = object()


class SiteMask(NamedTuple):
    """Which rows of a table are observed sites, and which unobserved. The rest are no sites."""

    is_observed: Array
    is_unobserved: Array

    @property
    def inside(self) -> Array:
        return self.is_observed | self.is_unobserved


def _mask(table: Table, given: Any) -> Array:
    try:
        mask = np.asarray(given)
    except ValueError:
        mask = np.zeros(0)
    shape = table.grid_shape if table.is_grid and mask.ndim > 1 else (len(table),)
    if mask.dtype != bool or mask.shape != shape:
        raise InputError(
            f"unobserved must be True, False, or an array of them with the shape {shape} of "
            "the data."
        )
    return mask.ravel()


def _blank(table: Table, name: str, where: Array) -> None:
    raw = table.raw(name)
    is_numeric = isinstance(raw, np.ndarray)
    blanked = np.where(where, np.nan if is_numeric else "", raw)
    table.columns[table.find(name) or name] = blanked if is_numeric else blanked.tolist()


def _blank_codes(table: Table, name: str) -> None:
    """Such as -9999, which programs write for a missing value."""
    if isinstance(raw := table.raw(name), np.ndarray):
        numbers = raw.astype(float)
    else:
        meanings = {text: values.to_number(text) for text in set(raw)}
        if not any(abs(number or 0) >= 99 for number in meanings.values()):
            return
        numbers = np.array([meanings[text] for text in raw], float)
    if (is_code := table.coded_gaps(name, numbers)).any():
        table.note(
            f"{table.source}: {numbers[is_code][0]:g} was read as a code for a gap, in "
            f"{is_code.sum():,} cell(s)."
        )
        _blank(table, name, is_code)


def find_sites(table: Table, name: str, unobserved: Any = NOT_OFFERED) -> SiteMask:
    """Also blanks the unobserved cells in `table`."""
    _blank_codes(table, name)
    raw, is_offered = table.raw(name), unobserved is not NOT_OFFERED
    unobserved = unobserved if is_offered else False
    if isinstance(raw, np.ndarray):
        is_blank, is_unobserved, marked = np.isnan(raw), np.zeros(len(raw), bool), 0
    else:
        kinds = {text: (values.is_missing(text), text == values.UNOBSERVED) for text in set(raw)}
        is_blank, is_unobserved = np.array([kinds[text] for text in raw]).T
        marked = is_blank.sum() - raw.count("")
    if not isinstance(unobserved, bool | np.bool_ | None):
        is_unobserved = is_unobserved | _mask(table, unobserved)
    elif unobserved and table.is_covered is not None:
        is_unobserved = is_unobserved | (is_blank & table.is_covered)
    elif unobserved:
        is_unobserved = is_unobserved | is_blank
        table.notes[:] = [note for note in table.notes if "an empty row" not in note]
        if not (table.is_grid or table.polygons):
            table.notes.append(f"{table.source}: only cells that have a row can be unobserved.")
        elif table.is_grid and is_blank[(columns := table.column("col")) == columns.max()].all():
            table.notes.append(
                f"{table.source}: the whole last column is unobserved. Look for a delimiter at the "
                "ends of the lines."
            )
    found = SiteMask(~is_blank & ~is_unobserved, is_unobserved)
    if not found.is_observed.any():
        raise InputError(f"{table.source} has no values: every cell is empty.")
    outside = (~found.inside).sum()
    cut_out = outside * (not table.is_grid)
    if table.is_covered is not None:
        cut_out = (~found.inside & table.is_covered).sum()
    if cut_out:
        what = (
            "cell(s) have covariates but no response"
            if table.is_grid
            else f"row(s) have no {name!r}"
        )
        advice = (
            " If they are sites that were not surveyed, give --unobserved: the estimates can "
            "differ greatly."
        )
        table.notes.append(
            f"{table.source}: {cut_out} {what}, and count as outside the region, "
            "so they are cut out of their neighbours' surroundings."
            + (advice if is_offered else "")
        )
    elif outside and marked:
        table.notes.append(
            f"{table.source}: {marked} cell(s) marked missing count as outside the region."
        )
    if is_unobserved.any():
        _blank(table, name, is_unobserved)
    return found


def read_binary(table: Table, name: str) -> Array:
    """Which rows are 1, rather than 0 or -1. A picture may have 255 for 1."""
    levels = table.levels(name)
    low = -1 if (levels == -1).sum() > (levels == 0).sum() else 0
    high = 255 if table.is_grid and (levels == 255).sum() > (levels == 1).sum() else 1
    odd = ~np.isnan(levels) & (levels != high) & (levels != low)
    if odd.any():
        first = int(np.argmax(odd))
        raise InputError(
            f"{table.where(name)(first)}: the value {levels[first]:g} is neither {low} nor {high} "
            f"({odd.sum()} such cell(s) in all). A binary field has two values: recode or "
            "threshold the data, and leave cells outside the region empty."
        )
    return levels == high


def read_numbers(table: Table, name: str, inside: Array) -> Floats:
    column = table.column(name)[inside]
    is_bad = np.ones(len(column), bool) if column.dtype == object else ~(np.abs(column) < 1e100)
    if is_bad.any():
        row = int(np.flatnonzero(inside)[np.argmax(is_bad)])
        raise InputError(
            f"{table.where(name)(row)}: {table.texts(name)[row][:40]!r} is not a usable number. "
            "Correct it, or leave the cell empty."
        )
    return column


def require_classes(count: int, source: str) -> None:
    if not 2 <= count <= MAX_CLASSES:
        remedy = " For grey levels, see segment." if count > 2 else ""
        raise InputError(
            f"{source}: {count:,} class(es), but there must be from 2 to {MAX_CLASSES}.{remedy}"
        )


def _canonical(text: str) -> str:
    number = values.to_number(text)
    return text if number is None else as_text(number)


def declared_classes(classes: Any, seen: Sequence[str] = ()) -> list[str]:
    """A number stands for the classes seen, or for those numbered from 0 or from 1."""
    if isinstance(classes, Integral):
        require_count("classes", classes, least=2)
        require_classes(count := int(classes), "classes")
        numbered = ([str(k + first) for k in range(count)] for first in (0, 1))
        fitting = (labels for labels in numbered if set(seen) <= set(labels))
        if found := list(seen) if len(seen) == count else next(fitting, None):
            return found
        raise InputError(f"The data have the classes {join_names(seen)}, which are not {count}.")
    if isinstance(classes, str) or not np.iterable(classes):
        raise InputError(f"classes must be a number, or a list of labels, not {classes!r}.")
    labels = [as_text(int(c) if isinstance(c, bool | np.bool_) else c).strip() for c in classes]
    if missing := [
        label for label in labels if values.is_missing(label) or label == values.UNOBSERVED
    ]:
        raise InputError(
            f"{missing[0]!r} marks a gap, and cannot be a class. Recode it in the data."
        )
    if all(values.to_number(label) is not None for label in labels):
        labels = list(map(_canonical, labels))
    if len(set(labels)) < len(labels):
        raise InputError("classes names a class twice.")
    require_classes(len(labels), "classes")
    return labels


def read_classes(table: Table, name: str, classes: Any) -> tuple[list[str], Array]:
    """The labels, and each row's index among them; 0 where it has none."""
    texts = table.texts(name)
    table.require_no_errors(name)
    labels = {text: text for text in dict.fromkeys(texts) if not values.is_missing(text)}
    if declared := table.categories.get(table.find(name) or name):
        seen = [label for label in declared if label in labels]
    elif values.are_numbered_classes(texts) or table.column(name).dtype == object:
        seen = sorted(labels)
    else:
        labels = {text: _canonical(text) for text in labels}
        seen = sorted(set(labels.values()), key=float)
    if classes is None or len(seen) > MAX_CLASSES:
        require_classes(len(seen), table.source)
    order = seen if classes is None else declared_classes(classes, seen)
    for text, label in labels.items():
        if label not in order:
            raise InputError(
                f"{table.where(name)(texts.index(text))}: {text[:40]!r} is not one of the classes "
                f"{join_names(order)}."
            )
    table.note_lookalikes(name, order)
    indices = {text: order.index(label) for text, label in labels.items()}
    return order, np.array([indices.get(text, 0) for text in texts], np.uint8)


def require_data(values: Array | None) -> Array:
    if values is None:
        raise InputError("This model has a shape but no data, so it can only be simulated.")
    return values
