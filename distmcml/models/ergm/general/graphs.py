"""A network with the graphs that its operators derive, and what a dyad's new value does to them."""

from typing import NamedTuple

import numpy as np

from distmcml.arrays import Array, Floats, Integers
from distmcml.compiled import helper, inline, noalloc
from distmcml.models.ergm.change_functions import call_at
from distmcml.models.ergm.counts import partner_change
from distmcml.models.ergm.derived import BOTH, SINGLE, THRESHOLD, apply
from distmcml.models.ergm.lists import (
    AdjacencyLists,
    add_edge,
    clear,
    edge_id,
    forget_edge,
    has_room,
    hide_edge,
    pool_size,
    remove_edge,
    restore_edge,
    u,
)
from distmcml.models.ergm.valued import valued_change

# The columns of `Terms.views`.
PARENT, RULE, TRANSFORM, NODES, INWARD, FIRST_PART, LAST_PART = range(7)
# The most dyads that one move changes.
LONGEST_MOVE = 6


class Terms(NamedTuple):
    """A formula, as the general kernels read it.

    A *view* is a binary graph: view 0 has the network's ties, and the others are derived from an
    earlier one. A *slot* is a column of the formula, or an argument of a nonlinear part. Dyads that
    no term tells apart form a *class*.

    Attributes
    ----------
    row_starts, columns, classes : ndarray
        A pair's class is classes[row_starts[tail] + columns[head]], or -1 if it is no dyad.
    effects : ndarray, shape (classes, views)
        1 or -1 if a tie in a view's parent adds or removes one there, and twice that if its ends
        are swapped. Otherwise 0.
    rows, measures : ndarray, shapes (classes, dyadic parts) and (dyadic parts, 3)
        Each dyadic part's value; and its slot, view and row of `transforms`.
    transforms, reference : ndarray
        Functions of a dyad's value, and the log of the reference measure.
    views, nodes, initial : ndarray
        A row for each view; its number for each node; and the view, tail and head of each tie that
        is there when the network has none.
    parts, weights, codes : ndarray
        For the other parts: the slot, the address of the change function (0 for shared partners) or
        the kind of valued term, and the range of its codes; and a weight for each network. The
        valued ones come before those of view 0.
    functions, numbers : ndarray
        For each nonlinear part: its slot, function, and two arguments' slots; and its factor, and
        the number that stands for a second slot of -1.
    origin : ndarray, shape (slots,)
        The sum of each slot's other parts, for the empty network.
    """

    row_starts: Integers
    columns: Integers
    classes: Integers
    network_of: Integers
    effects: Integers
    rows: Floats
    measures: Integers
    transforms: Floats
    reference: Floats
    views: Integers
    nodes: Integers
    initial: Integers
    parts: Integers
    weights: Floats
    codes: Floats
    functions: Integers
    numbers: Floats
    origin: Floats


class Graphs(NamedTuple):
    """One replica. The first six are those of `AdjacencyLists`, all but `ids` with a row a view.

    Attributes
    ----------
    values : ndarray
        Those of view 0's edges, by their ids.
    linear, now : ndarray, shape (slots,)
        The statistics without their nonlinear parts, and with them.
    change, after : ndarray, shape (slots,)
        What a move would add to `linear`, and make of `now`.
    turns : ndarray, shape (views, 3)
        What the last dyad does to each view: 1, 0 or -1 ties, and their tail and head.
    move : ndarray, shape (LONGEST_MOVE, 4)
        The tail, head, new value and old value of each dyad of a move.
    """

    heads: Integers
    pool: Integers
    edges: Integers
    positions: Integers
    ids: Integers
    totals: Integers
    values: Integers
    linear: Floats
    now: Floats
    change: Floats
    after: Floats
    turns: Integers
    move: Array


_apply = inline(apply)


@inline
def view_of(terms: Terms, graphs: Graphs, view: int) -> AdjacencyLists:
    """Only for functions that count no references."""
    row = u(view)
    return AdjacencyLists(
        terms.views[row, NODES],
        terms.views[row, INWARD],
        graphs.heads[row],
        graphs.pool[row],
        graphs.edges[row],
        graphs.positions[row],
        graphs.ids,
        graphs.totals[row],
    )


@inline
def class_of(terms: Terms, tail: int, head: int) -> int:
    return terms.classes[u(terms.row_starts[u(tail)] + terms.columns[u(head)])]


@inline
def _route(terms: Terms, graphs: Graphs, tail: int, head: int, old: int, new: int) -> None:
    """Fill `turns`."""
    turns, which = graphs.turns, u(class_of(terms, tail, head))
    if not terms.views[0, INWARD] and tail > head:
        tail, head = head, tail
    turns[0, 0], turns[0, 1], turns[0, 2] = (new > 0) - (old > 0), tail, head
    for view in range(1, len(turns)):
        effect, parent = terms.effects[which, view], u(terms.views[view, PARENT])
        turn, rule = turns[parent, 0] * ((effect > 0) - (effect < 0)), terms.views[view, RULE]
        if rule == THRESHOLD:
            test = terms.transforms[u(terms.views[view, TRANSFORM])]
            turn = int(test[u(new)] - test[u(old)]) * (effect != 0)
        elif turn and rule != SINGLE:
            source = view_of(terms, graphs, parent)
            turn *= (edge_id(source, turns[parent, 2], turns[parent, 1]) >= 0) == (rule == BOTH)
        swap = abs(effect) >> 1
        turns[view, 0] = turn
        turns[view, 1 + swap], turns[view, 2 - swap] = (
            terms.nodes[view, tail],
            terms.nodes[view, head],
        )


