"""Several groups whose means and covariances obey equality constraints."""

from typing import Any

from sklearn.utils import Tags

from .._core.outcome import Stopping
from .._input.parameters import check_option
from ..constraints._compile import Constraints, as_list, may_involve_means
from ..constraints._params import ConstraintsMixin
from .fits.constrained import CovarianceFit, fit_constrained
from .fits.data import GroupData
from .grouped import GroupEstimator
from .hypothesis import HypothesisMixin


class MultiGroupCovariance(HypothesisMixin, ConstraintsMixin, GroupEstimator[CovarianceFit]):
    """Maximum-likelihood means and covariances of groups under any equality constraints.

    Parameters
    ----------
    constraints : Constraint, str, list of those, or None, default=None
        The hypothesis; see `skcovcon.constraints`. A pattern or block constraint holds in
        each group, with that group's own parameters.
    method : {"ml", "reml"}, default="ml"
        "ml" divides by n. "reml" divides by the residual degrees of freedom, and is
        refused if a constraint involves the means or a value is missing.
    missing : {"raise", "ml"}, default="raise"
        With "ml", NaN marks a value that is missing at random, and the likelihood is that
        of the observed values.
    tol : float, default=1e-8
        The fit stops when the next step would change the parameters by less than this,
        relative to the covariances.
    max_iter : int, default=500
        The most iterations from any one start.
    verbose : bool, default=False
        Whether to print each iteration.

    Attributes
    ----------
    classes_ : ndarray of shape (k,)
        The sorted labels.
    means_ : ndarray of shape (k, p)
        The mean of each group.
    covariances_ : ndarray of shape (k, p, p)
        The covariance of each group.
    log_likelihood_ : float
        The total log-likelihood, with constants; under REML the restricted one.
    n_parameters_ : int
        The number of free parameters, those of the means included.
    aic_, bic_ : float
        Information criteria; smaller is better.
    n_iter_ : int
        The number of iterations.
    converged_ : bool
        Whether the optimality conditions hold to `tol`.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if they had any.

    See Also
    --------
    ProportionalCovariance : The fast special case of proportional covariances.
    OrderedCovariance : Groups under inequality constraints.

    Examples
    --------
    >>> from skcovcon import MultiGroupCovariance
    >>> from skcovcon.datasets import load_electricity
    >>> moments = load_electricity().moments
    >>> equal = MultiGroupCovariance("equal_covariances").fit_moments(moments)
    >>> larger = MultiGroupCovariance("proportional_covariances").fit_moments(moments)
    >>> result = equal.test(against=larger, n_resamples=99)
    >>> result.df, result.pvalue < 0.05
    (1, True)
    """

    _fit_type = CovarianceFit

    def __init__(
        self,
        constraints: Constraints = None,
        *,
        method: str = "ml",
        missing: str = "raise",
        tol: float = 1e-8,
        max_iter: int = 500,
        verbose: bool = False,
    ) -> None:
        self.constraints = constraints
        self.method = method
        self.missing = missing
        self.tol = tol
        self.max_iter = max_iter
        self.verbose = verbose

    def _missing(self) -> str:
        check_option(self.missing, "missing", ("raise", "ml"))
        return self.missing

    def _has_free_means(self) -> bool:
        return not any(map(may_involve_means, as_list(self.constraints)))

    def _solve(self, data: GroupData, stopping: Stopping, y: Any) -> CovarianceFit:
        return fit_constrained(self.constraints, data, self.method, stopping)

    def __sklearn_tags__(self) -> Tags:
        """Allow NaN if it stands for a missing value."""
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "ml"
        return tags
