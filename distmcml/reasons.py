"""The reasons for which a run can end."""

from enum import StrEnum


class StopReason(StrEnum):
    """The words of `Stop.reason`. The manual says what each means."""

    PRECISION = "precision"
    EXACT = "exact"
    PSEUDO_LIKELIHOOD = "pseudo-likelihood"
    DRAWS = "draws"
    MAX_TIME = "max-time"
    MAX_DRAWS = "max-draws"
    MAX_QUERIES = "max-queries"
    MORE_DRAWS = "more-draws"
    TOO_SHORT = "too-short"
    NOT_MIXED = "not-mixed"
    NO_FINITE_ESTIMATE = "no-finite-estimate"
    SLOW_MIXING = "slow-mixing"
    HIDDEN_PHASE = "hidden-phase"
    DEGENERATE = "degenerate"
    DEGENERATE_WEIGHTS = "degenerate-weights"
    HEAVY_TAILS = "heavy-tails"
    DIVERGED = "diverged"
    UNCOVERED = "uncovered"
    PRIOR_BOUNDS = "prior-bounds"
    NO_COALESCENCE = "no-coalescence"
    FLAT_PROFILE = "flat-profile"
    FLAT_POSTERIOR = "flat-posterior"
    RARE_FEATURE = "rare-feature"
    FETCH_FAILED = "fetch-failed"
    ASYMMETRIC = "asymmetric"
    UNDEFINED = "undefined"


class NotConvergedError(Exception):
    """Raised by a method that cannot go on. It becomes the result's `Stop`."""

    def __init__(self, reason: StopReason, message: str) -> None:
        super().__init__(reason, message)
        self.reason, self.message = reason, message
