"""`GLMM`: a table and a formula, as the arrays that the sampler needs."""

from itertools import combinations
from typing import Any

import numpy as np

from distmcml.arrays import Array, Floats, Integers, digest, distinct_rows
from distmcml.errors import InputError, require_choice
from distmcml.files.calls import records_arguments
from distmcml.files.read_table import read_table
from distmcml.files.table import Table
from distmcml.formulas.memory import Variables
from distmcml.formulas.syntax import spelled
from distmcml.models.design import INTERCEPT, Covariates, numbered_rows, orthogonalise
from distmcml.models.glmm.columns import Columns, Effect
from distmcml.models.glmm.families import FAMILIES, Family
from distmcml.models.glmm.formula import MixedFormula
from distmcml.models.glmm.layout import lay_out
from distmcml.models.glmm.rows import Rows

_MAX_VARIANCES = 20


class GLMM:
    """A generalised linear mixed model with independent normal random effects.

    Parameters
    ----------
    data : str, path or table
        A table's file, `"example:NAME"`, a data frame, or a mapping of columns.
    formula : str
        As in lme4, such as `"y ~ x + offset(log(t)) + (1 | site/plot) + (0 + x | site)"`. With no
        random term, it is the null model of an ordinary regression.
    family : {"bernoulli", "binomial", "poisson"}, optional
        The first two have the logit link, and the last the log link. By default it is binomial for
        a response `cbind(successes, failures)`, and otherwise Bernoulli.

    Attributes
    ----------
    names : tuple of str
        The names of the parameters: the fixed effects and then the variances, in formula order.
    description : str
        The model's kind and size, as in the first line of a summary.
    reading : str
        What was read, in a line to check against the data.
    notes : tuple of str
        What the user should know about how the data were read.
    family : str
        The family's name.

    Notes
    -----
    Given the random effects b, the responses are independent, with

        link(μ_i) = offset_i + x_i·β + Σ_k z_ik·b_k[level_k(i)],    b_k[l] ~ N(0, τ_k).

    Here μ_i is the mean of one trial, and the random term k has the covariate z_k, the grouping
    level_k and the variance τ_k. The likelihood is the integral over b.
    """

    @records_arguments
    def __init__(self, data: Any, formula: str | None = None, family: str | None = None) -> None:
        if formula is None:
            raise InputError("A GLMM needs a formula, such as 'y ~ x + (1|group)'.")
        parsed = MixedFormula(formula)
        usual = "bernoulli" if len(parsed.responses) == 1 else "binomial"
        self.family = usual if family is None else family
        require_choice("family", self.family, list(FAMILIES))
        response_family = FAMILIES[self.family]
        columns = Columns(table := read_table(data), parsed)
        counts, trials = columns.response(self.family)
        design, offset = columns.fixed(), columns.offset()
        self.effects = [effect for term in parsed.random for effect in columns.effects(term)]
        responses = list(map(spelled, parsed.responses))
        self.response = responses[0]
        if not trials.any():
            raise InputError(f"No row has any trial: {' and '.join(responses)} are all 0.")
        self._require_identified(trials, response_family)

        self.names = (*design.names, *(f"var({effect.term})" for effect in self.effects))
        self.notes, self.size = tuple(dict.fromkeys(table.notes)), len(counts)
        self.reading = table.account(f"{self.size:,} rows")
        self.fingerprint = digest(counts, trials, response_family.fingerprint)
        sizes = {effect.grouping: len(effect.labels) for effect in self.effects}
        levels = ", ".join(f"{count:,} levels of {name}" for name, count in sizes.items())
        self.formula = " ".join(formula.split())
        self.description = (
            f"{self.family.capitalize()} GLM{'M' * bool(sizes)}, {self.formula}: {self.size:,} "
            f"rows; {levels or 'no random effects'}"
        )
        self._parsed, self.counts, self.trials = parsed, counts, trials
        self.rows = Rows(
            design.matrix,
            offset,
            _side_by_side([effect.values for effect in self.effects], self.size),
            _side_by_side([effect.codes for effect in self.effects], self.size).astype(np.int64),
        )
        self.constant = response_family.log_base(counts, trials)

        kept = trials > 0  # the other rows have likelihood 1
        fixed, self.basis = orthogonalise(
            design._replace(matrix=design.matrix[kept]), "is 0 in every row"
        )
        if not self.names:
            raise InputError("With no fixed and no random effect, there is nothing to fit.")
        loads = self.rows.loads[kept]
        peaks = np.abs(loads).max(axis=0)
        self.units: Floats = peaks * np.sqrt(((loads / peaks) ** 2).mean(axis=0))
        for effect in self.effects:
            if _is_spanned(effect, kept, fixed):
                raise InputError(
                    f"The fixed effects already give each level of {effect.grouping} its own "
                    f"value, so var({effect.term}) says nothing. Drop one or the other."
                )
        self.layout, self.effect_positions, self.row_positions = lay_out(
            np.column_stack([counts, trials, offset])[kept],
            fixed,
            loads / self.units,
            self.rows.codes[kept],
            [len(effect.labels) for effect in self.effects],
            response_family,
        )

    def __repr__(self) -> str:
        return f"<{self.description}>"

    @property
    def ratios(self) -> tuple[str, Floats] | None:
        name = {"binary": "odds ratio", "count": "rate ratio"}.get(FAMILIES[self.family].support)
        scales = np.append(np.ones(len(self.basis)), np.full(len(self.effects), np.nan))
        return (name, scales) if name else None

    @property
    def variables(self) -> Variables:
        """The covariates that the formula reads."""
        return {k: v for each in self._covariates() for k, v in each.memory.variables.items()}

    def _covariates(self) -> list[Covariates]:
        return [self._parsed.fixed, *(term.effects for term in self._parsed.random)]

    def _coded(self, variables: Variables, table: Table, codes: Integers) -> Rows:
        (matrix, offset), *random = (each.recoded(variables, table) for each in self._covariates())
        return Rows(matrix, offset, np.hstack([matrix[:, :0], *(x for x, _ in random)]), codes)

    def with_variables(self, changed: Variables) -> Rows:
        """The fit's own rows, where some covariates have other values."""
        return self._coded(self.variables | changed, numbered_rows(self.size), self.rows.codes)

    def read_new(self, table: Table) -> Rows:
        """New data need no response. A grouping that they lack has a new level in every row."""
        rows, columns = np.arange(len(table)), Columns(table, self._parsed)
        variables = {
            k: v for each in self._covariates() for k, v in each.read_new(table, rows).items()
        }
        by_name = {":".join(term.grouping): term.grouping for term in self._parsed.random}
        codes = [columns.new_codes(by_name[effect.grouping], effect) for effect in self.effects]
        return self._coded(variables, table, _side_by_side(codes, len(table)).astype(np.int64))

    def _require_identified(self, trials: Floats, response_family: Family) -> None:
        if len(self.effects) > _MAX_VARIANCES:
            raise InputError(
                f"The formula has {len(self.effects)} variances, and the limit is "
                f"{_MAX_VARIANCES}. Drop some random terms."
            )
        for effect in self.effects:
            if not effect.values[trials > 0].any():
                raise InputError(f"The term {effect.covariate} is 0 in every row. Drop it.")
            is_single = np.bincount(effect.codes, trials).max() <= 1
            if is_single and response_family.support == "binary" and effect.covariate == INTERCEPT:
                raise InputError(
                    f"Each level of the grouping {effect.grouping!r} has one binary outcome, which "
                    "says nothing of its variance. Drop that random term."
                )
        for one, other in combinations(self.effects, 2):
            if _are_alike(one, other):
                raise InputError(
                    f"The random terms {one.term} and {other.term} group the rows in the same way, "
                    "so their variances cannot be told apart. Drop one of them."
                )


def _side_by_side(columns: list[Any], size: int) -> Array:
    return np.column_stack([np.zeros((size, 0)), *columns])


def _is_spanned(effect: Effect, kept: Array, fixed: Floats) -> bool:
    """`fixed` has orthogonal columns of mean square 1."""
    if len(effect.labels) > fixed.shape[1]:
        return False
    own = ((effect.codes[:, None] == np.arange(len(effect.labels))) * effect.values[:, None])[kept]
    return bool(np.abs(own - fixed @ (fixed.T @ own) / len(own)).max() <= 1e-8 * np.abs(own).max())


def _are_alike(one: Effect, other: Effect) -> bool:
    if len(one.labels) != len(other.labels):
        return False
    cells = distinct_rows(np.column_stack([one.codes, other.codes]))[0]
    first, second = (e.values / e.values[np.abs(e.values).argmax()] for e in (one, other))
    return len(cells) == len(one.labels) and bool(np.allclose(first, second))
