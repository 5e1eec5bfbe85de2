"""`GLMM`: a table and a formula, as the arrays that the sampler needs."""

import ast
import math
from itertools import combinations
from typing import Any

import numpy as np
from scipy import linalg

from distmcml.arrays import Array, Floats, Integers, digest
from distmcml.errors import InputError
from distmcml.files.calls import records_arguments
from distmcml.files.read_table import read_table
from distmcml.files.table import Table
from distmcml.formulas.memory import Variables
from distmcml.formulas.syntax import spelled
from distmcml.models.design import Covariates, Design, numbered_rows, orthogonalise
from distmcml.models.glmm import identification
from distmcml.models.glmm.block import BlockLayout
from distmcml.models.glmm.columns import Columns, Effect
from distmcml.models.glmm.families import family_named
from distmcml.models.glmm.family import Family
from distmcml.models.glmm.formula import MixedFormula, with_offset
from distmcml.models.glmm.layout import WorkingRows, lay_out
from distmcml.models.glmm.parameters import (
    CORRELATION,
    DISPERSION,
    FIXED,
    VARIANCE,
    ZERO,
    Parameters,
)
from distmcml.models.glmm.responses import read_response
from distmcml.models.glmm.rows import Rows

# Families whose likelihoods can be compared share one of these. Stored runs hold them.
_MEASURES = {"binary": 0, "count": 1, "positive": 2, "real": 2}