@inline
def weigh(
    terms: Terms, graphs: Graphs, tail: int, head: int, old: int, new: int, sets: bool
) -> None:
    """Add to `graphs.change` what the dyad's new value adds to the linear statistics. With `sets`,
    it then has that value."""
    _route(terms, graphs, tail, head, old, new)
    turns, change, parts = graphs.turns, graphs.change, terms.parts
    which, network = u(class_of(terms, tail, head)), u(terms.network_of[u(tail)])
    for index in range(len(terms.measures)):
        view, row = terms.measures[index, 1], u(terms.measures[index, 2])
        times = (
            turns[u(view), 0]
            if view
            else terms.transforms[row, u(new)] - terms.transforms[row, u(old)]
        )
        change[u(terms.measures[index, 0])] += times * terms.rows[which, index]
    for part in range(terms.views[0, FIRST_PART]):
        codes, lists = terms.codes[parts[part, 2] : parts[part, 3]], view_of(terms, graphs, 0)
        gain = valued_change(parts[part, 1], lists, graphs.values, codes, (tail, head, old, new))
        change[u(parts[part, 0])] += terms.weights[part, network] * gain
    for view in range(len(turns)):
        first, last, turn = (
            terms.views[view, FIRST_PART],
            terms.views[view, LAST_PART],
            turns[view, 0],
        )
        if not turn or (first == last and not sets):
            continue
        lists, one, two, identity = view_of(terms, graphs, view), turns[view, 1], turns[view, 2], -1
        if turn < 0:
            identity = np.int64(edge_id(lists, one, two))  # type: ignore[assignment]
            hide_edge(lists, one, two)
        for part in range(first, last):
            weight, address = terms.weights[u(part), network], parts[u(part), 1]
            if weight:
                codes = terms.codes[parts[u(part), 2] : parts[u(part), 3]]
                gain = (
                    call_at(address, lists, one, two, codes)
                    if address
                    else partner_change(lists, one, two, codes)
                )
                change[u(parts[u(part), 0])] += turn * weight * gain
        if turn > 0 and sets:
            add_edge(lists, one, two)
        elif turn < 0 and sets:
            forget_edge(lists, identity)
        elif turn < 0:
            restore_edge(lists, one, two, identity)
    if sets and new:
        graphs.values[u(edge_id(view_of(terms, graphs, 0), tail, head))] = new


@inline
def set_value(terms: Terms, graphs: Graphs, tail: int, head: int, old: int, new: int) -> None:
    """In every view. The statistics are left as they are."""
    _route(terms, graphs, tail, head, old, new)
    turns = graphs.turns
    for view in range(len(turns)):
        lists, one, two = view_of(terms, graphs, view), turns[view, 1], turns[view, 2]
        if turns[view, 0] > 0:
            add_edge(lists, one, two)
        elif turns[view, 0] < 0:
            remove_edge(lists, one, two, edge_id(lists, one, two))
    if new:
        graphs.values[u(edge_id(view_of(terms, graphs, 0), tail, head))] = new


@inline
def foresee(terms: Terms, graphs: Graphs) -> None:
    """Fill `graphs.after`."""
    after, functions = graphs.after, terms.functions
    for slot in range(len(after)):
        after[slot] = graphs.linear[slot] + graphs.change[slot]
    for row in range(len(functions)):
        second = after[functions[row, 3]] if functions[row, 3] >= 0 else terms.numbers[row, 1]
        value = _apply(functions[row, 1], after[functions[row, 2]], second)
        after[functions[row, 0]] += terms.numbers[row, 0] * value


@inline
def settle(graphs: Graphs, is_kept: bool) -> None:
    """End a move, after `foresee`."""
    for slot in range(len(graphs.now)):
        if is_kept:
            graphs.linear[slot] += graphs.change[slot]
            graphs.now[slot] = graphs.after[slot]
        graphs.change[slot] = 0


@noalloc
def all_have_room(terms: Terms, graphs: Graphs, more: int) -> bool:
    found = True
    for view in range(len(terms.views)):
        found &= has_room(view_of(terms, graphs, view), more)
    return found


@noalloc
def _begin(terms: Terms, graphs: Graphs) -> None:
    for view in range(len(terms.views)):
        lists = terms.views[view, NODES] + terms.views[view, INWARD]
        graphs.totals[view, 2] = clear(graphs.heads[view], graphs.pool[view], lists)
    initial = terms.initial
    for row in range(len(initial)):
        add_edge(view_of(terms, graphs, initial[row, 0]), initial[row, 1], initial[row, 2])


@helper
def empty_graphs(terms: Terms, room: int) -> Graphs:
    """The empty network, with space for `room` edges in each view."""
    views, count, slots = len(terms.views), 2 * len(terms.columns), len(terms.origin)
    graphs = Graphs(
        np.empty((views, 4 * count), np.int32),
        np.empty((views, pool_size(count, room)), np.int32),
        np.empty((views, 4 * room), np.int32),
        np.empty((views, room), np.int32),
        np.empty(0, np.int32),
        np.zeros((views, 3), np.int64),
        np.empty(room, np.int32),
        terms.origin.copy(),
        np.zeros(slots),
        np.zeros(slots),
        np.zeros(slots),
        np.zeros((views, 3), np.int64),
        np.zeros((LONGEST_MOVE, 4), np.int64),
    )
    _begin(terms, graphs)
    return graphs
