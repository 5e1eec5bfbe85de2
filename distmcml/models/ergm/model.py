"""`ERGM`: the model as users make it."""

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
from distmcml.models.ergm import collection_files, degeneracy, dyads, kernels
from distmcml.models.ergm.census import Census
from distmcml.models.ergm.chances import (
    DyadChances,
    DyadClasses,
    DyadMeans,
    DyadOdds,
    exchangeable_types,
)
from distmcml.models.ergm.compiled_formula import CompiledFormula
from distmcml.models.ergm.constraints import constraints_of, with_constants_held
from distmcml.models.ergm.covariates import EdgeCovariates
from distmcml.models.ergm.custom import Term
from distmcml.models.ergm.derived import leaves
from distmcml.models.ergm.family import GraphFamily
from distmcml.models.ergm.general.space import ListedDyads
from distmcml.models.ergm.loading import load_network
from distmcml.models.ergm.network import BIPARTITE, DIRECTED, UNDIRECTED, Network
from distmcml.models.ergm.parameters import Parameters
from distmcml.models.ergm.parts import Statistic, UserTerm
from distmcml.models.ergm.references import read_reference
from distmcml.models.ergm.sampler import GraphSampler
from distmcml.models.ergm.simulable import SimulableFamily
from distmcml.models.ergm.targets import network_near, read_targets
from distmcml.models.ergm.terms.building import statistics_of
from distmcml.models.ergm.terms.valued import with_room_for_tails
from distmcml.models.protocols import require_untapered

_USUAL_TAPER = 2.0
# A drawing has at most so many nodes, and colours.
_MOST_GROUPED, _MOST_GROUPS = 10_000, 10
_INCOMPATIBLE = (
    *(("waves", other) for other in ("networks", "unknown", "response", "target_stats")),
    ("networks", "unknown"),
    ("target_stats", "unknown"),
    ("target_stats", "response"),
)


class _Given(NamedTuple):
    """The arguments that a model on new nodes needs again."""

    formula: str
    constraints: str | None
    terms: Mapping[str, Term]
    bipartite: Any
    node_id: str | None
    covariates: EdgeCovariates


