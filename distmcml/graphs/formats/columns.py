"""Which columns of a table of edges hold the ends and the weight."""

import re
from collections.abc import Sequence

from distmcml.errors import InputError
from distmcml.files.pairs import END_NAMES, WEIGHT_NAMES
from distmcml.graphs.listing import ANY_WEIGHT, NO_WEIGHT

_ROW_NAMES = ("edge", "edgeid", "tieid", "linkid", "index", "row", "rowid", "unnamed0")


def plain(heading: str) -> str:
    """`Node_1` and `node 1` are the same heading."""
    return re.sub(r"[\W_]", "", heading.lower())


def named_ends(headings: Sequence[str]) -> tuple[int, int] | None:
    """The columns whose headings are a well-known pair, such as `from` and `to_id`."""
    stems = [re.sub(r"(?<=.)(node)?(id|name)?$", "", plain(h), count=1) for h in headings]
    for first, second in END_NAMES:
        # Start and end are as often times as nodes.
        if first in stems and second in stems and (first != "start" or stems[0] == first):
            return stems.index(first), stems.index(second)
    return None


def find_ends(source: str, headings: Sequence[str], notes: list[str]) -> tuple[int, int]:
    """Failing a well-known pair, the first two columns that have a heading, other than an index."""
    if ends := named_ends(headings):
        return ends
    named = [place for place, heading in enumerate(headings) if heading]
    if len(named) < 2:
        raise InputError(f"{source} needs two columns of node names, such as source and target.")
    others = [place for place in named if plain(headings[place]) not in WEIGHT_NAMES]
    if len(others) > 2:
        first, second = named[1:3] if plain(headings[named[0]]) in _ROW_NAMES else named[:2]
        notes.append(
            f"{source}: each row was read as an edge between its {headings[first]!r} and its "
            f"{headings[second]!r}. To choose other columns, call them source and target."
        )
        return first, second
    return named[0], named[1]


def find_weight(
    source: str, headings: Sequence[str], wanted: str | None, ends: Sequence[int] = ()
) -> int | None:
    if wanted == NO_WEIGHT:
        return None
    lowered = [str(heading).lower() for heading in headings]
    known_place = next((lowered.index(name) for name in WEIGHT_NAMES if name in lowered), None)
    if wanted is None or (wanted == ANY_WEIGHT and known_place is not None):
        return known_place
    if wanted == ANY_WEIGHT:
        others = [place for place, name in enumerate(lowered) if name and place not in ends]
        if len(others) > 1:
            raise InputError(
                f"{source} has several columns of values. Call the one meant 'weight'."
            )
        return others[0] if others else None
    if wanted.lower() not in lowered:
        known = ", ".join(repr(heading) for heading in headings if heading) or "none"
        raise InputError(f"{source} has no edge column {wanted!r}. Those that it has: {known}.")
    return lowered.index(wanted.lower())
