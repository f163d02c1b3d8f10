"""One population whose mean and covariance obey equality constraints."""

from typing import Any, Self

from numpy.typing import ArrayLike
from sklearn.utils import Tags

from .._base import LikelihoodEstimator, all_or_nothing
from .._core.outcome import Stopping
from .._input.groups import Grouped, read_groups
from .._input.moments import Moments, read_summaries
from .._input.parameters import check_option
from .._input.table import register
from ..constraints._compile import Constraints
from ..constraints._params import ConstraintsMixin
from .fits.constrained import CovarianceFit, fit_constrained
from .fits.data import GroupData, nan_advice
from .hypothesis import HypothesisMixin
from .population import PopulationMixin


class ConstrainedCovariance(
    PopulationMixin, HypothesisMixin, ConstraintsMixin, LikelihoodEstimator[CovarianceFit]
):
    """Maximum-likelihood mean and covariance under any equality constraints.

    This is the estimator of Strydom and Crowther, with a solver that needs no starting
    values or derivatives. With no constraint it is the sample covariance.

    Parameters
    ----------
    constraints : Constraint, str, list of those, or None, default=None
        The hypothesis; see `skcovcon.constraints`. All in a list hold at once.
    method : {"ml", "reml"}, default="ml"
        "ml" divides by n. "reml" divides by the residual degrees of freedom, and is
        refused if a constraint involves the mean or a value is missing.
    assume_centered : bool, default=False
        If True, the mean is known to be zero.
    missing : {"raise", "ml"}, default="raise"
        With "ml", NaN marks a value that is missing at random, and the likelihood is that
        of the observed values. Rows with no values at all are not counted.
    tol : float, default=1e-8
        The fit stops when the next step would change the parameters by less than this,
        relative to the covariance.
    max_iter : int, default=500
        The most iterations from any one start.
    verbose : bool, default=False
        Whether to print each iteration.

    Attributes
    ----------
    location_ : ndarray of shape (p,)
        The mean.
    covariance_ : ndarray of shape (p, p)
        The covariance.
    precision_ : ndarray of shape (p, p)
        Its inverse.
    log_likelihood_ : float
        The total log-likelihood, with constants; under REML the restricted one. With no
        constraint and singular data it is infinite, and a warning says so.
    n_parameters_ : int
        The number of free parameters, those of the mean included.
    aic_, bic_ : float
        Information criteria; smaller is better.
    n_iter_ : int
        The number of iterations.
    converged_ : bool
        Whether the optimality conditions hold to `tol`.
    n_features_in_ : int
        The number of variables, p.
    feature_names_in_ : ndarray of shape (p,)
        Their names, if they had any.

    See Also
    --------
    MultiGroupCovariance : The same for several groups.
    StructuredShrinkage : A compromise between a constrained fit and the sample.

    Examples
    --------
    >>> from skcovcon import ConstrainedCovariance
    >>> from skcovcon.constraints import EqualBlocks
    >>> from skcovcon.datasets import load_bioequivalence
    >>> study = load_bioequivalence()
    >>> model = ConstrainedCovariance(EqualBlocks(study.blocks)).fit_moments(study.moments)
    >>> result = model.test(n_resamples=99)
    >>> round(result.statistic, 3), result.df, result.pvalue > 0.05
    (2.088, 3, True)
    """

    _fit_type = CovarianceFit
    _needs_y = False

    def __init__(
        self,
        constraints: Constraints = None,
        *,
        method: str = "ml",
        assume_centered: bool = False,
        missing: str = "raise",
        tol: float = 1e-8,
        max_iter: int = 500,
        verbose: bool = False,
    ) -> None:
        self.constraints = constraints
        self.method = method
        self.assume_centered = assume_centered
        self.missing = missing
        self.tol = tol
        self.max_iter = max_iter
        self.verbose = verbose

    def fit(self, X: ArrayLike, y: Any = None, sample_weight: ArrayLike | None = None) -> Self:
        """Fit to rows.

        Parameters
        ----------
        X : array-like, DataFrame or Dask collection of shape (n_samples, p)
            The rows.
        y : None
            Ignored.
        sample_weight : array-like of shape (n_samples,), default=None
            Frequency weights: a weight of 2 counts a row twice.

        Returns
        -------
        self
            The fitted estimator.
        """
        with all_or_nothing(self):
            stopping = self._begin()
            rows = read_groups(
                register(self, X, reset=True),
                None,
                sample_weight,
                nan_advice(self.missing),
                kurtosis=True,
            )
            self._fit_sample(rows, stopping, has_means=True)
        return self

    def fit_moments(self, moments: Moments) -> Self:
        """Fit to a summary of rows.

        Parameters
        ----------
        moments : Moments
            The sample covariance, the number of rows and perhaps the mean.

        Returns
        -------
        self
            The fitted estimator.
        """
        with all_or_nothing(self):
            stopping = self._begin()
            summary, names, has_means = read_summaries({0: moments})
            self._register_names(names, summary.sample.shape[1])
            self._fit_sample(summary, stopping, has_means=has_means)
        return self

    def _begin(self) -> Stopping:
        check_option(self.assume_centered, "assume_centered", (False, True))
        check_option(self.missing, "missing", ("raise", "ml"))
        return super()._begin()

    def _fit_sample(self, read: Grouped, stopping: Stopping, *, has_means: bool) -> None:
        data = GroupData.checked(
            self.method,
            read,
            names=self._labels,
            classes=None,
            missing=self.missing,
            has_means=has_means,
            centered=bool(self.assume_centered),
        )
        fit = fit_constrained(self.constraints, data, self.method, stopping)
        self._hold(fit)
        self._store(fit.means[0], fit.covariances[0], singular=bool(fit.record.degenerate))

    def _new_rows(self, X: Any) -> Any:
        rows = super()._new_rows(X)
        self._fit.data.warn_if_no_means()
        return rows

    def _nan_advice(self) -> str | None:
        return nan_advice(self._fit.data.missing)

    def __sklearn_tags__(self) -> Tags:
        """Allow NaN if it stands for a missing value."""
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "ml"
        return tags
