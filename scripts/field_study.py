"""How often the 95% Monte Carlo regions of general fields and of `segment` hold the exact answer.

    .venv/bin/python scripts/field_study.py [--seeds N] [CASE ...]

Prints a Markdown table, and exits with 1 if a coverage misses its target.
"""

import argparse
import math
import sys
from functools import cache, partial

import numpy as np
from studies import ONE_THREAD, is_near_level, over_seeds
from segment_systems import small

import distmcml


def strip(kind, params, formula="y ~ 1", hidden=0.0, **options):
    blank = kind(None, formula, shape=(5, 16), **options)
    grid = distmcml.simulate(blank, params, seed=1).draws[0]
    return kind(
        grid, formula, unobserved=np.random.default_rng(1).random((5, 16)) < hidden, **options
    )


CASES = {
    "potts": lambda: strip(distmcml.Potts, [0.1, -0.1, 0.9], classes=3),
    "centred": lambda: strip(distmcml.Autologistic, [-0.8, 0.1, 0.6], "y ~ col", centred=True),
    "unobserved": lambda: strip(distmcml.Ising, [0, 0.4, 0.2], hidden=0.2, directions=True),
    **dict.fromkeys(["segment-0.1", "segment-0.35", "segment-1"]),
}


@cache
def known(case):
    if case.startswith("segment"):
        image, means, _ = small(float(case.removeprefix("segment-")))
        return partial(distmcml.segment, image), means, math.nan
    exact = distmcml.fit(model := CASES[case](), "exact")
    return partial(distmcml.fit, model), exact.params, exact.llf


def one_run(case, seed):
    job, params, llf = known(case)
    result = job(seed=seed, **ONE_THREAD)
    if not result.converged:
        return [math.nan] * 3
    is_held = math.nan if math.isnan(llf) else abs(result.llf - llf) <= 1.96 * result.llf_mcse
    return result.mc_region().contains(params), is_held, result.stop.draws


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--seeds", type=int, default=1000)
    given, verdicts = parser.parse_args(), []
    print("| Case | Converged | Region | Log-likelihood | Median draws |\n" + "|---" * 5 + "|")
    for case in given.cases or CASES:
        one_run(case, 0)  # before the fork, so that the case is solved and compiled once
        rows = over_seeds(partial(one_run, case), given.seeds)
        region, loglik = rows[:, :2].mean(axis=0)
        draws = np.median(rows[:, 2])
        print(f"| {case} | {len(rows)} | {region:.1%} | {loglik:.1%} | {draws:,.0f} |", flush=True)
        verdicts.append(is_near_level(region, len(rows)))
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
