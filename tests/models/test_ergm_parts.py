"""Parts with change functions of their own, and what parts say of the complete graph."""

import pickle

import networkx as nx
import numpy as np
import pytest

from distmcml import ERGM, InputError, statistics
from distmcml.models.ergm import change_functions, kernels
from distmcml.models.ergm.census import Census
from distmcml.models.ergm.lists import edge_id, length, neighbour
from distmcml.models.ergm.network import DIRECTED, UNDIRECTED
from distmcml.models.ergm.parts import IncrementalTerm, Statistic
from distmcml.models.ergm.terms.catalogue import TERMS


class Closure(IncrementalTerm):
    """Σ codes[j]·y_ij·y_jk·y_ik: transitive triples, each with the value of its middle node."""

    def statistic(self, census):
        return (census.ties * (census.ties @ census.ties.T)).sum(axis=0) @ self.codes

    @staticmethod
    def change(lists, tail, head, codes):
        total = 0.0
        for way in range(1 if lists.inward else 2):
            i, j = (head, tail) if way else (tail, head)
            for index in range(length(lists, i)):
                k = neighbour(lists, i, index)
                total += codes[j] * (edge_id(lists, j, k) >= 0)
                total += codes[k] * (edge_id(lists, k, j) >= 0)
            for index in range(length(lists, lists.inward + i)):
                total += codes[i] * (
                    edge_id(lists, neighbour(lists, lists.inward + i, index), j) >= 0
                )
        return total

    def on_complete_graph(self, network):
        return self.codes.sum() * (network.size - 1) * (network.size - 2)

    def change_signs(self, nodes):
        return {1}


class SquaredDegrees(IncrementalTerm):
    """codes[0]·Σ out-degree². Its change is wrong unless the graph lacks the edge."""

    def statistic(self, census):
        return self.codes[0] * (census.ties.sum(axis=1) ** 2).sum()

    @staticmethod
    def change(lists, tail, head, codes):
        if len(codes) != 1:
            raise ValueError("one code is needed")
        at_head = 0 if lists.inward else 2 * length(lists, head) + 1
        return codes[0] * (2 * length(lists, tail) + 1 + at_head)

    def on_complete_graph(self, network):
        return None


@pytest.fixture(autouse=True)
def _terms(monkeypatch):
    def register(name, make):
        def builder(context, /):
            return [Statistic(name, (make(context.network.size),))]

        monkeypatch.setitem(TERMS, name, (builder, (UNDIRECTED, DIRECTED)))

    register("closure", lambda nodes: Closure(1 + np.arange(nodes) % 3 / 2))
    register("squares", lambda nodes: SquaredDegrees(np.array([0.5])))
    register("faulty", lambda nodes: SquaredDegrees(np.ones(2)))


def random_model(formula, directed, nodes=14, edges=30, **options):
    return ERGM(nx.gnm_random_graph(nodes, edges, seed=1, directed=directed), formula, **options)


def measured(model, edges):
    census = Census(model.network, edges)
    return np.array([each.measure(census) for each in model._statistics])


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("is_dense", [False, True])
def test_change_statistics_agree_with_statistics(directed, is_dense):
    model = random_model(
        "closure + triangle + squares" + (" + mutual" if directed else ""), directed
    )
    compiled, dyads, rng = model._compiled, model.network.all_dyads(), np.random.default_rng(0)
    compiled.arrays = compiled.arrays._replace(is_dense=is_dense)
    tables = compiled.tables()
    for density in (0.1, 0.5, 0.9):
        chosen, toggled = rng.random(len(dyads)) < density, rng.integers(len(dyads), size=40)
        trace = compiled.trace(tables, dyads[chosen], dyads[toggled])
        for index, row in zip(toggled, trace[1:], strict=True):
            before = measured(model, dyads[chosen])
            change = compiled.log_odds(tables, np.eye(len(row)), dyads[chosen], dyads[[index]])[0]
            chosen[index] ^= True
            after = measured(model, dyads[chosen])
            np.testing.assert_allclose(row, after, atol=1e-9)
            np.testing.assert_allclose(change, abs(after - before), atol=1e-9)


@pytest.mark.parametrize("directed", [False, True])
def test_a_pickled_sampler_keeps_the_statistics_of_a_large_network(directed):
    model = random_model("edges + closure + squares", directed, 20_000, 30_000)
    simulator = model.simulator([-9.0, 0.1, -0.01])
    simulator.sampler.prepare(3)
    sampler, rng = pickle.loads(pickle.dumps(simulator.sampler)), np.random.default_rng(0)
    assert "arrays" not in vars(sampler._compiled)  # it holds this process's addresses
    state = sampler.start(np.zeros(1, int), simulator.theta)
    rows = sampler.advance(state, simulator.theta[None], 2, rng)
    np.testing.assert_allclose(simulator.restore(rows[-1, :, 0]), measured(model, state[0, 0]))
    # Looking ahead, a multicanonical weight and a restraint, which come last, have their own
    # kernels.
    assert sum(str(each[-3:]) == "(none, none, none)" for each in kernels.advance.signatures) == 1


@pytest.mark.parametrize(
    ("formula", "directed"),
    [
        ("edges + closure + kstar(2)", False),
        ("edges + closure + asymmetric + twopath", True),
    ],
)
def test_the_bound_is_the_complete_graphs(formula, directed):
    model = random_model(formula, directed)
    u = measured(model, model.network.all_dyads()) - list(statistics(model).values())
    np.testing.assert_allclose(model.extreme_state().statistics, u @ model.transform.basis)


def test_a_part_must_say_that_it_has_no_bound():
    class Silent(IncrementalTerm):
        def statistic(self, census):
            return 0.0

    with pytest.raises(TypeError, match="on_complete_graph"):
        Silent()
    assert random_model("edges + squares", False).extreme_state() is None


def test_an_infinite_offset_needs_a_monotone_part():
    path = nx.path_graph(6)
    assert ERGM(path, "edges + offset(closure)", offset_coef=-np.inf).sampler()
    with pytest.raises(InputError, match="might not reach every"):
        ERGM(path, "edges + offset(squares)", offset_coef=-np.inf).sampler()


def test_an_error_in_a_change_function_is_reported():
    with pytest.raises(InputError, match="raised an error"):
        random_model("edges + faulty", False).layout_fingerprint  # noqa: B018


def test_a_change_function_must_return_a_float():
    with pytest.raises(TypeError, match="must return a float"):
        change_functions.address_of(lambda lists, tail, head, codes: length(lists, tail))


def test_the_packages_own_change_functions_are_cached():
    for _ in range(2):

        def change(lists, tail, head, codes):
            return 1.0 * length(lists, tail)

        change.__module__ = length.__module__
        assert change_functions.address_of(change)
    assert change_functions._COMPILED[change].stats.cache_hits
