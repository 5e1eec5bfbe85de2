"""The commands that take a graph."""

from typing import Any

import click

import distmcml
from distmcml.cli import options, output
from distmcml.cli.jobs import run_job
from distmcml.walks.kinds import KINDS


@click.command("walk", short_help="Estimate a network's means by random walks.")
@click.argument("graph")
@click.option("--features", multiple=True, metavar="A,B,...", help="[default: degree]")
@click.option("--walk", type=click.Choice(list(KINDS)), help="[default: nb, non-backtracking]")
@options.graph
@click.option("--eps", type=float, help="Precision, in standard deviations.  [default: 0.05]")
@options.rule
@options.sampling
def _walk(features: tuple[str, ...], **given: Any) -> int:
    """Estimate means over the largest component of GRAPH by random walks.

    GRAPH is an edge list, a Parquet, Matrix Market, Pajek, GraphML, GML, GEXF, UCINET DL or .mat
    file, a packed folder or its URI, or example:NAME.

    \b
    Features
      of nodes   degree, clustering, triangles, strength, in_degree, out_degree, or an attribute
      shares     degree=3, degree>=10, Sex=F; degree_distribution
      of edges   edge:weight, edge:same(Sex), edge:absdiff(Grade)
      of all     transitivity, assortativity, reciprocity
    """
    return run_job("walk", {**given, "features": ",".join(features) if features else None})


@click.group("graph", short_help="Describe a graph, or pack it.")
def _graph() -> None:
    """Describe a graph's file, or pack it for walks that need little memory."""


@_graph.command("info")
@click.argument("graph")
@options.graph
@click.option("--verify", is_flag=True, help="Check a packed graph's checksums, however large.")
@options.as_json
@options.quiet
def _info(as_json: bool, quiet: bool, **given: Any) -> int:
    """Count the nodes, edges, loops, repeats, isolates and components."""
    from distmcml.cli import display

    with display.showing_progress(quiet) as progress:
        graph = distmcml.read_graph(progress=progress, **given)
    output.print_summary(graph, as_json)
    return 0


@_graph.command("pack")
@click.argument("graph")
@click.argument("out")
@click.option("--memory", metavar="SIZE", help="The cap on memory.  [default: 4GB]")
@options.graph
@options.as_json
@options.quiet
def _pack(as_json: bool, quiet: bool, **given: Any) -> int:
    """Write GRAPH to the new folder OUT, which walks map rather than read.

    GRAPH may be - for standard input.
    """
    from distmcml.cli import display

    with display.showing_progress(quiet) as progress:
        graph = distmcml.pack_graph(progress=progress, **options.chosen(given))
    output.print_summary(graph, as_json)
    return 0


COMMANDS = _walk, _graph
