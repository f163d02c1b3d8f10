"""The maximum of the likelihood of repeated measures, or in the user's terms why there is none."""

import numpy as np

from ..._core.constrained import maximum
from ..._core.constrained.asymptotics import Uncertainty
from ..._core.constrained.model import Model
from ..._core.outcome import InfeasibleError, NoMaximumError, Stopping, UnidentifiedError, Verdict
from ..._input.alerts import warn
from ..._input.diagnosis import ROUNDING, no_maximum, singularity, warn_of_redundant
from ...constraints import Constraint
from ...constraints._compile import build_model, describe, infeasible
from .covariance import ErrorData
from .data import LongData

# A climb that stops short with a variance shrunk this much is heading for a singular matrix.
_NEARLY_SINGULAR = 1e6


def maximize(
    members: list[Constraint], data: LongData, stopping: Stopping, order_doubt: str
) -> tuple[maximum.GaussianMaximum, str]:
    """Return the maximum; or the moments of least squares, with the reason why they must do."""
    errors = ErrorData.of(data)
    model = _model(members, errors, order_doubt)
    _warn_if_collinear(data)
    if not _fits_exactly(data):
        return _climb(members, model, errors, stopping), ""
    reason = "the predictors fit a response exactly"
    warn(f"The likelihood has no maximum, because {reason}. The fit is least squares.")
    means = np.zeros(model.space)
    moments = means, errors.sample.covariances(means)
    return maximum.GaussianMaximum(*moments, -np.inf, model.covariance.size, Verdict()), reason


def _model(members: list[Constraint], errors: ErrorData, order_doubt: str) -> Model:
    context = errors.context()
    model = build_model(members, context, centered=True)
    for member, restriction in zip(members, model.restrictions, strict=False):
        if restriction.part == "mean":
            raise ValueError(
                f"{member} involves the mean, but here constraints apply to the covariance alone. "
                "State the mean in the formula."
            )
    if order_doubt and "lags" in context.reliance and len(errors.long.times) > 2:
        warn(
            f"{order_doubt} {describe(members)} follows that order. To state it, make the times "
            "numbers, dates or an ordered Categorical."
        )
    return model


def _warn_if_collinear(data: LongData) -> None:
    independent = np.all([each.independent for each in data.regression.predictors], axis=0)
    if not independent.all():
        names = data.coding.names
        warn_of_redundant(names, ~independent[len(independent) - len(names) :], "predictors")


def _fits_exactly(data: LongData) -> bool:
    """Say whether least squares leaves a response no error; refuse one that is constant."""
    total = data.regression.scatter
    if data.coding.intercept and not total.diagonal().all():
        raise no_maximum(str(singularity(total, data.n_rows - 1, data.layout.responses, " in y")))
    return bool((data.residual_scatter().diagonal() <= ROUNDING * total.diagonal()).any())


def _climb(
    members: list[Constraint], model: Model, errors: ErrorData, stopping: Stopping
) -> maximum.GaussianMaximum:
    data, exact = errors.statistics, errors.unvarying.any()
    if not members and (exact or errors.has_thin_visit):
        raise errors.no_maximum()
    try:
        best = maximum.fit(model, data, stopping)
    except InfeasibleError as error:
        raise (errors.no_maximum() if exact else infeasible(members, error)) from None
    except UnidentifiedError as error:
        raise errors.unidentified(*error.entry) from None
    except NoMaximumError:
        raise errors.no_maximum() from None
    shrinkage = errors.shrinkage(best.covariances)
    if errors.has_vanished(best.covariances) or (
        not best.verdict.converged and shrinkage > _NEARLY_SINGULAR
    ):
        raise errors.no_maximum()
    if exact:  # REML is flat in a variance whose values the coefficients absorb.
        try:
            point = model.space.pack(best.means, best.covariances)
            Uncertainty(model, data, point, observed=False).directions()
        except ValueError:
            raise no_maximum(str(errors.fitted_exactly())) from None
    reason = errors.singularity() if best.verdict.only_local else None
    if not members and best.verdict.converged:
        reason = reason or errors.too_few_subjects()
    if reason:
        warn(
            "The estimate is only a local maximum. Elsewhere the likelihood is unbounded, toward "
            f"a singular matrix, because {reason}."
        )
        best = best._replace(verdict=best.verdict._replace(only_local=True))
    return best
