"""How often `diagnose` doubts sound chains, and those whose usual error bars are false.

    .venv/bin/python scripts/diagnose_study.py [--seeds N]

Prints a Markdown table, and exits with 1 if 2% of any sound kind get an alarm.
"""

import argparse
import sys
from functools import partial

import numpy as np
from studies import over_seeds, row, table

# isort: split
from chain_systems import ALARMS, SOUND, UNSOUND

import distmcml


def one_run(kind, seed):
    found = distmcml.diagnose(np.atleast_3d((SOUND | UNSOUND)[kind](np.random.default_rng(seed))))
    is_false = found.converged and abs(found.params[0]) > 1.96 * found.mcse[0]
    return found.stop.reason in ALARMS, is_false


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=1000)
    seeds, worst = parser.parse_args().seeds, 0
    table("Doubts", "Draws", "Alarm", "Exit 0, and the 95% interval misses")
    for kind in SOUND | UNSOUND:
        alarms, misses = over_seeds(partial(one_run, kind), seeds).mean(axis=0)
        row(kind, f"{alarms:.1%}", f"{misses:.1%}")
        worst = max(worst, alarms * (kind in SOUND))
    return int(worst >= 0.02)


if __name__ == "__main__":
    sys.exit(main())
