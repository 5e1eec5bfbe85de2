"""Where and for how long a job runs."""

import hashlib
import os
import secrets
from dataclasses import dataclass, field, replace

from distmcml.engine.address import is_connected, require_cluster
from distmcml.errors import InputError, require_choice, require_count, require_positive

ENGINES = ("auto", "threads", "ray")
# A constant, not the number of cores, because the result depends on it.
DEFAULT_CHAINS = 8
# Every chain's state is held at once, and no cluster has more cores to give them.
MAX_CHAINS = 1 << 14


def round_length_factor(chains: int) -> int:
    """How many times longer rounds are with many chains, since Ray takes 1 ms to send each."""
    return max(1, chains // 32)


def fresh_seed() -> int:
    return secrets.randbits(31)


@dataclass(frozen=True)
class RunOptions:
    """The seed, chains, workers, engine and time limit of a run."""

    seed: int = field(default_factory=fresh_seed)
    chains: int = DEFAULT_CHAINS
    workers: int | None = None
    engine: str = "auto"
    address: str | None = None
    max_time: float | None = None

    @classmethod
    def of(
        cls,
        seed: int | None,
        chains: int,
        workers: int | None,
        engine: str,
        address: str | None,
        max_time: float | None,
    ) -> "RunOptions":
        """From the arguments that every sampling function takes."""
        options = cls(
            fresh_seed() if seed is None else seed, chains, workers, engine, address, max_time
        )
        if options.cluster_address:  # before minutes are spent on reading and compiling
            require_cluster(options.cluster_address)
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
        return bool(self.address or os.environ.get("RAY_ADDRESS") or is_connected())

    @property
    def cluster_address(self) -> str | None:
        """That of the cluster to join, if one is to be joined."""
        address = self.address or os.environ.get("RAY_ADDRESS")
        return address if self.uses_ray and address != "local" and not is_connected() else None
