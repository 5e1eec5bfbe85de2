import json

import networkx as nx
import numpy as np
import pytest
from graph_systems import G6
from hypothesis import given
from hypothesis import strategies as st

from distmcml import ERGM, InputError, Term, fit, statistics
from distmcml.models.ergm import kernels
from distmcml.models.ergm.census import Census
from distmcml.models.ergm.terms.catalogue import TERMS

ANY = """edges + density + meandeg + isolates + twopath + nodematch('g') + nodemix('g')
    + nodecov('x') + nodemain('x') + nodematch('g', diff=TRUE) + nodefactor('g') + absdiff('x', 2)
    + edgecov('w')"""
PARTNERS = """+ triangle + triangles + transitiveties + cyclicalties + esp(0:2) + dsp(0:2)
    + nsp(0:1) + gwesp(0.5, TRUE) + gwdsp(0.3, TRUE) + gwnsp(0.7, TRUE)"""
DEGREES = """+ degree(0:2) + kstar(1:3) + concurrent + gwdegree(0.4, TRUE) + altkstar(2, TRUE)
    + sociality(nodes=2:3)"""
PATHS = "".join(
    f"+ desp(1, '{t}') + ddsp(0:1, '{t}') + dnsp(1, '{t}') + dgwesp(1, TRUE, type='{t}')"
    f"+ dgwdsp(1, TRUE, type='{t}') + dgwnsp(1, TRUE, type='{t}')"
    for t in ("OTP", "ITP", "OSP", "ISP")
)
ARCS = """+ mutual + mutual('g') + asymmetric + m2star + ttriple + ttriad + ctriple + ctriad
    + cycle(2:3) + sender(nodes=2) + receiver(nodes=3)""" + "".join(
    f"+ {e}degree(0:2) + {e}star(2:3) + gw{e}degree(0.5, TRUE) + node{e}cov('x') + "
    f"node{e}factor('g')"
    for e in "io"
)
MODES = "+ cycle(4)" + "".join(
    f"+ {b}degree(0:2) + {b}star(2) + {b}concurrent + gw{b}degree(1, TRUE) + {b}dsp(0:2) + "
    f"{b}cov('x')"
    f"+ gw{b}dsp(0.5, TRUE) + {b}factor('g') + {b}nodematch('g') + {b}sociality(nodes=2)"
    for b in ("b1", "b2")
)
FORMULAS = {
    "undirected": ANY + PARTNERS + DEGREES + "+ cycle(3:4)",
    "directed": ANY + PARTNERS + PATHS + ARCS,
    "bipartite": ANY + DEGREES + MODES,
}


def model_of(kind, nodes=24, formula=None):
    rng = np.random.default_rng(1)
    table = {"id": range(nodes), "g": list("abc" * nodes)[:nodes], "x": rng.normal(size=nodes)}
    weights = rng.normal(size=(nodes, nodes))
    return ERGM(
        None,
        formula or FORMULAS[kind],
        nodes=table,
        directed=kind == "directed",
        bipartite=10 if kind == "bipartite" else None,
        edgecov={"w": weights + weights.T * (kind != "directed")},
    )


@pytest.mark.parametrize("kind", FORMULAS)
@pytest.mark.parametrize("layout", ["lists", "dense", "large"])
def test_change_statistics_agree_with_statistics(kind, layout):
    # A large network has too many types of node for classes, and too many pairs to cache.
    model = model_of(kind, kernels.DENSE_NODES + 6 if layout == "large" else 24)
    network, compiled = model.network, model._compiled
    compiled.arrays = compiled.arrays._replace(is_dense=layout == "dense")
    dyads, tables = network.all_dyads(np.arange(24)), compiled.tables()

    def measured(chosen):
        census = Census(network, dyads[chosen])
        return np.array([each.measure(census) for each in model._statistics])

    @given(st.floats(0, 1), st.lists(st.integers(0, len(dyads) - 1), min_size=1, max_size=30))
    def check(density, toggled):
        chosen = np.random.default_rng(toggled).random(len(dyads)) < density
        edges, before, index = dyads[chosen], measured(chosen), toggled[0]
        change = compiled.log_odds(tables, np.eye(compiled.width), edges, dyads[[index]])[0]
        other = measured(chosen ^ (np.arange(len(dyads)) == index))
        np.testing.assert_allclose(change, (other - before) * (1 - 2 * chosen[index]), atol=1e-8)
        trace = compiled.trace(tables, edges, dyads[toggled])
        chosen ^= np.bincount(toggled, minlength=len(dyads)) % 2 > 0
        np.testing.assert_allclose(trace[-1] - trace[0], measured(chosen) - before, atol=1e-8)

    check()


