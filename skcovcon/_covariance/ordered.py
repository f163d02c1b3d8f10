"""Groups whose covariance matrices obey a Löwner order."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from .._base import fit_of
from .._core.linalg import Array
from .._core.outcome import Stopping
from .._inference.calibration import Request, run_test
from .._inference.result import TestResult
from .._input.groups import Rows
from .._input.labels import declared_order, positions, read_order, warn_if_misordered
from .._input.parameters import check_option
from .._input.table import as_column, as_table, header, is_dask, register
from .fits.data import GroupData
from .fits.ordered import OrderedCovarianceFit, fit_ordered
from .grouped import GroupEstimator


class OrderedCovariance(GroupEstimator[OrderedCovarianceFit]):
    """Covariance matrices of groups under a partial Löwner order.

    One matrix is below another if their difference is positive semidefinite: every linear
    combination of the variables then varies at least as much in the second group.

    Parameters
    ----------
    order : list of (label, label), default=None
        Pairs of (smaller, larger) groups. Groups on a cycle are equal. None is the chain
        of the sorted labels; for an ordered pandas categorical, of its categories.
    method : {"reml", "ml"}, default="reml"
        "reml" weights each group by n - 1, and "ml" by n.
    tol : float, default=1e-10
        The duality gap at which to stop: the most that the deviance could still fall, per
        variable and degree of freedom of the smallest group.
    max_iter : int, default=10000
        The most cycles over the pairs.
    verbose : bool, default=False
        Whether to print each cycle.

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
    lowner_isotonic : The same fit for bare matrices, and its least-squares relative.

    Examples
    --------
    >>> from skcovcon import OrderedCovariance
    >>> from skcovcon.datasets import load_electricity
    >>> model = OrderedCovariance([("without", "with")]).fit_moments(load_electricity().moments)
    >>> model.test(null="equal").pvalue < 0.05
    True
    """

    _fit_type = OrderedCovarianceFit

    def __init__(
        self,
        order: Sequence[tuple[Any, Any]] | None = None,
        *,
        method: str = "reml",
        tol: float = 1e-10,
        max_iter: int = 10_000,
        verbose: bool = False,
    ) -> None:
        self.order = order
        self.method = method
        self.tol = tol
        self.max_iter = max_iter
        self.verbose = verbose

    def _solve(self, data: GroupData, stopping: Stopping, y: Any) -> OrderedCovarianceFit:
        classes = np.asarray(data.classes)
        pairs = _chain(classes, y) if self.order is None else read_order(self.order, classes)
        return fit_ordered(pairs, data, self.method, stopping)

    def test(
        self,
        null: str = "ordered",
        statistic: str = "lr",
        calibration: str = "auto",
        n_resamples: int = 999,
        random_state: Any = 0,
        n_jobs: int | None = None,
        *,
        X: Any = None,
        y: Any = None,
    ) -> TestResult:
        """Test that the order holds, or that the covariances are all equal.

        Both statistics are simulated with all covariances equal, which for "ordered" is
        the least favourable case. Chi-square does not apply, and is refused.

        Parameters
        ----------
        null : {"ordered", "equal"}, default="ordered"
            "ordered" is tested against no restriction, and "equal" against the order.
        statistic : {"lr"}, default="lr"
            The likelihood ratio.
        calibration : {"auto", "bootstrap", "robust"}, default="auto"
            "auto" is the bootstrap. "robust" does not assume normality.
        n_resamples : int, default=999
            The number of draws.
        random_state : int, Generator, RandomState or None, default=0
            The seed of the draws.
        n_jobs : int, default=None
            The number of joblib workers. It does not change the result.
        X : array-like of shape (n_samples, p), default=None
            The training rows, for "robust" only.
        y : array-like of shape (n_samples,), default=None
            Their group labels.

        Returns
        -------
        TestResult
            With ``statistic``, ``pvalue`` and ``calibration``. Its ``df`` counts the
            parameters involved, and sets no chi-square law.
        """
        check_option(null, "null", ("ordered", "equal"))
        fit = fit_of(self)

        def rows() -> Rows:
            return fit.data.rows_again(as_table(register(self, X, reset=False)), y, None)

        request = Request(statistic, calibration, n_resamples, random_state, n_jobs, X)
        return run_test(fit, request, lambda: fit.hypothesis(null, rows), boundary=True)


def _chain(classes: Array, y: Any) -> Array:
    """Return the pairs of successive groups: in the order of y's categories, or else sorted."""
    declared = None if y is None else declared_order(as_column(header(y), "y"))
    if declared is not None and is_dask(y) and not len(declared):  # Only its rows have them.
        declared = declared_order(as_column(y.head(1, npartitions=-1), "y"))
    if declared is None and classes.dtype.kind in "OU":
        warn_if_misordered(classes, "The groups are ordered as sorted text; pass order= if wrong.")
    chain = positions(classes if declared is None else declared, classes)
    if (chain >= 0).sum() < len(classes):
        raise ValueError("The order of y's categories is not known. Pass it as order=.")
    return np.array(list(pairwise(chain[chain >= 0])), dtype=int).reshape(-1, 2)
