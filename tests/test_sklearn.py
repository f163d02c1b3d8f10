"""Living in scikit-learn: its checks, pipelines, searches and metadata routing."""

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    parametrize_with_checks,
)

import skcovcon
from skcovcon import ConstrainedCovariance, ExchangeableGLM, datasets
from skcovcon.constraints import Banded

ESTIMATORS = [
    skcovcon.ConstrainedCovariance(),
    skcovcon.MultiGroupCovariance(),
    skcovcon.ProportionalCovariance(),
    skcovcon.OrderedCovariance(),
    skcovcon.LownerOrderedREML(),
    skcovcon.ExchangeableGLM(),
    skcovcon.StructuredShrinkage(),
    skcovcon.StructuredDiscriminantAnalysis(),
    skcovcon.RepeatedMeasuresGLM(),
]
VARIANTS = [
    ConstrainedCovariance("compound_symmetry"),
    ConstrainedCovariance("ar1", missing="ml"),
    skcovcon.LownerOrderedREML(missing="ml"),
    skcovcon.MultiGroupCovariance("equal_covariances"),
    skcovcon.LownerOrderedREML(method="ml"),
    ExchangeableGLM(method="reml"),
    skcovcon.RepeatedMeasuresGLM("ar1", method="ml", missing="ml"),
]
# The checks feed singular data, exact fits and no cluster id.
expected_warnings = pytest.mark.filterwarnings(
    "ignore:The likelihood has no maximum",
    "ignore:The held-out likelihood grows",
    "ignore:No cluster id was given",
    "ignore:No subject id was given",
    "ignore:The predictors are collinear",
)


@expected_warnings
@parametrize_with_checks(ESTIMATORS + VARIANTS)
def test_common_checks(estimator, check):
    check(estimator)


@expected_warnings
@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
def test_feature_names(estimator):
    check_dataframe_column_names_consistency(type(estimator).__name__, estimator)


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("estimator", [*ESTIMATORS[:5], *ESTIMATORS[6:8]], ids=repr)
def test_pipeline_scores_match_a_manual_loop(estimator, routing):
    X, y = datasets.make_proportional(40)
    folds = KFold(3, shuffle=True, random_state=0)
    expected = []
    for train, test in folds.split(X):
        scaler = StandardScaler().fit(X.iloc[train])
        model = clone(estimator).fit(scaler.transform(X.iloc[train]), y[train])
        expected.append(model.score(scaler.transform(X.iloc[test]), y[test]))
    with sklearn.config_context(enable_metadata_routing=routing):
        pipeline = make_pipeline(StandardScaler(), estimator)
        assert_allclose(cross_val_score(pipeline, X, y, cv=folds, error_score="raise"), expected)


@pytest.mark.parametrize("estimator", ESTIMATORS[:5], ids=repr)
def test_grid_search_over_the_method(estimator):
    X, y = datasets.make_proportional(40)
    folds = KFold(3, shuffle=True, random_state=0)
    search = GridSearchCV(estimator, {"method": ["ml", "reml"]}, cv=folds, error_score="raise")
    first, second = search.fit(X, y).cv_results_["mean_test_score"]
    assert first != second
    assert first == pytest.approx(second, rel=0.01)


def test_grid_search_reaches_into_a_constraint(rng):
    noise = rng.standard_normal((400, 10))
    moving_average = noise[:, 2:] + noise[:, 1:-1] + noise[:, :-2]
    search = GridSearchCV(ConstrainedCovariance(Banded(0)), {"constraints__bandwidth": range(6)})
    assert search.fit(moving_average).best_params_ == {"constraints__bandwidth": 2}
    listed = ConstrainedCovariance(["toeplitz", Banded(0)])
    search = GridSearchCV(listed, {"constraints__1__bandwidth": range(3)}).fit(moving_average)
    assert search.best_estimator_.get_params()["constraints__1__bandwidth"] == 2


@pytest.mark.parametrize("way", ["column", "routing"])
def test_cluster_id_reaches_the_regressor(way):
    X, y = datasets.make_exchangeable(30, correlation=0.8)
    clusters, folds = X["cluster"], GroupKFold(3)
    expected = [
        ExchangeableGLM("cluster")
        .fit(X.iloc[train], y.iloc[train])
        .score(X.iloc[test], y.iloc[test])
        for train, test in folds.split(X, groups=clusters)
    ]
    if way == "column":
        scaler = make_column_transformer(
            (StandardScaler(), ["x0", "x1"]),
            remainder="passthrough",
            verbose_feature_names_out=False,
        )
        pipeline = make_pipeline(scaler.set_output(transform="pandas"), ExchangeableGLM("cluster"))
        arguments = {"groups": clusters}
    else:
        pipeline, X = make_pipeline(StandardScaler(), ExchangeableGLM()), X[["x0", "x1"]]
        arguments = {"params": {"groups": clusters}}
    with sklearn.config_context(enable_metadata_routing=way == "routing"):
        assert_allclose(cross_val_score(pipeline, X, y, cv=folds, **arguments), expected)
        search = GridSearchCV(pipeline, {"exchangeableglm__method": ["ml", "ols"]}, cv=folds)
        search.fit(X, y, groups=clusters)
    assert search.cv_results_["mean_test_score"][0] == pytest.approx(np.mean(expected))
    assert np.isfinite(search.best_estimator_[-1].cross_covariance_).all()
