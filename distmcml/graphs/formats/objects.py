"""Graphs that a program already holds. No library is imported to recognise its objects."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from distmcml.errors import InputError
from distmcml.files.account import unused
from distmcml.files.ends import named_ends
from distmcml.files.read_matrix import matrix_of_table
from distmcml.files.read_table import columns_of, is_table
from distmcml.graphs import attributes
from distmcml.graphs.edge_stream import EdgeCollector, EdgeStream, ReadOptions, to_weight
from distmcml.graphs.formats import columns, matrices, tables
from distmcml.graphs.formats.adjacency_table import list_best

SOURCE = "The graph"


def list_records(
    source: str,
    kind: str,
    nodes: Mapping[Any, Mapping[str, Any]],
    edges: Sequence[tuple[Any, Any, Mapping[str, Any], bool, str]],
    options: ReadOptions,
) -> EdgeStream:
    """From nodes' attributes, and each edge's ends, attributes, directedness and location."""
    position = {node: index for index, node in enumerate(nodes)}
    keys = list(dict.fromkeys(key for edge in edges for key in edge[2]))
    column = columns.find_weight(source, keys, options.weight)
    collector = EdgeCollector()
    for first, second, record, is_arc, where in edges:
        for end in (first, second):
            if end not in position:
                raise InputError(f"{where}: the edge's end {end!r} is not one of the nodes.")
        weight = None if column is None else record.get(keys[column])
        weight = None if weight is None else to_weight(weight, where)
        collector.add(position[first], position[second], weight, is_arc)
    edge_stream = EdgeStream(source=source, format=kind, names=list(nodes))
    edge_stream.attributes = attributes.from_records(
        source, list(nodes.values()), edge_stream.notes
    )
    edge_stream.facts += [f"the weights are {keys[column]!r}"] if column is not None else []
    if column is not None and (lacking := sum(x[2].get(keys[column]) is None for x in edges)):
        edge_stream.notes.append(
            f"{source}: {lacking:,} edge(s) lack {keys[column]!r}, taken as 1."
        )
    left = [str(key) for position, key in enumerate(keys) if position != column]
    edge_stream.facts += unused("edge attribute", left)
    return collector.fill(edge_stream)


def _list_networkx(graph: Any, options: ReadOptions) -> EdgeStream:
    is_arc = graph.is_directed()
    edges: list[Any] = [(*edge, is_arc, SOURCE) for edge in graph.edges(data=True)]
    return list_records(SOURCE, "networkx", dict(graph.nodes(data=True)), edges, options)


def _list_igraph(graph: Any, options: ReadOptions) -> EdgeStream:
    is_arc = graph.is_directed()
    nodes = {node.index: node.attributes() for node in graph.vs}
    edges: Any = [(*edge.tuple, edge.attributes(), is_arc, SOURCE) for edge in graph.es]
    edge_stream = list_records(SOURCE, "igraph", nodes, edges, options)
    if "name" in graph.vs.attributes() and len(set(graph.vs["name"])) == len(nodes):
        edge_stream.names = graph.vs["name"]
    return edge_stream


def _list_rows(rows: Any, options: ReadOptions, source: str) -> EdgeStream:
    if isinstance(rows, np.ndarray):
        parts = list(rows.T) if rows.ndim == 2 else []
    else:
        rows = list(rows)
        if rows and hasattr(rows[0], "is_multigraph"):
            raise InputError(
                "Give one graph. For an ERGM of several, stack their edges in one table with a "
                "column that says which is which, and name that as networks= or waves=."
            )
        is_even = all(isinstance(row, tuple | list | np.ndarray) for row in rows)
        parts = list(zip(*rows, strict=True)) if is_even and len({*map(len, rows)}) == 1 else []
    if len(parts) not in (2, 3):
        raise InputError(
            f"{source}: edges must be rows of two node names and perhaps a weight, all alike."
        )
    table = dict(zip(("source", "target", "weight"), parts, strict=False))
    return tables.list_table(source, table, options)


def _is_adjacency(array: Any, two_mode: bool) -> bool:
    """Rows of two or three numbers could be edges too."""
    if array.ndim != 2 or array.dtype.kind not in "biuf":
        return False
    if two_mode and (array.shape[1] > 3 or (len(array) > 2 and np.isin(array, (0, 1)).all())):
        return True
    return len(array) == array.shape[1] and (len(array) > 3 or not array.diagonal().any())


def list_object(graph: Any, options: ReadOptions, source: str) -> EdgeStream:
    if hasattr(graph, "is_multigraph"):
        return _list_networkx(graph, options)
    if hasattr(graph, "get_edgelist"):
        return _list_igraph(graph, options)
    is_array = isinstance(graph, np.ndarray) and _is_adjacency(graph, options.two_mode)
    if is_array or hasattr(graph, "tocsr"):
        return matrices.list_array(source, "matrix", graph, 0, options.two_mode)
    if isinstance(graph, Mapping) and not named_ends(list(map(str, graph))):
        raise InputError(
            "A mapping must have the columns 'source' and 'target'. For lists of neighbours, give "
            "[(a, b) for a in lists for b in lists[a]], or a Crawl."
        )
    if is_table(graph):
        if not named_ends([str(key) for key, _ in columns_of(graph)]):
            matrix = matrix_of_table(graph, source)
            if matrix and (edge_stream := list_best([matrix], options)):
                heads = list(graph.columns) if hasattr(graph, "index") else []
                if len(heads) == len(edge_stream.names) and heads == list(graph.index):
                    edge_stream.names = heads  # as the objects that they are, rather than as text
                return edge_stream
        return tables.list_table(source, graph, options)
    if isinstance(graph, Iterable) and not isinstance(graph, bytes):
        return _list_rows(graph, options, source)
    raise InputError(
        "A graph is a file, a networkx or igraph graph, a square matrix, or a table or list of "
        f"edges, not {type(graph).__name__}."
        + (" Wrap a function in a Crawl." if callable(graph) else "")
    )
