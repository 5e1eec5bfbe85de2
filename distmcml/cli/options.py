"""Options that several commands share. Their names are those of the Python arguments."""

import os
import re
from collections.abc import Callable
from typing import Any

import click

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


class Numbers(click.ParamType):
    name = "A,B,..."

    def convert(self, value: Any, param: Any, ctx: Any) -> list[float]:
        try:
            return [float(part) for part in value.replace("\N{MINUS SIGN}", "-").split(",")]
        except ValueError:
            self.fail(f"{value!r} is not a list of numbers such as -1,0.5.", param, ctx)


class Shape(click.ParamType):
    name = "[LAYERSx]ROWSxCOLS"

    def convert(self, value: Any, param: Any, ctx: Any) -> tuple[int, ...]:
        if not re.fullmatch(r"\s*\d+(\s*[xX×,]\s*\d+){1,2}\s*", value):
            self.fail(f"{value!r} is not a shape such as 64x64.", param, ctx)
        return tuple(map(int, re.findall(r"\d+", value)))


def chosen(given: dict[str, Any]) -> dict[str, Any]:
    """The options that were typed, so that the defaults are those of the Python API."""
    return {name: value for name, value in given.items() if value is not None}


def together(*decorators: Decorator) -> Decorator:
    def apply(command: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def _covariate(text: str) -> str | dict[str, str]:
    name, is_named, file = text.partition("=")
    return {name.strip(): file} if is_named and not os.path.exists(text) else text


class NameOrCount(click.ParamType):
    """Digits are a number, and "true" is True."""

    name = "TEXT"

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        if not isinstance(value, str):
            return value
        return int(value) if value.isdecimal() else True if value.lower() == "true" else value


reading = together(
    click.option("--node-id", metavar="COLUMN", help="Its column of names.  [default: detected]"),
    click.option("--directed/--undirected", default=None, help="[default: as the file says]"),
    click.option(
        "--header/--no-header", default=None, help="Of an edge list.  [default: detected]"
    ),
    click.option("--weight", metavar="COLUMN", help="The edges' weights, or 'none'."),
)

graph = together(
    click.option("--nodes", metavar="FILE", help="A table of the nodes' attributes."), reading
)

lattice = together(
    click.option(
        "--neighbours",
        type=click.Choice(["rook", "queen", 4, 8, 6, 18, 26]),
        help="[default: rook, which is 4, or in 3-D 6; for polygons, queen]",
    ),
    click.option("--boundary", type=click.Choice(["free", "torus"]), help="[default: free]"),
)

rule = click.option(
    "--rule", type=click.Choice(["volume", "width", "ess"]), help="[default: volume]"
)
alpha = click.option("--alpha", type=float, help="1 - the level of the MC region.  [default: 0.05]")
as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
quiet = click.option("--quiet", is_flag=True, help="Show no progress.")
plot = click.option("--plot", metavar="FILE", help="Draw it in a new PNG, PDF or SVG file.")
covariates = click.option(
    "--covariate",
    "covariates",
    multiple=True,
    metavar="NAME=FILE",
    callback=lambda ctx, param, given: list(map(_covariate, given)) or None,
    help="A raster on the same grid; or FILE alone, if its bands are named. Repeat for more.",
)
trust = click.option(
    "--trust",
    is_flag=True,
    help="Let a folder that you did not make run any formula, fetch its data and write anywhere.",
)

placement = together(
    click.option("--workers", type=int, help="[default: one for each core]"),
    click.option("--engine", type=click.Choice(["auto", "threads", "ray"]), help="[default: auto]"),
    click.option(
        "--address",
        metavar="HOST:PORT",
        help="Join this Ray cluster, or send the job to http://HOST:8265.",
    ),
    click.option("--max-time", type=float, metavar="SECONDS", help="Budget of sampling time."),
)
running = together(
    click.option("--seed", type=int, help="[default: random, and reported]"),
    click.option(
        "--chains",
        type=int,
        help="Each holds many replicas or walkers.  [default: 8, which split in a long run]",
    ),
    placement,
    click.option("--out", metavar="RUN", help="A new folder for checkpoints and the result."),
    as_json,
    quiet,
)
sampling = together(alpha, click.option("--max-draws", type=int, help="Budget of draws."), running)
