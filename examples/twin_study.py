"""
A twin study: genes, the shared home, and the rest
==================================================

Identical twins share all their genes, and fraternal twins half. So give identical twins one
genome and fraternal twins two, with the same parents. In these simulated pairs, genes make up
50% of the variance, the home 20%, and all else 30%.
"""

import numpy as np
import pandas as pd

from skcovcon import LownerOrderedREML, Pedigree, plot

rng = np.random.default_rng(1)
twins = pd.DataFrame({"pair": np.repeat(range(600), 2), "twin": np.tile([0, 1], 600)})
twins["identical"] = twins["pair"] < 300
twins["genome"] = 2 * twins["pair"] + twins["twin"].mask(twins["identical"], 0)
family = Pedigree(
    twins["genome"], twins["pair"].map("father {}".format), twins["pair"].map("mother {}".format)
)

shared, own, home, rest = rng.normal(size=(4, 1200))
genes = (shared[twins["pair"]] + own[twins["genome"]]) / np.sqrt(2)
twins["score"] = np.sqrt(0.5) * genes + np.sqrt(0.2) * home[twins["pair"]] + np.sqrt(0.3) * rest

# %%
# The ACE model has a term for each of the first two sources.

model = LownerOrderedREML(["genome", "pair"], relationships={"genome": family})
model.fit(twins["score"], twins)
shares = {term: model.variance_ratio(term, 0.95) for term in model.variance_components_}
print(pd.concat(shares).round(2))
plot.VarianceShareDisplay.from_estimator(model)

# %%
# Do genes alone explain why twins are alike?

print(model.test("pair"))
