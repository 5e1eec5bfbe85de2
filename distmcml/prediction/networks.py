"""Predictions and effects of random graph models."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from distmcml.arrays import Floats, Integers, is_among
from distmcml.errors import InputError
from distmcml.files.read_table import read_table
from distmcml.graphs.edge_stream import NO_WEIGHT
from distmcml.models.conditionals import logistic
from distmcml.models.ergm.collection_files import renumbered
from distmcml.models.ergm.loading import listed_pairs
from distmcml.models.ergm.model import ERGM
from distmcml.prediction.request import Request, combined
from distmcml.prediction.result import Prediction
from distmcml.prediction.uncertainty import Expected, Uncertainty

MOST_DYADS = 5_000_000
# Effects are averaged over a sample of the dyads, if there are more than this.
_AVERAGED_DYADS = 200_000


def on_new_data(model: ERGM, data: Any, covariates: Any) -> ERGM:
    return model if data is None and covariates is None else model.on_nodes(data, covariates)


def wanted_dyads(model: ERGM, dyads: Any) -> Integers:
    network = model.network
    if dyads is None:
        if network.dyad_count > MOST_DYADS:
            raise InputError(
                f"The network has {network.dyad_count:,} dyads, and {MOST_DYADS:,} is the limit. "
                "List those that you want, with --dyads."
            )
        return network.all_dyads()
    if network.collection:
        listed = renumbered(network, read_table(dyads), NO_WEIGHT)
        pairs = np.column_stack([listed["source"], listed["target"]])
    else:
        pairs = listed_pairs(network, dyads, "the dyads", NO_WEIGHT)[0]
    pairs = network.pairs(network.keys(pairs))
    if not len(pairs):
        raise InputError("The list of dyads is empty.")
    if (is_odd := ~network.is_dyad(*pairs.T)).any():
        one, two = (network.names[node] for node in pairs[np.argmax(is_odd)])
        raise InputError(f"There can be no tie from {one!r} to {two!r}. Remove that dyad.")
    return pairs


def observed_ties(model: ERGM, pairs: Integers) -> Floats:
    network = model.network
    keys = network.keys(pairs)
    own, values = (
        np.append(network.keys(network.edges), -1),
        np.append(network.ties[:, 2:].prod(axis=1), 0),
    )
    places = np.searchsorted(own[:-1], keys)
    found = values[places] * (own[places] == keys)
    return np.where(is_among(keys, network.keys(network.unknown)), np.nan, found)


def _marginals(
    request: Request, model: ERGM, pairs: Integers, law: Uncertainty
) -> tuple[Expected, Integers]:
    """Those of the classes of dyads, and the class of each pair."""
    classes = model.dyad_classes(pairs)
    return request.expected(
        model, lambda own: own.marginals(classes, law.theta), law
    ), classes.of_pairs


def predict_network(request: Request, model: ERGM, dyads: Any) -> Prediction:
    """`model` is the fit's own, or one `on_new_data`."""
    law, pairs = Uncertainty.of(request.result, model.transform), wanted_dyads(model, dyads)
    found, classes = _marginals(request, model, pairs, law)
    support, quantity = "binary", "probability of a tie"
    meaning = "The prediction is a dyad's marginal probability of a tie."
    if reference := model.network.reference:  # the chains' means are shares of the largest value
        support, quantity, meaning = "count", "mean value", "The prediction is a dyad's mean value."
        high = reference.high
        found = found._replace(
            values=found.values * high, noise=found.noise * high**2, slopes=found.slopes * high
        )
    if model.network.previous is not None:
        meaning += " It is given the wave before."
    columns = {k: x[classes] for k, x in found.columns(law, request.alpha, support).items()}
    parts, has_ties = [found], model.has_data and model.targets is None
    if has_ties and model.has_conditionals:
        distinct, which = np.unique(model.network.keys(pairs), return_inverse=True)
        own = model.network.pairs(distinct)
        parts.append(request.following(found, 2).expected(model, lambda m: m.given_rest(own), law))
        given = parts[1].further_columns(law, request.alpha, "binary")
        columns |= {name: column[which] for name, column in given.items()}
        meaning += " The conditional one is given the other observed dyads."
    if has_ties:
        columns["observed"] = observed_ties(model, pairs)
    (stop, run), names = combined(parts), np.array(model.nodes, object)
    ids = {"source": names[pairs[:, 0]], "target": names[pairs[:, 1]]}
    if collection := model.network.collection:
        ids = {collection.column: np.array(model.node_networks, object)[pairs[:, 0]]} | ids
    return Prediction(
        ids=ids,
        columns=columns,
        meaning=meaning,
        alpha=request.alpha,
        model=request.result.model,
        stop=stop,
        warnings=() if model.has_data else model.notes,
        run=run,
        reading=model.reading,
        _quantity=quantity,
    )


