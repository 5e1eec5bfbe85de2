"""The walks on offer."""

SIMPLE, METROPOLIS, NON_BACKTRACKING, WEIGHTED = range(4)
KINDS = {"nb": NON_BACKTRACKING, "srw": SIMPLE, "mh": METROPOLIS, "weighted": WEIGHTED}
TITLES = {
    "nb": "Non-backtracking walk, reweighted",
    "srw": "Simple random walk, reweighted",
    "mh": "Metropolis-Hastings walk",
    "weighted": "Walk along weights, reweighted",
}
