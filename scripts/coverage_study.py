"""How often the stated 95% Monte Carlo region holds the exact MLE, over many seeds.

    .venv/bin/python scripts/coverage_study.py [--seeds N] [--method M] [--data FOLDER] [CASE ...]

Prints a Markdown table, and exits with 1 if a coverage is outside 93-97% (a range that is widened
by the binomial error when there are fewer than 1,000 seeds).
"""

import argparse
import copy
import math
import sys
from functools import cache, partial
from pathlib import Path

import numpy as np
from studies import ONE_THREAD, is_near_level, over_seeds
from ergm_systems import system_of

import distmcml
from distmcml.files.paths import locate

LEVEL = 0.95


def simulated(kind, shape, params, **options):
    grid = distmcml.simulate(kind(shape=shape, **options), params, seed=1).draws[0]
    return kind(grid, **options)


def hopkins_strip(_):
    return distmcml.Autologistic(np.loadtxt(locate("example:hopkins"), delimiter=",")[:12])


def pepper(data):
    table = np.genfromtxt(data / "pepper_F2.long.csv", delimiter=",", names=True)
    table = table[table["row"] <= 12]
    return distmcml.Autologistic({name: table[name] for name in table.dtype.names}, "y ~ leaf")


def patch(shape, side, strays):
    """A rare species: one square of presences, and a few single ones."""
    grid = np.zeros(shape)
    grid[3 : 3 + side, 3 : 3 + side] = 1
    grid[-2, 2 : 2 + 3 * strays : 3] = 1
    return grid


def graph(edges, formula, **options):
    return distmcml.ERGM([tuple(edge) for edge in edges.split()], formula, **options)


SIX, SEVEN = "01 02 12 34 35 45 23", "01 02 12 13 23 34 45 56"
CASES = {
    "tiny": lambda _: distmcml.Autologistic([[1, 1, 1], [0, 0, 0], [0, 0, 0]]),
    "hopkins-strip": hopkins_strip,
    "ising-strong": lambda _: simulated(distmcml.Ising, (12, 24), [0, 0.45]),
    "ising-strip": lambda _: simulated(distmcml.Ising, (8, 60), [0.05, 0.25]),
    "torus-8": lambda _: simulated(
        distmcml.Autologistic, (5, 30), [-1.5, 0.3], neighbours=8, boundary="torus"
    ),
    "patch": lambda _: distmcml.Autologistic(patch((10, 10), 2, 0)),
    "patch-ising": lambda _: distmcml.Ising(patch((8, 30), 3, 1)),
    "long-strip": lambda _: simulated(distmcml.Ising, (8, 2500), [0.02, 0.3]),
    "six": lambda _: graph(SIX, "edges + triangle"),
    "seven": lambda _: graph(SEVEN, "edges + kstar(2) + gwesp(0.5, fixed=TRUE)"),
    "arcs": lambda _: graph("01 10 12 02 23 32 34 40", "edges + mutual + ttriple", directed=True),
    "gaps": lambda _: graph(SEVEN, "edges + triangle", unknown=[*map(tuple, ("03", "46", "15"))]),
    "tapered": lambda _: graph(SIX, "edges + triangle", taper=True),
    "curved": lambda _: graph("01 02 04 12 13 14 15 24 25 45", "edges + gwdsp"),
    "endive": lambda data: distmcml.Autologistic(data / "endive.grid.csv"),
    "pepper": pepper,
}
# These are set beside the enumeration of tests/ergm_systems.py.
LISTED = {"held-edges": "edges", "held-degrees": "degrees", "odegrees": "odegrees"}
LISTED |= {name: name for name in ("waves", "networks", "binomial", "poisson", "operators")}
BRIDGED = {kind.name: kind(bridge=True) for kind in (distmcml.AdapIS, distmcml.ISReMC)}
NEED_DATA = ("endive", "pepper")


@cache
def build(case, data):
    if case not in LISTED:
        return CASES[case](data)
    model = copy.copy(system_of(LISTED[case]).model)
    model.factorises = False  # so that small networks are sampled, as large ones would be
    return model


def exact_answer(case, data):
    """The estimate, its standard errors and its log-likelihood."""
    if case in LISTED:
        params, llf, bse = system_of(LISTED[case]).mle()
        return params, bse, llf
    exact = distmcml.fit(build(case, data), "exact")
    return exact.params, exact.bse, exact.llf


def one_fit(case, data, options, exact, seed):
    """Whether the region and the log-likelihood's interval cover, and the worst error of an SE."""
    params, bse, llf = exact
    fit = distmcml.fit(build(case, data), seed=seed, **ONE_THREAD, **options)
    if not fit.converged:
        return [math.nan] * 5
    return [
        fit.mc_region(1 - LEVEL).contains(params),
        abs(fit.llf - llf) <= 1.96 * fit.llf_mcse,
        np.abs(fit.bse / bse - 1).max(),
        fit.stop.draws,
        fit.run.chains,
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join([*CASES, *LISTED]))
    parser.add_argument("--seeds", type=int, default=1000)
    parser.add_argument("--method", default="auto")
    parser.add_argument("--bridge", action="store_true", help="for adapis and isremc: always")
    parser.add_argument("--eps", type=float, default=0.05)
    parser.add_argument("--chains", type=int)
    parser.add_argument("--data", type=Path, help="the folder with the endive and pepper lattices")
    given = parser.parse_args()
    cases = given.cases or [
        case for case in (*CASES, *LISTED) if given.data or case not in NEED_DATA
    ]
    method = BRIDGED[given.method] if given.bridge else given.method
    options = {"method": method, "eps": given.eps, "chains": given.chains}

    print("| Case | Dependence | Converged | Region | Log-likelihood | Worst SE | Draws | Chains |")
    print("|---" * 8 + "|")
    passed = True
    for case in cases:
        exact = exact_answer(case, given.data)
        task = partial(one_fit, case, given.data, options, exact)
        rows = over_seeds(task, given.seeds)
        if not len(rows):
            print(f"| {case} | {exact[0][-1]:.2f} | 0 | | | | | |", flush=True)
            continue
        region, loglik = rows[:, :2].mean(axis=0)
        print(
            f"| {case} | {exact[0][-1]:.2f} | {len(rows)} | {region:.1%} | {loglik:.1%} "
            f"| {rows[:, 2].max():.1%} | {np.median(rows[:, 3]):,.0f} "
            f"| {np.median(rows[:, 4]):.0f} |",
            flush=True,
        )
        passed &= is_near_level(region, len(rows))
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
