"""Every term and operator: its values beside R's, and its changes beside its values."""

import json

import numpy as np
import pytest
from ergm_cases import FORMULAS, data_of, model_of, terms_of
from paths import STORED

from distmcml import ERGM, InputError, statistics
from distmcml.cli.model_options import MODELS
from distmcml.models.ergm.census import Census
from distmcml.models.ergm.constraints import Constraints
from distmcml.models.ergm.general.formula import GeneralFormula
from distmcml.models.ergm.language.formula import parse
from distmcml.models.ergm.terms.catalogue import NOT_OFFERED, TERMS, VALUED_TERMS

IN_R = {(x["kind"], x["term"]): x for x in json.loads((STORED / "ergm_answers.json").read_text())}
# R stops with an error at the first two, and miscounts the last.
NOT_IN_R = {
    "valued directed": ["mutual('threshold', 2) + cyclicalties(1)"],
    "directed": [
        "hamming(old, w) + I(~edges) + ddsp(1) + dgwnsp(1, TRUE) + transitiveties('t', TRUE)"
    ],
    "waves": ["Form(~Symmetrize(~triangle))"],
}
CASES = [(kind, line) for kind in FORMULAS for line in FORMULAS[kind] + NOT_IN_R.get(kind, [])]


def assert_as_in_r(model, names, values):
    in_r = {ours: theirs for theirs, ours in model.aliases.items()}
    assert [in_r.get(name, name) for name in model.statistic_names] == names
    # R's Log and Prod start from -2²⁶, and its tripercent is in single precision.
    is_rough = any(name.startswith(("Log", "Prod", "tripercent")) for name in names)
    np.testing.assert_allclose(
        model.statistics(), values, rtol=2**-23 if is_rough else 1e-10, atol=1e-9
    )


@pytest.mark.parametrize("kind", FORMULAS)
def test_names_and_values_are_those_of_r(kind):
    for term in terms_of(kind):
        known = IN_R[kind, term]
        assert_as_in_r(model_of(kind, term), known["names"], known["values"])


def test_the_published_formulas(shared):
    for known in json.loads((shared / "ergm_formulas.json").read_text()):
        stem = shared / "networks" / known["network"]
        options = {"directed": known["directed"], "bipartite": known["bipartite"] and "mode"}
        model = ERGM(f"{stem}.edges.csv", known["formula"], nodes=f"{stem}.nodes.csv", **options)
        assert_as_in_r(model, known["names"], known.get("true_values", known["values"]))


def test_an_operator_within_a_transition():
    edges, y = data_of("waves")["graph"], np.zeros((5, 21, 21), int)
    y[edges["wave"], edges["source"], edges["target"]] = 1
    unions = y[1:-1] | y[2:]
    unions |= unions.transpose(0, 2, 1)
    (found,) = model_of("waves", *NOT_IN_R["waves"]).statistics()
    assert found == (unions * (unions @ unions)).sum() / 6


def test_every_term_is_tested_and_listed():
    nodes = [node for _, line in CASES for term in parse(line) for node in term.walk()]
    # These are in test_ergm_terms.py.
    older = [
        "altkstar",
        "esp",
        "dsp",
        "nsp",
        "gwdsp",
        "gwnsp",
        "b1cov",
        "b2cov",
        "nodeicov",
        "nodeocov",
    ]
    assert {*TERMS, *VALUED_TERMS} <= {*(node.value for node in nodes), *older}
    manual = (STORED.parents[1] / "docs" / "ergm-terms.md").read_text()
    words = set(MODELS["ergm"].data_help.replace(";", "").replace(",", "").split())
    for name in {*TERMS, *VALUED_TERMS}:
        twin = name.replace("b2", "b1").replace("odeg", "ideg").replace("nodeo", "nodei")
        twin = "istar" if name == "ostar" else twin
        assert f"`{name}" in manual or f"`{twin}" in manual
        is_other_name = name.startswith(("dgw", "dd", "des", "dn", "ttriad", "ctriad", "threep"))
        assert is_other_name or {name, twin} & {*words, "I", "nodemain", "triangles"}
    assert all(f"`{name}`" in manual or name.endswith("L") for name in NOT_OFFERED)


@pytest.mark.parametrize(("kind", "formula"), CASES)
def test_changes_are_differences(kind, formula):
    """By the general kernels, and by the tables if they can hold the formula."""
    model, rng = model_of(kind, formula), np.random.default_rng(len(formula))
    network, dyads = model.network, model.network.all_dyads()
    general, top = GeneralFormula(network, model._all, Constraints()), 6 if network.reference else 1

    def ties_of(values):
        return np.column_stack([dyads, values])[values > 0, : 2 + (top > 1)]

    def measured(values):
        census = Census(network, ties_of(values))
        return np.array([each.measure(census) for each in model._all])

    for density in (0.1, 0.4):
        values = (rng.random(len(dyads)) < density) * rng.integers(1, top + 1, len(dyads))
        ties, before = ties_of(values), measured(values)
        np.testing.assert_allclose(general.trace(general.tables(), ties)[0], before, atol=1e-7)
        for index in [*rng.choice(len(dyads), 3), *rng.choice(np.flatnonzero(values), 3)]:
            other, pair = (
                values.copy(),
                dyads[[index], :: 1 if network.has_arcs or index % 2 else -1],
            )
            other[index] = (values[index] + rng.integers(1, top + 1)) % (top + 1)
            change, wanted = np.column_stack([pair, other[[index]]]), measured(other) - before
            found = general.changes(general.tables(), ties, change)[0]
            np.testing.assert_allclose(found, wanted, atol=1e-7)
            if top == 1:
                own = model._compiled
                found = own.log_odds(own.tables(), np.eye(own.width), ties, pair)[0]
                np.testing.assert_allclose(found * (other - values)[index], wanted, atol=1e-7)


def test_r_s_names_are_accepted_beside_ours():
    found = statistics(model_of("directed", "gwesp(0.5, fixed=TRUE) + esp(1)"))
    assert list(found) == ["gwesp.fixed.0.5", "esp1"]
    assert [found["gwesp.OTP.fixed.0.5"], found["esp.OTP1"]] == list(found.values())
    with pytest.raises(KeyError):
        found["esp.ITP1"]


@pytest.mark.parametrize(
    ("kind", "formula", "message"),
    [
        ("valued", "triangle", r"write B\(~triangle, 'nonzero'\)"),
        ("valued", "B(~edges, ~atmost(1))", "excludes 0"),
        ("networks", "N(~Log(~edges))", "nonlinear"),
        ("networks", "N(~edges, ~x)", "no attribute 'x'"),
        ("networks", "N(~gwesp, ~n)", "decays must be fixed"),
        ("waves", "F(~Form(~edges), ~nodematch('g'))", "must be outside F"),
    ],
)
def test_what_is_not_offered_says_so(kind, formula, message):
    with pytest.raises(InputError, match=message):
        model_of(kind, formula)
