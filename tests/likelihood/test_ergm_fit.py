import json
import math

import graph_systems as oracle
import networkx as nx
import numpy as np
import pytest
from graph_systems import G6, G7, agreeing, all_graphs, matrix_of, maximise
from scipy import special
from systems import assert_matches

from distmcml import ERGM, ConvergenceWarning, InputError, compare, fit, gof, simulate, statistics
from distmcml.models.ergm.proposals import MovePlan
from distmcml.models.sampler import DATA

G6_FIT = [-0.10797, -0.02948], -10.36337
SIX, DATA6 = all_graphs(6), matrix_of(G6, 6)
COLUMNS = np.column_stack([oracle.edges(SIX), oracle.triangles(SIX)])


def network(shared, name, formula, **options):
    stem = shared / "networks" / name
    return ERGM(f"{stem}.edges.csv", formula, nodes=f"{stem}.nodes.csv", **options)


def worst_z(model, params, columns, allowed=True):
    """Of the means of the statistics and of their squares, against enumeration."""
    sampler, rng = (source := model.simulator(params)).sampler, np.random.default_rng(1)
    state = sampler.start(np.full(sampler.replicas, DATA), source.theta)
    draws = sampler.advance(state, source.theta[None], 8100, rng)[100:].transpose(2, 0, 1)
    draws = source.restore(draws.reshape(-1, len(params)))
    means = np.hstack([draws, draws**2]).reshape(160, -1, 2 * len(params)).mean(axis=1)
    chances = special.softmax(np.where(allowed, columns @ params, -np.inf))
    errors = means.mean(axis=0) - chances @ np.hstack([columns, columns**2])
    return np.abs(errors / means.std(axis=0, ddof=1) * math.sqrt(len(means))).max()


def undirected_case():
    groups = np.array([0, 0, 0, 0, 1, 1])
    model = ERGM(
        G6,
        "edges + nodematch('g') + gwesp(0.5, TRUE) + kstar(2)",
        nodes={"id": range(6), "g": groups},
    )
    alike = oracle.edges(SIX * (groups == groups[:, None]))
    columns = np.column_stack([COLUMNS[:, 0], alike, oracle.gwesp(SIX), oracle.stars(SIX)])
    return model, np.array([-1.5, 1.2, 0.6, -0.2]), columns


def directed_case():
    y = all_graphs(4, directed=True)
    paths, back = y @ y, y.transpose(0, 2, 1)
    columns = oracle.total(np.stack([y, y * back / 2, y * paths, back * paths / 3], axis=1))
    model = ERGM([(0, 1), (2, 3)], "edges + mutual + ttriple + ctriple", directed=True)
    return model, np.array([-1, 1, 0.4, -0.7]), columns


def bipartite_case():
    modes = np.arange(6) < 2
    allowed = ~(SIX * (modes == modes[:, None])).any(axis=(1, 2))
    columns = np.column_stack([COLUMNS[:, 0], oracle.stars(SIX[:, :2])])
    return (
        ERGM(None, "edges + b1star(2)", nodes=6, bipartite=2),
        np.array([-1, 0.5]),
        columns,
        allowed,
    )


def bounded_case():
    degrees = SIX.sum(axis=2)
    model = ERGM(G6, "edges + triangle", constraints="bd(minout=1, maxout=3)")
    return model, np.array([-0.3, 0.5]), COLUMNS, ((degrees >= 1) & (degrees <= 3)).all(axis=1)


@pytest.mark.parametrize("case", [undirected_case, directed_case, bipartite_case, bounded_case])
def test_the_sampler_agrees_with_enumeration(case):
    assert worst_z(*case()) < 4


def test_that_harness_rejects_a_wrong_proposal_ratio(monkeypatch):
    right = MovePlan.at

    def wrong(*given):
        moves = right(*given)
        (chances := moves.chances * 1.1).setflags(write=False)
        return moves._replace(chances=chances)

    monkeypatch.setattr(MovePlan, "at", wrong)
    assert worst_z(*undirected_case()) > 4


