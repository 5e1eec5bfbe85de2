"""Tiny fields of classes, enumerated straight from their definitions."""

import itertools

import numpy as np
from scipy import optimize, special

from distmcml import Autologistic, Ising, Potts

X = np.array([0.3, -1.2, 0.8, 2.0, -0.4, 0.0, 1.1, -0.7, 0.5, -1.6, 0.2, 0.9])


def pairs_by_direction(shape, reach=1, torus=False):
    """In the order horizontal, vertical, depth, diagonal."""
    cells, found = np.argwhere(np.ones(shape)), {}
    for (i, a), (j, b) in itertools.combinations(enumerate(cells), 2):
        gaps = np.abs(a - b)
        gaps = np.minimum(gaps, np.array(shape) - gaps) if torus else gaps
        if gaps.max() == 1 and gaps.sum() <= reach:
            found.setdefault(3 if gaps.sum() > 1 else int(gaps[::-1].argmax()), []).append((i, j))
    return [np.array(found[direction]) for direction in sorted(found)]


class Truth:
    """`form` is potts, 0/1, ±1 or centred. `labels` has -1 for an unobserved site."""

    def __init__(self, form, labels, design, pairs, classes=2, weights=1.0):
        self.form, self.design, self.pairs, self.weights = form, design, pairs, weights
        self.classes, labels = classes, np.ravel(labels)
        self.fields = np.array(list(itertools.product(range(classes), repeat=len(labels))))
        self.fits = ((self.fields == labels) | (labels < 0)).all(axis=1)

    def index(self, fields):
        return fields.astype(int) @ self.classes ** np.arange(fields.shape[-1])[::-1]

    def log_probabilities(self, params):
        beta, strengths = np.split(np.asarray(params, float), [-len(self.pairs)])
        fields, join = self.fields, np.multiply
        if self.form == "potts":
            levels = self.design @ beta.reshape(self.classes - 1, -1).T
            levels = np.pad(levels, ((0, 0), (1, 0)))
            logs, join = levels[np.arange(len(levels)), fields].sum(axis=1), np.equal
        else:
            fields = 2 * fields - 1 if self.form == "±1" else fields
            logs = fields @ self.design @ beta
        if self.form == "centred":
            fields = fields - special.expit(self.design @ beta)
        for strength, (first, second) in zip(strengths, map(np.transpose, self.pairs), strict=True):
            logs = logs + strength * (join(fields[:, first], fields[:, second]) * self.weights).sum(
                1
            )
        return logs - special.logsumexp(logs)

    def loglik(self, params):
        return special.logsumexp(self.log_probabilities(params)[self.fits])

    def maximum(self, start):
        found = optimize.minimize(lambda p: -self.loglik(p), start, method="BFGS", jac="3-point")
        return found.x, -found.fun

    def marginals(self, params):
        logs = self.log_probabilities(params)[self.fits]
        return np.tensordot(special.softmax(logs), np.eye(self.classes)[self.fields[self.fits]], 1)


def lattice(form, labels, formula="y ~ 1", **options):
    labels = np.array(labels)
    cells, x = np.indices(labels.shape).reshape(labels.ndim, -1), X[: labels.size]
    data = dict(zip(("layer", "row", "col")[-labels.ndim :], cells, strict=True))
    data |= {"y": np.where(labels < 0, "?", labels.astype(str)).ravel(), "x": x}
    design = np.column_stack([np.ones(len(x)), x])[:, : ["y ~ 0", "y ~ 1", "y ~ x"].index(formula)]
    reach = {8: 2, 18: 2, 26: 3}.get(options.get("neighbours"), 1)
    pairs = pairs_by_direction(labels.shape, reach, options.get("boundary") == "torus")
    pairs = pairs if options.get("directions") else [np.concatenate(pairs)]
    kind = {"potts": Potts, "±1": Ising}.get(form, Autologistic)
    model = kind(data, formula, **options, **({"centred": True} if form == "centred" else {}))
    return model, Truth(form, labels, design, pairs, max(labels.max() + 1, 2))


def frustrated(**options):
    pairs = np.array([(0, 1), (0, 2), (0, 3), (0, 4), (1, 2), (3, 4), (4, 5), (2, 5)])
    weights, labels = np.linspace(-2, 2.5, len(pairs)), np.array([0, 1, 2, 1, 1, 0])
    model = Potts(labels, edges=np.column_stack([pairs, weights]), **options)
    return model, Truth("potts", labels, np.ones((6, 1)), [pairs], 3, weights)


THREE = [[0, 0, 1], [0, 2, 1], [1, 2, 2]]
TWO = [[1, 1, 0, 0], [1, 1, 0, 1], [0, 0, 0, 1]]
GAPPY = [[1, 1, 0, 0], [1, -1, 0, 1], [0, 1, 0, -1]]
# Each gives a model, its enumeration, and parameters to simulate at.
SYSTEMS = {
    "potts": lambda **o: (*lattice("potts", THREE, **o), [0.2, -0.3, 0.9]),
    "potts-x": lambda **o: (*lattice("potts", THREE, "y ~ x", **o), [0.2, 0.5, -0.3, -0.4, -0.7]),
    "potts-gap": lambda **o: (
        *lattice("potts", [[0, 0, 1], [0, -1, 1], [2, 1, 2]], **o),
        [0, 1, 1],
    ),
    "frustrated": lambda **o: (*frustrated(**o), [0.3, -0.2, 0.6]),
    "directions": lambda **o: (
        *lattice("±1", TWO, directions=True, neighbours=8, **o),
        [0.1, 0.4, -0.3, 0.1],
    ),
    "box": lambda **o: (*lattice("0/1", np.reshape(TWO, (2, 2, 3)), **o), [-1.0, 0.7]),
    "depth": lambda **o: (
        *lattice("±1", np.reshape(TWO, (2, 3, 2)), "y ~ 0", directions=True, boundary="torus", **o),
        [0.2, 0.3, -0.4],
    ),
    "centred": lambda **o: (*lattice("centred", TWO, "y ~ x", **o), [-0.4, 0.6, 0.8]),
    "gaps": lambda **o: (*lattice("0/1", GAPPY, **o), [-1.0, 0.7]),
    "centred-gaps": lambda **o: (
        *lattice("centred", GAPPY, directions=True, **o),
        [0.3, 0.7, -0.5],
    ),
}
