"""Several networks, waves, values, constraints and targets, as users give them."""

import json

import numpy as np
import pytest
from ergm_cases import data_of, model_of

import distmcml
from distmcml import ERGM, InputError

HOMES = "home,source,target\na,1,2\na,2,3\nb,1,2\nb,1,3\nb,2,3\nc,1,2\nc,3,4\nc,1,4\n"
PEOPLE = "home,id,age,town\n" + "".join(
    f"{home},{k},{7 * k + size},{'xy'[home == 'b']}\n"
    for home, size in zip("abcd", (3, 4, 4, 2), strict=True)
    for k in range(1, size + 1)
)
WAVES = "from,to,year\nann,bo,2010\nbo,cy,2010\nann,bo,2009\ncy,di,2009\nbo,cy,2011\nann,di,2011\n"
COUNTS = "source,target,visits\na,b,3\nb,c,1\na,c,0\nc,d,2\n"
KINDS = {
    "degrees": ("undirected", "triangle + absdiff('x')", {"constraints": "degrees"}),
    "targets": ("undirected", "edges + kstar(2)", {"target_stats": [30, 80]}),
    "cell": ("undirected", "edges + edgecov('none') + gwesp(0.2, TRUE)", {}),
    "valued": ("valued directed", "sum + nonzero + mutual", {}),
    "networks": ("networks", "N(~edges, ~n) + N(~kstar(2))", {}),
    "waves": ("waves", "Form(~edges + mutual) + Persist(~edges)", {}),
}


def kind_of_model(name):
    kind, formula, options = KINDS[name]
    if name == "cell":
        edges, none = data_of(kind)["graph"], np.add.outer(*[np.arange(20)] * 2) % 7 == 0
        for ends in (("source", "target"), ("target", "source")):
            none[tuple(np.array([edges[end] for end in ends]) - 1)] = False
        options = {"edgecov": {"none": none}}
    return model_of(kind, formula, **options)


def values_of(ran):
    assert ran.code == 0, ran.err
    return {entry["name"]: entry["value"] for entry in ran.json["estimates"]}


def test_several_networks_with_names_that_start_again(command, write):
    given = write(HOMES), "--nodes", write(PEOPLE, "people.csv"), "--networks", "home", "--json"
    formula = "N(~edges, ~town) + N(~isolates + nodecov('age'), subset=~n != 3)"
    found = values_of(command("statistics", "ergm", *given, "--formula", formula))
    assert found == {
        "N(1)~edges": 8,
        "N(towny)~edges": 3,
        "N(1)~isolates": 3,
        "N(1)~nodecov.age": 237,
    }


def test_waves_are_sorted_and_go_on(command, write):
    given = write(WAVES), "--waves", "year", "--formula", "Form(~edges) + Persist(~edges)"
    ran = command("fit", "ergm", *given, "--json")
    assert list(values_of(ran).values()) == pytest.approx([np.log(2 / 6), 0], abs=1e-6)
    assert "'2009', '2010' and '2011'" in ran.json["read"]
    lines = command("simulate", "ergm", *given, "--params", "40,40", "--steps", 2).out.split()
    assert lines[0] == "source,target,year"
    assert [line[-4:] for line in lines[1:]] == ["2012"] * 6 + ["2013"] * 6


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (HOMES, ["--networks", "home", "--formula", "N(~edges)", "--nodes", 4]),
        (
            COUNTS + "a,d,9\nb,d,4\n",
            ["--response", "visits", "--formula", "sum", "--reference", "~Poisson"],
        ),
    ],
)
def test_a_simulated_network_is_read_back(command, write, tmp_path, text, options):
    saved = tmp_path / "drawn.csv"
    drawn = command(
        "simulate", "ergm", write(text), *options, "--save", saved, "--json", "--seed", 3
    )
    found = values_of(command("statistics", "ergm", saved, *options, "--json"))
    assert list(found.values()) == drawn.json["statistics"][0]


