"""How often a GLMM's 95% Monte Carlo region holds the answer that quadrature gives.

    .venv/bin/python scripts/glmm_study.py [--seeds N] [CASE ...]

Prints a Markdown table, and exits with 1 if a coverage misses its target.
"""

import argparse
import math
import sys
from functools import partial

import numpy as np
from studies import ONE_THREAD, is_near_level, over_seeds
from glmm_systems import CASES, case

import distmcml


def one_fit(name, eps, seed):
    model, _, exact = case(name)
    result = distmcml.fit(model, eps=eps, seed=seed, **ONE_THREAD)
    if not result.converged:
        return [math.nan] * 5
    return [
        result.mc_region().contains(exact.params),
        abs(result.llf - exact.loglik) <= 1.96 * result.llf_mcse,
        np.abs(result.bse / exact.bse - 1).max(),
        result.stop.draws,
        result.run.worker_cpu_seconds,
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--seeds", type=int, default=1000)
    parser.add_argument("--eps", type=float, default=0.05)
    given, verdicts = parser.parse_args(), []
    print("| Case | Converged | Region | Log-likelihood | Worst SE | Draws | CPU-seconds |")
    print("|---" * 7 + "|")
    for name in given.cases or CASES:
        one_fit(name, 0.05, 0)  # before the fork, so that the case is solved and compiled once
        rows = over_seeds(partial(one_fit, name, given.eps), given.seeds)
        region, loglik = rows[:, :2].mean(axis=0)
        draws, seconds = np.median(rows[:, 3:], axis=0)
        print(
            f"| {name} | {len(rows)} | {region:.1%} | {loglik:.1%} | {rows[:, 2].max():.1%} "
            f"| {draws:,.0f} | {seconds:.2f} |",
            flush=True,
        )
        verdicts.append(is_near_level(region, len(rows)))
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
