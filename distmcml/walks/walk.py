"""`walk`: checks the request, and runs the walkers on a stored graph or a crawl."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from distmcml.engine.callback import DriverCallback
from distmcml.engine.checkpoints import current_store, use_store
from distmcml.engine.options import RunOptions
from distmcml.errors import InputError, require_choice
from distmcml.graphs.copies import SharedGraph, read_piece
from distmcml.graphs.graph import Graph
from distmcml.graphs.read import read_graph
from distmcml.mcmc.job import Job
from distmcml.mcmc.monitor import Outcome
from distmcml.precision.rules import rule_named
from distmcml.progress import ProgressCallback
from distmcml.reasons import StopReason
from distmcml.runs.recorded import Out, with_run_folder
from distmcml.walks.accumulator import NOTHING_WALKED
from distmcml.walks.crawl import Crawl
from distmcml.walks.crawl_chain import CrawlChain
from distmcml.walks.crawl_log import CrawlLog
from distmcml.walks.crawl_run import crawl_until_precise
from distmcml.walks.crawl_view import CrawlServer
from distmcml.walks.estimate import WalkSetup
from distmcml.walks.features import FeaturePlan
from distmcml.walks.kinds import KINDS
from distmcml.walks.result import Component, WalkResult
from distmcml.walks.stored_chain import StoredChain
from distmcml.walks.stored_run import RESTART_STEPS, StoredGraphSize, walk_stored
from distmcml.walks.stored_view import StoredView
from distmcml.walks.sums import GROUPS

# The fewest walkers in a chain, and in all. A crawl has fewer, since each needs its own burn-in.
_STORED_WALKERS, _CRAWL_WALKERS = (64, 256), (8, 64)
_WALKERS_PER_FEATURE = 8


@with_run_folder
def walk(
    graph: Any,
    features: Any = "degree",
    *,
    walk: str = "nb",
    nodes: Any = None,
    node_id: str | None = None,
    directed: bool | None = None,
    header: bool | None = None,
    weight: str | None = None,
    eps: float = 0.05,
    alpha: float = 0.05,
    rule: str = "volume",
    seed: int | None = None,
    chains: int | None = None,
    workers: int | None = None,
    engine: str = "auto",
    address: str | None = None,
    max_time: float | None = None,
    max_draws: int | None = None,
    out: Out = None,
    progress: ProgressCallback | None = None,
) -> WalkResult:
    """The means of `features` over the largest component of `graph`, by random walks.

    Parameters
    ----------
    graph : Crawl, Graph or anything that `read_graph` reads
        For a `Crawl`, the component is that of its start nodes.
    features : str, list or mapping
        Names such as "degree,clustering,Sex=F"; a list of names and functions; or a mapping from
        labels to them. A function takes a `Node`, or two for the ends of an edge.
    walk : {"nb", "srw", "mh", "weighted"}
        Non-backtracking, simple, Metropolis-Hastings, or along the edges' weights. All estimate the
        same means.
    nodes, node_id, directed, header, weight
        As for `read_graph`.
    eps : float
        The size of the Monte Carlo region, in standard deviations of one step's contribution.
    alpha, rule, seed, chains, workers, engine, address, max_time, max_draws, out, progress
        As for `fit`.

    Returns
    -------
    WalkResult
        The estimates and their Monte Carlo errors.

    Raises
    ------
    InputError
        If a feature is not known, or needs a value that a node lacks.

    Warns
    -----
    ConvergenceWarning
        If the result cannot be trusted. Its `converged` is then false, and its `stop` says why.

    Notes
    -----
    A mean over the nodes is estimated by Σ w·g / Σ w, over the visits. The weight w is one over the
    node's degree; over its strength for "weighted"; and 1 for "mh". "srw" and "mh" are the two
    methods of Nilakanta (2020, section 2.5). The errors come from the spread of many independent
    walkers, where the thesis has batch means of one.
    """
    require_choice("walk", walk, KINDS)
    options = RunOptions.of(seed, chains, workers, engine, address, max_time)
    job = Job(options, progress, max_draws, rule_named(rule, eps, alpha))
    reading: dict[str, Any] = {"nodes": nodes, "node_id": node_id, "directed": directed}
    reading |= {"header": header, "weight": weight}
    if isinstance(graph, Crawl):
        if given := [name for name, value in reading.items() if value is not None]:
            raise InputError(
                f"{given[0]} is for stored graphs. A crawl's function gives all it has."
            )
        before, store = graph.queries, current_store()
        graph._log = CrawlLog(store.folder, store.remedy) if store else None
        with use_store(None):  # its steps are cheap, and are taken again
            fields = _crawl(graph, features, KINDS[walk], job)
        fields.update(graph="crawl", component=None, queries=graph.queries - before)
    else:
        graph = read_graph(graph, progress=progress, **reading)
        fields = _walk_stored(graph, features, KINDS[walk], job)
        fields.update(graph=graph.source, queries=None, reading=graph.reading)
    return job.timed(WalkResult(method=walk, **fields))


def _count_walkers(plan: FeaturePlan, job: Job, least_each: int, least: int) -> int:
    """How many each chain has."""
    chains = job.options.chains
    wanted = max(least_each * chains, least, _WALKERS_PER_FEATURE * len(plan.formulas))
    each = GROUPS * math.ceil(wanted / (chains * GROUPS))
    if job.max_draws is not None and job.max_draws < each * chains:
        raise InputError(f"max_draws must be at least {each * chains}: a step for each walker.")
    return each


def _walk_stored(graph: Graph, features: Any, kind: int, job: Job) -> dict[str, Any]:
    if not graph.edges:
        raise InputError(f"{graph.source} has no edge between two nodes, so nothing to walk on.")
    plan, chains = StoredView(graph).plan(features), job.options.chains
    walkers = _count_walkers(plan, job, *_STORED_WALKERS)
    folder = graph._folder if job.options.uses_ray else None
    callback = DriverCallback(partial(read_piece, folder)) if folder else None
    chain = StoredChain(SharedGraph(graph, callback.ask if callback else None), plan, kind, walkers)
    setup = WalkSetup(plan.formulas, chain.centre, job.rule, job.max_draws, chain.rare_degrees)
    nodes, edges = graph.counts.component_nodes, graph.counts.component_edges
    ranks, branches = len(graph._arrays.inside), job.options.most_branches(16 * walkers)
    size = StoredGraphSize(chains, walkers, nodes, ranks, chain.cost, branches)
    outcome = job.run(chain, partial(walk_stored, setup, size), np.zeros(0), callback)
    notes, sample = [*graph.warnings, *outcome.warnings], outcome.estimate.sample
    if sample and sample.estimate.steps_per_draw() > RESTART_STEPS / 2:
        notes.append(
            f"The graph has a bottleneck: a walker does not mix in {RESTART_STEPS:,} steps. The "
            "errors hold, because walkers start at random all over the graph."
        )
    if nodes < graph.nodes:
        notes.append(
            f"The estimates are for the largest of {graph.counts.components:,} components, and "
            f"leave out {graph.nodes - nodes:,} of the {graph.nodes:,} nodes."
        )
    fields = _fields(replace(outcome, warnings=tuple(notes)), plan, walkers * chains)
    return fields | {"component": Component(nodes, edges, nodes / graph.nodes, edges / graph.edges)}


def _crawl(crawl: Crawl, features: Any, kind: int, job: Job) -> dict[str, Any]:
    chains, max_time = job.options.chains, job.options.max_time
    server = CrawlServer(crawl, features, kind, max_time)
    callback, plan, (least_each, least) = DriverCallback(server), server.plan, _CRAWL_WALKERS
    walkers = _count_walkers(plan, job, least_each, max(least, len(server.start)))
    chain = CrawlChain(callback, server.start, server.centre, kind, walkers, plan.has_distribution)
    setup = WalkSetup(plan.formulas, server.centre, job.rule, job.max_draws)
    starts = np.arange(walkers * chains) % len(server.start)
    method = partial(crawl_until_precise, setup, starts, chains, bool(max_time))
    outcome = job.run(chain, method, np.zeros(0), callback)
    if outcome.reason == StopReason.FETCH_FAILED and server.halt:
        reason, message = server.halt.reason, server.halt.message
        if reason in (StopReason.MAX_TIME, StopReason.MAX_QUERIES):
            message = outcome.estimate.shortage(message, job.rule.eps)
        outcome = replace(outcome, reason=reason, message=message)
    return _fields(outcome, plan, len(starts))


def _fields(outcome: Outcome, plan: FeaturePlan, walkers: int) -> dict[str, Any]:
    """Those of a `WalkResult` that do not depend on where the graph is."""
    sample, count = outcome.estimate.sample or NOTHING_WALKED, len(plan.formulas)
    values, mc_cov = np.full(count, math.nan), np.full((count, count), math.nan)
    if estimate := sample.estimate:
        values = estimate.values
        is_known = (estimate.varies | sample.has_seen_all) & ~np.isnan(values)
        mc_cov = np.where(np.outer(is_known, is_known), estimate.mc_cov, math.nan)
        outcome = outcome.with_warnings(*estimate.notes(sample.has_seen_all))
    if outcome.reason == StopReason.PRECISION and not outcome.estimate.achieved:
        message = "Every node was seen, and no feature varies."
        outcome = replace(outcome, reason=StopReason.EXACT, message=message)
    return {
        "names": tuple(formula.name for formula in plan.formulas),
        "params": values,
        "degree_distribution": estimate.distribution if estimate else None,
        "walkers": walkers,
        "burn_in": sample.burn_in,
        "distinct_nodes": sample.distinct_nodes,
        "acceptance_rate": estimate.sums.moves / estimate.sums.draws if estimate else math.nan,
        "stop": outcome.stop,
        "warnings": outcome.warnings,
        "run": outcome.run,
        "_mc_cov": mc_cov,
        "_running": np.reshape(list(sample.running.values()), (-1, 2, count)),
        "_precision": outcome.estimate.precision,
    }
