"""From what the user has to a `Network`, and to covariates of its dyads."""

import os
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from distmcml.arrays import Array, Floats, Integers
from distmcml.errors import InputError, require_count
from distmcml.files import labels
from distmcml.files.paths import is_path
from distmcml.files.read_table import is_table
from distmcml.files.totals import gap_codes
from distmcml.graphs.array_store import MemoryStore
from distmcml.graphs.build import Budget
from distmcml.graphs.copies import is_uri
from distmcml.graphs.edge_stream import ANY_WEIGHT, NO_WEIGHT, ReadOptions
from distmcml.graphs.formats.detect import list_graph
from distmcml.graphs.graph import INWARD, OUTWARD, Graph
from distmcml.graphs.names import SECOND_MODE_PREFIX, Names
from distmcml.graphs.read import assemble
from distmcml.models.ergm.network import BIPARTITE, DIRECTED, UNDIRECTED, Network
from distmcml.models.ergm.references import LARGEST_VALUE

_MODE_NAMES = ("mode", "bipartite", "type")
_MAX_NODES, _LARGEST_MATRIX = 10**7, 10_000


def _order(graph: Graph) -> Integers:
    """As in the node table. Failing that, an edge list's numbers rise, and others keep their
    order."""
    if graph._table_order is not None:
        return graph._table_order
    names = graph._names
    if isinstance(names, Names) and ((keys := names.arrays()["name_keys"]) >= 0).all():
        return np.argsort(keys)
    return np.arange(len(names))


def spare_names(names: list[str], count: int) -> list[str]:
    """For isolates that are counted but not named: the least numbers that are free."""
    taken, first = set(names), int("0" not in names)
    return [
        text for k in range(first, first + len(names) + count) if (text := str(k)) not in taken
    ][:count]


def _from_graph(graph: Graph, size: int) -> Network:
    """With every arc that the graph has, which is both ways if it is undirected."""
    arrays, order = graph._arrays, _order(graph)
    names, spare = [str(graph._names[index]) for index in order.tolist()], size - len(order)
    numbers = np.argsort(order)[arrays.origins]
    pairs = np.column_stack(
        [np.repeat(numbers, np.diff(arrays.starts)), numbers[arrays.neighbours]]
    )
    notes = list(graph.warnings)
    if graph.weighted:
        if not arrays.weights.all():
            raise InputError(
                f"{graph.source} has edges of weight 0. Remove those rows if they are not ties, or "
                "give --weight none if they are."
            )
        # The two arcs of a pair have one sum.
        is_mutual = arrays.directions == OUTWARD | INWARD if graph.directed else 0
        if (arrays.weights != 1 + is_mutual).any():
            notes.append(
                f"{graph.source}: the weights were ignored, and every edge counts as a tie."
            )
    return Network(
        source=graph.source,
        kind=DIRECTED if graph.directed else UNDIRECTED,
        names=names + spare_names(names, spare) if spare else names,
        is_second=np.zeros(size, bool),
        edges=pairs[arrays.directions & OUTWARD != 0] if len(arrays.directions) else pairs,
        attributes={
            name: replace(each, values=np.append(each.values[order], np.full(spare, np.nan)))
            for name, each in graph._attributes.items()
        },
        notes=notes,
        facts=list(graph._facts),
    )


def _mode_by_attribute(network: Network, name: str) -> Array:
    if name not in network.attributes:
        known = ", ".join(network.attributes) or "none"
        raise InputError(f"There is no attribute {name!r} for the modes. The nodes have: {known}.")
    values = network.attributes[name].values
    if np.isnan(values).any() or len(np.unique(values)) != 2:
        raise InputError(f"The attribute {name!r} must give every node one of two modes.")
    return values == values.max()


def _mode_by_ends(network: Network) -> Array:
    is_first, is_second = (np.bincount(end, minlength=network.size) > 0 for end in network.edges.T)
    if (is_unclear := is_first == is_second).any():
        raise InputError(
            f"The mode of node {network.names[int(np.argmax(is_unclear))]!r} is not known, since "
            "it is in both columns of the edges or in neither. Name an attribute that gives the "
            "modes, or the number of nodes in the first."
        )
    return is_second


