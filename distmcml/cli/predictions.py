"""The commands that predict from a run folder."""

from collections.abc import Callable
from typing import Any

import click

import distmcml
from distmcml.cli import options, output

_shared = options.together(
    options.plot,
    click.option(
        "--eps", type=float, help="Monte Carlo precision.  [default: 0.05, if that is quick]"
    ),
    click.option("--alpha", type=float, help="1 - the level of the intervals.  [default: 0.05]"),
    click.option("--seed", type=int, help="[default: that of the fit]"),
    click.option("--chains", type=int, help="[default: 8]"),
    options.placement,
    options.trust,
    options.as_json,
    options.quiet,
)


def _run(function: Callable[..., Any], run: str, given: dict[str, Any]) -> int:
    from distmcml.cli import display, draws

    given = options.chosen(given)
    as_json, quiet, picture = given.pop("as_json"), given.pop("quiet"), given.pop("plot", None)
    table = given.pop("table", None)
    draws.require_new({name: path for name, path in [("plot", picture), ("save", table)] if path})
    with display.showing_progress(quiet, given.get("eps", 0.05)) as progress:
        result = function(run, progress=progress, **given)
    code = output.print_result(result, as_json)
    if table:
        result.save(table)
    if picture:
        result.save_plot(picture)
    return code


@click.command("predict", short_help="Predict each site, dyad or row, from a fit or a posterior.")
@click.argument("run")
@click.option("--data", metavar="FILE", help="New sites, nodes or rows.  [default: the fit's own]")
@options.covariates
@click.option("--dyads", metavar="FILE", help="Of a network, the pairs to predict.  [default: all]")
@click.option("--save", metavar="FILE", help="A new file: CSV, or else .tif, .gpkg or .parquet.")
@_shared
def _predict(run: str, **given: Any) -> int:
    """Predict from the fit or the posterior in the folder RUN, which --out made.

    The column 'prediction' is the marginal probability for fields and networks, and for mixed
    models includes the random effects. New data need no response, and keep the fit's scale(),
    splines and levels. Without --data, a --covariate replaces that one of the fit's, as for a
    scenario.
    """
    code = _run(distmcml.predict, run, given)
    if not (given["save"] or given["quiet"] or given["as_json"]):
        output.print_notes("To keep them all, add --save FILE.")
    return code


@click.command("effects", short_help="Average marginal effects, or effect curves.")
@click.argument("run")
@click.option("--variable", "variables", multiple=True, metavar="NAME", help="[default: all]")
@click.option("--curves", is_flag=True, help="The mean prediction against each variable.")
@click.option("--save", "table", metavar="FILE", help="A new file: CSV, or else .parquet.")
@_shared
def _effects(run: str, variables: tuple[str, ...], curves: bool, **given: Any) -> int:
    """Say what each covariate does to the mean prediction of the fit in the folder RUN."""
    function = distmcml.effect_curves if curves else distmcml.effects
    return _run(function, run, {**given, "variables": variables or None})


COMMANDS = _predict, _effects
