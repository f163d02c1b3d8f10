"""What a pickle holds, and how those of earlier releases are opened.

A pickle names only public classes, by their public paths. A private object is stored as the
dict of its constructor's arguments, and rebuilt from that constructor's annotations.
"""

import inspect
import sys
from types import ModuleType, UnionType
from typing import Any, get_args, get_origin

import numpy as np

from ._core.mixed.likelihood.records import Records
from ._core.reduction import Cells
from ._input.designs.clusters import ClusterColumns
from ._input.designs.design import Design
from ._input.designs.terms import RandomTerms
from ._input.predictors.learning import main_effect_coding

# The layout of a fit in a pickle. A change needs a new entry in `_MIGRATIONS`.
STATE_FORMAT = 2

# The private modules in which format 1 names the public classes.
_FORMAT_1_MODULES = {
    "skcovcon": "_constrained _discriminant _exchangeable _lowner _multigroup _ordered "
    "_proportional _shrinkage _inference.result _inference.summary _input.moments",
    "skcovcon.constraints": "_base _blocks _entries _groups _patterns",
}


def publish(name: str) -> None:
    """Give a package's classes their public path, and let it answer to their former ones."""
    package: ModuleType = sys.modules[name]
    for member in (getattr(package, each) for each in package.__all__):
        if isinstance(member, type):
            member.__module__ = name
    for module in _FORMAT_1_MODULES.get(name, "").split():
        sys.modules.setdefault(f"{name}.{module}", package)


def _is_private(kind: Any) -> bool:
    return isinstance(kind, type) and kind.__module__.startswith("skcovcon._")


def _plain(value: Any) -> Any:
    if _is_private(type(value)):
        value = {name: getattr(value, name) for name in inspect.signature(type(value)).parameters}
    if type(value) is dict:
        return {key: _plain(each) for key, each in value.items()}
    return [_plain(each) for each in value] if type(value) is list else value


def _rebuilt(kind: Any, value: Any) -> Any:
    if not isinstance(value, dict | list):
        return value
    if isinstance(kind, UnionType):  # Only `Something | None` is stored.
        kind = get_args(kind)[0]
    if isinstance(value, list):
        return [_rebuilt(get_args(kind)[0], each) for each in value] if get_args(kind) else value
    if _is_private(kind):
        fields = inspect.signature(kind).parameters
        return kind(**{key: _rebuilt(fields[key].annotation, each) for key, each in value.items()})
    if get_origin(kind) is dict:
        return {key: _rebuilt(get_args(kind)[1], each) for key, each in value.items()}
    return value


def stored(attributes: dict[str, Any]) -> dict[str, Any]:
    """Return an estimator's attributes as a pickle holds them."""
    state = dict(attributes)
    state["_state"] = {"format": STATE_FORMAT, "fit": _plain(state.pop("_fit", None))}
    return state


def restored(estimator: type, state: dict[str, Any], fit_type: type) -> dict[str, Any]:
    """Return the attributes of a pickled estimator, of any format up to the present one."""
    parameters = inspect.signature(estimator).parameters.values()
    attributes = {each.name: each.default for each in parameters if each.default is not each.empty}
    attributes |= state  # An argument that is newer than the pickle keeps its default.
    layout = attributes.pop("_state", {"format": STATE_FORMAT, "fit": None})
    if layout["format"] > STATE_FORMAT:
        raise ValueError(
            f"This {estimator.__name__} was stored in format {layout['format']} by a newer "
            f"skcovcon; this version reads formats up to {STATE_FORMAT}. Upgrade skcovcon."
        )
    while layout["format"] < STATE_FORMAT:
        layout = _MIGRATIONS[layout["format"]](layout, attributes)
    if layout["fit"] is not None:
        attributes["_fit"] = _rebuilt(fit_type, layout["fit"])
    return attributes


