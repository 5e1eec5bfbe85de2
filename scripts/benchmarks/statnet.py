"""Constrained, valued and many-network models, beside R's statnet packages."""

import io
import json
import shutil
import sys
import time

import numpy as np
from studies import row, table
from benchmarks.ergms import MODELS
from benchmarks.harness import judged, launch
from ergm_cases import public_model, published_model

import distmcml

# It prints the seconds and the coefficients of each fit but the first, which loads R's code.
_FITS = """
suppressMessages({library(ergm); library(ergm.count)}); data(florentine); data(zach)
given <- commandArgs(TRUE)
for (seed in 0:as.integer(given[2])) {
  call <- parse(text = sub("seed=1", paste0("seed=", seed + 1), given[1]))
  spent <- system.time(fit <- suppressWarnings(suppressMessages(eval(call))))[["elapsed"]]
  if (seed) cat(spent, coef(fit), "\n")
}
"""


def _timed(make, seed):
    began = time.perf_counter()
    result = distmcml.fit(make(), seed=seed)
    assert result.converged, result.stop.message
    return time.perf_counter() - began, *result.params


def _published(given):
    if not given.data:
        print("\nSkipped: this part needs --data.")
    return json.loads((given.data / "ergm_fits.json").read_text()) if given.data else []


def statnet_fits(_folder, given):
    """R's own calls, which leave out the log-likelihood. Ours read the data, and include it.

    The variance over seeds is in units of the squared standard error, averaged over the terms.
    Quick fits have ten times the seeds.
    """
    if not shutil.which("Rscript"):
        sys.exit("This part needs R with ergm and ergm.count.")
    headings = "Program", "Seconds", "MC error ÷ SE", "Gain in s × variance"
    table(f"Dependent models on {given.seeds} seeds, or ten times as many", "Model", *headings)
    for known in _published(given):
        if "r_mcse" not in known or "exact_coef" in known:
            continue
        seeds = given.seeds * (10 if known["seconds"] < 2 else 1)
        printed = launch(["Rscript", "-e", _FITS, known["call"], str(seeds)]).communicate()[0]
        ours = [
            _timed(lambda: published_model(given.data, known), seed)  # noqa: B023 (called at once)
            for seed in range(seeds + 1)
        ]
        runs = np.array([np.loadtxt(io.StringIO(printed)), ours[1:]])
        spent = runs[..., 0].mean(axis=1)
        variances = (runs[..., 1:] / known["se"]).var(axis=1, ddof=1).mean(axis=1)
        gain = (spent * variances)[0] / (spent * variances)[1]
        for side, program in enumerate(("R", "distmcml")):
            shown = judged(f"{gain:.0f}", gain >= 30) if side else "1"
            row(known["id"], program, f"{spent[side]:.2f}", f"{variances[side] ** 0.5:.2%}", shown)


def households(_folder, given):
    """225 networks with two-stars and triangles, beside one school. Both read their data."""
    table("Many small networks", "Households, s", "mesa, s", "Ratio")
    for known in (each for each in _published(given) if each["id"] == "multi-households"):
        makers = (
            lambda: published_model(given.data, known, " + N(~kstar(2) + triangle)"),  # noqa: B023
            lambda: public_model(given.data, "faux.mesa.high", MODELS["faux.mesa.high"]),
        )
        times = [[_timed(make, seed)[0] for make in makers] for seed in range(6)]
        many, one = np.median(times[1:], axis=0)
        row(f"{many:.2f}", f"{one:.2f}", judged(f"{many / one:.2f}", many <= one))


PARTS = statnet_fits, households
