"""Mixed models: beside lme4's Laplace fit, and as the groups grow many."""

import shutil
import subprocess
import sys
import time

import numpy as np
from studies import row, table
from benchmarks.harness import finish, judged, launch, seconds
from scipy import special

import distmcml

FORMULA = "Mate ~ 0 + Cross + (1|Female) + (1|Male)"
TRIALS = 5
_LME4 = f"""
suppressMessages(library(lme4))
data <- read.csv(commandArgs(TRUE)[1])
for (trial in seq_len(as.integer(commandArgs(TRUE)[2])))
  spent <- system.time(fit <- glmer({FORMULA}, data, binomial))[["elapsed"]]
cat(spent, unlist(VarCorr(fit)), logLik(fit))
"""


def salamander(_folder, given):
    """Both programs read the table and fit; the fit alone is timed after a first one."""
    if not (given.salamander and shutil.which("Rscript")):
        sys.exit("The part 'salamander' needs --salamander FILE, and R with lme4.")

    def theirs(fits):
        command = ["Rscript", "-e", _LME4, given.salamander, str(fits)]
        return np.array(subprocess.check_output(command, text=True).split(), float)

    def ours(seed):
        return distmcml.fit(distmcml.GLMM(given.salamander, FORMULA), seed=seed)

    command = [sys.executable, "-m", "distmcml", "fit", "glmm", given.salamander, "--json"]
    result, (_, *laplace), times = ours(0), theirs(1), []
    for seed in range(TRIALS):
        whole = seconds(lambda: finish(launch([*command, "--formula", FORMULA])))
        alone = seconds(lambda seed=seed: ours(seed))
        times.append([theirs(2)[0], seconds(lambda: theirs(1)), alone, whole])
    peer, own = np.median(times, axis=0).reshape(2, 2)
    table("Salamander", "Program", "Fit, s", "Whole command, s", "Variances", "Log-likelihood")
    for name, spent, found in (
        ("lme4", peer, laplace),
        ("distmcml", own, [*result.params[-2:], result.llf]),
    ):
        row(
            name, *(f"{s:.2f}" for s in spent), f"{found[0]:.2f}, {found[1]:.2f}", f"{found[2]:.2f}"
        )
    row("Ratio", *(judged(f"{ratio:.2f}", ratio <= 10) for ratio in own / peer), "", "")


def groups(_folder, _given):
    """Binary outcomes, ten to a group, with one covariate. Reading the columns is included."""
    table("Time against groups", "Groups", "Seconds", "Ratio to the row above")
    rng, before = np.random.default_rng(0), None
    for count in (100, 1_000, 10_000, 100_000):
        group, x = np.repeat(np.arange(count), 10), rng.normal(size=10 * count)
        y = rng.random(len(x)) < special.expit(x - 0.5 + rng.normal(size=count)[group])
        times = []
        for seed in range(3):
            began = time.perf_counter()
            model = distmcml.GLMM({"y": y, "x": x, "group": group}, "y ~ x + (1|group)")
            assert distmcml.fit(model, seed=seed).converged
            times.append(time.perf_counter() - began)
        spent = np.median(times)
        ratio = judged(f"{spent / before:.1f}", spent < 13 * before) if before else ""
        row(f"{count:,}", f"{spent:.2f}", ratio)
        before = spent


PARTS = salamander, groups
