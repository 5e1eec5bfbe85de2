"""`ERGM`: the model as users make it."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from distmcml.arrays import Floats, Integers
from distmcml.compile_ahead import compile_ahead
from distmcml.errors import InputError, join_names, require_positive
from distmcml.files import labels
from distmcml.files.account import some
from distmcml.files.calls import records_arguments
from distmcml.files.values import find_name
from distmcml.models.conditionals import ClosedForm, Conditionals
from distmcml.models.ergm import degeneracy, dyads, kernels
from distmcml.models.ergm.census import Census
from distmcml.models.ergm.chances import DyadChances, DyadClasses, DyadOdds, exchangeable_types
from distmcml.models.ergm.compiled_formula import CompiledFormula
from distmcml.models.ergm.custom import Term
from distmcml.models.ergm.family import GraphFamily
from distmcml.models.ergm.loading import load_network
from distmcml.models.ergm.network import BIPARTITE, DIRECTED, UNDIRECTED, Network
from distmcml.models.ergm.parameters import Parameters
from distmcml.models.ergm.parts import DyadicTerm, Statistic, UserTerm
from distmcml.models.ergm.sampler import GraphSampler
from distmcml.models.ergm.terms import constraints_of, statistics_of
from distmcml.models.protocols import require_untapered

_USUAL_TAPER = 2.0
# A drawing has at most so many nodes, and colours.
_MOST_GROUPED, _MOST_GROUPS = 10_000, 10


class _Given(NamedTuple):
    """The arguments that a model on new nodes needs again."""

    formula: str
    constraints: str | None
    terms: Mapping[str, Term]
    bipartite: Any
    node_id: str | None


class ERGM(GraphFamily):
    """An exponential random graph model, with the terms, names and order of R's ergm.

    Parameters
    ----------
    graph : str, path, table, matrix or graph, optional
        Anything that `read_graph` reads; or None, for a model that is only simulated. In a NumPy
        adjacency matrix, NaN is an unknown dyad.
    formula : str, default "edges"
        The terms, such as `"edges + nodematch('Grade') + gwesp(0.5, fixed=TRUE)"`.
    nodes : str, path, table or int, optional
        A table of the nodes' attributes, or the number of nodes, isolates included.
    node_id : str, optional
        The column of `nodes` that names them, as for `read_graph`.
    directed : bool, optional
        Whether edges have a direction, as for `read_graph`.
    header : bool, optional
        Whether an edge list begins with a header, as for `read_graph`.
    weight : str, optional
        The column of weights, as for `read_graph`.
    bipartite : str, int or bool, optional
        The attribute that gives the two modes, or the number of nodes in the first. True means the
        attribute `mode`, `bipartite` or `type`, or else the two columns of an edge list.
    unknown : str, path or array_like, optional
        The dyads that were not observed, as a file or rows of two names.
    edgecov : mapping, optional
        The matrices that `edgecov` terms name: arrays in the order of `nodes`, files or graphs.
    offset_coef : array_like, optional
        The coefficients of the `offset` terms, which may be infinite.
    constraints : str, optional
        Bounds on degree, such as `"bd(maxout=5)"`.
    terms : mapping of str to Term, optional
        Your own terms, by the names that the formula uses.
    taper : bool or float, optional
        Makes it a tapered model, for when the plain one is degenerate. A number is its r, which is
        otherwise 2. A smaller r holds the statistics nearer to the data's.

    Attributes
    ----------
    names : tuple of str
        The names of the parameters: the statistics in formula order, with each estimated decay
        after its own.
    description : str
        The model's kind and size, as in the first line of a summary.
    reading : str
        What was read, in a line to check against the data.
    notes : tuple of str
        What the user should know about how the data were read.
    nodes : tuple of str
        The nodes' names, in the order of matrices and of simulated edges.

    Notes
    -----
    With t(y) the formula's statistics, the probability of a network within the constraints is

        P(y) = exp(θ·t(y)) / Z(θ).

    If a decay is estimated, t depends on it and the family is curved. If dyads are unknown, the
    likelihood is the sum of P over their values.

    A tapered model (Fellows and Handcock 2017) multiplies P by exp(-Σ_k τ_k·(t_k(y) - μ_k)²), where
    μ is its own mean, which at the estimate is the data's t, and τ_k = 1/(r²·|μ_k|).
    """

    @records_arguments
    def __init__(
        self,
        graph: Any = None,
        formula: str = "edges",
        *,
        nodes: Any = None,
        node_id: str | None = None,
        directed: bool | None = None,
        header: bool | None = None,
        weight: str | None = None,
        bipartite: str | int | bool | None = None,
        unknown: Any = None,
        edgecov: Mapping[str, Any] | None = None,
        offset_coef: ArrayLike | None = None,
        constraints: str | None = None,
        terms: Mapping[str, Term] | None = None,
        taper: bool | float | None = None,
    ) -> None:
        for name, given in (("edgecov", edgecov), ("terms", terms)):
            if not isinstance(given, Mapping | None):
                raise InputError(
                    f"{name} must be a mapping from names, not a {type(given).__name__}."
                )
        reading = {"node_id": node_id, "directed": directed, "header": header, "weight": weight}
        ratio = _USUAL_TAPER if taper is True else None if taper is False else taper
        if ratio is not None:
            require_positive("taper", ratio)
        compile_ahead(kernels.advance, _take_a_step)
        network = load_network(graph, nodes, bipartite, unknown, reading)
        statistics = statistics_of(formula, network, edgecov or {}, terms or {})
        for each in statistics:
            if isinstance(each.parts[0], UserTerm):
                _check_term(network, each)
        offsets = None if offset_coef is None else _read_offsets(statistics, offset_coef)
        self.formula = " ".join(formula.split())
        self._given = _Given(formula, constraints, terms or {}, bipartite, node_id)
        self._groups = _node_groups(network)
        # The rest of the attributes need not travel to the workers.
        network = replace(network, attributes={})
        super().__init__(network, statistics, constraints_of(constraints, network), offsets, ratio)
        if ratio and (obstacle := self._obstacle_to_taper()):
            raise InputError(f"This model cannot be tapered, since {obstacle}.")

    def _new_network(self, nodes: Any) -> Network:
        """Without ties, and with the levels of the fit's attributes."""
        own, given = self.network, self._given
        if nodes is None:
            raise InputError("Give the table of nodes too, along with new edge covariates.")
        reading = {"node_id": given.node_id, "directed": own.kind == DIRECTED}
        reading |= {"header": None, "weight": None}
        network = load_network(None, nodes, None, None, reading)
        if own.kind == BIPARTITE and ((known := labels.match(network.names, own.names)) >= 0).all():
            network = replace(network, kind=BIPARTITE, is_second=own.is_second[known])
        elif own.kind == BIPARTITE:
            network = load_network(None, nodes, given.bipartite or True, None, reading)
        facts = [fact for fact in network.facts if not fact.startswith("the ends")]
        return replace(network, levels=dict(own.levels), facts=facts)

    def _edge_covariates(self, network: Network) -> dict[str, Floats]:
        """The fit's, if the new nodes are among its own."""
        if ((known := labels.match(network.names, self.network.names)) < 0).any():
            return {}
        return {
            re.sub(r"^offset\((.*)\)$", r"\1", each.name).removeprefix("edgecov."): part.matrix[
                np.ix_(known, known)
            ]
            for each in self._statistics
            for part in each.parts
            if isinstance(part, DyadicTerm) and part.matrix is not None
        }

    def on_nodes(self, nodes: Any, edgecov: Mapping[str, Any] | None = None) -> "ERGM":
        """The model without ties, on a new table of nodes. Its parameters mean what this one's
        do."""
        require_untapered(self, "a prediction for new data")
        if not isinstance(edgecov, Mapping | None):
            raise InputError(
                "For a network, covariates must map the names of edgecov terms to them."
            )
        network, given = self._new_network(nodes), self._given
        covariates = self._edge_covariates(network) | dict(edgecov or {})
        statistics = statistics_of(given.formula, network, covariates, given.terms)
        other = ERGM.__new__(ERGM)
        network = replace(network, attributes={})
        limits = constraints_of(given.constraints, network)
        GraphFamily.__init__(other, network, statistics, limits, self._offsets)
        if other.names != self.names:
            odd = [name for name in other.names if name not in self.names]
            fault = f"add {some(odd)}, for which the fit has no coefficient" if odd else "lack some"
            raise InputError(f"The new nodes must give the fit's terms, but {fault}. Recode them.")
        other.formula, other._given = self.formula, given
        other._free, other._linear_basis = self._free, self._linear_basis
        return other

    def dyad_classes(self, pairs: Integers) -> DyadClasses:
        return DyadClasses(self.network, exchangeable_types(self.network, self._all), pairs)

    def marginals(self, classes: DyadClasses, theta: Floats) -> Conditionals | ClosedForm:
        """Of each class of dyads. `theta` is about where they will be wanted."""
        odds, network = DyadOdds(self._compiled, self._working), self.network
        if self.is_independent:
            return odds.given(network.edges[:0], classes.examples)
        degeneracy.require_connected(self._all, self._fixed, network.size)
        edges = len(network.edges) * network.dyad_count / self.size
        edges += 0 if self.has_data else self._independent_edges(self._working.etas(theta))
        sampler = GraphSampler(self._compiled, self._working, edges, self._complete_graph, False)
        return DyadChances(odds, classes, sampler, self._complete_graph)

    def given_rest(self, pairs: Integers) -> Conditionals | ClosedForm:
        """The chances given the other dyads, averaged over any that are unknown."""
        odds, network = DyadOdds(self._compiled, self._working), self.network
        if not self.has_missing():
            return odds.given(network.edges, pairs)
        classes = DyadClasses(network, np.arange(network.size), pairs)
        return DyadChances(odds, classes, self.sampler(), None, part=1)

    def node_groups(self) -> tuple[str, list[str]]:
        """To colour a drawing: the name of a factor that a term uses, and each node's level."""
        return self._groups

    def dyadic_terms(self, pairs: Integers) -> dict[str, Floats]:
        """The values at some dyads of each dyad-independent term that has a free coefficient."""
        own = [each for each in self._statistics if each.is_independent and not each.is_offset]
        rows = dyads.independent_rows(own, pairs)
        return {each.name: column for each, column in zip(own, rows.T, strict=True)}

    def _obstacle_to_taper(self) -> str | None:
        if not self.has_data:
            return "it has no data whose statistics to stay near"
        if len(self.network.unknown):
            return "with unknown dyads the data's statistics are not known"
        if self._curved:
            return "it estimates a decay. Write fixed=TRUE"
        if self.is_independent:
            return "its dyads are independent. Such a model is never degenerate, and needs no taper"
        return None

    @property
    def nodes(self) -> tuple[str, ...]:
        """The nodes' names, in the order of matrices and of simulated edges."""
        return tuple(self.network.names)


