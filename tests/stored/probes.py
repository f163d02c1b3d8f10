"""What is computed from a stored object, through the public API, and may never change.

Resampled p-values and a fit's intervals are left out: a later version may improve them.
"""

import warnings
from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

import skcovcon

FIELDS = {
    skcovcon.Moments: "covariance n_samples mean ddof feature_names",
    skcovcon.Summary: "title facts notes",
    skcovcon.TestResult: "statistic df pvalue calibration hypothesis statistic_name detail "
    "simulation_error n_resamples n_failed null_distribution",
}


def observe(thing, rows):
    """Return the result of each probe that the object does not refuse."""
    found = {}
    for name, probe in probes(thing, rows).items():
        try:
            found[name] = run(probe)
        except ValueError:
            continue
    return found


def run(probe):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # Of missing means, or of no convergence.
        return plain(probe())


def plain(value):
    """Return a value as arrays and built-in containers."""
    if isinstance(value, pd.DataFrame):
        return {"index": list(value.index), "columns": list(value), "values": value.to_numpy()}
    if isinstance(value, pd.Series):
        return {"index": list(value.index), "values": value.to_numpy()}
    if isinstance(value, Mapping):
        return {key: plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    if isinstance(value, BaseEstimator):
        return {"class": type(value).__name__} | plain(parameters(value) | attributes(value))
    return value.__name__ if callable(value) else value


def parameters(model):
    return model.get_params(deep=False)


def attributes(model):
    public = (name for name in dir(model) if name.endswith("_") and not name.startswith("_"))
    return {name: getattr(model, name) for name in public if hasattr(model, name)}


def probes(thing, rows):
    """Return, by name, functions without arguments."""
    if type(thing) in FIELDS:
        found = {name: partial(getattr, thing, name) for name in FIELDS[type(thing)].split()}
        return found | ({"to_frame": thing.to_frame} if hasattr(thing, "to_frame") else {})
    found = {"parameters": partial(parameters, thing), "attributes": partial(attributes, thing)}
    if hasattr(thing, "to_frame"):
        found["to_frame"] = thing.to_frame
    if rows:
        found |= predictions(thing, rows["X"], rows["y"], rows.get("groups"))
    if hasattr(thing, "summary"):
        found |= uncertainty(thing) | tests(thing, rows)
    return found


def predictions(model, X, y, groups):
    found = {"score": partial(model.score, X, y)}
    for name in ("predict", "predict_proba", "mahalanobis"):
        if hasattr(model, name):
            found[name] = partial(getattr(model, name), X)
    if isinstance(model, skcovcon.ExchangeableGLM):
        ids = {"groups": groups, "groups_observed": groups}
        found["predict_conditional"] = partial(model.predict_conditional, X, X, y, **ids)
        found["log_likelihood"] = partial(model.log_likelihood, X, y, groups)
        found["sandwich"] = partial(model.standard_errors, robust=True, X=X, y=y, groups=groups)
    return found


def sum_of_squares(*estimates):
    """Return a smooth function of whatever `delta_method` passes."""
    return sum(
        sum_of_squares(*each.values()) if isinstance(each, Mapping) else np.nansum(np.square(each))
        for each in estimates
    )


def pick(result, *names):
    return {name: getattr(result, name) for name in names}


def uncertainty(model):
    found = {
        "standard_errors": model.standard_errors,
        "summary": lambda: model.summary().to_frame()[["estimate", "standard_error"]],
        "compare": lambda: skcovcon.compare({"stored": model}),
        "delta_method": lambda: pick(
            model.delta_method(sum_of_squares), "estimate", "standard_error"
        ),
    }
    for term in getattr(model, "ranks_", ()):
        found[f"random_effects {term}"] = partial(model.random_effects, term)
        found[f"variance_ratio {term}"] = partial(model.variance_ratio, term)
    return found


def tests(model, rows):
    if isinstance(model, skcovcon.LownerOrderedREML):
        methods = {"test": partial(model.test, next(iter(model.ranks_)))}
    elif isinstance(model, skcovcon.OrderedCovariance):
        methods = {"test": model.test, "test equal": partial(model.test, "equal")}
    elif isinstance(model, skcovcon.ExchangeableGLM):
        methods = {"test": model.test, "test intercept": model.test_intercept}
    else:
        methods = {"test": model.test}
    given = {name: each for name, each in rows.items() if each is not None}
    options = {
        "lr": {"calibration": "bootstrap", "n_resamples": 1},
        "robust": {"calibration": "robust", "n_resamples": 1, **given},
        "wald": {"statistic": "wald", "calibration": "chi2"},
        "score": {"statistic": "score", "calibration": "chi2"},
    }

    def outcome(method, arguments):
        return pick(method(**arguments), "statistic", "df")

    return {
        f"{name} {kind}": partial(outcome, method, arguments)
        for name, method in methods.items()
        for kind, arguments in options.items()
    }
