"""Everything that can be pickled: each estimator by each route that gives another state.

Stored pickles name the equations and the constraint at the top, so those must stay here.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import skcovcon
from skcovcon import (
    ConstrainedCovariance,
    ExchangeableGLM,
    LownerOrderedREML,
    Moments,
    MultiGroupCovariance,
    OrderedCovariance,
    ProportionalCovariance,
    StructuredDiscriminantAnalysis,
    StructuredShrinkage,
    datasets,
)
from skcovcon import constraints as c


def unit_first_variance(mean, covariance):
    return covariance[0, 0] - 1


def first_mean_is_a_deviation(mean, covariance):
    return mean[0] ** 2 - covariance[0, 0]


class TotalVariance(c.Constraint):
    """A constraint as a user would write it."""

    def __init__(self, total=5.0):
        self.total = total

    def equations(self, mean, covariance):
        return np.trace(covariance) - self.total


class Case(NamedTuple):
    """An unfitted model, the method that fits it with its arguments, and rows to score."""

    model: Any
    route: str
    arguments: dict
    rows: dict


def on_rows(model, X, y=None, **more):
    arguments = {"X": X, "y": y, **more}
    return Case(model, "fit", arguments, arguments)


def on_moments(model, moments, X, y=None):
    # The arguments are stored, so they hold the summaries of their own format.
    return Case(model, "fit_moments", {"moments": moments}, {"X": X, "y": y})


def with_gaps(X):
    X = X.copy()
    X.iloc[1::7, 0] = X.iloc[2::5, -1] = np.nan
    return X


def numbered(frame):
    """Label the columns by integers that are not their positions."""
    return frame.set_axis(range(10, 10 + frame.shape[1]), axis=1)


def patterns():
    blocks = [["t0", "t1"], ["t2", "t3"]]
    labels = [["a", "b", 0, 0], ["b", "a", None, 0], [0, None, 1.0, "b"], [0, 0, "b", None]]
    return {
        "AR1": c.AR1(),
        "AR1, heterogeneous at times": c.AR1(True, times=[0, 1, 2.5, 3]),
        "Banded": c.Banded(1),
        "BlockExchangeable": c.BlockExchangeable(blocks),
        "Circular": c.Circular(),
        "CompoundSymmetry": c.CompoundSymmetry(),
        "CompoundSymmetry, heterogeneous": c.CompoundSymmetry(True),
        "Diagonal": c.Diagonal(),
        "EqualBlocks": c.EqualBlocks(blocks),
        "Equation": c.Equation(unit_first_variance),
        "Equation on the mean": c.Equation(first_mean_is_a_deviation),
        "IndependentBlocks": c.IndependentBlocks([[0, 1], [2, 3]]),
        "Kronecker": c.Kronecker((2, 2)),
        "LinearPattern": c.LinearPattern([np.eye(4), np.ones((4, 4)), np.diag([0, 1, 2, 3])]),
        "Pattern": c.Pattern(labels),
        "ProportionalBlocks": c.ProportionalBlocks(blocks),
        "Spherical": c.Spherical(),
        "Toeplitz": c.Toeplitz(),
        "Zeros": c.Zeros([("t0", "t3")]),
        "a user's subclass": TotalVariance(4.5),
    }


def between_groups():
    return {
        "EqualCorrelations": c.EqualCorrelations(),
        "EqualCovariances": c.EqualCovariances(),
        "EqualMeans": c.EqualMeans(),
        "ProportionalCovariances": c.ProportionalCovariances(),
        "ProportionalMeans": c.ProportionalMeans(),
    }


def one_population():
    X, model = datasets.make_stationary(30, n_features=4) + 1, ConstrainedCovariance
    alternating = datasets.make_stationary(30, n_features=4, coefficient=-0.6)
    pooled = Moments(X.cov(), 30, ddof=2)
    return {name: on_rows(model(each), X) for name, each in patterns().items()} | {
        "no constraint": on_rows(model(), X),
        "names in a list": on_rows(model(["toeplitz", c.Banded(2)]), X),
        "an array": on_rows(model("ar1"), X.to_numpy()),
        "integer labels": on_rows(model("toeplitz"), numbered(X)),
        "REML": on_rows(model("toeplitz", method="reml"), X),
        "centred": on_rows(model("ar1", assume_centered=True), X - 1),
        "weights": on_rows(model("ar1"), X, sample_weight=np.arange(30) % 3 + 1),
        "gaps": on_rows(model("compound_symmetry", missing="ml"), with_gaps(X)),
        "gaps and no constraint": on_rows(model(missing="ml"), with_gaps(X)),
        "moments": on_moments(model("ar1"), Moments.from_data(X), X),
        "pooled moments without means": on_moments(model("ar1", method="reml"), pooled, X),
        "singular": on_rows(model(), X[:3]),
        "fewer rows than columns": on_rows(model("compound_symmetry"), X[:3]),
        "unconverged": on_rows(model(c.Toeplitz(True), max_iter=1), X),
        "on a bound": on_rows(model(c.AR1(times=[0, 1, 2.5, 4])), alternating),
    }


def groups():
    X, codes = datasets.make_proportional([14, 18, 16])
    X, y = X + 2, codes.map(dict(enumerate("abc")))
    moments = {label: Moments.from_data(rows) for label, rows in X.groupby(y)}
    no_means = {label: Moments(rows.cov(), len(rows)) for label, rows in X.groupby(y)}
    descending = y.astype(pd.CategoricalDtype(list("cdba"), ordered=True))
    multi, ordered = MultiGroupCovariance, OrderedCovariance
    proportional, classifier = ProportionalCovariance, StructuredDiscriminantAnalysis
    gapped = multi(["equal_covariances"], missing="ml")
    cases = {name: on_rows(multi(each), X, y) for name, each in between_groups().items()}
    return cases | {
        "groups, no constraint": on_rows(multi(), X, y),
        "groups, MANOVA": on_rows(multi(["equal_means", "equal_covariances"]), X, y),
        "groups, REML": on_rows(multi("ar1", method="reml"), numbered(X), codes),
        "groups, gaps": on_rows(gapped, with_gaps(X), y),
        "groups, moments": on_moments(multi("equal_means"), moments, X, y),
        "groups, no means": on_moments(multi("equal_covariances"), no_means, X, y),
        "groups, unconverged": on_rows(multi("equal_correlations", max_iter=1), X, y),
        "proportional": on_rows(proportional(), X, y),
        "proportional, ML on arrays": on_rows(proportional("ml"), X.to_numpy(), codes.to_numpy()),
        "proportional, moments": on_moments(proportional(), moments, X, y),
        "proportional, no means": on_moments(proportional(), no_means, X, y),
        "proportional, a singular group": on_rows(proportional(), X[11:], y[11:]),
        "proportional, unconverged": on_rows(proportional(max_iter=1), X, y),
        "ordered": on_rows(ordered(), X, y),
        "ordered, on the boundary": on_rows(ordered([("c", "a")]), X, y),
        "ordered, categories": on_rows(ordered(), X, descending),
        "ordered, a cycle by ML": on_rows(ordered([("a", "b"), ("b", "a")], method="ml"), X, y),
        "ordered, moments": on_moments(ordered([("a", "c"), ("b", "c")]), moments, X, y),
        "ordered, no means": on_moments(ordered(), no_means, X, y),
        "ordered, unconverged": on_rows(ordered(max_iter=1), X, descending),
        "classifier": on_rows(classifier(), X, y),
        "classifier, ordered with priors": on_rows(
            classifier(ordered(), priors=[0.2, 0.3, 0.5]), numbered(X), codes
        ),
        "classifier, gaps": on_rows(
            classifier(multi("equal_covariances", missing="ml")), with_gaps(X), y
        ),
    }


def shrinkage():
    X = datasets.make_stationary(20, n_features=4)
    fixed = StructuredShrinkage(ConstrainedCovariance(c.AR1()), shrinkage=0.3)
    return {
        "shrinkage": on_rows(StructuredShrinkage(), X.to_numpy()),
        "shrinkage, fixed": on_rows(fixed, X),
    }


def components():
    X, design = datasets.make_variance_components(levels={"a": 5, "b": 3}, n_replicates=2)
    rng, model, table = np.random.default_rng(0), LownerOrderedREML, datasets.load_patient_care()
    crossed = X + 2 * rng.standard_normal((3, 2))[design["b"]]
    kept = np.arange(len(X)) % 7 > 0
    labelled = design.assign(
        a=design["a"].map(dict(enumerate("vwxyz"))),
        sex=rng.choice(["female", "male"], len(X)),
        age=rng.normal(40, 10, len(X)),
    )
    fixed = {"fixed": ["sex", "age"]}
    collinear = labelled.assign(months=12 * labelled["age"])
    squares = {key: table[key] for key in ("mean_squares", "dof", "expected")}
    return {
        "components, nested": on_rows(model("nested"), X, design),
        "components, crossed by ML": on_rows(model(method="ml"), crossed, design),
        "components, factorial": on_rows(model("factorial"), numbered(crossed), design),
        "components, one array": on_rows(model(), X.to_numpy()[:, :1], design["a"].to_numpy()),
        "components, unbalanced one-way": on_rows(model(), X[kept], design[kept][["a"]]),
        "components, unbalanced nested": on_rows(model("nested"), X[kept], design[kept]),
        "components, unbalanced crossed": on_rows(model(), crossed[kept], design[kept]),
        "components, fixed effects": on_rows(model(["a", "a:b"], **fixed), X, labelled),
        "components, crossed with fixed effects by ML": on_rows(
            model(method="ml", **fixed), crossed[kept], labelled[kept]
        ),
        "components, a balanced fixed factor": on_rows(
            model(fixed=["b"]), crossed, design.assign(b=design["b"].map(dict(enumerate("pqr"))))
        ),
        "components, collinear": on_rows(model(["a"], fixed=["age", "months"]), X, collinear),
        "components, zero": on_rows(
            model(), X - 0.9 * X.groupby(design["a"]).transform("mean"), design[["a"]]
        ),
        "components, unconverged": on_rows(model("nested", max_iter=1), X[kept], design[kept]),
        "components, mean squares": Case(model(), "fit_mean_squares", squares, {}),
    }


def exchangeable():
    X, y = datasets.make_exchangeable(10, cluster_size=3)
    uneven = datasets.make_exchangeable(12, cluster_size=[1, 2, 3, 4] * 3)
    negative = datasets.make_exchangeable(
        9, cluster_size=[2] * 8 + [6], correlation=-0.19, coef=[[1.0]], random_state=2
    )
    model, predictors = ExchangeableGLM, X[["x0", "x1"]]
    return {
        "exchangeable": on_rows(model("cluster"), X, y),
        "exchangeable, REML": on_rows(model("cluster", method="reml"), X, y),
        "exchangeable, least squares": on_rows(model("cluster", method="ols"), X, y),
        "exchangeable, uneven": on_rows(model("cluster"), *uneven),
        "exchangeable, groups": on_rows(model(), predictors, y, groups=X["cluster"]),
        "exchangeable, a flat y": on_rows(model(0), X.to_numpy(), y["y0"].to_numpy()),
        "exchangeable, integer labels": on_rows(
            model(), numbered(predictors), numbered(y), groups=X["cluster"]
        ),
        "exchangeable, no intercept": on_rows(model("cluster", fit_intercept=False), X, y),
        "exchangeable, no predictor": on_rows(model("cluster"), X[["cluster"]], y),
        "exchangeable, collinear": on_rows(model("cluster"), X.assign(x2=2 * X["x0"]), y),
        "exchangeable, one cluster": on_rows(model(), predictors, y),
        "exchangeable, one cluster by REML": on_rows(model(method="reml"), predictors, y),
        "exchangeable, bounded": on_rows(model("cluster"), *negative),
        "exchangeable, exact fit": on_rows(model("cluster"), X, y.assign(y1=2 * X["x0"] + 1)),
        "exchangeable, unconverged": on_rows(model("cluster", max_iter=1), *uneven),
    }


def since_format_2():
    """Return the models that the first release did not have."""
    X = datasets.make_stationary(40, n_features=5)
    rows, labels = datasets.make_proportional(25)
    patterns = {
        "antedependence": c.Antedependence(2),
        "precision zeros": c.PrecisionZeros([(0, 2), (1, 3)]),
        "factor": c.Factor(1),
        "Huynh-Feldt": c.HuynhFeldt(),
        "intercept and nugget": c.AR1(intercept=True, nugget=True),
    }
    cases = {name: on_rows(ConstrainedCovariance(each), X) for name, each in patterns.items()}
    reml = ConstrainedCovariance("ar1", method="reml", missing="ml")
    cases["REML with gaps"] = on_rows(reml, with_gaps(X))
    axes = MultiGroupCovariance(c.CommonPrincipalComponents())
    cases["common components"] = on_rows(axes, rows, labels)

    visits, response = datasets.make_trial(30, n_visits=3)
    trial = {"subject": "id", "time": "week", "formula": "center(base) + arm * C(week)"}
    for name, options in {
        "repeated": {},
        "repeated by arm": {"constraints": "ar1", "by": "arm", "method": "ml"},
    }.items():
        cases[name] = on_rows(skcovcon.RepeatedMeasuresGLM(**trial, **options), visits, response)
    clustered = ExchangeableGLM("id", formula="base + arm", missing="ml")
    two = pd.DataFrame({"first": response, "second": np.sin(np.arange(len(response)))})
    cases["clusters with a formula and gaps"] = on_rows(clustered, visits, with_gaps(two))
    slopes = LownerOrderedREML(["1 + week | id"], fixed="week * arm")
    cases["slopes"] = on_rows(slopes, two[["first"]], visits)
    sires = [0, 0, *[1] * 28]
    pedigree = skcovcon.Pedigree(np.arange(1, 31), sires, [0, 0, *[2, 0] * 14])
    animal = LownerOrderedREML(
        ["id"], relationships={"id": pedigree}, constraints={"residual": "diagonal"}, missing="ml"
    )
    cases["pedigree"] = on_rows(animal, with_gaps(two), visits[["id"]] + 1)
    kinship = pd.DataFrame(0.5 ** np.abs(np.subtract.outer(range(32), range(32))))
    related = LownerOrderedREML(["id"], relationships={"id": kinship})
    cases["relationship matrix"] = on_rows(related, two, visits[["id"]])
    return cases


def estimators():
    first = one_population() | groups() | shrinkage() | components() | exchangeable()
    return first | (since_format_2() if hasattr(skcovcon, "RepeatedMeasuresGLM") else {})


def constraints():
    every = patterns() | between_groups() | {"with an offset": c.ProportionalMeans(True)}
    return {f"constraint {name}": each for name, each in every.items()}


def results():
    X, y = datasets.make_exchangeable(10, cluster_size=3)
    regression = ExchangeableGLM("cluster").fit(X, y)
    pattern = ConstrainedCovariance("spherical").fit(y)
    table = datasets.load_patient_care()
    boundary = LownerOrderedREML().fit_mean_squares(table.mean_squares, table.dof, table.expected)
    return {
        "Moments": Moments.from_data(y),
        "Moments, bare": Moments([[2.0, 0.5], [0.5, 1.0]], 40, ddof=2),
        "TestResult, exact": ExchangeableGLM().fit(X, y).test(["x0"], calibration="exact"),
        "TestResult, chi2": pattern.test("wald", "chi2"),
        "TestResult, bootstrap": pattern.test(calibration="bootstrap", n_resamples=9),
        "TestResult, robust": pattern.test(calibration="robust", n_resamples=9, X=y),
        "Summary": pattern.summary(),
        "Summary, coefficients": regression.summary(0.9),
        "Summary, on a boundary": boundary.summary(),
    }
