"""The lattice sampler, the engines, and a fit's latency and memory."""

import itertools
import os
import statistics
import sys
from pathlib import Path

import numpy as np
from studies import row, table
from benchmarks.harness import draws_per_second, finish, judged, launch, peak_megabytes, seconds

import distmcml

JOB_SECONDS = 20
# On a shared host, a core's speed drifts by more from one job to the next than the engine loses.
TRIALS = 3
IMPORTS = [sys.executable, "-c", "import numba, pyarrow, scipy.stats"]


def fit_command(data, *options):
    command = ["-m", "distmcml", "fit", "autologistic", data, "--seed", 1, "--json", *options]
    return [sys.executable, *map(str, command)]


def simulated(side):
    model = distmcml.Autologistic(shape=(side, side))
    return distmcml.simulate(model, [-1.2, 0.5], seed=1).draws[0]


def save_grid(folder, side):
    path = folder / f"grid{side}.csv"
    np.savetxt(path, simulated(side), "%d", ",")
    return path


def peapods_best():
    """Its fewest nanoseconds per update, with statistics, over every setting that affects them."""
    os.environ["RAYON_NUM_THREADS"] = "1"
    import peapods

    def nanoseconds(side, mode, temperature, replicas, sequential):
        model = peapods.Ising((side, side), "ferro", np.array([temperature]), replicas)
        sweeps = 4_000_000 // (side * side * replicas)
        spent = seconds(lambda: model.sample(sweeps, mode, warmup_ratio=0, sequential=sequential))
        return 1e9 * spent / (sweeps * side * side * replicas)

    settings = itertools.product(
        (16, 32, 64, 128), ("metropolis", "gibbs"), (1.0, 2.27, 4.0), (1, 8), (True, False)
    )
    leaders = sorted(settings, key=lambda setting: nanoseconds(*setting))[:5]
    return min((nanoseconds(*setting), setting) for setting in leaders * 5)


def kernel(folder, _given):
    """Ours is a whole fit on one thread, so it pays for statistics, weights and the coordinator."""
    peer, (side, mode, temperature, replicas, _) = peapods_best()
    table("Site updates on one core, statistics included", "Sampler", "ns per update", "Speed-up")
    row(
        f"peapods: {side}×{side}, {mode}, T = {temperature}, {replicas} replica(s)",
        f"{peer:.1f}",
        "1",
    )
    for side, scan in itertools.product((64, 256), ("gibbs", "metropolis")):
        command = fit_command(save_grid(folder, side), "--sampler", scan, "--workers", 1)
        document = finish(launch([*command, "--eps", "1e-6", "--max-time", "8"]), code=3)
        ours = 1e9 / (draws_per_second(document) * side * side)
        ratio = judged(f"{peer / ours:.0f}", peer / ours >= 25)
        row(f"distmcml: {side}×{side}, {scan}", f"{ours:.2f}", ratio)


def scaling_trial(job):
    """The ratio of throughputs, the workers' busy share of the time, and the coordinator's CPU."""
    pair = [launch([*job, "--workers", "1"]) for _ in range(2)]
    apart = sum(draws_per_second(finish(process, code=3)) for process in pair)
    together = finish(launch([*job, "--workers", "2"]), code=3)
    run = together["run"]
    workers, own = run["worker_cpu_seconds"], run["coordinator_cpu_seconds"]
    busy = workers / (2 * run["sampling_seconds"])
    return draws_per_second(together) / apart, busy, own / (own + workers)


def scaling(folder, given):
    title = f"Two workers against two independent one-worker runs, {JOB_SECONDS} s each"
    headings = "Throughput, median", "Range", "Workers busy", "Coordinator's CPU, highest"
    table(title, "Lattice", "Engine", *headings)
    lattices = {Path(given.lattice).name: given.lattice}
    lattices |= {f"{side}×{side}": save_grid(folder, side) for side in (10, 256)}
    for (name, data), engine in itertools.product(lattices.items(), ("threads", "ray")):
        job = fit_command(data, "--engine", engine, "--eps", 1e-6, "--max-time", JOB_SECONDS)
        ratios, busy, shares = zip(*(scaling_trial(job) for _ in range(TRIALS)), strict=True)
        ratio = statistics.median(ratios)
        row(
            name,
            engine,
            judged(f"{ratio:.0%}", ratio >= 0.9),
            f"{min(ratios):.0%} to {max(ratios):.0%}",
            f"{statistics.median(busy):.0%}",
            judged(f"{max(shares):.1%}", max(shares) <= 0.02),
        )


def latency(folder, given):
    def timed(command, **environment):
        return seconds(lambda: finish(launch(command, **environment)))

    command = fit_command(given.lattice)
    timed(command)
    times = [(timed(IMPORTS), timed(command)) for _ in range(9)]
    imports, warm = map(statistics.median, zip(*times, strict=True))
    on_ray = timed([*command, "--engine", "ray"])
    cold = timed(command, NUMBA_CACHE_DIR=str(folder / "empty-cache"))
    table(f"A default fit of {Path(given.lattice).name}", "Command", "Seconds", "Ratio")
    row(f"`python -c '{IMPORTS[-1]}'`", f"{imports:.2f}", "1")
    row("Warm", f"{warm:.2f}", judged(f"{warm / imports:.1f}", warm <= 3 * imports))
    row("Warm, starting a local Ray", f"{on_ray:.1f}", f"{on_ray / imports:.1f}")
    row("First run, with compilation", judged(f"{cold:.0f}", cold < 60), f"{cold / imports:.0f}")


def large_fields(folder, side):
    """The arguments that fit a simulated grid, and a table with a covariate."""
    rows, cols = np.indices((side, side)).reshape(2, -1)
    data = {"row": rows, "col": cols, "x": np.random.default_rng(1).normal(size=side * side)}
    model = distmcml.Autologistic({**data, "y": np.zeros(side * side)}, "y ~ x")
    data["y"] = distmcml.simulate(model, [-1.2, 0.3, 0.5], seed=1).draws.ravel()
    path = folder / "table.csv"
    np.savetxt(
        path, np.column_stack([*data.values()]), "%g", ",", header="row,col,x,y", comments=""
    )
    return {"grid": [save_grid(folder, side)], "table, `y ~ x`": [path, "--formula", "y ~ x"]}


def memory(folder, _given):
    jobs = large_fields(folder, side := 1000)
    title = f"A whole fit of a {side}×{side} lattice on two workers"
    table(title, "Data", "Engine", "Seconds", "Main process, MB", "A worker's process, MB")
    for (name, job), engine in itertools.product(jobs.items(), ("threads", "ray")):
        process = launch(fit_command(*job, "--engine", engine, "--workers", 2))
        main, worker = peak_megabytes(process)
        spent = finish(process)["run"]["seconds"]
        row(name, engine, f"{spent:.0f}", f"{main:.0f}", judged(f"{worker:.0f}", worker < 1000))


PARTS = kernel, scaling, latency, memory