class GLMM:
    """A generalised linear mixed model with normal random effects.

    Parameters
    ----------
    data : str, path or table
        A table's file, `"example:NAME"`, a data frame, or a mapping of columns.
    formula : str
        As in lme4, such as `"y ~ x + offset(log(t)) + (1 | site/plot) + (x | year)"`. With no
        random term, it is the null model of an ordinary regression.
    family : str, optional
        "bernoulli", "binomial", "betabinomial", "poisson", "nbinom1", "nbinom2",
        "truncated_poisson", "truncated_nbinom2", "gaussian" or "gamma". By default it is binomial
        for `cbind(successes, failures)`, a ratio or `weights`, and otherwise Bernoulli.
    link : {"logit", "probit", "cloglog", "log", "identity"}, optional
        By default logit for the first three families, identity for the Gaussian, and otherwise log.
    ziformula : str, optional
        Such as `"~ x"`, for the log-odds of an extra zero. With a family that has no zeros, this
        makes a hurdle model.
    weights : str, optional
        A column. For a proportion it has the trials. Otherwise it multiplies each row's
        log-likelihood.
    offset : str, optional
        An expression such as `"log(t)"`, which is added to the linear predictor.

    Attributes
    ----------
    names : tuple of str
        The names of the parameters: the fixed effects; each random term's variances and
        correlations; the dispersion; and those of zero-inflation, which begin with "zi:".
    description : str
        The model's kind and size, as in the first line of a summary.
    reading : str
        What was read, in a line to check against the data.
    notes : tuple of str
        What the user should know about how the data were read.
    family, link : str
        Their names.

    Notes
    -----
    Given the random effects b, the responses are independent, with

        link(μ_i) = offset_i + x_i·β + Σ_t z_it·b_t[level_t(i)],    b_t[l] ~ N(0, Σ_t).

    Here μ_i is the mean of one trial, and the random term t has the covariates z_t, the grouping
    level_t and the covariance Σ_t. The likelihood is the integral over b.
    """

    @records_arguments
    def __init__(
        self,
        data: Any,
        formula: str | None = None,
        family: str | None = None,
        *,
        link: str | None = None,
        ziformula: str | None = None,
        weights: str | None = None,
        offset: str | None = None,
    ) -> None:
        if formula is None:
            raise InputError("A GLMM needs a formula, such as 'y ~ x + (1|group)'.")
        if data is None:
            raise InputError("A GLMM needs data, for its covariates and groups.")
        if not isinstance(weights, str | None):
            raise InputError("weights must be the name of a column. Put them in the data.")
        self._parsed = parsed = MixedFormula(with_offset(formula, offset), ziformula)
        is_ratio = isinstance(getattr(parsed.responses[0], "op", None), ast.Div)
        has_trials = len(parsed.responses) > 1 or is_ratio or weights is not None
        self.family = ("binomial" if has_trials else "bernoulli") if family is None else family
        own = family_named(self.family, link)
        self.link, columns = own.link.name, Columns(table := read_table(data))
        response = read_response(table, parsed, own, self.family, weights)
        self.counts, self.trials, self.weights = response
        design, offsets = columns.design(parsed.fixed, is_log=self.link != "identity")
        zero_design, zero_offsets = columns.design(parsed.zero)
        self.terms = [each for term in parsed.random for each in columns.terms(term)]
        self.effects = [effect for term in self.terms for effect in term]
        self.response, self.size = spelled(parsed.responses[0]), len(self.counts)
        self.kept = self.trials * self.weights > 0  # the other rows have likelihood 1
        if not self.kept.any():
            cause = (
                " and ".join(map(spelled, parsed.responses)) if weights is None else "the weights"
            )
            raise InputError(f"No row has any trial: {cause} are all 0.")
        identification.require_informative(response, own, parsed.zero is not None)
        # A row of weight 2 counts as two.
        replicates = self.trials * np.where(self.weights > 1, self.weights, self.kept)
        identification.require_identified(self.terms, replicates, own)

        loads, codes = (
            np.column_stack(
                [np.zeros((self.size, 0), kind), *(getattr(x, key) for x in self.effects)]
            )
            for key, kind in (("values", float), ("codes", np.int64))
        )
        self.rows = Rows(design.matrix, offsets, zero_design.matrix, zero_offsets, loads, codes)
        self._lay_out(own, design, zero_design)
        if self.is_weighted:
            table.add_fact(f"the weights are {weights!r}")
            if own.support in ("real", "positive"):
                table.note(
                    "A weight multiplies its row's log-likelihood, as in glmmTMB. In lme4 it "
                    "would divide the row's variance."
                )
        self.notes, self.reading = (
            tuple(dict.fromkeys(table.notes)),
            table.account(f"{self.size:,} rows"),
        )
        weighing = [self.weights] * self.is_weighted
        self.fingerprint = digest(self.counts, self.trials, _MEASURES[own.support], *weighing)
        self.formula = " ".join(parsed.text.split())
        self.formula += f", ziformula {' '.join(parsed.zero.text.split())}" if parsed.zero else ""
        self.description = self._described(own)

    def __repr__(self) -> str:
        return f"<{self.description}>"

    def _described(self, family: Family) -> str:
        sizes = {effect.grouping: len(effect.labels) for effect in self.effects}
        levels = ", ".join(f"{count:,} levels of {name}" for name, count in sizes.items())
        kind = (
            f"{'Bernoulli' if self.family == 'bernoulli' else family.title} GLM{'M' * bool(sizes)}"
        )
        extras = [f"the {self.link} link"] * (self.link != family.links[0])
        extras += ["zero-inflation" if family.has_zeros else "a hurdle"] * bool(self._parsed.zero)
        kind += f" with {' and '.join(extras)}" * bool(extras)
        return f"{kind}, {self.formula}: {self.size:,} rows; {levels or 'no random effects'}"

    def _lay_out(self, family: Family, design: Design, zero_design: Design) -> None:
        """Make the `parameters`, the `arrangement` and the `constant` of the log-likelihood."""
        kept, rows, counts = self.kept, self.rows, self.counts[self.kept]

        def orthogonal(names: Any, matrix: Floats) -> tuple[Floats, Floats]:
            return orthogonalise(Design(tuple(names), matrix[kept]), "is 0 in every row")

        fixed, basis = orthogonal(*design)
        zero_names = [f"zi:{name}" for name in zero_design.names]
        zero, zero_basis = orthogonal(zero_names, zero_design.matrix)
        random = [
            orthogonal([x.term for x in term], np.column_stack([x.values for x in term]))
            for term in self.terms
        ]
        # In a hurdle model, the zeros say nothing of η.
        informs = (counts != 0) | (family.has_zeros or not zero_names)
        if not informs.all():
            orthogonalise(
                design._replace(matrix=design.matrix[kept][informs]),
                "is 0 wherever the response is not",
            )
        for term, (own, _) in zip(self.terms, random, strict=True):
            identification.require_estimable(term, own, kept, family.is_normal)
            for effect in term:
                identification.require_unspanned(effect, kept, fixed)

        scale = 1.0
        if family.is_normal:
            scale = float((counts - rows.offset[kept])[informs].std()) or 1.0
        names, roles = _names(design.names, self.terms, family.dispersion, zero_names)
        if not names:
            raise InputError("With no fixed and no random effect, there is nothing to fit.")
        widths, effect_basis = (
            list(map(len, self.terms)),
            linalg.block_diag(np.zeros((0, 0)), *(x for _, x in random)),
        )
        self.names = names
        self.parameters = Parameters(
            names,
            roles,
            scale * basis,
            scale * effect_basis,
            zero_basis,
            tuple(widths),
            scale,
            family,
        )
        weights, trials = self.weights[kept], self.trials[kept]
        bases = family.log_base(counts[informs], trials[informs]) - math.log(scale)
        self.constant = float((weights[informs] * bases).sum())
        working = WorkingRows(
            *(counts / scale, trials, weights, rows.offset[kept] / scale, fixed),
            *(rows.zero_offset[kept], zero, np.hstack([fixed[:, :0], *(x for x, _ in random)])),
        )
        codes = rows.codes[:, [span.start for span in self.parameters.spans]][kept]
        sizes = [len(term[0].labels) for term in self.terms]
        self.arrangement = lay_out(working, codes, sizes, widths, family)

    @property
    def layout(self) -> BlockLayout:
        return self.arrangement.layout

    @property
    def is_weighted(self) -> bool:
        """Whether there are prior weights, other than 0 and 1."""
        return bool((self.weights[self.kept] != 1).any())

    def require_unweighted(self, purpose: str) -> None:
        if self.is_weighted:
            raise InputError(
                f"Prior weights say nothing of how data arise, so {purpose} cannot simulate them. "
                "If they count like rows, repeat those rows instead."
            )

    @property
    def is_exact(self) -> bool:
        """Whether Laplace's approximation to the likelihood is the likelihood."""
        return not self.effects or self.parameters.family.is_normal

    @property
    def ratios(self) -> tuple[str, Floats] | None:
        family = self.parameters.family
        name = (
            family.link.ratio
            if family.support in ("binary", "count")
            else "ratio" * bool(family.link.ratio)
        )
        return (name, np.where(self.parameters.has_role(FIXED), 1.0, np.nan)) if name else None

    @property
    def variables(self) -> Variables:
        """The covariates that the formulas read."""
        return {k: v for each in self._covariates() for k, v in each.memory.variables.items()}

    def _covariates(self) -> list[Covariates]:
        zero = [self._parsed.zero] if self._parsed.zero else []
        return [self._parsed.fixed, *(term.effects for term in self._parsed.random), *zero]

    def _coded(self, variables: Variables, table: Table, codes: Integers) -> Rows:
        (matrix, offset), *random = (each.recoded(variables, table) for each in self._covariates())
        zero = random.pop() if self._parsed.zero else (matrix[:, :0], np.zeros(len(offset)))
        return Rows(
            matrix,
            offset,
            zero[0],
            zero[1],
            np.hstack([matrix[:, :0], *(x for x, _ in random)]),
            codes,
        )

    def with_variables(self, changed: Variables) -> Rows:
        """The fit's own rows, where some covariates have other values."""
        return self._coded(self.variables | changed, numbered_rows(self.size), self.rows.codes)

    def read_new(self, table: Table) -> Rows:
        """New data need no response. A grouping that they lack has a new level in every row."""
        rows, columns = np.arange(len(table)), Columns(table)
        variables = {
            k: v for each in self._covariates() for k, v in each.read_new(table, rows).items()
        }
        by_name = {":".join(term.grouping): term.grouping for term in self._parsed.random}
        codes: list[Array] = [np.zeros((len(rows), 0), np.int64)]
        codes += [columns.new_codes(by_name[effect.grouping], effect) for effect in self.effects]
        return self._coded(variables, table, np.column_stack(codes))


def _names(
    fixed: tuple[str, ...], terms: list[list[Effect]], dispersion: str, zero: list[str]
) -> tuple[tuple[str, ...], str]:
    """Those of the parameters, and their roles."""
    found = [(name, FIXED) for name in fixed]
    for term in terms:
        found += [(f"var({effect.term})", VARIANCE) for effect in term]
        found += [
            (f"cor({one.covariate},{two.covariate}|{one.grouping})", CORRELATION)
            for one, two in combinations(term, 2)
        ]
    if dispersion:
        found.append(("dispersion:" * (dispersion in fixed) + dispersion, DISPERSION))
    found += [(name, ZERO) for name in zero]
    return tuple(name for name, _ in found), "".join(role for _, role in found)
