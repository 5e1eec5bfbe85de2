"""How often 90% bands hold the whole of a curve that is known exactly.

    .venv/bin/python scripts/band_study.py [--seeds N] [CASE ...]

Prints a Markdown table, and exits with 1 if the sup-t band of an estimator misses its level.
"""

import argparse
import math
import sys
from functools import cache, partial

import numpy as np
from studies import ONE_THREAD, over_seeds
from importance_systems import linkage, mixture, poisson_exponential
from profile_systems import MODELS, exact_profile

import distmcml

METHODS = "sup-t", "bootstrap", "pointwise"


@cache
def known_profile(name):
    model, parameter, grid = MODELS[name]()
    return model, parameter, grid, exact_profile(name, grid)


def profile(name, **running):
    model, parameter, grid, exact = known_profile(name)
    return distmcml.profile(model, parameter, grid=grid, **running), exact


CASES = {
    "mixture": partial(mixture, draws=20_000),
    "mixture-auto": mixture,
    "linkage-theta": partial(linkage, 0),
    "linkage-eta": partial(linkage, 1),
    "poisson": partial(poisson_exponential, eps=0.25),
    **{f"profile-{name}": partial(profile, name) for name in MODELS},
}


def one_curve(case, seed):
    found, exact = CASES[case](alpha=0.1, seed=seed, **ONE_THREAD)
    if not found.converged:
        return [math.nan] * 5
    bands = [found.band(method=method) for method in METHODS]
    widths = [np.mean(band.upper - band.lower) for band in bands]
    return [*(band.contains(exact) for band in bands), widths[1] / widths[0], found.stop.draws]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--seeds", type=int, default=1000)
    given, verdicts = parser.parse_args(), []
    print(f"| Case | Converged | {' | '.join(METHODS)} | Bootstrap's width ÷ sup-t's | Draws |")
    print("|---" * 7 + "|")
    for case in given.cases or CASES:
        one_curve(case, 0)  # before the fork, so that the exact curve is found once
        rows = over_seeds(partial(one_curve, case), given.seeds)
        shares = " | ".join(f"{share:.1%}" for share in rows[:, :3].mean(axis=0))
        width, draws = np.median(rows[:, 3:], axis=0)
        print(f"| {case} | {len(rows)} | {shares} | {width:.2f} | {draws:,.0f} |", flush=True)
        excess = (rows[:, 0].mean() - 0.9) / (0.3 / math.sqrt(len(rows)))
        # A profile's band also allows for the rule of integration, and may cover more often.
        verdicts.append(excess > -3 and (excess < 3 or case.startswith("profile")))
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