def _node_groups(network: Network) -> tuple[str, list[str]]:
    if network.size > _MOST_GROUPED:
        return "", []
    for key, levels in network.levels.items():
        name = find_name(key.rpartition(" [")[0], network.attributes)
        if name and len(levels) <= _MOST_GROUPS:
            attribute = network.attributes[name]
            return name, [
                "" if np.isnan(x) else attribute.text(x) for x in attribute.values.tolist()
            ]
    return (
        ("mode", [str(1 + x) for x in network.is_second]) if network.is_second.any() else ("", [])
    )


def _take_a_step() -> None:
    """In any model, by a way that needs few other kernels."""
    network = Network(source="", kind=UNDIRECTED, names="abc", is_second=np.zeros(3, bool))
    compiled = CompiledFormula(network, statistics_of("edges", network, {}, {}))
    parameters = Parameters(
        np.eye(1), np.zeros(1), np.zeros(1, bool), np.zeros(0, int), np.zeros(0)
    )
    GraphSampler(compiled, parameters, 0, None, False).step_from_empty(np.zeros(1))


def _read_offsets(statistics: Sequence[Statistic], given: Any) -> Any:
    names = [each.name for each in statistics if each.is_offset]
    if not names:
        raise InputError("offset_coef was given, but the formula has no offset(...) term.")
    try:
        values = np.atleast_1d(np.asarray(given, float))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.shape != (len(names),) or np.isnan(values).any():
        raise InputError(
            f"offset_coef needs one number for each of {join_names(names)}, not {given!r}."
        )
    return values


def _check_term(network: Network, statistic: Statistic) -> None:
    compiled = CompiledFormula(network, [statistic])
    for edges, pairs in dyads.probe_graphs(network):
        pair = pairs[:1]
        others = edges[network.keys(edges) != network.keys(pair)]
        before, after = (
            statistic.measure(Census(network, each)) for each in (others, np.vstack([others, pair]))
        )
        for ends in (pair,) if network.has_arcs else (pair, pair[:, ::-1]):
            change = compiled.log_odds(compiled.tables(), np.eye(1), others, ends)[0, 0]
            if not np.isclose(change, after - before, 1e-6, 1e-9 * abs(after)):
                raise InputError(
                    f"The term {statistic.name} contradicts itself. On a graph of {len(others)} "
                    f"edges, adding {tuple(ends[0].tolist())} changes its statistic by "
                    f"{after - before:g}, but its change function gives {change:g}."
                )
