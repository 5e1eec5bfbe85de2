"""The commands that take a model."""

import os
from collections.abc import Callable, Iterable
from typing import Any

import click

import distmcml
from distmcml.cli import options, output
from distmcml.cli.jobs import run_job
from distmcml.cli.model_options import EXPONENTIAL, MODELS, ModelEntry
from distmcml.errors import InputError, printable
from distmcml.methods import BAYES_METHODS, FIT_METHODS

_monitor = click.option("--monitor", metavar="FORMULA", help="For a network, further statistics.")
_checking = options.together(
    click.option("--draws", type=int, help="[default: 256]"),
    _monitor,
    options.plot,
    options.running,
)
_drawing = options.together(
    click.option("--draws", type=int, help="[default: 1]"),
    click.option(
        "--perfect", is_flag=True, help="Exact draws of a field, by coupling from the past."
    ),
    _monitor,
    click.option("--steps", type=int, help="For waves: draw so many more, after the last."),
    click.option("--save", metavar="FILE", help="Write the draws to a new CSV file."),
    click.option("--eps", type=float, help="Draw until the mean statistics have this precision."),
    options.sampling,
)


class _ModelGroup(click.Group):
    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        if args[0] not in self.commands and "RUN" in self.commands and os.path.isdir(args[0]):
            args = ["RUN", *args]
        if args[0] not in self.commands:
            known = " or ".join(self.commands).replace("RUN", "a run folder")
            ctx.fail(f"Name the model first: {known}, not {args[0]!r}.")
        return super().resolve_command(ctx, args)


def _for_each_model(
    name: str, summary: str, models: Iterable[str] = EXPONENTIAL
) -> Callable[[Callable[..., Any]], click.Group]:
    """Make a command with a subcommand for each model, whose function is given the model's
    entry."""

    def register(function: Callable[..., Any]) -> click.Group:
        group = _ModelGroup(
            name,
            help=f"{summary} For the options, see 'distmcml {name} MODEL --help'.",
            options_metavar="",
            subcommand_metavar="MODEL DATA [OPTIONS]",
        )
        parameters = click.command()(function).params
        for model in models:
            entry = MODELS[model]
            # With --target-stats, a network needs no ties.
            data = click.Argument(["data"], required=False) if model == "ergm" else parameters[0]
            command = click.Command(
                model,
                params=[data, *entry.parameters, *parameters[1:]],
                callback=lambda entry=entry, **given: function(entry, **options.chosen(given)),
                help=f"{entry.description} {summary}\n{entry.data_help}",
                short_help=entry.description,
            )
            group.add_command(command)
        return group

    return register


@_for_each_model("fit", "Find the maximum-likelihood estimate.", MODELS)
@click.argument("data")
@click.option(
    "--method", type=click.Choice(list(FIT_METHODS)), help="[default: auto; a GLMM has no other]"
)
@click.option("--start", type=options.Numbers(), help="[default: a quick, rough estimate]")
@click.option("--eps", type=float, help="Precision, in standard errors.  [default: 0.05]")
@click.option(
    "--loglik-error", type=float, help="MC error of the log-likelihood.  [default: under 0.5]"
)
@options.plot
@options.rule
@options.sampling
def _fit(entry: ModelEntry, **given: Any) -> int:
    return run_job("fit", given, entry.build)


@_for_each_model("profile", "Trace a parameter's profile log-likelihood, with a band.", MODELS)
@click.argument("data")
@click.option("--parameter", required=True, metavar="NAME", help="As 'fit' prints it.")
@click.option(
    "--grid", type=options.Numbers(), help="[default: 41 points over about 3 std. errors]"
)
@click.option("--method", type=click.Choice(["auto", "exact", "narrowing"]), help="[default: auto]")
@click.option("--eps", type=float, help="Precision, in standard errors.  [default: 0.05]")
@options.sampling
def _profile(entry: ModelEntry, **given: Any) -> int:
    return run_job("profile", given, entry.build)


@_for_each_model("bootstrap", "Find the MLEs of many simulated data sets.", MODELS)
@click.argument("data", required=False)
@click.option("--params", type=options.Numbers(), help="[default: the model is fitted first]")
@click.option("--datasets", type=int, help="[default: 500]")
@click.option("--eps", type=float, help="Each MLE's error, in standard errors.  [default: 0.05]")
@click.option("--max-draws", type=int, help="Budget of draws in the pool.")
@options.running
def _bootstrap(entry: ModelEntry, **given: Any) -> int:
    return run_job("bootstrap", given, entry.build)


