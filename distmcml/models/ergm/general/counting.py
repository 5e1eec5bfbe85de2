"""How many networks have the observed number of edges, or the observed degrees.

That is Z at θ = 0, from which a constrained model's log-likelihood is counted. With all degrees
held there is no formula, and sequential importance sampling (Chen, Diaconis, Holmes and Liu 2005)
estimates it without bias.
"""

import math
from typing import Any

import numpy as np
from scipy import special

from distmcml import thresholds
from distmcml.arrays import Floats, Integers, effective_count, log_sum_exp
from distmcml.compiled import helper, kernel
from distmcml.intrinsics import quick_bits, to_uniform
from distmcml.models.ergm.constraints import DEGREES, EDGES, OUT_DEGREES
from distmcml.models.ergm.network import DIRECTED, Network

# The error that is sought, in all; the draws to begin with; and the most work, in about
# nanoseconds.
_ERROR, _FIRST_DRAWS, _MOST_WORK = 0.005, 64, 2**30


def _log_choices(dyads: Any, edges: Any) -> float:
    gamma = special.gammaln
    return float(np.sum(gamma(dyads + 1) - gamma(edges + 1) - gamma(dyads - edges + 1)))


@helper
def _choose(weights: Floats, count: int, sums: Floats, state: Any) -> tuple[Any, float]:
    """Draw `count` places, with a chance in proportion to the product of their weights, and set
    those weights to -1. Returns the generator's state and the log of that chance."""
    weights *= count / weights.sum()
    # sums[j, k] is the total over the sets of k places from j on.
    sums[len(weights), : count + 1], log_chance = 0, 0.0
    sums[: len(weights) + 1, 0] = 1
    for place in range(len(weights) - 1, -1, -1):
        for k in range(1, count + 1):
            sums[place, k] = sums[place + 1, k] + weights[place] * sums[place + 1, k - 1]
    log_chance, left = -math.log(sums[0, count]), count
    for place in range(len(weights)):
        state, bits = quick_bits(state)
        if (
            left
            and to_uniform(bits) * sums[place, left] < weights[place] * sums[place + 1, left - 1]
        ):
            log_chance, left, weights[place] = log_chance + math.log(weights[place]), left - 1, -1
    return state, log_chance


@kernel
def _log_weights(
    outward: Integers,
    inward: Integers,
    is_symmetric: bool,
    is_square: bool,
    state: Any,
    out: Floats,
) -> None:
    """Fill one row of ties after another. `out` gets minus the log of each network's chance, or
    -inf where the rows could not be completed.

    A column that needs c more ties from m rows has the weight c·(1 - c/m)^-γ, where γ makes that
    the ratio of McKay's asymptotic counts of sparse graphs.
    """
    nodes, weights = len(outward), np.empty(len(outward))
    sums = np.empty((nodes + 1, outward.max() + 1))
    for draw in range(len(out)):
        rows = outward.copy()
        columns, out[draw] = rows if is_symmetric else inward.copy(), 0.0
        for _ in range(nodes):
            node = np.argmax(rows)
            count = rows[node]
            if not count:
                break
            rows[node], total, pairs, active = 0, 0.0, 0.0, 0
            for other in range(nodes):
                total, pairs = total + rows[other], pairs + rows[other] * (rows[other] - 1)
                active += rows[other] > 0
            power, options = active * (pairs + total * is_symmetric) / max(total, 1.0) ** 2, 0
            for other in range(nodes):
                weights[other], need = 0.0, columns[other]
                room = active + 1 - (is_square and rows[other] > 0)
                if need and other != node and need >= room:
                    columns[other], count, weights[other] = need - 1, count - 1, 0.0
                elif need and other != node:
                    weights[other], options = (
                        need * (1 - need / room) ** -min(power, 2.0),
                        options + 1,
                    )
            if not 0 <= count <= options:
                out[draw] = -np.inf
                break
            if count:
                state, log_chance = _choose(weights, count, sums, state)
                out[draw] -= log_chance
                for other in range(nodes):
                    columns[other] -= weights[other] < 0
        if columns.any():
            out[draw] = -np.inf


def _log_count(network: Network, edges: Integers, error: float, work: float) -> tuple[float, float]:
    """Of the graphs with the degrees of these edges, and its variance."""
    nodes, ends = np.unique(edges, return_inverse=True)
    outward, inward = (np.bincount(x, minlength=len(nodes)) for x in ends.reshape(-1, 2).T)
    outward = outward if network.has_arcs else outward + inward
    kinds = not network.has_arcs, network.kind == DIRECTED or not network.has_arcs
    logs, draws = np.zeros(0), _FIRST_DRAWS
    most = work / (len(nodes) * (40 * len(nodes) + 2 * len(edges)))
    while True:
        seed = np.random.default_rng([len(logs), *outward]).bit_generator.random_raw()
        _log_weights(outward, inward, *kinds, np.uint64(seed), more := np.empty(draws - len(logs)))
        logs = np.append(logs, more)
        kept = effective_count(logs) if np.isfinite(logs).any() else 0
        variance = max(1 / max(kept, 1) - 1 / draws, 0)
        is_sound = kept >= thresholds.MIN_COUNTING_DRAWS
        if is_sound and (variance <= error**2 or draws >= most):
            return log_sum_exp(logs) - math.log(draws), variance
        if draws >= 16 * max(most, _FIRST_DRAWS):
            return math.nan, math.nan
        draws = int(draws * np.clip(1.1 * variance / error**2, 1.2, 4))


def log_count(
    network: Network, held: int, dyads: Integers, edges: Integers, groups: Integers
) -> tuple[float, float]:
    """The log of the number of networks, and its Monte Carlo error; NaN if it cannot be found.

    Parameters
    ----------
    held : int
        As in `Constraints`.
    dyads, edges : ndarray, shape (any, 2)
        The free ones.
    groups : ndarray, shape (nodes,)
        With all degrees held, the dyads that are free must be those within these groups.
    """
    if held == EDGES:
        return _log_choices(len(dyads), len(edges)), 0.0
    if held != DEGREES:
        ends = (
            np.bincount(x[:, int(held != OUT_DEGREES)], minlength=network.size)
            for x in (dyads, edges)
        )
        return _log_choices(*ends), 0.0
    within = groups[edges[:, 0]]
    count = len(distinct := np.unique(within))
    found = [
        _log_count(network, edges[within == k], _ERROR / count**0.5, _MOST_WORK / count)
        for k in distinct
    ]
    value, variance = np.reshape(found, (-1, 2)).sum(axis=0)
    return float(value), math.sqrt(variance)
