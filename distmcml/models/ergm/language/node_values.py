"""Expressions of the nodes' attributes, as new attributes."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from distmcml.arrays import Array
from distmcml.graphs.attributes import Attribute
from distmcml.models.ergm.language.expressions import (
    ELEMENTWISE,
    Columns,
    Evaluator,
    ExpressionError,
)
from distmcml.models.ergm.language.formula import CALL, Node, as_r_text, compact
from distmcml.models.ergm.network import Network

_TRUTHS = "FALSE", "TRUE"
# Gives the attribute of a name. If the name is a constant's too, it may give None.
Reader = Callable[[str, bool], Attribute | None]


def vector(attribute: Attribute, rows: Any = slice(None)) -> Array:
    """As R would hold it: numbers, truths or texts."""
    values = attribute.values[rows]
    if attribute.truths == _TRUTHS and not np.isnan(values).any():
        return values != 0
    if (labels := attribute.labels or attribute.truths) in (None, _TRUTHS):
        return values
    return np.array([*labels, None], object)[np.nan_to_num(values, nan=-1).astype(int)]


def _texts(texts: Array) -> Attribute:
    labels = sorted({text for text in texts.tolist() if isinstance(text, str)})
    places = {label: float(index) for index, label in enumerate(labels)}
    return Attribute(np.array([places.get(text, np.nan) for text in texts.tolist()]), tuple(labels))


def from_labels(texts: Array) -> Attribute:
    """Numbers or truths, if that is what they all spell."""
    found = _texts(texts)
    if set(found.labels or ()) <= set(_TRUTHS):
        return Attribute(np.where(np.isnan(found.values), np.nan, texts == "TRUE"), truths=_TRUTHS)
    try:
        numbers = np.array([*map(float, found.labels or ()), np.nan])
    except ValueError:
        return found
    is_spelt = list(map(as_r_text, numbers[:-1].tolist())) == list(found.labels or ())
    return (
        Attribute(numbers[np.nan_to_num(found.values, nan=-1).astype(int)]) if is_spelt else found
    )


def as_attribute(values: Array, among: Array) -> Attribute:
    """From the values of all nodes, or of those `among`."""
    values = values[among] if len(values) == len(among) else values
    spread = np.full(len(among), np.nan)
    if values.dtype.kind in "OU":
        own = _texts(values.astype(object))
        spread[among] = own.values
        return Attribute(spread, own.labels)
    spread[among] = values
    return Attribute(spread, truths=_TRUTHS if values.dtype == bool else None)


def _as_columns(value: Any, count: int) -> Columns:
    if hasattr(value, "cat"):  # R's ergm takes a factor's levels by their numbers
        value = np.where(value.cat.codes < 0, np.nan, value.cat.codes + 1.0)
    matrix = value.matrix if isinstance(value, Columns) else np.asarray(value)
    if (isinstance(value, tuple | list) and not isinstance(value, Columns)) or not matrix.size:
        raise ExpressionError("the expression must give a value for each node.")
    matrix = matrix.reshape(len(matrix) if matrix.ndim else 1, -1)
    if count % len(matrix):
        raise ExpressionError(f"the expression has {len(matrix):,} values, for {count:,} nodes.")
    names = value.names if isinstance(value, Columns) else [""] * matrix.shape[1]
    return Columns(np.tile(matrix, (count // len(matrix), 1)), names)


def _variable(read: Reader, rows: Array, name: str, is_optional: bool) -> Array | None:
    found = read(name, is_optional)
    return None if found is None else vector(found, rows)


def value_at(
    node: Node, rows: Any, count: int, read: Reader, bindings: Mapping[str, Any], memory: Any
) -> Any:
    """Of an expression, at some `rows` of attributes that are for so many nodes."""
    names = {".": None, ".nw": None, "network.size": float(count), **bindings}
    return Evaluator(names, partial(_variable, read, rows), memory).value(node)


def evaluate(
    node: Node,
    network: Network,
    among: Array,
    read: Reader,
    bindings: Mapping[str, Any],
    is_per_network: bool,
) -> list[tuple[str, Attribute]]:
    """The columns of an expression at the nodes `among`, each with R's name for it."""
    modes = np.unique(network.is_second[among]).tolist()
    groups = [(np.flatnonzero(among), network.size, network.memory.setdefault(f"{modes}", {}))]
    if is_per_network and any(x.kind == CALL and x.value not in ELEMENTWISE for x in node.walk()):
        rows, sizes = groups[0][0], network.by_network()
        pieces = np.split(rows, 1 + np.flatnonzero(np.diff(network.network_of[rows])))
        groups = [(own, int(sizes[network.network_of[own[0]]]), {}) for own in pieces]
    found = [
        _as_columns(value_at(node, rows, count, read, bindings, memory), len(rows))
        for rows, count, memory in groups
    ]
    matrix, names = np.concatenate([each.matrix for each in found]), found[0].names
    if not all(names):
        names = [compact(node) + f".{k + 1}" * (len(names) > 1) for k in range(len(names))]
    return [(name, as_attribute(x, among)) for name, x in zip(names, matrix.T, strict=True)]
