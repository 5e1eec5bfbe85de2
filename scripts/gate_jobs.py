"""The jobs whose seeded answers `gate.py` records: every method, and every way to end."""

import sys
import zlib
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import networkx as nx
import numba
import numpy as np

import distmcml as dm
from distmcml.mcmc.mixing import halves_correlated
from distmcml.methods import BAYES_METHODS
from distmcml.models.protocols import hessian_of
from distmcml.models.sampler import WarmupBudget

TESTS = Path(__file__).resolve().parents[1] / "tests"
sys.path.insert(0, str(TESTS))

import field_systems  # noqa: E402
import glmm_systems  # noqa: E402
import jobs  # noqa: E402
import posterior_systems  # noqa: E402
from graph_systems import G6  # noqa: E402
from systems import L3  # noqa: E402

FIT_METHODS = "auto", "geyer", "isremc", "adapis", "younes"
# Private limits, lowered so that small jobs take the paths that large ones do.
SHORT_ROUNDS = {"distmcml.mcmc.chain._WORK_PER_ROUND": 2**12}
IMPATIENT = {
    **jobs.short_warmup(600),
    "distmcml.models.ergm.sampler.GraphSampler.warmup": WarmupBudget(0, 2000, 2000),
    "distmcml.models.lattice.field._WARMUP_OF_SCANS": WarmupBudget(0, 256, 600),
}
CHEAP_ANNEALING = {"distmcml.mcmc.loglik._FINE_WORK": (0, 0)}
# A test of mixing that fails one time in three, so that runs begin again.
FALSE_ALARMS = {
    "distmcml.mcmc.mixing.halves_correlated": lambda series: (
        halves_correlated(series) or zlib.crc32(series.tobytes()) % 3 == 0
    )
}


class Job(NamedTuple):
    """With `deadline`, the time runs out after that many reports of progress."""

    call: partial
    patches: dict = {}  # noqa: RUF012
    deadline: int | None = None

    def patched(self):
        stack = ExitStack()
        for target, value in self.patches.items():
            stack.enter_context(mock.patch(target, value))
        return stack


@numba.njit
def count(y):
    return y.astype(np.float64)


@numba.njit
def redraw(y, theta, rng):
    y[0] = rng.binomial(30, 1 / (1 + np.exp(-theta[0])))


def models():
    halves = np.indices((16, 16))[1] >= 8
    clique = nx.disjoint_union(nx.complete_graph(6), nx.path_graph(24))
    noise = np.random.default_rng(1).normal(size=(6, 6))
    return {
        "L3": dm.Autologistic(L3),
        "hopkins": dm.Autologistic("example:hopkins"),
        **{
            name: field_systems.SYSTEMS[name]()[0]
            for name in ("potts", "potts-gap", "centred", "gaps", "centred-gaps")
        },
        "flomarriage": dm.ERGM("example:flomarriage", "edges + gwesp(0.25, fixed=TRUE)"),
        "triangles": dm.ERGM(G6, "edges + triangle"),
        "curved": dm.ERGM("example:karate", "edges + gwesp"),
        "runaway": dm.ERGM("example:flomarriage", "edges + gwesp"),
        "degenerate": dm.ERGM(clique, "edges + triangle"),
        "no maximum": dm.ERGM(nx.cycle_graph(8), "edges + kstar(2)"),
        "independent": dm.ERGM("example:flomarriage", "edges"),
        "autonormal": dm.Autonormal(noise),
        "custom": dm.CustomModel(21, count, redraw),
        "custom at the edge": dm.CustomModel(30, count, redraw),
        "stuck": dm.Ising(halves, sampler="metropolis", swap=False),
        "fallback": dm.Ising(halves[:6], "y ~ 0"),
    }


def endings(name, call, budgets, deadlines):
    """A job, the same in short rounds, and the same cut off at several points."""
    yield name, Job(call)
    yield f"{name}, short rounds", Job(call, SHORT_ROUNDS)
    for draws in budgets:
        yield f"{name}, {draws} draws", Job(partial(call, max_draws=draws))
    for reports in deadlines:
        yield f"{name}, late at {reports}", Job(call, deadline=reports)


