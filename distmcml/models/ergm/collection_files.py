"""Reading several networks, or the waves of one, from tables with a column that names them."""

import re
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from distmcml.arrays import Integers
from distmcml.errors import InputError, require_count
from distmcml.files import labels
from distmcml.files.account import some
from distmcml.files.keys import ID_NAMES
from distmcml.files.read_table import read_table
from distmcml.files.table import Table
from distmcml.files.values import is_error, is_missing, lookalikes, to_number
from distmcml.graphs.attributes import Attribute, from_column
from distmcml.graphs.edge_stream import NO_WEIGHT, ReadOptions
from distmcml.graphs.formats.columns import find_roles
from distmcml.models.ergm import loading
from distmcml.models.ergm.language import node_values
from distmcml.models.ergm.network import Collection, Network

_SAMPLED_ROWS = 1000


def _groups(table: Table, column: str) -> dict[str, list[int]]:
    """The rows of each network, by its label."""
    rows: dict[str, list[int]] = {}
    for row, text in enumerate(table.texts(column)):
        rows.setdefault(labels.whole_number(text) or text, []).append(row)
    for text, own in rows.items():
        if is_missing(text) or is_error(text):
            fault = f"{text!r} stands for a gap" if text else "the cell is empty"
            raise InputError(f"{table.where(column)(own[0])}: {fault}. Give the row its {column}.")
    if pair := lookalikes(rows):
        table.notes.append(f"{table.source}: {pair}, under {column!r}, were taken to differ.")
    return rows


def _in_order(texts: Sequence[str]) -> list[str]:
    """By the numbers that they are, or have in them; or else as they come."""
    if None not in (numbers := [to_number(text) for text in texts]):
        return [texts[index] for index in np.argsort(np.array(numbers, float), kind="stable")]
    if len({re.sub(r"\d+", "0", text) for text in texts}) > 1:
        return list(texts)
    return sorted(texts, key=lambda text: list(map(int, re.findall(r"\d+", text))))


def _say_order(texts: Sequence[str]) -> bool:
    """Whether the names of waves do. A date does only with its year first."""
    if None not in map(to_number, texts):
        return True
    numbers = [re.findall(r"\d+", text) for text in texts]
    return len({re.sub(r"\d+", "0", text) for text in texts}) == 1 and all(
        len(own) < 2 or len(own[0]) == 4 for own in numbers
    )


def _ends(table: Table, column: str, weight: str | None) -> tuple[str, str]:
    headings = [name for name in table.columns if name != table.find(column)]
    sample = [table.cells(name)[:_SAMPLED_ROWS] for name in headings]
    roles = find_roles(table.source, headings, sample, ReadOptions(weight=weight), table.notes)
    return headings[roles.first], headings[roles.second]


def renumbered(network: Network, table: Table, weight: str | None) -> dict[str, Any]:
    """The columns of an edge list, with the ends as numbers among all the collection's nodes."""
    assert network.collection
    column, known = network.collection.column, network.collection.labels
    ends, numbers = _ends(table, column, weight), np.zeros((2, len(table)), np.int64)
    bounds, cells = (
        network.network_of.searchsorted(range(len(known) + 1)),
        list(map(table.cells, ends)),
    )
    for label, rows in _groups(table, column).items():
        if label not in known:
            raise InputError(f"{table.where(column)(rows[0])}: there is no {column} {label!r}.")
        first, last = bounds[known.index(label) :][:2]
        names = list(dict.fromkeys(end[row] for end in cells for row in rows))
        places = dict(
            zip(names, labels.match(names, network.names[first:last]).tolist(), strict=True)
        )
        for heading, end, own in zip(ends, cells, numbers, strict=True):
            own[rows] = [places[end[row]] for row in rows]
            if (own[rows] < 0).any():
                row = rows[int(np.argmin(own[rows]))]
                raise InputError(
                    f"{table.where(heading)(row)}: {end[row]!r} is not a node of {column} {label}. "
                    "List every node in the node table."
                )
            own[rows] += first
    others = {k: table.cells(k) for k in table.columns if k not in (*ends, table.find(column))}
    return {"source": numbers[0], "target": numbers[1]} | {
        k: x for k, x in others.items() if k not in ("source", "target")
    }


def _named_in(edges: Table, column: str, rows: Sequence[int], weight: str | None) -> list[str]:
    cells = list(map(edges.cells, _ends(edges, column, weight)))
    texts = (end[row] for row in rows for end in cells)
    return _in_order(
        list(dict.fromkeys(labels.whole_number(text) or text for text in texts if text))
    )


