"""Small mixed models of random design, many of them barely identified."""

import numpy as np
from scipy import special

RANDOM_TERMS = "(1|g)", "(x||g)", "(1|g) + (1|h)", "(1|h/g)", "(x||g) + (1|h)"


def random_design(seed):
    """The arguments of `GLMM`."""
    rng = np.random.default_rng(seed)
    size, groups, others = rng.choice([12, 30, 80, 200]), rng.integers(3, 15), rng.integers(2, 6)
    x, g, h = (
        rng.normal(size=size),
        rng.integers(groups, size=size),
        rng.integers(others, size=size),
    )
    sds, family = rng.choice([0, 0.3, 1, 2.5], 3), rng.choice(["bernoulli", "binomial", "poisson"])
    eta = rng.choice([-2, 0, 1, 3]) + 0.5 * x + sds[0] * rng.normal(size=groups)[g]
    eta += sds[1] * rng.normal(size=others)[h] + sds[2] / 3 * x * rng.normal(size=groups)[g]
    trials = rng.integers(1, 20, size) ** (family == "binomial")
    if family == "poisson":
        y = rng.poisson(np.exp(np.minimum(eta, 10)))
    else:
        y = rng.binomial(trials, special.expit(eta))
    response = "cbind(y, n - y)" if family == "binomial" else "y"
    table = {"y": y, "n": trials, "x": x, "g": g, "h": h}
    return table, f"{response} ~ x + {rng.choice(RANDOM_TERMS)}", str(family)
