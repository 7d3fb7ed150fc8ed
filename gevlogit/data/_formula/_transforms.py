"""patsy's stateful transforms, reduced to the few numbers that define them.

Only patsy's public functions are used, so a saved state keeps its meaning across its releases.
Where a row stands for several choosers, a transform learns what it would from the table that
repeats the row.
"""

from __future__ import annotations

import inspect
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
from scipy.interpolate import BSpline

from gevlogit._errors import DataError
from gevlogit._types import Floats, Ints

_BUILT_IN = ("center", "standardize", "bs", "cr", "cc", "te")
_MOMENTS = ("center", "standardize")
_MOST_REPEATS = 20_000_000


class Seen(NamedTuple):
    """A call's arguments on one chunk of the data, and how many choosers each row stands for."""

    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    weights: Floats | None


@dataclass
class Transform:
    """One call of a stateful transform. ``custom`` is a user's class, and then its instance."""

    kind: str
    state: dict[str, Any] = field(default_factory=dict)
    custom: Any = None

    @classmethod
    def of(cls, function: Any) -> Transform | None:
        """An unlearned transform, or None if the function is not stateful."""
        maker = getattr(function, "__patsy_stateful_transform__", None)
        if maker is None:
            return None
        for kind in _BUILT_IN:
            if function is getattr(patsy, kind):
                return cls(kind)
        return cls("custom", custom=maker)

    def observe(self, weights: Floats | None, /, *args: Any, **kwargs: Any) -> Seen:
        """What `learn` needs from one chunk of the data."""
        if self.kind in ("te", "custom"):
            return Seen(args, kwargs, weights)
        learner = getattr(patsy, self.kind).__patsy_stateful_transform__()
        options = dict(inspect.signature(learner.memorize_chunk).bind(*args, **kwargs).arguments)
        x = np.asarray(options.pop("x"), dtype=float)
        if self.kind in _MOMENTS:
            return Seen(_moments(x, weights), options, None)
        return Seen((x,), options, weights)

    def learn(self, chunks: list[Seen]) -> None:
        options = chunks[0].kwargs
        if self.kind in _MOMENTS:
            options = {"center": True, "rescale": self.kind == "standardize", "ddof": 0, **options}
            self.state = _pooled_moments([chunk.args for chunk in chunks], **options)
            return
        if self.kind == "custom":
            maker = self.custom if callable(self.custom) else type(self.custom)
            self.custom = _taught(maker, _repeated(chunks))
            return
        counted = [chunk for chunk in map(_counted, chunks) if len(_weights(chunk))]
        # patsy's own learner checks the options.
        _taught(getattr(patsy, self.kind).__patsy_stateful_transform__, counted)
        weights = np.concatenate([_weights(chunk) for chunk in counted])
        if self.kind != "te":
            x = np.concatenate([chunk.args[0].ravel() for chunk in counted])
            self._place_knots(x, weights, options)
        if self.kind == "bs":
            if any(chunk.weights is not None for chunk in chunks):
                every = np.concatenate([chunk.args[0].ravel() for chunk in chunks])
                idle = every[(np.concatenate([*map(_weights, chunks)]) == 0) & np.isfinite(every)]
                low, high = self.state["lower_bound"], self.state["upper_bound"]
                self.state["reach"] = idle.min(initial=low), idle.max(initial=high)
            return
        constraints = options.get("constraints")
        if isinstance(constraints, str):
            # "center" makes the spline average 0 over the fit's rows.
            self.state["constraints"] = None
            sums = sum(_weights(chunk) @ np.asarray(self(*chunk.args)) for chunk in counted)
            constraints = sums / weights.sum()
        self.state["constraints"] = None if constraints is None else np.atleast_2d(constraints)

    def _place_knots(self, x: Floats, weights: Floats, options: dict[str, Any]) -> None:
        """A spline's bounds and inner knots, as patsy's manual defines them."""
        given = {name: value for name, value in options.items() if value is not None}
        low, high = given.get("lower_bound", x.min()), given.get("upper_bound", x.max())
        self.state.update(lower_bound=float(low), upper_bound=float(high))
        if self.kind == "bs":
            degree, intercept = int(given.get("degree", 3)), bool(given.get("include_intercept"))
            self.state.update(degree=degree, include_intercept=intercept)
        if "knots" in given:
            knots = np.asarray(given["knots"], dtype=float)
            self.state["knots"] = np.sort(knots) if self.kind == "bs" else np.unique(knots)
        elif self.kind == "bs":
            shares = np.linspace(0, 1, given["df"] - degree - intercept + 2)[1:-1]
            unweighted = (weights == 1).all()
            knots = np.quantile(x, shares) if unweighted else _quantiles(x, weights, shares)
            self.state["knots"] = knots
        else:
            # "center" is one constraint, as is each row of a matrix.
            constraints = np.atleast_2d(given.get("constraints", np.empty((0, 0))))
            n_knots = given["df"] + len(constraints) + (1 if self.kind == "cc" else 0)
            distinct = np.unique(x[(x >= low) & (x <= high)])
            self.state["knots"] = np.quantile(distinct, np.linspace(0, 1, n_knots)[1:-1])

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        if self.kind == "te":
            return patsy.te(*args, **self.state)
        if self.kind == "custom":
            if self.custom is None:
                raise DataError(
                    "The formula uses a stateful transform of your own, which is not saved. "
                    "Compute it as a column before fitting."
                )
            return self.custom.transform(*args, **kwargs)
        given = args[0] if args else kwargs["x"]
        if self.kind in _MOMENTS:
            return (given - np.asarray(self.state["shift"])) / self.state["spread"]
        x, state = np.asarray(given, dtype=float).ravel(), dict(self.state)
        low, high = state["lower_bound"], state["upper_bound"]
        least, most = state.pop("reach", (low, high))
        # A B-spline has no value beyond its boundary knots; the others extend.
        defined = (x >= low) & (x <= high) if self.kind == "bs" else np.isfinite(x)
        basis = np.array(getattr(patsy, self.kind)(np.where(defined, x, low), **state))
        basis[~defined] = np.nan
        beyond = ~defined & (x >= least) & (x <= most)
        if beyond.any():
            # Rows of zero weight set no bound, yet need a value: the end pieces run on to them.
            order = state["degree"] + 1
            knots = np.concatenate([[low] * order, state["knots"], [high] * order])
            spline = BSpline(knots, np.eye(len(knots) - order), order - 1)
            basis[beyond] = spline(x[beyond])[:, -basis.shape[1] :]
        return pd.DataFrame(basis)


