"""Every result prints, displays, converts and draws; and reports."""

import base64
import re
import subprocess
import sys
from html.parser import HTMLParser
from xml.etree import ElementTree

import jobs
import matplotlib
import numpy as np
import pytest
from importance_systems import UMBRELLA, mixture
from matplotlib import pyplot
from systems import L3

import distmcml as dm
from distmcml.plotting.convergence import Traces
from distmcml.results.stop import PrecisionHistory

matplotlib.use("Agg")
pytestmark = pytest.mark.filterwarnings("ignore::distmcml.ConvergenceWarning")
RNG = np.random.default_rng(1)
HOSTILE = "<script>alert(1)</script> $\\x$ \x1b[2J 名"


def field(formula="y ~ 1"):
    return dm.Autologistic("example:hopkins", formula)


RESULTS = {
    **{name: lambda name=name: jobs.job(name)() for name in jobs.NAMES if "mc" not in name},
    "exact, one parameter": lambda: dm.fit(dm.Ising(L3, "y ~ 0"), "exact"),
    "no estimate": lambda: dm.fit(dm.Autologistic(np.ones((3, 3)))),
    "fit out of time": lambda: dm.fit(field(), max_time=1e-9),
    "bayes out of time": lambda: dm.bayes(field(), max_time=1e-9),
    "simulate out of time": lambda: dm.simulate(field(), [0, 0.1], max_time=1e-9),
    "constant walk": lambda: dm.walk([(0, 1), (1, 2), (2, 0)]),
    "chain": lambda: dm.run_chain(jobs.drift, [0, 9], eps=0.3),
    "diagnosis": lambda: dm.diagnose({HOSTILE: RNG.normal(size=99), "still": np.ones(99)}),
    "comparison": lambda: dm.compare(*(dm.fit(field(f), eps=0.3) for f in ("y ~ 1", "y ~ row"))),
    "prediction": lambda: dm.fit(field("y ~ row"), eps=0.3).predict(),
    "predicted ties": lambda: jobs.job("fit ergm")().predict(),
    "predicted rows": lambda: jobs.job("fit glmm")().predict(),
    "effects": lambda: dm.fit(field("y ~ row"), eps=0.3).effects(),
    "curves": lambda: dm.fit(field("y ~ row + I(col > 2)"), eps=0.3).effect_curves(),
    "check of rows": lambda: dm.gof(jobs.job("fit glmm")()),
    "table": lambda: dm.table(*(dm.fit(field(f), eps=0.3) for f in ("y ~ 1", "y ~ row"))),
    "factor": lambda: dm.bayes_factor(*[jobs.job("bayes auto")()] * 2),
    "density": lambda: mixture(draws=999)[0],
    "expectation": lambda: dm.importance.expectation(np.sin, lambda x: -x * x, UMBRELLA, draws=999),
}
for same_kind in ("fit geyer", "fit adapis", "bayes moller", "bayes wang-landau"):
    del RESULTS[same_kind]
UNCONVERGED = {"no estimate", "diagnosis", *(name for name in RESULTS if "out of time" in name)}


@pytest.mark.filterwarnings("ignore:Glyph")
@pytest.mark.parametrize("name", RESULTS)
def test_every_result_can_be_looked_at(name):
    result = RESULTS[name]()
    figure, frame = result.plot(), result.to_frame()
    figure.draw_without_rendering()
    pyplot.close(figure)
    has_converged = getattr(result, "converged", True)
    assert has_converged == (name not in UNCONVERGED)
    assert bool(figure.get_suptitle()) != has_converged
    assert not has_converged or (len(frame) and all(axes.has_data() for axes in figure.axes))
    if "value" in frame and "estimates" in (document := result.to_dict()):
        expected = np.array([entry["value"] for entry in document["estimates"]], float)
        np.testing.assert_array_equal(frame["value"], expected)
    shown = "".join(ElementTree.fromstring(result._repr_html_()).itertext())
    assert "".join(shown.split()) == "".join(repr(result).split())
    assert "\x1b" not in repr(result)


def test_the_picture_of_precision_ends_at_its_target():
    result = dm.fit(field(), "geyer", eps=0.01, seed=1)
    (axes,) = (each for each in result.plot().axes if each.get_title() == "Monte Carlo region")
    draws, reached = axes.lines[0].get_data()
    assert draws[-1] == result.stop.draws
    assert reached[-1] <= 0.01 < reached[-2]
    assert np.polyfit(np.log(draws), np.log(reached), 1)[0] == pytest.approx(-0.5, abs=0.1)


def test_a_long_course_is_thinned_and_a_restart_forgets():
    course = PrecisionHistory()
    for draws in range(1, 999):
        course.add(draws, 1.0)
    assert (len(course.points), course.points[0][0], course.points[-1][0]) == (64, 1, 998)
    course.add(10, 1.0)
    assert course.points == [(10, 1.0)]


def test_the_autocorrelation_drawn_is_true():
    from systems import ar1

    found = Traces.of("", ["x"], [ar1(0.8, count, RNG, 1) for count in (40_000, 9000)])
    np.testing.assert_allclose(found.correlations[:9, 0], 0.8 ** np.arange(9), atol=0.04)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data

    def drawn_text(self):
        images = (s.removeprefix("data:image/svg+xml;base64,") for s in self.sources)
        return "".join(
            "".join(ElementTree.fromstring(base64.b64decode(s)).itertext()) for s in images
        )


def test_a_report_is_whole_in_itself_and_names_stay_text(command, tmp_path):
    rows, cols = np.indices((12, 12)).reshape(2, -1)
    table = {"row": rows, "col": cols, "y": RNG.integers(2, size=144)}
    table["soil"] = RNG.choice([" clay", "<b>$a$</b>"], 144)
    dm.fit(dm.Autologistic(table, "y ~ 0 + soil"), eps=0.2, out=(run := tmp_path / "<i>run"))
    done = command("report", run)
    assert (done.code, done.out) == (0, f"{run}/report.html\n")
    page = Page(run / "report.html")
    assert not page.tags & {"script", "link", "b", "i"}
    assert "<b>$a$</b>" in page.text
    assert "<b>$a$</b>" in page.drawn_text()
    for heading in ("Likelihood", "Precision", "Traces", "Maps", "Tests of fit", "Goodness of fit"):
        assert heading in page.text
    refused = command("report", run, "--save", run / "result.json")
    assert refused.code == 2
    assert "exists already" in refused.err


def test_a_report_without_its_data_says_so(tmp_path, write):
    path = write("a,b\nb,c\nc,a\nc,d\nd,e\n")
    dm.fit(dm.ERGM(path, "edges"), out=tmp_path / "run")
    assert "degree" in Page(dm.report(tmp_path / "run")).drawn_text()
    write("a,b\n")
    assert "has changed since" in Page(dm.report(tmp_path / "run")).text


def test_exported_names_are_not_formulas(command, write):
    edges = write("source,target\n=cmd(),@x\n@x,+y\n+y,-1\n")
    drawn = command("simulate", "ergm", edges, "--formula", "edges", "--params", "9")
    assert set(re.split("[,\n]", drawn.out.strip())[2:]) == {"'=cmd()", "'@x", "'+y", "-1"}


def test_help_imports_nothing_heavy():
    script = (
        "import sys; from distmcml.cli.main import cli, execute\n"
        "for name in ['', *cli.commands]: execute([*name.split(), '--help'])\n"
        "print({'numba', 'ray', 'numpy', 'matplotlib'} & set(sys.modules), file=sys.stderr)"
    )
    ended = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert ended.stderr == "set()\n"
