"""Predictions and effects that are known: by enumeration, a transfer matrix or quadrature."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import field_systems
import glmm_systems
import graph_systems as graphs
import numpy as np
from scipy import special

import distmcml as dm
from distmcml.engine.run import RunInfo
from distmcml.results.stop import Stop
from distmcml.runs.source import ModelSource


class Known(NamedTuple):
    """`run` takes a seed and gives values, Monte Carlo errors and standard errors."""

    run: Callable
    values: np.ndarray
    se: np.ndarray | None


def result_at(model, params, sds=0.1):
    """A fit that has these parameters exactly, with independent errors."""
    params = np.array(params, float)
    given = {"names": model.names, "params": params, "fingerprint": model.fingerprint}
    cov, notes = np.diag(np.ones(len(params)) * np.square(sds)), {"warnings": (), "run": RunInfo()}
    errors = {"_cov": cov, "_mc_cov": 0 * cov, "_precision": None, "_is_free": params == params}
    rest = {"model": "", "method": "exact", "llf": 0.0, "llf_mcse": 0.0, "nobs": model.size}
    return dm.FitResult(
        **given, **notes, **errors, **rest, stop=Stop("exact", ""), _source=ModelSource(model)
    )


def _known(result, exact, run):
    """`exact` is a function of the parameters."""
    steps = np.linalg.cholesky(result.cov_params()).T * 1e-2
    slopes = [(exact(result.params + x) - exact(result.params - x)) / 2e-2 for x in steps]
    return Known(partial(run, result), exact(result.params), np.linalg.norm(slopes, axis=0))


def _columns(found, name):
    wanted = [key for key in found.columns if key == name or key.startswith(f"{name}[")]
    return np.column_stack([found[key] for key in wanted if found[key].dtype != object]).ravel()


def _marginal(result, seed, **options):
    found = result.predict(seed=seed, **options)
    main = "p" if found["prediction"].dtype == object else "prediction"
    return [_columns(found, name) for name in (main, "mcse", "se")]


def _conditional(is_hidden, result, seed, **options):
    found = result.predict(seed=seed, **options)
    values, mcse, lower, upper = (
        _columns(found, f"conditional{end}")[is_hidden] for end in ("", "_mcse", "_lower", "_upper")
    )
    reach = (special.logit(upper) - special.logit(lower)) / 2 / 1.96
    return values, mcse, reach * values * (1 - values)


def _effects(result, seed, **options):
    found = result.effects(seed=seed, **options)
    return found.values, found.mcse, found.se


def _curve(grid, result, seed, **options):
    found = result.effect_curves(grid, seed=seed, **options)
    return found.values, found.mcse, found.se


_UNSURVEYED = {
    "potts": lambda: (
        *field_systems.lattice("potts", [[0, 0, 1], [-1, -1, 1], [2, -1, 2]]),
        [0, 1, 1],
    ),
    "centred": lambda: (
        *field_systems.lattice("centred", [[1, 1, 0, 0], [1, -1, -1, 1], [0, 1, -1, 0]], "y ~ x"),
        [0.3, 0.7, 1.1],
    ),
}


def tiny_field(name, is_conditional=False, **options):
    model, truth, params = (_UNSURVEYED if is_conditional else field_systems.SYSTEMS)[name](
        **options
    )
    kept = slice(int(not isinstance(model, dm.Potts)), None)
    indicators = np.eye(truth.classes)[truth.fields][..., kept].reshape(len(truth.fields), -1)
    result = result_at(model, params)
    if not is_conditional:
        return _known(
            result, lambda at: np.exp(truth.log_probabilities(at)) @ indicators, _marginal
        )
    is_hidden = np.isnan(model.observed()).repeat(indicators.shape[1] // model.region.size)
    return _known(
        result,
        lambda at: truth.marginals(at)[:, kept].ravel()[is_hidden],
        partial(_conditional, is_hidden),
    )


def strip_marginals(log_odds, dependence):
    """Of a 0/1 field with four neighbours, a row at a time. Also gives log Z."""
    bits = (np.arange(1 << log_odds.shape[1])[:, None] >> np.arange(log_odds.shape[1])) & 1
    own = np.exp(log_odds @ bits.T + dependence * (bits[:, 1:] * bits[:, :-1]).sum(axis=1))
    between, passes, log_z = np.exp(dependence * bits @ bits.T), [], 0.0
    for rows in (own[::-1], own):
        messages, log_z = [np.ones(len(bits))], 0.0
        for row in rows:
            weights = messages[-1] * row
            log_z += np.log(weights.sum())
            messages.append(between @ weights / weights.sum())
        passes.append(np.array(messages[:-1]))
    joint = passes[0][::-1] * own * passes[1]
    return (joint / joint.sum(axis=1, keepdims=True)) @ bits, log_z


@cache
def _strip(length, dependence):
    """The fit, the covariates, and the marginal probabilities as a function of all three."""
    rng, (rows, cols) = np.random.default_rng(1), np.indices((length, 6))
    x, soil = np.sin(rows / 7) + 0.5 * rng.normal(size=rows.shape), rng.random(rows.shape) < 0.4

    def marginals(params, x=x, soil=soil):
        log_odds = params[0] + params[1] * x + params[2] * x**2 + params[3] * soil
        return strip_marginals(log_odds, params[4])[0].ravel()

    table = {"row": rows.ravel(), "col": cols.ravel(), "x": x.ravel(), "y": 0 * rows.ravel()}
    table["soil"], formula = np.where(soil, "sand", "clay").ravel(), "y ~ x + I(x^2) + soil"
    truth = [-2 * dependence, 0.6, -0.2, 0.4, dependence]
    table["y"] = dm.simulate(dm.Autologistic(table, formula), truth, seed=1).draws[0].ravel()
    fitted = dm.fit(model := dm.Autologistic(table, formula), eps=0.2, seed=1)
    result = result_at(model, fitted.params)
    vars(result)["_cov"] = fitted.cov_params()
    return result, x, marginals


def strip(length, dependence):
    result, _, marginals = _strip(length, dependence)
    return _known(result, marginals, _marginal)


def strip_effects():
    result, x, marginals = _strip(100, 0.8)

    def exact(params):
        slope = (marginals(params, x + 1e-4) - marginals(params, x - 1e-4)).mean() / 2e-4
        contrast = marginals(params, soil=1) - marginals(params, soil=0)
        return np.array([slope, contrast.mean()])

    return _known(result, exact, _effects)


def strip_curve():
    result, x, marginals = _strip(100, 0.8)
    exact = lambda params: np.array([marginals(params, 0 * x + at).mean() for at in (-1, 0, 2)])  # noqa: E731
    return _known(result, exact, partial(_curve, {"x": [-1, 0, 2]}))


def strip_posterior():
    """The mean over the result's own weighted points, which other tests check."""
    grid = dm.simulate(dm.Autologistic(shape=(10, 4)), [-1.2, 0.7], seed=2).draws[0]
    result = dm.bayes(dm.Autologistic(grid), prior="normal(0,2)", seed=1)
    vars(result)["_mc_cov"] = 0 * result.mc_cov()
    found = np.array(
        [strip_marginals(np.full((10, 4), a), b)[0].ravel() for a, b in result._points]
    )
    mean = np.average(found, 0, result._weights)
    return Known(
        partial(_marginal, result), mean, np.average((found - mean) ** 2, 0, result._weights) ** 0.5
    )


