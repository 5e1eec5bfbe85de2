"""This checkout beside an earlier commit, each in processes of its own."""

import io
import subprocess
import sys
import tarfile
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
from studies import row, table
from benchmarks.harness import finish, judged, launch, peak_megabytes, seconds
from benchmarks.lattices import fit_command, large_fields
from real_models import MESA

ROOT = Path(__file__).parents[2]
# Each case's tight ε, and the gain that is wanted.
TIGHT = {
    "hopkins": (0.0005, 30),
    "endive": (0.0005, 30),
    "hydrocotyle": (0.002, 3),
    "mesa5": (0.015, 3),
    "magnolia": (0.02, 3),
}
FITS = """
import json, sys, distmcml
from pathlib import Path
from real_models import real_model
model = real_model(sys.argv[1], Path(sys.argv[2]))
distmcml.fit(model, eps=0.5, seed=0)
fits = [distmcml.fit(model, eps=float(sys.argv[3]), seed=1 + k) for k in range(int(sys.argv[4]))]
assert all(each.converged for each in fits)
print(json.dumps([[each.run.seconds, each.stop.ess, each.llf_mcse] for each in fits]))
"""


@cache
def versions(folder, commit):
    """The folder of each version's package: the earlier, and this one."""
    archive = subprocess.check_output(["git", "archive", commit, "distmcml"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder / commit, filter="data")
    return folder / commit, ROOT


def run_in(version, command, **environment):
    python, *arguments = map(str, command)
    paths = f"{version}:{ROOT / 'scripts'}"
    return launch([python, "-P", *arguments], PYTHONPATH=paths, **environment)


def fits(folder, given, case, eps, count):
    """For each version, the median seconds, ESS and error of the log-likelihood."""
    command = sys.executable, "-c", FITS, case, given.data, eps, count
    return [np.median(finish(run_in(each, command)), 0) for each in versions(folder, given.commit)]


def tight(folder, given):
    """The variance is the stated one, 1/ESS in standard errors, which the coverage studies test."""
    headings = "ε", "Seconds", "Before", "Gain in seconds × variance"
    table(f"Whole fits at a tight ε, beside {given.commit}", "Case", *headings)
    for case, (eps, wanted) in TIGHT.items() if given.data else ():
        old, new = fits(folder, given, case, eps, 1)
        gain = old[0] / old[1] / (new[0] / new[1])
        row(case, eps, f"{new[0]:.2f}", f"{old[0]:.2f}", judged(f"{gain:.1f}", gain >= wanted))


def easy(folder, given):
    headings = "Seconds", "Before", "Ratio", "Log-likelihood's error", "Before"
    table(f"Default fits, beside {given.commit}", "Case", *headings)
    counts = {"florentine": 21, "hopkins": 21, "endive": 21, "hydrocotyle": 7, "mesa5": 3}
    for case, count in counts.items() if given.data else ():
        old, new = fits(folder, given, case, 0.05, count)
        ratio = judged(f"{new[0] / old[0]:.2f}", new[0] <= 1.2 * old[0])
        row(case, f"{new[0]:.3f}", f"{old[0]:.3f}", ratio, f"{new[2]:.3f}", f"{old[2]:.3f}")


def whole_command(version, command, codes=(0,), **environment):
    process, peaks = run_in(version, command, **environment), []
    spent = seconds(lambda: peaks.extend(peak_megabytes(process)))
    return (
        spent,
        peaks[0],
        finish(process, process.returncode if process.returncode in codes else 0),
    )


def million_sites(folder, given):
    headings = "Seconds", "Before", "Speed-up", "MB", "Before", "Log-likelihood's error", "Before"
    table(f"The command on 1000 × 1000 sites, beside {given.commit}", "Data", *headings)
    for each in versions(folder, given.commit):
        finish(run_in(each, fit_command("example:hopkins")))
    for (name, job), wanted in zip(large_fields(folder, 1000).items(), (4, 6), strict=True):
        old, new = (whole_command(v, fit_command(*job)) for v in versions(folder, given.commit))
        ratio = judged(f"{old[0] / new[0]:.1f}", old[0] >= wanted * new[0])
        memory = judged(f"{new[1]:.0f}", new[1] <= old[1]), f"{old[1]:.0f}"
        errors = (f"{each[2]['loglik']['mcse']:.2f}" for each in (new, old))
        row(name, f"{new[0]:.1f}", f"{old[0]:.1f}", ratio, *memory, *errors)


def first_minute(folder, given):
    """Whole commands with an empty cache of kernels. ergmx's time is that of its fit alone."""
    import ergmx
    import igraph
    import pandas as pd

    def first(version, command):
        return whole_command(version, command, NUMBA_CACHE_DIR=tempfile.mkdtemp(dir=folder))[0]

    table("First fits", "Fit", "Seconds", "Peer", "Its seconds", "Ratio")
    old, new = (first(v, fit_command("example:hopkins")) for v in versions(folder, given.commit))
    row(
        "hopkins",
        f"{new:.1f}",
        given.commit,
        f"{old:.1f}",
        judged(f"{new / old:.2f}", new < old / 2),
    )
    if given.data:
        edges, nodes = (given.data / f"networks/faux.mesa.high.{p}.csv" for p in ("edges", "nodes"))
        command = [sys.executable, "-m", "distmcml", "fit", "ergm", edges, "--nodes", nodes]
        new = first(ROOT, [*command, "--formula", MESA["mesa5"], "--seed", 1, "--json"])
        graph = igraph.Graph.DataFrame(pd.read_csv(edges), False, pd.read_csv(nodes), False)
        old = seconds(lambda: ergmx.ergm(graph, MESA["mesa5"], seed=1))
        row("mesa", f"{new:.1f}", "ergmx", f"{old:.1f}", judged(f"{new / old:.2f}", new < old))


PARTS = tight, easy, million_sites, first_minute
