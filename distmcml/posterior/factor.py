"""`bayes_factor`: the ratio of two models' evidence."""

import json
import math
import os
from dataclasses import dataclass
from typing import Any, NamedTuple

from distmcml.errors import InputError, printable
from distmcml.files.text import read_text
from distmcml.posterior.result import BayesResult
from distmcml.sampling import report


@dataclass(frozen=True, repr=False)
class BayesFactor:
    """`log_value` is the natural log of the evidence of `first` over that of `second`."""

    first: str
    second: str
    log_value: float
    log_mcse: float
    warnings: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """The result as `--json` prints it."""
        return {
            "first": self.first,
            "second": self.second,
            "log_bayes_factor": {"value": self.log_value, "mcse": self.log_mcse},
            "warnings": list(self.warnings),
        }

    def summary(self) -> str:
        places, size = report.decimals(self.log_mcse), abs(self.log_value)
        odds = f"{math.exp(size):.3g}" if size < 700 else f"10^{size / math.log(10):.0f}"
        lines = [
            f"Log Bayes factor {report.show(self.log_value, places)} (MC error "
            f"{report.show(self.log_mcse, places)}): the data favour "
            f"{printable(self.first if self.log_value > 0 else self.second)} by {odds} to 1."
        ]
        return "\n".join([*lines, *(f"Note: {note}" for note in self.warnings)])

    def __repr__(self) -> str:
        return self.summary()


class _Evidence(NamedTuple):
    name: str
    value: float
    error: float
    fingerprint: str


def _read(given: Any, fallback: str) -> _Evidence:
    is_file = isinstance(given, str | os.PathLike)
    name = os.fspath(given) if is_file else fallback
    text = read_text(name, []) if is_file else ""
    try:
        saved = json.loads(text) if is_file else given.to_dict()
        evidence = saved["log_evidence"]
        if not saved["stop"]["converged"] or evidence["value"] is None:
            raise InputError(
                f"There is no evidence for {name}. It takes a converged run of auto or "
                "wang-landau, with a normalised prior."
            )
        return _Evidence(
            name, float(evidence["value"]), float(evidence["mcse"]), saved["fingerprint"]
        )
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise InputError(
            f"Give a result of bayes, or what 'bayes --json' prints, for {name}."
        ) from None


def bayes_factor(
    first: BayesResult | str | os.PathLike[str], second: BayesResult | str | os.PathLike[str]
) -> BayesFactor:
    """Each is a result of `bayes` for the same data, or a file with its JSON."""
    one, two = _read(first, "the first model"), _read(second, "the second model")
    if one.fingerprint != two.fingerprint:
        raise InputError("The two models are of different data, so they cannot be compared.")
    note = "Evidence depends on the priors' widths, however much data there are."
    error = math.hypot(one.error, two.error)
    return BayesFactor(one.name, two.name, one.value - two.value, error, (note,))
