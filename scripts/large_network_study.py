"""Coverage of the method for large networks, and of standard errors under a taper.

    .venv/bin/python scripts/large_network_study.py [--seeds N] [CASE ...]

The method is made to take networks of a few thousand nodes, so that many seeds can be run. Prints a
Markdown table, and exits with 1 if a coverage misses its target.
"""

import argparse
import math
import sys
from functools import cache, partial

import numpy as np
from studies import ONE_THREAD, is_near_level, over_seeds, row, table

# isort: split
from phase_systems import sampled

import distmcml
from distmcml.models.ergm import network_sampler

CLUSTERED = "edges + gwesp(0.25, fixed=TRUE)"
# The formula, its parameters, and the network's options.
CASES = {
    "mutual": ("edges + mutual", [-7.2, 5], {"nodes": 1500, "directed": True}),
    "gwesp": (CLUSTERED, [-7.2, 1.6], {"nodes": 1500}),
}
TAPERED = "edges + gwesp(0.5, fixed=TRUE)", [-5.2, 1.25], 200


def drawn(formula, params, options):
    ties = distmcml.simulate(distmcml.ERGM(None, formula, **options), params, seed=1).draws[0]
    return distmcml.ERGM(ties, formula, **options)


@cache
def known(case):
    """The model, and its exact fit or else one by the usual method, ten times as precise."""
    model = drawn(*CASES[case])
    reference = distmcml.fit(model, eps=0.001, loglik_error=0.004, seed=0)
    return sampled(model), reference


def one_fit(case, seed):
    model, reference = known(case)
    network_sampler._LONG_STEP = 1
    found = distmcml.fit(model, seed=seed, loglik_error=0.1, **ONE_THREAD)
    if not found.converged:
        return [math.nan] * 4
    return (
        found.mc_region().contains(reference.params),
        abs(found.llf - reference.llf) <= 1.96 * math.hypot(found.llf_mcse, reference.llf_mcse),
        np.abs(found.bse / reference.bse - 1).max(),
        found.stop.draws,
    )


def refit(ties, seed):
    formula, _, nodes = TAPERED
    model = distmcml.ERGM(ties[seed % len(ties)], formula, nodes=nodes, taper=True)
    found = distmcml.fit(model, eps=0.5, loglik_error=10, seed=seed, **ONE_THREAD)
    return [*found.params, *found.bse] if found.converged else [math.nan] * 4


def tapered(seeds):
    """Networks are drawn from a fitted model, and each is fitted with its own centre."""
    formula, params, nodes = TAPERED
    model = distmcml.ERGM(
        distmcml.simulate(distmcml.ERGM(None, formula, nodes=nodes), params, seed=1).draws[0],
        formula,
        nodes=nodes,
        taper=True,
    )
    truth = distmcml.fit(model, eps=0.1, seed=1)
    ties = distmcml.simulate(model, truth.params, draws=seeds, seed=2).draws
    rows = over_seeds(partial(refit, ties), seeds)
    table(f"{len(rows)} refits of a tapered model", "Term", "Stated SE", "Spread", "Wald coverage")
    for k, name in enumerate(truth.names):
        covered = np.abs(rows[:, k] - truth.params[k]) <= 1.96 * rows[:, 2 + k]
        row(name, f"{truth.bse[k]:.4f}", f"{rows[:, k].std():.4f}", f"{covered.mean():.1%}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join([*CASES, "tapered"]))
    parser.add_argument("--seeds", type=int, default=400)
    given, passed = parser.parse_args(), True
    cases = given.cases or [*CASES, "tapered"]
    if "tapered" in cases:
        tapered(given.seeds)
    table("Large networks", "Case", "Converged", "Region", "Log-likelihood", "Worst SE", "Draws")
    for case in (case for case in CASES if case in cases):
        known(case)
        rows = over_seeds(partial(one_fit, case), given.seeds)
        figures = (f"{each:.1%}" for each in (*rows[:, :2].mean(axis=0), rows[:, 2].max()))
        row(case, len(rows), *figures, f"{np.median(rows[:, 3]):,.0f}")
        passed &= is_near_level(rows[:, 0].mean(), len(rows))
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
