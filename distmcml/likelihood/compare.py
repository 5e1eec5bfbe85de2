"""`compare`: fits of the same data, by AIC, BIC and likelihood ratio."""

import math
import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from distmcml.errors import InputError
from distmcml.plotting.estimates import intervals, normal_ends
from distmcml.plotting.figure import Picture
from distmcml.results import layout
from distmcml.results.base import Result
from distmcml.results.saved import read_all


@dataclass(frozen=True)
class Row:
    """One fit in a `Comparison`.

    `ratio` is twice the gain in log-likelihood over the fit `against`: the largest earlier one
    whose terms are all among this one's. It and the fields of its test are None if there is none.
    """

    name: str
    parameters: int
    llf: float
    llf_mcse: float
    aic: float
    bic: float
    against: str | None = None
    ratio: float | None = None
    ratio_mcse: float | None = None
    df: int | None = None
    p: float | None = None
    formula: str = ""
    delta_aic: float = 0.0
    delta_aic_mcse: float = 0.0
    weight: float = 1.0
    weight_mcse: float = 0.0


@dataclass(frozen=True, repr=False)
class Comparison(Result):
    """Fits of the same data, compared by AIC, BIC and likelihood ratio.

    Attributes
    ----------
    rows : tuple of Row
        One for each fit, fewest parameters first. Each has `name`, `formula`, `parameters`, `llf`,
        `llf_mcse`, `aic` and `bic`; and `delta_aic` and Akaike's `weight`, each with its `_mcse`.
        If an earlier fit is nested in it, `against` names the largest such, and
        `ratio`, `ratio_mcse`, `df` and `p` are their likelihood-ratio test; otherwise those are
        None.
    warnings : tuple of str
        Notes on how far the comparison can be trusted.
    """

    rows: tuple[Row, ...]
    warnings: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        return {"fits": list(map(asdict, self.rows)), "warnings": list(self.warnings)}

    def _parts(self) -> list[layout.Part]:
        heads = [
            "",
            "parameters",
            "log-lik.",
            "AIC",
            "BIC",
            "ΔAIC",
            "MC error",
            "weight",
            "MC error",
        ]
        lines, tests = [heads], [["", "against", "LR", "MC error", "df", "p"]]
        for row in self.rows:
            own, gap = (
                layout.criterion_decimals(x) for x in (2 * row.llf_mcse, row.delta_aic_mcse)
            )
            figures = [f"{figure:.{own}f}" for figure in (row.llf, row.aic, row.bic)]
            figures += [f"{row.delta_aic:.{gap}f}", f"{row.delta_aic_mcse:.2g}"]
            figures += [f"{row.weight:.3f}", f"{row.weight_mcse:.3f}"]
            lines.append([row.name, str(row.parameters), *figures])
            if row.against is not None and row.ratio_mcse is not None and row.p is not None:
                ratio = f"{row.ratio:.{layout.criterion_decimals(row.ratio_mcse)}f}"
                test = [ratio, f"{row.ratio_mcse:.2g}", str(row.df), layout.p_value(row.p)]
                tests.append([row.name, row.against, *test])
        width = max(len(row.name) for row in self.rows)
        formulas: list[layout.Part] = [
            f"{row.name:<{width}}   {row.formula}" for row in self.rows if row.formula
        ]
        parts = [*formulas, *[""] * bool(formulas), layout.Table(lines)]
        parts += ["", layout.Table(tests)] * (len(tests) > 1)
        return [*parts, *layout.notes(self.warnings)]

    def _frame(self) -> tuple[Any, Any]:
        return self.to_dict()["fits"], "name"

    def _pictures(self) -> list[Picture]:
        gaps, errors = np.array([(row.delta_aic, row.delta_aic_mcse) for row in self.rows]).T
        panel = intervals(
            "",
            [row.name for row in self.rows],
            gaps,
            normal_ends(gaps, errors),
            "AIC above the best",
        )
        return [Picture("Comparison", "With 95% Monte Carlo intervals.", [panel])]


class _Fit(NamedTuple):
    row: Row
    fingerprint: str
    terms: frozenset[str]
    # Offsets, with their coefficients.
    held: frozenset[tuple[str, Any]]
    # A field's kind and neighbours, which give its dependence a meaning. Otherwise empty.
    field: tuple[str, ...]
    # A mixed model's family and link.
    family: str
    link: str


def _fit_in(name: str, saved: Any) -> _Fit:
    if "log_evidence" in saved:
        raise InputError(f"{name} is a posterior. Compare posteriors with bayes_factor.")
    if not saved["stop"]["converged"] or saved["loglik"]["value"] is None:
        raise InputError(f"{name} has not converged, or has no log-likelihood. Leave it out.")
    figures = saved["loglik"]["value"], saved["loglik"]["mcse"], saved["aic"], saved["bic"]
    values = {entry["name"]: entry["value"] for entry in saved["estimates"]}
    held = {term: value for term, value in values.items() if term.startswith("offset(")}
    llf, llf_mcse, aic, bic = map(float, figures)
    formula = str(saved.get("formula", "")) + ", independent" * (
        "without dependence" in saved.get("model", "")
    )
    row = Row(name, int(saved["df_model"]), llf, llf_mcse, aic, bic, formula=formula)
    is_field = any(term.partition("[")[0] == "dependence" for term in values)
    field = re.split(", |: ", saved.get("model", "")) if is_field else []
    terms = frozenset(values) - set(held)
    return _Fit(
        row,
        saved["fingerprint"],
        terms,
        frozenset(held.items()),
        tuple(field),
        saved.get("family", ""),
        saved.get("link", ""),
    )