def _from_format_1(state: dict[str, Any], attributes: dict[str, Any]) -> dict[str, Any]:
    """Gather a fit from one flat dict, and from the estimator's public attributes."""
    if "sample" in state:
        fit, bounds = _covariance_from_format_1(state, attributes)
    elif "sizes" in state:
        fit, bounds = _exchangeable_from_format_1(state, attributes)
    else:
        fit, bounds = _components_from_format_1(state, attributes)
    verdict = {"converged": attributes["converged_"], "n_iter": attributes["n_iter_"]}
    fit["record"] = {
        "method": state["method"],
        "stopping": {"tol": state["tol"], "max_iter": state["max_iter"]},
        "verdict": verdict | {"gap": np.nan, "bounds": tuple(map(int, bounds))},
        "log_likelihood": attributes["log_likelihood_"],
        "n_parameters": attributes["n_parameters_"],
        "fingerprint": state["fingerprint"],
        "degenerate": state.get("degenerate", ""),
    }
    return {"format": 2, "fit": fit}


def _covariance_from_format_1(
    state: dict[str, Any], attributes: dict[str, Any]
) -> tuple[dict[str, Any], Any]:
    data = {key: state[key] for key in ("sample", "has_means", "centered")}
    data |= {"names": attributes["_labels"], "classes": attributes.get("classes_")}
    data["missing"] = attributes.get("missing") if state["sample"]["observed"].all() else "ml"
    fit = {"data": data, "constraints": state.get("constraints", [])}
    if "classes_" in attributes:
        means, covariances = attributes["means_"], attributes["covariances_"]
    else:
        means, covariances = attributes["location_"][None], attributes["covariance_"][None]
    fit |= {"means": means.copy(), "covariances": covariances.copy()}
    if "pairs" in state:  # Which pairs of the order were active is not known.
        fit["pairs"] = state["pairs"]
        return fit, range(len(state["pairs"])) if state["on_boundary"] else ()
    # The one bound of format 1 made the correlations of an AR(1) at given times exactly zero.
    if any(getattr(each, "times", None) is not None for each in fit["constraints"]):
        diagonal = [np.count_nonzero(each) == len(each) > 1 for each in covariances]
        return fit, np.flatnonzero(diagonal) * covariances[0].size + 1
    return fit, ()


def _exchangeable_from_format_1(
    state: dict[str, Any], attributes: dict[str, Any]
) -> tuple[dict[str, Any], Any]:
    layout = ("flat", "sizes", "centers", "strata")
    data = {key: state[key] for key in layout}
    data |= {key: state["fingerprint"][key] for key in ("n_rows", "scatter")}
    labels = attributes["_labels"] or [f"x{each}" for each in range(attributes["n_features_in_"])]
    predictors = [label for position, label in enumerate(labels) if position != state["position"]]
    responses = list(state["responses"] or range(state["q"]))
    data["layout"] = ClusterColumns(list(labels), state["position"], responses, "raise")
    attributes["coef_names_"] = np.fromiter(predictors, object)
    data["coding"] = main_effect_coding(
        dict.fromkeys(predictors), state["centers"], intercept=state["intercept"]
    )
    fit = {key: state[key] for key in ("coef", "coef_covariance", "components")}
    return fit | {"data": data}, [0] if state["bounded"] else []


def _components_from_format_1(
    state: dict[str, Any], attributes: dict[str, Any]
) -> tuple[dict[str, Any], Any]:
    ranks = np.array(list(attributes["ranks_"].values()))
    data = {"names": attributes["_labels"], "terms": list(attributes["ranks_"])}
    data["strata"] = state.get("strata")
    if "cells" in state:
        formula = state["formula"]
        fixed = {
            name: None if name in formula["covariates"] else state["levels"][name]
            for name in formula["fixed"]
        }
        data["centers"] = state["centers"]
        data["design"] = Design(
            Records.of(Cells(**state["cells"]), 1 + len(attributes["coef_names_"])),
            main_effect_coding(fixed, state["centers"], argument="y"),
            RandomTerms(formula["columns"], formula["terms"]),
            state["levels"],
            state["members"],
            slopes={},
            relations={},
            missing="raise",
        )
    fit = {
        "data": data,
        "components": np.array(list(attributes["variance_components_"].values())),
        "ranks": ranks,
        "coefficients": np.vstack([attributes["location_"], attributes["coef_"].T]),
        "coef_covariance": state["coef_covariance"],
    }
    return fit, np.flatnonzero(ranks < attributes["n_features_in_"])


_MIGRATIONS = {1: _from_format_1}
