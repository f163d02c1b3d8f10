"""The derivatives that nonlinear structures supply, against differences of their entries."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skcovcon import MultiGroupCovariance, datasets
from skcovcon import constraints as c
from skcovcon._base import fit_of
from skcovcon._core.constrained.steps.iterate import Iterate
from skcovcon._core.constrained.steps.metric import basis_steps
from skcovcon._core.constrained.steps.problem import Problem
from skcovcon.constraints._compile import build_model


@pytest.mark.parametrize("gaps", [0.0, 0.15])
@pytest.mark.parametrize(
    "constraint",
    [
        c.AR1(True, [0, 2, 5, 7, 10]),
        c.AR1(True, intercept=True, nugget=True),
        c.EqualCorrelations(),
        c.PrecisionZeros([(0, 2), (1, 3), (0, 4)]),
        c.Factor(2),
        c.CommonPrincipalComponents(2),
    ],
)
def test_gradient_hessian_and_metric(rng, constraint, gaps):
    X, y = datasets.make_proportional(40, scales=(1, 2), n_features=5)
    X = X.mask((rng.random(X.shape) < gaps) & (np.arange(5) > 0))
    fit = fit_of(MultiGroupCovariance(missing="ml", method="reml").fit(X, y))
    context = fit.data.context()
    model = build_model([constraint], context, centered=False)
    problem = Problem(model, fit.data.sample, "dense")
    parameters = model.locate(fit.point) + rng.uniform(0.01, 0.03, (2, 10 + model.covariance.size))
    step = rng.standard_normal(parameters.shape)
    here, ahead, behind = (Iterate(problem, parameters + h * step) for h in (0, 1e-6, -1e-6))
    slope = (ahead.value - behind.value) / 2e-6
    assert_allclose(np.vecdot(here.gradient, step), slope, rtol=1e-5)
    assert_allclose(here.hessian(step), (ahead.gradient - behind.gradient) / 2e-6, 1e-5, 1e-5)
    if not gaps:
        basis = basis_steps(here.metric, 2)
        products = np.stack([here.information(each) for each in basis.swapaxes(0, 1)], axis=1)
        assert_allclose(products @ basis.mT, [np.eye(basis.shape[1])] * 2, atol=1e-6)