@pytest.mark.parametrize("name", ["faux.mesa.high", "faux.dixon.high"])
def test_statistics_have_the_names_order_and_values_of_ergm(shared, command, name):
    known = json.loads((shared / "ergm_statistics.json").read_text())[name]
    stem = shared / "networks" / name
    arguments = [f"{stem}.edges.csv", "--nodes", f"{stem}.nodes.csv", "--formula", known["formula"]]
    found = command("statistics", "ergm", *arguments, "--json", *["--directed"] * ("dixon" in name))
    found = {entry["name"]: entry["value"] for entry in found.json["estimates"]}
    assert list(found) == list(known["statistics"])
    assert found == pytest.approx(known["statistics"], abs=1e-8, rel=0)


def test_shared_partners_have_no_cap():
    found = statistics(ERGM(nx.complete_graph(40), "gwesp(0.5, fixed=TRUE)"))
    assert found["gwesp.fixed.0.5"] == pytest.approx(1286.00259, abs=1e-5)


def test_a_decay_of_zero():
    found = statistics(ERGM(G6, "gwdegree(0, fixed=TRUE) + gwesp(0, fixed=TRUE)", nodes=7))
    assert found == {"gwdeg.fixed.0": 6, "gwesp.fixed.0": 6}


def test_an_estimated_decay_has_the_counts_for_statistics():
    model = ERGM(G6, "gwesp + edges")
    assert model.names == ("gwesp", "gwesp.decay", "edges")
    assert statistics(model) == {"esp#1": 6, "esp#2": 0, "esp#3": 0, "esp#4": 0, "edges": 7}