def _averaged_dyads(model: ERGM) -> Integers:
    network, rng = model.network, np.random.default_rng(0)
    if network.dyad_count <= _AVERAGED_DYADS:
        return network.all_dyads()
    ends = [rng.choice(np.flatnonzero(x), _AVERAGED_DYADS) for x in (network.tails, network.heads)]
    return network.dyads_of(np.column_stack(ends))


class DyadScenarios:
    """The mean over the dyads of each one's marginal probability, if its own value of a term moved.

    That multiplies the dyad's marginal odds by exp(coefficient × change), whatever the dependence.
    So one set of chains serves every term.
    """

    def __init__(self, request: Request, model: ERGM) -> None:
        if not model.has_conditionals:
            raise InputError(
                "Effects are not offered for valued ties, or with edges or degrees held."
            )
        self.law = law = Uncertainty.of(request.result, model.transform).at_mean()
        pairs = _averaged_dyads(model)
        self.variables = {k: x for k, x in model.dyadic_terms(pairs).items() if np.ptp(x)}
        self._is_sample = len(pairs) < model.network.dyad_count
        self._coefficients = dict(zip(model.names, request.result.params, strict=True))
        self._loads = dict(zip(model.names, model.transform.basis @ law.root, strict=True))
        self._find = lambda: _marginals(request, model, pairs, law)

    def run(self) -> Expected:
        self._found, self._classes = self._find()
        return self._found

    def _mean(self, values: Floats, by_odds: Floats, by_coefficient: float, name: str) -> Expected:
        """From each dyad's value, and its derivatives in the dyad's log-odds and the
        coefficient."""
        if np.isnan((found := self._found).values).any():
            return Expected.unknown(1, found.stop, found.run)
        spread = np.maximum(found.values * (1 - found.values), 1e-300)
        weights = np.bincount(self._classes, by_odds, len(spread)) / spread / len(values)
        noise = values.var() / len(values) * self._is_sample
        if found.groups is not None:
            noise += (weights @ found.groups).var(ddof=1) / found.groups.shape[1]
        slopes = weights @ found.slopes + by_coefficient * self._loads[name]
        return Expected(np.array([values.mean()]), np.array([noise]), slopes[None])

    def is_smooth(self, name: str) -> bool:
        return len(np.unique(self.variables[name])) > 2

    def slope(self, name: str) -> Expected | None:
        if not self.is_smooth(name):
            return None
        chances, coefficient = self._found.values[self._classes], self._coefficients[name]
        spread = chances * (1 - chances)
        return self._mean(
            coefficient * spread, coefficient * spread * (1 - 2 * chances), spread.mean(), name
        )

    def _moved(self, name: str, value: float) -> tuple[Floats, Floats, float]:
        chances, change = self._found.values[self._classes], value - self.variables[name]
        with np.errstate(divide="ignore"):
            moved = logistic(np.log(chances / (1 - chances)) + self._coefficients[name] * change)
        spread = moved * (1 - moved)
        return moved, spread, float(spread @ change) / len(change)

    def at(self, name: str, values: Floats) -> Iterator[Expected]:
        return (self._mean(*self._moved(name, value), name) for value in values)

    def contrasts(self, name: str, levels: list[float]) -> list[Expected]:
        (low, low_spread, low_load), (high, spread, load) = (self._moved(name, x) for x in levels)
        return [self._mean(high - low, spread - low_spread, load - low_load, name)]
