"""Small mixed models of random design, many of them barely identified."""

import numpy as np
from scipy import special

import distmcml
from distmcml.models.glmm.families import FAMILIES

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


def random_wide_design(seed):
    """The arguments and options of `GLMM`, in any family, with data from the model or near it."""
    rng = np.random.default_rng(seed)
    table, _, _ = random_design(int(rng.integers(2**31)))
    size, family = len(table["y"]), str(rng.choice(list(FAMILIES)))
    kind, table["n"] = FAMILIES[family], rng.integers(2, 12, size)
    has_trials = kind.support == "binary" and family != "bernoulli"
    term = rng.choice(["(1|g)", "(x|g)", "(x|g) + (1|h)", "(1|h/g)", "(x + I(x^2)|g)"])
    formula = f"{'cbind(y, n - y)' if has_trials else 'y'} ~ x + {term}"
    options = {"link": str(rng.choice(kind.links))}
    if family != "bernoulli" and rng.random() < 0.4:
        options["ziformula"] = str(rng.choice(["~ 1", "~ x"]))
    model = distmcml.GLMM(table | {"y": np.ones(size)}, formula, family, **options)
    choices = {
        "b": [0, 0.5, 1],
        "v": [0, 0.1, 0.5, 2],
        "c": [-0.4, 0, 0.4],
        "d": [0.3, 1, 5],
        "z": [-2, -0.5],
    }
    truth = [
        rng.choice(choices[role]) / (4 if "^" in name or "**" in name else 1)
        for role, name in zip(model.parameters.roles, model.names, strict=True)
    ]
    return (
        table | {"y": distmcml.simulate(model, truth, seed=seed).draws[0]},
        formula,
        family,
    ), options
