"""RepeatedMeasuresGLM against a dense likelihood, and against the estimators that it contains."""

import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from scipy import linalg, stats
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skcovcon import (
    ConstrainedCovariance,
    ExchangeableGLM,
    MultiGroupCovariance,
    RepeatedMeasuresGLM,
    compare,
    datasets,
)
from skcovcon import constraints as c
from skcovcon._base import fit_of
from tests.hypotheses import KINDS, draw_rows
from tests.inference.means.test_reference import T_COLUMNS, dense_kenward_roger


def trial(constraints=None, formula="base + arm * C(week)", **options):
    return RepeatedMeasuresGLM(constraints, subject="id", time="week", formula=formula, **options)


@pytest.fixture
def messy(rng):
    """Two responses with gaps of their own, a covariate that varies in time, and shuffled rows."""
    X, first = datasets.make_trial(44, n_visits=2, dropout=0.2)
    X["dose"] = rng.normal(3, 1, len(X))
    y = pd.DataFrame({"a": first, "b": 40 * (first + rng.standard_normal(len(X))) + 500})
    y = y.mask(rng.random(y.shape) < 0.08)
    order = rng.permutation(len(X))
    return X.iloc[order], y.iloc[order]


class Dense:
    """The observed values as one vector, with their design and covariance written out."""

    def __init__(self, X, y):
        rows, self.response = np.nonzero(y.notna().to_numpy())
        self.y, self.id = y.to_numpy()[rows, self.response], X["id"].to_numpy()[rows]
        self.variable = 2 * (X["week"].to_numpy()[rows] - 1) + self.response
        self.arm = (X["arm"] == "treated").to_numpy(int)[rows]
        columns = np.column_stack([np.ones(len(X)), X["dose"], X["arm"] == "treated"])[rows]
        self.design = np.hstack([columns * (self.response == each)[:, None] for each in (0, 1)])

    def covariance(self, matrices):
        group = self.arm[:, None] * (len(matrices) - 1)
        own = matrices[group, self.variable[:, None], self.variable]
        return own * (self.id[:, None] == self.id)

    def profile(self, matrices, restricted):
        covariance = self.covariance(matrices)
        weighted = linalg.solve(covariance, self.design)
        normal = self.design.T @ weighted
        coef = linalg.solve(normal, weighted.T @ self.y)
        value = stats.multivariate_normal(self.design @ coef, covariance).logpdf(self.y)
        if restricted:
            value += (len(normal) * np.log(2 * np.pi) - np.linalg.slogdet(normal)[1]) / 2
        return coef, value


def units(k, p):
    """Return a basis of k symmetric matrices."""
    at = np.nonzero(np.triu(np.ones((k, p, p))))
    basis = np.zeros((len(at[0]), k, p, p))
    basis[(np.arange(len(basis)), *at)] = 1
    return basis + basis.mT


@pytest.mark.parametrize(("method", "by"), [("reml", None), ("ml", None), ("reml", "arm")])
def test_it_is_the_maximum_of_the_dense_likelihood(messy, method, by):
    model = trial(None, "dose + arm", by=by, method=method, missing="ml").fit(*messy)
    dense, fitted = Dense(*messy), model.covariances_ if by else model.covariance_[None]
    coef, value = dense.profile(fitted, method == "reml")
    assert model.log_likelihood_ == pytest.approx(value, abs=1e-8)
    assert model.n_parameters_ == 6 + 10 * len(fitted)
    assert_allclose(np.column_stack([model.intercept_, model.coef_]).ravel(), coef, rtol=1e-8)
    scales = np.sqrt(np.diagonal(fitted, axis1=1, axis2=2))
    for unit in units(len(fitted), 4)[::3] * scales[:, None] * scales[..., None] * 1e-4:
        ahead, behind = (
            dense.profile(fitted + each, method == "reml")[1] for each in (unit, -unit)
        )
        assert max(ahead, behind) < value
        assert abs(ahead - behind) < 1e-7
    held_out = stats.multivariate_normal(dense.design @ coef, dense.covariance(fitted))
    assert model.log_likelihood(*messy) == pytest.approx(held_out.logpdf(dense.y))


