"""Flury's ladder of ever weaker relations between the groups' covariances."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import pandas as pd

from ._compare import compare
from ._covariance.multigroup import MultiGroupCovariance
from .constraints import CommonPrincipalComponents
from .constraints._compile import Constraints


def flury_hierarchy(
    X: Any,
    y: Any = None,
    calibration: str = "auto",
    *,
    method: str = "reml",
    missing: str = "raise",
    n_resamples: int = 999,
    random_state: Any = 0,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Fit each rung from equal to unrelated covariances, and test it against the next.

    The rungs are ``"equal"``, ``"proportional"``, ``"common components"``, then ``"2 common"``
    and the like, from p - 2 shared principal components down to 1, and ``"unrelated"``.

    Parameters
    ----------
    X : array-like of shape (n_samples, p), or dict of label to Moments
        The rows, or each group's summary.
    y : array-like of shape (n_samples,), default=None
        The rows' group labels.
    calibration : {"auto", "bootstrap", "chi2", "robust"}, default="auto"
        How the p-values are found; see `MultiGroupCovariance.test`. "robust" needs rows.
    method : {"reml", "ml"}, default="reml"
        REML weights a group by its degrees of freedom, as Flury does.
    missing : {"raise", "ml"}, default="raise"
        Whether NaN is an error, or a value that is missing at random.
    n_resamples : int, default=999
        The number of draws for each resampled test.
    random_state : int, Generator, RandomState or None, default=0
        The seed of the draws.
    n_jobs : int, default=None
        The number of joblib workers. It does not change the result.

    Returns
    -------
    DataFrame of shape (n_rungs, 8)
        The columns of `compare`, then the ``statistic``, ``df``, ``pvalue`` and ``calibration``
        of the likelihood ratio test against the next rung. The last rung has no test.

    References
    ----------
    Flury, B. (1988). Common Principal Components and Related Multivariate Models. Wiley.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from skcovcon import flury_hierarchy
    >>> table = flury_hierarchy(*load_iris(return_X_y=True), n_resamples=19)
    >>> list(table.index)
    ['equal', 'proportional', 'common components', '2 common', '1 common', 'unrelated']
    >>> table["aic"].idxmin()
    'unrelated'
    """
    summarized = isinstance(X, Mapping) and y is None
    if summarized and calibration == "robust":
        raise ValueError("calibration='robust' resamples the rows, so it cannot use Moments.")

    def fitted(constraints: Constraints) -> MultiGroupCovariance:
        model = MultiGroupCovariance(constraints, method=method, missing=missing)
        return model.fit_moments(X) if summarized else model.fit(X, y)

    unrelated = fitted(None)
    p = unrelated.n_features_in_
    if len(unrelated.classes_) < 2 or p < 2:
        raise ValueError("Flury's hierarchy needs at least two groups and two variables.")
    rungs: dict[str, Constraints] = {
        "equal": "equal_covariances",
        "proportional": "proportional_covariances",
        "common components": CommonPrincipalComponents(),
    }
    rungs |= {f"{each} common": CommonPrincipalComponents(each) for each in range(p - 2, 0, -1)}
    models = {name: fitted(each) for name, each in rungs.items()} | {"unrelated": unrelated}
    table, rows = compare(models), {"X": X, "y": y} if calibration == "robust" else {}
    results = [
        smaller.test("lr", calibration, larger, n_resamples, random_state, n_jobs, **rows)
        for smaller, larger in pairwise(models.values())
    ]
    columns = ["statistic", "df", "pvalue", "calibration"]
    tests = [[getattr(result, column) for column in columns] for result in results]
    return table.join(pd.DataFrame(tests, table.index[:-1], columns))