def _told_apart(fits: list[_Fit]) -> list[_Fit]:
    """Fields of one formula can differ in their coding, centring or neighbours, and mixed models in
    their family or link."""
    fields = [fit.field for fit in fits if fit.field]
    kinds = [key for key in ("family", "link") if len({getattr(x, key) for x in fits}) > 1]

    def labelled(fit: _Fit) -> _Fit:
        own = [part for part in fit.field if not all(part in other for other in fields)]
        own += filter(None, (getattr(fit, key) for key in kinds))
        return fit._replace(row=replace(fit.row, formula=", ".join([fit.row.formula, *own])))

    return list(map(labelled, fits))


def _is_family_within(small: _Fit, large: _Fit) -> bool:
    from distmcml.models.glmm.families import FAMILIES

    one, two = FAMILIES.get(small.family), FAMILIES.get(large.family)
    is_limit = two is not None and two.simpler is not None and FAMILIES[two.simpler[0]] is one
    return small.link == large.link and (one is two or is_limit)


def _is_within(small: _Fit, large: _Fit) -> bool:
    freed = {term.removeprefix("offset(")[:-1] for term, _ in small.held - large.held}
    is_fewer = small.row.parameters < large.row.parameters
    # Terms of one name can differ, as with two files for an edgecov. A lower likelihood shows it.
    noise = 4 * math.hypot(small.row.llf_mcse, large.row.llf_mcse) + 1e-6
    is_fewer &= small.row.llf <= large.row.llf + noise
    is_fewer &= small.field in ((), large.field)
    if small.family and large.family:
        is_fewer &= _is_family_within(small, large)
    return is_fewer and small.terms | freed <= large.terms and large.held <= small.held


def _tested(fit: _Fit, earlier: list[_Fit]) -> Row:
    within = next((each for each in reversed(earlier) if _is_within(each, fit)), None)
    if within is None:
        return fit.row
    small = within.row
    ratio, df = 2 * (fit.row.llf - small.llf), fit.row.parameters - small.parameters
    error = 2 * math.hypot(fit.row.llf_mcse, small.llf_mcse)
    p = float(special.chdtrc(df, max(ratio, 0)))
    added = fit.terms - within.terms
    bounded = sum(term.startswith("var(") for term in added)
    if fit.family and within.family:
        bounded += len(added & {"theta", "phi"}) * (fit.family != within.family) + (
            added == {"zi:Intercept"}
        )
    if bounded == 1:  # half the time it would stay at its bound
        p = (p + float(special.chdtrc(df - 1, ratio) if df > 1 else 0)) / 2 if ratio > 1e-6 else 1.0
    return replace(fit.row, against=small.name, ratio=ratio, ratio_mcse=error, df=df, p=p)


def _weighed(rows: Sequence[Row]) -> tuple[Row, ...]:
    """Akaike's weights are w ∝ exp(-AIC/2), and ∂w_i/∂ℓ_j = w_i·(δ_ij - w_j)."""
    aics, errors = np.array([(row.aic, row.llf_mcse) for row in rows]).T
    gaps, is_other = aics - aics.min(), np.arange(len(rows)) != aics.argmin()
    gap_errors = 2 * np.hypot(errors, errors[aics.argmin()]) * is_other
    weights = special.softmax(-gaps / 2)
    weight_errors = np.linalg.norm((np.diag(weights) - np.outer(weights, weights)) * errors, axis=1)
    columns = np.column_stack([gaps, gap_errors, weights, weight_errors]).tolist()
    return tuple(
        replace(row, delta_aic=gap, delta_aic_mcse=gap_error, weight=weight, weight_mcse=error)
        for row, (gap, gap_error, weight, error) in zip(rows, columns, strict=True)
    )


def compare(*fits: Any, names: Sequence[str] | None = None) -> Comparison:
    """Compare fits of the same data by AIC, BIC and likelihood-ratio tests.

    Parameters
    ----------
    *fits : FitResult, path or mapping
        Two or more results of `fit`, their run folders, or files with their JSON; or one mapping
        from names to those.
    names : sequence of str, optional
        By default they are the paths, or "fit 1" and so on.

    Returns
    -------
    Comparison
        A row for each fit.

    Raises
    ------
    InputError
        If a fit has not converged or has no log-likelihood, or the fits are of different data.

    Notes
    -----
    A fit is nested in another if its terms' names are among the other's, and any dependence is of
    the same kind. The statistic 2·(ℓ₁ - ℓ₀)
    is referred to the chi-squared law, which dependence makes rough. If one added parameter was at
    its bound, as a variance of 0 is, the law is the equal mixture of that and the one with a degree
    of freedom less.
    """
    found = sorted(read_all(fits, names, "fit", _fit_in), key=lambda f: f.row.parameters)
    if len(found) < 2:
        raise InputError("Give at least two fits to compare.")
    if other := next((each for each in found if each.fingerprint != found[0].fingerprint), None):
        raise InputError(
            f"{found[0].row.name} and {other.row.name} are fits of different data, or under "
            "different constraints, so their likelihoods cannot be compared."
        )
    rows = _weighed([_tested(fit, found[:index]) for index, fit in enumerate(_told_apart(found))])
    notes = []
    if any(row.against for row in rows):
        notes.append(
            "Terms of the same name are taken to be the same. The p-values are from the "
            "chi-squared law, which dependence makes rough."
        )
    best, second = sorted(rows, key=lambda row: row.aic)[:2]
    if second.aic - best.aic < 4 * math.hypot(best.llf_mcse, second.llf_mcse):
        notes.append(
            f"The AICs of {best.name} and {second.name} are within Monte Carlo error of each "
            "other. Fit them with a smaller loglik_error or, for a GLMM, a smaller eps."
        )
    return Comparison(rows, tuple(notes))
