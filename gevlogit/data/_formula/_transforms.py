"""patsy's stateful transforms, reduced to the few numbers that define them.

Learning may read patsy's internals; applying uses only its public functions, so a saved state
keeps its meaning across patsy's releases. Where a row stands for several choosers, a transform
learns what it would from the table that repeats the row.
"""

from __future__ import annotations

import inspect
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
from scipy.interpolate import BSpline
from statsmodels.tools.sm_exceptions import ValueWarning

from gevlogit._errors import DataError, warn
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
        weighted = any(chunk.weights is not None for chunk in chunks)
        kept = [_counted(chunk) for chunk in chunks]
        learner = _taught(getattr(patsy, self.kind).__patsy_stateful_transform__, kept)
        degree = int(learner._degree) if self.kind == "bs" else 0  # noqa: SLF001 (see the top)
        if self.kind != "te":
            knots = np.asarray(learner._all_knots, dtype=float)  # noqa: SLF001 (see the top)
            inner = knots[degree + 1 : -degree - 1]
            self.state.update(knots=inner, lower_bound=knots[0], upper_bound=knots[-1])
        if self.kind == "bs":
            intercept = bool(options.get("include_intercept", False))
            self.state.update(degree=degree, include_intercept=intercept)
            if weighted:
                self._weigh_spline(chunks, options.get("knots") is None)
            return
        constraints = learner._constraints  # noqa: SLF001 (see the top)
        if weighted and isinstance(options.get("constraints"), str):
            kept = [chunk for chunk in kept if len(_weights(chunk))]
            sums = sum(_weights(chunk) @ np.asarray(self(*chunk.args)) for chunk in kept)
            constraints = np.atleast_2d(sums / sum(_weights(chunk).sum() for chunk in kept))
        self.state["constraints"] = constraints

    def _weigh_spline(self, chunks: list[Seen], place_knots: bool) -> None:
        x = np.concatenate([chunk.args[0].ravel() for chunk in chunks])
        weights = np.concatenate([_weights(chunk) for chunk in chunks])
        state, counted = self.state, weights > 0
        if place_knots:
            shares = np.linspace(0, 1, len(state["knots"]) + 2)[1:-1]
            state["knots"] = _quantiles(x[counted], weights[counted], shares)
        idle = x[~counted & np.isfinite(x)]
        state["reach"] = (
            idle.min(initial=state["lower_bound"]),
            idle.max(initial=state["upper_bound"]),
        )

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
            # Cases of zero weight set no bound, yet need a value: the end pieces run on to them.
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
    exact = np.allclose(weights, weights.round(), atol=0) and (
        weights.sum() <= max(_MOST_REPEATS, len(weights))
    )
    if not exact:
        warn(
            "The formula's own stateful transform learns from each case once, because the "
            "frequencies are fractional or too large to repeat the rows by. If it should be "
            "weighted, compute it as a column.",
            ValueWarning,
        )
    found = []
    for args, kwargs, own in chunks:
        if own is not None:
            n = len(own)
            rows = np.repeat(np.arange(n), (own.round() if exact else own > 0).astype(np.intp))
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
