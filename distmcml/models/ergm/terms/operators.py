"""The operators, which make terms of other terms. Arguments are named as in ergm."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from distmcml.arrays import Array, Floats, Integers
from distmcml.models.ergm import derived
from distmcml.models.ergm.census import IN, OUT, TOTAL
from distmcml.models.ergm.derived import Derivation, dyads_where, filtered, nonlinear, placed_on
from distmcml.models.ergm.language.arguments import Context
from distmcml.models.ergm.language.expressions import COMPARISONS, RFormula, as_tuple, positions
from distmcml.models.ergm.language.formula import NAME, Node, as_r_text, compact
from distmcml.models.ergm.network import BIPARTITE, Network
from distmcml.models.ergm.parts import DyadicTerm, Statistic, combination
from distmcml.models.ergm.terms.attribute import nodematch, product
from distmcml.models.ergm.terms.structural import symmetrised

_LOG_OF_ZERO = -(2.0**26)
_RULES = {"weak": "weak", "max": "weak", "strong": "strong", "min": "strong"}


def _on(
    context: Context, derivation: Derivation, formula: Any, prefix: str, **changes: Any
) -> list[Statistic]:
    found = context.inner(formula, network=derivation.network.without_past(), **changes)
    change = partial(placed_on, derivation)
    return [each.mapped(lambda name: f"{prefix}~{name}", change) for each in found]


def _compared(sign: str, limit: float, values: Floats) -> Any:
    return COMPARISONS[sign](values, limit)


def filter_of(context: Context, node: Node) -> DyadicTerm:
    """1 at the dyads where a dyad-independent term is not 0, or passes a comparison."""
    node, sign, limit = node.bare(), "!=", 0.0
    if node.is_operator("!", operands=1):
        return dyads_where(partial(_compared, "==", 0), filter_of(context, node.operands[0]))
    if node.is_operator("&", "|"):
        both = [filter_of(context, each) for each in node.operands]
        return dyads_where(partial(_compared, ">", float(node.value == "&")), *both)
    if node.is_operator(*COMPARISONS):
        sign, limit = node.value, context.number("the limit", context.value(node.operands[1]))
        node = node.operands[0]
    found = context.inner(RFormula(None, node))
    if len(found) != 1 or not found[0].is_independent:
        raise context.fail("the filter must be one dyad-independent term with one statistic.")
    return dyads_where(partial(_compared, sign, limit), *found[0].parts)


def with_filter(context: Context, /, formula: Any, filter: Any) -> list[Statistic]:
    node = context.formula("filter", filter).right
    return _on(
        context, filtered(context.network, filter_of(context, node)), formula, f"F({compact(node)})"
    )


def with_matches(context: Context, /, formula: Any, attrname: Any) -> list[Statistic]:
    (alike,) = nodematch(context, attrname)
    effect: Any = alike.parts[0]
    prefix = f"NodematchFilter({alike.name.removeprefix('nodematch.')})"
    return _on(context, filtered(context.network, effect), formula, prefix)


def _members(context: Context, node: Node, end: str) -> Array:
    """The nodes that an expression picks out, by truths or by places."""
    network, among = context.network, context.among(end)
    if not any(each.kind == NAME and each.value not in context.bindings for each in node.walk()):
        wanted, found = context.value(node), np.zeros(network.size, bool)
        for index in range(network.network_count):
            own = np.flatnonzero(among & (network.network_of == index))
            with context.explaining():
                found[own[positions(wanted, len(own))]] = True
        return found
    (_, column), *rest = context.evaluate(node, among)
    if rest or not column.truths:
        raise context.fail("the nodes must be chosen by a condition, such as ~Grade > 9.")
    return np.asarray((column.values == 1) & among)


def _subnetwork(network: Network, nodes: Integers, key: str) -> Network:
    collection = network.collection
    return replace(
        network,
        names=[network.names[node] for node in nodes.tolist()],
        is_second=network.is_second[nodes],
        edges=network.edges[:0],
        unknown=network.edges[:0],
        attributes={k: replace(x, values=x.values[nodes]) for k, x in network.attributes.items()},
        collection=collection and collection._replace(of_nodes=collection.of_nodes[nodes]),
        levels=network.memory.setdefault(f"levels in {key}", {}),
        memory=network.memory.setdefault(key, {}),
    )


class _Restricted(Mapping[str, Any]):
    """Edge covariates, for some of the nodes."""

    def __init__(self, whole: Mapping[str, Any], nodes: Integers) -> None:
        self._whole, self._nodes = whole, nodes

    def __getitem__(self, name: str) -> Any:
        matrix, places = self._whole[name]
        return matrix, places[self._nodes]

    def __iter__(self) -> Any:
        return iter(self._whole)

    def __len__(self) -> int:
        return len(self._whole)


def on_subgraph(context: Context, /, formula: Any, attrs: Any) -> list[Statistic]:
    network, (left, right) = context.network, context.formula("attrs", attrs)
    ends = (OUT, IN) if network.kind == BIPARTITE else (TOTAL, TOTAL)
    tails, heads = _members(context, left or right, ends[0]), _members(context, right, ends[1])
    is_one_set = bool((tails == heads).all())
    if not is_one_set and (tails & heads).any():
        raise context.fail("the two sets of nodes must be the same, or have no node in common.")
    if not (tails.any() and heads.any()) or (tails | heads).sum() < 2:
        raise context.fail("too few nodes are chosen to have a tie.")
    prefix = f"S({','.join(compact(side) for side in (left, right) if side)})"
    own = _subnetwork(network, nodes := np.flatnonzero(tails | heads), prefix)
    own = own if is_one_set else replace(own, kind=BIPARTITE, is_second=heads[nodes])
    numbers = np.where(tails | heads, np.cumsum(tails | heads) - 1, -1)
    covariates = _Restricted(context.covariates, nodes)
    return _on(
        context, Derivation(network, own, nodes=numbers), formula, prefix, covariates=covariates
    )


def _in_order(sign: int, tails: Integers, heads: Integers) -> Floats:
    return np.asarray(sign * (heads - tails) > 0, float)


def symmetrize(context: Context, /, formula: Any, rule: Any = "weak") -> list[Statistic]:
    network, rule = context.network, context.choice("rule", rule, [*_RULES, "upper", "lower"])
    derivation = symmetrised(network, _RULES.get(rule) == "strong")
    if rule not in _RULES:
        half = partial(_in_order, 1 if rule == "upper" else -1)
        effect = DyadicTerm.of(half, np.arange(float(network.size)))
        derivation = replace(derivation, rule=derived.SINGLE, effect=effect)
    return _on(context, derivation, formula, f"Symmetrize({rule})")


def _plain(context: Context, formula: Any) -> list[Statistic]:
    found = context.inner(formula)
    if any(each.curve or each.is_offset for each in found):
        raise context.fail("its terms must have fixed decays, and be no offsets.")
    return found


def _loadings(context: Context, left: Node | None, count: int, presets: tuple[str, str]) -> Floats:
    """The matrix that the left side of a formula stands for."""
    given = 1.0 if left is None else context.value(left)
    if isinstance(given, str):
        return np.full(
            (1, count),
            1 if context.choice("the left side", given, presets) == presets[0] else 1 / count,
        )
    if not isinstance(given, np.ndarray):
        numbers = [context.number("a weight", each) for each in as_tuple(given)]
        given = np.diag(numbers * count if len(numbers) == 1 else numbers)
    if given.dtype == object or given.shape[1] != count or not np.isfinite(given).all():
        raise context.fail(f"the left side must have a number for each of {count} statistics.")
    return np.asarray(given, float)


def _combined(
    label: str,
    presets: tuple[str, str],
    join: Callable[[list[tuple[float, Statistic]]], Any],
    context: Context,
    formulas: Any,
    names: Any,
) -> list[Statistic]:
    """`join` makes the parts of one statistic from its terms, each with a weight."""
    blocks = []
    for formula in (context.formula("each part", x) for x in as_tuple(formulas) or [None]):
        found = _plain(context, formula)
        matrix = _loadings(context, formula.left, len(found), presets)
        blocks.append([list(zip(row, found, strict=True)) for row in matrix.tolist()])
    count, texts = len(blocks[0]), list(map(as_r_text, as_tuple(names)))
    if any(len(block) != count for block in blocks) or len(texts) not in (1, count):
        raise context.fail("its formulas, and its labels, must be for as many statistics.")
    texts = texts if len(texts) == count else [f"{texts[0]}{k + 1}" for k in range(count)]
    rows = [[term for block in blocks for term in block[k] if term[0]] for k in range(count)]
    if not all(rows):
        raise context.fail("a statistic has no weight but 0.")
    return [Statistic(f"{label}~{text}", join(row)) for text, row in zip(texts, rows, strict=True)]


def summed(context: Context, /, formulas: Any, label: Any) -> list[Statistic]:
    return _combined(
        "Sum", ("sum", "mean"), lambda row: combination(*row), context, formulas, label
    )


def _product_of(terms: list[tuple[float, Statistic]]) -> Any:
    found, *rest = (x if power == 1 else nonlinear(derived.POWER, x, power) for power, x in terms)
    for each in rest:
        found = nonlinear(derived.PRODUCT, found, each)
    return found.parts


def multiplied(context: Context, /, formulas: Any, label: Any) -> list[Statistic]:
    return _combined("Prod", ("prod", "geomean"), _product_of, context, formulas, label)


def logarithm(context: Context, /, formula: Any, log0: Any = _LOG_OF_ZERO) -> list[Statistic]:
    least = context.number("log0", log0)
    found = _plain(context, formula)
    return [Statistic(f"Log~{x.name}", nonlinear(derived.LOG, x, least).parts) for x in found]


def exponential(context: Context, /, formula: Any) -> list[Statistic]:
    found = _plain(context, formula)
    return [Statistic(f"Exp~{x.name}", nonlinear(derived.EXP, x).parts) for x in found]


def labelled(context: Context, /, formula: Any, label: Any, pos: Any = "(") -> list[Statistic]:
    shapes = {"(": "{1}({0})", "prepend": "{1}{0}", "append": "{0}{1}", "replace": "{1}"}
    shape, found = shapes[context.choice("pos", pos, shapes)], context.inner(formula)
    texts = as_tuple(label)
    if len(texts) not in (1, len(found)) or not all(isinstance(x, str | None) for x in texts):
        raise context.fail(f"label must be one text, or one for each of {len(found)} statistics.")
    return [
        each if text is None else replace(each, name=shape.format(each.name, text))
        for each, text in zip(found, itertools.cycle(texts))
    ]


def repeated(context: Context, /, formula: Any, **loops: Any) -> list[Statistic]:
    found = []
    for values in itertools.product(*map(as_tuple, loops.values())):
        bindings = {**context.bindings, **dict(zip(loops, values, strict=True))}
        found += context.inner(formula, bindings=bindings, is_nested=context.is_nested)
        context.require_few(len(found))
    return found


def grouped(context: Context, /, formula: Any) -> list[Statistic]:
    return context.inner(formula, is_nested=context.is_nested)


def as_offsets(context: Context, found: list[Statistic], which: Any) -> list[Statistic]:
    """`which` picks them out by truths, places or names."""
    chosen = context.choose([each.name for each in found], which)
    if any(found[index].curve for index in chosen):
        raise context.fail("an offset's decay must be fixed.")
    return [
        replace(each.mapped("offset({})".format), is_offset=True) if index in chosen else each
        for index, each in enumerate(found)
    ]


def interactions(
    context: Context, firsts: list[Statistic], seconds: list[Statistic]
) -> list[Statistic]:
    """The first term's statistics vary fastest."""
    dyadic: Any = [*firsts, *seconds]
    if not all(each.is_independent and not each.is_offset for each in dyadic):
        raise context.fail("only dyad-independent terms can interact. For others, use F.")
    if context.network.reference:
        raise context.fail("valued terms cannot interact. Write B(~a:b, 'sum').")
    context.require_few(len(firsts) * len(seconds))
    return [
        Statistic(f"{one.name}:{two.name}", (product(one.parts, two.parts),))
        for two in seconds
        for one in firsts
    ]
