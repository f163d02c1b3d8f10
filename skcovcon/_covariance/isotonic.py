"""Isotonic regression of bare matrices."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import warn_unless_converged
from .._core.linalg import Array, is_singular
from .._core.outcome import NoMaximumError
from .._core.special.isotonic import LikelihoodLoss, Order, SquaresLoss, fit_isotonic
from .._input.alerts import listing
from .._input.labels import read_order
from .._input.moments import read_covariances
from .._input.numbers import finite_numbers
from .._input.parameters import check_option, read_stopping
from .._input.table import as_columns


def lowner_isotonic(
    covariances: ArrayLike,
    dof: ArrayLike,
    order: Sequence[tuple[int, int]],
    loss: str = "likelihood",
    *,
    tol: float = 1e-10,
    max_iter: int = 10_000,
    verbose: bool = False,
) -> Array:
    """Return the nearest matrices that obey a partial Löwner order.

    Parameters
    ----------
    covariances : array-like of shape (k, p, p)
        Sample covariances or mean squares.
    dof : array-like of shape (k,)
        Their degrees of freedom.
    order : list of (int, int)
        A pair (i, j) means that matrix j minus matrix i is positive semidefinite.
        Matrices on a cycle are equal.
    loss : {"likelihood", "squares"}, default="likelihood"
        The Wishart likelihood, which needs the smallest matrices to be nonsingular; or the
        sum of squared differences weighted by `dof`, Calvin and Dykstra's equation 4.1.
    tol : float, default=1e-10
        The scale-free duality gap at which to stop.
    max_iter : int, default=10000
        The most cycles over the pairs. Stopping there gives a ConvergenceWarning.
    verbose : bool, default=False
        Whether to print each cycle.

    Returns
    -------
    ndarray of shape (k, p, p)
        The ordered matrices.

    Examples
    --------
    >>> import numpy as np
    >>> from skcovcon import lowner_isotonic
    >>> ordered = lowner_isotonic([np.diag([3.0, 1.0]), np.diag([1.0, 2.0])], [10, 10], [(0, 1)])
    >>> ordered.diagonal(axis1=1, axis2=2).round(6)
    array([[2., 1.],
           [2., 2.]])
    """
    check_option(loss, "loss", ("likelihood", "squares"))
    stopping = read_stopping(tol, max_iter, verbose)
    stack: Any = covariances
    if not isinstance(stack, Sequence | np.ndarray) or not len(stack) or np.ndim(stack[0]) != 2:
        raise ValueError("covariances must be a stack of matrices, of shape (k, p, p).")
    matrices, _ = read_covariances(
        {f"Matrix {i}": each for i, each in enumerate(stack)}, loss == "likelihood"
    )
    weights = finite_numbers(as_columns(dof, "dof"), "dof").ravel()
    if len(weights) != len(matrices) or (weights <= 0).any():
        raise ValueError(f"dof must be {len(matrices)} positive numbers, one for each matrix.")
    graph = Order(len(matrices), read_order(order, np.arange(len(matrices))))
    objective = LikelihoodLoss() if loss == "likelihood" else SquaresLoss()
    try:
        fit = fit_isotonic(weights[:, None, None] * matrices, weights, graph, stopping, objective)
    except NoMaximumError:
        lowest = np.flatnonzero((graph.depths[graph.nodes] == 0) & is_singular(matrices))
        raise ValueError(
            "The likelihood has no maximum, because the bottom of the order is singular, at "
            f"{listing('position', list(lowest))}. Use fewer variables, or loss='squares'."
        ) from None
    warn_unless_converged("lowner_isotonic", fit.verdict, stopping)
    return fit.matrices
