"""How often predictions and effects are within 1.96 Monte Carlo errors of the exact ones.

    .venv/bin/python scripts/prediction_study.py [--seeds N] [CASE ...]

Prints a Markdown table, and exits with 1 if a coverage misses its target.
"""

import argparse
import math
import sys
from functools import partial

import numpy as np
from studies import ONE_THREAD, is_near_level, over_seeds, row, table
from prediction_systems import CASES, known


def one_run(case, seed):
    run, exact, se = known(case)
    values, mcse, own = run(seed, **ONE_THREAD)
    ratios = own / (math.nan if se is None else se)
    is_held = np.abs(values - exact) <= 1.96 * mcse
    return is_held.mean(), np.median(ratios), *np.quantile(ratios, [0.025, 0.975])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--seeds", type=int, default=100)
    given, verdicts = parser.parse_args(), []
    table("Predictions", "Case", "Runs", "Coverage", "Standard error over the exact", "95% of them")
    for case in given.cases or CASES:
        one_run(case, 0)  # before the fork, so that the case is solved and compiled once
        rows = over_seeds(partial(one_run, case), given.seeds)
        coverage, *ratios = rows.mean(axis=0)
        shown = (
            ["", ""]
            if math.isnan(ratios[0])
            else [f"{ratios[0]:.2f}", "{:.2f} to {:.2f}".format(*ratios[1:])]
        )
        row(case, len(rows), f"{coverage:.1%}", *shown)
        verdicts.append(is_near_level(coverage, len(rows)))
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