@pytest.mark.parametrize("start", [None, [0, 0], [-1.386, 1.792], [3, 3], [500, -500]])
def test_any_start_gives_the_mle(start):
    assert_matches(fit(ERGM(G6, "edges + triangle"), start=start, seed=1), *G6_FIT, rounding=1e-5)


@pytest.mark.parametrize("method", ["exact", "geyer", "younes", "isremc"])
def test_the_other_methods(method):
    result = fit(ERGM(G6, "edges + triangle"), method, start=[0, 0], eps=0.15, seed=1)
    assert_matches(result, *G6_FIT, rounding=1e-5)


def test_the_pseudo_likelihood():
    assert fit(ERGM(G6, "edges + triangle"), "mple").params == pytest.approx(
        [-1.386, 1.792], abs=1e-3
    )


def test_seven_nodes():
    model = ERGM(G7, "edges + gwesp(0.5, fixed=TRUE) + kstar(2)")
    exact = fit(model, "exact")
    assert_matches(fit(model, seed=1), exact.params, exact.llf, exact.bse)


def with_gaps():
    unknown = [(0, 3), (1, 4), (2, 5)]
    truth = maximise(lambda theta: COLUMNS @ theta, agreeing(SIX, DATA6, unknown), [0, 0])
    return ERGM(G6, "edges + triangle", unknown=unknown), *truth


def with_bounds():
    truth = maximise(
        lambda theta: COLUMNS @ theta,
        agreeing(SIX, DATA6),
        [0, 0],
        SIX.sum(axis=2).max(axis=1) <= 3,
    )
    return ERGM(G6, "edges + triangle", constraints="~bd(maxout=3)"), *truth


def with_an_offset():
    (edges,), llf = maximise(lambda theta: COLUMNS @ [*theta, 0.4], agreeing(SIX, DATA6), [0])
    return ERGM(G6, "edges + offset(triangle)", offset_coef=0.4), [edges, 0.4], llf


def with_barred_dyads():
    barred = matrix_of([(0, 4), (0, 5), (1, 5)], 6)
    theta, llf = maximise(
        lambda theta: COLUMNS @ theta,
        agreeing(SIX, DATA6),
        [0, 0],
        ~(SIX * barred).any(axis=(1, 2)),
    )
    model = ERGM(
        G6, "edges + triangle + offset(edgecov(b))", edgecov={"b": barred}, offset_coef=-np.inf
    )
    return model, [*theta, -np.inf], llf


@pytest.mark.parametrize("case", [with_gaps, with_bounds, with_an_offset, with_barred_dyads])
def test_gaps_bounds_and_offsets_agree_with_enumeration(case):
    model, params, llf = case()
    exact, result = fit(model, "exact"), fit(model, seed=1)
    assert (*exact.params, exact.llf) == pytest.approx((*params, llf), abs=1e-5)
    assert result.converged
    assert np.isclose(result.params, params, 0, 4 * result.mcse + 1e-9).all()
    assert abs(result.llf - llf) < 4 * result.llf_mcse
    np.testing.assert_allclose(result.bse, exact.bse, rtol=0.05)
    assert result.aic == pytest.approx(2 * np.count_nonzero(result.bse) - 2 * result.llf)


def test_an_estimated_decay_agrees_with_enumeration():
    """So small a model is far from linear: a long last Newton step would miss badly."""
    edges = [
        (int(a), int(b)) for a, b in ["01", "02", "04", "12", "13", "14", "15", "24", "25", "45"]
    ]
    partners = np.triu(SIX @ SIX, 1)

    def log_weights(theta):
        return theta[0] * COLUMNS[:, 0] + theta[1] * oracle.total(
            oracle.weighted(partners, theta[2])
        )

    params, llf = maximise(log_weights, agreeing(SIX, matrix_of(edges, 6)), [-3, 1, 1])
    model = ERGM(edges, "edges + gwdsp")
    exact, result = fit(model, "exact"), fit(model, seed=21)
    assert (*exact.params, exact.llf) == pytest.approx((*params, llf), abs=1e-4)
    assert result.mc_region(0.001).contains(params)
    assert abs(result.llf - llf) < 4 * result.llf_mcse