def test_an_empty_cell_is_null_with_a_sign(command, write, tmp_path):
    nodes = write("id,g\n1,a\n2,a\n3,b\n4,b\n5,b\n", "nodes.csv")
    given = write("1,3\n3,4\n2,5\n"), "--nodes", nodes, "--formula", "edges + nodematch('g', TRUE)"
    ran = command("fit", "ergm", *given, "--json", "--out", tmp_path / "run")
    assert (ran.code, ran.json["stop"]["converged"]) == (0, True)
    assert [(x["value"] is None, x.get("sign")) for x in ran.json["estimates"]] == [
        (False, None),
        (True, -1),
        (False, None),
    ]
    assert "nodematch.g.a is -inf" in ran.json["warnings"][0]
    for job in ("gof", "simulate", "predict", "report"):
        assert command(job, tmp_path / "run").code == 0


def test_targets_need_no_ties(command):
    given = "--nodes", 50, "--target-stats", 100, "--json"
    assert values_of(command("fit", "ergm", *given))["edges"] == pytest.approx(np.log(100 / 1125))
    assert list(command("gof", "ergm", *given).json["tables"]) == ["model"]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (HOMES, ["--networks", "house"], "no column 'house'"),
        (HOMES + ",1,2\n", ["--networks", "home"], "line 10"),
        (
            HOMES + "a,1,9\n",
            ["--networks", "home", "--nodes", PEOPLE],
            "'9' is not a node of home a",
        ),
        (HOMES + "e,1,2\n", ["--networks", "home", "--nodes", PEOPLE], "there is no home 'e'"),
        (HOMES, ["--networks", "home", "--nodes", PEOPLE + "a,1,5,x\n"], "listed twice in home a"),
        (HOMES, ["--waves", "home", "--nodes", PEOPLE], "other nodes than the first"),
        (HOMES, ["--waves", "home", "--networks", "home"], "not offered together"),
        (COUNTS, ["--response", "visit"], "no edge column 'visit'"),
        (COUNTS + "a,d,1.5\n", ["--response", "visits"], "no whole number from 0"),
        (COUNTS + "a,d,-1\n", ["--response", "visits"], "no whole number from 0"),
        (COUNTS + "b,a,1\n", ["--response", "visits"], "given again"),
        (COUNTS, ["--response", "visits", "--reference", "binomial(2)"], "from 0 to 2"),
        (COUNTS, ["--response", "visits", "--reference", "StdNormal"], "continuous ones are not"),
        (COUNTS, ["--response", "visits", "--constraints", "degrees"], "With valued ties"),
        (HOMES, ["--constraints", "odegrees"], "must be directed"),
        (HOMES, ["--constraints", "degreedist"], "not offered. The nearest is degrees"),
        (HOMES, ["--constraints", "degres"], "Did you mean 'degrees'"),
    ],
)
def test_bad_input_gets_its_cause(command, write, text, options, message):
    options = [write(each, "nodes.csv") if "\n" in each else each for each in options]
    ran = command("fit", "ergm", write(text), *options)
    assert ran.code == 2
    assert message in " ".join(ran.err.split())


@pytest.mark.parametrize("name", KINDS)
def test_every_job_serves_every_kind(name, tmp_path):
    model, rough = kind_of_model(name), {"eps": 0.3, "seed": 1}
    with pytest.warns(distmcml.ConvergenceWarning):
        distmcml.bayes(model, prior="normal(0,2)", **rough, max_draws=100, out=tmp_path / "run")
    posterior, result = distmcml.resume(tmp_path / "run"), distmcml.fit(model, **rough)
    free = np.isfinite(result.params)
    assert posterior.converged
    assert (np.abs(posterior.params - result.params) < result.bse)[free].all()
    watched = (
        None if name == "targets" else "B(~isolates, 'nonzero')" if name == "valued" else "isolates"
    )
    check = distmcml.gof(model, result, monitor=watched, seed=1)
    assert ("monitor" in check.tables) == bool(watched)
    drawn = distmcml.simulate(model, result, 200, seed=1).statistics
    assert (np.abs(drawn.mean(axis=0) - model.statistics()) <= 0.5 * drawn.std(axis=0)).all()
    found = distmcml.predict(result, eps=0.2)
    assert found["prediction"].sum() == pytest.approx(
        model.statistics()[0]
        if name in ("cell", "targets", "valued")
        else len(model.network.edges),
        rel=0.05,
    )
    json.dumps([each.to_dict() for each in (result, posterior, check)], allow_nan=False)


