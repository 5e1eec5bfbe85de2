"""Each model's name on the command line, its help and its own options."""

from typing import Any, NamedTuple

import click

import distmcml
from distmcml.cli import options

_LATTICE_HELP = """
DATA is a picture, a raster, a grid whose empty cells are outside the region, a table with 'row' and
'col' columns (and in 3-D 'layer') or with coordinates on a regular grid, polygons in a GeoPackage
or shapefile, a table of sites to go with --edges, or example:NAME.
"""
_GRAPH_HELP = """
DATA is a graph's file or example:NAME. An edge list does not name its isolates, so give --nodes.

\b
Terms, with the arguments that they have in R's ergm
  any network  edges density meandeg isolates twopath threetrail cycle dsp gwdsp nodematch nodemix
               mm attrcov nodefactor nodecov absdiff absdiffcat smalldiff diff edgecov dyadcov
               hamming nodecovrange nodefactordistinct
  one mode     triangle localtriangle esp nsp gwesp gwnsp transitiveties cyclicalties triadcensus
               balance
  undirected   degree degrange degree1.5 kstar altkstar gwdegree concurrent concurrentties
               isolatededges sociality degcor degcrossprod opentriad tripercent
  directed     mutual asymmetric ttriple ctriple transitive intransitive m2star simmelian
               nearsimmelian simmelianties sender receiver; idegree idegrange idegree1.5 istar
               gwidegree nodeifactor nodeicov nodeicovrange nodeifactordistinct, and with o
  bipartite    coincidence; b1degree b1degrange b1mindegree b1star b1starmix b1twostar gwb1degree
               b1concurrent b1dsp gwb1dsp b1factor b1cov b1nodematch b1sociality b1covrange
               b1factordistinct, and with b2
  operators    offset F NodematchFilter S Symmetrize Sum Prod Log Exp Label For a:b a*b
  --networks   N
  --waves      Form Persist Diss Cross Change
  --response   sum nonzero atleast atmost greaterthan smallerthan equalto ininterval CMP CMB mutual
               transitiveweights cyclicalweights transitiveties cyclicalties nodecovar nodeicovar
               nodeocovar B, and the dyad-independent terms above
"""
_TABLE_HELP = """
DATA is a table with a row for each observation, as text or Parquet.

\b
Formulas are lme4's
  (1|g)  (1|a/b)  (1|a:b)   random intercepts: crossed, nested, for each pair
  (0 + x|g)  (x||g)         a random slope; an intercept and a slope, independent
  factor(x)  offset(log(t))  cbind(successes, failures) ~ ...
"""


def _covariates(ctx: click.Context, param: click.Parameter, given: tuple[str, ...]) -> Any:
    if not all("=" in text for text in given):
        raise click.BadParameter("write NAME=FILE.")
    return dict(text.split("=", 1) for text in given) or None


def _classes(ctx: click.Context, param: click.Parameter, given: str | None) -> Any:
    return given and (int(given) if given.isdecimal() else given.split(","))


