"""Small random networks of every kind, and formulas on them whose values R's packages have given.

`scripts/ergm_answers.py` stores those values.
"""

from functools import cache

import numpy as np

import distmcml

NODES, FIRST_MODE = 20, 9
SIZES = 5, 7, 4, 8, 6, 7

_ANY = """
edges + density + meandeg + isolates + nodecov(~log(x)) + nodemain(~x^2 / 10) + nodecov(~scale(x))
nodecov(~(x - mean(x)) / sd(x)) + nodecov(~cbind(x, k)) + nodecov(c("x", "k"))
nodecov(~ifelse(g == "a", k, -1)) + nodecov(~poly(x, 2)) + nodecov(~x / network.size(.))
nodecov(~cbind(one = x, two = sqrt(k))) + nodefactor(~k > 2) + nodefactor(~g %in% c("a", "c"))
nodefactor(~cut(x, 3)) + nodefactor(~factor(g)) + nodefactor(~paste(g, t)) + nodefactor(~k %% 2)
nodefactor(~!t & k >= 2) + nodefactor(~cut(x, c(0, 4, 6, Inf), labels = c("low", "mid", "high")))
nodefactor(~round(x / 3)) + nodefactor("g", levels = -LARGEST)
nodefactor("k", levels = SMALLEST(2)) + nodefactor("k", levels = LARGEST(2))
nodefactor("g", levels = -SMALLEST) + nodefactor("k", levels = ~ . > 2)
nodefactor("g", levels = ~ .levels != "b") + nodefactor(COLLAPSE_SMALLEST("g", 2, "rest"))
nodefactor((~k) %>% COLLAPSE_SMALLEST(2, 0)) + nodefactor(c("g", "t"))
nodefactor("g", levels = c("c", "a")) + nodefactor("k", base = 1:2) + nodefactor(I(rep(1:2, 10)))
nodefactor("k", levels = I(c(4, 1))) + nodefactor("g", levels = NULL)
nodematch(~k >= 3, diff = TRUE) + nodematch(c("g", "t")) + nodematch("g", keep = 1, levels = 2:3)
absdiff(~sqrt(x)) + absdiff("k", pow = 2) + absdiffcat("k") + absdiffcat("k", base = 1)
absdiffcat("k", levels = -2) + smalldiff("x", 1.5) + smalldiff("k", 1) + diff("x")
diff("k", pow = 2, dir = "h-t") + diff("k", pow = 0) + diff("x", sign.action = "abs")
diff("k", sign.action = "posonly") + diff("k", dir = "head-tail", sign.action = "negonly")
edgecov("w") + hamming(old) + dyadcov("w") + nodemix("g") + nodemix("t", levels2 = TRUE)
nodemix("g", base = 2:3) + mm("g") + mm(~t, levels2 = TRUE) + mm(g ~ t) + mm(g ~ .)
mm(. ~ t, levels2 = NULL) + mm(k > 2 ~ g, levels2 = -(1:2)) + mm("g", levels = -1, levels2 = TRUE)
nodecov("x"):nodematch("g") + nodefactor("g"):absdiff("k") + edges:nodematch("t")
nodefactor("g") * nodefactor("t") + (nodecov("k") + absdiff("x")):nodematch("t", diff = TRUE)
F(~edges + isolates + nodecov("x"), ~nodematch("g")) + F(~twopath, ~absdiff("k") > 1)
F(~edges, ~!nodefactor("g", levels = 1)) + NodematchFilter(~edges + twopath, "t")
Sum(list(2 ~ edges, -1 ~ nodematch("g")), "mine") + Sum("mean" ~ nodefactor("g"), "m")
Sum(list(~nodefactor("g"), c(2, 3) ~ nodecov(c("x", "k"))), "two")
Sum(~twopath + edges, c("a", "b")) + Sum(cbind(1, -2) ~ twopath + edges, "contrast")
Sum(rbind(c(1, 1), c(0, 2)) ~ nodefactor("g"), "r") + Label(~edges + isolates, "my", "prepend")
Label(~edges, "e", "replace") + Label(~twopath, "s", "append") + Label(~edges, "f", "(")
Label(~edges + twopath, c("one", NA), "replace") + Log(~edges + twopath) + Exp(~density)
Log(~nodecov(~0 * x), log0 = -5) + Prod(list(~edges, ~twopath), "both")
Prod("geomean" ~ edges + twopath, "mean") + Prod(0.5 ~ edges, "root")
offset(nodefactor("k"), c(1, 3)) + offset(nodefactor("g"), c(FALSE, TRUE)) + offset(edges)
For(~nodematch(a), a = c("g", "t")) + For(p = 1:2, ~absdiff("k", pow = p))
"""
_ONE_MODE = """
triangle("g") + triangle("t", diff = TRUE) + triangle("g", levels = -1) + triangles(~k > 2)
transitiveties + cyclicalties + transitiveties("t") + cyclicalties("t", levels = 1) + cycle(3:6)
balance + threetrail + localtriangle(near) + triadcensus + triadcensus(0:1)
triangle("k", levels = 3) + transitiveties("k", levels = 3)
attrcov("g", matrix(c(1, 2, 3, 2, 0, 5, 3, 5, 7), 3, 3))
nodemix("g", levels2 = matrix(c("A", "", NA, "", "A", "B", NA, "B", "A"), 3, 3))
nodemix("g", levels2 = diag(3) == 1) + nodemix("g", levels2 = cbind(c(1, 2), c(3, 2)))
nodecovrange("x") + nodefactordistinct("g") + nodefactordistinct("k", levels = -1)
S(~edges + triangle + isolates + dsp(0), ~g != "a") + S(~edges + nodefactor("g") + density, ~1:12)
S(~edges + b1star(2) + b2degree(0:1) + cycle(4), (g == "a") ~ (g == "b"))
F(~gwesp(0.5, fixed = TRUE) + triangle + cycle(4) + esp(1), ~absdiff("k") <= 2)
F(~S(~triangle + edges, ~t), ~absdiff("k") != 1) + Log(~F(~twopath, ~nodematch("t")))
gwesp(0.5, fixed = TRUE) + gwdsp(0.3, fixed = TRUE) + gwnsp(0.2, fixed = TRUE) + esp(0:1)
nsp(0:1)
"""
_NO_DIRECTION = """
degree(1:3, by = "t") + degree(1:2, by = "g", homophily = TRUE) + degree(2, by = "g", levels = 2:3)
degrange(3) + degrange(1:2, 4) + degrange(0, 3, by = "t") + degrange(1, by = "g", homophily = TRUE)
kstar(2:3, "t") + kstar(2, attr = "g", levels = -1) + degree1.5 + concurrent(by = "g")
concurrentties + concurrentties(by = "t") + isolatededges + sociality(nodes = 2:4)
sociality("t", nodes = 1:3) + sociality(base = 1:17) + degcor + degcrossprod
kstar(2, "k", levels = 2) + degree(0:2, "k", TRUE, 2) + concurrentties("g", -1)
sociality("k", levels = 2:3, nodes = 1:6) + degrange(1, 3, "k", TRUE, 2)
F(~degree(0:2) + isolatededges + kstar(2), ~nodematch("g"))
"""
_UNDIRECTED = """
gwdegree(0.5, fixed = TRUE, attr = "g") + gwdegree(0.2, TRUE, "k", levels = 1:2) + opentriad
tripercent + tripercent("t") + tripercent("t", diff = TRUE) + tripercent("t", levels = 1)
"""
_DIRECTED = """
mutual(by = "g") + mutual(same = "t") + mutual("g", diff = TRUE, levels = 1:2)
ttriple("k", levels = 2) + ctriple("k", levels = 2) + istar(2, "k", 2) + mutual("k", levels = 2)
asymmetric("k", levels = 2) + idegree(0:1, "k", TRUE, 2) + asymmetric + asymmetric("g")
asymmetric("t", diff = TRUE) + m2star + ttriple("t") + ctriple("t", diff = TRUE)
ttriad("g", TRUE, 1:2) + ctriad + idegree(2:3, by = "t") + odegree(1:2, by = "g", homophily = TRUE)
idegree1.5 + odegree1.5 + idegrange(3) + odegrange(1:2, 5, by = "t")
idegrange(1, 3, by = "t", homophily = TRUE) + istar(2, "t") + ostar(2:3, attr = "g")
gwidegree(0.5, TRUE, "t") + gwodegree(0.3, TRUE, "g") + transitive + intransitive + simmelian
nearsimmelian + simmelianties + triadcensus(c("021D", "300")) + triadcensus(levels = -(1:12))
threetrail(levels = 2:3) + cycle(2) + cycle(3:4, semi = TRUE) + threepath + nodeicovrange("x")
nodeocovrange("k") + nodeifactordistinct("g") + nodeofactordistinct("k") + nodeicov(~x * k)
nodeocov(~1 / x) + nodeifactor(~k < 3) + nodeofactor("g", levels = -LARGEST)
sender(nodes = c(3, 1)) + receiver(base = 1:18) + esp(0:1, type = "RTP") + dsp(0:1, type = "RTP")
gwnsp(0.5, TRUE, type = "RTP") + dgwesp(0.5, TRUE, type = "RTP") + dgwdsp(0.5, TRUE, type = "ITP")
dnsp(1, "OSP") + desp(1, "ISP") + Symmetrize(~edges + triangle + degree(3:4) + nodematch("g"))
Symmetrize(~edges + kstar(2), "strong") + Symmetrize(~edges + gwesp(0.5, TRUE), "upper")
Symmetrize(~edges + absdiff("x"), rule = "lower")
F(~mutual + ttriple + idegree(1) + gwdsp(0.5, TRUE, type = "OSP"), ~nodematch("t"))
S(~mutual + triadcensus(0:2) + ostar(2), ~k > 1)
"""
_BIPARTITE = (
    "".join(
        f"""
{b}degree(2:3, by = "t") + {b}degrange(2) + {b}degrange(1, 4, by = "g") + {b}mindegree(2:3)
{b}concurrent(by = "t") + gw{b}degree(0.5, TRUE, "t") + {b}star(2, "t") + {b}starmix(2, "t")
{b}starmix(2, "g", diff = FALSE) + {b}starmix(3, "t", base = 1) + {b}twostar("t", "g")
{b}twostar("t", levels2 = -1) + {b}nodematch("t", alpha = 0.5) + {b}nodematch("g", beta = 0.25)
{b}nodematch("t", by{a}attr = "g") + {b}nodematch("t", diff = TRUE, alpha = 0)
{b}nodematch("t", TRUE, by{a}attr = "t", beta = 0.5) + {b}covrange("x") + {b}factordistinct("g")
{b}cov(~x - mean(x)) + {b}factor(~k > 2) + {b}sociality(nodes = 2:3) + {b}dsp(0:1)
gw{b}dsp(0.5, TRUE) + {b}factor("g", levels = -LARGEST)
{b}degrange(1, by = "t", homophily = TRUE)
"""
        for b, a in (("b1", "b2"), ("b2", "b1"))
    )
    + """
nodecovrange("x") + nodefactordistinct("g") + b1star(2, "k", 2) + b1factor(~cut(x, 3))
cycle(c(4, 6)) + threetrail + coincidence(levels = 1:3)
nodemix("g", b1levels = 1:2, b2levels = -1, levels2 = TRUE)
S(~edges + b1star(2) + b2degree(0:1), (g != "a") ~ t) + dsp(0:1) + gwdsp(0.5, TRUE)
"""
)
_VALUED = """
sum + nonzero + sum(pow = 2) + sum(0.5) + CMP + edges + atleast(2) + atmost(1) + greaterthan(1:2)
smallerthan(3) + equalto(2) + equalto(2, 1) + ininterval(1, 3) + ininterval(1, 3, c(FALSE, TRUE))
ininterval(0, 2, "[]")
CMB(6) + CMB(6, FALSE) + nodematch("g") + nodematch("t", diff = TRUE, form = "nonzero")
nodefactor("g") + nodecov("x") + absdiff("k") + absdiff("k", 2, form = "nonzero") + absdiffcat("k")
edgecov("w") + nodecov(~log(x)) + nodemix("t") + mm("g") + diff("x")
nodefactor("k", form = "nonzero") + edgecov("w", form = "nonzero") + transitiveweights
cyclicalweights + transitiveweights("geomean", "sum", "geomean")
transitiveweights("min", "sum", "min") + cyclicalweights("geomean", "max", "geomean")
B(~triangle + gwesp(0.5, TRUE) + isolates, "nonzero") + B(~nodecov("k"), "sum")
B(~twopath + edges, ~atleast(2)) + Sum(list(~sum, -1 ~ nonzero), "excess") + Log(~sum)
Label(~sum, "total", "replace")
"""
_VALUED_UNDIRECTED = """
nodecovar + nodecovar(TRUE) + nodecovar(transform = "sqrt") + nodecovar(TRUE, "sqrt")
sociality(nodes = 2:3)
"""
_VALUED_DIRECTED = """
mutual + mutual("nabsdiff") + mutual("product") + mutual("geometric") + transitiveties(1)
transitiveties + nodeocovar + nodeicovar(TRUE) + nodeocovar(TRUE, "sqrt")
nodeicovar(FALSE, "sqrt") + nodeicov("x") + nodeofactor("g") + sender(nodes = 2)
receiver(nodes = 3, form = "nonzero")
"""
_NETWORKS = """
N(~edges + kstar(2) + triangle) + N(~nodematch("t"), ~log(n)) + edges + gwesp(0.5, TRUE)
N(~edges + triangle, ~I(n <= 5) + place) + N(~isolates + dsp(0) + density + meandeg, ~0 + n)
N(~edges, ~place * n) + N(~degree(1:2), subset = ~n > 5)
N(~edges, ~factor(n) - 1, label = "size")
N(~triadcensus(0:2) + nodecov(~x - mean(x)) + cycle(4), ~n + I(n^2))
N(~F(~twopath, ~nodematch("t")) + S(~isolates, ~k > 0), ~.NetworkID) + N(~edges, subset = 2:3)
N(~gwdegree(0.5, TRUE) + sociality(nodes = 2), lm = ~1 + place, subset = ~n != 4)
"""
_WAVES = """
Form(~edges + mutual + nodematch("g") + gwesp(0.5, TRUE) + idegree(4:5) + density)
Persist(~edges + mutual + isolates + nodecov("x") + dsp(0)) + Diss(~edges + ttriple + edgecov("w"))
Cross(~edges + ctriple + triadcensus(0:1)) + Change(~edges + mutual + ostar(2) + absdiff("k"))
Form(~edges + mutual, lm = ~.Time) + Persist(~edges, ~0 + factor(.TimeID))
Cross(~edges, subset = ~.Time > 1) + edges + mutual
Form(~F(~ttriple, ~nodematch("t")) + sender(nodes = 2))
"""
FORMULAS = {
    kind: [line for line in text.splitlines() if line]
    for kind, text in {
        "undirected": _ANY + _ONE_MODE + _NO_DIRECTION + _UNDIRECTED,
        "directed": _ANY + _ONE_MODE + _DIRECTED,
        "bipartite": _ANY + _NO_DIRECTION + _BIPARTITE,
        "valued": _VALUED + _VALUED_UNDIRECTED,
        "valued directed": _VALUED + _VALUED_DIRECTED,
        "networks": _NETWORKS,
        "waves": _WAVES,
    }.items()
}


