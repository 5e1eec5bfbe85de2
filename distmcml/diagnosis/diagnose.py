"""`diagnose`: how precise a sampler's means are, and how many more draws it needs."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import optimize

from distmcml import thresholds
from distmcml.arrays import Floats
from distmcml.diagnosis.chains import Chains, read_chains
from distmcml.diagnosis.result import Diagnosis
from distmcml.engine.run import RunInfo
from distmcml.errors import require_count
from distmcml.plotting.convergence import Traces
from distmcml.precision.batch_means import BatchMeans
from distmcml.precision.pareto import describe_heavy_tail, heavy_tail
from distmcml.precision.rules import Rule, rule_named
from distmcml.precision.summary import Precision
from distmcml.reasons import StopReason
from distmcml.results.stop import Stop, precision_message

# The joint covariance costs the cube of this.
_MAX_JOINT_COLUMNS = 1000
# The spreads of shorter halves of chains differ too much by chance.
_SHORTEST_HALF = 200
_SAFE_POWER = 200
_MAX_LOG_GROWTH = math.log(1e250)


def diagnose(
    draws: Any,
    *,
    columns: str | Sequence[str] | None = None,
    exclude: str | Sequence[str] | None = (),
    burn_in: int = 0,
    batch_size: int | str = "auto",
    eps: float = 0.05,
    alpha: float = 0.05,
    rule: str = "volume",
) -> Diagnosis:
    """Estimate the means of any sampler's draws, their precision, and the draws still needed.

    The errors come from multivariate batch means, as in `precision.BatchMeans`. The draws needed
    are those at which `rule` would be met, if the covariances and the batch size stayed the same.

    Parameters
    ----------
    draws : path, data frame, list of them, or array_like
        A file may be a table, Stan CSV or CODA. A column called `chain` divides a table into
        chains. A long table, with a column of parameters' names and one of values, is read too.
        An array has a shape that `precision.assess` takes.
    columns : str or sequence of str, optional
        The columns to use; by default all. "theta" includes `theta[1]` and `theta.1`.
    exclude : str or sequence of str, optional
        The columns to leave out, named in the same way.
    burn_in : int, default 0
        The draws to drop from the start of each chain, after any warm-up that Stan marks.
    batch_size : {"auto", "sqrt", "cuberoot"} or int, default "auto"
        As in `precision.BatchMeans`.
    eps : float, default 0.05
        The precision wanted, in standard deviations of a draw.
    alpha : float, default 0.05
        The region has confidence 1 - α.
    rule : {"volume", "width", "ess"}, default "volume"
        `precision.FixedVolume`, `precision.FixedWidth` or `precision.MinimumEss`.

    Returns
    -------
    Diagnosis
        Its `stop.reason` is "precision", "more-draws", "too-short", "not-mixed", "heavy-tails" or
        "undefined".

    Raises
    ------
    InputError
        If the draws cannot be read, a column is not there, or an option is out of range.
    """
    began = time.perf_counter()
    require_count("burn_in", burn_in, least=0)
    BatchMeans(batch_size)  # checks it before a large file is read
    target = rule_named(rule, eps, alpha)
    given = read_chains(draws, columns, exclude, burn_in)
    units = _units(given)
    is_scaled = bool((units != 1).any())
    chains = (
        given._replace(draws={k: each / units for k, each in given.draws.items()})
        if is_scaled
        else given
    )
    count = len(chains.names)
    joint = _assess(chains, slice(None), batch_size) if count <= _MAX_JOINT_COLUMNS else None
    # What spoils the columns together need not spoil each by itself.
    if joint is None or joint.undefined:
        parts = [_assess(chains, slice(j, j + 1), batch_size) for j in range(count)]
    else:
        parts = [joint]

    def each(figure: Any) -> Any:
        return np.concatenate([figure(part) for part in parts])

    total = parts[0].draws
    rhat = each(lambda part: [math.nan] if part.rhat is None else part.rhat)
    rhat = np.where(np.isnan(rhat), rhat, np.fmax(rhat, _spread_rhat(chains)))
    reason, message, needed = _stop_reason(chains, joint, parts, rhat, target, rule)
    return Diagnosis(
        names=tuple(chains.names),
        params=units * each(lambda part: part.mean),
        sd=units * each(lambda part: np.sqrt(np.diag(part.cov))),
        mcse=units * each(lambda part: part.mcse * (math.nan if part.undefined else 1)),
        rhat=rhat,
        chains=len(chains.draws),
        draws_needed=needed,
        precision=None if is_scaled else joint,
        reading=given.reading,
        _traces=Traces.of("The first few chains.", chains.names, list(given.draws.values())),
        stop=Stop(reason, message, joint.ess if joint else math.nan, total),
        warnings=tuple(chains.notes),
        run=RunInfo(chains=len(chains.draws), seconds=time.perf_counter() - began),
    )


def _units(chains: Chains) -> Floats:
    """For each column 1 or, if its fourth powers would under- or overflow, a power of two."""
    sizes = np.max([np.abs(draws).max(axis=0) for draws in chains.draws.values()], axis=0)
    powers = np.frexp(sizes)[1]
    return np.ldexp(1.0, np.where(np.abs(powers) > _SAFE_POWER, powers - 1, 0))


def _assess(chains: Chains, columns: slice, batch_size: int | str) -> Precision:
    accumulator = BatchMeans(batch_size, capacity=None, names=chains.names[columns])
    with np.errstate(over="ignore", invalid="ignore"):  # then the precision is undefined
        for label, draws in chains.draws.items():
            accumulator.update(draws[:, columns], label)
        return accumulator.estimate()


def _spread_rhat(chains: Chains) -> Floats:
    """The split R-hat of the distances from the median, which sees chains that differ in spread."""
    halves = [half for draws in chains.draws.values() for half in np.array_split(draws, 2)]
    if min(map(len, halves)) < _SHORTEST_HALF:
        return np.full(len(chains.names), math.nan)
    with np.errstate(all="ignore"):
        middle = np.median([np.median(half, axis=0) for half in halves], axis=0)
        distances = (np.abs(half - middle) for half in halves)
        means, variances = np.stack([(d.mean(axis=0), d.var(axis=0)) for d in distances], axis=1)
        # A column with two values may be at one distance throughout.
        within = variances.mean(axis=0) + 1e-12 * means.mean(axis=0) ** 2
        return np.sqrt(1 + means.var(axis=0, ddof=1) / within)


def _heavy_tail(chains: Chains, parts: list[Precision]) -> str | None:
    """One excursion gives many large draws, so each column is thinned to its effective size."""
    times = np.concatenate(
        [part.draws * np.diag(part.mc_cov) / np.diag(part.cov) for part in parts]
    )
    for column, (name, steps) in enumerate(zip(chains.names, times, strict=True)):
        thin = max(1, round(steps))
        draws = np.concatenate([each[::thin, column] for each in chains.draws.values()])
        if shape := heavy_tail(draws):
            return describe_heavy_tail(name, shape)
    return None


def _draws_needed(precision: Precision, rule: Rule) -> int:
    """If Σ stays as it is, and the batches keep their size."""

    def excess(log_growth: float) -> float:
        growth = math.exp(log_growth)
        batches = int(min(precision.batches * growth, 1e9))
        grown = replace(precision, batches=batches)
        return math.log(rule.achieved(grown) / rule.eps) - log_growth / 2

    if excess(0) <= 0:
        growth = (rule.achieved(precision) / rule.eps) ** 2
    else:
        growth = math.exp(optimize.brentq(excess, 0, _MAX_LOG_GROWTH))
    return math.ceil(precision.draws * growth)


def _stop_reason(
    chains: Chains,
    joint: Precision | None,
    parts: list[Precision],
    rhats: Floats,
    target: Rule,
    rule: str,
) -> tuple[str, str, int | None]:
    """The reason, the message, and the draws that are needed in all."""
    if fault := next((part.undefined for part in parts if part.undefined), None):
        advice = " Leave such columns out with --exclude." if "constant" in fault else ""
        return StopReason.UNDEFINED, f"There is no ESS: {fault}.{advice}", None
    if np.nanmax(rhats, initial=0) > thresholds.MAX_RHAT:
        worst = int(np.nanargmax(rhats))
        return (
            StopReason.NOT_MIXED,
            f"The chains, or their halves, disagree: R-hat is {rhats[worst]:.3g} for "
            f"{chains.names[worst]!r}, so the errors may be far too small. Drop the start with "
            "--burn-in, run for much longer, or improve the sampler.",
            None,
        )
    if tail := _heavy_tail(chains, parts):
        return StopReason.HEAVY_TAILS, tail, None
    if rule != "width" and (joint is None or joint.undefined):
        fault = joint.undefined if joint else f"there are over {_MAX_JOINT_COLUMNS:,} columns"
        return (
            StopReason.UNDEFINED,
            f"There is no joint ESS: {fault}. Choose fewer columns with --columns or --exclude, or "
            "judge each by itself with --rule width.",
            None,
        )
    draws, needed = parts[0].draws, max(_draws_needed(part, target) for part in parts)
    doubt = next((part.doubt for part in parts if part.doubt), None)
    if doubt is None and all(map(target.met, parts)):
        return StopReason.PRECISION, precision_message(target.eps), min(needed, draws)
    needed = max(needed, 2 * draws if doubt else draws + 1)
    more = f"{needed - draws:,} more draws ({needed / draws:,.1f} times as many in all)"
    if doubt:
        message = f"The errors are rough, as {doubt}. Take at least {more}."
        return StopReason.TOO_SHORT, message, needed
    achieved = max(map(target.achieved, parts))
    message = f"The precision is eps = {achieved:.3g}; {target.eps:g} needs about {more}."
    return StopReason.MORE_DRAWS, message, needed