def test_inference_matches_the_dense_formulas(messy):
    model, dense = trial(None, "dose + arm", missing="ml").fit(*messy), Dense(*messy)
    covariance = dense.covariance(model.covariance_[None])
    parts = np.array([dense.covariance(each) for each in units(1, 4)])
    expected = dense_kenward_roger(dense.y, dense.design, parts, covariance)
    assert_allclose(model.contrast()[T_COLUMNS], expected, rtol=2e-5)

    weighted = linalg.solve(covariance, dense.design)
    bread = linalg.inv(dense.design.T @ weighted)
    terms = weighted * (dense.y - dense.design @ expected[:, 0])[:, None]
    scores = pd.DataFrame(terms).groupby(dense.id).sum().to_numpy() @ bread
    sandwich = scores.T @ scores * len(scores) / (len(scores) - 1)
    robust = model.standard_errors(robust=True, X=messy[0], y=messy[1])
    for errors, matrix in ((model.standard_errors(), bread), (robust, sandwich)):
        ours = np.column_stack([errors.intercept, errors.coef]).ravel()
        assert_allclose(ours, np.sqrt(matrix.diagonal()), rtol=1e-7)
    with pytest.raises(ValueError, match="not the data"):
        model.standard_errors(robust=True, X=messy[0], y=messy[1] + 0.01)


@pytest.mark.parametrize("restricted", [True, False])
def test_the_likelihoods_hessians(messy, rng, restricted):
    fit = fit_of(trial("diagonal", "dose + arm", by="arm", missing="ml").fit(*messy))
    sample, dense = fit.data.regression.sample._replace(restricted=restricted), Dense(*messy)
    scales = np.sqrt(np.diagonal(fit.covariances, axis1=1, axis2=2))
    change = (
        np.tensordot(rng.standard_normal(20), units(2, 4), 1) * scales[:, None] * scales[..., None]
    )
    ahead, behind = (sample.at(fit.covariances + h * change).gradient()[1] for h in (1e-6, -1e-6))
    likelihood = sample.at(fit.covariances)
    product = likelihood.hessian(None, change)[1]
    assert_allclose(product + product.mT, (ahead - behind) / 1e-6, rtol=1e-5)

    projector = linalg.inv(dense.covariance(fit.covariances))
    if restricted:
        weighted = projector @ dense.design
        projector -= weighted @ linalg.solve(dense.design.T @ weighted, weighted.T)
    turned = projector @ dense.covariance(change)
    expected = np.trace(turned @ turned)
    assert np.vdot(likelihood.information(None, change)[1], change) == pytest.approx(expected)


def test_leaving_out_the_gaps_changes_nothing(rng, monkeypatch):
    X, y = datasets.make_trial(40, n_visits=12, dropout=0)
    kept = pd.Series(rng.random(len(X))).groupby(X["id"]).rank() <= 2 + X["id"] % 3
    results = []
    for share in (1.0, 0.0):
        monkeypatch.setattr("skcovcon._core.repeated.likelihood._SPARSE", share)
        model = trial("ar1", "base + arm * week", by="arm").fit(X[kept], y[kept])
        test = (
            trial("ar1", "base + arm * week")
            .fit(X[kept], y[kept])
            .test("score", against=model, n_resamples=5)
        )
        results.append([model.covariances_, model.contrast(), test.null_distribution])
    for sparse, padded in zip(*results, strict=True):
        assert_allclose(sparse, padded, rtol=1e-4)