def _nodes(count, rng):
    return {
        "id": np.arange(1, count + 1).tolist(),
        "g": rng.choice(list("abc"), count, p=[0.25, 0.45, 0.3]).tolist(),
        "k": rng.integers(1, 5, count).tolist(),
        "x": rng.uniform(1, 9, count).round(2).tolist(),
        "t": (rng.random(count) < 0.5).tolist(),
    }


def _ties(kind, count, rng, density=0.3):
    ties = rng.random((count, count)) < density
    if "directed" in kind.split() or kind == "waves":
        return (ties | ties.T & (rng.random(ties.shape) < 0.4)) & ~np.eye(count, dtype=bool)
    ties = np.triu(ties, 1)
    if kind == "bipartite":
        ties[FIRST_MODE:], ties[:, :FIRST_MODE] = False, False
    return ties


def _joined(tables, column):
    found = {name: [x for table in tables for x in table[name]] for name in tables[0]}
    numbers = [k for k, table in enumerate(tables, 1) for _ in next(iter(table.values()))]
    return {**found, column: numbers}


def _edges(ties):
    return dict(zip(("source", "target"), (np.argwhere(ties).T + 1).tolist(), strict=True))


@cache
def data_of(kind):
    """The arguments of `ERGM`, but for the formula."""
    rng = np.random.default_rng(list(FORMULAS).index(kind))
    is_directed = "directed" in kind.split() or kind == "waves"
    if kind == "networks":
        nodes = [_nodes(n, rng) | {"place": ["uvw"[k % 3]] * n} for k, n in enumerate(SIZES)]
        edges = [_edges(_ties(kind, n, rng, 0.55)) for n in SIZES]
        return {"graph": _joined(edges, "net"), "nodes": _joined(nodes, "net"), "networks": "net"}
    found = {"nodes": _nodes(NODES, rng), "graph": _edges(ties := _ties(kind, NODES, rng))}
    weights, near = rng.normal(size=(NODES, NODES)).round(2), rng.random((NODES, NODES)) < 0.6
    old = _ties(kind, NODES, rng)
    found["edgecov"] = {
        "w": weights + weights.T,
        "near": 1.0 * (near | near.T),
        "old": 1.0 * (old if is_directed else old | old.T),
    }
    if kind == "waves":
        waves = [ties]
        for _ in range(3):
            waves.append(np.where(rng.random(ties.shape) < 0.4, _ties(kind, NODES, rng), waves[-1]))
        found |= {"graph": _joined(list(map(_edges, waves)), "wave"), "waves": "wave"}
    if "valued" in kind:
        found["graph"]["count"] = rng.integers(1, 6, ties.sum()).tolist()
        found |= {"response": "count", "reference": "binomial(6)"}
    found["bipartite"] = FIRST_MODE if kind == "bipartite" else None
    return found | {"directed": is_directed}


