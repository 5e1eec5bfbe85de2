"""What the scripts share: tables, many seeds at once, and the tests' systems with known answers."""

import math
import os
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import distmcml

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
# Every script looks at `converged` itself.
warnings.simplefilter("ignore", distmcml.ConvergenceWarning)

ONE_THREAD = {"workers": 1, "engine": "threads"}
# Seeds that have prompted a change no longer test it.
FIRST_SEED = int(os.environ.get("FIRST_SEED", 0))
_SHORTENING = 256


def _split_early():
    """Cut rounds short, and let a posterior's control variates begin at once. Then jobs of a second
    split their chains, as only those of minutes otherwise would."""
    from distmcml.likelihood.glmm import monte_carlo_newton
    from distmcml.mcmc import chain
    from distmcml.posterior import controlled_run
    from distmcml.walks import stored_run

    chain._WORK_PER_ROUND //= _SHORTENING
    chain._LONGEST_BRANCH *= _SHORTENING
    chain._WINDOWS_PER_BRANCH = 1  # a quarter of the usual, so that the test is the harder
    stored_run._ROUND_COST /= _SHORTENING
    monte_carlo_newton._WORK_PER_ROUND /= _SHORTENING
    controlled_run.KEPT_ROWS //= 16


if os.environ.get("SPLIT_EARLY"):
    _split_early()


def table(title, *headings):
    print(f"\n## {title}\n\n| {' | '.join(headings)} |\n|{'---|' * len(headings)}")


def row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def listed(values, places=3):
    return ", ".join(f"{value:.{places}f}" for value in values)


def with_errors(values, errors, places=3):
    pairs = zip(values, errors, strict=True)
    return ", ".join(f"{value:.{places}f} ({error:.{places}f})" for value, error in pairs)


def over_seeds(task, seeds):
    """A row for each seed, but for those whose first figure is NaN."""
    with ProcessPoolExecutor() as pool:
        each = range(FIRST_SEED, FIRST_SEED + seeds)
        rows = np.array(list(pool.map(task, each, chunksize=1 + seeds // 100)), float)
    return rows[~np.isnan(rows[:, 0])]


def is_near_level(coverage, runs):
    """93% to 97%, widened by the binomial error below 1,000 runs."""
    return abs(coverage - 0.95) <= 0.02 * max(1, math.sqrt(1000 / runs)) + 1e-9