def _taught(maker: Any, chunks: list[Seen]) -> Any:
    learner = maker()
    for args, kwargs, weights in chunks:
        if weights is None or len(weights):
            learner.memorize_chunk(*args, **kwargs)
    learner.memorize_finish()
    return learner


def _weights(chunk: Seen) -> Floats:
    return np.ones(len(chunk.args[0])) if chunk.weights is None else chunk.weights


def _take(value: Any, rows: Ints, n_rows: int) -> Any:
    if isinstance(value, pd.Series | pd.DataFrame) and len(value) == n_rows:
        return value.take(rows).reset_index(drop=True)
    return value[rows] if isinstance(value, np.ndarray) and value.shape[:1] == (n_rows,) else value


def _counted(chunk: Seen) -> Seen:
    """Without the rows of zero weight."""
    if chunk.weights is None:
        return chunk
    rows, n = np.flatnonzero(chunk.weights), len(chunk.weights)
    return Seen(tuple(_take(a, rows, n) for a in chunk.args), chunk.kwargs, chunk.weights[rows])


def _repeated(chunks: list[Seen]) -> list[Seen]:
    """Each row as often as its weight says, for a transform that knows nothing of weights."""
    weights = np.concatenate([[], *(c.weights for c in chunks if c.weights is not None)])
    whole = np.allclose(weights, weights.round(), atol=0)
    if not whole or weights.sum() > max(_MOST_REPEATS, len(weights)):
        raise DataError(
            "a stateful transform of your own learns from rows that are repeated by their "
            f"frequencies, which must be whole and add up to at most {_MOST_REPEATS:,}. Compute it "
            "as a column of the table."
        )
    found = []
    for args, kwargs, own in chunks:
        if own is not None:
            n = len(own)
            rows = np.repeat(np.arange(n), own.round().astype(np.intp))
            args = tuple(_take(a, rows, n) for a in args)
            kwargs, own = {k: _take(v, rows, n) for k, v in kwargs.items()}, np.ones(len(rows))
        found.append(Seen(args, kwargs, own))
    return found


def _quantiles(x: Floats, weights: Floats, shares: Floats) -> Floats:
    """NumPy's quantiles of the values repeated by their weights, which need not be whole."""
    order = np.argsort(x)
    x, ends = x[order], np.cumsum(weights[order] / min(weights.mean(), 1.0))
    found = []
    for start in shares * (ends[-1] - 1):
        # Interpolating between neighbours is averaging over a window one chooser wide.
        inside = np.diff(np.clip(ends - start, 0, 1), prepend=0.0)
        found.append(np.clip(inside @ x, *x[np.flatnonzero(inside)[[0, -1]]]))
    return np.array(found)


def _moments(x: Floats, weights: Floats | None) -> tuple[Any, ...]:
    """The rows that count, their weight, their mean and their squares about it."""
    if weights is None:
        return len(x), len(x), x.mean(axis=0), x.var(axis=0) * len(x)
    x, weights = x[weights > 0], weights[weights > 0]
    mean = weights @ x / (weights.sum() or 1.0)
    return len(x), weights.sum(), mean, weights @ (x - mean) ** 2


def _pooled_moments(parts: list[Any], center: Any, rescale: Any, ddof: Any) -> dict[str, Any]:
    n = sum(count for _, count, _, _ in parts)
    mean = sum(count / n * average for _, count, average, _ in parts)
    squares = sum(own + count * (average - mean) ** 2 for _, count, average, own in parts)
    # Fractional weights may add up to little, but each row is still at least one observation.
    lost = ddof * min(n / sum(rows for rows, *_ in parts), 1.0)
    return {
        "shift": mean if center else 0.0,
        "spread": np.sqrt(squares / (n - lost)) if rescale else 1.0,
    }
