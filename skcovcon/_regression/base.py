"""What the estimators with a model for the mean share: inference on its coefficients."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import pandas as pd

from .._base import LikelihoodEstimator, fit_of
from .._inference.means import tables
from .._inference.means.model import MeanFit

MeanFitT = TypeVar("MeanFitT", bound=MeanFit)


class MeanModelEstimator(LikelihoodEstimator[MeanFitT]):
    """An estimator whose fit has coefficients."""

    def contrast(
        self,
        weights: Mapping[Any, Any] | None = None,
        df: str = "kenward-roger",
        confidence_level: float = 0.95,
    ) -> pd.DataFrame:
        """Estimate and test linear combinations of the coefficients, with small-sample t laws.

        Parameters
        ----------
        weights : dict, default=None
            ``{coefficient: weight}``, with the names in `coef_names_` and "intercept", or a
            dict of those by name. A combination that is not estimable is refused. None gives
            every coefficient, with NaN and a warning for any that is not estimable.
        df : {"kenward-roger", "satterthwaite"}, default="kenward-roger"
            Both allow for the estimated covariance in the degrees of freedom, and
            Kenward-Roger in the standard error too. It needs REML, so it refits any other
            model, with a warning. Satterthwaite uses the fit as it is.
        confidence_level : float, default=0.95
            The coverage of each interval.

        Returns
        -------
        DataFrame of shape (n_contrasts * n_responses, 7)
            ``estimate``, ``standard_error``, ``df``, ``statistic``, ``pvalue``, ``lower`` and
            ``upper``, indexed by name; with several responses, by response first. The
            p-values are two-sided, and not adjusted for multiplicity.

        References
        ----------
        Kenward, M. G. and Roger, J. H. (1997). Small sample inference for fixed effects from
        restricted maximum likelihood. Biometrics 53, 983-997.

        Examples
        --------
        >>> from skcovcon import ExchangeableGLM
        >>> from skcovcon.datasets import make_exchangeable
        >>> X, y = make_exchangeable(coef=[[2.0, 1.0]], n_clusters=200, random_state=0)
        >>> model = ExchangeableGLM(cluster="cluster", method="reml").fit(X, y)
        >>> model.contrast({"x0": 1, "x1": -1})["estimate"].round().item()
        1.0
        """
        return tables.contrast(fit_of(self), weights, df, confidence_level)

    def anova(self, df: str = "kenward-roger") -> pd.DataFrame:
        """Test each term of the model for the mean, by a type III F test.

        A factor is compared with equal weights on the levels of those it interacts with, and
        where the covariates that it interacts with are zero. The coding does not matter.

        Parameters
        ----------
        df : {"kenward-roger", "satterthwaite"}, default="kenward-roger"
            As in `contrast`.

        Returns
        -------
        DataFrame of shape (n_terms, 4)
            ``statistic``, ``df``, ``denominator_df`` and ``pvalue``, indexed by term. Each test
            is joint over the responses. Empty cells and collinear predictors lower ``df``,
            with a warning.

        References
        ----------
        Fai, A. H. and Cornelius, P. L. (1996). Approximate F-tests of multiple degree of freedom
        hypotheses in generalized least squares analyses of unbalanced split-plot experiments.
        Journal of Statistical Computation and Simulation 54, 363-378.

        Examples
        --------
        >>> from skcovcon import ExchangeableGLM
        >>> from skcovcon.datasets import make_exchangeable
        >>> X, y = make_exchangeable(coef=[[2.0, 0.0], [-1.0, 0.0]], random_state=0)
        >>> model = ExchangeableGLM(cluster="cluster", method="reml").fit(X, y)
        >>> (model.anova()["pvalue"] < 0.001).to_dict()
        {'x0': True, 'x1': False}
        """
        return tables.anova(fit_of(self), df)

    def marginal_means(
        self,
        factors: Sequence[Any] | str,
        versus: Mapping[Any, Any] | None = None,
        df: str = "kenward-roger",
        confidence_level: float = 0.95,
        *,
        estimable_only: bool = False,
    ) -> pd.DataFrame:
        """Estimate the mean at each combination of some factors' levels: the LS-means.

        The levels of other factors count equally. Covariates are held at their means over
        the rows with an observed response.

        Parameters
        ----------
        factors : str or list of str
            The factors, by the names of their columns.
        versus : dict, default=None
            ``{factor: level}`` gives the differences from that level instead, at each level of
            the other `factors`.
        df : {"kenward-roger", "satterthwaite"}, default="kenward-roger"
            As in `contrast`.
        confidence_level : float, default=0.95
            The coverage of each interval.
        estimable_only : bool, default=False
            Whether to leave out the rows that are not estimable, such as those of an empty
            cell. By default they are refused.

        Returns
        -------
        DataFrame of shape (n_combinations * n_responses, 7)
            The columns of `contrast`, indexed by the levels; with several responses, by
            response first.

        References
        ----------
        Searle, S. R., Speed, F. M. and Milliken, G. A. (1980). Population marginal means in the
        linear model: an alternative to least squares means. The American Statistician 34, 216-221.

        Examples
        --------
        >>> import pandas as pd
        >>> from skcovcon import ExchangeableGLM
        >>> X = pd.DataFrame({"patient": [1, 1, 2, 2, 3, 3], "eye": ["control", "treated"] * 3})
        >>> model = ExchangeableGLM("patient", method="reml").fit(X, [10, 13, 12, 14, 17, 21])
        >>> table = model.marginal_means("eye", versus={"eye": "control"})
        >>> table.loc["treated", ["estimate", "df"]].round(3).tolist()
        [3.0, 2.0]
        """
        return tables.marginal_means(
            fit_of(self), factors, versus, df, confidence_level, estimable_only
        )
