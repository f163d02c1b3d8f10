"""The Gaussian classifier."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from sklearn.covariance import EmpiricalCovariance
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis, QuadraticDiscriminantAnalysis

from skcovcon import (
    MultiGroupCovariance,
    OrderedCovariance,
    StructuredDiscriminantAnalysis,
    datasets,
)


@pytest.mark.parametrize(
    ("constraints", "theirs"),
    [
        ("equal_covariances", LinearDiscriminantAnalysis(solver="lsqr")),
        (
            None,
            QuadraticDiscriminantAnalysis(
                solver="eigen", covariance_estimator=EmpiricalCovariance()
            ),
        ),
    ],
)
def test_reproduces_lda_and_qda(constraints, theirs):
    X, y = datasets.make_proportional([20, 35, 50])
    ours = StructuredDiscriminantAnalysis(MultiGroupCovariance(constraints)).fit(X, y)
    assert_allclose(ours.predict_proba(X), theirs.fit(X, y).predict_proba(X), atol=1e-10)


def test_priors_and_gaps_follow_bayes_rule():
    X, y = datasets.make_proportional()
    X.iloc[::4, 0] = np.nan
    model = StructuredDiscriminantAnalysis(
        MultiGroupCovariance(missing="ml"), priors=[0.7, 0.2, 0.1]
    ).fit(X, y)
    moments = zip(model.estimator_.means_, model.estimator_.covariances_, strict=True)
    joint = np.log(model.priors) + np.transpose(
        [stats.multivariate_normal(m[1:], s[1:, 1:]).logpdf(X.iloc[::4, 1:]) for m, s in moments]
    )
    assert_allclose(model.predict_log_proba(X)[::4], special.log_softmax(joint, axis=1))
    with pytest.raises(ValueError, match="priors must be 3"):
        model.set_params(priors=[0.5, 0.5]).fit(X, y)


def test_log_probabilities_stay_finite_far_from_the_data():
    X, y = datasets.make_proportional()
    logs = StructuredDiscriminantAnalysis(OrderedCovariance()).fit(X, y).predict_log_proba(X * 1e4)
    assert np.isfinite(logs).all()
    assert logs.min() < -1e6
