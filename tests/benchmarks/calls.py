"""Calls that are timed on the first release too, so this module uses nothing that it lacks.

A `functools.partial` of one of these, with plain arguments, can be sent to either version.
"""

import skcovcon


def fit(estimator, first_argument, *data, **options):
    return getattr(skcovcon, estimator)(first_argument, **options).fit(*data)


def zeros(pairs, X):
    return skcovcon.ConstrainedCovariance(skcovcon.constraints.Zeros(pairs)).fit(X)
