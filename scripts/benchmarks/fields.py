"""Mixing at the critical point, and a user's Numba model beside the general kernel."""

import itertools
import math
import os
import statistics
import time
import warnings

import numba
import numpy as np
from studies import row, table
from benchmarks.harness import judged

import distmcml
from distmcml.models.sampler import FULL

SIDE, CRITICAL = 64, math.log1p(2**0.5) / 2
BATCHES = 512


def cpu_seconds(action):
    began = time.process_time()
    found = action()
    return time.process_time() - began, found


def peapods_rate(mode, interval, sweep, batches=BATCHES):
    os.environ["RAYON_NUM_THREADS"] = "1"
    import peapods

    model = peapods.Ising((SIDE, SIDE), "ferro", np.array([1 / CRITICAL]), 1)

    def batch():
        model.sample(100 * interval, sweep, interval, mode, warmup_ratio=0, sequential=True)
        return model.energies_avg[0], model.energies2_avg[0]

    batch(), batch()
    spent, rows = cpu_seconds(lambda: np.array([batch() for _ in range(batches)]))
    variance = rows[:, 1].mean() - rows[:, 0].mean() ** 2
    return batches * variance / rows[:, 0].var() / spent


def own_rate(sampler, length):
    """Each batch is some fifteen or more autocorrelation times long, as the peer's are."""
    model = distmcml.Ising(None, "y ~ 0", shape=(SIDE, SIDE), boundary="torus", sampler=sampler)
    chain, rng, theta = model.sampler(), np.random.default_rng(1), np.array([[CRITICAL]])
    state, count = chain.start(np.full(chain.replicas, FULL), theta[0]), BATCHES // chain.replicas
    chain.advance(state, theta, 2 * length, rng)
    spent, pairs = cpu_seconds(lambda: chain.advance(state, theta, count * length, rng))
    return BATCHES * pairs.var() / pairs.reshape(count, length, -1).mean(axis=1).var() / spent


def critical(_folder, _given):
    """Effective draws of the energy, the one sufficient statistic, by batch means."""
    table("The critical 64×64 torus", "Sampler", "Effective draws per CPU-second", "Speed-up")
    settings = itertools.product(("sw", "wolff"), (1, 2), ("metropolis", "gibbs"))
    leaders = sorted(settings, key=lambda setting: -peapods_rate(*setting, batches=48))[:2]
    peer, (mode, interval, sweep) = max((peapods_rate(*each), each) for each in leaders)
    row(f"peapods: {sweep}, with {mode} every {interval} sweep(s)", f"{peer:,.0f}", "1")
    rates = {
        "metropolis": own_rate("metropolis", 4000),
        "swendsen-wang": own_rate("swendsen-wang", 100),
    }
    for name, rate in rates.items():
        row(
            f"distmcml: {name}",
            f"{rate:,.0f}",
            judged(f"{rate / peer:.1f}", max(rates.values()) >= 2 * peer),
        )


@numba.njit
def agreeing_pairs(y):
    total = 0
    for i in range(SIDE):
        for j in range(SIDE):
            total += (y[i, j] == y[i - 1, j]) + (y[i, j] == y[i, j - 1])
    return total


@numba.njit
def potts_scan(y, theta, rng):
    powers, sums = np.exp(theta[0] * np.arange(5)), np.zeros(3)
    for i in range(SIDE):
        for j in range(SIDE):
            a, b, c, d = y[i - 1, j], y[i + 1 - SIDE, j], y[i, j - 1], y[i, j + 1 - SIDE]
            total = 0.0
            for k in range(3):
                total += powers[(a == k) + (b == k) + (c == k) + (d == k)]
                sums[k] = total
            cut = rng.random() * total
            y[i, j] = (sums[0] <= cut) + (sums[1] <= cut)


def custom(_folder, _given):
    """Whole fits of one three-class Potts field by Gibbs scans, on one thread."""
    blank = distmcml.Potts(None, "y ~ 0", shape=(SIDE, SIDE), classes=3, boundary="torus")
    grid = distmcml.simulate(blank, [0.6], seed=1).draws[0].astype(np.int8)
    models = {
        "Built in": distmcml.Potts(grid, "y ~ 0", boundary="torus", sampler="gibbs"),
        "A user's, in Numba": distmcml.CustomModel(grid, agreeing_pairs, potts_scan),
    }
    times = {name: [] for name in models}
    for seed, (name, model) in itertools.product(range(3), models.items()):
        with warnings.catch_warnings(action="ignore", category=distmcml.ConvergenceWarning):
            result = distmcml.fit(model, eps=1e-6, max_time=4, seed=seed, workers=1)
        times[name].append(1e9 * result.run.worker_cpu_seconds / (result.stop.draws * SIDE**2))
    table("A user's model", "Kernel", "ns per update", "Ratio")
    own = statistics.median(times["Built in"])
    for name, each in times.items():
        ratio = statistics.median(each) / own
        row(name, f"{statistics.median(each):.1f}", judged(f"{ratio:.2f}", ratio <= 2))


PARTS = critical, custom
