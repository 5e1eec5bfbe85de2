"""A network whose statistics are near some targets, to stand in for data that there are none of.

The likelihood needs only the targets themselves. The network gives the chains a start, and the
parameters their units.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from distmcml.arrays import Floats, Integers
from distmcml.errors import InputError, join_names
from distmcml.models.ergm.census import Census
from distmcml.models.ergm.parameters import Parameters
from distmcml.models.ergm.parts import SUM, Statistic
from distmcml.models.ergm.space import SampleSpace
from distmcml.models.sampler import DATA

_STEPS, _FEWEST_STEPS, _SAMPLED_EDGES = 200, 12, 5000
# The penalty, in units of the information: while θ is learnt, and then in turn at the end.
_STIFFNESS, _LAST_STIFFNESS, _GAIN = 4.0, (16.0, 64.0, 256.0, 1024.0), 0.7
# Targets are out of reach if the nearest network is so many standard deviations from them.
_FAR = 4.0


def read_targets(statistics: Sequence[Statistic], given: Any) -> Floats:
    """One for each statistic, with NaN for an offset, which may be left out."""
    is_free = np.array([not each.is_offset for each in statistics])
    if hasattr(given, "keys") and all(isinstance(key, str) for key in dict(given)):
        named = dict(given)
        given = [named.get(x.name, named.get(x.alias)) for x in statistics if not x.is_offset]
    try:
        values = np.atleast_1d(np.asarray(given, float))
    except (TypeError, ValueError):
        values = np.zeros(0)
    values = values[is_free] if values.shape == is_free.shape else values
    if values.shape != (is_free.sum(),) or not np.isfinite(values).all():
        names = join_names([each.name for each in statistics if not each.is_offset])
        raise InputError(f"target_stats needs one number for each of {names}, not {given!r}.")
    if any(each.curve for each in statistics):
        raise InputError("With target_stats, decays must be fixed. Write fixed=TRUE.")
    found = np.full(len(statistics), np.nan)
    found[is_free] = values
    return found


def _edge_weight(statistic: Statistic) -> float:
    """What each edge adds, if that is the same for all; or else 0."""
    part: Any = statistic.parts[0]
    if (
        len(statistic.parts) > 1
        or getattr(part, "kind", None) != SUM
        or not statistic.is_independent
    ):
        return 0.0
    low, high = part.factor * part.extremes()
    return float(low) * (low == high)


def network_near(space: SampleSpace, fixed: Floats, targets: Floats) -> Integers:
    """The edges of a network that a chain reaches, if it is held near the `targets` by a penalty.

    The penalty's force moves θ toward the estimate meanwhile, so that the network is like the
    model's in other respects too. `fixed` has the offsets' coefficients, by column.
    """
    network, compiled, rng = space.network, space.compiled, np.random.default_rng(0)
    free, width = np.flatnonzero(~np.isnan(targets)), compiled.width
    statistics, loadings = [space.statistics[k] for k in free], np.eye(width)[free]
    weights, theta = np.array(list(map(_edge_weight, statistics))), np.zeros(len(free))
    edges = float(len(network.edges) or min(network.size, network.dyad_count / 2))
    if weights.any() and not space.constraints.held:
        first = np.flatnonzero(weights)[0]
        edges = np.clip(targets[free[first]] / weights[first], 0.5, network.dyad_count - 0.5)
        level = fixed[: len(targets)] @ list(map(_edge_weight, space.statistics[: len(targets)]))
        theta[first] = (np.log(edges / (network.dyad_count - edges)) - level) / weights[first]
    census = Census(network, network.edges)
    gaps = np.array([each.measure(census) for each in statistics]) - targets[free]
    is_dependent = ~np.isin(np.arange(width), space.independent)
    parameters = Parameters(loadings, fixed, is_dependent, free[:0], np.zeros(0))
    sampler = space.sampler(parameters, edges, None, False, gaps @ loadings)
    state = sampler.start(np.array([DATA]), theta)
    probes = np.abs(np.vstack(list(space.probe_changes(loadings))))
    units = np.array([np.quantile(x[x > 0], 0.1) if x.any() else 1.0 for x in probes.T])

    def pull(stiffness: float) -> tuple[Floats, Floats]:
        """One step. Gives the gaps that are left, and the information as the edges show it."""
        ties = rng.permutation(state[0, 0])[:_SAMPLED_EDGES]
        rows = compiled.log_odds(compiled.tables(), loadings, state[0, 0], ties)
        scale = len(state[0, 0]) / max(len(ties), 1)
        information = scale * rows.T @ rows + np.diag(units * (np.abs(gaps) + units))
        root = np.linalg.inv(np.linalg.cholesky(information)) * (stiffness / 2) ** 0.5
        return sampler.advance_restrained(state, theta, root, 1, rng)[0, :, 0], information

    for step in range(_STEPS):
        gaps, information = pull(_STIFFNESS)
        newton = np.linalg.solve(information, gaps)
        if step >= _FEWEST_STEPS and gaps @ newton < len(free) / 2:
            break
        theta -= _GAIN * newton / max(1, np.abs(newton * units).max())
    for stiffness in _LAST_STIFFNESS:
        gaps, information = pull(stiffness)
    if gaps @ np.linalg.solve(information, gaps) > _FAR**2:
        nearest = [
            f"{x.name} {value:.6g}"
            for x, value in zip(statistics, targets[free] + gaps, strict=True)
        ]
        raise InputError(
            f"No network was found with statistics like target_stats. The nearest has "
            f"{join_names(nearest)}. Check that the targets are in the formula's order, and "
            "possible."
        )
    return network.dyads_of(state[0, 0])
