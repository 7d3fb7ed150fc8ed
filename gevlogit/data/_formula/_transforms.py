"""patsy's stateful transforms, reduced to the few numbers that define them.

``center`` is a mean, and a spline is its knots. Only patsy's public functions are used, so a saved
state keeps its meaning across its releases. Where a row stands for several choosers, a transform
learns what it would from the table that repeats the row.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import patsy
from scipy.interpolate import BSpline

from gevlogit._errors import DataError
from gevlogit._types import Floats, Ints, State
from gevlogit.data._formula._names import UserValue

#: An object that follows patsy's protocol: ``memorize_chunk``, ``memorize_finish``, ``transform``.
Learner: TypeAlias = Any

_MOMENTS = ("center", "standardize")
_BUILT_IN = (*_MOMENTS, "bs", "cr", "cc", "te")
#: The most rows that are made by repeating a table's, for a transform of the user's.
_MOST_REPEATS = 20_000_000


class TransformInput(NamedTuple):
    """A call's arguments on one partition, and how many choosers each row stands for."""

    args: tuple[UserValue, ...]
    kwargs: dict[str, UserValue]
    weights: Floats | None

    def row_weights(self) -> Floats:
        return np.ones(len(self.args[0])) if self.weights is None else self.weights

    def take(self, rows: Ints, weights: Floats) -> TransformInput:
        """Return the input on some rows, which may repeat, with other weights."""
        n_rows = len(self.row_weights())

        def on_rows(value: UserValue) -> UserValue:
            if isinstance(value, pd.Series | pd.DataFrame) and len(value) == n_rows:
                return value.take(rows).reset_index(drop=True)
            is_by_row = isinstance(value, np.ndarray) and value.shape[:1] == (n_rows,)
            return value[rows] if is_by_row else value

        kwargs = {name: on_rows(value) for name, value in self.kwargs.items()}
        return TransformInput(tuple(map(on_rows, self.args)), kwargs, weights)


