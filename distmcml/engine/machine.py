"""What `distmcml doctor` says of one machine."""

import os
import socket
from typing import Any

from distmcml import kernel_cache
from distmcml.cores import usable_cores
from distmcml.engine import identity
from distmcml.graphs.copies import cache_folder

_VECTOR_INSTRUCTIONS = "sse4.2", "avx2", "fma", "avx512f", "avx512bw", "neon", "sve"


def _bytes_of(paths: Any) -> int:
    return sum(os.path.getsize(path) for path in paths if os.path.isfile(path))


def describe() -> dict[str, Any]:
    from llvmlite import binding

    features = binding.get_host_cpu_features()
    return {
        "host": socket.gethostname(),
        "versions": identity.versions(),
        "cores": usable_cores(),
        "processor": binding.get_host_cpu_name(),
        "vector_instructions": [name for name in _VECTOR_INSTRUCTIONS if features.get(name)],
        "kernel_cache": kernel_cache.describe_cache(),
        "graph_cache": {
            "folder": str(cache_folder()),
            "bytes": _bytes_of(cache_folder().rglob("*")),
        },
    }