@pytest.mark.parametrize("term", ["degree(2)", "esp(1)", "isolates) + offset(kstar(4)"])
def test_infinite_offsets_that_could_cut_the_chains_off_are_refused(term):
    edges, offsets = [(1, 2), (1, 3), (1, 4), (5, 6)], [-np.inf] * (1 + term.count("offset"))
    model = ERGM(edges, f"edges + offset({term})", offset_coef=offsets)
    assert fit(model, "exact").converged
    for attempt in (lambda: fit(model), lambda: simulate(model, [0])):
        with pytest.raises(InputError, match="might not reach"):
            attempt()


@pytest.mark.parametrize("term", ["isolates", "triangle"])
def test_other_infinite_offsets_agree_with_enumeration(term):
    model = ERGM([(1, 2), (1, 3), (1, 4), (5, 6)], f"edges + offset({term})", offset_coef=-np.inf)
    exact, result = fit(model, "exact"), fit(model, seed=1)
    assert result.mc_region(0.001).contains(exact.params[:1])
    assert abs(result.llf - exact.llf) < 4 * result.llf_mcse
    assert "-inf" in result.summary()


def test_a_huge_offset_is_solved_exactly():
    model = ERGM("example:flomarriage", "edges + offset(nodecov('wealth'))", offset_coef=1)
    result = fit(model)
    draws = simulate(model, result.params, 2000, seed=1).statistics[:, 0]
    assert result.method == "exact"
    assert abs(draws.mean() - 20) < 4 * draws.std() / math.sqrt(2000)


def test_a_decay_that_runs_off_is_reported():
    with pytest.warns(ConvergenceWarning, match="falls below 0"):
        fit(ERGM("example:flomarriage", "edges + gwesp"), seed=1)


def test_an_edge_covariates_values_may_have_any_heading(write):
    def total(text):
        return ERGM(G6, "edgecov(b)", edgecov={"b": write(text)}).statistics()[0]

    assert total("source,target,km\n0,1,2.5\n3,2,4\n0,5,9\n") == 6.5
    with pytest.raises(InputError, match="several columns"):
        total("source,target,km,fare\n0,1,2.5,1\n")
    with pytest.raises(InputError, match="two values"):
        total("source,target,km\n0,1,2.5\n0,1,3\n")


def test_a_header_of_unusual_words_is_not_taken_for_a_tie_in_silence(write):
    assert "--header" in ERGM(write("person,event\na,X\na,Y\nb,Y\n"), bipartite=True).notes[0]


def test_a_model_without_dependence_is_solved_exactly():
    result = fit(ERGM([(0, 1), (1, 0), (1, 1)], nodes=4))
    assert (result.method, result.params[0]) == ("exact", pytest.approx(math.log(1 / 5)))
    assert "1 loop(s)" in result.warnings[0]
    assert "1 repeated" in result.warnings[1]


def test_unknown_dyads_are_not_absent():
    matrix = matrix_of([(0, 1), (2, 3)], 5).astype(float)
    matrix[0, 4] = matrix[4, 0] = matrix[1, 2] = np.nan
    for model in (ERGM(matrix), ERGM([(0, 1), (2, 3)], nodes=5, unknown=[(4, 0), (1, 2)])):
        assert fit(model).params[0] == pytest.approx(-1.0986, abs=1e-4)


