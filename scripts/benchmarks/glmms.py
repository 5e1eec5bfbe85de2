"""Mixed models: beside the Laplace fits of lme4 and glmmTMB, and as the groups grow many."""

import json
import shutil
import subprocess
import sys
import time
from functools import partial

import numpy as np
from studies import row, table
from benchmarks.harness import finish, judged, launch, peak_megabytes, seconds
from scipy import special

import distmcml

FORMULA = "Mate ~ 0 + Cross + (1|Female) + (1|Male)"
TRIALS = 5
_OPTIONS = "link", "ziformula", "weights", "offset"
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


_GLMMTMB = """
suppressMessages(library(glmmTMB))
given <- commandArgs(TRUE)
data <- read.csv(given[1], stringsAsFactors = TRUE)
call <- parse(text = given[2])
times <- sapply(seq_len(as.integer(given[3])), function(trial)
  system.time(fit <<- eval(call))[["elapsed"]])
cat(median(tail(times, max(1, length(times) - 1))), sprintf("%.2f", logLik(fit)))
"""


def _glmmtmb(path, call, fits):
    """Its process, which prints the median seconds of all fits but the first, and the
    log-likelihood."""
    if not shutil.which("Rscript"):
        sys.exit("This part needs R with glmmTMB.")
    family = {"bernoulli": "binomial", "gamma": "Gamma"}.get(call["family"], call["family"])
    family += f"(link = '{call['link']}')" if "link" in call else ""
    formula, arguments = call["formula"], {key: call.get(key) for key in _OPTIONS[1:]}
    rest = "".join(f", {key} = {value}" for key, value in arguments.items() if value)
    text = f"glmmTMB({formula}, data, {family}{rest})"
    return launch(["Rscript", "-e", _GLMMTMB, str(path), text, str(fits)])


def calls(_folder, given):
    """The fits of `glmm_calls.json`. Each program has the table in memory, and builds its model."""
    import pandas

    table("Beside glmmTMB", "Call", "glmmTMB, s", "distmcml, s", "Ratio")
    times = []
    for call in json.loads((given.data / "glmm_calls.json").read_text()):
        path, options = given.data / "glmm" / call["data"], {k: call.get(k) for k in _OPTIONS}
        theirs = float(_glmmtmb(path, call, TRIALS + 1).communicate()[0].split()[0])
        make = partial(
            distmcml.GLMM, pandas.read_csv(path), call["formula"], call["family"], **options
        )
        spent = [
            seconds(lambda k=k, make=make: distmcml.fit(make(), seed=k)) for k in range(TRIALS + 1)
        ]
        times.append([theirs, ours := np.median(spent[1:]), ours / theirs])
        row(
            call["name"],
            f"{theirs:.3f}",
            f"{ours:.3f}",
            judged(f"{ours / theirs:.2f}", ours <= 5 * theirs),
        )
    theirs, ours, ratio = np.median(times, axis=0)
    row(
        "Median",
        f"{theirs:.3f}",
        judged(f"{ours:.3f}", ours <= theirs),
        judged(f"{ratio:.2f}", ratio <= 1),
    )


def crossed_table(rows, first, second):
    rng = np.random.default_rng(0)
    a, b, x = rng.integers(first, size=rows), rng.integers(second, size=rows), rng.normal(size=rows)
    eta = 0.5 * x - 0.5 + rng.normal(size=first)[a] + 0.5 * rng.normal(size=second)[b]
    return {"y": (rng.logistic(size=rows) < eta) * 1, "x": x.round(4), "a": a, "b": b}


def crossed(folder, _given):
    """A million binary outcomes, with 10,000 levels crossed with 1,000. Ours is the whole
    command."""
    import pandas

    pandas.DataFrame(crossed_table(10**6, 10_000, 1_000)).to_csv(
        path := folder / "crossed.csv", index=False
    )
    call = {"formula": "y ~ x + (1|a) + (1|b)", "family": "bernoulli"}
    distmcml.fit(distmcml.GLMM(crossed_table(2000, 70, 10), call["formula"]), seed=1)  # it compiles
    table("A million rows, crossed", "Program", "Seconds", "Peak GB", "Log-likelihood")
    command = [sys.executable, "-m", "distmcml", "fit", "glmm", path, "--formula", call["formula"]]
    began, process = (
        time.perf_counter(),
        launch([*command, "--seed", "1", "--quiet", "--out", folder / "run"]),
    )
    peak, ours = peak_megabytes(process)[0] / 1000, time.perf_counter() - began
    finish(process, is_json=False)
    found = distmcml.load(folder / "run")
    row(
        "distmcml",
        f"{ours:.0f}",
        judged(f"{peak:.1f}", peak < 4),
        f"{found.llf:.2f} ± {found.llf_mcse:.2g}",
    )
    process = _glmmtmb(path, call, 1)
    peak, printed = peak_megabytes(process)[0] / 1000, process.communicate()[0].split()
    if process.returncode:
        row("glmmTMB", f"failed after {time.perf_counter() - began - ours:.0f}", f"{peak:.1f}", "")
        return
    row("glmmTMB", f"{float(printed[0]):.0f}", f"{peak:.1f}", printed[1])
    row("Ratio", judged(f"{ours / float(printed[0]):.2f}", ours < float(printed[0])), "", "")


PARTS = salamander, groups, calls, crossed