TABLE = {"id": range(6), "g": list("bAcbAc"), "n": [10, 9, 9, 10, 2, 2], "t": ["TRUE", "FALSE"] * 3}


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("net ~ nodefactor('g')", "nodefactor.g.b nodefactor.g.c"),
        ("~ nodefactor(~n, levels = -(2:3))", "nodefactor.n.2"),
        ("nodefactor(base=2, 'n')", "nodefactor.n.2 nodefactor.n.10"),
        ("nodefactor('n', levels=I(c(10, 2)))", "nodefactor.n.10 nodefactor.n.2"),
        ("nodefactor('t', lev=TRUE)", "nodefactor.t.FALSE nodefactor.t.TRUE"),
        ("nodematch('g', T, levels='c')", "nodematch.g.c"),
        ("nodemix('g', levels2=c(2, 4))", "mix.g.A.b mix.g.A.c"),
        ("gwesp(fixed=T, 1/4) + offset(kstar(2L))", "gwesp.fixed.0.25 offset(kstar2)"),
        ("gwesp(log(2), fixed=TRUE)", "gwesp.fixed.0.693147180559945"),
    ],
)
def test_arguments_are_read_as_in_r(formula, names):
    assert ERGM(G6, formula, nodes=TABLE).names == tuple(names.split())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("edges + gwsep(0.5)", "Did you mean 'gwesp'"),
        ("nodematch('gapp')", "Did you mean 'gap'"),
        ("mutual", "needs a network that is directed, and this one is undirected"),
        ("istar(2)", "Use kstar"),
        ("b1star(2)", "give --bipartite"),
        ("nodecov('g')", "must be finite numbers"),
        ("nodecov('gap')", "node '4' has no value in the column 'gap'"),
        ("kstar(2, by='g')", "kstar takes k, attr, levels"),
        ("Curve(~edges)", "not offered. The nearest is Sum"),
        ("sum", "--response"),
        ("N(~edges)", "needs --networks"),
        ("Form(~edges)", "needs --waves"),
        ("nodecov(~log(n - 2))", "log.n-2. has no finite value at node '4'"),
        ("nodecov(~g + 1)", "'b' is not a number"),
        ("nodecov(~nn + 1)", "no attribute 'nn'"),
        ("nodecov(function(x) 1)", "in place of the function"),
        ("nodecov(~__import__('os'))", "no function '__import__'"),
        ("nodecov(~n.sum())", "no function 'n.sum'"),
        ("nodecov(~rep(1, 1e12))", "a length must be"),
        ("nodecov(~c(1, 2, 3, 4))", "4 values, for 6 nodes"),
        ("nodefactor('g', levels='z')", "no level 'z'"),
        ("F(~edges, ~triangle)", "one dyad-independent term"),
        ("S(~edges, (n > 2) ~ (n < 10))", "no node in common"),
        ("Sum(list(~edges, ~degree(1:2)), 's')", "for as many statistics"),
        ("Log(~gwesp)", "fixed decays"),
        ("triangle:edges", "only dyad-independent terms can interact"),
        ("edges - triangle", "needs a term"),
        ("kstar(1.5)", "whole numbers"),
        ("gwesp(fixed=TRUE)", "decay must be a number"),
        ("degree(1:5000)", "the limit is 200"),
        ("edges triangle", r"'\+' between its terms at 'triangle'"),
        ("edges + ", "at its end"),
        ("degree(system('ls'))", "no function 'system'"),
        ("degree(" + "(" * 5000, "less nesting"),
        ("edgecov('w')", "no edge covariate 'w'"),
    ],
)
def test_a_bad_term_gets_its_cause(formula, message):
    with pytest.raises(InputError, match=message):
        ERGM(G6, formula, nodes={**TABLE, "gap": [1, 2, 3, 4, None, 6]})


PIECES = ["~edges", "~n", "~g", "matrix(", "LARGEST", "list(", "NA", "'sum'", "2", "by="]
PIECES += [
    *"()+,:-~=/!>",
    "c(",
    "I(",
    "exp(",
    "'g'",
    "'n'",
    "1",
    "0",
    "1e999",
    "T",
    "NULL",
    "levels=",
]


@given(st.sampled_from(sorted(TERMS)), st.lists(st.sampled_from(PIECES), max_size=7))
def test_any_formula_is_read_or_refused(term, pieces):
    try:
        found = statistics(ERGM(G6, f"{term}({' '.join(pieces)})", nodes=TABLE))
    except InputError as error:
        found = {str(error): 0}
    assert found
    assert np.isfinite(list(found.values())).all()


def closed(y, i, j):
    return (y[i] & y[j]).sum()


def test_a_users_term_gives_the_fit_of_the_built_in_one():
    term = Term(lambda y: np.trace(y @ y @ y) / 6, closed)
    result = fit(ERGM(G6, "edges + mine", terms={"mine": term}), seed=1)
    assert (np.abs(result.params - [-0.10797, -0.02948]) < 4 * result.mcse).all()


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (Term(lambda y: np.trace(y @ y @ y), closed), "contradicts itself"),
        (Term(lambda y: 0, lambda y, i, j: y[i, j + 50]), "gives nan"),
        (Term(lambda y: 0, lambda y, i, j: open("x")), "cannot compile"),  # noqa: SIM115
    ],
)
def test_a_faulty_term_is_refused(term, message):
    with pytest.raises(InputError, match=message):
        ERGM(G6, "mine", terms={"mine": term})
