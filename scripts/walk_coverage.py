"""How often a walk's stated 95% region holds the true means, and the steps that it takes.

    .venv/bin/python scripts/walk_coverage.py [--seeds N] [--data FOLDER] [--crawl] [CASE ...]

Prints a Markdown table. It exits with 1 if a coverage is outside 93-97% (a range that is widened by
the binomial error below 1,000 seeds), or if the mean steps are over twice those that the exact
covariance calls for. The true values come from networkx and SciPy.
"""

import argparse
import itertools
import math
import sys
from functools import cache, partial
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
from studies import ONE_THREAD, is_near_level, over_seeds
from networks import steps_per_effective_draw, town, two_communities
from scipy import io

import distmcml

LEVEL = 0.95


def magnolia(data):
    graph = nx.from_pandas_edgelist(pd.read_csv(data / "networks/faux.magnolia.high.edges.csv"))
    table = pd.read_csv(data / "networks/faux.magnolia.high.nodes.csv", index_col="id")
    nx.set_node_attributes(graph, table.to_dict("index"))
    return graph, "degree,clustering,Grade,Sex=F,Race=White"


def nyu(data):
    content = io.loadmat(data / "social/facebook100/NYU9.mat")
    graph = nx.from_scipy_sparse_array(content["A"])
    for node, codes in enumerate(content["local_info"].tolist()):
        graph.nodes[node].update(gender=codes[1], major=codes[2])
    return graph, "degree,clustering,gender=1,major=209"


def bipartite(_):
    graph = nx.bipartite.random_graph(300, 900, 0.01, seed=1)
    return graph, "degree,degree=2,bipartite"


CASES = {
    "town": lambda _: (town(2000), "degree,clustering,age,side=north"),
    "bipartite": bipartite,
    "bottleneck": lambda _: (two_communities(20, 30), "degree,far"),
    "magnolia": magnolia,
    "nyu": nyu,
}
NEED_DATA = ("magnolia", "nyu")


def values_at_nodes(graph, adjacency, feature):
    name, _, level = feature.partition("=")
    degrees = adjacency.sum(axis=1)
    if name == "clustering":
        blocks = (adjacency[first : first + 1000] for first in range(0, len(degrees), 1000))
        closed = np.concatenate([((rows @ adjacency) * rows).sum(axis=1) for rows in blocks])
        return closed / np.maximum(degrees * (degrees - 1), 1)
    values = degrees if name == "degree" else np.array([graph.nodes[v][name] for v in graph])
    return values.astype(str) == level if level else values


@cache
def build(case, data):
    """The largest component twice over, the features, and their values at its nodes."""
    whole, features = CASES[case](data)
    graph = whole.subgraph(max(nx.connected_components(whole), key=len)).copy()
    adjacency = nx.to_scipy_sparse_array(graph, weight=None)
    columns = [values_at_nodes(graph, adjacency, feature) for feature in features.split(",")]
    return graph, distmcml.read_graph(graph), features, adjacency, np.column_stack(columns) * 1.0


def one_walk(case, data, is_crawl, eps, walk, seed):
    graph, stored, features, _, values = build(case, data)
    if is_crawl:
        start = list(graph)[np.random.default_rng(seed).integers(len(graph))]
        stored = distmcml.Crawl(lambda node: (list(graph[node]), graph.nodes[node]), [start])
    result = distmcml.walk(stored, features, walk=walk, eps=eps, seed=seed, **ONE_THREAD)
    if not result.converged:
        return [math.nan] * (3 + values.shape[1])
    truth, (low, high) = values.mean(axis=0), result.conf_int(1 - LEVEL).T
    covered = result.mc_region(1 - LEVEL).contains(truth)
    return [covered, result.stop.draws, result.burn_in, *((low <= truth) & (truth <= high))]


def exact_steps(case, data, walk, eps):
    """The non-backtracking walk is held to the simple walk's figure, which bounds its own."""
    *_, adjacency, values = build(case, data)
    cost = steps_per_effective_draw(adjacency, values, "mh" if walk == "mh" else "srw")
    return cost * distmcml.precision.minimum_ess(values.shape[1], eps)


def study(case, walk, given):
    """Prints a row, and says whether it meets the targets."""
    build(case, given.data)  # before the fork, so that it is built once
    rows = over_seeds(
        partial(one_walk, case, given.data, given.crawl, given.eps, walk), given.seeds
    )
    if not len(rows):
        print(f"| {case} | {walk} | 0 | | | | | | |", flush=True)
        return False
    region, steps, burn_in, *intervals = rows.mean(axis=0)
    exact = exact_steps(case, given.data, walk, given.eps)
    print(
        f"| {case} | {walk} | {len(rows)} | {region:.1%} | {min(intervals):.1%} to "
        f"{max(intervals):.1%} | {steps:,.0f} | {steps / exact:.2f} "
        f"| {rows[:, 1].max() / exact:.2f} | {burn_in:,.0f} |",
        flush=True,
    )
    return is_near_level(region, len(rows)) and steps <= 2 * exact


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--seeds", type=int, default=1000)
    parser.add_argument("--eps", type=float, default=0.05)
    parser.add_argument("--walks", default="nb,srw,mh")
    parser.add_argument("--crawl", action="store_true", help="from one node, chosen at random")
    parser.add_argument("--data", type=Path, help="the folder with networks/ and social/")
    given = parser.parse_args()
    cases = given.cases or [case for case in CASES if given.data or case not in NEED_DATA]
    print(
        "| Graph | Walk | Converged | Region | Intervals | Mean steps | ÷ exact | Most | Burn-in |"
    )
    print("|---" * 9 + "|")
    pairs = itertools.product(cases, given.walks.split(","))
    return 0 if min([study(case, walk, given) for case, walk in pairs]) else 1


if __name__ == "__main__":
    sys.exit(main())