@dataclass
class Transform:
    """One call of a stateful transform. Once it has learned, it is called in that one's place."""

    #: The name of patsy's function, or "custom" for one of the user's.
    kind: str
    #: For a mean, its ``shift`` and ``spread``. For a spline, the arguments that fix its basis.
    state: State = field(default_factory=dict)
    #: The user's class, and once it has learned, its instance.
    custom: Learner = None

    @classmethod
    def of(cls, function: object) -> Transform | None:
        """Make a transform that has yet to learn, or return None if the function is not one."""
        learner_class = getattr(function, "__patsy_stateful_transform__", None)
        if learner_class is None:
            return None
        for kind in _BUILT_IN:
            if function is getattr(patsy, kind):
                return cls(kind)
        return cls("custom", custom=learner_class)

    def _patsy_learner(self) -> Learner:
        return getattr(patsy, self.kind).__patsy_stateful_transform__()

    def collect(self, weights: Floats | None, /, *args: object, **kwargs: object) -> TransformInput:
        """Reduce a call's arguments on one partition to what `learn` needs."""
        if self.kind in ("te", "custom"):
            return TransformInput(args, kwargs, weights)
        signature = inspect.signature(self._patsy_learner().memorize_chunk)
        options = dict(signature.bind(*args, **kwargs).arguments)
        x = np.asarray(options.pop("x"), dtype=float)
        if self.kind in _MOMENTS:
            return TransformInput((_Moments.of(x, weights),), options, None)
        return TransformInput((x,), options, weights)

    def learn(self, chunks: list[TransformInput]) -> None:
        """Fix the transform's state, from what `collect` gave for each partition."""
        if self.kind in _MOMENTS:
            options: State = {"center": True, "rescale": self.kind == "standardize", "ddof": 0}
            moments = [chunk.args[0] for chunk in chunks]
            self.state = _shift_and_spread(moments, **(options | chunks[0].kwargs))
        elif self.kind == "custom":
            learner_class: Callable[[], Learner]
            learner_class = self.custom if callable(self.custom) else type(self.custom)
            self.custom = _teach(learner_class(), _repeat_rows(chunks))
        else:
            self._learn_spline(chunks)

    def _learn_spline(self, chunks: list[TransformInput]) -> None:
        """Fix a spline's knots, bounds and constraints, from the rows that have weight."""
        options = chunks[0].kwargs
        counted = [chunk for chunk in map(_rows_with_weight, chunks) if len(chunk.row_weights())]
        _teach(self._patsy_learner(), counted)  # This is only for patsy to check the options.
        weights = np.concatenate([chunk.row_weights() for chunk in counted])
        if self.kind != "te":
            x = np.concatenate([chunk.args[0].ravel() for chunk in counted])
            self._place_knots(x, weights, options)

        if self.kind == "bs":
            if any(chunk.weights is not None for chunk in chunks):
                # Rows of zero weight set no bound, yet need a value: the spline reaches to them.
                x = np.concatenate([chunk.args[0].ravel() for chunk in chunks])
                all_weights = np.concatenate([chunk.row_weights() for chunk in chunks])
                weightless = x[(all_weights == 0) & np.isfinite(x)]
                low, high = self.state["lower_bound"], self.state["upper_bound"]
                self.state["reach"] = weightless.min(initial=low), weightless.max(initial=high)
            return

        constraints = options.get("constraints")
        if isinstance(constraints, str):
            # "center" makes the spline average 0, so the constraint is the mean of the free basis.
            self.state["constraints"] = None
            sums = sum(chunk.row_weights() @ np.asarray(self(*chunk.args)) for chunk in counted)
            constraints = sums / weights.sum()
        self.state["constraints"] = None if constraints is None else np.atleast_2d(constraints)

    def _place_knots(self, x: Floats, weights: Floats, options: dict[str, UserValue]) -> None:
        """Fix a spline's bounds and inner knots, as patsy's manual defines them."""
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
            # There are df − degree − intercept inner knots, at evenly spaced quantiles.
            shares = np.linspace(0, 1, given["df"] - degree - intercept + 2)[1:-1]
            self.state["knots"] = weighted_quantiles(x, weights, shares)
        else:
            # The knots, the bounds among them, are at quantiles of the distinct values. There is
            # one more for each constraint, and for a cycle. "center" counts as one constraint.
            constraints = np.atleast_2d(given.get("constraints", np.empty((0, 0))))
            n_knots = given["df"] + len(constraints) + (1 if self.kind == "cc" else 0)
            distinct = np.unique(x[(x >= low) & (x <= high)])
            self.state["knots"] = np.quantile(distinct, np.linspace(0, 1, n_knots)[1:-1])

    def __call__(self, /, *args: UserValue, **kwargs: UserValue) -> UserValue:
        """Apply the transform to the arguments of its call, with the state that it learned."""
        if self.kind == "te":
            return patsy.te(*args, **self.state)
        if self.kind == "custom":
            if self.custom is None:
                raise DataError(
                    "The formula uses a stateful transform of your own, which is not saved. "
                    "Compute it as a column before fitting."
                )
            return self.custom.transform(*args, **kwargs)
        x = args[0] if args else kwargs["x"]
        if self.kind in _MOMENTS:
            return (x - np.asarray(self.state["shift"])) / self.state["spread"]
        return pd.DataFrame(self._basis(np.asarray(x, dtype=float).ravel()))

    def _basis(self, x: Floats) -> Floats:
        """Return a spline's basis as (rows, width), with NaN where it has no value."""
        state = dict(self.state)
        low, high = state["lower_bound"], state["upper_bound"]
        least, most = state.pop("reach", (low, high))
        # A B-spline has no value beyond its boundary knots; the others extend.
        is_defined = (x >= low) & (x <= high) if self.kind == "bs" else np.isfinite(x)
        basis = np.array(getattr(patsy, self.kind)(np.where(is_defined, x, low), **state))
        basis[~is_defined] = np.nan
        in_reach = ~is_defined & (x >= least) & (x <= most)
        if in_reach.any():
            # SciPy's B-splines run their end pieces on, as patsy's refuse to.
            order = state["degree"] + 1
            knots = np.concatenate([[low] * order, state["knots"], [high] * order])
            spline = BSpline(knots, np.eye(len(knots) - order), order - 1)
            basis[in_reach] = spline(x[in_reach])[:, -basis.shape[1] :]
        return basis


