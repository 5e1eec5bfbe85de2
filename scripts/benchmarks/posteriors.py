"""Posteriors: beside ergmx's bergm, and on two workers."""

import sys
import time
import warnings

import numpy as np
from studies import row, table
from benchmarks.harness import finish, judged, launch

import distmcml
from distmcml.files.paths import locate

FORMULA = "edges + kstar(2:3) + triangle"
TRIALS = 11


def florentine(_folder, given):
    """Under normal(0,10) priors, which are both programs' default.

    A run's ESS is the posterior variance over that of its mean across seeds, averaged over terms.
    """
    import ergmx
    import igraph

    def ours(seed):
        result = distmcml.bayes(distmcml.ERGM(graph, FORMULA), seed=seed)
        assert result.converged, result.stop.message
        return result.params, result.bse

    def theirs(seed):
        draws = np.asarray(ergmx.bergm(graph, FORMULA, aux_iters=3000, seed=seed).draws)
        return draws.mean(axis=0), draws.std(axis=0)

    graph, rates = igraph.Graph.Read_GraphML(str(locate("example:flobusiness"))), []
    ours(0)  # fills the kernel cache
    headings = "CPU-seconds", "ESS", "ESS per CPU-second", "Ratio", "Means"
    table(f"The Florentine posterior on {given.seeds} seeds", "Program", *headings)
    for name, program in (("ergmx `bergm`", theirs), ("distmcml", ours)):
        began = time.process_time()
        with warnings.catch_warnings(action="ignore"):
            means, spreads = np.stack([program(seed + 1) for seed in range(given.seeds)], axis=1)
        spent = (time.process_time() - began) / given.seeds
        ess = 1 / (means.var(axis=0, ddof=1) / (spreads**2).mean(axis=0)).mean()
        rates.append(ess / spent)
        ratio = rates[-1] / rates[0]
        row(
            name,
            f"{spent:.1f}",
            f"{ess:,.0f}",
            f"{rates[-1]:,.0f}",
            judged(f"{ratio:.0f}", ratio >= 20) if program is ours else "1",
            ", ".join(f"{mean:.2f}" for mean in means.mean(axis=0)),
        )


def wang_landau(folder, _given):
    """Whole runs of one seed do the same work, so their times give the throughput."""
    blank = distmcml.Ising(None, "y ~ 0", shape=(64, 64))
    np.savetxt(folder / "ising.csv", distmcml.simulate(blank, [0.4], seed=1).draws[0], "%d", ",")
    command = [sys.executable, "-m", "distmcml", "bayes", "ising", str(folder / "ising.csv")]
    command += ["--formula", "y ~ 0", "--prior", "uniform(0,3)", "--method", "wang-landau"]

    def start(workers):
        return launch([*command, "--seed", "1", "--json", "--workers", str(workers)])

    def spent(process):
        return finish(process)["run"]["sampling_seconds"]

    shares, alone = [], []
    for _ in range(TRIALS):
        alone.append([spent(process) for process in [start(1), start(1)]])
        shares.append(1 / spent(start(2)) / sum(1 / each for each in alone[-1]))
    table("wang-landau on two workers", "One worker, s", "Throughput, median", "Range")
    middle = np.median(shares)
    row(
        f"{np.median(alone):.0f}",
        judged(f"{middle:.0%}", middle >= 0.85),
        f"{min(shares):.0%} to {max(shares):.0%}",
    )


PARTS = florentine, wang_landau
