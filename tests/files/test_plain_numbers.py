"""The quick reader of long tables must read what the usual one reads, or else stand aside."""

import numpy as np
import pytest

from distmcml import Autologistic, InputError
from distmcml.files import plain_numbers


def _text():
    rng = np.random.default_rng(1)
    cells = [(r, c, rng.integers(2), rng.normal()) for r in range(1, 9) for c in range(1, 9)]
    return "row,col,y,x\n" + "".join(f"{r},{c},{y},{x:.6f}\n" for r, c, y, x in cells)


def _read(path):
    try:
        model = Autologistic(path, "y ~ x")
    except InputError as error:
        return str(error)
    return model.names, model.statistics().tolist(), model.reading, model.notes


@pytest.mark.parametrize(
    ("old", "new", "is_quick"),
    [
        ("", "", True),
        ("row,col", '"row","col"', True),
        ("\n2,2,", "\n2,3,", True),
        ("\n2,2,", "\n\n2,2,", False),
        ("\n2,2,", "\n2,02,", False),
        ("\n2,2,", "\n2,2,,", False),
        ("\n2,2,", "\n2,NA,", False),
        ("\n2,2,", "\n2,2.5.1,", False),
        ("y,x", "y,y", False),
        (",", ";", False),
    ],
)
def test_both_ways_agree(tmp_path, monkeypatch, old, new, is_quick):
    (path := tmp_path / "sites.csv").write_text(text := _text().replace(old, new))
    usual = _read(path)
    monkeypatch.setattr(plain_numbers, "MIN_LINES", 10)
    assert (plain_numbers.plain_table(text, "sites", []) is not None) == is_quick
    assert _read(path) == usual
