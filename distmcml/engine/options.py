"""Where and for how long a job runs."""

import hashlib
import os
import secrets
from dataclasses import dataclass, field, replace
from typing import Any

from distmcml.engine.address import is_connected, is_http, require_cluster
from distmcml.errors import InputError, notice, require_choice, require_count, require_positive

ENGINES = ("auto", "threads", "ray")
# A constant, not the number of cores, because the result depends on it.
DEFAULT_CHAINS = 8
# Every chain's state is held at once, and no cluster has more cores to give them.
MAX_CHAINS = 1 << 14
# Up to this many chains, rounds have their usual length.
UNLENGTHENED_CHAINS = 64
# Chains split into no more than this, whose states take no more than that.
MOST_SPLIT_CHAINS, _BRANCH_BYTES = 1024, 1 << 28


def round_length_factor(chains: int) -> int:
    """How many times longer rounds are with many chains, since Ray takes 1 ms to send each."""
    return max(1, chains // UNLENGTHENED_CHAINS)


def fresh_seed() -> int:
    return secrets.randbits(31)


@dataclass(frozen=True)
class RunOptions:
    """The seed, chains, workers, engine and time limit of a run.

    With `may_split`, the number of chains was left to the job, and a long stage may branch them.
    """

    seed: int = field(default_factory=fresh_seed)
    chains: int = DEFAULT_CHAINS
    workers: int | None = None
    engine: str = "auto"
    address: str | None = None
    max_time: float | None = None
    may_split: bool = False

    @classmethod
    def of(
        cls,
        seed: int | None,
        chains: int | None,
        workers: int | None,
        engine: str,
        address: str | None,
        max_time: float | None,
        usual_chains: int = DEFAULT_CHAINS,
    ) -> "RunOptions":
        """From the arguments that every sampling function takes."""
        seed = fresh_seed() if seed is None else seed
        count = usual_chains if chains is None else chains
        options = cls(seed, count, workers, engine, address, max_time, may_split=chains is None)
        if options.cluster_address:  # before minutes are spent on reading and compiling
            require_cluster(options.cluster_address)
        elif engine == "auto" and not options.uses_ray and is_http(os.environ.get("RAY_ADDRESS")):
            notice(
                "RAY_ADDRESS is the HTTP address of a cluster, but this job runs here. To send it "
                "there with its data, choose engine 'ray'."
            )
        return options

    def __post_init__(self) -> None:
        require_count("seed", self.seed, least=0)
        require_count("chains", self.chains, most=MAX_CHAINS)
        require_choice("engine", self.engine, ENGINES)
        if self.workers is not None:
            require_count("workers", self.workers)
        if self.max_time is not None:
            require_positive("max_time", self.max_time)
        if self.address and self.engine == "threads":
            raise InputError("An address is for the Ray engine. Drop it, or choose engine 'ray'.")

    def as_arguments(self) -> dict[str, Any]:
        """For another sampling function."""
        given = {name: value for name, value in vars(self).items() if name != "may_split"}
        return given | {"chains": None} if self.may_split else given

    @property
    def most_workers(self) -> int:
        return min(self.workers or MAX_CHAINS, MOST_SPLIT_CHAINS if self.may_split else self.chains)

    def most_branches(self, state_bytes: float) -> int:
        """For chains whose states have about this size."""
        most = min(MOST_SPLIT_CHAINS, _BRANCH_BYTES / state_bytes) // self.chains
        return max(1, int(most)) if self.may_split else 1

    def following(self, spent: float, attempt: int = 0) -> "RunOptions":
        """For the next run of one job: other random streams, and the time that is left."""
        seed = int.from_bytes(
            hashlib.sha256((str(self.seed) + "+" * attempt).encode()).digest()[:8]
        )
        left = None if self.max_time is None else max(self.max_time - spent, 1e-9)
        return replace(self, seed=seed, max_time=left)

    @property
    def uses_ray(self) -> bool:
        if self.engine != "auto":
            return self.engine == "ray"
        variable = os.environ.get("RAY_ADDRESS")
        return bool(self.address or (variable and not is_http(variable)) or is_connected())

    @property
    def cluster_address(self) -> str | None:
        """That of the cluster to join, if one is to be joined."""
        address = self.address or os.environ.get("RAY_ADDRESS")
        return address if self.uses_ray and address != "local" and not is_connected() else None