def test_draws_have_the_moments_of_the_model(messy, rng):
    fit = fit_of(trial(None, "dose + arm", by="arm", missing="ml").fit(*messy))
    stack = fit.draw(rng, np.tile(fit.point, (2000, 1)))
    at_truth = stack.at(np.tile(fit.covariances, (2000, 1, 1, 1)))
    # The score of REML has mean zero, and the coefficients have their stated covariance.
    scores = at_truth.gradient()[1]
    assert np.abs(scores.mean(axis=0) / scores.std(axis=0)).max() < 4 / 2000**0.5
    assert_allclose(at_truth.coef.var(axis=0), at_truth.coef_covariance[0].diagonal(), rtol=0.12)


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_block_exchangeable_is_the_exchangeable_regression(method):
    X, y = datasets.make_exchangeable(24, cluster_size=[2, 3, 3] * 8)
    expected = ExchangeableGLM("cluster", method=method).fit(X, y)
    sites = c.BlockExchangeable([[0, 1], [2, 3], [4, 5]])
    model = RepeatedMeasuresGLM(sites, subject="cluster", method=method).fit(X, y)
    assert_allclose(model.coef_, expected.coef_, rtol=1e-6)
    assert_allclose(model.covariance_[:2, 2:4], expected.cross_covariance_, rtol=1e-6)
    table = compare({"repeated": model, "exchangeable": expected})
    assert_allclose(table.iloc[0], table.iloc[1], rtol=1e-10)
    if method == "reml":
        assert_allclose(model.anova(), expected.anova(), rtol=1e-4)
    first = ~X["cluster"].duplicated()
    second = X.groupby("cluster").cumcount() == 1
    arguments = X[second], X[first], y[first]
    assert_allclose(
        model.predict_conditional(*arguments), expected.predict_conditional(*arguments), atol=1e-6
    )


def first_variance(mean, covariance):
    return covariance[0, 0] - covariance[1, 1] * covariance[2, 2]


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize(
    "constraint", ["compound_symmetry", c.AR1(True), c.Equation(first_variance)], ids=str
)
def test_a_mean_for_each_time_is_the_constrained_covariance(constraint, method):
    X, y = datasets.make_trial(25, dropout=0)
    expected = ConstrainedCovariance(constraint, method=method).fit(y.to_numpy().reshape(25, 4))
    model = trial(constraint, "C(week)", method=method).fit(X, y)
    for name in ("covariance_", "log_likelihood_", "n_parameters_"):
        assert_allclose(getattr(model, name), getattr(expected, name), rtol=1e-6)
    assert_allclose(model.standard_errors().covariance, expected.standard_errors().covariance, 1e-5)
    ours, theirs = (each.test(n_resamples=19) for each in (model, expected))
    assert (ours.df, ours.calibration) == (theirs.df, theirs.calibration)
    assert ours.statistic == pytest.approx(theirs.statistic)
    if ours.calibration == "exact":
        assert ours.pvalue == pytest.approx(theirs.pvalue)


def test_dropout_and_groups_are_the_wide_estimators_gaps():
    X, y = datasets.make_trial(70)
    wide = X.assign(y=y).pivot(index=["id", "arm"], columns="week", values="y")
    arm = wide.index.get_level_values("arm")
    constraints = ["toeplitz", "proportional_covariances"]
    expected = MultiGroupCovariance(constraints, missing="ml").fit(wide.to_numpy(), arm)
    model = trial(constraints, "arm * C(week)", by="arm", method="ml").fit(X, y)
    assert list(model.classes_) == ["control", "treated"]
    assert_allclose(model.covariances_, expected.covariances_, rtol=1e-6)
    means = model.marginal_means(["arm", "week"], df="satterthwaite")["estimate"]
    assert_allclose(means, expected.means_.ravel(), atol=1e-6)


# The kinds that are left out involve the means.
@pytest.mark.parametrize("kind", [k for k in KINDS if "means" not in k and k != "equation"])
def test_every_constraint_has_the_maximum_of_the_wide_estimators(kind, rng):
    case = KINDS[kind](rng, 4)
    wide, group = draw_rows(rng, *case.member(10.0), [60] * case.k)
    wide[::5, -1] = np.nan
    estimator = ConstrainedCovariance if case.k == 1 else MultiGroupCovariance
    expected = estimator(case.constraints, missing="ml").fit(wide, group)
    subject, week = np.indices(wide.shape).reshape(2, -1)
    X = pd.DataFrame({"id": subject, "week": week, "group": group[subject]})
    options = (
        {"formula": "C(group) * C(week)", "by": "group"} if case.k > 1 else {"formula": "C(week)"}
    )
    model = trial(case.constraints, method="ml", missing="ml", **options).fit(X, wide.ravel())
    assert model.log_likelihood_ == pytest.approx(expected.log_likelihood_, abs=1e-7)
    assert model.n_parameters_ == expected.n_parameters_
    model.set_params(method="reml").fit(X, wide.ravel())
    fitted = model.covariances_ if case.k > 1 else model.covariance_[None]
    assert_allclose(case.equations(np.zeros((case.k, case.p)), fitted), 0, atol=1e-7)
    assert (model.anova()["denominator_df"] > 30).all()