@_for_each_model("bayes", "Find the posterior and the evidence.", MODELS)
@click.argument("data")
@click.option("--method", type=click.Choice(list(BAYES_METHODS)), help="[default: auto]")
@click.option(
    "--prior",
    help='As "uniform(-1,1),normal(0,10)" or "flat": one for each parameter, or one for all.  '
    "[default: normal(0,10); for autonormal, flat; for a GLMM, weak ones in the data's units]",
)
@click.option("--eps", type=float, help="Precision, in posterior SDs.  [default: 0.05]")
@click.option("--save", metavar="FILE", help="Write the draws to a new CSV file.")
@click.option("--save-surface", metavar="FILE", help="Write log Z to a new Parquet file.")
@click.option("--surface", metavar="FILE", help="Use a saved log Z, and sample nothing.")
@click.option("--predictive", is_flag=True, help="Add a posterior predictive check.")
@options.plot
@options.rule
@options.sampling
def _bayes(entry: ModelEntry, **given: Any) -> int:
    if "save_surface" in given and given.get("method", "auto") not in ("auto", "wang-landau"):
        raise InputError("Only the methods auto and wang-landau have a surface to save.")
    return run_job("bayes", given, entry.build)


@_for_each_model("statistics", "Print the sufficient statistics of the data.")
@click.argument("data")
@options.as_json
@options.quiet
def _statistics(entry: ModelEntry, as_json: bool, quiet: bool, **given: Any) -> int:
    model = entry.build(given)
    found = distmcml.statistics(model)
    if as_json:
        estimates = [{"name": k, "value": v, "se": None, "mcse": None} for k, v in found.items()]
        output.print_json(
            {"model": model.description, "read": model.reading}
            | {"estimates": estimates, "warnings": list(model.notes)}
        )
    else:
        # One line, so that each of the others is a name and a number.
        click.echo(printable(f"{model.description}. {model.reading}"))
        width = max(len(printable(name)) for name in found)
        for name, value in found.items():
            click.echo(f"{printable(name):<{width}}  {value:.12g}")
    output.print_notes(*model.notes)
    return 0


@_for_each_model(
    "simulate", "Draw from the model, on the sites, nodes or rows of DATA, or on new ones.", MODELS
)
@click.argument("data", required=False)
@click.option(
    "--params", type=options.Numbers(), help="In the order that 'fit' prints.  [default: fit first]"
)
@_drawing
def _simulate(entry: ModelEntry, **given: Any) -> int:
    return run_job("simulate", given, entry.build)


@_for_each_model("gof", "Check a fit, by setting the data beside simulations.", MODELS)
@click.argument("data")
@click.option("--params", type=options.Numbers(), help="[default: the model is fitted first]")
@_checking
def _gof(entry: ModelEntry, **given: Any) -> int:
    return run_job("gof", given, entry.build)


def _add_run_command(group: click.Group, own: options.Decorator, summary: str) -> None:
    """Lets a run folder stand for the model and its parameters."""

    @group.command(
        "RUN", help=summary, short_help="The fit or posterior in a folder that --out made."
    )
    @click.argument("run")
    @options.trust
    @own
    def _of_run(run: str, trust: bool, **given: Any) -> int:
        from distmcml.mcmc.fitted import fit_and_model

        def build(arguments: dict[str, Any]) -> Any:
            arguments["params"], model = fit_and_model(run, trust=trust)
            return model

        return run_job(str(group.name), given, build)


_add_run_command(_gof, _checking, "Check the fit or the posterior in the folder RUN.")
_add_run_command(_simulate, _drawing, "Draw at the estimate in the folder RUN.")


@click.command("bayes-factor", short_help="The Bayes factor of one model against another.")
@click.argument("first", metavar="FIRST.json")
@click.argument("second", metavar="SECOND.json")
@options.as_json
def _bayes_factor(first: str, second: str, as_json: bool) -> int:
    """Compare two models of the same data, each saved by 'distmcml bayes ... --json'."""
    output.print_summary(distmcml.bayes_factor(first, second), as_json)
    return 0


COMMANDS = _fit, _profile, _bootstrap, _bayes, _statistics, _simulate, _gof, _bayes_factor
