"""The terms of networks whose ties have values. Arguments are named as in ergm and ergm.count."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from distmcml.arrays import Floats
from distmcml.models.ergm import valued
from distmcml.models.ergm.census import IN
from distmcml.models.ergm.derived import (
    POWER,
    THRESHOLD,
    Derivation,
    by_network,
    leaves,
    nonlinear,
    placed_on,
)
from distmcml.models.ergm.language.arguments import Context
from distmcml.models.ergm.language.expressions import RFormula, as_tuple
from distmcml.models.ergm.language.formula import as_r_text, compact
from distmcml.models.ergm.network import Network
from distmcml.models.ergm.parts import DyadicTerm, Statistic, combination
from distmcml.models.ergm.terms import triad as triad_terms
from distmcml.models.ergm.terms.structural import each_edge, on
from distmcml.models.ergm.valued import ValuedTerm

_MEANS = {"min": valued.MINIMUM, "geomean": valued.GEOMETRIC_MEAN}
_MUTUAL_FORMS = {
    **{"min": valued.MINIMUM, "geometric": valued.GEOMETRIC_MEAN},
    **{"product": valued.PRODUCT, "nabsdiff": valued.NEGATIVE_GAP},
}
Transform = Callable[[Floats], Any]


def _power(exponent: float, values: Floats) -> Floats:
    return np.asarray(values**exponent)


def log_factorial(values: Floats) -> Floats:
    return np.asarray(special.gammaln(values + 1))


def _log_factorial_below(trials: float, values: Floats) -> Floats:
    return np.asarray(log_factorial(np.maximum(trials - values, 0)) - special.gammaln(trials + 1))


def _within(low: float, high: float, is_open: tuple[bool, ...], values: Floats) -> Any:
    above = values > low if is_open[0] else values >= low
    return above & (values < high if is_open[1] else values <= high)


def _over_dyads(name: str, context: Context, *transforms: Transform) -> Statistic:
    """The sum over all dyads of functions of their values."""
    network, one = context.network, each_edge(context.network)
    return Statistic(
        name,
        tuple(
            replace(one, transform=each, constant=float(each(np.zeros(1))[0]) * network.dyad_counts)
            for each in transforms
        ),
    )


def total(context: Context, /, pow: Any = 1.0) -> list[Statistic]:
    if (power := context.number("pow", pow)) <= 0:
        raise context.fail("pow must be above 0.")
    return [
        _over_dyads(f"sum{'' if power == 1 else as_r_text(power)}", context, partial(_power, power))
    ]


def nonzero(context: Context, /) -> list[Statistic]:
    return [Statistic("nonzero", (each_edge(context.network),))]


def beyond(
    label: str, is_above: bool, is_open: bool, context: Context, /, threshold: Any = 0.0
) -> list[Statistic]:
    found = []
    for limit in (context.number("threshold", each) for each in as_tuple(threshold)):
        ends = (limit, np.inf) if is_above else (-np.inf, limit)
        test = partial(_within, *ends, (is_open, is_open))
        found.append(_over_dyads(f"{label}.{as_r_text(limit)}", context, test))
    return found


def equal_to(context: Context, /, value: Any = 0.0, tolerance: Any = 0.0) -> list[Statistic]:
    middle, reach = context.number("value", value), context.number("tolerance", tolerance, 0)
    test = partial(_within, middle - reach, middle + reach, (False, False))
    return [_over_dyads(f"equalto.{as_r_text(middle)}.pm.{as_r_text(reach)}", context, test)]


def in_interval(
    context: Context, /, lower: Any = -np.inf, upper: Any = np.inf, open: Any = (True, True)
) -> list[Statistic]:
    low, high = (
        x if x in (-np.inf, np.inf) else context.number("a limit", x) for x in (lower, upper)
    )
    if isinstance(open, str):
        open = tuple(x in "()" for x in context.choice("open", open, ("()", "(]", "[)", "[]")))
    is_open = tuple(context.flag("open", each) for each in (as_tuple(open) * 2 or (None,) * 2)[:2])
    name = f"ininterval{'[('[is_open[0]]}{as_r_text(low)},{as_r_text(high)}{'])'[is_open[1]]}"
    return [_over_dyads(name, context, partial(_within, low, high, is_open))]


def conway_poisson(context: Context, /) -> list[Statistic]:
    return [_over_dyads("CMP", context, log_factorial)]


def conway_binomial(context: Context, /, trials: Any, coupled: Any = True) -> list[Statistic]:
    rest = partial(_log_factorial_below, context.number("trials", trials, 1))
    if context.flag("coupled", coupled):
        return [_over_dyads("CMB", context, log_factorial, rest)]
    return [_over_dyads("CMB.y", context, log_factorial), _over_dyads("CMB.n-y", context, rest)]


def binary_network(network: Network) -> Network:
    """That of the ties whose values are not 0."""
    return replace(network, values=None, reference=None)


def _where(context: Context, test: DyadicTerm) -> Derivation:
    return Derivation(context.network, binary_network(context.network), THRESHOLD, test)


def _above(context: Context, threshold: Any, is_open: bool) -> Derivation:
    limit = context.number("threshold", threshold, 0)
    test = partial(_within, limit, np.inf, (is_open or not limit, True))
    return _where(context, replace(each_edge(context.network), transform=test))


def mutual(context: Context, /, form: Any = "min", threshold: Any = 0.0) -> list[Statistic]:
    if (form := context.choice("form", form, [*_MUTUAL_FORMS, "threshold"])) == "threshold":
        own = on(_above(context, threshold, False), triad_terms.mutual(context)[0].parts)
        return [Statistic(f"mutual.{as_r_text(threshold)}", own)]
    part = ValuedTerm(valued.RECIPROCITY, np.array([_MUTUAL_FORMS[form]], float))
    return [Statistic(f"mutual.{form.replace('geometric', 'geom.mean')}", (part,))]


def closed_ties(
    label: str, path: str, context: Context, /, threshold: Any = 0.0
) -> list[Statistic]:
    own = triad_terms.closed_ties(label, path, context)[0].parts
    return [Statistic(label, on(_above(context, threshold, True), own))]


def closed_weights(
    label: str, context: Context, /, twopath: Any = "min", combine: Any = "max", affect: Any = "min"
) -> list[Statistic]:
    words = [
        context.choice("twopath", twopath, _MEANS),
        context.choice("combine", combine, ("max", "sum")),
        context.choice("affect", affect, _MEANS),
    ]
    codes = [_MEANS[words[0]], words[1] == "sum", _MEANS[words[2]], label == "cyclicalweights"]
    return [
        Statistic(".".join([label, *words]), (ValuedTerm(valued.CLOSURE, np.array(codes, float)),))
    ]


def covariance(
    label: str, end: str, context: Context, /, center: Any = False, transform: Any = "identity"
) -> list[Statistic]:
    network = context.network
    power = 0.5 if context.choice("transform", transform, ("identity", "sqrt")) == "sqrt" else 1.0
    pairs = ValuedTerm(valued.STRENGTHS, np.array([end == IN, power]))
    own = (
        by_network(
            network, (1 + network.has_arcs) / np.maximum(network.by_network() - 2, 1), pairs
        ),
    )
    if not context.flag("center", center):
        return [Statistic(label, own)]
    if network.network_count > 1:
        raise context.fail("center=TRUE is not offered for several networks.")
    square = nonlinear(POWER, _over_dyads("", context, partial(_power, power)), 2.0)
    weight = -1 / network.dyad_count
    return [Statistic(label, own + combination((weight, square)))]


def summed(statistic: Statistic) -> Statistic:
    """A dyad-independent statistic of binary ties, with each edge counted by its value."""
    transform = partial(_power, 1.0)
    return statistic.mapped(str, lambda part: replace(part, transform=transform))  # type: ignore[type-var]


def of_binary(context: Context, /, formula: Any, form: Any) -> list[Statistic]:
    found = context.inner(formula, network=binary_network(context.network))
    if isinstance(form, RFormula):
        (first, *rest), label = context.inner(form), compact(form.right)
        test: Any = first.parts[0]
        counts = test.counts(np.arange(1000)) if first.is_independent else [2]
        if rest or len(first.parts) > 1 or np.ptp(test.first) or not set(counts) <= {0, 1}:
            raise context.fail("form must be one term such as ~atleast(2), which excludes 0.")
        change = partial(placed_on, _where(context, test))
        found = [each.mapped(str, change) for each in found]
    elif (label := context.choice("form", form, ("sum", "nonzero"))) == "sum":
        if not all(each.is_independent for each in found):
            raise context.fail("form='sum' takes only dyad-independent terms.")
        found = list(map(summed, found))
    return [each.mapped(lambda name: f"B({label})~{name}") for each in found]


def with_room_for_tails(network: Network, statistics: list[Statistic]) -> Network:
    """With a higher cut-off, if the term CMP may give the values a longer tail than Poisson's."""
    transforms = [getattr(part, "transform", None) for each in statistics for part in leaves(each)]
    if not network.reference or network.values is None or log_factorial not in transforms:
        return network
    return replace(
        network, reference=network.reference.for_values(int(network.values.max(initial=0)), True)
    )
