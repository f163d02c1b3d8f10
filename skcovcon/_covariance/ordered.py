"""Groups whose covariance matrices obey a Löwner order."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from .._core.constrained.model import Model, Restriction, Space, assemble
from .._core.constrained.structures import Ties
from .._core.gaussian import Likelihood, Sample
from .._core.linalg import Array, is_singular
from .._core.outcome import NoMaximumError, Stopping
from .._core.special.isotonic import Order, fit_isotonic
from .._inference.calibration import Hypothesis, Request, calibrate
from .._inference.fingerprint import sample_fingerprint
from .._inference.resampling import Simulator
from .._inference.result import TestResult
from .._input.alerts import quote
from .._input.labels import positions, read_order
from .._input.parameters import check_option
from .._input.table import header
from . import constraint_tests as tests
from .grouped import GroupEstimator
from .order_tests import order_statistic


class OrderedCovariance(GroupEstimator):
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

    def _note_labels(self, y: Any) -> None:
        columns = header(y)
        kind = columns.dtypes.iloc[0] if isinstance(columns, pd.DataFrame) else None
        if isinstance(kind, pd.CategoricalDtype) and kind.ordered:
            self._state["categories"] = np.asarray(kind.categories)

    @property
    def _order(self) -> Order:
        return Order(len(self.classes_), self._state["pairs"])

    def _solve(self, sample: Sample, stopping: Stopping) -> tuple[Array, Array]:
        if self.order is None:
            chain = positions(self._state.get("categories", self.classes_), self.classes_)
            if (chain >= 0).sum() < len(self.classes_):
                raise ValueError("The order of y's categories is not known. Pass it as order=.")
            self._state["pairs"] = np.array(list(pairwise(chain[chain >= 0])), dtype=int).reshape(
                -1, 2
            )
        else:
            self._state["pairs"] = read_order(self.order, self.classes_)
        order, p = self._order, sample.shape[1]
        empty = order.pool(sample.weights)[order.nodes] == 0
        if empty.any():
            raise self._no_maximum(np.flatnonzero(empty))
        try:
            fit = fit_isotonic(sample.scatter, sample.weights, order, stopping)
        except NoMaximumError:
            raise self._no_maximum(np.flatnonzero(order.depths[order.nodes] == 0)) from None
        self._state["on_boundary"] = bool((fit.ranks < p).any())
        deviance = Likelihood(sample, sample.means, fit.matrices).deviance
        n_parameters = sample.means.size + order.n_nodes * p * (p + 1) // 2
        self._record(
            sample.log_likelihood(deviance),
            n_parameters,
            fit.verdict,
            sample_fingerprint(sample),
        )
        return sample.means, fit.matrices

    @property
    def _on_boundary(self) -> bool:
        return bool(self._state["on_boundary"])

    def _model(self) -> Model:
        space = Space(*self._sample.shape)
        return assemble(
            space, [Restriction("the cycles", "covariance", Ties(space.pairs()[self._order.nodes]))]
        )

    def _order_in_words(self) -> str:
        pairs = self.classes_[self._state["pairs"]]
        return ", ".join(f"{quote(low)} <= {quote(high)}" for low, high in pairs) or "of no pair"

    def _describe(self) -> tuple[str, dict[str, str], list[str]]:
        return (
            f"groups with covariances in the order {self._order_in_words()}",
            *self._sizes_and_notes(),
        )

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
        request = Request(statistic, calibration, n_resamples, random_state, n_jobs)
        request.check(X, boundary=True)
        check_option(null, "null", ("ordered", "equal"))
        self._check_testable()
        sample, order = self._sample, self._order
        if (null == "ordered" or calibration == "robust") and is_singular(sample.scatter).any():
            raise self._refuse_singular_alternative()
        (k, p), compute = sample.shape, order_statistic(null, order, sample.weights, self._stopping)
        equal = np.tile(sample.scatter.sum(axis=0) / sample.weights.sum(), (k, 1, 1))

        def robust() -> Simulator:
            free = sample.means, sample.scatter / sample.counts[:, None, None]
            resample = tests.row_resampler(
                self._rows_again(X, y, None), sample, free, (sample.means, equal)
            )
            return tests.stacked_resampling(compute, resample, equal.size)

        words = f"the order {self._order_in_words()}"
        n_matrices = order.n_nodes - 1 if null == "equal" else k - order.n_separate
        hypothesis = Hypothesis(
            f"equal covariances against {words}"
            if null == "equal"
            else f"{words} against the unrestricted model",
            float(compute(sample.scatter)),
            n_matrices * p * (p + 1) // 2,
            "the law of this statistic on the boundary has no closed form",
            None,
            lambda: tests.stacked_bootstrap(compute, sample, equal),
            robust,
        )
        return calibrate(hypothesis, request)