class ERGM(SimulableFamily):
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
        What all networks share with the data, such as `"degrees"` or `"edges + bd(maxout=5)"`.
    terms : mapping of str to Term, optional
        Your own terms, by the names that the formula uses.
    taper : bool or float, optional
        Makes it a tapered model, for when the plain one is degenerate. A number is its r, which is
        otherwise 2. A smaller r holds the statistics nearer to the data's.
    target_stats : array_like or mapping, optional
        The statistics to fit in place of the graph's, in order or by name. Then only the nodes are
        needed.
    networks : str, optional
        The column of an edge list that says which of several networks each tie is in, for `N`.
    waves : str, optional
        The column that says when each tie was observed, for `Form`, `Persist` and their kin.
    response : str, optional
        The column that has the ties' values, which are whole numbers.
    reference : str, default "poisson"
        Their reference measure: "poisson", "geometric", "binomial(N)" or "uniform(A,B)".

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
        The nodes' names, in the order of matrices and of simulated edges. With several networks,
        they are listed for each in turn, and so they are for each wave but the first.
    response : str or None
        The heading of the ties' values.
    node_networks : tuple of str
        The network or the wave of each of those, or nothing.

    Notes
    -----
    With t(y) the formula's statistics, the probability of a network within the constraints is

        P(y) = h(y)·exp(θ·t(y)) / Z(θ),

    where h is the reference measure of valued ties, and otherwise 1. For waves, y is all but the
    first, and each is conditional on the one before.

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
        target_stats: ArrayLike | Mapping[str, float] | None = None,
        networks: str | None = None,
        waves: str | None = None,
        response: str | None = None,
        reference: str | None = None,
    ) -> None:
        for name, given in (("edgecov", edgecov), ("terms", terms)):
            if not isinstance(given, Mapping | None):
                raise InputError(
                    f"{name} must be a mapping from names, not a {type(given).__name__}."
                )
        reading: dict[str, Any] = {
            "node_id": node_id,
            "directed": directed,
            "header": header,
            "weight": weight,
        }
        ratio = _USUAL_TAPER if taper is True else None if taper is False else taper
        if ratio is not None:
            require_positive("taper", ratio)
        if response is not None or reference is not None:
            if not isinstance(response, str | None):
                raise InputError(f"response must be the name of a column, not {response!r}.")
            reading |= {
                "reference": read_reference(reference or "poisson"),
                "response": response or weight,
            }
        given = {
            "networks": networks,
            "waves": waves,
            "unknown": unknown,
            "target_stats": target_stats,
        }
        _require_compatible(given | {"response": reading.get("reference")})
        if networks is None and waves is None:
            if "reference" not in reading:
                compile_ahead(kernels.advance, _take_a_step)
            network = load_network(graph, nodes, bipartite, unknown, reading)
        else:
            column = networks if waves is None else waves
            network = collection_files.load_collection(
                graph, nodes, bipartite, reading, column, waves is not None
            )
        covariates = EdgeCovariates(network, edgecov or {})
        statistics = statistics_of(formula, network, covariates, terms or {})
        for each in statistics:
            for part in (part for part in leaves(each) if isinstance(part, UserTerm)):
                _check_term(network, Statistic(each.name, (part,)))
        offsets = None if offset_coef is None else _read_offsets(statistics, offset_coef)
        self.formula = " ".join(formula.split())
        self.response = network.reference and (reading["response"] or "value")
        self._given = _Given(formula, constraints, terms or {}, bipartite, node_id, covariates)
        self._groups, self._described = _node_groups(network), network
        limits = constraints_of(constraints, network, covariates)
        statistics = with_constants_held(network, statistics, limits)
        # The rest of the attributes need not travel to the workers.
        network = with_room_for_tails(replace(network, attributes={}), statistics)
        targets = None if target_stats is None else read_targets(statistics, target_stats)
        if targets is not None:
            kept = network.edges[limits.is_fixed(network.edges) | bool(limits.held)]
            bare = GraphFamily(
                replace(network, edges=kept, has_data=False), statistics, limits, offsets
            )
            network = replace(
                network, edges=network_near(bare._space, bare._fixed, targets), has_data=True
            )
        super().__init__(network, statistics, limits, offsets, ratio, targets)
        if ratio and (obstacle := self._obstacle_to_taper()):
            raise InputError(f"This model cannot be tapered, since {obstacle}.")

    def _new_network(self, nodes: Any) -> Network:
        """Without ties, and with the levels of the fit's attributes."""
        own, given = self.network, self._given
        if nodes is None:
            raise InputError("Give the table of nodes too, along with new edge covariates.")
        if own.previous is not None:
            raise InputError("A model of waves takes no new nodes. Simulate from a new first wave.")
        reading: dict[str, Any] = {"node_id": given.node_id, "directed": own.kind == DIRECTED}
        reading |= {"header": None, "weight": None, "response": None, "reference": own.reference}
        remembered: dict[str, Any] = {
            "levels": dict(own.levels),
            "memory": own.memory,
            "reference": own.reference,
        }
        if own.collection:
            column = own.collection.column
            return replace(
                collection_files.load_collection(
                    None, nodes, given.bipartite, reading, column, False
                ),
                **remembered,
            )
        network = load_network(None, nodes, None, None, reading)
        if own.kind == BIPARTITE and ((known := labels.match(network.names, own.names)) >= 0).all():
            network = replace(network, kind=BIPARTITE, is_second=own.is_second[known])
        elif own.kind == BIPARTITE:
            network = load_network(None, nodes, given.bipartite or True, None, reading)
        return replace(network, **remembered)

    def _edge_covariates(self, network: Network, given: Mapping[str, Any]) -> EdgeCovariates:
        """With the fit's, if the new nodes are among its own."""
        if (
            network.collection
            or ((known := labels.match(network.names, self.network.names)) < 0).any()
        ):
            return EdgeCovariates(network, given)
        return EdgeCovariates(network, given, self._given.covariates.at_nodes(known))

    def _on(self, network: Network, covariates: EdgeCovariates) -> "ERGM":
        """The same formula and constraints, on another network."""
        given, other = self._given, ERGM.__new__(ERGM)
        statistics = statistics_of(given.formula, network, covariates, given.terms)
        if (names := [each.name for each in statistics]) != [x.name for x in self._statistics]:
            odd = [name for name in names if name not in self.names]
            fault = f"add {some(odd)}, for which the fit has no coefficient" if odd else "lack some"
            raise InputError(f"The new nodes must give the fit's terms, but {fault}. Recode them.")
        pairs = zip(statistics, self._statistics, strict=True)
        statistics = [
            replace(x, is_offset=own.is_offset, coefficient=own.coefficient) for x, own in pairs
        ]
        limits = constraints_of(given.constraints, network, covariates)
        GraphFamily.__init__(
            other, replace(network, attributes={}), statistics, limits, self._offsets
        )
        other.formula, other.response, other._described = self.formula, self.response, network
        other._given = given._replace(covariates=covariates)
        return other

    def next_waves(self, currents: Sequence[Integers], step: int) -> "ERGM":
        """The model of the wave that follows each of some networks, so many steps after the
        last."""
        network = collection_files.following_waves(self._described, currents, step)
        size = network.size // len(currents)
        nodes = self.network.size - size + np.arange(network.size) % size
        return self._on(
            network, EdgeCovariates(network, {}, self._given.covariates.at_nodes(nodes))
        )

    def counted(self, params: ArrayLike, monitor: str | None) -> list[Statistic]:
        """The model's statistics at these parameters' decays, and any others that are monitored."""
        own = self._at_decays(self._coefficients(params)[self._rows[self._curved] + 1].tolist())
        watched = [] if monitor is None else self.monitored(monitor)
        return own + [each for each in watched if each.name not in {x.name for x in own}]

    def monitored(self, formula: str) -> list[Statistic]:
        """The statistics of another formula, on the same nodes."""
        given = self._given
        found = statistics_of(formula, self._described, given.covariates, given.terms)
        return [s for each in found for s in (each.curve.shown() if each.curve else [each])]

    def on_nodes(self, nodes: Any, edgecov: Mapping[str, Any] | None = None) -> "ERGM":
        """The model without ties, on a new table of nodes. Its parameters mean what this one's
        do."""
        require_untapered(self, "a prediction for new data")
        if not isinstance(edgecov, Mapping | None):
            raise InputError(
                "For a network, covariates must map the names of edgecov terms to them."
            )
        network = self._new_network(nodes)
        other = self._on(network, self._edge_covariates(network, edgecov or {}))
        other._free, other._linear_basis = self._free, self._linear_basis
        return other

    def dyad_classes(self, pairs: Integers) -> DyadClasses:
        types: Integers = np.arange(self.network.size)
        if not isinstance(self._space, ListedDyads):
            types = exchangeable_types(self.network, self._all)
        return DyadClasses(self.network, types, pairs)

    @property
    def has_conditionals(self) -> bool:
        """Whether a dyad is a tie or none, by chance, when all the others are known."""
        return not (self.network.reference or self.constraints.held)

    def marginals(self, classes: DyadClasses, theta: Floats) -> Conditionals | ClosedForm:
        """Of each class of dyads. `theta` is about where they will be wanted."""
        odds, network = DyadOdds(self._compiled, self._working), self.network
        if self.is_independent and self.has_conditionals:
            return odds.given(network.edges[:0], classes.examples)
        if self.is_independent and not self._compiled.is_fixed.any():
            return odds.mean_values(classes.examples)
        degeneracy.require_connected(self._space, self._fixed)
        edges = self._usual_edges
        edges += 0 if self.has_data else self._space.added_edges(self._working.etas(theta))
        sampler = self._space.sampler(
            self._working, edges, self._complete_graph, False, self._shift
        )
        kind = DyadChances if self.has_conditionals else DyadMeans
        return kind(odds, classes, sampler, self._complete_graph)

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

    @property
    def node_networks(self) -> tuple[str, ...]:
        """The network or the wave of each of the `nodes`, if there are several."""
        own = self.network.collection
        return tuple(own.labels[index] for index in own.of_nodes.tolist()) if own else ()


def _require_compatible(given: Mapping[str, Any]) -> None:
    for one, two in _INCOMPATIBLE:
        if given[one] is not None and given[two] is not None:
            raise InputError(f"{one} and {two} are not offered together. Give one of them.")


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
