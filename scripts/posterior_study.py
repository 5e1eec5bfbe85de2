"""Checks of `bayes` over many seeds.

    .venv/bin/python scripts/posterior_study.py STUDY [OPTIONS] [CASE ...]

coverage     how often the 95% Monte Carlo region holds the exact posterior mean, and the bias
calibration  whether parameters drawn from the prior have uniform ranks in their posteriors
cost         the time of large, curved and centred posteriors of real data, beside their fits'

Each prints a Markdown table, and exits with 1 if a figure misses its target.
"""

import argparse
import math
import sys
import time
from functools import cache, partial
from pathlib import Path

import numpy as np
from studies import FIRST_SEED, ONE_THREAD, is_near_level, over_seeds, row, table
from posterior_systems import CASES, Exact
from real_models import real_model
from regression_systems import CASES as REGRESSION_CASES
from scipy import stats

import distmcml

BOX = "uniform(-1,1),uniform(0,1)"
EXACT_CASES = CASES | REGRESSION_CASES
MAX_COST_RATIO = 5
# Each has a model to simulate, a model of data, and priors.
FAMILIES = {
    "field": (
        lambda: distmcml.Autologistic(shape=(8, 8)),
        distmcml.Autologistic,
        [stats.norm(-1, 0.7), stats.norm(0.3, 0.4)],
    ),
    "graph": (
        lambda: distmcml.ERGM(None, "edges + gwesp(0.25, fixed=TRUE)", nodes=10),
        lambda edges: distmcml.ERGM(edges.tolist(), "edges + gwesp(0.25, fixed=TRUE)", nodes=10),
        [stats.norm(-1.5, 0.5), stats.norm(0.4, 0.3)],
    ),
}


@cache
def build(case, data):
    if case != "endive":
        return EXACT_CASES[case]()
    exact = Exact(np.array([-0.38012, 0.19964]), np.array([0.04926, 0.02181]), -1048.109)
    return distmcml.Ising(data / "lattices/endive.grid.csv"), BOX, exact


def posterior(given, model, prior, seed):
    return distmcml.bayes(model, given.method, prior=prior, eps=given.eps, seed=seed, **ONE_THREAD)


def one_posterior(given, case, seed):
    model, prior, exact = build(case, given.data)
    result = posterior(given, model, prior, seed)
    if not result.converged:
        return [math.nan] * (2 + 2 * len(exact.mean))
    return [
        result.mc_region().contains(exact.mean),
        abs(result.log_evidence - exact.log_evidence) <= 1.96 * result.log_evidence_mcse,
        *(result.params - exact.mean) / exact.sd,
        *result.bse / exact.sd - 1,
    ]


def coverage(given):
    print(
        "| Case | Converged | Region | Evidence | Mean's bias ÷ SD | SD's bias |\n"
        + "|---" * 6
        + "|"
    )
    for case in given.cases or EXACT_CASES:
        build(case, given.data)  # before the fork, so that it is built once
        rows = over_seeds(partial(one_posterior, given, case), given.seeds)
        region, evidence = rows[:, :2].mean(axis=0)
        means, spreads = (
            part[np.abs(part).argmax()] for part in rows[:, 2:].mean(axis=0).reshape(2, -1)
        )
        print(
            f"| {case} | {len(rows)} | {region:.1%} | {evidence:.1%} | {means:+.3f} "
            f"| {spreads:+.1%} |",
            flush=True,
        )
        yield is_near_level(region, len(rows))


def one_rank(given, case, seed):
    blank, model_of, priors = FAMILIES[case]
    rng = np.random.default_rng(seed)
    truth = [prior.rvs(random_state=rng) for prior in priors]
    data = distmcml.simulate(blank(), truth, seed=seed, **ONE_THREAD).draws[0]
    result = posterior(given, model_of(data), priors, seed)
    return (result.draws < truth).mean(axis=0) if result.converged else [math.nan] * len(priors)


def calibration(given):
    print("| Case | Converged | p for each parameter's ranks |\n" + "|---" * 3 + "|")
    for case in given.cases or FAMILIES:
        ranks = over_seeds(partial(one_rank, given, case), given.seeds)
        counts = [np.histogram(column, 10, (0, 1))[0] for column in ranks.T]
        levels = stats.chisquare(counts, axis=1).pvalue
        print(f"| {case} | {len(ranks)} | {', '.join(f'{p:.2f}' for p in levels)} |", flush=True)
        yield levels.min() > 0.01 and len(ranks) == given.seeds


def timed(function, model, **options):
    began = time.perf_counter()
    return function(model, **options), time.perf_counter() - began


def cost(given):
    """With the defaults, on all cores. Times are the medians over the seeds."""
    headings = "Parameters", "Converged", "`fit`, s", "`bayes`, s", "Ratio", "Worst ratio"
    table("bayes beside fit", "Case", *headings, "Log evidence", "Its spread")
    for case in given.cases or ("mesa20", "mesa-decay", "hydrocotyle-centred"):
        model, times, found = real_model(case, given.data), [], []
        for function in (distmcml.fit, distmcml.bayes):
            function(model, eps=1, chains=2, seed=0)  # loads the kernels
        for seed in range(FIRST_SEED, FIRST_SEED + given.seeds):
            _, fitting = timed(distmcml.fit, model, seed=seed)
            result, sampling = timed(distmcml.bayes, model, method=given.method, seed=seed)
            times.append((fitting, sampling, sampling / fitting))
            found.append((result.converged, result.log_evidence, result.log_evidence_mcse))
        (converged, values, errors), worst = np.transpose(found), np.max(times, axis=0)[2]
        medians = (f"{each:.1f}" for each in (*np.median(times, axis=0), worst))
        evidence = f"{values.mean():.2f} ± {np.median(errors):.2f}", f"{values.std(ddof=1):.2f}"
        row(f"`{case}`", len(result.params), int(converged.sum()), *medians, *evidence)
        yield converged.all() and np.isfinite(values).all() and worst <= MAX_COST_RATIO


def main():
    studies = {study.__name__: study for study in (coverage, calibration, cost)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=studies)
    parser.add_argument(
        "cases", nargs="*", metavar="CASE", help=", ".join([*EXACT_CASES, "endive"])
    )
    parser.add_argument("--seeds", type=int, default=1000)
    parser.add_argument("--method", default="auto")
    parser.add_argument("--eps", type=float, default=0.05)
    parser.add_argument("--data", type=Path, help="the folder with lattices/ and networks/")
    given = parser.parse_intermixed_args()
    return 0 if min(studies[given.study](given)) else 1


if __name__ == "__main__":
    sys.exit(main())
