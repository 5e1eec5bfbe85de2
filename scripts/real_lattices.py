"""Fits of real maps, and whether their seeds agree.

    .venv/bin/python scripts/real_lattices.py --data DATA [--seeds N] [--eps E] [CASE ...]

Prints a row for each fit, and then the largest gap between two seeds in Monte Carlo errors.
"""

import argparse
import itertools
import time
from functools import partial
from pathlib import Path

import numpy as np
from studies import ONE_THREAD, over_seeds, row, table, with_errors

import distmcml

GORILLAS, HYDROCOTYLE = "gorillas_vegetation.long.csv", "hydrocotyle.long.csv"


def primary_forest(path, formula):
    columns = np.genfromtxt(path, delimiter=",", names=True)
    data = {name: columns[name] for name in columns.dtype.names}
    return distmcml.Autologistic(data | {"y": 1 * (data["y"] == 3)}, formula)


centred = partial(distmcml.Autologistic, centred=True)
CASES = {
    "hydrocotyle": (distmcml.Autologistic, HYDROCOTYLE, "y ~ altitude + temperature"),
    "centred": (centred, HYDROCOTYLE, "y ~ altitude + temperature"),
    "centred-altitude": (centred, HYDROCOTYLE, "y ~ altitude"),
    "heather-ising": (distmcml.Ising, "heather.grid.csv", "y ~ 1"),
    "heather": (distmcml.Autologistic, "heather.grid.csv", "y ~ 1"),
    "gorillas": (distmcml.Potts, GORILLAS, "y ~ 1"),
    "gorillas-elevation": (distmcml.Potts, GORILLAS, "y ~ elevation"),
    "primary": (primary_forest, GORILLAS, "y ~ elevation + slopeangle + waterdist"),
}


def one_run(given, case, seed):
    build, name, formula = CASES[case]
    began, model = time.process_time(), build(given.data / "lattices" / name, formula)
    found = distmcml.fit(model, eps=given.eps, seed=seed, **ONE_THREAD)
    dependence = with_errors(found.params[-1:], found.bse[-1:], 4)
    loglik, seconds = f"{found.llf:.2f} ± {found.llf_mcse:.2f}", time.process_time() - began
    row(case, seed, found.method, found.stop.reason, dependence, loglik, f"{seconds:.0f}")
    print(*found.warnings, sep="\n", end="\n" * bool(found.warnings), flush=True)
    return np.array([[*found.params, found.llf], [*found.mcse, found.llf_mcse]]).ravel()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--eps", type=float, default=0.05)
    given = parser.parse_args()
    headings = "Method", "Ending", "Dependence (SE)", "Log-likelihood", "CPU-seconds"
    table("Real lattices", "Case", "Seed", *headings)
    for case in given.cases or CASES:
        fits = over_seeds(partial(one_run, given, case), given.seeds).reshape(given.seeds, 2, -1)
        gaps = [abs(a[0] - b[0]) / np.hypot(a[1], b[1]) for a, b in itertools.combinations(fits, 2)]
        print(f"{case}: gaps of at most {np.max(gaps, axis=0).round(1) if gaps else '-'}")


if __name__ == "__main__":
    main()
