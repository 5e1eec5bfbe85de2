"""Repeats the experiments of the five papers, and prints our figures beside theirs.

    .venv/bin/python scripts/reproduce_papers.py [--data FOLDER] [--share S] [PAPER ...]

docs/papers.md explains the differences.
"""

import argparse
from pathlib import Path

from papers import atchade, geyer, liang, miasojedow, nilakanta

PAPERS = {
    module.__name__.removeprefix("papers."): module
    for module in (miasojedow, geyer, liang, atchade, nilakanta)
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("papers", nargs="*", metavar="PAPER", help=", ".join(PAPERS))
    parser.add_argument("--data", type=Path, help="the folder with networks/, social/ and glmm/")
    parser.add_argument("--share", type=float, default=1, help="of the papers' repetitions to make")
    given = parser.parse_args()
    if unknown := set(given.papers) - set(PAPERS):
        parser.error(f"there is no paper {min(unknown)!r}")
    for name in given.papers or PAPERS:
        PAPERS[name].reproduce(lambda count: max(2, round(given.share * count)), given.data)


if __name__ == "__main__":
    main()
