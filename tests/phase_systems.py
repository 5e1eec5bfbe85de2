"""Large models whose likelihood is known, with data drawn at random near their transitions.

Each function takes a generator and a scale from 0 to 1 for the sizes, and gives a `Case`, or None
if the data that it drew have no finite MLE.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from distmcml import ERGM, Autologistic, Ising, Potts, simulate


class Case(NamedTuple):
    model: object
    params: np.ndarray
    bse: np.ndarray
    llf: float


def sampled(model):
    """The model, but `auto` does not know that it factorises."""
    model.factorises = False
    return model


def log_choose(n, k):
    return special.gammaln(n + 1) - special.gammaln(k + 1) - special.gammaln(n - k + 1)


def solve_units(model, units, observed):
    """For independent units, each a number of copies, log multiplicities and statistics."""

    def at(params):
        value, score, information = observed @ params, observed * 1.0, 0
        for copies, logs, rows in units:
            tilted = logs + rows @ params
            chances = special.softmax(tilted)
            centred = rows - chances @ rows
            value, score = (
                value - copies * special.logsumexp(tilted),
                score - copies * chances @ rows,
            )
            information = information + copies * centred.T @ (centred * chances[:, None])
        return value, score, information

    params = np.zeros(len(observed))
    for _ in range(300):
        value, score, information = at(params)
        if np.linalg.eigvalsh(information).min() < 1e-6:
            break
        step = np.linalg.solve(information, score)
        if score @ step < 1e-10:
            return Case(model, params, np.sqrt(np.diag(np.linalg.inv(information))), value)
        while at(params + step)[0] < value - 1e-9:
            step /= 2
        params = params + step
    return None


def solve_numerically(model, loglik, start):
    found = optimize.minimize(lambda p: -loglik(p), start, method="Nelder-Mead", tol=1e-9)
    axes = 3e-4 * np.eye(len(start))
    hessian = [
        [
            sum(a * b * loglik(found.x + a * i + b * j) for a in (1, -1) for b in (1, -1))
            for i in axes
        ]
        for j in axes
    ]
    return Case(model, found.x, np.sqrt(np.diag(np.linalg.inv(hessian)) * -4 * 3e-4**2), -found.fun)


def _between(rng, scale, least, most):
    return int(rng.uniform(least, least + scale * (most - least) + 1))


def _near_filling(rng, size, units):
    """A level and a coupling at which the units are sparse, but 1e-4 to 3 of them are full."""
    level = special.logit(rng.uniform(1.5, 6) / (size + 10))
    odds = rng.uniform(-9, 1) - math.log(units)
    return level, (odds + size * np.logaddexp(0, level) - size * level) / math.comb(size, 2)


def count_unit(copies, size, *more):
    ones = np.arange(size + 1.0)
    rows = np.column_stack([ones, ones * (ones - 1) / 2, *(ones * each for each in more)])
    return copies, log_choose(size, ones), rows


def _draw_counts(rng, unit, params):
    copies, logs, rows = unit
    return rng.choice(len(logs), copies, p=special.softmax(logs + rows @ params))


def senders_with(degrees, kinds, rng):
    size = len(degrees)
    heads = [rng.permutation(np.delete(np.arange(size), node)) for node in range(size)]
    edges = [(node, head) for node, degree in enumerate(degrees) for head in heads[node][:degree]]
    more = [[kind] for kind in (0, 1)] if kinds.any() else [[]]
    formula = "edges + ostar(2)" + " + nodeocov('x')" * bool(kinds.any())
    model = ERGM(edges, formula, nodes={"id": range(size), "x": kinds}, directed=True)
    units = [count_unit((kinds == k).sum(), size - 1, *each) for k, each in enumerate(more)]
    observed = sum(units[kind][2][degree] for kind, degree in zip(kinds, degrees, strict=True))
    return solve_units(model, units, observed)


def senders(rng, scale=1.0):
    size = _between(rng, scale, 30, 400)
    kinds = np.sort(rng.random(size) < rng.choice([0, 0.2])).astype(int)
    level, coupling = _near_filling(rng, size - 1, kinds.sum() or size)
    effect = rng.uniform(0.2, 1) * kinds.any()
    units = [count_unit((kinds == kind).sum(), size - 1, kind) for kind in (0, 1)]
    degrees = [_draw_counts(rng, unit, [level - effect, coupling, effect]) for unit in units]
    return senders_with(np.concatenate(degrees), kinds, rng)


def cliques(count, size):
    pairs = np.column_stack(np.triu_indices(size, 1))
    return np.concatenate([pairs + size * number for number in range(count)])


def pens_with(ones, size):
    unit, labels = count_unit(len(ones), size), np.arange(size) < np.array(ones)[:, None]
    model = Autologistic(labels.ravel() * 1, edges=cliques(len(ones), size))
    return solve_units(model, [unit], unit[2][ones].sum(axis=0))


def pens(rng, scale=1.0):
    count, size = _between(rng, scale, 8, 40), _between(rng, scale, 20, 120)
    ones = _draw_counts(rng, count_unit(count, size), _near_filling(rng, size, count))
    return pens_with(ones, size) if np.ptp(ones) > 1 and (ones % size).any() else None


def _complete(rng, size, classes, coupling):
    heads = np.array(list(itertools.product(range(size + 1), repeat=classes - 1)))
    numbers = np.column_stack([heads, size - heads.sum(axis=1)])[heads.sum(axis=1) <= size]
    logs = special.gammaln(size + 1) - special.gammaln(numbers + 1).sum(axis=1)
    agreeing = (numbers * (numbers - 1) / 2).sum(axis=1, keepdims=True)
    drawn = _draw_counts(rng, (1, logs, agreeing), [coupling])[0]
    if not agreeing.min() < agreeing[drawn, 0] < agreeing.max():
        return None
    labels, edges = np.repeat(np.arange(classes), numbers[drawn]), cliques(1, size)
    if classes == 2:
        model, agreeing = Ising(labels, "y ~ 0", edges=edges), 2 * agreeing - len(edges)
    else:
        model = Potts(labels, "y ~ 0", classes=classes, edges=edges)
    return solve_units(model, [(1, logs, agreeing)], agreeing[drawn])


def curie_weiss(rng, scale=1.0):
    size = _between(rng, scale, 40, 800)
    return _complete(rng, size, 2, rng.uniform(1.7, 2.8) / size)


def complete_potts(rng, scale=1.0):
    classes = rng.choice([3, 4])
    size = _between(rng, scale, 30, 400 if classes == 3 else 80)
    critical = 2 * (classes - 1) / (classes - 2) * math.log(classes - 1)
    return _complete(rng, size, classes, critical * (1 + rng.normal(0, 3 / size)) / size)


def kaufman(side, coupling):
    """log Z of the Ising model on a square torus (Kaufman 1949)."""
    angles = np.pi * np.arange(2 * side) / side
    gammas = np.arccosh(np.cosh(2 * coupling) / np.tanh(2 * coupling) - np.cos(angles))
    gammas[0] = 2 * coupling + math.log(math.tanh(coupling))
    halves = side * np.abs(gammas.reshape(-1, 2).T) / 2
    logs = [(halves + np.log1p(sign * np.exp(-2 * halves))).sum(axis=1) for sign in (1, -1)]
    total = special.logsumexp(np.ravel(logs), b=[1, 1, np.sign(gammas[0]), 1])
    return total + side**2 / 2 * math.log(2 * math.sinh(2 * coupling)) - math.log(2)


def torus_at(side, coupling, seed):
    blank = Ising(None, "y ~ 0", shape=(side, side), boundary="torus", sampler="swendsen-wang")
    grid = simulate(blank, [coupling], seed=seed, chains=1, workers=1).draws[0]
    pairs = float(sum((grid * np.roll(grid, 1, axis)).sum() for axis in (0, 1)))
    model = Ising(grid, "y ~ 0", boundary="torus")
    return solve_numerically(model, lambda p: p[0] * pairs - kaufman(side, p[0]), [coupling])


def torus(rng, scale=1.0):
    return torus_at(_between(rng, scale, 16, 64), rng.uniform(0.4, 0.5), int(rng.integers(2**31)))


def tree(rng, scale=1.0):
    """Each site hangs from a random one of the level before. Order sets in where tanh J = 1/3."""
    sizes = [3**level for level in range(_between(rng, scale, 5, 9))]
    above = [rng.integers(size, size=3 * size) for size in sizes[:-1]]
    coupling, spins = rng.uniform(0.25, 0.8), [np.ones(1)]
    for parents in above:
        is_kept = rng.random(len(parents)) < special.expit(2 * coupling)
        spins.append(spins[-1][parents] * np.where(is_kept, 1, -1))
    firsts, values = np.cumsum([0, *sizes]), np.concatenate(spins)
    parents = np.concatenate([first + each for first, each in zip(firsts, above, strict=False)])
    observed = np.array([values.sum(), values[1:] @ values[parents]])

    def loglik(params):
        fields, log_z = np.full(sizes[-1], params[0]), 0.0
        for size, own in zip(sizes[-2::-1], above[::-1], strict=True):
            up, down = (np.logaddexp(fields + j, -fields - j) for j in (params[1], -params[1]))
            log_z += (up + down).sum() / 2
            fields = params[0] + np.bincount(own, (up - down) / 2, size)
        return observed @ params - log_z - np.logaddexp(fields[0], -fields[0])

    edges = np.column_stack([np.arange(1, len(values)), parents])
    return solve_numerically(Ising(values, edges=edges), loglik, [0.01, coupling])


SYSTEMS = {
    "senders": senders,
    "pens": pens,
    "curie-weiss": curie_weiss,
    "complete-potts": complete_potts,
    "torus": torus,
    "tree": tree,
}


def draw_case(system, seed, scale=1.0):
    """The first data set from this seed that has a finite MLE."""
    rng = np.random.default_rng([seed, list(SYSTEMS).index(system)])
    while (case := SYSTEMS[system](rng, scale)) is None:
        pass
    return case
