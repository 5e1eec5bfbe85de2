"""The operators of several networks and of waves. Arguments are named as in ergm.multi and
tergm."""

import itertools
from functools import partial
from typing import Any

import numpy as np

from distmcml.arrays import Floats, Integers
from distmcml.graphs.attributes import Attribute
from distmcml.models.ergm.derived import (
    Derivation,
    Nonlinear,
    by_membership,
    by_network,
    leaves,
    placed_on,
)
from distmcml.models.ergm.language import node_values
from distmcml.models.ergm.language.arguments import Context, suggest
from distmcml.models.ergm.language.expressions import Columns, RFormula, as_argument, positions
from distmcml.models.ergm.language.formula import CALL, LITERAL, Node, spaced
from distmcml.models.ergm.network import Collection
from distmcml.models.ergm.parts import Statistic

# What a tie does to each operator's graph, at a dyad that had none and at one that had one; and
# whether that graph begins with the ties of the wave before.
_TRANSITIONS = {
    **{"Form": (1, 0, True), "Persist": (0, 1, False), "Diss": (0, 1, False)},
    "Change": (1, -1, True),
}
Regressors = list[tuple[str, Floats]]


def _value(context: Context, collection: Collection, node: Node, rows: Any) -> Any:
    def read(name: str, is_optional: bool) -> Attribute | None:
        known = collection.covariates
        if name not in known and not is_optional:
            raise context.fail(
                f"the networks have no attribute {name!r}.{suggest(name, known)} They have "
                f"{', '.join(known)}, and any column of the nodes that is constant in each."
            )
        return known.get(name)

    memory = context.network.memory.setdefault(f"networks of {context.call.text}", {})
    with context.explaining():
        return node_values.value_at(node, rows, 0, read, context.bindings, memory)


def _products(node: Node) -> list[tuple[Node, ...]]:
    """The terms of a regression's formula, each as the variables that it multiplies."""
    if (node := node.bare()).is_operator("+", "-", "*", ":"):
        left, right = map(_products, node.operands)
        both = [one + two for two in right for one in left]
        rest = [term for term in left if _key(term) not in map(_key, right)]
        return {"+": left + right, "-": rest, "*": left + right + both, ":": both}[node.value]
    return [] if node.kind == LITERAL or node.is_operator("-", operands=1) else [(node,)]


def _key(term: tuple[Node, ...]) -> frozenset[str]:
    return frozenset(map(spaced, term))


def _has_intercept(node: Node) -> bool:
    node = node.bare()
    if node.is_operator("+", "-"):
        is_last = node.operands[1].kind == LITERAL
        is_added = (node.operands[1].value == 1) == (node.value == "+")
        return is_added if is_last else _has_intercept(node.operands[0])
    return not (node[:2] == (LITERAL, 0) or node.is_operator("-", operands=1))


def _coded(context: Context, node: Node, value: Any, count: int) -> tuple[Regressors, bool]:
    """A variable's columns, and whether they are those of all the levels of a factor."""
    name = spaced(node)
    if isinstance(value, Columns):
        return [(f"{name}{k + 1}", x) for k, x in enumerate(value.matrix.T)], False
    values = np.resize(np.asarray(value), count)
    if values.dtype.kind in "fi" and not hasattr(value, "cat"):
        return [(name, values * 1.0)], False
    own = node_values.as_attribute(values, np.ones(count, bool))
    if np.isnan(own.values).any():
        return [(name, own.values)], False
    texts = np.array(list(map(own.text, own.values.tolist())))
    levels = list(own.truths or dict.fromkeys(texts[np.argsort(own.values)].tolist()))
    if hasattr(value, "cat"):
        levels = list(dict.fromkeys(texts[np.argsort(np.asarray(value.cat.codes))].tolist()))
    levels = context.network.levels.setdefault(f"{name} in {context.call.text}", levels)
    if new := set(texts.tolist()) - set(levels):
        raise context.fail(f"the fit has no coefficient for {name} = {min(new)}.")
    return [(name + level, (texts == level) * 1.0) for level in levels], True