@pytest.mark.parametrize("directed", [False, True])
def test_continuous_covariates_give_the_logistic_regression(directed, monkeypatch):
    monkeypatch.setattr("distmcml.models.ergm.family._KEPT_ROWS", 1000)
    x = np.random.default_rng(1).normal(size=400)
    options = {"nodes": {"id": range(400), "x": x}, "directed": directed}
    formula, truth = "edges + nodecov('x') + absdiff('x')", [-3, 0.5, -1]
    edges = simulate(ERGM(None, formula, **options), truth, seed=1).draws[0]
    result = fit(ERGM(edges, formula, **options))
    assert (np.abs(result.params - truth) < 4 * result.bse).all()
    one, two = np.nonzero(~np.eye(400, dtype=bool) if directed else np.tri(400, k=-1))
    design = np.column_stack([np.ones(len(one)), x[one] + x[two], abs(x[one] - x[two])])
    residuals = matrix_of(edges, 400, directed)[one, two] - special.expit(design @ result.params)
    np.testing.assert_allclose(residuals @ design, 0, atol=1e-6)


def test_rescaling_a_covariate_changes_nothing_else():
    x = np.array([1, 4, 2, 8, 5, 7, 3.0])
    one, two = (
        fit(
            ERGM(
                G7, "edges + absdiff('x') + gwesp(0.5, TRUE)", nodes={"id": range(7), "x": x * unit}
            ),
            seed=1,
        )
        for unit in (1, 1e9)
    )
    np.testing.assert_allclose(one.params, two.params * [1, 1e9, 1], rtol=1e-6)
    assert one.llf == pytest.approx(two.llf)


@pytest.mark.parametrize(
    ("graph", "formula", "message"),
    [
        (nx.path_graph(12), "edges + triangle", "as triangle goes to -infinity, because"),
        (nx.empty_graph(9), "edges + gwesp(0.5, TRUE)", "as edges goes to -infinity, because"),
        (nx.complete_graph(9), "edges", r"edges goes to \+infinity"),
        # A regular graph has the fewest two-stars for its edges, though neither count is extreme.
        (
            nx.cycle_graph(8),
            "edges + kstar(2)",
            r"edges goes to \+infinity and kstar2 goes to -inf",
        ),
    ],
)
def test_no_finite_estimate(graph, formula, message):
    with pytest.warns(ConvergenceWarning, match=message):
        assert fit(ERGM(graph, formula), seed=1).stop.reason == "no-finite-estimate"


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("edges + triangle + edges", "edges and edges#2"),
        ("edges + nodecov('c') + triangle", "edges and nodecov.c"),
        ("edges + esp(1) + dsp(1) + nsp(1)", "esp1, dsp1 and nsp1"),
    ],
)
def test_collinear_terms_are_refused(formula, names):
    with pytest.raises(InputError, match=f"{names} are collinear"):
        fit(ERGM(G6, formula, nodes={"id": range(6), "c": [3] * 6}))


def test_degeneracy_is_named_with_evidence_and_a_cure(write, command):
    graph = nx.disjoint_union(nx.complete_graph(6), nx.path_graph(24))
    edges = write("".join(f"{one} {two}\n" for one, two in graph.edges))
    found = command("fit", "ergm", edges, "--formula", "edges + triangle", "--seed", 1, "--json")
    assert (found.code, found.json["stop"]["reason"]) == (3, "degenerate")
    for words in ("triangle 20 observed", "simulated", "gwesp"):
        assert words in found.json["stop"]["message"]


def test_a_huge_sparse_network_is_simulated():
    found = simulate(ERGM(nodes=100_000), [-10], 4, seed=1)
    assert abs(found.statistics.mean() - 226_987) < 4 * math.sqrt(226_987 / 4)
    assert [len(edges) for edges in found.draws] == found.statistics[:, 0].tolist()


def test_simulating_a_degenerate_model_is_reported():
    with pytest.warns(ConvergenceWarning, match="degenerate"):
        simulate(ERGM(None, "edges + triangle", nodes=200), [-5, 1], seed=1)


def test_a_saved_draw_has_its_statistics(tmp_path, command):
    model = "--formula", "edges + mutual + gwesp", "--nodes", 30, "--directed", "--json"
    drawn = command(
        "simulate", "ergm", *model, "--params=-3,1,0.3,0.2", "--save", tmp_path / "g", "--seed", 1
    )
    formula = "edges + mutual + gwesp(0.2, TRUE)"
    found = statistics(ERGM(tmp_path / "g", formula, nodes=30, directed=True))
    assert list(found.values()) == pytest.approx(drawn.json["statistics"][0])


