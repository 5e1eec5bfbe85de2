"""Mixed models that quadrature solves, with none of the product's code."""

from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

import distmcml

MEANS = {
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda eta: -np.expm1(-np.exp(eta)),
    "log": np.exp,
    "identity": lambda eta: eta,
}


def law(family, link, eta, dispersion, trials):
    """SciPy's log density, as a function of the response."""
    mean, own = MEANS[link](eta), family.removeprefix("truncated_")
    if own in ("gaussian", "gamma"):
        gamma = stats.gamma(dispersion**-2, scale=np.abs(mean) * dispersion**2)
        return (gamma if own == "gamma" else stats.norm(mean, dispersion)).logpdf
    found = {
        "poisson": lambda: stats.poisson(mean),
        "nbinom1": lambda: stats.nbinom(mean / dispersion, 1 / (1 + dispersion)),
        "nbinom2": lambda: stats.nbinom(dispersion, dispersion / (dispersion + mean)),
        "betabinomial": lambda: stats.betabinom(trials, dispersion * mean, dispersion * (1 - mean)),
    }.get(own, lambda: stats.binom(trials, mean))()
    if own == family:
        return found.logpmf
    return lambda y: np.where(y > 0, found.logpmf(y) - np.log(-np.expm1(found.logpmf(0))), -np.inf)


class Nested(NamedTuple):
    """Rows with an inner random intercept, and perhaps an outer effect that its groups nest in."""

    y: np.ndarray
    trials: np.ndarray | None  # None for Poisson counts
    x: np.ndarray
    inner: np.ndarray
    outer: np.ndarray | None = None
    load: np.ndarray | float = 1.0
    offset: np.ndarray | float = 0.0
    points: int = 121

    def loglik(self, params):
        """By the trapezoid rule, which converges faster than any power for such integrands."""
        beta, sds = params[: self.x.shape[1]], np.sqrt(np.abs(params[self.x.shape[1] :]))
        grid = np.linspace(-7, 7, self.points)
        masses = stats.norm.logpdf(grid) + np.log(grid[1] - grid[0])
        shared = np.zeros(1) if self.outer is None else sds[1] * grid
        ones = np.ones(len(self.y))
        rows = np.column_stack([self.x @ beta + self.offset, self.load * ones])
        rows, which = np.unique(rows, axis=0, return_inverse=True)
        eta = (rows[:, :1] + rows[:, 1:] * shared)[..., None] + sds[0] * grid
        cumulants = np.exp(eta) if self.trials is None else np.logaddexp(0, eta)
        tallies = np.zeros((2, self.inner.max() + 1, len(rows)))
        np.add.at(tallies[0], (self.inner, which), self.y)
        np.add.at(tallies[1], (self.inner, which), ones if self.trials is None else self.trials)
        kinds, kind = np.unique(np.hstack(tallies), axis=0, return_inverse=True)
        joint = np.tensordot(kinds, np.concatenate([eta, -cumulants]), 1)
        inner = special.logsumexp(joint + masses, axis=2)[kind]
        if self.trials is None:
            constant = -special.gammaln(self.y + 1).sum()
        else:
            constant = np.log(special.comb(self.trials, self.y)).sum()
        if self.outer is None:
            return inner.sum() + constant
        homes = self.outer[np.unique(self.inner, return_index=True)[1]]
        by_outer = np.array([inner[homes == home].sum(axis=0) for home in np.unique(homes)])
        return special.logsumexp(by_outer + masses, axis=1).sum() + constant


def crossed():
    """Five levels crossed with two, and the log-likelihood by the same rule."""
    rng = np.random.default_rng(0)
    g, h, x = np.arange(20) % 5, np.arange(20) % 2, rng.normal(size=20)
    y, grid = rng.binomial(3, special.expit(x + g / 2 - h)), np.linspace(-6, 6, 41)
    masses = stats.norm.logpdf(grid) + np.log(grid[1] - grid[0])

    def loglik(params):
        eta = (params[0] + params[1] * x)[:, None, None] + np.sqrt(params[2]) * grid
        rows = stats.binom.logpmf(
            y[:, None, None], 3, special.expit(eta + np.sqrt(params[3]) * grid[:, None])
        )
        cells = rows.reshape(2, 10, 41, 41).sum(axis=0)
        first, second = (
            cells[h[:10] == side][np.argsort(g[:10][h[:10] == side])] for side in (0, 1)
        )
        given = special.logsumexp(first[:, :, None] + second[:, None] + masses, axis=3).sum(axis=0)
        return special.logsumexp(given + masses + masses[:, None])

    table = {"y": y, "x": x, "g": g, "h": h}
    return distmcml.GLMM(table, "cbind(y, 3 - y) ~ x + (1|g) + (1|h)"), loglik


