"""The exact slope of a factor that is a spline, as ``bs(x / z, df=5)`` is.

By the chain rule it is the derivative of the basis, times the slope of the spline's argument.
Finite differences would evaluate the basis five times or more.
"""

from __future__ import annotations

import ast
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.interpolate import BSpline, CubicSpline

from gevlogit._types import Floats
from gevlogit.data._formula._code import called_name
from gevlogit.data._formula._factor import Factor
from gevlogit.data._formula._names import names_in, parse_code
from gevlogit.data._formula._transforms import Transform

#: Takes the argument by row, and gives the derivative of the basis, as (row, column).
BasisSlope = Callable[[Floats], Floats]


def as_spline(factor: Factor) -> tuple[Factor, BasisSlope] | None:
    """Split a smooth spline into its argument and its basis's slope; None for any other factor."""
    call = parse_code(factor.source)
    transform = factor.transform_symbols.get(called_name(call) or "")
    if not (isinstance(call, ast.Call) and call.args and isinstance(transform, Transform)):
        return None
    slope = _basis_slope(transform)
    # An option such as ``upper_bound=z.max()`` would give the factor a column of its own.
    if slope is None or factor.parameters or set(factor.column_symbols) - names_in(call.args[0]):
        return None
    # The product makes floats of a bare column's integers.
    return replace(factor, source=f"1.0 * ({ast.unparse(call.args[0])})", width=1), slope


def _basis_slope(transform: Transform) -> BasisSlope | None:
    """Differentiate a transform's basis, if it is that of a spline with no kink."""
    if transform.kind not in ("bs", "cr", "cc"):
        return None
    state = transform.state
    low, high = state["lower_bound"], state["upper_bound"]
    knots = np.concatenate([[low], state["knots"], [high]])
    if (np.diff(knots) <= 0).any():
        return None

    if transform.kind == "bs":
        if (degree := state["degree"]) < 2:
            return None
        padded = np.pad(knots, degree, mode="edge")
        # Without an intercept, the first of the B-splines is left out.
        columns = np.eye(len(padded) - degree - 1)[:, 0 if state["include_intercept"] else 1 :]
        derivative = BSpline(padded, columns, degree).derivative()
        least, most = state.get("reach", (low, high))
        return lambda x: derivative(np.where((x >= least) & (x <= most), x, np.nan))

    # Each column is the cubic spline through its values at the knots.
    values = np.array(transform(knots))
    if transform.kind == "cc":
        values[-1] = values[0]
        periodic = CubicSpline(knots, values, bc_type="periodic")
        return lambda x: periodic(x, 1)
    # Beyond its ends, a natural spline goes on in a straight line.
    natural = CubicSpline(knots, values, bc_type="natural")
    return lambda x: natural(np.clip(x, low, high), 1)