def with_modes(network: Network, bipartite: Any, is_padded: bool) -> Network:
    """With `is_padded`, isolates were added at the end, wherever their numbers fall."""
    if bipartite is True:
        name = next((name for name in _MODE_NAMES if name in network.attributes), None)
        is_second = _mode_by_attribute(network, name) if name else _mode_by_ends(network)
    elif isinstance(bipartite, str):
        is_second = _mode_by_attribute(network, bipartite)
    else:
        require_count("bipartite", bipartite)
        if bipartite >= network.size:
            raise InputError(f"bipartite must be less than the {network.size:,} nodes.")
        ranks = np.arange(network.size) - network.network_of.searchsorted(network.network_of)
        if is_padded and all(map(str.isdecimal, network.names)):
            ranks = np.argsort(np.argsort([int(name) for name in network.names]))
        is_second = ranks >= bipartite
    if (is_inside := np.equal(*is_second[network.edges].T)).any():
        one, two = map(network.label, network.edges[np.argmax(is_inside)])
        raise InputError(f"{network.source}: {one} and {two} are tied, but are of one mode.")
    return replace(network, kind=BIPARTITE, is_second=is_second)


def _is_two_mode(network: Network) -> bool:
    """Whether the file says so. Its reader then gives the attribute `mode`."""
    if "mode" not in network.attributes or network.attributes["mode"].is_from_table:
        return False
    modes = network.attributes["mode"].values
    return set(modes) == {1, 2} and bool(np.not_equal(*modes[network.edges].T).all())


def in_order(network: Network) -> Network:
    """With each dyad listed once, the way round and in the place that `dyads_of` gives it."""
    if network.values is None:
        return replace(network, edges=network.dyads_of(network.edges))
    keys, firsts = np.unique(network.keys(network.edges), return_index=True)
    return replace(network, edges=network.pairs(keys), values=network.values[firsts])


def _with_values(network: Network, graph: Any, reading: dict[str, Any]) -> Network:
    """The edges are read again, since a `Graph` sums the weights of repeated and mutual ones."""
    reference, response = reading["reference"], reading["response"]
    pairs = network.edges[:0]
    values: Floats = np.zeros(0)
    if graph is not None:
        is_matrix = hasattr(graph, "shape") and not is_table(graph)
        column = ANY_WEIGHT if is_matrix or response is None else response
        pairs, values = listed_pairs(network, graph, "the values", column, reading["header"])
    pairs, values = pairs[pairs[:, 0] != pairs[:, 1]], values[pairs[:, 0] != pairs[:, 1]]
    keys, high = network.keys(pairs), reference.high if reference.is_bounded else LARGEST_VALUE // 4
    _, firsts, dyads = np.unique(keys, return_index=True, return_inverse=True)
    is_repeat = np.ones(len(pairs), bool)
    is_repeat[np.unique(pairs, return_index=True, axis=0)[1]] = False
    faults = {
        f"which is no whole number from {reference.low} to {high:,}, as {reference.name} needs": (
            (values % 1 != 0) | (values < reference.low) | (values > high)
        ),
        "and is given again. Give each dyad one value, or say that ties are directed": is_repeat
        | (values != values[firsts][dyads]),
    }
    for fault, is_bad in faults.items():
        if is_bad.any():
            one, two = map(network.label, pairs[row := int(np.argmax(is_bad))])
            raise InputError(
                f"{network.source}: the tie of {one} and {two} has the value {values[row]:g}, "
                f"{fault}."
            )
    if graph is not None and reference.low and len(firsts) < network.dyad_count:
        raise InputError(
            f"A dyad that is not listed has the value 0, which {reference.name} lacks."
        )
    return replace(
        network,
        edges=pairs[values > 0],
        values=values[values > 0].astype(np.int32),
        reference=reference.for_values(int(values.max(initial=0)), False),
        notes=[note for note in network.notes if "repeat" not in note],
        facts=[
            fact.removeprefix("in the values, ").replace("the weights are", "the values are")
            for fact in network.facts
            if not fact.startswith(("in the values, the ends", "edge column"))
        ],
    )