class Exact(NamedTuple):
    params: np.ndarray
    bse: np.ndarray
    loglik: float


def derivatives(function, at, step=1e-3):
    """The gradient and the Hessian, by central differences."""
    axes = np.eye(len(at)) * step
    gradient = [
        (8 * (function(at + a) - function(at - a)) - function(at + 2 * a) + function(at - 2 * a))
        / (12 * step)
        for a in axes
    ]
    hessian = np.zeros((len(at), len(at)))
    for i, j in zip(*np.triu_indices(len(at)), strict=True):
        along, across = axes[i] + axes[j], axes[i] - axes[j]
        ends = function(at + along) + function(at - along)
        hessian[i, j] = hessian[j, i] = ends - function(at + across) - function(at - across)
    return np.array(gradient), hessian / (4 * step**2)


def solve(system, start):
    at = np.array(start, float)
    bounds = getattr(system, "bounds", None)
    at = optimize.minimize(
        lambda params: -system.loglik(params), at, bounds=bounds, tol=None if bounds else 1e-2
    ).x
    if isinstance(system, Nested):
        at[system.x.shape[1] :] = np.abs(at[system.x.shape[1] :])
    for _ in range(3):
        gradient, hessian = derivatives(system.loglik, at)
        at = at - np.linalg.solve(hessian, gradient)
    return Exact(at, np.sqrt(np.diag(np.linalg.inv(-hessian))), system.loglik(at))


def _simulated(groups, rows, sds, *, outers=0, family="bernoulli", is_slope=False):
    rng = np.random.default_rng(0)
    inner = np.repeat(np.arange(groups), rows)
    x, exposure = np.resize([-1.0, 0, 1], len(inner)), rng.integers(1, 4, len(inner))
    outer = inner if is_slope else inner % outers if outers else None
    load = x if is_slope else 1.0
    eta = -0.3 + 0.6 * x + sds[0] * rng.normal(size=groups)[inner]
    if outer is not None:
        eta += sds[1] * load * stats.zscore(rng.normal(size=outer.max() + 1))[outer]
    trials = None if family == "poisson" else exposure ** (family == "binomial")
    if trials is None:
        y = rng.poisson(exposure * np.exp(eta))
    else:
        y = rng.binomial(trials, special.expit(eta))
    table = {"y": y, "x": x, "n": exposure, "g": inner, "site": inner if outer is None else outer}
    formula = {
        "bernoulli": "y ~ x",
        "binomial": "cbind(y, n - y) ~ x",
        "poisson": "y ~ x + offset(log(n))",
    }[family] + (" + (x || g)" if is_slope else " + (1|g)" + " + (1|site)" * bool(outers))
    offset = np.log(exposure) if trials is None else 0.0
    design = np.column_stack([np.ones(len(x)), x])
    points = 401 if trials is None else 281 if groups > 100 else 81
    system = Nested(y, trials, design, inner, outer, load, offset, points)
    return distmcml.GLMM(table, formula, family), system, [-0.3, 0.6, *np.square(sds)]


def _pairs():
    y, pair = np.array([0, 0] * 4 + [0, 1] * 2 + [1, 1] * 4), np.repeat(np.arange(10), 2)
    system = Nested(y, np.ones(20), np.ones((20, 1)), pair, points=281)
    return distmcml.GLMM({"y": y, "pair": pair}, "y ~ (1|pair)"), system, [0, 12]


