"""What the regressors of clustered rows share: their columns, `predict` and `score`."""

from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import MultiOutputMixin, RegressorMixin

from .._base import fit_of
from .._core.linalg import Array
from .._inference.means.model import MeanFit
from .._input.designs.clusters import ClusterColumns, cluster_position
from .._input.numbers import read_weights
from .._input.parameters import check_option
from .._input.partitions import NO_ROWS
from .._input.predictors.coding import Coding
from .._input.predictors.plan import Plan, plan_predictors
from .._input.table import (
    Table,
    as_table,
    check_distinct,
    column_labels,
    header,
    register,
    require_target,
    select_rows,
)
from .base import MeanModelEstimator


class _Reading(Protocol):
    @property
    def coding(self) -> Coding:
        """The coding of the predictors."""

    @property
    def layout(self) -> ClusterColumns:
        """The columns of X and y."""

    @property
    def flat(self) -> bool:
        """Whether y had one dimension."""


class _RegressorFit(MeanFit, Protocol):
    @property
    def data(self) -> _Reading:
        """How the rows were read."""


FitT = TypeVar("FitT", bound=_RegressorFit)


class ClusterRegressor(MultiOutputMixin, RegressorMixin, MeanModelEstimator[FitT]):
    """A regressor whose rows are correlated within clusters, and independent between them."""

    formula: str | None
    fit_intercept: bool
    missing: str
    coef_: Array
    intercept_: Any

    def _plan(self, X: Any, y: Any, argument: str) -> tuple[Any, ClusterColumns, Plan]:
        """Register the columns, of which `argument` may name the ids, and plan the predictors."""
        check_option(self.fit_intercept, "fit_intercept", (False, True))
        check_option(self.missing, "missing", ("raise", "ml"))
        require_target(self, y, "the responses")
        table, responses = register(self, X, reset=True), header(y)
        check_distinct(responses, "y")
        if not responses.shape[1]:
            raise ValueError("y has no columns.")
        position = cluster_position(getattr(self, argument), self._columns, argument)
        labels = list(self._labels or (f"x{each}" for each in range(self.n_features_in_)))
        plan = plan_predictors(
            labels,
            self.formula,
            intercept=bool(self.fit_intercept),
            exclude=[] if position is None else [labels[position]],
        )
        by_name = self.formula is not None and self._labels is not None
        layout = ClusterColumns(labels, position, column_labels(responses), self.missing, by_name)
        return table, layout, plan

    def _table(self, X: Any) -> Table:
        data = fit_of(self).data
        return as_table(register(self, data.layout.arranged(X, data.coding.columns), reset=False))

    def _design(self, table: Table) -> Array:
        return self._fit.data.layout.design(self._fit.data.coding, table)

    def _means(self, predictors: Array) -> Array:
        """Return the (n, q) population means."""
        return np.asarray(predictors @ np.atleast_2d(self.coef_).T + self.intercept_)

    def _shaped(self, responses: Array) -> Array:
        return responses[:, 0] if self._fit.data.flat else responses

    def _check_errors(self, robust: bool, X: Any) -> None:
        """Refuse a request for standard errors that cannot be met."""
        fit_of(self).record.check_bounded()
        if robust != (X is not None):
            raise ValueError(
                "robust=True needs the training rows, as X= and y=; nothing else does."
            )

    def predict(self, X: ArrayLike) -> Array:
        """Predict the population mean, which does not depend on the cluster or subject.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The same columns as in `fit`; only those of the model for the mean are read. After
            a fit with a formula, a frame needs only the columns that the formula names.

        Returns
        -------
        ndarray of shape (n_samples, q), or (n_samples,) for a one-dimensional y
            The predictions.
        """
        return self._shaped(self._means(self._design(self._table(X))))

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the R² of `predict` on the observed values, averaged over the responses.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The same columns as in `fit`.
        y : array-like of shape (n_samples,) or (n_samples, q)
            The responses; named ones may be in any order.
        sample_weight : array-like of shape (n_samples,), default=None
            The weights of the rows.

        Returns
        -------
        float
            The coefficient of determination.
        """
        from sklearn.metrics import r2_score  # Slow to import, and needed only here.

        table = self._table(X)
        require_target(self, y, "the responses")
        weights, kept = read_weights(sample_weight, table)
        responses = self._fit.data.layout.read_responses(table, y, kept)
        seen, table = ~np.isnan(responses), select_rows(table, kept)
        if not seen.any():
            raise ValueError(NO_ROWS)
        answered, predicted = np.asarray(seen.any(axis=1)), np.empty_like(responses)
        predicted[answered] = self._means(
            self._design(table if answered.all() else select_rows(table, answered))
        )
        scores = [
            r2_score(actual[at], fitted[at], sample_weight=None if weights is None else weights[at])
            for actual, fitted, at in zip(responses.T, predicted.T, seen.T, strict=True)
            if at.any()
        ]
        return float(np.mean(scores))