def load_network(
    graph: Any, nodes: Any, bipartite: Any, unknown: Any, reading: dict[str, Any]
) -> Network:
    """`reading` has the other arguments of `read_graph`; and any `response` and `reference`."""
    size, missing = None, np.zeros((0, 2), int)
    if isinstance(nodes, Integral):
        require_count("nodes", nodes, least=2)
        size, nodes = int(nodes), None
    if graph is None and size is None and nodes is None:
        raise InputError("Give a graph or, only to simulate, its nodes: a table or a number.")
    if (
        isinstance(graph, np.ndarray)
        and graph.dtype.kind == "f"
        and graph.shape == graph.shape[:1] * 2
    ):
        missing, graph = np.argwhere(np.isnan(graph)), np.nan_to_num(graph)
    reference = reading.get("reference")
    weight = NO_WEIGHT if reference else reading["weight"]
    options = ReadOptions(reading["directed"], reading["header"], weight, bipartite is True)
    is_listed = isinstance(graph, list | str | os.PathLike) or is_table(graph)
    if bipartite is True and is_listed and not is_uri(graph):  # arcs record which column is which
        options = options._replace(directed=not (is_path(graph) and os.path.isdir(graph)) or None)
    given = graph
    if graph is None:
        given = np.zeros((2, 2)) if size else {"source": [], "target": []}
    stored = assemble(
        given,
        options,
        nodes,
        reading["node_id"],
        MemoryStore(),
        Budget(),
        None,
        may_be_empty=bool(size),
    )
    if size is not None and size < stored.nodes:
        raise InputError(
            f"{stored.source} has {stored.nodes:,} nodes, which is more than {size:,}."
        )
    if not 2 <= (size := size or stored.nodes) <= _MAX_NODES:
        raise InputError(f"A network needs from 2 to {_MAX_NODES:,} nodes, not {size:,}.")
    network = replace(_from_graph(stored, size), has_data=graph is not None)
    if graph is None:
        network.facts[:] = [fact for fact in network.facts if not fact.startswith("the ends")]
    if bipartite is None and _is_two_mode(network):
        bipartite = "mode"
    if bipartite is not None and bipartite is not False:
        network = with_modes(network, bipartite, size > stored.nodes)
    if reference:
        network = _with_values(network, graph, reading)
    edges = (network := in_order(network)).edges
    if unknown is not None:
        listed = listed_pairs(network, unknown, "the unknown dyads", NO_WEIGHT)[0]
        missing = np.concatenate([missing, listed])
    missing = network.dyads_of(missing)
    if (is_both := np.isin(network.keys(missing), network.keys(edges))).any():
        one, two = (network.names[node] for node in missing[np.argmax(is_both)])
        raise InputError(
            f"The dyad of {one!r} and {two!r} is both an edge and unknown. Choose one."
        )
    if len(missing) == network.dyad_count:
        raise InputError("Every dyad is unknown, so there is nothing to fit.")
    return replace(network, edges=edges, unknown=missing)


def _indices_of(network: Network, names: list[str]) -> Integers:
    """By the nodes' names or, where a file numbers them itself, by those that it keeps beside."""
    indices = labels.match(names, network.names)
    for title in ("name", "label"):
        attribute = network.attributes.get(title)
        if (indices < 0).all() and attribute and not np.isnan(attribute.values).any():
            own = list(map(attribute.text, attribute.values.tolist()))
            indices = labels.match(names, own) if len(set(own)) == len(own) else indices
    return indices