def _teach(learner: Learner, chunks: list[TransformInput]) -> Learner:
    """Show a learner each partition that has rows, and return it."""
    for args, kwargs, weights in chunks:
        if weights is None or len(weights):
            learner.memorize_chunk(*args, **kwargs)
    learner.memorize_finish()
    return learner


def _rows_with_weight(chunk: TransformInput) -> TransformInput:
    """Leave out the rows of zero weight."""
    if chunk.weights is None:
        return chunk
    rows = np.flatnonzero(chunk.weights)
    # The options, such as a list of knots, are not by row whatever their length.
    return chunk.take(rows, chunk.weights[rows])._replace(kwargs=chunk.kwargs)


def _repeat_rows(chunks: list[TransformInput]) -> list[TransformInput]:
    """Repeat each row as often as its weight says, for a transform that takes no weights."""
    weights = np.concatenate(
        [[], *(chunk.weights for chunk in chunks if chunk.weights is not None)]
    )
    are_whole = np.allclose(weights, weights.round(), atol=0)
    if not are_whole or weights.sum() > max(_MOST_REPEATS, len(weights)):
        raise DataError(
            "a stateful transform of your own learns from rows that are repeated by their "
            f"frequencies, which must be whole and add up to at most {_MOST_REPEATS:,}. Compute it "
            "as a column of the table."
        )
    repeated = []
    for chunk in chunks:
        if chunk.weights is not None:
            rows = np.repeat(np.arange(len(chunk.weights)), chunk.weights.round().astype(np.intp))
            chunk = chunk.take(rows, np.ones(len(rows)))
        repeated.append(chunk)
    return repeated


def weighted_quantiles(x: Floats, weights: Floats, shares: Floats) -> Floats:
    """Return NumPy's quantiles of the values repeated by their weights, which need not be whole.

    Lay the sorted values along a line, each as long as its weight, with a total of W. NumPy's
    interpolation at the share q is then the mean over the window from q(W − 1) to q(W − 1) + 1.
    """
    if (weights == 1).all():
        return np.quantile(x, shares)
    order = np.argsort(x)
    # Small weights are scaled up to a mean of 1, so that the window is never most of the line.
    x, ends = x[order], np.cumsum(weights[order] / min(weights.mean(), 1.0))
    quantiles = []
    for start in shares * (ends[-1] - 1):
        in_window = np.diff(np.clip(ends - start, 0, 1), prepend=0.0)
        lowest, highest = x[np.flatnonzero(in_window)[[0, -1]]]
        quantiles.append(np.clip(in_window @ x, lowest, highest))
    return np.array(quantiles)


class _Moments(NamedTuple):
    """One partition's rows that have weight, their total weight, mean and squares about it."""

    n_rows: int
    weight: float
    mean: Floats
    squares: Floats

    @classmethod
    def of(cls, x: Floats, weights: Floats | None) -> _Moments:
        """Take the moments of ``x``, which is (rows,) or (rows, columns)."""
        if weights is None:
            return cls(len(x), len(x), x.mean(axis=0), x.var(axis=0) * len(x))
        x, weights = x[weights > 0], weights[weights > 0]
        mean = weights @ x / (weights.sum() or 1.0)
        return cls(len(x), weights.sum(), mean, weights @ (x - mean) ** 2)


def _shift_and_spread(parts: list[_Moments], center: bool, rescale: bool, ddof: float) -> State:
    """Pool the partitions' moments: the squares are those within them and between their means."""
    weight = sum(part.weight for part in parts)
    mean = sum(part.weight / weight * part.mean for part in parts)
    squares = sum(part.squares + part.weight * (part.mean - mean) ** 2 for part in parts)
    # Fractional weights may add up to little, but each row is still at least one observation.
    lost = ddof * min(weight / sum(part.n_rows for part in parts), 1.0)
    return {
        "shift": mean if center else 0.0,
        "spread": np.sqrt(squares / (weight - lost)) if rescale else 1.0,
    }
