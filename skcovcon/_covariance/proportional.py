"""Groups whose covariance matrices are multiples of one another."""

import numpy as np
from sklearn.utils import Bunch

from .._core.gaussian import Likelihood, Sample
from .._core.linalg import Array, diagonal
from .._core.outcome import NoMaximumError, Stopping
from .._core.special.proportional import fit_proportional, proportional_variances
from .._inference.fingerprint import sample_fingerprint
from .._inference.summary import Estimates
from ..constraints import ProportionalCovariances
from .grouped import GroupEstimator
from .hypothesis import HypothesisEstimator


class ProportionalCovariance(GroupEstimator, HypothesisEstimator):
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

    def __init__(
        self, method: str = "reml", *, tol: float = 1e-8, max_iter: int = 500, verbose: bool = False
    ) -> None:
        self.method = method
        self.tol = tol
        self.max_iter = max_iter
        self.verbose = verbose

    def _solve(self, sample: Sample, stopping: Stopping) -> tuple[Array, Array]:
        try:
            fit = fit_proportional(sample.scatter, sample.weights, stopping)
        except NoMaximumError:
            raise self._no_maximum() from None
        self._state["constraints"] = [ProportionalCovariances()]
        self.scales_, self.covariance_ = fit.scales, fit.covariances[0].copy()
        (k, p), deviance = sample.shape, Likelihood(sample, sample.means, fit.covariances).deviance
        n_parameters = k * p + p * (p + 1) // 2 + k - 1
        self._record(
            sample.log_likelihood(deviance),
            n_parameters,
            fit.verdict,
            sample_fingerprint(sample),
        )
        return sample.means, fit.covariances

    def standard_errors(self) -> Bunch:
        """Return the large-sample standard errors of the estimates, in closed form.

        Returns
        -------
        Bunch
            ``scales`` (k,), ``covariance`` (p, p), ``means`` (k, p) and ``covariances``
            (k, p, p).
        """
        self._check_regular()
        sample = self._sample
        scales, covariances = proportional_variances(
            self.scales_, self.covariances_, sample.weights
        )
        return Bunch(
            scales=np.sqrt(scales),
            covariance=np.sqrt(covariances[0]),
            means=np.sqrt(diagonal(self.covariances_) / sample.counts[:, None]),
            covariances=np.sqrt(covariances),
        )

    def _estimates(self) -> dict[str, Estimates]:
        estimates = super()._estimates()
        return {
            "scales": Estimates(self.scales_, estimates["means"].axes[:1], stacked=True),
            "covariance": Estimates(self.covariance_, [self._variables] * 2, symmetric=True),
            **estimates,
        }

    def _describe(self) -> tuple[str, dict[str, str], list[str]]:
        return "groups with proportional covariance matrices", *self._sizes_and_notes()