def _regressors(context: Context, collection: Collection, node: Node, rows: Any) -> Regressors:
    """The columns of R's model.matrix, with treatment contrasts."""
    if any(each[:2] == (CALL, "offset") for each in node.walk()):
        raise context.fail("an offset among the covariates is not offered. Write offset(N(...)).")
    count = len(rows)
    found: Regressors = [("1", np.ones(count))] * _has_intercept(node)
    present: set[frozenset[str]] = {frozenset()} if found else set()
    for term in sorted({_key(term): term for term in _products(node)}.values(), key=len):
        factors = []
        for each in term:
            columns, is_factor = _coded(
                context, each, _value(context, collection, each, rows), count
            )
            # A first level is left out if the term without this variable stands for it.
            rest = _key(term) - {spaced(each)}
            factors.append(columns[is_factor and rest in present :])
            present |= {rest} if is_factor and not rest else set()
        present.add(_key(term))
        for choice in itertools.product(*factors[::-1]):
            names, own = zip(*choice[::-1], strict=True)
            found.append((":".join(names), np.prod(own, axis=0)))
    for name, values in found:
        if not np.isfinite(values).all():
            label = collection.labels[rows[np.argmin(np.isfinite(values))]]
            raise context.fail(f"{name} has no finite value for {collection.column} {label}.")
    return found


def _subset(context: Context, collection: Collection, subset: Any) -> Integers:
    """The networks that are chosen. A place is one among the fit's, so it is no wave to come."""
    count, key = len(collection.labels), f"subset of {context.call.text}"
    with context.explaining():
        if isinstance(subset, RFormula):
            subset = as_argument(_value(context, collection, subset.right, slice(None)))
            places = np.arange(count)
        else:
            places = collection.covariates[".NetworkID"].values.astype(np.int64) - 1
            count = context.network.memory.setdefault(key, count)
        rows = np.flatnonzero(np.isin(places, positions(subset, count)) | (subset is True))
    # Among other nodes or later waves, it may well have none.
    if not context.network.memory.setdefault(f"size of {key}", len(rows)):
        raise context.fail("the subset has no network.")
    return rows


def _collection(context: Context, label: str) -> Collection:
    network = context.network
    if network.collection is None or (label != "N" and network.previous is None):
        option = "--networks" if label == "N" else "--waves"
        raise context.fail(
            f"{label} needs {option}, which names a column of the edge list"
            + (", and must be outside F, S, N and the like." if context.is_nested else ".")
        )
    return network.collection


def per_network(
    label: str,
    context: Context,
    /,
    formula: Any,
    lm: Any = None,
    subset: Any = True,
    *,
    label_: Any = None,
) -> list[Statistic]:
    """Each statistic of each network, or of each step between waves, times each regressor."""
    network, collection = context.network, _collection(context, label)
    rows = _subset(context, collection, subset)
    regressors: Regressors = [("1", np.ones(len(rows)))]
    if lm is not None:
        regressors = _regressors(context, collection, context.formula("lm", lm).right, rows)
    found = context.inner(formula, network=network.without_past(), is_per_network=True)
    if network.network_count > 1 and any(
        isinstance(x, Nonlinear) for s in found for x in leaves(s)
    ):
        raise context.fail("a nonlinear term, such as Log or degcor, is not offered here.")
    if len(regressors) > 1 and any(each.curve for each in found):
        raise context.fail("with covariates, decays must be fixed. Write fixed=TRUE.")
    if label in _TRANSITIONS and (previous := network.previous) is not None:
        without, within, begins_full = _TRANSITIONS[label]
        effect = by_membership(network, previous, without, within)
        derivation = Derivation(
            network, network, effect=effect, initial=previous if begins_full else None
        )
        found = [each.mapped(str, partial(placed_on, derivation)) for each in found]
    context.require_few(len(found) * len(regressors))
    statistics = []
    for each, (name, values) in itertools.product(found, regressors):
        weights = np.zeros(network.network_count)
        weights[rows] = -values if label == "Diss" else values
        prefix = f"{label}({name if label_ is None else f'{label_},{name}'})~"
        statistics.append(each.mapped(prefix.__add__, partial(by_network, network, weights)))
    return statistics