class Grouped(NamedTuple):
    """Groups of one size, with a random intercept or with a correlated slope too, in any family."""

    y: np.ndarray
    trials: int
    x: np.ndarray
    family: str
    link: str
    is_correlated: bool = False
    zero_columns: int = 0
    points: int = 301

    @property
    def has_dispersion(self):
        return self.family.removeprefix("truncated_") not in ("bernoulli", "binomial", "poisson")

    @property
    def bounds(self):
        free, positive = (None, None), (1e-2, None)
        own = [positive, positive, (-0.99, 0.99)] if self.is_correlated else [positive]
        return [free, free, *own, *[positive] * self.has_dispersion, *[free] * self.zero_columns]

    def nodes(self, params):
        """η at each group, row and node; and the nodes' log masses."""
        grid = np.linspace(-7, 7, self.points)
        masses, x = stats.norm.logpdf(grid) + np.log(grid[1] - grid[0]), self.x[..., None]
        if not self.is_correlated:
            return params[0] + params[1] * x + params[2] ** 0.5 * grid, masses
        one, two = (each.ravel() for each in np.meshgrid(grid, grid))
        slopes = params[3] ** 0.5 * (params[4] * one + max(1 - params[4] ** 2, 0) ** 0.5 * two)
        eta = params[0] + params[2] ** 0.5 * one + (params[1] + slopes) * x
        return eta, np.add.outer(masses, masses).ravel()

    def extra(self, params):
        """The chance of an extra zero."""
        gamma = [*params[len(params) - self.zero_columns :], 0, 0]
        return special.expit(gamma[0] + gamma[1] * self.x)[..., None] * bool(self.zero_columns)

    def joint(self, params):
        """The log density of each group's data and each node."""
        (eta, masses), y = self.nodes(params), self.y[..., None]
        dispersion, extra = params[len(params) - self.zero_columns - 1], self.extra(params)
        with np.errstate(all="ignore"):
            logs = law(self.family, self.link, eta, dispersion, self.trials)(y)
            logs = np.nan_to_num(logs, nan=-np.inf, neginf=-np.inf) + np.log1p(-extra)
            if self.zero_columns:
                is_dense = self.family in ("gaussian", "gamma")
                logs = np.where(
                    y == 0, np.logaddexp(np.log(extra), -np.inf if is_dense else logs), logs
                )
        return logs.sum(axis=1) + masses

    def loglik(self, params):
        return special.logsumexp(self.joint(params), axis=1).sum()


def grouped(family, link, truth, groups, rows, trials=1, seed=0, **options):
    """The model, its quadrature and the truth. The product draws the data, which any would do."""
    x, g = np.resize([-1.0, 0.2, 1.3], (groups, rows)), np.repeat(np.arange(groups), rows)
    system = Grouped(0 * x, trials, x, family, link, **options)
    response = "cbind(y, n - y)" if trials > 1 else "y"
    make = partial(
        distmcml.GLMM,
        formula=f"{response} ~ x + ({'x' if system.is_correlated else 1}|g)",
        family=family,
        link=link,
        ziformula=(None, "~ 1", "~ x")[system.zero_columns],
    )
    table = {"y": 1.0 + 0 * g, "n": trials + 0 * g, "x": x.ravel(), "g": g}
    y = distmcml.simulate(make(table), truth, seed=seed).draws[0]
    return make(table | {"y": y}), system._replace(y=y.reshape(x.shape)), truth


def linear(sds=(1.0, 0.7, 0.5), seed=0, size=150):
    """Two crossed terms, of three and of two columns, and a third; and their normal likelihood."""
    rng = np.random.default_rng(seed)
    (x, w), (g, h, k) = (
        rng.normal(size=(2, size)) + 1,
        (rng.integers(n, size=size) for n in (12, 9, 7)),
    )
    terms = [
        (np.column_stack([x**0, x, w]), g),
        (np.column_stack([x**0, x]), h),
        (x[:, None] ** 0, k),
    ]
    y = 2 + x + rng.normal(size=size)
    for (loads, codes), sd in zip(terms, sds, strict=True):
        y += sd * (loads * rng.normal(size=(12, loads.shape[1]))[codes]).sum(axis=1)

    def loglik(params):
        cov, rest = params[-1] ** 2 * np.eye(size), iter(params[2:])
        for loads, codes in terms:
            own, unit = np.sqrt([next(rest) for _ in loads.T]), np.eye(loads.shape[1])
            for one, two in zip(*np.triu_indices(len(own), 1), strict=True):
                unit[one, two] = unit[two, one] = next(rest)
            cov += (loads * own) @ unit @ (loads * own).T * (codes[:, None] == codes)
        gaps = y - params[0] - params[1] * x
        return -(np.linalg.slogdet(2 * np.pi * cov)[1] + gaps @ np.linalg.solve(cov, gaps)) / 2

    table = {"y": y, "x": x, "w": w, "g": g, "h": h, "k": k}
    return distmcml.GLMM(table, "y ~ x + (x + w|g) + (x|h) + (1|k)", "gaussian"), loglik


