"""
Opheim and Roy: do age and sex affect the brain's metabolism?
=============================================================

The paper regresses five regions on both sides of the brain of eight patients on age and sex,
and finds them significant by chi-square. The data are not available, but the statistic's null
distribution depends only on the design, so any data of that design will show it.
"""

import numpy as np
import pandas as pd

from skcovcon import ExchangeableGLM, datasets, plot

X, y = datasets.make_exchangeable(8, cluster_size=2, coef=np.zeros((5, 1)))
patients = pd.DataFrame({"age": [19, 24, 27, 31, 33, 38, 42, 47], "male": [0, 1] * 4})
model = ExchangeableGLM("cluster").fit(X[["cluster"]].join(patients, on="cluster"), y)
print(model.test())

display = plot.NullDistributionDisplay.from_estimator(model, chi2=True, n_resamples=4999)
draws = display.result.null_distribution

# %%
# The paper's closed form is least squares. It is the maximum for predictors like age, but not
# for one that also varies between a patient's sites: there the true maximum is more precise.

X, y = datasets.make_exchangeable(40, coef=[[1.0]], correlation=0.8)
for method in ("ols", "ml"):
    fit = ExchangeableGLM("cluster", method=method).fit(X, y["y0"])
    print(f"{method}: slope {fit.coef_[0]:.3f}, standard error {fit.standard_errors().coef[0]:.3f}")

# %%
# The published test of both slopes, beside ours.

print(f"statistic 24.9966: published p = 0.0054, ours p = {(draws >= 24.9966).mean():.2f}")
print(f"Chi-square at the 5% level rejects {(draws > 18.307).mean():.0%} of true nulls here.")
