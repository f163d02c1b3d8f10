"""
Federer: do two species vary in the same way, up to scale?
==========================================================

If two species' covariance matrices are proportional, selection on one trait moves the others
alike in both. Federer gives a polynomial for the scale and a chi-square test, but no data;
here they are applied to ten flowers each of two irises.
"""

import numpy as np
from scipy import linalg, stats
from sklearn.datasets import load_iris

from skcovcon import ProportionalCovariance, plot

iris = load_iris(as_frame=True)
flowers = iris.frame.query("target > 0").groupby("target").head(10)
X, species = flowers[iris.feature_names], iris.target_names[flowers["target"]]
model = ProportionalCovariance().fit(X, species)
result = model.test(n_resamples=9999)
print(model.to_frame("scales").round(4), result, sep="\n")

# %%
# With so few rows the statistic runs well above chi-square, which would reject too often.
# Its law depends only on the sizes, so the simulated p-value is exact but for simulation error.

plot.NullDistributionDisplay(result, chi2=True).plot()

# %%
# Federer's formulas, beside ours. His sums of determinants are the coefficients of
# ``det(a + K b)``.

(b, a), n, p = (9 * X[species == each].cov().to_numpy() for each in model.classes_), 9, 4
roots = np.roots(np.poly(-linalg.eigvalsh(a, b)) * (1 - 2 * np.arange(p + 1) / p))
scale = roots[np.isreal(roots)].real.max()
logs = [np.linalg.slogdet(each)[1] for each in (a / n, b / n, (a + scale * b) / (2 * n))]
statistic = n * (2 * logs[2] - logs[0] - logs[1] - p * np.log(scale))
print(f"scale:     Federer {scale:.6f}, ours {model.scales_[1]:.6f}")
print(f"statistic: Federer {statistic:.6f}, ours {result.statistic:.6f}")
print(f"p-value:   Federer {stats.chi2.sf(statistic, result.df):.3f}, ours {result.pvalue:.3f}")
