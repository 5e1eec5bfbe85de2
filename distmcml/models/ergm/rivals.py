"""Sets of dyads which, once filled, may stay so: a node's row, column or star, and cliques."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from distmcml.arrays import Array, Floats, Integers
from distmcml.models.ergm.network import DIRECTED, Network
from distmcml.models.sampler import RIVAL_UNITS

# The log-odds of dyads, given a graph's other edges: (edges, dyads) -> one for each dyad.
LogOdds = Callable[[Integers, Integers], Floats]

_PARTNERS = 8
_CLIQUE_SIZES = 6, 12, 24, 48
# A set whose edges are less likely than this, even when it is full, will not stay so. One
# that has fallen to this density has not.
LEAST_DENSITY = 0.3


class GraphRival(NamedTuple):
    """The data with these `dyads` filled. It stands for exp(`log_copies`) sets of its kind."""

    dyads: Integers
    log_copies: float


def entropy_bound(edges: int, dyads: int) -> float:
    """The most entropy that so many dyads can have, if so many are edges on average."""
    return -sum(count * math.log(count / dyads) for count in (edges, dyads - edges) if count)


def _pairs(ones: Integers, others: Integers) -> Integers:
    return np.column_stack([np.repeat(ones, len(others)), np.tile(others, len(ones))])


def _ranked(network: Network, log_odds: LogOdds, end: int) -> Integers:
    """The nodes at that end of dyads, from the one whose row seems the likeliest to fill."""
    own, others = map(np.flatnonzero, (network.tails, network.heads)[:: 1 - 2 * end])
    partners = np.random.default_rng(0).permutation(others)[:_PARTNERS]
    pairs = _pairs(own, partners)[:, :: 1 - 2 * end]
    if network.collection:  # each node's partners are those that follow it in its own network
        places = own[:, None] + 1 + np.arange(len(partners))
        firsts, sizes = (
            network.network_of.searchsorted(network.network_of[own]),
            network.by_network(),
        )
        ends = firsts[:, None] + (places - firsts[:, None]) % sizes[
            network.network_of[own], None
        ].astype(int)
        pairs = np.column_stack([np.repeat(own, len(partners)), ends.ravel()])[:, :: 1 - 2 * end]
    is_dyad, scores = network.is_dyad(*network.pairs(network.keys(pairs)).T), np.zeros(len(pairs))
    is_dyad &= network.tails[pairs[:, 0]]
    scores[is_dyad] = log_odds(network.edges, pairs[is_dyad])
    means = scores.reshape(len(own), -1).sum(axis=1)
    means /= np.maximum(is_dyad.reshape(len(own), -1).sum(axis=1), 1)
    ends = network.edges[:, end] if network.has_arcs else network.edges.ravel()
    room = np.bincount(network.network_of[others], minlength=network.network_count)
    is_open = 2 * np.bincount(ends, minlength=network.size)[own] < room[network.network_of[own]]
    return own[is_open][np.argsort(-means[is_open], kind="stable")]


def _is_reciprocated(network: Network, log_odds: LogOdds, row: Integers) -> bool:
    """Whether filling this row makes the arcs back much likelier."""
    back = network.dyads_of(row[:, ::-1])[:_PARTNERS]
    filled = network.dyads_of(np.vstack([network.edges, back[:, ::-1]]))
    return bool((log_odds(filled, back) - log_odds(network.edges, back)).sum() > len(back) / 2)


def _families(network: Network, log_odds: LogOdds) -> Iterator[list[tuple[Integers, int]]]:
    """Lists of growing sets, each with the number of nodes whose choice defines it."""
    nodes, senders = np.arange(network.size), _ranked(network, log_odds, 0)
    rows = [(_pairs(senders[:units], nodes), units) for units in RIVAL_UNITS]
    yield rows
    if network.has_arcs:
        receivers = _ranked(network, log_odds, 1)
        yield [(_pairs(nodes, receivers[:units]), units) for units in RIVAL_UNITS]
    if network.kind == DIRECTED and _is_reciprocated(network, log_odds, rows[0][0]):
        yield [(np.vstack([pairs, pairs[:, ::-1]]), units) for pairs, units in rows]
    if len(senders):
        is_near = network.network_of == network.network_of[senders[0]]
        heads = np.setdiff1d(np.flatnonzero(network.heads & is_near), senders[:1])
        near = heads[
            np.argsort(-log_odds(network.edges, _pairs(senders[:1], heads)), kind="stable")
        ]
        for size in (size for size in _CLIQUE_SIZES if size <= len(near)):
            tails = senders[:size] if network.is_second.any() else senders[:1]
            members = np.union1d(tails, near[: size - 1])
            yield [(_pairs(members, members), len(members))]


def find_rivals(
    network: Network, log_odds: LogOdds, most_edges: int, is_free: Callable[[Integers], Array]
) -> list[GraphRival]:
    """The sets of each kind that seem the likeliest, if their edges would hold each other up."""
    rivals = []
    for family in _families(network, log_odds):
        for pairs, chosen in family:
            dyads = network.dyads_of(pairs)
            dyads = dyads[is_free(dyads)]
            if not 0 < len(dyads) <= most_edges or chosen > network.size:
                break
            edges = network.dyads_of(np.vstack([network.edges, dyads]))
            logs = log_odds(edges, dyads[:: 1 + len(dyads) // 64])
            if np.exp(-np.logaddexp(0, -logs)).mean() < LEAST_DENSITY:
                break
            rivals.append(GraphRival(dyads, math.log(math.comb(network.size, chosen))))
    return rivals
