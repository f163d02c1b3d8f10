"""
Strydom and Crowther: what does air conditioning do to electricity use?
=======================================================================

Homes with air conditioning use more electricity, on and off peak. Is their use simply that of
other homes times a constant? Then the means scale by that constant, and the covariances by
its square. No standard package fits that, but it is one equation.
"""

import numpy as np
import pandas as pd

from skcovcon import MultiGroupCovariance, compare, datasets, plot
from skcovcon.constraints import Equation


def means_scale_with_deviations(means, covariances):
    return means[1] - np.sqrt(covariances[1, 0, 0] / covariances[0, 0, 0]) * means[0]


hypotheses = {
    "equal": ["equal_means", "equal_covariances"],
    "proportional": "proportional_covariances",
    "equal correlations": "equal_correlations",
    "rescaled": ["proportional_covariances", Equation(means_scale_with_deviations)],
}
moments = datasets.load_electricity().moments
models = {
    name: MultiGroupCovariance(each).fit_moments(moments) for name, each in hypotheses.items()
}
print(compare(models).round(2))

# %%
# The rescaled model has the best AIC and BIC. The constant follows by the delta method.

rescaled = models["rescaled"]
constant = rescaled.delta_method(lambda means, covariances: means[0, 0] / means[1, 0])
print(
    f"Use is {constant.estimate:.2f} times as high (standard error {constant.standard_error:.2f})."
)
plot.EllipseDisplay.from_estimator(rescaled)

# %%
# The paper's Table 2, beside ours.

table = pd.DataFrame(
    {
        "published variance": [12114.41, 16066.45, 17118.26, 16718.95],
        "our variance": [model.covariances_[0, 0, 0] for model in models.values()],
        "published Wald": [27.43, 4.01, 4.08, 4.19],
        "our Wald": [model.test("wald", n_resamples=1).statistic for model in models.values()],
    },
    index=list(models),
)
print(table.round(2).to_string())
