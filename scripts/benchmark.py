"""Times distmcml beside its peers in one run, and prints the tables that the docs quote.

    scripts/setup benchmark
    .venv/bin/python scripts/benchmark.py [OPTIONS] [PART ...]

It needs two otherwise idle cores. The exit code is 1 if a figure misses its target.
"""

import argparse
import sys
import tempfile
from pathlib import Path

from benchmarks import (
    clusters,
    ergms,
    fields,
    glmms,
    large_jobs,
    lattices,
    networks,
    posteriors,
    release,
    statnet,
)
from benchmarks.harness import missed

PARTS = {
    part.__name__: part
    for module in (
        lattices,
        fields,
        networks,
        ergms,
        statnet,
        posteriors,
        glmms,
        clusters,
        release,
        large_jobs,
    )
    for part in module.PARTS
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--lattice", default="example:hopkins", help="a real grid to time")
    parser.add_argument("--network", help="a Facebook100 .mat file to walk on")
    parser.add_argument("--edges", type=float, default=2.05e8, help="of the largest graph to pack")
    parser.add_argument("--nodes", type=float, default=2e7, help="of the largest graph to pack")
    parser.add_argument("--schools", type=Path, help="the folder with faux.*.high.*.csv")
    parser.add_argument("--salamander", help="the table of salamander matings")
    parser.add_argument(
        "--data", type=Path, help="the folder with lattices/, networks/, social/ and glmm/"
    )
    parser.add_argument("--commit", default="7e1a54c", help="the earlier version to time beside")
    parser.add_argument("--taper", action="store_true", help="real_networks with a taper too")
    parser.add_argument("--seeds", type=int, default=20, help="for variances over seeds")
    given = parser.parse_args()
    if unknown := set(given.parts) - set(PARTS):
        parser.error(f"there is no part {min(unknown)!r}")
    with tempfile.TemporaryDirectory() as folder:
        for name in given.parts or PARTS:
            PARTS[name](Path(folder), given)
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
