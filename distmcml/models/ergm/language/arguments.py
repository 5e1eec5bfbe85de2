"""What a term is given: the network, and checked readings of its arguments."""

import difflib
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from distmcml.arrays import Array, Floats
from distmcml.errors import InputError
from distmcml.files.values import find_name
from distmcml.formulas.terms import MAX_COLUMNS
from distmcml.graphs.attributes import Attribute
from distmcml.models.ergm.census import IN, OUT, TOTAL
from distmcml.models.ergm.language import node_values
from distmcml.models.ergm.language.expressions import (
    AsIs,
    Collapsed,
    Evaluator,
    ExpressionError,
    Ranked,
    RFormula,
    as_argument,
    as_tuple,
    positions,
)
from distmcml.models.ergm.language.formula import CALL, NAME, Node, as_r_text, compact
from distmcml.models.ergm.network import Network
from distmcml.models.ergm.parts import Statistic

# The default of an argument for which NULL means something else.
ABSENT: Any = object()


def suggest(name: str, known: Iterable[str]) -> str:
    lowered = {other.lower(): other for other in known}
    close = difflib.get_close_matches(name.lower(), lowered, 3, 0.5)
    # Of those, the one with the most letters in common, so that swapped letters count for little.
    close.sort(key=lambda guess: -difflib.SequenceMatcher(None, name.lower(), guess).quick_ratio())
    return "".join(f" Did you mean {lowered[guess]!r}?" for guess in close[:1])


class Call(NamedTuple):
    """A term, with the values of its arguments. A vector is a tuple, unless it has one element."""

    name: str
    arguments: tuple[Any, ...] = ()
    keywords: Mapping[str, Any] = {}
    text: str = ""


class Factor(NamedTuple):
    """A categorical attribute. `codes` index the sorted `levels`, and are NaN at unused nodes."""

    name: str
    codes: Floats
    levels: list[str]


