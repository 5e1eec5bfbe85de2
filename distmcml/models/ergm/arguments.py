"""What a term is given: the network, and checked readings of its arguments."""

import difflib
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from distmcml.arrays import Array, Floats
from distmcml.errors import InputError
from distmcml.files.values import find_name
from distmcml.formulas.terms import MAX_COLUMNS
from distmcml.graphs.attributes import Attribute
from distmcml.models.ergm.formula import AsIs, Call, as_tuple
from distmcml.models.ergm.network import Network


def suggest(name: str, known: Iterable[str]) -> str:
    lowered = {other.lower(): other for other in known}
    close = difflib.get_close_matches(name.lower(), lowered, 3, 0.5)
    # Of those, the one with the most letters in common, so that swapped letters count for little.
    close.sort(key=lambda guess: -difflib.SequenceMatcher(None, name.lower(), guess).quick_ratio())
    return "".join(f" Did you mean {lowered[guess]!r}?" for guess in close[:1])


def as_r_text(value: Any) -> str:
    """As R would print it in a name."""
    if isinstance(value, bool):
        return str(value).upper()
    return f"{value:.15g}" if isinstance(value, float) else str(value)


class Factor(NamedTuple):
    """A categorical attribute. `codes` index the sorted `levels`, and are NaN at unused nodes."""

    name: str
    codes: Floats
    levels: list[str]


@dataclass(frozen=True)
class Context:
    """What a term's builder is given: the network, the edge covariates and the call."""

    network: Network
    covariates: Mapping[str, Any]
    call: Call

    @property
    def counts(self) -> Floats:
        """Every degree, or number of shared partners, that there can be."""
        return np.arange(2.0 * self.network.size)

    def fail(self, cause: str) -> InputError:
        return InputError(f"In the term {self.call.text[:100]}, {cause}")

    def number(self, name: str, value: Any, least: float = -math.inf) -> float:
        if not isinstance(value, float) or not math.isfinite(value) or value < least:
            limit = f" of at least {least:g}" if least > -math.inf else ""
            raise self.fail(f"{name} must be a number{limit}, not {as_r_text(value)}.")
        return value

    def flag(self, name: str, value: Any) -> bool:
        if not isinstance(value, bool):
            raise self.fail(f"{name} must be TRUE or FALSE, not {as_r_text(value)}.")
        return value

    def wholes(self, name: str, values: Any, least: int = 0) -> list[int]:
        numbers = [self.number(name, value, least) for value in as_tuple(values)]
        if not numbers or any(number % 1 for number in numbers):
            raise self.fail(f"{name} must be whole numbers, such as 2 or 1:3.")
        self.require_few(len(numbers))
        return [int(number) for number in numbers]

    def require_few(self, count: int) -> None:
        if count > MAX_COLUMNS:
            raise self.fail(f"there would be {count:,} statistics, and the limit is {MAX_COLUMNS}.")

    def _attribute(self, name: Any, among: Array) -> Attribute:
        attributes = self.network.attributes
        if not isinstance(name, str):
            raise self.fail(f"the attribute must be a name in quotes, not {as_r_text(name)}.")
        if (found := find_name(name, attributes)) is None:
            listed = f"The nodes have {', '.join(attributes)}." if attributes else ""
            raise self.fail(
                f"there is no attribute {name!r}.{suggest(name, attributes)} "
                + (listed or "The nodes have none: give a table of them with --nodes.")
            )
        attribute = attributes[found]
        if (missing := np.isnan(attribute.values) & among).any():
            if attribute.fault:
                raise self.fail(attribute.fault)
            raise self.fail(
                f"node {self.network.names[int(np.argmax(missing))]!r} has no value in the column "
                f"{name!r} ({missing.sum():,} gap(s) in all). Fill the gaps, or remove those nodes."
            )
        return attribute

    def numbers(self, name: Any, among: Array) -> Floats:
        """0 at the nodes that are not `among` those that count."""
        attribute = self._attribute(name, among)
        if attribute.labels is not None or not np.isfinite(attribute.values[among]).all():
            raise self.fail(
                f"the attribute {name!r} must be finite numbers. "
                + (attribute.fault or "For categories, use nodefactor or nodematch.")
            )
        return np.where(among, attribute.values, 0)

    def factor(self, names: Any, among: Array) -> Factor:
        """Several attributes give their combinations."""
        attributes = [self._attribute(name, among) for name in as_tuple(names) or [None]]
        rows = np.column_stack([attribute.values[among] for attribute in attributes])
        distinct, indices = np.unique(rows, axis=0, return_inverse=True)
        texts = [".".join(map(Attribute.text, attributes, row)) for row in distinct.tolist()]
        order = list(range(len(texts)))
        if len(attributes) > 1 or attributes[0].labels is not None:
            # R sorts by the locale, in which case only breaks ties.
            order.sort(key=lambda index: (texts[index].casefold(), texts[index].swapcase()))
        name, levels = ".".join(as_tuple(names)), [texts[index] for index in order]
        modes = np.unique(self.network.is_second[among]).tolist()
        if (known := self.network.levels.setdefault(f"{name} {modes}", levels)) != levels:
            levels = list(dict.fromkeys([*known, *levels]))
            positions = {level: index for index, level in enumerate(levels)}
            ranks = np.array([positions[text] for text in texts])
        else:
            ranks = np.argsort(order)
        codes = np.full(len(among), np.nan)
        codes[among] = ranks[indices.ravel()]
        return Factor(name, codes, levels)

    def choose(self, levels: Sequence[str], wanted: Any) -> list[int]:
        """Pick levels as R does: all, by name, by position from 1, or by exclusion."""
        values, indices = as_tuple(wanted), list(range(len(levels)))
        if wanted is None or wanted is True:
            return indices
        if isinstance(wanted, AsIs) or all(isinstance(value, str) for value in values):
            for text in map(as_r_text, values):
                if text not in levels:
                    raise self.fail(f"there is no level {text!r}.{suggest(text, levels)}")
            return [levels.index(as_r_text(value)) for value in values]
        if all(isinstance(value, bool) for value in values):
            return [index for index in indices if values[index % len(values)]]
        numbers = self.wholes("levels", values, least=-len(levels))
        if max(numbers) <= 0:
            return [index for index in indices if -index - 1 not in numbers]
        if min(numbers) < 1 or max(numbers) > len(levels):
            raise self.fail(
                f"levels must be places from 1 to {len(levels)}. For values, write levels=I(...)."
            )
        return [number - 1 for number in numbers]