def listed_pairs(
    network: Network, given: Any, what: str, weight: str, header: bool | None = None
) -> tuple[Integers, Floats]:
    """The pairs that a file or an object lists, by the network's numbers, and their weights.

    What there is to say of the reading is added to the network's notes.
    """
    if isinstance(given, list | tuple) and not given:
        return np.zeros((0, 2), int), np.zeros(0)
    edge_stream = list_graph(given, ReadOptions(None, header, weight, network.kind == BIPARTITE))
    pieces = list(edge_stream.as_chosen(ReadOptions(directed=True)).pieces)
    ends = np.concatenate([np.zeros((0, 2), int), *(piece.ends for piece in pieces)])
    names = [str(edge_stream.names[index]) for index in range(len(edge_stream.names))]
    indices = _indices_of(network, names)
    pairs, is_matrix = indices[ends], "matrix" in edge_stream.format
    if network.kind == BIPARTITE and edge_stream.is_edge_list:  # both modes may count from 1
        seconds = labels.match([SECOND_MODE_PREFIX + name for name in names], network.names)
        pairs[:, 1] = np.where(seconds >= 0, seconds, indices)[ends[:, 1]]
        indices[ends[pairs[:, 1] >= 0, 1]] = 0
        indices[ends[pairs[:, 0] < 0, 0]] = -1
    if (indices < 0).any():
        raise InputError(
            f"{names[int(np.argmin(indices))]!r}, in {what}, is not a node. "
            + (
                "Label the matrix's rows and columns with the nodes' names."
                if is_matrix
                else "List every node in the node table."
            )
        )
    weights = np.concatenate(
        [
            [],
            *(np.ones(len(each.ends)) if each.weights is None else each.weights for each in pieces),
        ]
    )
    if (is_code := gap_codes(np.append(weights, 0))[0]).any():
        one, two = (network.names[node] for node in pairs[np.argmax(is_code)])
        raise InputError(f"Between {one!r} and {two!r}, {what} has a code for a gap. Fill it in.")
    network.notes.extend(note for note in edge_stream.notes if "adjacency matrix" not in note)
    network.facts.extend(f"in {what}, {fact}" for fact in edge_stream.facts)
    if is_matrix and len(names) < network.size:
        network.notes.append(
            f"{edge_stream.source} lacks {network.size - len(names):,} of the nodes, whose entries "
            "were taken to be 0."
        )
    if is_matrix and labels.is_counter(names) and (np.diff(indices) < 0).any():
        network.notes.append(
            f"{edge_stream.source}: row 2 was taken for the node {names[1]!r}, and so on, "
            "and not for the second in the node table. Label the matrix to be sure."
        )
    return pairs, weights


def dyad_covariate(network: Network, name: str, given: Any) -> Floats:
    """A matrix over the nodes. An array is in their order, and anything else is matched by name."""
    size, what = network.size, f"the edge covariate {name!r}"
    if size > _LARGEST_MATRIX:
        raise InputError(f"edgecov takes networks of at most {_LARGEST_MATRIX:,} nodes.")
    matrix = np.zeros((size, size))
    given = given.toarray() if hasattr(given, "toarray") else given
    if isinstance(given, np.ndarray) and given.dtype.kind in "biuf":
        shape = int(network.tails.sum()), int(network.heads.sum())
        if given.shape not in (shape, matrix.shape):
            raise InputError(f"The shape of {what} must be {shape}, not {given.shape}.")
        matrix[np.ix_(network.tails, network.heads) if given.shape == shape else ...] = given
    else:
        pairs, weights = listed_pairs(network, given, what, ANY_WEIGHT + name)
        if network.kind != DIRECTED:
            matrix[pairs[:, 1], pairs[:, 0]] = weights
        matrix[pairs[:, 0], pairs[:, 1]] = weights
        if (is_lost := np.isfinite(weights) & (matrix[pairs[:, 0], pairs[:, 1]] != weights)).any():
            one, two = (network.names[node] for node in pairs[np.argmax(is_lost)])
            raise InputError(f"Between {one!r} and {two!r}, {what} has two values. Choose one.")
    np.fill_diagonal(matrix, 0)
    faults = {"is not a finite number": ~np.isfinite(matrix)}
    if not network.has_arcs:
        faults["differs by direction, in an undirected network"] = ~np.isclose(
            matrix, matrix.T, 1e-9, 0
        )
    for fault, indices in faults.items():
        if indices.any():
            one, two = (network.names[node] for node in np.argwhere(indices)[0])
            raise InputError(f"Between {one!r} and {two!r}, {what} {fault}. Correct it.")
    return matrix