def test_an_equation_holds_in_each_level_of_by():
    model = trial(c.Equation(first_variance), by="arm").fit(*datasets.make_trial())
    assert_allclose([first_variance(None, each) for each in model.covariances_], 0, atol=1e-9)
    with pytest.raises(ValueError, match="involves the mean"):
        trial(c.Equation(lambda mean, covariance: mean[0] - 1)).fit(*datasets.make_trial())
    assert not hasattr(model.set_params(by=None).fit(*datasets.make_trial()), "covariances_")


def test_unequal_variances_give_welchs_test(rng):
    X = pd.DataFrame({"id": range(17), "week": 1, "arm": ["a"] * 6 + ["b"] * 11})
    y = rng.standard_normal(17) * np.where(X["arm"] == "a", 3, 1)
    row = trial(None, "arm", by="arm").fit(X, y).contrast().loc["arm[b]"]
    welch = stats.ttest_ind(y[6:], y[:6], equal_var=False)
    assert_allclose(
        row[["statistic", "df", "pvalue"]], [welch.statistic, welch.df, welch.pvalue], 1e-4
    )


def test_conditional_prediction():
    X, y = datasets.make_trial(50)
    model = trial("ar1").fit(X, y)
    early, last = X["week"] <= 2, X["week"] == 4
    # An autoregression needs only the latest visit.
    errors = (y - model.predict(X))[X["week"] == 2].set_axis(X["id"][X["week"] == 2])
    shifts = errors[X["id"][last]] * model.covariance_[1, 3] / model.covariance_[1, 1]
    predicted = model.predict_conditional(X[last], X[early], y[early])
    assert_allclose(predicted, model.predict(X[last]) + shifts)
    assert_allclose(model.predict_conditional(X[early], X[early], y[early]), y[early])
    strangers = X[last].assign(id=-1 - X["id"])
    assert_allclose(model.predict_conditional(strangers, X, y), model.predict(X[last]))


def test_tests_of_the_structure():
    X, y = datasets.make_trial(40)
    small, large, apart = (
        trial(each, by=by).fit(X, y)
        for each, by in (("ar1", None), ("toeplitz", None), ("ar1", "arm"))
    )
    for other, df in ((large, 2), (apart, 2), (trial().fit(X, y), 8)):
        result = small.test(against=other, n_resamples=99)
        assert result.statistic == pytest.approx(
            2 * (other.log_likelihood_ - small.log_likelihood_)
        )
        assert (result.df, result.calibration) == (df, "bootstrap")
        assert 0.7 * df < result.null_distribution.mean() < 1.5 * df
    assert small.test(n_resamples=9).statistic == pytest.approx(result.statistic)
    for statistic in ("wald", "score"):
        other = small.test(statistic, against=large, n_resamples=9).statistic
        assert other == pytest.approx(2 * (large.log_likelihood_ - small.log_likelihood_), rel=0.5)
    robust = small.test(calibration="robust", against=large, n_resamples=99, X=X, y=y)
    assert 1.2 < robust.null_distribution.mean() < 3.2
    assert (
        trial("diagonal").fit(X, y).test(calibration="robust", n_resamples=99, X=X, y=y).pvalue
        < 0.05
    )
    with pytest.raises(ValueError, match="not nested"):
        large.test(against=small)
    with pytest.raises(ValueError, match="model for the mean"):
        trial("ar1", "arm", method="ml").fit(X, y).test(against=trial(method="ml").fit(X, y))


def test_heavy_tails_are_reported(rng):
    X, y = datasets.make_trial(400, effect=0)
    model = trial("ar1").fit(X, (y - X["base"] / 2) / np.sqrt(rng.chisquare(4, 400))[X["id"]])
    with pytest.warns(UserWarning, match="heavier tails"):
        model.test(n_resamples=9)


