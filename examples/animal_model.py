"""
An animal model: heritabilities, a genetic correlation and breeding values
==========================================================================

Four generations of a simulated flock have a birth weight, and some a fleece weight. The true
heritabilities are 0.4 and 0.5, and the genetic correlation is 0.5.
"""

import numpy as np
import pandas as pd

from skcovcon import LownerOrderedREML, Pedigree, plot

rng = np.random.default_rng(0)
flock = pd.DataFrame({"animal": np.arange(1, 601), "year": np.repeat(range(4), 150)})
earlier = 150 * (flock["year"] - 1)
flock["sire"] = (earlier + rng.integers(1, 11, 600)).where(flock["year"] > 0)
flock["dam"] = (earlier + rng.integers(76, 151, 600)).where(flock["year"] > 0)
flock["sex"] = np.where(flock.index % 150 < 75, "ram", "ewe")
pedigree = Pedigree(flock["animal"], flock["sire"], flock["dam"])

genetic = rng.multivariate_normal([0, 0], [[0.4, 0.224], [0.224, 0.5]], 600)
noise = rng.multivariate_normal([4, 3], [[0.6, 0.1], [0.1, 0.5]], 600)
flock[["birth", "fleece"]] = np.linalg.cholesky(pedigree.relationships()) @ genetic + noise
flock.loc[flock["year"] == 3, "fleece"] = np.nan  # The lambs have not been shorn.

# %%
# Every observed value counts, so the lambs stay in the analysis.

model = LownerOrderedREML(
    ["animal"], fixed="sex", relationships={"animal": pedigree}, missing="ml"
).fit(flock[["fleece", "birth"]], flock)
print(model.variance_ratio("animal", confidence_level=0.95).round(2))
print(model.correlations("animal").round(2))

# %%
# A lamb's breeding value for fleece comes from its relatives and from its own birth weight.
# These are the best twenty, with 95% intervals.

lambs = model.random_effects("animal").loc[flock.loc[flock["year"] == 3, "animal"]]
plot.EffectsDisplay.from_estimator(model, "animal", levels=lambs["fleece"].nlargest(20).index)