_GROUPS, _SIZES = np.array([0, 0, 0, 1, 1, 1]), np.array([0.1, 0.9, 0.4, 1.5, 0.2, 0.7])
_PAIRS = np.triu_indices(6, 1)
_SAME, _SUMS = _GROUPS[:, None] == _GROUPS, _SIZES[:, None] + _SIZES


def small_network(kind):
    every, data = graphs.all_graphs(6), graphs.matrix_of(graphs.G6, 6)
    nodes, ties = {"id": range(6), "g": _GROUPS, "size": _SIZES}, every[:, *_PAIRS]
    unknown = [(0, 3), (1, 3), (1, 4)] * (kind == "unknown")
    options = {"unknown": unknown or None, "taper": 1.0 if kind == "tapered" else None}
    last = "gwesp(0.5)" if kind == "curved" else "triangle"
    model = dm.ERGM(
        graphs.G6, f"edges + nodematch('g') + nodecov('size') + {last}", nodes=nodes, **options
    )
    linear = ties @ np.column_stack([np.ones(15), _SAME[_PAIRS], _SUMS[_PAIRS]])
    statistics = np.column_stack([linear, graphs.triangles(every)])
    own = statistics[graphs.agreeing(every, data)][0]
    is_allowed = graphs.agreeing(every, data, unknown) if unknown else True

    def marginals(params):
        logs = linear @ params[:3]
        logs += params[3] * (
            graphs.gwesp(every, params[4]) if kind == "curved" else statistics[:, 3]
        )
        logs -= ((statistics - own) ** 2 / own).sum(axis=1) * (kind == "tapered")
        return special.softmax(np.where(is_allowed, logs, -np.inf)) @ ties

    def effects(params):
        chances, odds = (
            (found := marginals(params)),
            special.logit(found) - params[1] * _SAME[_PAIRS],
        )
        contrast = special.expit(odds + params[1]) - special.expit(odds)
        return np.array([contrast.mean(), params[2] * (chances * (1 - chances)).mean()])

    result = result_at(model, [-1.5, 1.2, 0.3, 0.4, 0.6][: len(model.names)])
    if unknown:
        is_hidden = graphs.matrix_of(unknown, 6)[_PAIRS] > 0
        return _known(result, lambda at: marginals(at)[is_hidden], partial(_conditional, is_hidden))
    found = _known(result, *((effects, _effects) if kind == "effects" else (marginals, _marginal)))
    return found._replace(se=None) if kind == "tapered" else found