@dataclass(frozen=True)
class Context:
    """What a term's builder is given: the network, the edge covariates and the call.

    Attributes
    ----------
    build : callable
        Gives the statistics of a formula in a context, for the operators.
    own : mapping
        The user's terms.
    bindings : mapping
        The variables of the loops that the term is in.
    is_nested : bool
        Whether it is inside an operator.
    is_per_network : bool
        Whether a function such as `mean` is to see one network of a collection at a time.
    """

    network: Network
    covariates: Mapping[str, Any]
    build: Callable[["Context", Node], list[Statistic]]
    own: Mapping[str, Any] = field(default_factory=dict)
    call: Call = field(default_factory=lambda: Call(""))
    bindings: Mapping[str, Any] = field(default_factory=dict)
    is_nested: bool = False
    is_per_network: bool = False

    @contextmanager
    def explaining(self) -> Iterator[None]:
        try:
            yield
        except ExpressionError as error:
            raise self.fail(str(error)) from None

    def value(self, node: Node) -> Any:
        """Of an expression that uses no attribute."""
        with self.explaining():
            return as_argument(Evaluator(self.bindings).value(node))

    def for_term(self, node: Node) -> "Context":
        named = replace(self, call=Call(node.value, text=node.text))
        if node.kind not in (NAME, CALL):
            raise InputError(f"The formula needs a term, such as edges, at {node.text[:30]!r}.")
        keywords = {name: named.value(each) for name, each in node.keywords.items()}
        arguments = tuple(map(named.value, node.operands))
        return replace(self, call=Call(node.value, arguments, keywords, node.text))

    def formula(self, name: str, value: Any) -> RFormula:
        if not isinstance(value, RFormula):
            raise self.fail(f"{name} must be a formula, which begins with a tilde, as ~edges does.")
        return value

    def inner(self, formula: Any, **changes: Any) -> list[Statistic]:
        """The statistics of an operator's formula. `changes` are to the context's attributes."""
        own = replace(self, **{"is_nested": True, **changes})
        return self.build(own, self.formula("its argument", formula).right)

    def among(self, end: str) -> Array:
        """Which nodes can be at that end of an edge."""
        network = self.network
        return {OUT: network.tails, IN: network.heads, TOTAL: np.ones(network.size, bool)}[end]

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

    def choice(self, name: str, value: Any, options: Iterable[str]) -> str:
        """R lets it be cut short."""
        options = list(options)
        fitting = [each for each in options if isinstance(value, str) and each.startswith(value)]
        if not isinstance(value, str) or (value not in options and len(fitting) != 1):
            raise self.fail(f"{name} must be one of {', '.join(options)}, not {as_r_text(value)}.")
        return value if value in options else fitting[0]

    def wholes(self, name: str, values: Any, least: int = 0) -> list[int]:
        numbers = [self.number(name, value, least) for value in as_tuple(values)]
        if not numbers or any(number % 1 for number in numbers):
            raise self.fail(f"{name} must be whole numbers, such as 2 or 1:3.")
        self.require_few(len(numbers))
        return [int(number) for number in numbers]

    def require_few(self, count: int) -> None:
        if count > MAX_COLUMNS:
            raise self.fail(f"there would be {count:,} statistics, and the limit is {MAX_COLUMNS}.")

    def _attribute(self, name: Any, among: Array, may_have_gaps: bool = False) -> Attribute:
        attributes = self.network.attributes
        if not isinstance(name, str):
            raise self.fail(
                f"the attribute must be a name in quotes or an expression such as ~log(x), not "
                f"{as_r_text(name)}."
            )
        if (found := find_name(name, attributes)) is None:
            listed = f"The nodes have {', '.join(attributes)}." if attributes else ""
            raise self.fail(
                f"there is no attribute {name!r}.{suggest(name, attributes)} "
                + (listed or "The nodes have none: give a table of them with --nodes.")
            )
        attribute = attributes[found]
        if (missing := np.isnan(attribute.values) & among).any() and not may_have_gaps:
            if attribute.fault:
                raise self.fail(attribute.fault)
            raise self.fail(
                f"node {self.network.label(int(np.argmax(missing)))} has no value in the column "
                f"{name!r} ({missing.sum():,} gap(s) in all). Fill the gaps, or remove those nodes."
            )
        return attribute

    def evaluate(self, node: Node, among: Array) -> list[tuple[str, Attribute]]:
        """The named columns that an expression of the attributes has at the nodes `among`."""
        network = self.network
        may_have_gaps = any(each.value == "is.na" for each in node.walk())

        def read(name: str, is_optional: bool) -> Attribute | None:
            if is_optional and name not in network.attributes:
                return None
            return self._attribute(name, among, may_have_gaps)

        # As in R, a function such as mean sees both modes, unless one has no values.
        used = [
            network.attributes.get(find_name(str(x.value), network.attributes) or "")
            for x in node.walk()
            if x.kind == NAME
        ]
        seen = among | (not any(np.isnan(each.values).any() for each in used if each))
        with self.explaining():
            found = node_values.evaluate(
                node, network, seen, read, self.bindings, self.is_per_network
            )
        for name, column in found:
            if (is_bad := ~np.isfinite(column.values) & among).any():
                raise self.fail(
                    f"{name} has no finite value at node {network.label(int(np.argmax(is_bad)))}."
                )
        return found

    def _columns(self, given: Any, among: Array) -> list[tuple[str, Attribute]]:
        """Those that an argument such as `attr` stands for, with their names."""
        if isinstance(given, Collapsed):
            found = self.factor(given.attribute, among, is_remembered=False)
            rare = _ranked(found, Ranked(False, given.number))
            labels = [given.into if k in rare else text for k, text in enumerate(found.levels)]
            texts = np.array([*labels, None], object)[
                np.nan_to_num(found.codes, nan=-1).astype(int)
            ]
            return [(found.name, node_values.from_labels(texts))]
        if isinstance(given, AsIs) and len(given) in (among.sum(), len(among)):
            return [("", node_values.as_attribute(np.array(given), among))]
        columns = []
        for each in as_tuple(given) or (None,):
            if isinstance(each, RFormula) and each.right.kind != NAME:
                columns += self.evaluate(each.right, among)
            else:
                name: Any = compact(each.right) if isinstance(each, RFormula) else each
                columns.append((name, self._attribute(name, among)))
        return columns

    def quantities(self, given: Any, among: Array) -> list[tuple[str, Floats]]:
        """Named columns, which are 0 at the nodes that are not `among` those that count."""
        columns = self._columns(given, among)
        for name, each in columns:
            if each.labels is not None or not np.isfinite(each.values[among]).all():
                raise self.fail(
                    f"the attribute {name!r} must be finite numbers. "
                    + (each.fault or "For categories, use nodefactor or nodematch.")
                )
        return [(name, np.where(among, each.values, 0)) for name, each in columns]

    def quantity(self, given: Any, among: Array) -> tuple[str, Floats]:
        if len(found := self.quantities(given, among)) > 1:
            raise self.fail("the attribute must be a single column.")
        return found[0]

    def factor(self, given: Any, among: Array, is_remembered: bool = True) -> Factor:
        """Several attributes give their combinations."""
        names, attributes = zip(*self._columns(given, among), strict=True)
        rows = np.column_stack([attribute.values[among] for attribute in attributes])
        distinct, indices = np.unique(rows, axis=0, return_inverse=True)
        texts = [".".join(map(Attribute.text, attributes, row)) for row in distinct.tolist()]
        order = list(range(len(texts)))
        if len(attributes) > 1 or attributes[0].labels is not None:
            # R sorts by the locale, in which case only breaks ties.
            order.sort(key=lambda index: (texts[index].casefold(), texts[index].swapcase()))
        name, levels = ".".join(names), [texts[index] for index in order]
        modes = np.unique(self.network.is_second[among]).tolist()
        # A collapsed attribute has the name of the whole one, but other levels.
        key = f"{name} {modes}" + (f" {given[1:]}" if isinstance(given, Collapsed) else "")
        memory = self.network.levels if is_remembered and name else {}
        if (known := memory.setdefault(key, levels)) != levels:
            levels = list(dict.fromkeys([*known, *levels]))
            positions = {level: index for index, level in enumerate(levels)}
            ranks = np.array([positions[text] for text in texts])
        else:
            ranks = np.argsort(order)
        codes = np.full(len(among), np.nan)
        codes[among] = ranks[indices.ravel()]
        return Factor(name, codes, levels)

    def choose(self, levels: Factor | Sequence[str], wanted: Any) -> list[int]:
        """Pick levels as R does: all, by name, by place from 1, by exclusion, by their frequency or
        by an expression."""
        factor = levels if isinstance(levels, Factor) else Factor("", np.zeros(0), list(levels))
        texts = factor.levels
        if isinstance(wanted, Ranked):
            # Other nodes may have other frequencies, but must keep the fit's choice.
            key = f"{wanted} of {factor.name} {texts}"
            return list(self.network.memory.setdefault(key, _ranked(factor, wanted)))
        with self.explaining():
            if isinstance(wanted, RFormula):
                typed = node_values.vector(node_values.from_labels(np.array(texts, object)))
                codes = factor.codes[~np.isnan(factor.codes)].astype(int)
                names = {".": typed, ".levels": typed, ".attr": typed[codes], **self.bindings}
                wanted = as_argument(Evaluator(names).value(wanted.right))
            if wanted is None:
                return list(range(len(texts)))
            values = as_tuple(wanted)
            if not isinstance(wanted, AsIs) and not all(isinstance(x, str) for x in values):
                return positions(wanted, len(texts))
        for text in map(as_r_text, values):
            if text not in texts:
                raise self.fail(f"there is no level {text!r}.{suggest(text, texts)}")
        return [texts.index(as_r_text(value)) for value in values]

    def indicators(self, factor: Factor, wanted: Any) -> list[tuple[str, Floats]]:
        """Each chosen level, and 1 at the nodes that have it."""
        indices = self.choose(factor, wanted)
        self.require_few(len(indices))
        return [(factor.levels[index], (factor.codes == index) * 1.0) for index in indices]

    def matches(self, factor: Factor, diff: Any, wanted: Any) -> list[tuple[str, Floats]]:
        """The ending of each statistic's name, and codes that are NaN where a match does not
        count. With `diff`, each chosen level has its own."""
        if self.flag("diff", diff):
            chosen = self.indicators(factor, wanted)
            return [(f"{factor.name}.{level}", np.where(x, 0, np.nan)) for level, x in chosen]
        is_kept = np.isin(factor.codes, self.choose(factor, wanted))
        return [(factor.name, np.where(is_kept, factor.codes, np.nan))]

    def merged(self, attr: Any, wanted: Any) -> tuple[str, Floats]:
        """An attribute's name and codes. As in R, the levels that are not chosen count as one."""
        ((name, codes),) = self.matches(self.factor(attr, self.among(TOTAL)), False, wanted)
        return name, np.nan_to_num(codes + 1)


def _ranked(factor: Factor, wanted: Ranked) -> list[int]:
    """Of two levels that are as frequent, the later counts as the larger."""
    codes = factor.codes[~np.isnan(factor.codes)].astype(int)
    sizes = np.bincount(codes, minlength=len(factor.levels))
    chosen = np.argsort(sizes, kind="stable")[:: -1 if wanted.is_largest else 1][: wanted.number]
    return np.flatnonzero(np.isin(np.arange(len(sizes)), chosen) != wanted.is_negated).tolist()


def newer(current: Any, default: Any, old: Any) -> Any:
    """An argument such as `levels`, unless it is absent and an `old` one such as `keep` is not."""
    return current if current is not ABSENT else default if old is None else old


def excluding(context: Context, current: Any, base: Any, default: Any = -1.0) -> Any:
    """Likewise for `base`, which says what to leave out."""
    if current is not ABSENT or base is None:
        return newer(current, default, None)
    return tuple(-float(k) for k in context.wholes("base", base) if k) or None
