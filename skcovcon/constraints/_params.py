"""Constraints in a list, as parameters that a grid search can reach."""

import re
from typing import Any, Self

from sklearn.base import BaseEstimator

from ._base import Constraint
from ._compile import Constraints


class ConstraintsMixin:
    """For an estimator whose `constraints` argument may be a list."""

    constraints: Constraints

    def _listed(self) -> dict[str, Constraint]:
        """Return the members of a list of constraints, under the names that a search uses."""
        members = self.constraints if isinstance(self.constraints, list | tuple) else []
        return {
            f"constraints__{i}": each
            for i, each in enumerate(members)
            if isinstance(each, Constraint)
        }

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the parameters; those in a list are named like ``constraints__0__bandwidth``."""
        params: dict[str, Any] = super().get_params(deep)  # type: ignore[misc]
        for prefix, member in self._listed().items() if deep else ():
            params |= {
                f"{prefix}__{name}": value
                for name, value in BaseEstimator.get_params(member).items()
            }
        return params

    def set_params(self, **params: Any) -> Self:
        """Set the parameters, under the names that `get_params` gives, and return self."""
        listed = {
            key: params.pop(key) for key in list(params) if re.match(r"constraints__\d+__", key)
        }
        super().set_params(**params)  # type: ignore[misc]
        for key, value in listed.items():
            _, position, name = key.split("__", 2)
            if f"constraints__{position}" not in self._listed():
                raise ValueError(f"Invalid parameter {key!r}: constraints has no such member.")
            BaseEstimator.set_params(self._listed()[f"constraints__{position}"], **{name: value})
        return self