def mutual_network():
    """Its pairs of nodes are independent, and its classes of dyads large enough to be counted."""
    groups, formula = np.arange(40) % 3, "edges + nodematch('g', diff=TRUE) + mutual"
    nodes, params = {"id": range(40), "g": groups}, [-3, 1, 0.5, 1.5, 2]
    ties = dm.simulate(dm.ERGM(None, formula, nodes=nodes, directed=True), params, seed=1).draws[0]
    tails, heads = np.nonzero(1 - np.eye(40))

    def marginals(params):
        odds = np.exp(params[0] + (groups[tails] == groups[heads]) * params[1:4][groups[tails]])
        both = odds**2 * np.exp(params[4])
        return (odds + both) / (1 + 2 * odds + both)

    model = dm.ERGM(ties.tolist(), formula, nodes=nodes, directed=True)
    return _known(result_at(model, params), marginals, _marginal)


def mixed(name):
    """The slope of the log-likelihood in a row's offset is y - n·E[μ | y]."""
    model, system, exact = glmm_systems.case(name)
    rows, trials = np.arange(0, len(system.y), 1 + len(system.y) // 12), system.trials
    values = []
    for row in rows:
        nudge = 1e-4 * (np.arange(len(system.y)) == row)
        ends = [
            system._replace(offset=system.offset + k * nudge).loglik(exact.params) for k in (-1, 1)
        ]
        values.append(
            (system.y[row] - np.diff(ends)[0] / 2e-4) / (1 if trials is None else trials[row])
        )
    result = result_at(model, exact.params)
    return Known(
        lambda seed, **more: [x[rows] for x in _marginal(result, seed, **more)],
        np.array(values),
        None,
    )


CASES = {
    **{
        name: partial(tiny_field, name)
        for name in ("potts-x", "frustrated", "directions", "box", "centred", "gaps")
    },
    "coupled": partial(tiny_field, "potts", sampler="coupled"),
    **{f"unsurveyed {name}": partial(tiny_field, name, True) for name in _UNSURVEYED},
    "strip": partial(strip, 100, 0.8),
    "strong strip": partial(strip, 300, 1.6),
    "long strip": partial(strip, 10_000, 0.8),
    "strip's effects": strip_effects,
    "strip's curve": strip_curve,
    "posterior": strip_posterior,
    **{
        f"network {kind}": partial(small_network, kind)
        for kind in ("plain", "curved", "tapered", "unknown", "effects")
    },
    "mutual": mutual_network,
    **{f"GLMM {name}": partial(mixed, name) for name in ("pairs", "counts", "slopes", "nested")},
}


@cache
def known(name):
    return CASES[name]()