_SLOPE = {"is_correlated": True, "points": 57}
# The first three have small groups and a large variance.
GROUPED = {
    "correlated": partial(grouped, "binomial", "logit", [0, 0.5, 4, 2, 0.5], 40, 3, 2, **_SLOPE),
    "nbinom2": partial(grouped, "nbinom2", "log", [0, 0.5, 3, 1.5], 60, 3),
    "inflated": partial(
        grouped, "poisson", "log", [1, 0.3, 2.5, -0.8], 60, 3, zero_columns=1, points=1401
    ),
    "inflated nbinom1": partial(
        grouped, "nbinom1", "log", [1.5, 0.3, 1, 2, -1, 0.5], 30, 6, zero_columns=2
    ),
    "inflated slope": partial(
        grouped,
        "binomial",
        "logit",
        [0.5, 0.3, 1.5, 1, 0.3, -1],
        25,
        6,
        3,
        zero_columns=1,
        **_SLOPE,
    ),
    "hurdle": partial(
        grouped, "truncated_nbinom2", "log", [0.5, 0.3, 1, 2, -1], 40, 6, zero_columns=1
    ),
    "truncated": partial(grouped, "truncated_poisson", "log", [-0.5, 0.5, 1.2], 40, 3),
    "betabinomial": partial(grouped, "betabinomial", "probit", [0, 0.4, 0.4, 4], 30, 6, 9),
    "cloglog": partial(grouped, "bernoulli", "cloglog", [-0.5, 0.5, 1.5], 40, 6),
    "gamma": partial(grouped, "gamma", "log", [1, 0.5, 1, 0.9], 30, 3),
    "gaussian log": partial(grouped, "gaussian", "log", [0.5, 0.3, 0.3, 1], 30, 3),
}
CASES = {
    # That one's maximum is on a boundary, where the quadrature has no derivatives.
    **{name: each for name, each in GROUPED.items() if name != "inflated slope"},
    "pairs": _pairs,
    "counts": lambda: _simulated(30, 3, [1.0], family="poisson"),
    "many": lambda: _simulated(2000, 3, [1.5]),
    "slopes": lambda: _simulated(25, 6, [1.0, 0.9], family="binomial", is_slope=True),
    "nested": lambda: _simulated(72, 6, [1.2, 1.0], outers=6),
    "large": lambda: _simulated(900, 3, [2.0, 0.8], outers=3),
}


@cache
def case(name):
    """The model, its quadrature, and the exact fit."""
    model, system, start = CASES[name]()
    return model, system, solve(system, start)


@cache
def small_posterior(name):
    """A model without covariates, its prior, and by the trapezoid rule its posterior's means,
    standard deviations and log evidence."""
    is_inflated, prior = name == "inflated", "normal(0,2),gamma(2,1)"
    family, link = ("poisson", "log") if is_inflated else ("bernoulli", "logit")
    truth = [0.8, 0, 1.5, *[-1] * is_inflated]
    system = grouped(family, link, truth, 10, 4, zero_columns=int(is_inflated))[1]
    axes = [
        np.linspace(-7, 7, 71),
        np.linspace(-6, 3.5, 39),
        *[np.linspace(-7, 3, 41)] * is_inflated,
    ]
    grid = np.linspace(-7, 7, 561 if is_inflated else 81)
    eta = axes[0][:, None, None] + np.exp(axes[1] / 2)[:, None] * grid
    masses, logs = stats.norm.logpdf(grid) + np.log(grid[1] - grid[0]), []
    densities = {y: law(family, link, eta, 1, 1)(y) for y in np.unique([0, *system.y.ravel()])}
    others = [sum(densities[y] for y in group if y) + masses for group in system.y]
    for extra in special.expit(axes[2]) if is_inflated else [0]:
        zero = np.log(extra + (1 - extra) * np.exp(densities[0]) + 1e-300)
        own = [
            rest + (group == 0).sum() * zero for rest, group in zip(others, system.y, strict=True)
        ]
        logs.append(
            special.logsumexp(own, axis=3).sum(axis=0)
            + np.count_nonzero(system.y) * np.log1p(-extra)
        )
    points = np.array(np.meshgrid(*axes, indexing="ij"))
    logs = np.moveaxis(np.array(logs), 0, -1).reshape(points[0].shape) + points[1]
    points[1] = np.exp(points[1])
    logs += stats.norm.logpdf(points[0], 0, 2) + stats.gamma.logpdf(points[1], 2)
    logs += stats.norm.logpdf(points[2], -1, 1) if is_inflated else 0
    weights, points = special.softmax(logs).ravel(), points.reshape(len(axes), -1)
    mean, evidence = (
        points @ weights,
        special.logsumexp(logs) + sum(np.log(x[1] - x[0]) for x in axes),
    )
    table = {"y": system.y.ravel(), "g": np.repeat(np.arange(10), 4)}
    model = distmcml.GLMM(table, "y ~ (1|g)", family, ziformula="~1" if is_inflated else None)
    sd = ((points - mean[:, None]) ** 2 @ weights) ** 0.5
    return model, prior + ",normal(-1,1)" * is_inflated, mean, sd, evidence
