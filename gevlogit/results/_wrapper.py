"""The wrapper that statsmodels' tools, and stargazer, expect around results."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any

from statsmodels.base.model import LikelihoodResultsWrapper
from statsmodels.base.wrapper import populate_wrapper

from gevlogit._storage import load
from gevlogit.results._inference import Inference

#: The attributes by which statsmodels' own results can be given other errors or estimates.
_SETTINGS = (
    "params", "cov_params_default", "normalized_cov_params", "scale", "cov_type", "cov_kwds",
    "use_t", "df_resid", "df_resid_inference",
)  # fmt: skip


@dataclass
class Names:
    """The part of statsmodels' ``model.data`` that its wrapper and the table makers read."""

    ynames: str
    xnames: list[str]

    @property
    def param_names(self) -> list[str]:
        return self.xnames

    @property
    def cov_names(self) -> list[str]:
        return self.xnames

    def wrap_output(self, output: Any, *how: Any, **options: Any) -> Any:
        """Results here are labelled already."""
        return output


class ResultsWrapper(LikelihoodResultsWrapper):
    load = staticmethod(load)

    @property
    def save(self) -> Any:
        return self._results.save

    def __setattr__(self, name: str, value: Any) -> None:
        # statsmodels' wrapper would keep the value to itself, and no answer would use it.
        if name in _SETTINGS:
            raise AttributeError(
                f"{name} cannot be set, since every answer follows from the fit. For another "
                "covariance pass cov_type= to fit, for Student's t pass use_t=True to t_test, and "
                "for other values pass start_params= and maxiter=0."
            )
        super().__setattr__(name, value)

    def __reduce__(self) -> Any:
        return self._results.__reduce__()

    def __copy__(self) -> ResultsWrapper:
        twin = type(self)(self._results)
        twin.__dict__.update(vars(self), _results=copy.copy(self._results))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> ResultsWrapper:
        twin = memo[id(self)] = type(self)(self._results)
        twin.__dict__.update(copy.deepcopy(vars(self), memo))
        return twin

    def __repr__(self) -> str:
        return repr(self._results)


populate_wrapper(ResultsWrapper, Inference)
