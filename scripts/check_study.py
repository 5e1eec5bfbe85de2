"""How often `gof` rejects true models, and wrong ones, at the level 5%.

    .venv/bin/python scripts/check_study.py [--seeds N] [CASE ...]

Each seed draws new data, and fits them. Prints a Markdown table, and exits with 1 if a true model's
rate is not near 5%, or a wrong one's is below 80%.
"""

import argparse
import math
import sys
from functools import partial

from studies import is_near_level, over_seeds, row, table
from check_systems import TRUE, WRONG, check


def one_run(case, width, seed):
    """Whether each test rejects, with the overall one first."""
    tests = check(case, seed).tests
    return (
        [p < 0.05 for p in reversed(tests.values())] if len(tests) == width else [math.nan] * width
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(TRUE | WRONG))
    parser.add_argument("--seeds", type=int, default=1000, help="and a fifth for wrong models")
    given, verdicts = parser.parse_args(), []
    table("Checks of fit", "Case", "Runs", "Rejected", "By each test")
    for case in given.cases or TRUE | WRONG:
        names = list(check(case, 0).tests)[-2::-1]  # before the fork, so that it is compiled once
        seeds = given.seeds if case in TRUE else given.seeds // 5
        rows = over_seeds(partial(one_run, case, len(names) + 1), seeds)
        overall, *rates = rows.mean(axis=0)
        each = [f"{name} {rate:.1%}" for name, rate in zip(names, rates, strict=True)]
        row(case, len(rows), f"{overall:.1%}", ", ".join(reversed(each)))
        verdicts.append(is_near_level(1 - overall, len(rows)) if case in TRUE else overall >= 0.8)
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
