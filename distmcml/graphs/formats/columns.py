"""What each column of a table of edges is for."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from distmcml.errors import InputError
from distmcml.files.account import some, unused
from distmcml.files.ends import WEIGHT_NAMES, find_ends, named_ends
from distmcml.files.labels import plain
from distmcml.graphs.edge_stream import ANY_WEIGHT, NO_WEIGHT, ReadOptions
from distmcml.graphs.formats.dyads import Indicator, find_indicator

# Columns that tell several networks apart.
_LAYERS = ("relation", "relationship", "relationtype", "interaction", "layer", "network", "graph")
_WAVES = ("wave", "draw", "period", "replicate", "simulation")


class Roles(NamedTuple):
    """The columns, counted from 0, that hold an edge's ends, weight and indicator.

    `facts` go into the account of what was read.
    """

    first: int
    second: int
    weight: int | None
    indicator: Indicator | None
    facts: list[str]


def find_weight(
    source: str, headings: Sequence[str], wanted: str | None, ends: Sequence[int] = ()
) -> int | None:
    if wanted == NO_WEIGHT:
        return None
    lowered = [str(heading).lower() for heading in headings]
    known_index = next((lowered.index(name) for name in WEIGHT_NAMES if name in lowered), None)
    if wanted is None:
        return known_index
    if wanted.startswith(ANY_WEIGHT):
        if (own := wanted[1:].lower()) and own in lowered and lowered.index(own) not in ends:
            return lowered.index(own)
        if known_index is not None:
            return known_index
        others = [index for index, name in enumerate(lowered) if name and index not in ends]
        if len(others) > 1:
            raise InputError(
                f"{source} has several columns of values. Call the one meant 'weight'."
            )
        return others[0] if others else None
    if wanted.lower() not in lowered:
        known = ", ".join(repr(heading) for heading in headings if heading) or "none"
        raise InputError(f"{source} has no edge column {wanted!r}. Those that it has: {known}.")
    return lowered.index(wanted.lower())


def _require_no_nominations(
    source: str, headings: Sequence[str], sample: Sequence[Sequence[str]]
) -> None:
    """A survey has a row for each person, and columns such as friend1, friend2 and friend3."""
    stems = Counter(stem for name in headings if (stem := name.rstrip("0123456789")) != name)
    stem = max(stems, key=stems.__getitem__, default="")
    own = [k for k, name in enumerate(headings) if stem and name.startswith(stem)]
    chosen = {cell for k in own for cell in sample[k]} - {"", "0", "NA"}
    people = (set(cells) for k, cells in enumerate(sample) if k not in own and headings[k])
    if len(own) > 2 and any(
        2 * len(chosen & each) > len(each) == len(sample[0]) for each in people
    ):
        raise InputError(
            f"{source} has each node's choices side by side, in {some(headings[k] for k in own)}. "
            "Give a row for each tie, with the columns source and target."
        )


def find_roles(
    source: str,
    headings: Sequence[str],
    sample: Sequence[Sequence[str]],
    options: ReadOptions,
    notes: list[str],
) -> Roles:
    """`sample` has the first cells of each column."""
    if not named_ends(headings):
        _require_no_nominations(source, headings, sample)
    first, second = find_ends(source, headings, sample, notes)
    is_binary = [sum(map(cells.count, "01")) > 0.8 * len(cells) for cells in sample]
    if is_binary[second] and sum(is_binary) > 2 and not named_ends(headings) and len(sample[0]) > 3:
        raise InputError(
            f"{source} looks like a matrix of ties, but is not one. That has one line of headings, "
            "one column of names, and a number in every other cell. If it lists edges, call two "
            "columns source and target."
        )
    weight = find_weight(source, headings, options.weight, (first, second))
    others = [index for index, name in enumerate(headings) if name and index not in (first, second)]
    indicator = find_indicator(headings, sample, others, weight, options.weight)
    facts = [f"the ends are {headings[first]!r} and {headings[second]!r}"]
    if indicator and indicator.column == weight and indicator.is_worded:
        weight = None
    elif weight is not None:
        facts.append(f"the weights are {headings[weight]!r}")
    left = [k for k in others if k != weight and not (indicator and k == indicator.column)]
    for index in left:
        if plain(headings[index]) in (*_LAYERS, *_WAVES) and len(set(sample[index])) > 1:
            notes.append(
                f"{source}: the rows of every {headings[index]!r} "
                f"({some(sorted(set(sample[index])))}) were merged into one network. For one of "
                "them, keep only its rows. An ERGM takes them all, with --networks or --waves."
            )
    facts += unused("edge column", (headings[index] for index in left))
    return Roles(first, second, weight, indicator, facts)
