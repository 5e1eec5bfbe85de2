"""Exponential random graph models, beside ergmx."""

import time
import warnings

import numpy as np
import pandas as pd
from studies import row, table
from benchmarks.harness import judged

import distmcml
from distmcml.models.sampler import DATA

MODELS = {
    "faux.mesa.high": "edges + nodefactor('Sex') + nodematch('Grade') + nodematch('Race')"
    " + gwesp(0.5, fixed=TRUE)",
    "faux.magnolia.high": "edges + nodematch('Grade') + nodematch('Race') + nodematch('Sex')"
    " + gwesp(0.25, fixed=TRUE)",
}
TRIALS, PEER_DRAWS, PEER_INTERVAL = 5, 10_000, 1024


def schools(given):
    """Each network's name, formula, model and igraph graph."""
    import igraph

    if not given.schools:
        print("\nSkipped: this part needs --schools.")
    for name, formula in MODELS.items() if given.schools else ():
        edges, nodes = (
            pd.read_csv(given.schools / f"{name}.{part}.csv") for part in ("edges", "nodes")
        )
        graph = igraph.Graph.DataFrame(edges, False, nodes, use_vids=False)
        yield name, formula, distmcml.ERGM(edges, formula, nodes=nodes), graph


def proposals(_folder, given):
    """Both sides sample at the estimate, and record their statistics.

    Ours counts only the proposals that name a dyad and are weighed.
    """
    import ergmx

    def ours():
        began, evaluated = time.perf_counter(), 0
        while time.perf_counter() - began < 2:
            sampler.advance(state, theta[None], 64, rng)
            evaluated += sampler.evaluated
        return 1e9 * (time.perf_counter() - began) / evaluated

    def theirs():
        began = time.perf_counter()
        options = {"output": "stats", "burnin": 0, "interval": PEER_INTERVAL}
        ergmx.simulate(graph, formula, params, PEER_DRAWS, **options)
        return 1e9 * (time.perf_counter() - began) / (PEER_DRAWS * PEER_INTERVAL)

    table("ERGM proposals on one core", "Network", "ns each", "ergmx, ns", "Speed-up", "Range")
    for name, formula, model, graph in schools(given):  # noqa: B007 (read by the closures)
        params, sampler = distmcml.fit(model, eps=0.2, seed=1).params, model.sampler()
        theta, rng = model.transform.to_working(params), np.random.default_rng(1)
        state = sampler.start(np.full(sampler.replicas, DATA), theta)
        times = np.array([(ours(), theirs()) for _ in range(TRIALS)])
        ratios = times[:, 1] / times[:, 0]
        row(
            name,
            *(f"{each:.0f}" for each in np.median(times, axis=0)),
            judged(f"{np.median(ratios):.1f}", np.median(ratios) >= 5),
            f"{ratios.min():.1f} to {ratios.max():.1f}",
        )


def ergm_fits(_folder, given):
    """Default fits on all cores, log-likelihood included, taking turns.

    The variance over seeds is in units of the squared standard error, averaged over the terms.
    """
    import ergmx

    def timed(fit):
        began = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            found = fit()
        return time.perf_counter() - began, *found

    def ours(seed):
        result = distmcml.fit(distmcml.ERGM(graph, formula), seed=seed)
        assert result.converged, result.stop.message
        return result.llf, *result.params

    def theirs(seed):
        result = ergmx.ergm(graph, formula, seed=seed)
        return result.loglik, *np.array(list(dict(result.coef).values()))

    headings = "Seconds", "Slowest", "MC error ÷ SE", "Log-likelihood", "Gain in s × variance"
    table(f"Default ERGM fits on {given.seeds} seeds", "Network", "Program", *headings)
    for name, formula, model, graph in schools(given):  # noqa: B007 (read by the closures)
        errors = distmcml.fit(model, eps=0.2, seed=0).bse
        runs = np.array(
            [
                [timed(lambda: fit(seed)) for fit in (theirs, ours)]  # noqa: B023 (called at once)
                for seed in range(1, given.seeds + 1)
            ]
        )
        spent = runs[..., 0].mean(axis=0)
        variances = (runs[..., 2:] / errors).var(axis=0, ddof=1).mean(axis=1)
        gain = (spent * variances)[0] / (spent * variances)[1]
        for side, program in enumerate(("ergmx", "distmcml")):
            row(
                name,
                program,
                judged(f"{spent[side]:.1f}", spent[side] <= spent[0]),
                f"{runs[:, side, 0].max():.1f}",
                f"{variances[side] ** 0.5:.2%}",
                f"{runs[:, side, 1].mean():.2f} ± {runs[:, side, 1].std(ddof=1):.2f}",
                judged(f"{gain:.0f}", gain >= 15) if side else "1",
            )


PARTS = proposals, ergm_fits