def test_monitored_statistics_are_those_of_the_draws():
    model = ERGM("example:flomarriage", "edges")
    drawn = distmcml.simulate(
        model, [-1.5], 5, monitor="edges + triangle + nodecov('wealth')", seed=1
    )
    assert drawn.names == ("edges", "triangle", "nodecov.wealth")
    for edges, row in zip(drawn.draws, drawn.statistics, strict=True):
        assert row[1] == ERGM(edges, "triangle", nodes=16).statistics()[0]
    with pytest.raises(InputError, match="same terms"):
        distmcml.simulate(model, distmcml.fit(ERGM("example:flomarriage", "meandeg")))


def test_new_nodes_keep_what_an_expression_found():
    nodes = data_of("undirected")["nodes"]
    formula = (
        "edges + nodecov(~scale(x)) + absdiff(~(k > mean(k))) + nodefactor('g', levels=-LARGEST)"
    )
    result = distmcml.fit(model_of("undirected", formula))
    some = distmcml.predict(result, {name: column[:6] for name, column in nodes.items()})
    whole = distmcml.predict(result)
    kept = (whole.ids["source"].astype(int) < 7) & (whole.ids["target"].astype(int) < 7)
    np.testing.assert_allclose(some["prediction"], whole["prediction"][kept])


@pytest.mark.parametrize("gap", ["NA", "nan", "#DIV/0!"])
def test_a_gap_is_no_wave(write, gap):
    with pytest.raises(InputError, match="stands for a gap"):
        ERGM(write(WAVES.replace("2011\n", gap + "\n", 1), "waves.csv"), waves="year")


@pytest.mark.parametrize(
    ("dates", "order", "has_note"),
    [
        (["11/15/2019", "12/15/2019", "01/15/2020"], [1, 2], True),
        (["2020-01-15", "2019-11-15", "2019-12-15"], [2, 0], False),
        (["t10", "t2", "t9"], [2, 0], False),
    ],
)
def test_waves_are_sorted_only_if_their_names_say_how(dates, order, has_note):
    model = ERGM({"source": [*"aab"], "target": [*"bcc"], "day": dates}, waves="day")
    assert list(dict.fromkeys(model.node_networks)) == [dates[k] for k in order]
    assert any("order" in note for note in model.notes) == has_note


def test_statistics_that_r_names_alike_are_told_apart():
    first, second = (f"nodematch(~x > median(x), levels={k})" for k in (1, 2))
    twice = model_of("undirected", f"{first} + {second}")
    found = distmcml.statistics(twice)
    assert list(found) == [twice.names[0], twice.names[0] + "#2"]
    apart = distmcml.statistics(model_of("undirected", "nodematch(~x > median(x), diff=TRUE)"))
    assert list(found.values()) == list(apart.values())


def test_a_monitored_simulation_prints_its_statistics(command):
    options = "--nodes", "9", "--params", "-50", "--monitor", "isolates"
    ran = command("simulate", "ergm", *options)
    assert [line.split()[1] for line in ran.out.splitlines() if "isolates" in line] == ["9"]


def test_targets_by_name():
    model = ERGM(None, "edges + concurrent", nodes=30, target_stats={"concurrent": 9, "edges": 20})
    assert list(distmcml.statistics(model).values()) == [20, 9]


def test_functions_of_text():
    nodes = {"id": [*"abc"], "code": ["Xa", "xbb", "Y"]}
    formula = "nodematch(~tolower(substr(code, 1, 1))) + nodecov(~nchar(code))"
    model = ERGM([("a", "b"), ("b", "c")], formula, nodes=nodes)
    assert list(distmcml.statistics(model).values()) == [1, 9]


def test_decays_of_one_name_are_told_apart():
    names = model_of("undirected", "gwesp(0.1) + gwesp(2)").names
    assert names == ("gwesp", "gwesp.decay", "gwesp#2", "gwesp.decay#2")
