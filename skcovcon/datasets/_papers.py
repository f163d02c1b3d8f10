"""Summary statistics of real studies, as the papers print them."""

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from .._input.moments import Moments

_WISHART_PAPER = (
    'Strydom and Crowther, "Maximum likelihood estimation of parameter structures for the '
    'Wishart distribution using constraints"'
)


def _from_triangle(rows: list[list[float]], names: list[str]) -> pd.DataFrame:
    matrix = np.zeros((len(names), len(names)))
    matrix[np.triu_indices(len(names))] = np.concatenate(rows)
    return pd.DataFrame(matrix + np.triu(matrix, 1).T, names, names)


def load_height_weight() -> Bunch:
    """Load the covariance of height (inches) and weight (pounds) of 20 college-age men.

    The data are from Rencher (1998), as printed by Strydom and Crowther.

    Returns
    -------
    Bunch
        ``moments``, a `Moments` of 2 variables with no mean, and ``DESCR``.

    Examples
    --------
    >>> from skcovcon.datasets import load_height_weight
    >>> load_height_weight().moments.feature_names
    ('height', 'weight')
    """
    covariance = _from_triangle([[14.576316, 128.87895], [1441.2737]], ["height", "weight"])
    return Bunch(
        moments=Moments(covariance, n_samples=20),
        DESCR=f"Height and weight of 20 men. Data: Rencher (1998), as printed in {_WISHART_PAPER}.",
    )


def load_yeast() -> Bunch:
    """Load the covariance of the expression of 8 galactose genes in 134 yeast experiments.

    The data and the two covariance graphs are from Chaudhuri, Drton and Richardson (2007),
    as printed by Strydom and Crowther, who number the genes.

    Returns
    -------
    Bunch
        ``moments``, a `Moments` of 8 variables with no mean; ``few_zeros`` and
        ``many_zeros``, the 9 and 13 uncorrelated pairs of the graphs that the paper calls
        s and d; and ``DESCR``.

    Examples
    --------
    >>> from skcovcon.datasets import load_yeast
    >>> load_yeast().few_zeros[:2]
    [(0, 2), (0, 4)]
    """
    rows = [
        [0.1521, 0.033696, 0.014664, -0.11934, -0.0663, -0.054756, -0.050505, -0.048048],
        [0.1296, 0.038916, -0.01836, -0.0612, 0.033696, -0.05328, -0.038808],
        [0.2209, 0.20774, 0.22372, 0.07332, 0.182595, 0.188188],
        [2.89, 2.5143, 0.58344, 2.54745, 2.27766],
        [2.89, 0.51714, 2.7676, 2.40856],
        [0.6084, 0.7215, 0.552552],
        [3.4225, 2.59259],
        [2.3716],
    ]
    few = [(0, 2), (0, 4), (0, 6), (0, 7), *((1, other) for other in range(3, 8))]
    return Bunch(
        moments=Moments(_from_triangle(rows, [f"gene{each}" for each in range(1, 9)]), 134),
        few_zeros=few,
        many_zeros=sorted([*few, (0, 3), (0, 5), (2, 5), (2, 6)]),
        DESCR=(
            "Expression of 8 genes in 134 experiments on yeast. Data: Chaudhuri, Drton and "
            f"Richardson (2007), as printed in {_WISHART_PAPER}."
        ),
    )


def load_bioequivalence() -> Bunch:
    """Load a crossover trial of a test and a reference formulation of a drug in 25 people.

    The variables are the logs of the area under the concentration curve and of the peak
    concentration. The matrix is pooled over the two sequences. The data are from Jiang and
    Sarkar (1998), as printed by Strydom and Crowther.

    Returns
    -------
    Bunch
        ``moments``, a `Moments` of 4 variables with no mean; ``blocks``, the variables of
        each formulation; and ``DESCR``.

    Examples
    --------
    >>> from skcovcon.datasets import load_bioequivalence
    >>> load_bioequivalence().blocks[0]
    ['auc_test', 'cmax_test']
    """
    names = ["auc_test", "cmax_test", "auc_reference", "cmax_reference"]
    rows = [
        [0.0657739, 0.01602, 0.0600567, -0.002653],
        [0.0534908, 0.0084126, 0.0125034],
        [0.0729088, -0.000625],
        [0.0459961],
    ]
    return Bunch(
        moments=Moments(_from_triangle(rows, names), n_samples=25, ddof=2),
        blocks=[names[:2], names[2:]],
        DESCR=(
            "A 2 x 2 crossover trial in 25 people. Data: Jiang and Sarkar (1998), as printed in "
            f"{_WISHART_PAPER}."
        ),
    )


def load_electricity() -> Bunch:
    """Load the on-peak and off-peak electricity use of homes, by air conditioning.

    The data are from Johnson and Wichern (1982), as printed by Strydom and Crowther.

    Returns
    -------
    Bunch
        ``moments``, a dict of the `Moments` of 2 variables for the 45 homes ``"with"`` and
        the 55 ``"without"`` air conditioning; and ``DESCR``.

    Examples
    --------
    >>> from skcovcon.datasets import load_electricity
    >>> load_electricity().moments["with"].mean
    array([204.4, 556.6])
    """
    names = ["on_peak", "off_peak"]
    cooled = _from_triangle([[13825.3, 23823.4], [73107.4]], names)
    others = _from_triangle([[8632.0, 19616.7], [55964.5]], names)
    return Bunch(
        moments={
            "with": Moments(cooled, n_samples=45, mean=[204.4, 556.6]),
            "without": Moments(others, n_samples=55, mean=[130.0, 355.0]),
        },
        DESCR=(
            "Electricity use of 100 homes. Data: Johnson and Wichern (1982), as printed in "
            "Strydom and Crowther's paper on multivariate normal samples."
        ),
    )


def load_patient_care() -> Bunch:
    """Load the mean squares of two scores of the quality of care of cancer patients.

    There are 2 patients in each of 2 hospitals in each of 7 strata. The data are from
    Calvin and Sedransk (1991), as printed by Calvin and Dykstra.

    Returns
    -------
    Bunch
        ``mean_squares``, ``dof`` and ``expected``, the arguments of
        `LownerOrderedREML.fit_mean_squares`; and ``DESCR``.

    Examples
    --------
    >>> from skcovcon.datasets import load_patient_care
    >>> load_patient_care().dof
    {'stratum': 6, 'hospital': 7, 'residual': 14}
    """
    names = ["pretreatment", "therapy"]
    return Bunch(
        mean_squares={
            "stratum": _from_triangle([[2420.68, 1571.20], [1681.43]], names),
            "hospital": _from_triangle([[374.21, 167.87], [1136.51]], names),
            "residual": _from_triangle([[255.57, 47.96], [63.49]], names),
        },
        dof={"stratum": 6, "hospital": 7, "residual": 14},
        expected={
            "stratum": {"stratum": 4, "hospital": 2, "residual": 1},
            "hospital": {"hospital": 2, "residual": 1},
            "residual": {"residual": 1},
        },
        DESCR=(
            "Quality of care of 28 patients. Data: Calvin and Sedransk (1991), as printed in "
            'Calvin and Dykstra, "Maximum likelihood estimation of a set of covariance matrices '
            'under Löwner order restrictions".'
        ),
    )
