"""Calls that are timed on the first release too, so this module uses nothing that it lacks.

A `functools.partial` of one of these, with plain arguments, can be sent to either version.
"""

from functools import partial

import skcovcon


def fit(estimator, first_argument, *data, **options):
    return getattr(skcovcon, estimator)(first_argument, **options).fit(*data)


def zeros(pairs, X):
    return skcovcon.ConstrainedCovariance(skcovcon.constraints.Zeros(pairs)).fit(X)


def default_test(estimator, first_argument, data, *terms, larger=None, **options):
    """Fit, and return its `test` with all the arguments that it needs."""
    model = fit(estimator, first_argument, *data, **options)
    arguments = {} if larger is None else {"against": fit(estimator, larger, *data, **options)}
    return partial(model.test, *terms, **arguments)


def determinant_law(mean, covariance):
    return covariance[0, 0] * covariance[2, 2] - covariance[1, 1] ** 2
