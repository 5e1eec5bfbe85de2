"""Models of the public data in a folder with lattices/ and networks/, for the studies."""

import numpy as np

import distmcml

GWESP = "gwesp(0.25, fixed=TRUE)"
MATCHES = "nodematch('Grade') + nodematch('Race') + nodematch('Sex')"
MESA = {
    "mesa3": f"edges + nodematch('Grade') + {GWESP}",
    "mesa5": "edges + nodefactor('Sex') + nodematch('Grade') + nodematch('Race')"
    " + gwesp(0.5, fixed=TRUE)",
    "mesa10": f"edges + nodefactor('Grade') + {MATCHES} + {GWESP}",
    "mesa20": "edges + nodefactor('Grade') + nodematch('Grade', diff=TRUE) + nodefactor('Race')"
    f" + nodematch('Race') + nodefactor('Sex') + nodematch('Sex') + {GWESP}",
    "mesa-decay": f"edges + {MATCHES} + gwesp(0.25)",
}
# The classes of the gorillas' vegetation map, each of which makes a binary map.
VEGETATION = {"disturbed": 0, "grassland": 2, "primary": 3}


def real_model(case, data):
    if case in MESA:
        edges, nodes = (data / f"networks/faux.mesa.high.{part}.csv" for part in ("edges", "nodes"))
        return distmcml.ERGM(edges, MESA[case], nodes=nodes)
    if case == "magnolia":
        edges, nodes = (data / f"networks/faux.magnolia.high.{p}.csv" for p in ("edges", "nodes"))
        return distmcml.ERGM(edges, f"edges + {MATCHES} + {GWESP}", nodes=nodes)
    if case == "hopkins":
        return distmcml.Autologistic("example:hopkins")
    if case == "florentine":
        return distmcml.ERGM("example:flomarriage", f"edges + {GWESP}")
    if case in VEGETATION:
        grid = np.genfromtxt(data / "lattices/gorillas_vegetation.grid.csv", delimiter=",")
        return distmcml.Ising(np.where(np.isnan(grid), np.nan, grid == VEGETATION[case]))
    if case == "endive":
        return distmcml.Autologistic(data / "lattices/endive.grid.csv")
    is_centred = {"hydrocotyle": False, "hydrocotyle-centred": True}[case]
    path = data / "lattices/hydrocotyle.long.csv"
    return distmcml.Autologistic(path, "y ~ altitude + temperature", centred=is_centred)