def fits(known):
    fit = partial(dm.fit, seed=1, chains=3)
    for name, model in known.items():
        is_hard = name in ("degenerate", "stuck", "fallback", "custom at the edge", "runaway")
        for seed in (1, 2, 3):
            call = partial(fit, model, eps=0.1, seed=seed)
            yield f"fit {name}, seed {seed}", Job(call, IMPATIENT if is_hard else {})
    for name in ("L3", "potts", "gaps", "autonormal"):
        yield f"fit {name} exact", Job(partial(fit, known[name], "exact"))
    for name in ("L3", "flomarriage"):
        yield f"fit {name} mple", Job(partial(fit, known[name], "mple"))
    for name in ("gaps", "centred", "flomarriage"):
        call = partial(fit, known[name], eps=0.03)
        yield from endings(f"fit {name}", call, (1000, 20_000), range(1, 24, 2))
    for method in FIT_METHODS:
        call = partial(fit, known["L3"], method, eps=0.05)
        yield from endings(f"fit {method}", call, (100, 3000, 20_000), range(1, 16))
        for start in ([2, -1], [-3, 3]):
            yield f"fit {method} from {start}", Job(partial(call, start=start, eps=0.2), IMPATIENT)
        yield f"fit {method} hopkins", Job(partial(fit, known["hopkins"], method, eps=0.3))
    for method in ("geyer", "younes"):
        yield f"fit {method} stuck", Job(partial(fit, known["stuck"], method), IMPATIENT)
    for tuning in (dm.ISReMC(100, 2, 0, 50), dm.ISReMC(2, 1, 200, 100), dm.AdapIS(16)):
        yield f"fit {tuning}", Job(partial(fit, known["L3"], tuning, eps=0.2))
    yield "fit wild younes", Job(partial(fit, known["L3"], dm.Younes(500, 0.01), max_draws=10**6))


def posteriors(known):
    bayes = partial(dm.bayes, seed=1, chains=3, eps=0.3, prior="normal(0,0.5)")
    for method in BAYES_METHODS:
        call = partial(bayes, known["L3"], method, eps=0.3 if "mcmh" in method else 0.15)
        deadlines = range(1, 20) if method in ("auto", "wang-landau") else (4, 6, 8)
        yield from endings(f"bayes {method}", call, (100, 3000), deadlines)
        yield f"bayes {method} stuck", Job(partial(bayes, known["stuck"], method), IMPATIENT)
    for name, case in posterior_systems.CASES.items():
        model, prior, _ = case()
        for method in ("auto", "wang-landau", "exchange"):
            if method != "exchange" or name in ("box", "graph", "conflict"):
                call = partial(bayes, model, method, prior=prior, eps=0.2)
                yield f"bayes {method} {name}", Job(call, IMPATIENT)
    for name in ("gaps", "centred", "curved"):
        yield f"bayes {name}", Job(partial(bayes, known[name]))
    for name in known.keys() - {"L3", "stuck"}:
        if not hessian_of(known[name]):
            call = partial(bayes, known[name], prior="normal(0,2)")
            yield f"bayes {name}", Job(call, IMPATIENT)
    yield "bayes flat, no maximum", Job(partial(bayes, known["no maximum"], prior="flat"))
    for draws in (100, 10_000):
        call = partial(bayes, known["autonormal"], prior="flat", eps=0.001, max_draws=draws)
        yield f"bayes autonormal, {draws} draws", Job(call)
    field = posterior_systems.FIELD
    bounded = partial(bayes, dm.Ising(field), prior="normal(0,1),uniform(0.8,2.8)")
    yield "bayes at the prior's bound", Job(bounded)
    frozen = partial(bayes, dm.Ising(field * 0), "exchange", prior="normal(0,0.01),uniform(3,5)")
    yield "bayes without coalescence", Job(partial(frozen, chains=1))
    few_points = {"distmcml.posterior.pilot_surface._MAX_POWER": 8}
    yield "bayes with few points", Job(partial(bayes, known["L3"], eps=0.01), few_points)
    reuse = partial(bayes, dm.Autologistic(field), surface=TESTS / "stored" / "surface-1.parquet")
    yield "bayes surface", Job(partial(reuse, eps=0.5))
    yield "bayes surface, too small", Job(partial(reuse, eps=0.001))
    yield "bayes surface, elsewhere", Job(partial(reuse, prior="normal(9,0.1),normal(-9,0.1)"))


