"""A program that turns a MATLAB file on standard input into NumPy arrays on standard output.

It is a process of its own because SciPy's reader can crash on a damaged file.
"""

import io
import sys
from typing import Any

import numpy as np
from scipy import sparse
from scipy.io import matlab


def _arrays(content: dict[str, Any]) -> dict[str, Any]:
    if "Problem" in content and "A" in (content["Problem"].dtype.names or ()):
        content = {"A": content["Problem"]["A"][0, 0]}  # as the SuiteSparse collection has it
    numeric = {
        name: value
        for name, value in content.items()
        if getattr(value, "ndim", 0) == 2 and value.dtype.kind in "biuf"
    }
    squares = [name for name, value in numeric.items() if value.shape[0] == value.shape[1] > 1]
    if "A" not in squares and len(squares) != 1:
        return {"fault": "must hold one square matrix, or one that is called A"}
    matrix = numeric["A" if "A" in squares else squares[0]]
    if sparse.issparse(matrix):
        matrix = matrix.tocsc()
        matrix.check_format()
    entries = sparse.coo_array(matrix)
    info = np.asarray(numeric.get("local_info", []), float)
    return {"ends": entries.coords, "values": entries.data, "shape": matrix.shape, "info": info}


if __name__ == "__main__":
    try:
        found = _arrays(matlab.loadmat(io.BytesIO(sys.stdin.buffer.read())))
    except NotImplementedError:
        found = {"fault": "is a MATLAB 7.3 file. Save it again with -v7"}
    np.savez(packed := io.BytesIO(), **found)
    sys.stdout.buffer.write(packed.getbuffer())
