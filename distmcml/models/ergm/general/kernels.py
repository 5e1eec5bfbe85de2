"""The general sampler's compiled loops: taking steps, and finding the effects of given changes."""

import math
from typing import Any, NamedTuple

import numpy as np

from distmcml.arrays import Floats, Integers
from distmcml.compiled import helper, inline, kernel, noalloc
from distmcml.intrinsics import quick_bits, to_uniform
from distmcml.models.ergm.general.graphs import (
    Graphs,
    Terms,
    all_have_room,
    class_of,
    empty_graphs,
    foresee,
    set_value,
    settle,
    view_of,
    weigh,
)
from distmcml.models.ergm.general.moves import Moves, propose
from distmcml.models.ergm.lists import EDGES, u
from distmcml.models.ergm.valued import value_of

# As a new value: 1 where there is no tie, and 0 where there is one.
TOGGLE = -1


class Penalty(NamedTuple):
    """The factor exp(-scale·|rows @ t - centres|²). `scales` has one for all steps, or for each."""

    rows: Floats
    centres: Floats
    scales: Floats


@noalloc
def _change_each(terms: Terms, graphs: Graphs, changes: Integers, keeps: bool, out: Floats) -> None:
    """`out`, if it has rows, gets the statistics after each change if that is kept, or else what it
    would add to them."""
    lists = view_of(terms, graphs, 0)
    foresee(terms, graphs)
    settle(graphs, True)
    for row in range(len(changes)):
        tail, head, new = (
            np.int64(changes[row, 0]),
            np.int64(changes[row, 1]),
            np.int64(changes[row, 2]),
        )
        old = value_of(lists, graphs.values, tail, head)
        new = np.int64(old == 0) if new == TOGGLE else new
        weigh(terms, graphs, tail, head, old, new, keeps)
        foresee(terms, graphs)
        for slot in range(out.shape[1] * (len(out) > 0)):
            # A sum's rounding error would hide that a change is the same at another dyad.
            exact = (
                graphs.after[slot] - graphs.now[slot]
                if len(terms.functions)
                else graphs.change[slot]
            )
            out[row, slot] = graphs.after[slot] if keeps else exact
        settle(graphs, keeps)


@helper
def _build(terms: Terms, ties: Integers, more: int) -> Graphs:
    graphs = empty_graphs(terms, 2 * (len(ties) + len(terms.initial) + more) + 8)
    _change_each(terms, graphs, ties, True, np.empty((0, 0)))
    return graphs


@helper
def _ties_of(graphs: Graphs) -> Integers:
    ties, edges = np.empty((graphs.totals[0, EDGES], 3), np.int32), graphs.edges[0]
    for index in range(len(ties)):
        ties[index, 0], ties[index, 1] = edges[4 * index], edges[4 * index + 1]
        ties[index, 2] = graphs.values[edges[4 * index + 2]]
    return ties


@inline
def _penalty_rise(graphs: Graphs, penalty: Penalty) -> float:
    rise = 0.0
    for row in range(len(penalty.centres)):
        before = after = -penalty.centres[row]
        for slot in range(penalty.rows.shape[1]):
            before += penalty.rows[row, slot] * graphs.now[slot]
            after += penalty.rows[row, slot] * graphs.after[slot]
        rise += (after - before) * (after + before)
    return rise


@inline
def _dyadic_log_ratio(terms: Terms, graphs: Graphs, count: int, eta: Floats) -> float:
    """What a swap adds to the log density by the dyadic parts of the network itself."""
    move, measures, total = graphs.move, terms.measures, 0.0
    for row in range(count):
        which = u(class_of(terms, move[row, 0], move[row, 1]))
        for index in range(len(measures)):
            if measures[index, 0] < len(eta) and not measures[index, 1]:
                sign = move[row, 2] - move[row, 3]
                total += sign * eta[u(measures[index, 0])] * terms.rows[which, index]
    return total


