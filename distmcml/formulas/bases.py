"""The functions of a formula that make several columns of one: polynomials and splines."""

from typing import Any

import numpy as np
import pandas as pd

from distmcml.formulas import vectors
from distmcml.formulas.syntax import FormulaError

# Marks a basis whose columns sum to 1, so that its first is dropped beside an intercept.
SPANS_INTERCEPT = "spans_intercept"


def _from_formulaic(name: str, x: Any, *args: Any, **options: Any) -> Any:
    from formulaic.transforms import TRANSFORMS

    found = TRANSFORMS[name](np.asarray(vectors.numbers(x)), *args, **options)
    facts, columns = (
        getattr(found, "__formulaic_metadata__", None),
        getattr(found, "__wrapped__", found),
    )
    frame = pd.DataFrame(columns)
    if facts and facts.column_names:
        frame.columns = list(facts.column_names)
    frame.attrs[SPANS_INTERCEPT] = bool(facts and facts.spans_intercept)
    return frame


def poly(x: Any, degree: Any = 1, raw: bool = False, simple: bool = False, *, _state: Any) -> Any:
    degree = vectors.width(degree, "the degree")
    if not raw and degree >= (distinct := len(np.unique(x))):
        raise FormulaError(f"the degree must be less than the {distinct:,} different values.")
    return _from_formulaic("poly", x, degree, raw, _state=_state)


def spline(name: str, x: Any, df: Any = None, knots: Any = None, *args: Any, **options: Any) -> Any:
    """formulaic's `bs`, `cr`, `cs` and `cc`, which also take R's names for their arguments."""
    if df is not None:
        df = vectors.width(df, "df")
    if knots is not None:
        vectors.width(len(knots := np.ravel(knots).tolist()), "the number of knots")
    if name == "bs":
        vectors.width(args[0] if args else options.get("degree", 3), "the degree")
    if "intercept" in options:
        options["include_intercept"] = options.pop("intercept")
    if "Boundary_knots" in options:
        options["lower_bound"], options["upper_bound"] = options.pop("Boundary_knots")
        options["extrapolation"] = "extend"
    if options["_state"]:  # new data may go beyond the fit's
        options.setdefault("extrapolation", "extend")
    return _from_formulaic(name, x, df, knots, *args, **options)


def natural_spline(
    x: Any,
    df: Any = None,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = None,
    *,
    _state: dict[str, Any],
) -> Any:
    """R's `ns`: cubic B-splines, projected on those with no curvature at the boundary knots, and
    continued as straight lines beyond them."""
    from scipy.interpolate import BSpline

    x = np.asarray(vectors.numbers(x))
    ends = np.sort((x.min(), x.max()) if Boundary_knots is None else Boundary_knots).astype(float)
    if knots is None:
        count = 0 if df is None else max(0, vectors.width(df, "df") - 1 - intercept)
        knots = np.quantile(x[x.clip(*ends) == x], np.linspace(0, 1, count + 2)[1:-1])
    vectors.width(len(knots := np.ravel(knots)), "the number of knots")
    ends, knots = _state.setdefault("knots", (ends, knots))
    every = np.sort(np.concatenate([np.repeat(ends, 4), knots]))
    splines, nearest = BSpline(every, np.eye(len(every) - 4)[:, 1 - intercept :], 3), x.clip(*ends)
    basis = splines(nearest) + splines(nearest, 1) * (x - nearest)[:, None]
    columns = basis @ np.linalg.qr(splines(ends, 2).T, mode="complete")[0][:, 2:]
    return pd.DataFrame(columns, columns=range(1, columns.shape[1] + 1))


def hashed(x: Any, levels: Any) -> Any:
    from formulaic.transforms.hashed import md5_to_int

    count = vectors.width(levels, "the number of levels")
    return pd.DataFrame(np.eye(count)[[md5_to_int(str(label)) % count for label in x]])
