"""Large networks, real networks and a photograph, as whole commands."""

import json
import sys
import time

import numpy as np
import pandas as pd
from studies import row, table
from benchmarks.harness import finish, judged, peak_megabytes
from benchmarks.release import ROOT, run_in, versions, whole_command
from real_models import MESA

import distmcml
from distmcml.models.sampler import EMPTY

COMMAND = sys.executable, "-m", "distmcml"
CLUSTERED = "edges + nodematch('group') + gwesp(0.25, fixed=TRUE)"
SOCIAL = "edges + nodematch('{}') + gwdegree(0.5, fixed=TRUE) + gwesp(0.5, fixed=TRUE)"


def simulated(folder, size):
    """The command that fits a network drawn with the same mean degree at any size, and the
    truth."""
    shift = np.log(size / 50_000)
    truth = np.array([-11 - shift, 2.5, 1.8 + shift / 3])
    nodes = pd.DataFrame({"id": range(size), "group": np.arange(size) % 20})
    # One chain is enough, and `simulate` would run sixteen. It forgets its start in a few steps.
    simulator = distmcml.ERGM(None, CLUSTERED, nodes=nodes).simulator(truth)
    state = simulator.sampler.start(np.array([EMPTY]), simulator.theta)
    simulator.sampler.advance(state, simulator.theta[None], 40, np.random.default_rng(2))
    files = folder / f"ties-{size}.csv", folder / f"nodes-{size}.csv"
    pd.DataFrame(state[0, 0], columns=["from", "to"]).to_csv(files[0], index=False)
    nodes.to_csv(files[1], index=False)
    line = "fit", "ergm", files[0], "--nodes", files[1], "--formula", CLUSTERED
    return [*COMMAND, *line, "--seed", 1, "--json"], truth


def _warm(version, *line):
    process = run_in(version, [*COMMAND, *line, "--eps", 0.5, "--seed", 1, "--json"])
    process.communicate()


def _warm_networks(version):
    _warm(version, "fit", "ergm", "example:flomarriage", "--formula", "edges + triangle")


def _large_row(name, version, job, truth, judge):
    spent, peak, found = whole_command(version, job)
    values, errors = np.array([(each["value"], each["se"]) for each in found["estimates"]]).T
    off = np.abs((values - truth) / errors).max()
    figures = judge(spent), judged(f"{peak:.0f}", peak < 4000), judged(f"{off:.1f}", off <= 4)
    row(name, f"{spent:.1f}", *figures, found["stop"]["draws"], f"{found['loglik']['mcse']:.2f}")
    return spent


def large_prediction(folder, given):
    table("A million sites", "Formula", "Seconds to fit", "Seconds to predict", "Ratio", "MB")
    shape, rng = (1000, 1000), np.random.default_rng(0)
    np.save(covariate := folder / "x.npy", rng.normal(size=shape))
    for formula, truth in (("y ~ 1", [-1.2, 0.5]), ("y ~ x", [-1.2, 0.3, 0.5])):
        blank = distmcml.Autologistic(None, formula, shape=shape, covariates={"x": covariate})
        data, run = folder / f"y{len(truth)}.npy", folder / f"run{len(truth)}"
        np.save(data, distmcml.simulate(blank, truth, seed=1).draws[0])
        line = "--formula", formula, *["--covariate", f"x={covariate}"] * ("x" in formula)
        version = versions(folder, given.commit)[1]
        distmcml.fit(distmcml.Autologistic("example:hopkins")).predict()  # compiles
        fitting = whole_command(
            version, [*COMMAND, "fit", "autologistic", data, *line, "--out", run, "--json"]
        )[0]
        began = time.perf_counter()
        process = run_in(version, [*COMMAND, "predict", run, "--save", f"{run}.tif"])
        peak = peak_megabytes(process)[0]
        finish(process, is_json=False)
        ratio = (spent := time.perf_counter() - began) / fitting
        row(
            formula,
            f"{fitting:.1f}",
            f"{spent:.1f}",
            judged(f"{ratio:.2f}", ratio <= 1),
            f"{peak:.0f}",
        )


