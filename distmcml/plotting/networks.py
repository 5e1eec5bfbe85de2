"""Drawings of networks."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from distmcml.arrays import Floats, Integers
from distmcml.plotting.figure import GREY, INK, Panel, Sized, label

# A drawing of more would be a blot, and take minutes.
MOST_NODES = 1500
_LARGEST_BY_DISTANCE = 300


def _component_layout(graph: Any) -> Floats:
    """Within the unit disc, in the order of the graph's nodes."""
    import networkx

    if len(graph) <= _LARGEST_BY_DISTANCE:
        found = networkx.kamada_kawai_layout(graph)
    else:
        found = networkx.spring_layout(graph, seed=0)
    return np.array([found[node] for node in graph])


def _positions(edges: Integers, size: int) -> Floats:
    """Each component gets a square whose area follows its size, on shelves from the largest
    down."""
    import networkx

    graph: Any = networkx.empty_graph(size)
    graph.add_edges_from(edges.tolist())
    parts = sorted(networkx.connected_components(graph), key=len, reverse=True)
    positions, width = np.zeros((size, 2)), max(len(parts[0]) ** 0.5, 1.05 * size**0.5)
    left = top = height = 0.0
    for nodes in parts:
        side, own = len(nodes) ** 0.5 * (1 if len(nodes) > 1 else 0.6), graph.subgraph(nodes)
        if left + side > width:
            left, top, height = 0.0, top - height, 0.0
        inner = _component_layout(own) * (side - 0.5) / 2 if len(nodes) > 1 else 0
        positions[list(own)] = np.array([left + side / 2, top - side / 2]) + inner
        left, height = left + side, max(height, side)
    return positions


def _draw(
    title: str,
    edges: Integers,
    size: int,
    name: str,
    groups: Sequence[str],
    has_key: bool,
    axes: Any,
) -> None:
    from matplotlib.collections import LineCollection

    positions, alpha = _positions(edges, size), min(0.8, 20 / (1 + len(edges)) ** 0.5)
    axes.add_collection(
        LineCollection(list(positions[edges]), colors=GREY, linewidths=0.5, alpha=alpha)
    )
    levels = sorted(set(groups), key=lambda level: (len(level) * level.isdecimal(), level))
    for index, level in enumerate(levels or [""]):
        own = positions[np.array(groups) == level] if levels else positions
        style = {"color": f"C{index}" if levels else INK, "linewidths": 0, "zorder": 2}
        axes.scatter(*own.T, np.clip(2000 / size, 3, 40), label=f" {label(level)}", **style)
    axes.set(title=f"{title}: {len(edges):,} ties", aspect="equal")
    axes.set_axis_off()
    if levels and has_key:
        axes.legend(
            title=label(name),
            frameon=False,
            fontsize="small",
            loc="center left",
            bbox_to_anchor=(1, 0.5),
        )


def networks(
    graphs: Mapping[str, Integers], size: int, name: str, groups: Sequence[str]
) -> list[Panel]:
    """On the same nodes, which are coloured by their `groups`, if any. Directions are not shown."""
    return [
        Sized(partial(_draw, title, edges, size, name, groups, index == len(graphs)), height=3.6)
        for index, (title, edges) in enumerate(graphs.items(), 1)
    ]