def test_isolates_keep_their_attributes_and_the_tables_order():
    model = ERGM([("c", "a")], "nodecov('x')", nodes={"id": ["z", "c", "a"], "x": [100, 1, 2]})
    assert (model.nodes, statistics(model)) == (("z", "c", "a"), {"nodecov.x": 3})


def test_an_edge_covariate_is_matched_by_name(write, command):
    edges, other = write("a b\nb c\nc d\n"), write("from,to,weight\nc,b,2.5\na,d,7\n", "w.csv")
    found = command(
        "statistics", "ergm", edges, "--formula", "edgecov(w)", "--edgecov", f"w={other}", "--json"
    )
    assert found.json["estimates"][0]["value"] == 2.5


def test_a_bipartite_network_has_only_the_dyads_across(write, command):
    found = command("fit", "ergm", write("ann x\nann y\nbo y\ncy z\n"), "--bipartite", "--json")
    assert found.json["estimates"][0]["value"] == pytest.approx(math.log(4 / 5))


def test_goodness_of_fit_counts_as_networkx_does():
    graph = nx.karate_club_graph()
    found = gof(ERGM(graph), [math.log(78 / 483)], 128, seed=1)
    degree, distance = found.tables["degree"], found.tables["distance"]
    assert degree.observed[:18].tolist() == nx.degree_histogram(graph)
    lengths = [d for _, row in nx.all_pairs_shortest_path_length(graph) for d in row.values()]
    assert distance.observed[:5].tolist() == (np.bincount(lengths)[1:] / 2).tolist()
    assert (distance.value[-1], distance.mean.sum()) == ("Inf", pytest.approx(561))
    assert degree.p[17] < 0.05 < found.tables["model"].p[0]
    assert "esp" in found.summary()


def test_fits_are_compared(write, command):
    small, large = fit(ERGM(G6)), fit(ERGM(G6, "edges + triangle"), "exact")
    row = compare(large, small).rows[1]
    assert (row.against, row.df) == ("fit 2", 1)
    assert row.ratio == pytest.approx(
        2 * (G6_FIT[1] - 7 * math.log(7 / 15) - 8 * math.log(8 / 15)), abs=1e-4
    )
    files = [
        write(json.dumps(each.to_dict()), f"{k}.json")
        for k, each in enumerate([small, large, fit(ERGM(G7))])
    ]
    assert command("compare", *files[:2], "--json").json["fits"][1]["p"] == row.p
    assert "different data" in command("compare", *files).err


@pytest.mark.parametrize(
    ("name", "formula", "params", "bse", "llf", "llf_error"),
    [
        (
            "flobusiness",
            "edges + kstar(2:3) + triangle",
            [-4.21, 1.04, -0.63, 1.31],
            [1.14, 0.66, 0.42, 0.66],
            -39.79,
            0.02,
        ),
        (
            "samplk3",
            "edges + mutual + ctriple + gwesp(0.5, fixed=TRUE)",
            [-2.715, 2.312, -0.614, 0.66],
            [0.28, 0.49, 0.41, 0.24],
            -129.91,
            0.02,
        ),
        (
            "faux.mesa.high",
            "edges + nodefactor('Sex') + nodematch('Grade') + nodematch('Race') + gwesp(0.5, TRUE)",
            [-6.186, -0.125, 1.97, 0.265, 1.217],
            [0.17, 0.073, 0.17, 0.12, 0.08],
            -867.1,
            0.2,
        ),
    ],
)
def test_the_reference_fits(shared, name, formula, params, bse, llf, llf_error):
    result = fit(network(shared, name, formula, directed=name == "samplk3"), seed=1)
    # The reference is good to about 3% of a standard error.
    assert (np.abs(result.params - params) < 3 * np.hypot(0.03 * np.array(bse), result.mcse)).all()
    assert abs(result.llf - llf) < 3 * math.hypot(llf_error, result.llf_mcse)