def _id_column(table: Table, column: str, node_id: str | None) -> str:
    if node_id is not None:
        table.raw(node_id)
        return str(table.find(node_id))
    others = [name for name in table.columns if name != table.find(column)]
    if not others:
        raise InputError(f"{table.source} needs a column of the nodes' names, such as 'id'.")
    named = [name for wanted in ID_NAMES for name in others if labels.plain(name) == wanted]
    return (named or others)[0]


def _from_table(
    table: Table, column: str, groups: dict[str, list[int]], node_id: str | None, is_series: bool
) -> tuple[list[list[str]], dict[str, Attribute]]:
    """Each network's names, and the attributes. `groups` has each one's rows."""
    key = _id_column(table, column, node_id)
    texts, lists = table.texts(key), list(groups.values())
    for label, rows in groups.items():
        seen: dict[str, int] = {}
        for row in rows:
            if not texts[row] or seen.setdefault(texts[row], row) != row:
                raise InputError(
                    f"{table.where(key)(row)}: the node {texts[row]!r} is listed twice in {column} "
                    f"{label}, or has no name. Keep one row for each, or give --node-id."
                )
        if is_series:
            places = labels.match([texts[row] for row in lists[0]], list(seen))
            if len(rows) != len(places) or (places < 0).any():
                raise InputError(
                    f"{table.source}: {column} {label} has other nodes than the first. Every wave "
                    "must have the same ones."
                )
            groups[label] = [rows[place] for place in places.tolist()]
    order = np.concatenate(list(groups.values()))
    own = [
        name
        for name in table.columns
        if name and name not in (key, table.find(column), *table.repeated_names)
    ]
    attributes = {name: from_column(table, name) for name in own}
    table.add_fact(f"the node table is joined on {key!r}")
    names = [[texts[row] for row in rows] for rows in groups.values()]
    return names, {name: replace(x, values=x.values[order]) for name, x in attributes.items()}


def _nodes_alone(
    edges: Table | None, nodes: Any, column: str, is_series: bool, reading: dict[str, Any]
) -> Network:
    """The collection, without its ties."""
    rows = _groups(edges, column) if edges else {}
    table = None if nodes is None or isinstance(nodes, Integral) else read_table(nodes)
    own = _groups(table, column) if table and table.find(column) else None
    order = list(own or rows)
    order = _in_order(order) if is_series and _say_order(order) else order
    if not order:
        raise InputError(f"The edges or the nodes must have a column {column!r}, with some rows.")
    attributes: dict[str, Attribute] = {}
    if table:
        groups = {label: own[label] if own else list(range(len(table))) for label in order}
        names, attributes = _from_table(table, column, groups, reading["node_id"], is_series)
    else:
        assert edges is not None
        lists = [range(len(edges))] if is_series else rows.values()
        names = [_named_in(edges, column, each, reading["weight"]) for each in lists]
        if nodes is not None:
            require_count("nodes", nodes, least=max(map(len, names)))
            names = [_in_order(x + loading.spare_names(x, nodes - len(x))) for x in names]
        names *= len(order) if is_series else 1
    of_nodes = np.repeat(np.arange(len(order)), list(map(len, names)))
    firsts, covariates = of_nodes.searchsorted(range(len(order))), {}
    for name, each in attributes.items():
        if np.array_equal(each.values[firsts][of_nodes], each.values, equal_nan=True):
            covariates[name] = replace(each, values=each.values[firsts])
    places, titles = np.arange(len(order)) * 1.0, node_values.from_labels(np.array(order, object))
    covariates |= {
        "n": Attribute(np.bincount(of_nodes) * 1.0),
        column: titles,
        ".NetworkName": titles,
    }
    covariates[".NetworkID"] = Attribute(places + (not is_series))
    if is_series:
        covariates |= {".Time": Attribute(places), ".TimeID": Attribute(places)}
        covariates[".TimeDelta"] = Attribute(np.ones(len(order)))
    return Network(
        source=edges.source if edges else "",
        kind="",
        names=[name for each in names for name in each],
        is_second=np.zeros(len(of_nodes), bool),
        attributes=attributes,
        collection=Collection(column, order, of_nodes, covariates),
        notes=table.notes if table else [],
        facts=table.facts if table else [],
    )


