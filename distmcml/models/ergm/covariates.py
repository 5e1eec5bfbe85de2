"""The edge covariates that a user names, each read when a term first asks for it."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from distmcml.arrays import Floats, Integers
from distmcml.errors import InputError
from distmcml.models.ergm.collection_files import union_matrix
from distmcml.models.ergm.loading import dyad_covariate
from distmcml.models.ergm.network import Network

# A matrix, and each node's place in its rows and columns.
Covariate = tuple[Floats, Integers]


class EdgeCovariates(Mapping[str, Covariate]):
    """Those `given` as files, arrays or graphs, and those that have been `read`."""

    def __init__(
        self,
        network: Network,
        given: Mapping[str, Any],
        read: Mapping[str, Covariate] | None = None,
    ) -> None:
        self._network, self._given = network, given
        self.read = {name: x for name, x in (read or {}).items() if name not in given}

    def __iter__(self) -> Iterator[str]:
        return iter({**self._given, **self.read})

    def __len__(self) -> int:
        return len({**self._given, **self.read})

    def __contains__(self, name: object) -> bool:
        return name in self._given or name in self.read

    def __getitem__(self, name: str) -> Covariate:
        if name not in self.read:
            self.read[name] = self._load(name, self._given[name])
        return self.read[name]

    def _load(self, name: str, given: Any) -> Covariate:
        network, nodes = self._network, np.arange(self._network.size)
        if not network.collection or (isinstance(given, np.ndarray) and network.previous is None):
            return dyad_covariate(network, name, given), nodes
        if (matrix := union_matrix(network, name, given)) is not None:
            return matrix, nodes
        if network.previous is None:
            raise InputError(
                f"The edge covariate {name!r} must be an edge list with the column "
                f"{network.collection.column!r}."
            )
        size = network.size // network.network_count
        one = replace(network, names=network.names[:size], is_second=network.is_second[:size])
        return dyad_covariate(
            replace(one, collection=None, attributes={}), name, given
        ), nodes % size

    def at_nodes(self, nodes: Integers) -> dict[str, Covariate]:
        """Those that have been read, for a network of these nodes."""
        return {name: (matrix, places[nodes]) for name, (matrix, places) in self.read.items()}
