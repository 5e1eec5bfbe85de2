"""Writes a heavy-tailed edge list of any size to standard output, in constant memory.

    .venv/bin/python scripts/make_graph.py NODES EDGES > edges.txt

Three edges in four join nodes drawn with Chung and Lu's weights, for a degree exponent of 2.5. The
fourth joins two nodes of one small community, so that there are triangles. The nodes' numbers are
scrambled and the edges are in no order, which is the worst case for a reader.
"""

import argparse
import sys

import numba
import numpy as np

COMMUNITY = 64
PIECE = 1 << 20
PRIME = 2_147_483_647


@numba.njit
def write_number(text, place, number, separator):
    end, rest = place + 1, number
    while rest >= 10:
        end, rest = end + 1, rest // 10
    for digit in range(end - 1, place - 1, -1):
        text[digit], number = 48 + number % 10, number // 10
    text[end] = separator
    return end + 1


@numba.njit
def write_edges(text, uniforms, nodes):
    # The offset bounds the largest degree.
    low, high = (nodes / 50_000) ** (1 / 3), (nodes + nodes / 50_000) ** (1 / 3)
    place = 0
    for edge in range(len(uniforms)):
        one, two = uniforms[edge, 0], uniforms[edge, 1]
        if edge % 4:
            first = int((low + one * (high - low)) ** 3 - low**3)
            second = int((low + two * (high - low)) ** 3 - low**3)
        else:
            first = int(one * nodes)
            second = first - first % COMMUNITY + int(two * COMMUNITY)
        place = write_number(text, place, min(first, nodes - 1) * PRIME % nodes, 9)
        place = write_number(text, place, min(second, nodes - 1) * PRIME % nodes, 10)
    return place


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("nodes", type=float)
    parser.add_argument("edges", type=float)
    given = parser.parse_args()
    rng, text = np.random.default_rng(1), np.empty(24 * PIECE, np.uint8)
    for done in range(0, int(given.edges), PIECE):
        uniforms = rng.random((min(PIECE, int(given.edges) - done), 2))
        sys.stdout.buffer.write(text[: write_edges(text, uniforms, int(given.nodes))].data)


if __name__ == "__main__":
    main()
