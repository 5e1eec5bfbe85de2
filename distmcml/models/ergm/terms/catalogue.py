"""The catalogue of terms: each one's builder, and the kinds of network that it suits."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from distmcml.models.ergm.census import DYADWISE, EDGEWISE, IN, OUT, TOTAL
from distmcml.models.ergm.network import BIPARTITE, DIRECTED, UNDIRECTED
from distmcml.models.ergm.parts import Statistic
from distmcml.models.ergm.terms import (
    attribute,
    bipartite,
    degree,
    mixing,
    operators,
    structural,
    triad,
    valued,
)
from distmcml.models.ergm.terms import collection as collection_terms

Builder = Callable[..., list[Statistic]]
_ANY, _ONE_MODE, _NO_DIRECTION = (
    (UNDIRECTED, DIRECTED, BIPARTITE),
    (UNDIRECTED, DIRECTED),
    (UNDIRECTED, BIPARTITE),
)

Catalogue = dict[str, tuple[Builder, tuple[str, ...]]]
TERMS: Catalogue = {}
# Those for ties with values. The dyad-independent ones of `TERMS` serve there too.
VALUED_TERMS: Catalogue = {}
# The terms that count the same thing at different ends.
FAMILIES: list[list[str]] = []
# The rest of R's terms, each with the nearest thing.
NOT_OFFERED = {
    **dict.fromkeys(("Curve", "Parametrise", "Parametrize"), "Sum, or gwesp without fixed=TRUE"),
    **dict.fromkeys(("Project", "Proj1", "Proj2"), "b1dsp, b2dsp or their gw forms"),
    "Offset": "offset(...) with --offset-coef",
    **{f"node{end}sqrtcovar": f"node{end}covar(transform='sqrt')" for end in ("", "i", "o")},
    "cdf": "atmost(...) at the values that you want",
    **dict.fromkeys(
        "L CMBL mutualL twostarL b1dspL b2dspL gwb1dspL gwb2dspL".split()  # noqa: SIM905
        + [f"{d}{gw}{x}spL" for d in ("", "d") for gw in ("", "gw") for x in "edn"],
        "one layer's ties, with the others as edgecov",
    ),
    **dict.fromkeys(
        "EdgeAges edge.ages mean.age edges.ageinterval edgecov.ages edgecov.mean.age "  # noqa: SIM905
        "degree.mean.age degrange.mean.age nodefactor.mean.age nodemix.mean.age".split(),
        "Persist(~edges), whose coefficient sets the mean duration of a tie",
    ),
}


def add_term(
    names: str, kinds: tuple[str, ...], builder: Builder, *leading: Any, to: Catalogue = TERMS
) -> None:
    """Register `builder(*leading, context, ...)` under each of the `names`, split at spaces."""
    to.update(dict.fromkeys(names.split(), (partial(builder, *leading), kinds)))


def _add_family(names: str, builder: Builder, plain: tuple[str, ...] = _NO_DIRECTION) -> None:
    """Five names: for both ends, heads, tails, the first mode and the second. A dash is none."""
    ends = (
        (TOTAL, plain),
        (IN, (DIRECTED,)),
        (OUT, (DIRECTED,)),
        (OUT, (BIPARTITE,)),
        (IN, (BIPARTITE,)),
    )
    FAMILIES.append([name for name in names.split() if name != "-"])
    for name, (end, kinds) in zip(names.split(), ends, strict=True):
        if name != "-":
            add_term(name, kinds, builder, name, end)


_DIRECTED, _UNDIRECTED = (DIRECTED,), (UNDIRECTED,)

for _name in ("edges", "density", "meandeg"):
    add_term(_name, _ANY, getattr(structural, _name))
for _count in (EDGEWISE, DYADWISE, structural.NONEDGEWISE):
    _kinds = _ANY if _count == DYADWISE else _ONE_MODE
    add_term(f"{_count} d{_count}", _kinds, structural.partners, _count)
    add_term(f"gw{_count} dgw{_count}", _kinds, structural.weighted_partners, _count)
_add_family("- - - b1dsp b2dsp", structural.mode_partners)
_add_family("- - - gwb1dsp gwb2dsp", structural.weighted_mode_partners)
FAMILIES[0] += ["esp", "dsp", "nsp"]
FAMILIES[1] += ["gwesp", "gwdsp", "gwnsp"]

_add_family("degree idegree odegree b1degree b2degree", degree.degree)
_add_family("degrange idegrange odegrange b1degrange b2degrange", degree.degree_range)
_add_family("- - - b1mindegree b2mindegree", degree.least_degree)
_add_family("kstar istar ostar b1star b2star", degree.star)
_add_family("gwdegree gwidegree gwodegree gwb1degree gwb2degree", degree.weighted_degree)
_add_family("degree1.5 idegree1.5 odegree1.5 - -", partial(degree.of_degree, lambda k: k**1.5))
_add_family(
    "concurrent - - b1concurrent b2concurrent", partial(degree.of_degree_by, lambda k: k > 1)
)
_add_family("concurrentties - - - -", partial(degree.of_degree_by, lambda k: np.maximum(k - 1, 0)))
add_term("isolates", _ANY, degree.of_degree, lambda k: k == 0, "isolates", TOTAL)
add_term("altkstar", _NO_DIRECTION, degree.altkstar)
add_term("twopath", _ANY, degree.twopath, "twopath")
add_term("m2star", _DIRECTED, degree.twopath, "m2star")
add_term("threetrail threepath", _ANY, degree.threetrail)
add_term("isolatededges", _NO_DIRECTION, degree.isolated_edges)
add_term("degcor", _NO_DIRECTION, degree.degcor)
add_term("degcrossprod", _NO_DIRECTION, degree.degcrossprod)
for _ending, _builder in (
    ("covrange", degree.value_range),
    ("factordistinct", degree.distinct_levels),
):
    _add_family(
        " ".join(x + _ending for x in ("node", "nodei", "nodeo", "b1", "b2")), _builder, _ANY
    )

add_term("mutual", _DIRECTED, triad.mutual)
add_term("asymmetric", _DIRECTED, triad.asymmetric)
add_term("dyadcov", _ANY, triad.dyadcov)
add_term("triangle triangles", _ONE_MODE, triad.triangle)
add_term("localtriangle", _ONE_MODE, triad.local_triangle)
add_term("ttriple ttriad", _DIRECTED, triad.triple, "ttriple", "OTP")
add_term("transitive", _DIRECTED, triad.triple, "transitive", "OTP")
add_term("intransitive", _DIRECTED, triad.intransitive)
add_term("ctriple ctriad", _DIRECTED, triad.triple, "ctriple", "ITP")
add_term("opentriad", _UNDIRECTED, triad.open_triads)
add_term("tripercent", _UNDIRECTED, triad.tripercent)
add_term("triadcensus", _ONE_MODE, triad.triad_census)
add_term("balance", _ONE_MODE, triad.balance)
add_term("simmelian", _DIRECTED, triad.triads_of, "simmelian", "300")
add_term("nearsimmelian", _DIRECTED, triad.triads_of, "nearsimmelian", "210")
add_term("simmelianties", _DIRECTED, triad.simmelian_ties)
add_term("cycle", _ANY, triad.cycle)
for _name, _path in (("transitiveties", "OTP"), ("cyclicalties", "ITP")):
    add_term(_name, _ONE_MODE, triad.closed_ties, _name, _path)
    add_term(_name, _ONE_MODE, valued.closed_ties, _name, _path, to=VALUED_TERMS)

_add_family("nodecov nodeicov nodeocov b1cov b2cov", attribute.covariate, _ANY)
_add_family("nodefactor nodeifactor nodeofactor b1factor b2factor", attribute.factor, _ANY)
_add_family("sociality receiver sender b1sociality b2sociality", attribute.each_node)
add_term("sociality", _NO_DIRECTION, attribute.sociality)
add_term("nodemain", _ANY, attribute.covariate, "nodecov", TOTAL)
for _name in ("nodematch", "absdiff", "absdiffcat", "smalldiff", "diff", "edgecov", "hamming"):
    add_term(_name, _ANY, getattr(attribute, _name))
for _name in ("nodemix", "mm", "attrcov"):
    add_term(_name, _ANY, getattr(mixing, _name))

_add_family("- - - b1nodematch b2nodematch", bipartite.matched_stars)
_add_family("- - - b1starmix b2starmix", bipartite.star_mix)
_add_family("- - - b1twostar b2twostar", bipartite.two_stars)
add_term("coincidence", (BIPARTITE,), bipartite.coincidence)

add_term("F", _ANY, operators.with_filter)
add_term("NodematchFilter", _ANY, operators.with_matches)
add_term("S", _ANY, operators.on_subgraph)
add_term("Symmetrize", _DIRECTED, operators.symmetrize)
for _name in ("Form", "Persist", "Diss", "Cross", "Change"):
    add_term(_name, _ANY, collection_terms.per_network, _name)
for _catalogue in (TERMS, VALUED_TERMS):
    add_term("N", _ANY, collection_terms.per_network, "N", to=_catalogue)
    add_term("Sum", _ANY, operators.summed, to=_catalogue)
    add_term("Prod", _ANY, operators.multiplied, to=_catalogue)
    add_term("Log", _ANY, operators.logarithm, to=_catalogue)
    add_term("Exp", _ANY, operators.exponential, to=_catalogue)
    add_term("Label", _ANY, operators.labelled, to=_catalogue)
    add_term("For", _ANY, operators.repeated, to=_catalogue)
    add_term("I", _ANY, operators.grouped, to=_catalogue)

_add_valued = partial(add_term, to=VALUED_TERMS)
_add_valued("sum", _ANY, valued.total)
_add_valued("nonzero edges", _ANY, valued.nonzero)
_add_valued("atleast", _ANY, valued.beyond, "atleast", True, False)
_add_valued("greaterthan", _ANY, valued.beyond, "greaterthan", True, True)
_add_valued("atmost", _ANY, valued.beyond, "atmost", False, False)
_add_valued("smallerthan", _ANY, valued.beyond, "smallerthan", False, True)
_add_valued("equalto", _ANY, valued.equal_to)
_add_valued("ininterval", _ANY, valued.in_interval)
_add_valued("CMP", _ANY, valued.conway_poisson)
_add_valued("CMB", _ANY, valued.conway_binomial)
_add_valued("mutual", _DIRECTED, valued.mutual)
for _name in ("transitiveweights", "cyclicalweights"):
    _add_valued(_name, _ONE_MODE, valued.closed_weights, _name)
_add_valued("nodecovar", _UNDIRECTED, valued.covariance, "nodecovar", TOTAL)
_add_valued("nodeocovar", _DIRECTED, valued.covariance, "nodeocovar", OUT)
_add_valued("nodeicovar", _DIRECTED, valued.covariance, "nodeicovar", IN)
_add_valued("B", _ANY, valued.of_binary)
