"""patsy's stateful transforms, reduced to the few numbers that define them.

Learning may read patsy's internals; applying uses only its public functions, so a saved state
keeps its meaning across patsy's releases.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import patsy

from gevlogit._errors import DataError

_BUILT_IN = ("center", "standardize", "bs", "cr", "cc", "te")
_MOMENTS = ("center", "standardize")

Arguments = tuple[tuple[Any, ...], dict[str, Any]]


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

    def observe(self, *args: Any, **kwargs: Any) -> Arguments:
        """What `learn` needs from one chunk of the data."""
        if self.kind not in _MOMENTS:
            return args, kwargs
        x = np.asarray(args[0], dtype=float)
        moments = (len(x), x.mean(axis=0), x.var(axis=0) * len(x))
        return (moments, *args[1:]), kwargs

    def learn(self, chunks: list[Arguments]) -> None:
        args, kwargs = chunks[0]
        if self.kind in _MOMENTS:
            options = {"center": True, "rescale": self.kind == "standardize", "ddof": 0}
            options.update(zip(list(options), args[1:], strict=False), **kwargs)
            self.state = _pooled_moments([chunk[0][0] for chunk in chunks], **options)
            return
        maker = self.custom or getattr(patsy, self.kind).__patsy_stateful_transform__
        learner = maker()
        for args, kwargs in chunks:
            learner.memorize_chunk(*args, **kwargs)
        learner.memorize_finish()
        if self.kind == "custom":
            self.custom = learner
        elif self.kind == "te":
            self.state = {"constraints": learner._constraints}
        else:
            knots = np.asarray(learner._all_knots, dtype=float)
            if self.kind == "bs":
                ends = learner._degree + 1
                intercept = args[4] if len(args) > 4 else kwargs.get("include_intercept", False)
                self.state = {"degree": ends - 1, "include_intercept": bool(intercept)}
            else:
                ends = 1
                self.state = {"constraints": learner._constraints}
            self.state.update(knots=knots[ends:-ends], lower_bound=knots[0], upper_bound=knots[-1])

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if self.kind in _MOMENTS:
            return (args[0] - self.state["shift"]) / self.state["spread"]
        if self.kind == "te":
            return patsy.te(*args, **self.state)
        if self.kind == "custom":
            if self.custom is None:
                raise DataError(
                    "The formula uses a stateful transform of your own, which is not saved. "
                    "Compute it as a column before fitting."
                )
            return self.custom.transform(*args, **kwargs)
        x = np.asarray(args[0], dtype=float).ravel()
        low, high = self.state["lower_bound"], self.state["upper_bound"]
        # A B-spline has no value beyond its boundary knots; the others extend.
        defined = (x >= low) & (x <= high) if self.kind == "bs" else np.isfinite(x)
        basis = np.array(getattr(patsy, self.kind)(np.where(defined, x, low), **self.state))
        basis[~defined] = np.nan
        return pd.DataFrame(basis)


def _pooled_moments(parts: list[Any], center: Any, rescale: Any, ddof: Any) -> dict[str, Any]:
    n = sum(count for count, _, _ in parts)
    mean = sum(count / n * average for count, average, _ in parts)
    squares = sum(own + count * (average - mean) ** 2 for count, average, own in parts)
    return {
        "shift": mean if center else 0.0,
        "spread": np.sqrt(squares / (n - ddof)) if rescale else 1.0,
    }
