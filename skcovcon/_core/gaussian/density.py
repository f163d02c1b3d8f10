"""The Gaussian deviance of scatter matrices and of rows."""

import numpy as np

from ..linalg import Array, Cholesky, inner

LOG_TWO_PI = float(np.log(2 * np.pi))


def deviance(cholesky: Cholesky, scatter: Array, weights: Array) -> Array:
    """Return minus twice the log-likelihood of each scatter matrix, without ``log(2 pi)``."""
    return np.asarray(weights * cholesky.log_determinant + inner(cholesky.precision, scatter))


def log_likelihood(total_deviance: float, n_values: float) -> float:
    """Turn the deviance of `n_values` scalar observations into a log-likelihood."""
    return float(-(total_deviance + n_values * LOG_TWO_PI) / 2)


def divergence(fitted: Array, free: Array, weights: Array) -> Array:
    """Return the likelihood ratio statistic of `fitted` against `free`, summed over groups."""
    ratios = np.linalg.eigvalsh(Cholesky(fitted).whiten(free))
    return np.asarray((weights * (ratios - 1 - np.log(ratios)).sum(axis=-1)).sum(axis=-1))


def row_deviances(rows: Array, means: Array, covariances: Array) -> Array:
    """Return the (n, k) deviance of each row under each group; NaN is a gap."""
    observed = ~np.isnan(rows)
    patterns = observed[:1] if observed.all() else np.unique(observed, axis=0)
    deviances = np.empty((len(rows), len(means)))
    for pattern in patterns:
        members = (observed == pattern).all(axis=1)
        values, cholesky = (
            rows[members][:, pattern],
            Cholesky(covariances[:, pattern][..., pattern]),
        )
        for group, mean in enumerate(means[:, pattern]):
            whitened = (values - mean) @ cholesky.whitener[group].T
            deviances[members, group] = cholesky.log_determinant[group] + (whitened**2).sum(axis=1)
    return deviances