def large_ergms(folder, given):
    headings = "Seconds", "Ratio", "MB", "SEs from the truth", "Draws", "Log-likelihood's error"
    table("Simulated networks", "Job", *headings)
    (job, truth), (old, new) = simulated(folder, 50_000), versions(folder, given.commit)
    _warm_networks(old), _warm_networks(new)
    base = _large_row("50,000 nodes", new, job, truth, lambda _: 1)

    def ratio(holds):
        return lambda spent: judged(f"{spent / base:.1f}", holds(spent / base))

    _large_row(f"The same, {given.commit}", old, job, truth, ratio(lambda r: r >= 10))
    _large_row("A million nodes", new, *simulated(folder, 10**6), ratio(lambda r: r <= 30))


def real_networks(_folder, given):
    """A tapered fit is given sixty times mesa's time."""
    if not given.data:
        return print("\nSkipped: this part needs --data.")
    edges, nodes = (given.data / f"networks/faux.mesa.high.{p}.csv" for p in ("edges", "nodes"))
    fit, ending = [*COMMAND, "fit", "ergm"], ["--seed", 1, "--json"]
    mesa = [*fit, edges, "--nodes", nodes, "--formula", MESA["mesa5"], *ending]
    finish(run_in(ROOT, [*COMMAND, "compile", "networks", "tapers"]), is_json=False)
    base = whole_command(ROOT, mesa)[0]
    jobs = {"Caltech36": [given.data / "social/facebook100/Caltech36.mat", SOCIAL.format("dorm")]}
    for name in ("lastfm_asia", "deezer_gendered"):
        files = [given.data / f"social/musae/{name}_{part}.csv" for part in ("edges", "target")]
        jobs[name] = [files[0], "--nodes", files[1], SOCIAL.format("target")]
    table(
        f"Real networks; mesa takes {base:.1f} s", "Network", "Options", "Seconds", "Ratio", "End"
    )
    tapering = ["--taper", "--eps", 0.2, "--max-time", round(60 * base)]
    for options in ([], tapering)[: 1 + given.taper]:
        for name, (*data, formula) in jobs.items():
            line = [*fit, *data, "--formula", formula, *options, *ending]
            spent, _, found = whole_command(ROOT, line, codes=(0, 3))
            holds = found["stop"]["converged"] if options else spent <= 20 * base
            ratio, stop = judged(f"{spent / base:.0f}", holds), found["stop"]
            row(name, " ".join(map(str, options)), f"{spent:.0f}", ratio, stop["reason"])
            print(json.dumps(stop["message"]), file=sys.stderr)


def photograph(folder, given):
    """Matplotlib's portrait of Grace Hopper. The earlier commit is stopped at 5.5 times our
    time."""
    from matplotlib.cbook import get_sample_data
    from PIL import Image

    picture = Image.open(get_sample_data("grace_hopper.jpg"))
    picture.crop((0, 0, 512, 512)).save(path := folder / "photograph.png")
    picture.resize((16, 16)).save(small := folder / "thumbnail.png")
    old, new = versions(folder, given.commit)
    job, limit = [*COMMAND, "segment", path, "--classes", 4, "--seed", 1, "--json"], []
    table("A 512 × 512 photograph in four classes", "Version", "Seconds", "MB", "End", "Labels")
    for name, version in (("This", new), (given.commit, old)):
        _warm(version, "segment", small, "--max-time", 1)
        spent, peak, found = whole_command(version, [*job, *limit], codes=(0, 3))
        shown = judged(f"{spent:.0f}", not limit or spent >= 5 / 5.5 * limit[1])
        row(name, shown, f"{peak:.0f}", found["stop"]["reason"], "yes" if found["shares"] else "no")
        limit = ["--max-time", round(5.5 * spent)]


PARTS = large_prediction, large_ergms, real_networks, photograph