def model_of(kind, formula, **more):
    return distmcml.ERGM(formula=formula, **data_of(kind) | more)


def terms_of(kind):
    """The formulas, cut at each plus sign that is outside all brackets."""
    found = []
    for line in FORMULAS[kind]:
        found.append("")
        for piece in line.split(" + "):
            is_open = found[-1].count("(") > found[-1].count(")")
            found[-1:] = [f"{found[-1]} + {piece}"] if is_open else [found[-1], piece]
    return list(dict.fromkeys(filter(None, found)))


_ZACH = "sum + nonzero + nodefactor('role', levels=-2) + absdiff('faction.id')"
_ROLES = "nodefactor('role', levels=I(c('Father', 'Mother')))"
_HOUSEHOLDS = f"N(~edges, ~log(n)) + N(~nodematch('gender') + absdiff('age') + {_ROLES})"
# The models of the public fits by R, by their ids: the formula, and the other arguments.
PUBLISHED = {
    "empty-cell": (
        "edges + nodefactor('Grade') + nodematch('Grade', diff=T) + nodefactor('Race')"
        " + nodematch('Race', diff=T)",
        {},
    ),
    "target-stats-independent": (
        "edges + nodematch('Grade') + nodefactor('Sex')",
        {"target_stats": [250, 180, 220]},
    ),
    "tergm-independent": (
        "Form(~edges + nodematch('group')) + Persist(~edges + nodematch('group'))",
        {"waves": "wave", "directed": True},
    ),
    "valued-binomial-independent": (
        "sum + nodematch('group', form='sum')",
        {"response": "nominations", "reference": "~Binomial(3)", "directed": True},
    ),
    "valued-poisson-independent": (_ZACH, {"response": "contexts", "reference": "poisson"}),
    "constraint-degrees": ("triangle + absdiff('wealth')", {"constraints": "~degrees"}),
    "constraint-edges": ("nodecov('wealth') + gwesp(0.25, fixed=TRUE)", {"constraints": "edges"}),
    "multi-households": (_HOUSEHOLDS, {"networks": "network"}),
    "valued-poisson-dependent": (
        f"{_ZACH} + transitiveweights('min', 'max', 'min')",
        {"response": "contexts", "reference": "poisson"},
    ),
}


def public_model(data, network, formula, **options):
    stem = data / "networks" / network
    return distmcml.ERGM(f"{stem}.edges.csv", formula, nodes=f"{stem}.nodes.csv", **options)


def published_model(data, known, more=""):
    formula, options = PUBLISHED[known["id"]]
    return public_model(data, known["network"], formula + more, **options)
