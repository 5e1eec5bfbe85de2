"""The registry of methods.

The command line's choices, the refusals and the manual's table of models against methods all come
from it. Code is named by its path within `distmcml`, so that listing the methods imports none.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum
from functools import partial
from pkgutil import resolve_name
from typing import Any, ClassVar

from distmcml.errors import InputError, require_choice


@dataclass(frozen=True)
class Settings:
    """The tuning of one method. The method's `name` stands for the defaults."""

    name: ClassVar[str]


class ModelKind(Enum):
    """What a model offers to a method. The values complete "For ..."."""

    LINEAR = "a field, network or custom model"
    CURVED = "a model with estimated decays, centring or unobserved data"
    TRACTABLE = "the autonormal model"
    MIXED = "a GLMM"


def _load(path: str) -> Any:
    return resolve_name(f"distmcml.{path}")


@dataclass(frozen=True)
class Method:
    """One way to fit a model, or to find its posterior.

    Attributes
    ----------
    routine : str, callable or None
        The generator `routine(setup, monitor)`, or its path. It also takes `settings` if the method
        has any. None for a method that does not sample.
    settings : str or None
        The path of its class of `Settings`.
    serves : tuple of ModelKind
        The kinds of model that it can be used for.
    may_fall_back : bool
        For `fit`: whether it starts again with a stronger sampler if its chains mix slowly. Every
        method of `bayes` does.
    has_theta_chains : bool
        Whether its posterior is a sample from Markov chains on θ.
    is_approximate : bool
        Whether it forgoes perfect samples, and so may have a bias, even where there are some.
    """

    routine: str | Callable[..., Any] | None
    settings: str | None = None
    serves: tuple[ModelKind, ...] = (ModelKind.LINEAR,)
    may_fall_back: bool = False
    has_theta_chains: bool = False
    is_approximate: bool = False

    def bind(self, setup: Any, settings: Settings | None) -> Callable[[Any], Any]:
        """The routine as a function of the monitor alone."""
        assert self.routine is not None
        routine = _load(self.routine) if isinstance(self.routine, str) else self.routine
        return partial(routine, setup, **({"settings": settings} if settings else {}))


_LINEAR, _CURVED, _TRACTABLE, _MIXED = ModelKind
_MIASOJEDOW = partial(Method, "likelihood.adaptive.adaptive_mcml", may_fall_back=True)
_LIANG = partial(Method, has_theta_chains=True, is_approximate=True)

FIT_METHODS = {
    # For a GLMM this is `monte_carlo_newton`, and for a tractable model it is "exact". With many
    # chains it may finish as "isremc", and where there are several phases as "multicanonical".
    "auto": Method("likelihood.auto.auto", serves=tuple(ModelKind), may_fall_back=True),
    "mple": Method(None, serves=(_LINEAR, _CURVED)),
    "exact": Method(None, serves=(_LINEAR, _CURVED, _TRACTABLE)),
    "multicanonical": Method("likelihood.auto.multicanonical"),
    "geyer": Method("likelihood.mcmle.geyer", may_fall_back=True),
    "adapis": _MIASOJEDOW("likelihood.settings.AdapIS"),
    "isremc": _MIASOJEDOW("likelihood.settings.ISReMC"),
    "younes": Method("likelihood.younes.younes", "likelihood.settings.Younes"),
}
BAYES_METHODS = {
    # `bayes` runs this as "score-regression" for a curved model or past 10 parameters, and
    # integrates a tractable likelihood directly. A GLMM has `mixed_posterior`.
    "auto": Method("posterior.umbrella.umbrella_sampling", serves=tuple(ModelKind)),
    "score-regression": Method(
        "posterior.regression.method.score_regression", serves=(_LINEAR, _CURVED)
    ),
    "wang-landau": Method(
        "posterior.wang_landau.method.wang_landau", "posterior.wang_landau.settings.WangLandau"
    ),
    "exchange": Method(
        "posterior.auxiliary.chains.exchange", serves=(_LINEAR, _CURVED), has_theta_chains=True
    ),
    "moller": Method("posterior.auxiliary.chains.moller", has_theta_chains=True),
    "mcmh": _LIANG("posterior.auxiliary.mcmh.mcmh", "posterior.auxiliary.settings.MCMH"),
    "amcmh": _LIANG(
        "posterior.auxiliary.adaptive.method.amcmh", "posterior.auxiliary.settings.AMCMH"
    ),
}


def choose_method(
    given: str | Settings, methods: Mapping[str, Method], kind: ModelKind
) -> tuple[str, Settings | None]:
    """The name and the settings of the method that a user asked for, if it serves this model."""
    classes = {name: _load(each.settings) for name, each in methods.items() if each.settings}
    settings: Settings | None
    if isinstance(given, Settings) and isinstance(given, tuple(classes.values())):
        name, settings = given.name, given
    elif isinstance(given, str):
        require_choice("method", given, methods)
        name, settings = given, classes[given]() if given in classes else None
    else:
        listed = ", ".join(each.__name__ for each in classes.values())
        raise InputError(f"method must be a name or a method's settings ({listed}), not {given!r}.")
    if kind not in methods[name].serves:
        served = [other for other, each in methods.items() if kind in each.serves]
        others = " or ".join(sorted(served, key=lambda other: other == "mple"))
        raise InputError(f"For {kind.value}, the method must be {others}, not {name}.")
    return name, settings
