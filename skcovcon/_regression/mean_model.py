"""The coefficients of a mixed model, in the form that contrasts take."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._core.linalg import Array
from .._core.mixed.information import coef_covariance_near
from .._core.mixed.regression import Regression
from .._inference.means.model import MeanModel
from .._inference.means.small_sample import CoefficientCovariance
from .._input.predictors.coding import Coding


def mixed_mean_model(
    regression: Regression[Any],
    coding: Coding,
    responses: pd.Index,
    coefficients: Array,
    components: Array,
    directions: Array,
    function: Callable[[Array], Array] | None = None,
) -> MeanModel:
    """Describe the user's `coefficients`, given the error `directions` of the components.

    They are those of generalised least squares, unless a `function` gives their covariance.
    """
    data, q = regression.data, len(responses)
    function = function or coef_covariance_near(data, components)
    covariance = CoefficientCovariance(function, components, directions)
    blind = np.moveaxis(regression.blind_directions, 0, -1)
    predictors = [regression.predictors.hiding(blind[:, response]) for response in range(q)]
    if coding.intercept and regression.centers is None:  # One cluster shows only its contrasts.
        predictors = [each.with_unseen_intercept() for each in predictors]
    loadings = np.array([np.kron(predictors[0].loadings, each) for each in np.eye(q)])
    return MeanModel(coding, responses, coefficients, predictors, loadings, covariance)