def others(known):
    for name in jobs.NAMES:
        yield f"{name} (tests)", Job(jobs.job(name))
        yield f"{name} (tests), late", Job(jobs.job(name), deadline=2)
    for name in ("fit glmm", "profile", "walk", "segment"):
        yield f"{name}, 500 draws", Job(partial(jobs.job(name), max_draws=500))
    chain = partial(dm.run_chain, jobs.drift, [0, 9], eps=0.1, seed=1)
    yield from endings("run_chain", chain, (500,), (1, 3))
    crawl = dm.Crawl(nx.barabasi_albert_graph(300, 3, seed=1).neighbors, [0])
    yield "crawl", Job(partial(dm.walk, crawl, seed=1))
    for name in ("gaps", "flomarriage", "autonormal"):
        call = partial(dm.profile, known[name], known[name].names[-1], eps=0.3, seed=1)
        yield f"profile {name}", Job(call)
    yield "simulate stuck", Job(partial(dm.simulate, known["stuck"], [0, 1], seed=1), IMPATIENT)


def stay(x, rng):
    x[:] += 1e-3 * (rng.random(len(x)) - 0.5)


def rare_paths(known):
    narrow = partial(dm.bayes, known["L3"], prior="normal(0,0.5)", eps=0.2)
    calls = {
        **{name: partial(dm.fit, known[name], eps=0.05) for name in ("L3", "gaps")},
        **{name: partial(dm.fit, known["L3"], name, eps=0.05) for name in ("geyer", "younes")},
        **{f"bayes {name}": partial(narrow, name) for name in ("auto", "wang-landau", "exchange")},
        "run_chain": partial(dm.run_chain, jobs.drift, [0, 9], eps=0.1),
        "segment": jobs.job("segment"),
    }
    for name, call in calls.items():
        for seed in (1, 2, 3, 4):
            yield f"rare: {name} restarts, seed {seed}", Job(partial(call, seed=seed), FALSE_ALARMS)
    ordered = dm.simulate(dm.Ising(shape=(40, 40)), [0, 0.4], seed=1).draws[0]
    for name, model in {"ordered": dm.Ising(ordered), "hopkins": known["hopkins"]}.items():
        call = partial(dm.fit, model, eps=0.5, seed=1)
        yield f"rare: {name}, short paths", Job(call, CHEAP_ANNEALING)
    for seed in (1, 2, 3):
        for start in ([0, 0], [-1.5, 0.8]):
            call = partial(dm.fit, known["hopkins"], start=start, seed=seed)
            tuned = partial(call, dm.ISReMC(20_000, 4, 0, 20), eps=0.5, max_draws=10**5)
            yield f"rare: few steps from {start}, seed {seed}", Job(tuned)
        wide = partial(dm.bayes, known["triangles"], dm.WangLandau(spread=0.1), eps=0.3, seed=seed)
        yield f"rare: close particles, seed {seed}", Job(wide, IMPATIENT)
    chain = partial(dm.run_chain, seed=1)
    yield "rare: stuck chain", Job(partial(chain, stay, [0, 9]), IMPATIENT)
    yield "rare: stuck chain, few draws", Job(partial(chain, stay, [0, 9], max_draws=100))
    yield "rare: tied features", Job(partial(chain, jobs.drift, [0, 9], lambda x: [x[0], 1]))
    yield "rare: segment, few draws", Job(partial(jobs.job("segment"), max_draws=10), FALSE_ALARMS)
    draw = partial(dm.simulate, dm.Ising(shape=(8, 8)), seed=1)
    yield "rare: perfect draws", Job(partial(draw, [0, 0.2], 200, perfect=True))
    yield "rare: no coalescence", Job(partial(draw, [0, 2], perfect=True))
    yield "rare: independent draws", Job(partial(draw, [0.3, 0], 200, chains=1))
    for reports in (2, 4, 6, 9, None):
        call = partial(draw, [0, 0.3], 300, chains=1)
        yield f"rare: draws, late at {reports}", Job(call, SHORT_ROUNDS, reports)
    sizes = [1] * 30 + [40] * 3
    groups, rng = np.repeat(np.arange(len(sizes)), sizes), np.random.default_rng(1)
    responses = {
        "uneven": rng.poisson(np.exp(rng.normal(size=33) * (np.arange(33) < 30))[groups]),
        "alike": groups * 0 + 2,
    }
    for name, y in responses.items():
        model = dm.GLMM({"y": y, "g": groups}, "y ~ (1|g)", "poisson")
        yield f"rare: {name} groups", Job(partial(dm.fit, model, seed=1))
    model = dm.GLMM({"y": np.arange(60) // 6 % 2, "g": np.arange(60) // 6}, "y ~ (1|g)", "binomial")
    yield "rare: separated groups", Job(partial(dm.fit, model, seed=1))


def mixed():
    for name, make in glmm_systems.CASES.items():
        yield f"glmm: {name}", Job(partial(dm.fit, make()[0], eps=0.1, seed=1))


def walks():
    graph = nx.barabasi_albert_graph(3000, 3, seed=1)
    nx.set_node_attributes(graph, {node: int(node == 2999) for node in graph}, "last")
    walk = partial(dm.walk, seed=1, chains=3)
    short = {"distmcml.walks.stored_run._ROUND_COST": 1e5}
    uncounted = {"distmcml.walks.stored_run._MAX_WORDS": 10}
    stored = partial(walk, graph, "degree,clustering", eps=0.01)
    yield from endings("walks: stored", stored, (1000, 30_000), (1, 3))
    yield "walks: forecasts", Job(stored, short)
    yield "walks: uncounted", Job(stored, uncounted)
    yield "walks: regular", Job(partial(walk, nx.petersen_graph()))
    yield "walks: bottleneck", Job(partial(walk, nx.path_graph(5000), [lambda node: node.name]))

    def crawl(known, starts=(0,), features="degree", **options):
        def neighbours(node):
            return list(known[node]), known.nodes[node]

        return partial(walk, dm.Crawl(neighbours, list(starts), **options), features)

    for draws in (200, 5000):
        yield f"walks: crawl, {draws} draws", Job(partial(crawl(graph), max_draws=draws))
    for reports in (1, 30):
        yield f"walks: crawl, late at {reports}", Job(crawl(graph), deadline=reports)
    for queries in (1, 1000):
        yield f"walks: crawl, {queries} queries", Job(crawl(graph, max_queries=queries))
    yield "walks: crawl, regular", Job(crawl(nx.petersen_graph()))
    yield "walks: crawl, rare", Job(partial(crawl(graph, features="last"), eps=0.3))
    yield "walks: crawl, one way", Job(crawl(nx.DiGraph([(0, 1), (1, 2), (2, 0)])))
    apart = nx.disjoint_union(nx.star_graph(9), nx.complete_graph(9))
    impatient = {"distmcml.walks.crawl_run._MAX_UNMIXED_DRAWS": 2**14}
    yield "walks: crawl, two components", Job(crawl(apart, (0, 12)), impatient)


def all_jobs():
    known = models()
    return dict(
        sorted(
            [
                *fits(known),
                *posteriors(known),
                *others(known),
                *rare_paths(known),
                *mixed(),
                *walks(),
            ],
            key=lambda job: job[0],
        )
    )