@noalloc
def _take_step(
    terms: Terms,
    graphs: Graphs,
    moves: Moves,
    fixed: int,
    eta: Floats,
    penalty: Penalty,
    scale: float,
    state: Any,
    trials: Floats,
) -> Any:
    """If `trials` has a row for each proposal, none is accepted. Each row that has a move gets its
    change statistics, and then its ratio of proposal probabilities."""
    lists, move = view_of(terms, graphs, 0), graphs.move
    for proposal in range(moves.proposals):
        state, count, ratio = propose(terms, graphs, lists, moves, fixed, state)
        if not count:
            continue
        state, bits = quick_bits(state)
        drawn, log_ratio = to_uniform(bits), 0.0
        if moves.held and not len(trials):
            # A swap is costly to weigh, so its dyadic part is tested first. If it passes, the same
            # random number is again uniform.
            log_ratio = -_dyadic_log_ratio(terms, graphs, count, eta)
            first = ratio * math.exp(-log_ratio)
            if drawn >= first:
                continue
            drawn, ratio = drawn / min(first, 1.0), 1.0
        for row in range(count):
            tail, head, new, old = move[row, 0], move[row, 1], move[row, 2], move[row, 3]
            weigh(terms, graphs, tail, head, old, new, row < count - 1)
        foresee(terms, graphs)
        log_ratio += terms.reference[u(move[0, 2])] - terms.reference[u(move[0, 3])]
        for slot in range(len(eta)):
            log_ratio += eta[slot] * (graphs.after[slot] - graphs.now[slot])
        is_kept = drawn < ratio * math.exp(log_ratio - scale * _penalty_rise(graphs, penalty))
        if len(trials):
            for slot in range(len(eta)):
                trials[proposal, slot] = graphs.after[slot] - graphs.now[slot]
            trials[proposal, len(eta)], is_kept = ratio, False
        # Either the last dyad is set too, or the others are put back.
        for row in range(count - 1, count - 2, -1) if is_kept else range(count - 2, -1, -1):
            new, old = move[row, 3 - is_kept], move[row, 2 + is_kept]
            set_value(terms, graphs, move[row, 0], move[row, 1], old, new)
        settle(graphs, is_kept)
        if lists.totals[EDGES] > moves.most_edges:
            break
    return state


@kernel
def advance(
    terms: Terms,
    moves: Moves,
    etas: Floats,
    penalty: Penalty,
    ties: Integers,
    bounds: Integers,
    seeds: Any,
    is_per_replica: bool,
    out: Floats,
    trials: Floats,
) -> list[Integers]:
    """Take steps, and return each replica's new ties: their tails, heads and values.

    A replica's fixed ties must come first. `out` has the shape (replicas, steps, columns). `etas`
    has one row for all; or one for each step or, with `is_per_replica`, for each replica.
    """
    found, more = [], moves.proposals * (3 if moves.held else 1)
    for replica in range(len(seeds)):
        own, state, fixed = ties[bounds[replica] : bounds[replica + 1]], seeds[replica], 0
        while fixed < len(own) and not moves.chances[class_of(terms, own[fixed, 0], own[fixed, 1])]:
            fixed += 1
        graphs = _build(terms, own, more)
        for step in range(out.shape[1]):
            if not all_have_room(terms, graphs, more):
                graphs = _build(terms, _ties_of(graphs), more)
            if graphs.totals[0, EDGES] <= moves.most_edges:
                eta = etas[min(replica if is_per_replica else step, len(etas) - 1)]
                scale = penalty.scales[min(step, len(penalty.scales) - 1)]
                state = _take_step(terms, graphs, moves, fixed, eta, penalty, scale, state, trials)
            for slot in range(out.shape[2]):
                out[replica, step, slot] = graphs.now[slot]
        found.append(_ties_of(graphs))
    return found


@kernel
def try_changes(
    terms: Terms, ties: Integers, changes: Integers, keeps: bool, room: int, out: Floats
) -> None:
    """Row 0 of `out` gets the statistics of `ties`, and the others are as in `_change_each`.

    Each change has a tail, a head and a new value. At most `room` dyads may gain a tie.
    """
    graphs = _build(terms, ties, room)
    for slot in range(out.shape[1]):
        out[0, slot] = graphs.now[slot]
    _change_each(terms, graphs, changes, keeps, out[1:])
