"""
Strydom and Crowther: which yeast genes are uncorrelated?
=========================================================

Two covariance graphs have been proposed for eight genes of galactose use. Do the data allow
them? The paper also tests three structures for a bioequivalence trial.
"""

import pandas as pd

from skcovcon import ConstrainedCovariance, datasets, plot
from skcovcon.constraints import EqualBlocks, IndependentBlocks, Zeros

yeast, trial = datasets.load_yeast(), datasets.load_bioequivalence()
few = ConstrainedCovariance(Zeros(yeast.few_zeros)).fit_moments(yeast.moments)
many = ConstrainedCovariance(Zeros(yeast.many_zeros)).fit_moments(yeast.moments)
print(few.test(), many.test(against=few), sep="\n\n")

# %%
# Nine zeros fit, and the four more do not. The residuals show where the sparser graph fails.

plot.CorrelationDisplay.from_estimator(many)

# %%
# The published Wald statistics are reproduced. For independence in the trial, though, Wald is
# a third of the likelihood ratio: at 25 people it has little power.

blocks = EqualBlocks(trial.blocks)
published = {"yeast, 9 zeros": (few, 9.2767), "yeast, 13 zeros": (many, 29.96)}
for name, constraints, wald in [
    ("trial, independent", IndependentBlocks(trial.blocks), 12.523),
    ("trial, equal", blocks, 1.915),
    ("trial, equal with zeros", [blocks, Zeros([(0, 3), (1, 2)])], 2.045),
]:
    published[name] = ConstrainedCovariance(constraints).fit_moments(trial.moments), wald

table = {
    name: [wald, *(model.test(each, n_resamples=1).statistic for each in ("wald", "lr"))]
    for name, (model, wald) in published.items()
}
print(pd.DataFrame(table, ["published Wald", "our Wald", "our likelihood ratio"]).T.round(3))
