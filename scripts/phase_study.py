"""Fits of large models with exact answers, on data drawn at random near their transitions.

    .venv/bin/python scripts/phase_study.py [--seeds N] [--sampled] [--scale S] [SYSTEM ...]
    .venv/bin/python scripts/phase_study.py --tori 128 256 [--seeds N]

Each seed draws a size, parameters and data. With --sampled, `auto` is not told that a model
factorises, so that its Monte Carlo is tested. Prints a Markdown table, and exits with 1 if 1% of
the runs are wrong or a tenth do not converge.
"""

import argparse
import sys
import time
from functools import partial

import numpy as np
from studies import FIRST_SEED, ONE_THREAD, over_seeds, row, table

# isort: split
from phase_systems import SYSTEMS, draw_case, sampled, torus_at

import distmcml

# What is allowed to an exact fit, in standard errors and in the log-likelihood.
ROUNDING = 1e-3


def one_run(given, system, seed):
    case, began = draw_case(system, seed, given.scale), time.process_time()
    model = sampled(case.model) if given.sampled else case.model
    found = distmcml.fit(model, eps=given.eps, seed=seed, max_time=given.max_time, **ONE_THREAD)
    seconds = time.process_time() - began
    distance = (np.abs(found.params - case.params) / (found.mcse + ROUNDING * case.bse)).max()
    se_error = np.abs(found.bse / case.bse - 1).max()
    loglik = abs(found.llf - case.llf) / (found.llf_mcse + ROUNDING)
    is_wrong = found.converged and not (distance <= 4 and se_error <= 0.1)
    if is_wrong or not found.converged or loglik > 4:
        print(
            f"{system} {seed}: {found.method}, {found.stop.reason}, {distance:.1f} errors off, SE "
            f"{se_error:.1%} off, log-likelihood {loglik:.1f} errors off, {seconds:.0f} s",
            file=sys.stderr,
        )
    kinds = found.method == "exact", found.method == "multicanonical"
    return found.converged, is_wrong, found.converged and loglik > 4, *kinds, seconds


def tori(sides, seeds):
    table("Ordered tori", "Side", "Seed", "Log-likelihood less Kaufman's", "Seconds")
    for side in sides:
        for seed in range(FIRST_SEED, FIRST_SEED + seeds):
            case = torus_at(side, 0.5, seed)
            found = distmcml.fit(case.model, seed=seed)
            gap = f"{found.llf - case.llf:.2f} ± {found.llf_mcse:.2f}"
            row(side, seed, gap, f"{found.run.seconds:.0f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("systems", nargs="*", metavar="SYSTEM", help=", ".join(SYSTEMS))
    parser.add_argument("--seeds", type=int, default=167, help="for each system")
    parser.add_argument("--sampled", action="store_true")
    parser.add_argument("--scale", type=float, default=1.0, help="of the sizes, from 0 to 1")
    parser.add_argument("--eps", type=float, default=0.05)
    parser.add_argument("--max-time", type=float)
    parser.add_argument("--tori", type=int, nargs="+", metavar="SIDE")
    given, totals = parser.parse_args(), np.zeros(3)
    if given.tori:
        return tori(given.tori, given.seeds)
    headings = "Converged", "Wrong", "Log-likelihood wrong", "Exact", "Multicanonical"
    table("Near transitions", "System", "Runs", *headings, "Median CPU-seconds")
    for system in given.systems or SYSTEMS:
        rows = over_seeds(partial(one_run, given, system), given.seeds)
        counts = rows[:, :-1].sum(axis=0).astype(int)
        row(system, len(rows), *counts, f"{np.median(rows[:, -1]):.2f}")
        totals += len(rows), *counts[:2]
    return 0 if totals[1] >= 0.9 * totals[0] and totals[2] < 0.01 * totals[0] else 1


if __name__ == "__main__":
    sys.exit(main())