_lattice = options.together(
    click.option("--formula", help='Response and covariates, as "y ~ altitude".  [default: y ~ 1]'),
    options.covariates,
    options.lattice,
    click.option(
        "--independent", is_flag=True, default=None, help="The null model: no dependence."
    ),
    click.option("--directions", is_flag=True, default=None, help="A dependence for each."),
    click.option(
        "--edges", metavar="FILE", help="Any neighbourhood graph: pairs, a matrix, GAL or GWT."
    ),
    click.option("--site-id", metavar="COLUMN", help="The names it uses.  [default: detected]"),
    click.option(
        "--shape", type=options.Shape(), help="To simulate: a rectangle or box, in place of DATA."
    ),
)
_field = options.together(
    _lattice,
    click.option(
        "--unobserved",
        is_flag=True,
        default=None,
        help="Empty cells are in the region but unobserved, as those marked ? always are.",
    ),
    click.option(
        "--sampler",
        type=click.Choice(["auto", "gibbs", "metropolis", "swendsen-wang", "coupled"]),
        help="[default: auto]",
    ),
)
_autologistic = options.together(
    _field,
    click.option(
        "--centred", is_flag=True, default=None, help="Neighbours pull by y - μ, not by y."
    ),
)
_potts = options.together(
    _field,
    click.option(
        "--classes",
        metavar="K|A,B,...",
        callback=_classes,
        help="Their number, or labels with the base first.  [default: those in DATA, sorted]",
    ),
)
_graph = options.together(
    click.option("--formula", help='As "edges + gwesp(0.5, fixed=TRUE)".  [default: edges]'),
    click.option(
        "--nodes",
        type=options.NameOrCount(),
        metavar="FILE|N",
        help="A table of the nodes' attributes, or their number.",
    ),
    options.reading,
    click.option(
        "--bipartite",
        type=options.NameOrCount(),
        is_flag=False,
        flag_value="true",
        metavar="[COLUMN|N]",
        help="The attribute that gives the modes, or the size of the first. By itself: the edges' "
        "two columns.",
    ),
    click.option("--unknown", metavar="FILE", help="An edge list of the dyads not observed."),
    click.option(
        "--edgecov",
        multiple=True,
        metavar="NAME=FILE",
        callback=_covariates,
        help="A matrix or an edge list, for edgecov(NAME).",
    ),
    click.option("--offset-coef", type=options.Numbers(), help="The offsets' coefficients."),
    click.option(
        "--constraints",
        metavar="TEXT",
        help="A sum of: edges, degrees, odegrees, idegrees, b1degrees, b2degrees, blockdiag(attr), "
        "blocks(attr, levels2), Dyads(fix, vary), bd(maxout=5).",
    ),
    click.option(
        "--target-stats", type=options.Numbers(), help="Statistics to fit, in place of ties."
    ),
    click.option("--networks", metavar="COLUMN", help="Which of several networks each tie is in."),
    click.option("--waves", metavar="COLUMN", help="When each tie was observed."),
    click.option("--response", metavar="COLUMN", help="The ties' values, which are counts."),
    click.option(
        "--reference",
        metavar="NAME",
        help="Of those: poisson, geometric, binomial(N) or uniform(A,B).  [default: poisson]",
    ),
    click.option(
        "--taper",
        type=float,
        is_flag=False,
        flag_value=2.0,
        metavar="[R]",
        help="A tapered model, for when the plain one is degenerate. By itself, R is 2.",
    ),
)


class _FamilyChoice(click.Choice):
    """The families are imported only when asked for, since they bring in Numba."""

    def __init__(self) -> None:
        self.case_sensitive = True

    @property
    def choices(self) -> tuple[str, ...]:  # type: ignore[override]
        from distmcml.models.glmm.families import FAMILIES

        return tuple(FAMILIES)


_mixed = options.together(
    click.option("--formula", required=True, help='As "y ~ x + (x|group)".'),
    click.option(
        "--family",
        type=_FamilyChoice(),
        help="[default: bernoulli, or binomial with cbind or --weights]",
    ),
    click.option(
        "--link",
        type=click.Choice(["logit", "probit", "cloglog", "log", "identity"]),
        help="[default: the family's usual one]",
    ),
    click.option(
        "--ziformula", help='Of zero-inflation, as "~ x"; with a truncated family, a hurdle.'
    ),
    click.option(
        "--weights", metavar="COLUMN", help="The trials of a proportion, or else prior weights."
    ),
    click.option("--offset", metavar="EXPRESSION", help='As "log(hours)".'),
)


class ModelEntry(NamedTuple):
    class_name: str
    description: str
    data_help: str
    decorate: options.Decorator

    @property
    def parameters(self) -> list[click.Parameter]:
        return click.command()(self.decorate(lambda: None)).params

    def build(self, given: dict[str, Any]) -> Any:
        """Takes the data and the model's own options out of `given`."""
        names = [each.name for each in self.parameters if each.name in given]
        own = {name: given.pop(name) for name in names}
        return getattr(distmcml, self.class_name)(given.pop("data", None), **own)


MODELS = {
    "autologistic": ModelEntry(
        "Autologistic", "A binary field with values 0 and 1.", _LATTICE_HELP, _autologistic
    ),
    "ising": ModelEntry("Ising", "A binary field with values -1 and +1.", _LATTICE_HELP, _field),
    "potts": ModelEntry("Potts", "A field of classes.", _LATTICE_HELP, _potts),
    "autonormal": ModelEntry("Autonormal", "A Gaussian field.", _LATTICE_HELP, _lattice),
    "ergm": ModelEntry("ERGM", "An exponential random graph model.", _GRAPH_HELP, _graph),
    "glmm": ModelEntry("GLMM", "A generalised linear mixed model.", _TABLE_HELP, _mixed),
}
EXPONENTIAL = [name for name in MODELS if name != "glmm"]
