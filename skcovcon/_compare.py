"""Fitted models side by side."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ._base import LikelihoodEstimator, fit_of
from ._input.alerts import quote


def compare(models: Mapping[str, LikelihoodEstimator[Any]]) -> pd.DataFrame:
    """Tabulate the fit of several models of the same data, nested or not.

    Parameters
    ----------
    models : dict of str to fitted estimator
        Any of the likelihood estimators. They must share their data and either all
        use ML, or all use REML with the same mean model.

    Returns
    -------
    DataFrame of shape (n_models, 4)
        The columns ``log_likelihood``, ``n_parameters``, ``aic`` and ``bic``, in the
        order of `models`.

    Examples
    --------
    >>> from skcovcon import MultiGroupCovariance, compare
    >>> from skcovcon.datasets import load_electricity
    >>> moments = load_electricity().moments
    >>> names = ["equal_covariances", "proportional_covariances"]
    >>> table = compare({name: MultiGroupCovariance(name).fit_moments(moments) for name in names})
    >>> table["aic"].idxmin()
    'proportional_covariances'
    """
    if not isinstance(models, Mapping) or not models:
        raise ValueError("compare takes a dict of fitted models, like {'toeplitz': model}.")
    records = {}
    for name, model in models.items():
        if not isinstance(model, LikelihoodEstimator):
            raise ValueError(
                f"{quote(name)} is a {type(model).__name__}, which maximises no likelihood here."
            )
        record = records[name] = fit_of(model).record
        if record.degenerate or not record.verdict.converged:
            raise ValueError(f"{quote(name)} did not reach a maximum, so it cannot be compared.")
        first = next(iter(records))
        records[first].fingerprint.check_comparable(
            record.fingerprint, f"{quote(first)} and {quote(name)}"
        )
    columns = ["log_likelihood", "n_parameters", "aic", "bic"]
    rows = [[getattr(record, column) for column in columns] for record in records.values()]
    return pd.DataFrame(rows, pd.Index(list(models), name="model", tupleize_cols=False), columns)
