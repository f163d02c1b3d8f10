"""
A tour of four estimators
=========================

Three published studies, and a simulated one in place of data that are not available.
"""

from skcovcon import (
    ConstrainedCovariance,
    ExchangeableGLM,
    LownerOrderedREML,
    ProportionalCovariance,
    datasets,
)
from skcovcon.constraints import EqualBlocks

# %%
# In a crossover trial, does a new formulation of a drug vary as the reference does?

trial = datasets.load_bioequivalence()
equal = ConstrainedCovariance(EqualBlocks(trial.blocks)).fit_moments(trial.moments)
print("1. ConstrainedCovariance: do two formulations of a drug have the same covariance?")
print(equal.to_frame().round(4), equal.test(), sep="\n\n", end="\n\n")

# %%
# Does air conditioning only scale up the variation in a home's electricity use?

homes = ProportionalCovariance().fit_moments(datasets.load_electricity().moments)
print("2. ProportionalCovariance: does air conditioning only rescale electricity use?")
print(homes.to_frame("scales").round(3), homes.test(), sep="\n\n", end="\n\n")

# %%
# How much of the variation in the care of cancer patients lies between hospitals? The usual
# estimate of the stratum component is not a covariance matrix; this one is.

care = datasets.load_patient_care()
components = LownerOrderedREML().fit_mean_squares(care.mean_squares, care.dof, care.expected)
print("3. LownerOrderedREML: where does the quality of patient care vary?")
print(components.to_frame().round(2), f"ranks: {components.ranks_}", sep="\n")
print(components.test("hospital"), end="\n\n")

# %%
# Two responses are measured on both eyes of 20 simulated patients. Does a predictor matter?

X, y = datasets.make_exchangeable(20, cluster_size=2, coef=[[1.0, 0.0], [0.5, 0.0]])
eyes = ExchangeableGLM(cluster="cluster").fit(X, y)
print("4. ExchangeableGLM: which predictors matter for paired eyes? (simulated; x1 does not)")
print(eyes.summary(), eyes.test(["x1"], n_resamples=199), sep="\n\n")
