"""From a formula to its statistics: finds each term, and matches its arguments as R does."""

import inspect
import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from distmcml.errors import InputError
from distmcml.files.labels import distinct
from distmcml.formulas.terms import MAX_COLUMNS
from distmcml.models.ergm import custom
from distmcml.models.ergm.language.arguments import Call, Context, suggest
from distmcml.models.ergm.language.formula import CALL, Node, parse, summands
from distmcml.models.ergm.network import Network
from distmcml.models.ergm.parts import Statistic, UserTerm
from distmcml.models.ergm.terms import operators
from distmcml.models.ergm.terms import valued as valued_terms
from distmcml.models.ergm.terms.catalogue import (
    FAMILIES,
    NOT_OFFERED,
    TERMS,
    VALUED_TERMS,
    Catalogue,
)


def call_builder(builder: Any, context: Context) -> Any:
    """A parameter has the name of R's argument, with _ for a dot, and perhaps one more at its
    end."""
    call, signature = context.call, inspect.signature(builder)
    parameters = list(signature.parameters.values())[1:]
    names = {p.name.rstrip("_").replace("_", "."): p.name for p in parameters}
    is_open = any(p.kind == p.VAR_KEYWORD for p in parameters)
    keywords = {}
    for keyword, value in call.keywords.items():
        # R lets a name be cut short.
        fitting = [keyword] if keyword in names else [n for n in names if n.startswith(keyword)]
        keywords[names[fitting[0]] if len(fitting) == 1 and not is_open else keyword] = value
    # In R, arguments without names fill the positions that the named ones leave.
    free = [
        p.name for p in parameters if p.kind == p.POSITIONAL_OR_KEYWORD and p.name not in keywords
    ]
    try:
        keywords |= dict(zip(free[: len(call.arguments)], call.arguments, strict=True))
        signature.bind(context, **keywords)
    except (TypeError, ValueError):
        raise context.fail(
            f"the arguments do not fit. Here {call.name} takes {', '.join(names) or 'none'}."
        ) from None
    return builder(context, **keywords)


def _from_catalogue(context: Context, catalogue: Catalogue) -> list[Statistic]:
    name, kind = context.call.name, context.network.kind
    if name in NOT_OFFERED:
        raise InputError(f"The term {name} is not offered. The nearest is {NOT_OFFERED[name]}.")
    if name in VALUED_TERMS and name not in catalogue:
        raise InputError(
            f"The term {name} is for ties with values. Name their column with --response."
        )
    if name not in catalogue:
        raise InputError(
            f"There is no term {name!r}.{suggest(name, [*TERMS, *VALUED_TERMS, *context.own])} "
            "'distmcml fit ergm --help' lists the terms."
        )
    builder, kinds = catalogue[name]
    if kind not in kinds:
        kin = [each for family in FAMILIES if name in family for each in family]
        fitting = " or ".join(each for each in kin if kind in TERMS[each][1])
        raise InputError(
            f"The term {name} needs a network that is {' or '.join(kinds)}, and this one is {kind}."
            + (f" Use {fitting}." if fitting else "")
            + (f" If it is {kinds[0]}, give --{kinds[0]}." if len(kinds) == 1 else "")
        )
    found: list[Statistic] = call_builder(builder, context)
    return found


def _valued(context: Context) -> list[Statistic]:
    """A binary term that is dyad-independent sums over the values, or over the ties."""
    call = context.call
    if call.name in VALUED_TERMS:
        return _from_catalogue(context, VALUED_TERMS)
    keywords = dict(call.keywords)
    form = context.choice("form", keywords.pop("form", "sum"), ("sum", "nonzero"))
    network = valued_terms.binary_network(context.network)
    found = _from_catalogue(
        replace(context, network=network, call=call._replace(keywords=keywords)), TERMS
    )
    if not all(each.is_independent for each in found):
        raise context.fail(
            f"the ties have values. For their pattern, write B(~{call.text}, 'nonzero')."
        )
    rename = partial(re.compile(r"^(?!mix\.)(b[12])?[a-z]+").sub, rf"\g<0>.{form}")
    return [(valued_terms.summed(x) if form == "sum" else x).mapped(rename) for x in found]


def _users(term: Any, context: Context, /) -> list[Statistic]:
    if not isinstance(term, custom.Term):
        raise context.fail(f"its entry in terms must be a Term, not {term!r}.")
    if context.network.size > custom.LARGEST_NETWORK:
        raise context.fail(f"the network may have at most {custom.LARGEST_NETWORK:,} nodes.")
    return [Statistic(context.call.name, (UserTerm(term=term),))]


def _term(context: Context, node: Node) -> list[Statistic]:
    named = replace(context, call=Call("", text=node.text))
    if (node := node.bare()).is_operator("+"):
        return build(context, node)
    if node.is_operator(":", "*"):
        firsts, seconds = (build(context, each) for each in node.operands)
        both = operators.interactions(named, firsts, seconds)
        return both if node.value == ":" else [*firsts, *seconds, *both]
    if node[:2] == (CALL, "offset") and node.operands:
        which = [*node.operands[1:], *node.keywords.values()]
        chosen = named.value(which[0]) if which else True
        return operators.as_offsets(named, build(context, node.operands[0]), chosen)
    context = context.for_term(node)
    if (name := context.call.name) in context.own:
        made = call_builder(partial(_users, context.own[name]), context)
    else:
        made = _valued(context) if context.network.reference else _from_catalogue(context, TERMS)
    if not made:
        raise context.fail("no level is left, so there is no statistic. Drop the term.")
    return list(made)


def build(context: Context, *nodes: Node) -> list[Statistic]:
    """The statistics of some sums of terms."""
    found: list[Statistic] = []
    for term in (term for node in nodes for term in summands(node)):
        found += _term(context, term)
        if len(found) > MAX_COLUMNS:
            raise InputError(f"The formula makes more than the limit of {MAX_COLUMNS} statistics.")
    return found


def statistics_of(
    formula: str, network: Network, covariates: Mapping[str, Any], own: Mapping[str, Any]
) -> list[Statistic]:
    """`covariates` has each one's matrix, and each node's place in that."""
    try:
        found = build(
            Context(network, covariates, build, own, is_per_network=network.previous is not None),
            *parse(formula),
        )
    except RecursionError:
        raise InputError(f"The formula {formula[:200]!r} needs less nesting.") from None
    # R lets statistics share a name, but ours are looked up by theirs.
    return [
        each if name == each.name else replace(each, name=name, alias="")
        for each, name in zip(found, distinct(each.name for each in found), strict=True)
    ]
