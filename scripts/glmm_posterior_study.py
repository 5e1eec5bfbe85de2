"""A GLMM's posterior: its errors beside quadrature, and simulation-based calibration.

    .venv/bin/python scripts/glmm_posterior_study.py [--seeds N]

Prints two Markdown tables, and exits with 1 if a figure misses its target.
"""

import argparse
import math
import sys
from functools import partial

import numpy as np
from studies import ONE_THREAD, is_near_level, over_seeds, row, table
from glmm_systems import grouped, small_posterior
from scipy import stats

import distmcml

_NORMAL, _VARIANCE = stats.norm(0, 0.7), stats.gamma(2, scale=0.5)
# The priors, from which the truth is drawn; and the rest of the arguments of `grouped`.
CALIBRATED = {
    "Correlated binomial": (
        [_NORMAL, _NORMAL, _VARIANCE, _VARIANCE, stats.uniform(-1, 2)],
        partial(grouped, "binomial", "logit", groups=10, rows=3, trials=4, is_correlated=True),
    ),
    "Zero-inflated nbinom2": (
        [stats.norm(1, 0.5), _NORMAL, _VARIANCE, stats.lognorm(0.5, scale=2), stats.norm(-1, 0.7)],
        partial(grouped, "nbinom2", "log", groups=10, rows=3, zero_columns=1),
    ),
}


def beside_quadrature(name, seed):
    model, prior, mean, sd, evidence = small_posterior(name)
    found = distmcml.bayes(model, prior=prior, seed=seed, **ONE_THREAD)
    if not found.converged:
        return [math.nan] * 3
    is_held = abs(found.log_evidence - evidence) <= 1.96 * found.log_evidence_mcse
    return found.mc_region().contains(mean), is_held, np.abs(found.bse / sd - 1).max()


def ranks(name, seed):
    """The posterior probability below each true parameter."""
    (priors, make), rng = CALIBRATED[name], np.random.default_rng(seed)
    truth = [each.rvs(random_state=rng) for each in priors]
    model = make(truth=truth, seed=int(rng.integers(2**31)))[0]
    found = distmcml.bayes(model, prior=priors, eps=0.2, seed=seed, **ONE_THREAD)
    return (found.draws < truth).mean(axis=0) if found.converged else [math.nan] * len(truth)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=300)
    seeds, verdicts = parser.parse_args().seeds, []
    table("Beside quadrature", "Case", "Converged", "Region", "Log evidence", "Worst SD")
    for name in ("bernoulli", "inflated"):
        beside_quadrature(name, 0)  # before the fork, so that the case is solved and compiled once
        rows = over_seeds(partial(beside_quadrature, name), seeds)
        region, evidence = rows[:, :2].mean(axis=0)
        row(name, len(rows), f"{region:.1%}", f"{evidence:.1%}", f"{rows[:, 2].max():.1%}")
        verdicts.append(is_near_level(region, len(rows)))
    table("Calibration", "Case", "Converged", "95% intervals", "Kolmogorov's p for uniform ranks")
    for name in CALIBRATED:
        ranks(name, 0)
        rows = over_seeds(partial(ranks, name), seeds)
        tests = [stats.kstest(each, "uniform").pvalue for each in rows.T]
        held = (np.abs(rows - 0.5) < 0.475).mean()
        row(name, len(rows), f"{held:.1%}", ", ".join(f"{p:.2f}" for p in tests))
        verdicts.append(min(tests) > 0.01 / len(tests))
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
