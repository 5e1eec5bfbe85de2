"""The registry of methods, and the routines that all of them share."""

import re
import runpy
from pkgutil import resolve_name
from typing import NamedTuple

import numpy as np
import pytest
from paths import ROOT
from systems import L3

import distmcml as dm
from distmcml import thresholds
from distmcml.engine.routine import Coordinator, Round, with_successors
from distmcml.mcmc.monitor import Monitor, supervise
from distmcml.mcmc.stopping import Assessed, TooShort, sample_until_precise
from distmcml.methods import BAYES_METHODS, FIT_METHODS, ModelKind
from distmcml.precision.rules import rule_named
from distmcml.precision.summary import Precision
from distmcml.reasons import StopReason

DOCS = ROOT / "docs"
REGISTRIES = {"fit": FIT_METHODS, "bayes": BAYES_METHODS}
METHODS = [(command, name) for command, methods in REGISTRIES.items() for name in methods]


def model_of(kind):
    if kind == ModelKind.MIXED:
        return dm.GLMM({"y": [0, 2, 1, 4], "g": [0, 0, 1, 1]}, "y ~ (1|g)", "poisson")
    if kind == ModelKind.TRACTABLE:
        return dm.Autonormal(L3 + np.arange(3) / 8)
    return dm.Autologistic(L3, centred=kind == ModelKind.CURVED)


def test_the_manuals_table_is_the_registrys():
    rows = [
        f"| `{command} --method {name}` | "
        + " | ".join(
            "yes" if kind in REGISTRIES[command][name].serves else "no" for kind in ModelKind
        )
        + " |"
        for command, name in METHODS
    ]
    assert "|\n" + "\n".join(rows) + "\n\n" in (DOCS / "methods.md").read_text()


@pytest.mark.parametrize(("command", "name"), METHODS)
def test_a_method_refuses_the_models_that_it_does_not_serve(command, name):
    method = REGISTRIES[command][name]
    assert method.routine is None or callable(method.bind(None, None))
    for kind in set(ModelKind) - set(method.serves):
        is_never_served = command == "bayes" and kind == ModelKind.MIXED
        words = "GLMM" if is_never_served else f"For {kind.value}, .* auto.*, not {name}"
        with pytest.raises(dm.InputError, match=words):
            getattr(dm, command)(model_of(kind), name)


def test_the_functions_that_the_manual_points_to_exist():
    text = (DOCS / "extending.md").read_text()
    paths = re.findall(r"`([a-z]+(?:\.\w+){2,})`", text)
    assert len(paths) > 15
    assert all(callable(resolve_name(f"distmcml.{path}")) for path in paths)


def test_the_manual_explains_every_reason_to_stop():
    text = "".join(page.read_text() for page in DOCS.glob("*.md"))
    assert [reason for reason in StopReason if f"`{reason}`" not in text] == []


def test_the_manual_has_every_threshold_and_the_code_uses_each():
    page = runpy.run_path(str(ROOT / "scripts/threshold_table.py"))["page"]()
    assert page == (DOCS / "thresholds.md").read_text(), "run scripts/threshold_table.py"
    names = {name for name in vars(thresholds) if name.isupper()}
    assert set(re.findall(r"^\| `(\w+)`", page, re.MULTILINE)) == names
    source = "".join(path.read_text() for path in (ROOT / "distmcml").rglob("*.py"))
    assert set(re.findall(r"thresholds\.([A-Z_]+)", source)) == names


def test_a_results_reason_is_plain_text():
    assert type(dm.fit(dm.Autologistic(L3), "exact").stop.reason) is str


def test_each_task_comes_with_the_next():
    found = [(task, [each.task for each in later]) for task, later in with_successors("abc")]
    assert found == [("a", ["b", "c"]), ("b", ["c"]), ("c", [])]
    assert list(with_successors("")) == []


class Steps(NamedTuple):
    steps: int


class IndependentDraws:
    """Of variance 1. From `restart_at` on, it asks to begin again. Below `heavy_until`, one group
    of draws makes most of the error."""

    def __init__(self, monitor, restart_at=np.inf, heavy_until=0):
        self.heavy_until = heavy_until
        self.monitor, self.restart_at, self.length, self.looks = monitor, restart_at, 0, 0

    def extend(self, length):
        yield Round(Steps(length - self.length), self.monitor.progress())
        self.length = length

    def assess(self):
        self.looks += 1
        if self.length < 50:
            return TooShort(50)
        if self.length >= self.restart_at:
            return "again"
        one, n = np.ones((1, 1)), self.length
        sizes = {"draws": n, "batches": n, "batch_size": 1}
        self.monitor.record(Precision(mean=one[0], cov=one, mc_cov=one / n, **sizes))
        groups = np.random.default_rng(n).normal(size=(64, 1))
        groups[0] += 30 * (n < self.heavy_until)
        return Assessed(contributions=groups)


def outcome_of(max_length=np.inf, rounds=100, **options):
    monitor = Monitor(rule_named("ess", 0.05, 0.05), np.zeros(1))
    draws = IndependentDraws(monitor, **options)

    def method(monitor):
        if restart := (yield from sample_until_precise(draws, monitor, 10, max_length)):
            monitor.warn(restart)
        return monitor.estimate

    coordinator = Coordinator(lambda: supervise(method, monitor))
    for _ in range(rounds):
        if coordinator.next_task() is not None:
            coordinator.absorb([])
    return coordinator.finish(coordinator.next_task() is not None), draws


def test_a_run_stops_soon_after_it_is_precise_and_is_seldom_assessed():
    outcome, draws = outcome_of()
    needed = dm.precision.minimum_ess(1, 0.05, 0.05)
    assert outcome.reason == "precision"
    assert needed - 1 <= outcome.estimate.draws == draws.monitor.steps <= 1.05 * needed
    assert draws.looks <= 7


def test_a_spent_budget_keeps_the_estimate_and_says_what_was_needed():
    for (outcome, _), reason, length in (
        (outcome_of(max_length=1000), "max-draws", 1000),
        (outcome_of(rounds=2), "max-time", 50),
    ):
        assert (outcome.reason, outcome.estimate.draws) == (reason, length)
        assert "needs about 6,100 draws" in outcome.message


def test_a_run_goes_on_while_one_group_makes_most_of_its_error():
    outcome, _ = outcome_of(heavy_until=20_000)
    assert (outcome.reason, 20_000 <= outcome.estimate.draws < 80_000) == ("precision", True)
    outcome, _ = outcome_of(heavy_until=20_000, max_length=1000)
    assert (outcome.reason, "rare draws" in outcome.message) == ("max-draws", True)


def test_an_accumulator_can_end_the_loop():
    outcome, draws = outcome_of(restart_at=100)
    assert (outcome.warnings, outcome.estimate.draws, draws.looks) == (("again",), 50, 3)
