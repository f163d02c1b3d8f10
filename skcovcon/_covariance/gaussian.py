"""Estimators whose parameters are the means and covariances of independent rows."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils import Bunch

from .._base import LikelihoodEstimator
from .._core.constrained import maximum
from .._core.constrained.asymptotics import Uncertainty
from .._core.constrained.model import Model, Space, assemble, known_means
from .._core.gaussian import Sample
from .._core.linalg import Array, Cholesky, diagonal, outer
from .._inference.delta import delta_result, differentiable
from .._inference.fingerprint import OTHER_ROWS, sample_fingerprint
from .._input.alerts import marked_columns, quote
from .._input.diagnosis import no_maximum, sample_singularity
from .._input.groups import Rows, read_groups, read_rows
from .._input.parameters import check_option
from .._input.table import as_table, register


class GaussianEstimator(LikelihoodEstimator):
    """One population or several groups, reduced to a `Sample`."""

    _mean_name, _covariance_name = "means", "covariances"

    def _moments(self) -> tuple[Array, Array]:
        """Return the fitted means (k, p) and covariances (k, p, p)."""
        raise NotImplementedError

    def _model(self) -> Model:
        """Rebuild the model that was fitted."""
        raise NotImplementedError

    @property
    def _classes(self) -> Array | None:
        return getattr(self, "classes_", None)

    @property
    def _sample(self) -> Sample:
        return Sample(**self._state["sample"])

    @property
    def _point(self) -> Array:
        return Space(*self._sample.shape).pack(*self._moments())

    @property
    def _on_boundary(self) -> bool:
        return False

    def _nan_advice(self) -> str | None:
        """Return what to do about NaN, or None if it stands for a missing value."""
        return "Drop or impute those rows, or use MultiGroupCovariance with missing='ml'."

    def _keep(self, sample: Sample, *, has_means: bool, centered: bool = False) -> Sample:
        """Check the sample against the method, and store it."""
        check_option(self.method, "method", ("ml", "reml"))
        sample = sample._replace(restricted=self.method == "reml" and not centered)
        if sample.restricted and not sample.complete:
            raise ValueError("REML is not defined with missing values here. Use method='ml'.")
        if sample.restricted and sample.scatter[sample.dof < 1e-9].any():
            raise ValueError(
                f"There are {sample.counts.min():g} rows in all, which leaves REML no degrees of "
                "freedom. Weights are frequencies: do not normalise sample_weight to sum to 1."
            )
        if not sample.observed.any(axis=0).all():
            raise self._all_missing(np.asarray(~sample.observed.any(axis=0)))
        self._state.update(sample=sample._asdict(), has_means=has_means, centered=centered)
        return sample

    def _all_missing(self, marks: Array, where: str = "") -> ValueError:
        return ValueError(
            f"Every value of {marked_columns(self._columns, marks)} is missing{where}. Drop it."
        )

    def _in_group(self, group: int) -> str:
        return "" if self._classes is None else f" in group {quote(self._classes[group])}"

    def _singularity(self, among: Array | None = None) -> str:
        sample = self._sample
        if self._state["centered"]:
            about_zero = sample.spread(np.zeros(sample.shape))
            sample = sample._replace(scatter=about_zero, means=0 * sample.means, dof=sample.counts)
        return sample_singularity(sample, self._columns, self._classes, among)

    def _no_maximum(self, among: Array | None = None) -> ValueError:
        return no_maximum(self._singularity(among))

    def _refuse_singular_alternative(self, among: Array | None = None) -> ValueError:
        return ValueError(
            "The test against the unrestricted model is impossible: the sample covariance is "
            f"singular, so that model has no maximum, as {self._singularity(among)}. You can "
            "still test against a larger model that has one."
        )

    def _rows_again(self, X: Any, y: Any, sample_weight: Any) -> Rows:
        """Read the training rows once more, and check that they are the same."""
        table = as_table(register(self, X, reset=False))
        if self._classes is not None and y is None:
            raise ValueError("calibration='robust' needs the group labels too, as y=.")
        y = None if self._classes is None else y
        sample = read_groups(table, y, sample_weight, self._nan_advice()).sample
        if not (
            self._fingerprint.same_data(sample_fingerprint(sample)) and self._has_sample(sample)
        ):
            raise ValueError(OTHER_ROWS)
        return read_rows(table, y, sample_weight, self._nan_advice())

    def _has_sample(self, other: Sample) -> bool:
        """Say whether a sample of the same rows also has the same groups."""
        own = self._sample
        units = np.sqrt(self._fingerprint.scatter.diagonal() / self._fingerprint.n_rows)
        if own.means.shape != other.means.shape or not np.allclose(own.counts, other.counts):
            return False
        return bool(
            (np.abs(own.means - other.means) <= 1e-8 * units + 1e-14 * np.abs(own.means)).all()
        )

    def _by_attribute(self, means: Array, covariances: Array) -> tuple[Array, Array]:
        return (means[0], covariances[0]) if self._classes is None else (means, covariances)

    def standard_errors(self) -> Bunch:
        """Return the large-sample standard errors of the estimates.

        They come from the expected information at the estimate; with missing values, from
        the observed information. Fixed entries have 0, and tied entries share theirs.

        Returns
        -------
        Bunch
            Keyed like the fitted means and covariances, without the underscore, and in
            the same shapes.
        """
        self._check_regular()
        model = self._model()
        errors = Uncertainty(model, self._sample, self._point).standard_errors()
        means, covariances = self._by_attribute(*model.space.unpack(errors))
        return Bunch(**{self._mean_name: means, self._covariance_name: covariances})

    def delta_method(
        self, fun: Callable[[Array, Array], ArrayLike], confidence_level: float = 0.95
    ) -> Bunch:
        """Estimate a smooth function of the parameters, with its standard error.

        Parameters
        ----------
        fun : callable
            ``fun(mean, covariance)`` returns a number or an array. It gets arrays of shapes
            (p,) and (p, p); for groups, (k, p) and (k, p, p) in the order of `classes_`.
        confidence_level : float, default=0.95
            The coverage of the Wald interval.

        Returns
        -------
        Bunch
            ``estimate`` and ``standard_error``, in the shape that `fun` returns;
            ``confidence_interval``, a pair of those; and a ``note``, which says so if the
            fit is on a boundary, where the interval is NaN.
        """
        self._check_regular()
        model, point = self._model(), self._point

        def function(flat: Array) -> ArrayLike:
            return fun(*self._by_attribute(*model.space.unpack(flat.copy())))

        equations = differentiable(
            function, point, model.space.probes(Cholesky(self._moments()[1]))
        )
        errors = Uncertainty(model, self._sample, point).propagate(equations)
        return delta_result(function(point), errors, confidence_level, self._on_boundary)

    def _sample_moments(self) -> tuple[Array, Array]:
        """Return the unrestricted means and covariances, with the fit's divisor."""
        sample, space = self._sample, Space(*self._sample.shape)
        if not sample.complete:
            free = assemble(space, known_means(space, self._state["centered"]))
            return maximum.fit(free, sample, self._stopping, self._point)[:2]
        means = sample.means * (not self._state["centered"])
        return means, sample.covariances(means)

    def _standardized_residuals(self, covariances: Array) -> Array:
        """Return sample `covariances` minus fitted ones over their error; NaN if that is zero."""
        sample, fitted = self._sample, self._moments()[1]
        together = sample.by_group(sample.weights[:, None, None] * outer(sample.observed))
        free = (outer(diagonal(fitted)) + fitted**2) / np.where(together > 0, together, np.nan)
        variances = free - self.standard_errors()[self._covariance_name] ** 2
        # With gaps that difference is only approximate, so the cautious `free` is used.
        variances = (
            np.where(variances > 1e-6 * free, variances, np.nan) if sample.complete else free
        )
        return np.asarray((covariances - fitted) / np.sqrt(variances))

    def _sizes_and_notes(self) -> tuple[dict[str, str], list[str]]:
        sample = self._sample
        sizes = {"Variables": str(self.n_features_in_)}
        if self._classes is not None:
            counts = zip(
                pd.Index(self._classes[:12], tupleize_cols=False),
                sample.by_group(sample.counts),
                strict=False,
            )
            more = f", ... ({len(self._classes)} in all)" * (len(self._classes) > 12)
            sizes["Groups"] = ", ".join(f"{label} ({count:.10g})" for label, count in counts) + more
        if not sample.complete:
            sizes["Missing values"] = f"{sample.counts @ (~sample.observed).sum(axis=1):g}"
        no_means = ["The summary had no mean, so none is estimated."]
        return sizes, [] if self._state["has_means"] else no_means
