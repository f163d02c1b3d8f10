"""Groups whose covariance matrices are multiples of one another."""

from typing import Any

from .._core.outcome import Stopping
from .fits.data import GroupData
from .fits.proportional import ProportionalCovarianceFit, fit_proportional
from .grouped import GroupEstimator
from .hypothesis import HypothesisMixin


class ProportionalCovariance(HypothesisMixin, GroupEstimator[ProportionalCovarianceFit]):
    """Covariance matrices that differ between groups only by a scale: Federer's model.

    Parameters
    ----------
    method : {"reml", "ml"}, default="reml"
        "reml" weights each group by n - 1, as Federer does, and "ml" by n.
    tol : float, default=1e-8
        The fit stops when the ratios of the scales change by less than this share.
    max_iter : int, default=500
        The most iterations.
    verbose : bool, default=False
        Whether to print each iteration.

    Attributes
    ----------
    scales_ : ndarray of shape (k,)
        Each group's covariance as a multiple of the first group's.
    covariance_ : ndarray of shape (p, p)
        The first group's covariance.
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
    MultiGroupCovariance : Proportionality with further constraints, or missing values.

    Examples
    --------
    >>> from skcovcon import ProportionalCovariance
    >>> from skcovcon.datasets import make_proportional
    >>> X, y = make_proportional(scales=(1, 4), n_samples=500, random_state=0)
    >>> model = ProportionalCovariance().fit(X, y)
    >>> model.scales_.round()
    array([1., 4.])
    """

    _fit_type = ProportionalCovarianceFit

    def __init__(
        self, method: str = "reml", *, tol: float = 1e-8, max_iter: int = 500, verbose: bool = False
    ) -> None:
        self.method = method
        self.tol = tol
        self.max_iter = max_iter
        self.verbose = verbose

    def _solve(self, data: GroupData, stopping: Stopping, y: Any) -> ProportionalCovarianceFit:
        fit = fit_proportional(data, self.method, stopping)
        self.scales_, self.covariance_ = fit.scales, fit.covariances[0].copy()
        return fit