def test_intervals_and_the_summary():
    model = trial("ar1").fit(*datasets.make_trial(30))
    summary = model.summary()
    assert list(summary.parameters.index) == ["variance", "correlation"]
    assert "30" in summary.facts["Subjects"]

    def correlation(fit):
        return fit.covariance[0, 1] / fit.covariance[0, 0]

    profile = model.confidence_interval(correlation, n_resamples=200)
    assert_allclose([profile.lower, profile.upper], summary.parameters.iloc[1, 2:], atol=0.05)
    error = model.delta_method(correlation).standard_error
    assert error == pytest.approx(summary.parameters.loc["correlation", "standard_error"], rel=1e-5)
    slope = model.confidence_interval(lambda fit: fit.coef[0])
    assert_allclose([slope.lower, slope.upper], model.contrast().loc["base", ["lower", "upper"]])
    wald = model.delta_method(lambda fit: fit.coef).standard_error
    assert_allclose(wald, model.standard_errors().coef)
    assert list(model.to_frame("covariance").index) == [1, 2, 3, 4]


def test_a_parameter_on_its_bound_is_listed_with_an_interval():
    model = trial(c.AR1(nugget=True), "base + arm * week").fit(*datasets.make_trial(n_visits=5))
    nugget = model.summary().parameters.loc["nugget"]
    assert_allclose(nugget[["estimate", "lower"]], 0, atol=1e-8)
    assert 0.05 < nugget["upper"] < 1


def test_a_pickle_is_whole(messy):
    model = trial(c.Kronecker((2, 2)), "dose + arm", by="arm", missing="ml").fit(*messy)
    payload = pickle.dumps(model)
    assert b"skcovcon._" not in payload
    again = pickle.loads(payload)
    assert_allclose(again.anova(), model.anova())
    assert repr(again.summary()) == repr(model.summary())
    assert again.score(*messy) == model.score(*messy)


def test_subject_ids_are_routed_through_a_pipeline():
    X, y = datasets.make_trial(60)
    folds = GroupKFold(3)
    expected = cross_val_score(trial("ar1", "base + week"), X, y, groups=X["id"], cv=folds)
    pipeline = make_pipeline(StandardScaler(), RepeatedMeasuresGLM("ar1", time=1))
    with sklearn.config_context(enable_metadata_routing=True):
        scores = cross_val_score(
            pipeline, X[["base", "week"]], y, params={"groups": X["id"]}, cv=folds
        )
    assert_allclose(scores, expected)


def test_a_grid_search_by_subject():
    X, y = datasets.make_trial(60)
    grid = {"formula": ["1", "base + arm * week"], "constraints": ["ar1", None]}
    search = GridSearchCV(trial(), grid, cv=GroupKFold(3), error_score="raise")
    assert search.fit(X, y, groups=X["id"]).best_params_["formula"] != "1"


@pytest.mark.parametrize(("method", "by"), [("reml", None), ("ml", "arm")])
def test_a_large_trial_borrows_the_draws_of_a_complete_one(method, by, rng):
    X, y = datasets.make_trial(700, n_visits=7, dropout=0.0)
    kept = rng.random(len(X)) > 0.15
    X, y = X[kept], y[kept]
    fit = fit_of(trial("ar1", method=method, by=by).fit(X, y))
    seen = pd.crosstab([X["arm"], X["id"]], X["week"]).astype(bool)
    triples = [seen[list(set(each))].all(axis=1) for each in product(seen, repeat=3)]
    counts = [each.groupby("arm").sum() if by else [each.sum()] for each in triples]
    size = stats.hmean(counts, axis=0).round()
    stack = fit.draw(rng, np.tile(fit.point, (2000, 1)))
    dof = size - (2 if by else 3)  # The intercept, the baseline, and the arm if it varies.
    assert_allclose(stack.counts, dof if method == "reml" else size)
    means = stack.spread(np.zeros(fit.covariances.shape[:2])).mean(axis=0)
    assert_allclose(means / dof[:, None, None], fit.covariances, atol=0.01)

    few = X["id"] < 70
    small = fit_of(trial("ar1", method=method, by=by).fit(X[few], y[few]))
    assert not small.draw(rng, small.point[None]).moments.complete


def test_many_predictors_rule_out_chi_square(rng):
    X, y = datasets.make_trial(120, n_visits=2, dropout=0.1)
    X = X.assign(site=pd.Categorical(X["id"] % 30))
    few, many = (trial("diagonal", each, method="ml").fit(X, y) for each in ("C(week)", "site"))
    assert few.test().calibration == "chi2"
    assert many.test(n_resamples=9).calibration == "bootstrap"
