"""What is said of a model whose chains do not behave."""

import hashlib
import math
from collections.abc import Sequence

import numpy as np

from distmcml import thresholds
from distmcml.arrays import Floats
from distmcml.errors import InputError, join_names
from distmcml.models.ergm.constraints import DEGREES
from distmcml.models.ergm.network import Network
from distmcml.models.ergm.parameters import INFINITE
from distmcml.models.ergm.references import AT_CUT_OFF
from distmcml.models.ergm.space import SampleSpace
from distmcml.models.protocols import ChangeStatistics

# Terms that tend to make a model degenerate, by how their names begin, and the usual remedies.
_REMEDIES = {
    ("triangle", "ttriple", "ctriple", "cycle3", "esp"): "gwesp(0.25, fixed=TRUE)",
    ("kstar", "istar", "ostar", "b1star", "b2star", "altkstar"): "gwdegree or its kin",
    ("twopath", "cycle4", "dsp"): "gwdsp(0.25, fixed=TRUE)",
}
_SHOWN = 8
UNBOUNDED = (
    "The model is degenerate at these parameters: the ties' values grow without bound. Use terms "
    "that grow no faster than the values, such as mutual('min'), or a binomial reference."
)


def describe_degeneracy(names: Sequence[str], observed: Floats, simulated: Floats) -> str:
    low, middle, high = np.quantile(simulated, [0, 0.5, 1], axis=0).round(6) + 0.0
    misses = np.maximum(high - observed, observed - low) / (np.abs(observed) + 1)
    evidence = "; ".join(
        f"{names[k]} {observed[k]:.6g} observed, {middle[k]:.6g} simulated ({low[k]:.6g} to "
        f"{high[k]:.6g})"
        for k in sorted(np.argsort(-misses)[:_SHOWN])
    )
    remedies = [
        f"{cure} in place of {risky}"
        for starts, cure in _REMEDIES.items()
        if (risky := next((name for name in names if name.startswith(starts)), None))
    ]
    advice = ", or ".join(remedies) or "a smaller, fixed decay"
    return (
        "The model is degenerate, or nearly so: near its best fit, simulated networks jump between "
        f"sparse and dense ones, or stay apart from each other. Statistics: {evidence}. Try "
        f"{advice}, and add attributes that explain the ties, such as nodematch."
    )


def taper_advice(taper: float | None) -> str:
    if taper:
        return f" A smaller --taper than {taper:g} holds the statistics nearer to the data's."
    return " Or give --taper, for a tapered model, whose statistics stay near the data's."


def doubt_cut_off(design: ChangeStatistics, theta: Floats) -> str | None:
    """Says so if, given the rest of the data, a dyad could take the last of its values."""
    logs = (design.changes @ theta + design.offsets).reshape(-1, design.alternatives)
    chances = np.exp(logs[:, -1] - np.logaddexp.reduce(logs, axis=1, initial=0))
    is_near = chances @ design.counts[:: design.alternatives] > thresholds.MAX_CUT_OFF_CHANCE
    return UNBOUNDED if is_near else None


def doubt_draws(
    network: Network,
    most_edges: int,
    complete_log_ratio: float | None,
    edges: int,
    log_ratios: Floats,
) -> str | None:
    """Why simulated networks cannot be trusted, or None.

    `complete_log_ratio` is the log-probability of the complete graph and `log_ratios` those of the
    draws, each less that of the data. `edges` is the most that any draw has.
    """
    if edges == AT_CUT_OFF:
        return UNBOUNDED
    if edges >= most_edges:
        return (
            f"The model is degenerate at these parameters: the networks grew past {most_edges:,} "
            "edges, and were stopped there. Lower the coefficients of the dependent terms."
        )
    # There are no more graphs like the draws than ways to choose their edges.
    if complete_log_ratio is not None and complete_log_ratio - log_ratios.max() > 2 * (
        edges + 10
    ) * math.log(network.dyad_count + 1):
        return (
            "The model is degenerate at these parameters: the complete network is far more "
            "probable than all those like the draws, which have not yet found their way there."
        )
    return None


def require_connected(space: SampleSpace, coefficients: Floats) -> None:
    """Chains change one dyad at a time, and cannot cross networks that are forbidden.

    They reach all the rest if what is forbidden only ever comes with more edges, or with fewer.
    Swaps that keep all degrees have no such assurance.
    """
    nodes, is_swapped = space.network.size, space.constraints.held == DEGREES
    ways = {
        each.name: each.trend(nodes) * np.sign(coefficient) * (not is_swapped)
        for each, coefficient in zip(space.statistics, coefficients, strict=False)
        if abs(coefficient) >= INFINITE and (is_swapped or not each.is_independent)
    }
    if any(not name.startswith("bd(") for name in ways) and set(ways.values()) not in ({1}, {-1}):
        raise InputError(
            f"With {join_names(list(ways))} held at infinity, the chains might not reach every "
            "network that is allowed. Use a finite coefficient, or bounds such as bd(maxout=5)."
        )


def fingerprint(network: Network, constraints: Sequence[str], targets: Floats | None) -> str:
    digest = hashlib.sha256(repr((network.kind, network.size, list(constraints))).encode())
    if targets is not None:
        return hashlib.sha256(digest.digest() + targets.tobytes()).hexdigest()[:16]
    for extra in (network.values, network.previous, network.collection and network.network_of):
        digest.update(b"" if extra is None else extra.astype("<i8").tobytes())
    if network.collection or network.reference:
        digest.update(network.edges.astype("<i8").tobytes())
    for pairs in (network.edges, network.unknown):
        ends = [[network.names[node] for node in pair] for pair in pairs.tolist()]
        digest.update(
            repr(sorted(pair if network.has_arcs else sorted(pair) for pair in ends)).encode()
        )
    return digest.hexdigest()[:16]