def _some_networks(
    network: Network, chosen: Integers, edges: Integers, previous: Integers
) -> Network:
    """Of waves, which all have as many nodes. The ties are numbered as in the result."""
    old = network.collection
    assert old
    size = network.size // network.network_count
    nodes = (chosen[:, None] * size + np.arange(size)).ravel()
    covariates = {name: replace(x, values=x.values[chosen]) for name, x in old.covariates.items()}
    of_nodes, titles = np.repeat(np.arange(len(chosen)), size), [old.labels[k] for k in chosen]
    return replace(
        network,
        names=[network.names[node] for node in nodes.tolist()],
        is_second=network.is_second[nodes],
        edges=edges.astype(np.int32),
        attributes={k: replace(x, values=x.values[nodes]) for k, x in network.attributes.items()},
        collection=Collection(old.column, titles, of_nodes, covariates, previous.astype(np.int32)),
    )


def _as_transitions(waves: Network) -> Network:
    """Each wave but the first, with the one before. From a single one, the next can be drawn."""
    assert waves.collection
    count, edges, titles = waves.network_count, waves.edges, waves.collection.labels
    size = waves.size // count
    waves.facts.append(f"the waves are {some(titles)}, in that order")
    if not _say_order(titles):
        waves.notes.append(
            f"The waves {some(titles)} were taken in the order in which they are listed. To be "
            "sure of it, number them, or write dates with the year first."
        )
    if all(map(labels.whole_number, titles)) and len(set(np.diff(list(map(int, titles))))) > 1:
        waves.notes.append(
            f"The waves {some(titles)} are not evenly spaced, but each step counts the same. If a "
            "wave has no ties, list its nodes in the node table, under that column."
        )
    if count == 1 or not waves.has_data:
        return replace(_some_networks(waves, np.zeros(1, int), edges[:0], edges), has_data=False)
    later, earlier = edges[edges[:, 0] >= size] - size, edges[edges[:, 0] < waves.size - size]
    return _some_networks(waves, np.arange(1, count), later, earlier)


def last_wave(network: Network) -> Integers:
    """Its ties, among the first nodes."""
    assert network.previous is not None
    first = network.size - network.size // network.network_count
    return (
        network.edges[network.edges[:, 0] >= first] - first
        if network.has_data
        else network.previous
    )


def following_waves(network: Network, currents: Sequence[Integers], step: int) -> Network:
    """A transition from each of the `currents`, so many steps after the last wave."""
    size = network.size // network.network_count
    ties = np.concatenate([edges + size * index for index, edges in enumerate(currents)])
    found = _some_networks(network, np.full(len(currents), network.network_count - 1), ties, ties)
    own = found.collection
    assert own
    for name in (".Time", ".TimeID", ".NetworkID", own.column):
        if (clock := own.covariates[name]).labels is None:
            own.covariates[name] = Attribute(clock.values + step)
    return replace(found, has_data=True, notes=[])


def load_collection(
    graph: Any, nodes: Any, bipartite: Any, reading: dict[str, Any], column: Any, is_series: bool
) -> Network:
    """As `load_network`. The node table may be one for all the networks, or have the `column`."""
    if not isinstance(column, str):
        raise InputError(f"networks and waves must name a column of the edge list, not {column!r}.")
    edges = None if graph is None else read_table(graph)
    bare = _nodes_alone(edges, nodes, column, is_series, reading)
    is_two_mode = bipartite is not None and bipartite is not False
    listed = renumbered(bare, edges, reading["weight"]) if edges else None
    options = {"directed": reading["directed"] or is_two_mode, "header": None, "node_id": None}
    whole = loading.load_network(
        listed, {"id": np.arange(bare.size)}, False, None, reading | options
    )
    notes = [note.replace(whole.source, bare.source) for note in whole.notes]
    network = replace(
        bare,
        kind=whole.kind,
        edges=whole.edges,
        values=whole.values,
        reference=whole.reference,
        has_data=graph is not None,
        notes=[*(edges.notes if edges else []), *notes, *bare.notes],
    )
    if is_two_mode:
        network = loading.in_order(loading.with_modes(network, bipartite, False))
    if not network.dyad_count:
        raise InputError(f"No {column} has two nodes that could be tied.")
    return _as_transitions(network) if is_series else network


def union_matrix(network: Network, name: str, given: Any) -> Any:
    """An edge covariate whose list has the collection's column; or else None."""
    assert network.collection
    try:
        table = read_table(given)
    except InputError:
        return None
    if not table.find(network.collection.column):
        return None
    if network.previous is not None:  # no term reads the first wave
        groups = _groups(table, network.collection.column)
        table.keep(np.array([k for x in network.collection.labels for k in groups.get(x, ())], int))
    numbered = replace(network, names=list(map(str, range(network.size))), attributes={})
    return loading.dyad_covariate(numbered, name, renumbered(network, table, NO_WEIGHT))
