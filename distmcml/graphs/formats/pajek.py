"""Pajek's networks: numbered vertices, and then arcs and edges as pairs, lists or a matrix."""

import re

import numpy as np

from distmcml.errors import InputError
from distmcml.graphs.attributes import Attribute
from distmcml.graphs.formats.matrices import list_matrix
from distmcml.graphs.listing import Choices, EdgeCollector, Listing, require_plausible, to_weight

_SECTIONS = ("vertices", "arcs", "edges", "arcslist", "edgeslist", "matrix")
_WORD = re.compile(r'"([^"]*)"|(\S+)')


def to_index(word: str, count: int, where: str) -> int:
    """A node's place, from its number."""
    if not (word.isascii() and word.isdigit() and len(word) < 12 and 1 <= int(word) <= count):
        raise InputError(f"{where}: {word[:40]!r} is not a node's number, from 1 to {count}.")
    return int(word) - 1


def _add_ties(ties: EdgeCollector, section: str, words: list[str], count: int, where: str) -> None:
    is_arc, is_list = section.startswith("arcs"), section.endswith("list")
    if words[0].endswith(":"):  # the number of a relation
        words = words[1:]
    if len(words) < (1 if is_list else 2):
        raise InputError(f"{where}: an edge needs the numbers of two nodes.")
    first = to_index(words[0], count, where)
    # Words that follow the weight, or stand in its place, say how the line is drawn.
    has_weight = not is_list and len(words) > 2 and not words[2][:1].isalpha()
    weight = to_weight(words[2], where) if has_weight else None
    for word in words[1:] if is_list else words[1:2]:
        ties.add(first, to_index(word, count, where), weight, is_arc)


def read_pajek(source: str, text: str, choices: Choices, notes: list[str]) -> Listing:
    section, count, first_mode = "", -1, 0
    labels: dict[int, str] = {}
    ties, entries = EdgeCollector(), []
    for number, line in enumerate(text.split("\n"), 1):
        where, words = f"{source}, line {number}", [a or b for a, b in _WORD.findall(line)]
        if not words or line.lstrip().startswith("%"):
            continue
        if line.lstrip().startswith("*"):
            section = words[0][1:].lower()
            if count >= 0 and section in ("network", "partition", "vector", "permutation"):
                notes.append(f"{where}: only the first network of the project was read.")
                break
            if section == "vertices" and count < 0:
                count = require_plausible(source, number, [*words, ""][1], "nodes")
                first_mode = to_index(words[2], count, where) + 1 if words[2:] else 0
            elif section != "network" and (section not in _SECTIONS[1:] or count < 0):
                raise InputError(f"{where}: {words[0][:40]!r} does not belong here.")
        elif section == "vertices":
            labels[to_index(words[0], count, where)] = words[min(1, len(words) - 1)]
        elif section == "matrix":
            entries += [to_weight(word, where) for word in words]
        else:
            _add_ties(ties, section, words, count, where)
    if count < 0:
        raise InputError(f"{source} has no line *Vertices.")

    names = [labels.get(node) or str(node + 1) for node in range(count)]
    if len(set(names)) < count:
        notes.append(f"{source}: some labels are repeated, so nodes are named by their numbers.")
        names = [str(node + 1) for node in range(count)]
    if entries:
        shape = (first_mode, count - first_mode) if first_mode else (count, count)
        if len(entries) != shape[0] * shape[1]:
            raise InputError(
                f"{source}: the matrix has {len(entries)} entries, not {shape[0]} x {shape[1]}."
            )
        listing = list_matrix(source, "Pajek", np.reshape(entries, shape), names)
    else:
        listing = ties.fill(Listing(source=source, format="Pajek", names=names))
    if first_mode:
        listing.attributes["mode"] = Attribute(1.0 + (np.arange(count) >= first_mode))
    listing.notes += notes
    return listing
