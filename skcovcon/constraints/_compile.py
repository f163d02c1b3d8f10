"""From an estimator's `constraints` argument to a model of the core."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeAlias

from .._core.constrained.model import Model, Restriction, assemble, known_means
from .._core.outcome import InfeasibleError
from ._base import Constraint, NamedConstraint
from ._conditional import Antedependence
from ._context import Context
from ._entries import HuynhFeldt
from ._groups import (
    EqualCorrelations,
    EqualCovariances,
    EqualMeans,
    ProportionalCovariances,
    ProportionalMeans,
)
from ._serial import AR1
from ._stationary import Circular, CompoundSymmetry, Diagonal, Spherical, Toeplitz

Constraints: TypeAlias = Constraint | str | Sequence[Constraint | str] | None

SHORTHANDS: dict[str, type[Constraint]] = {
    "diagonal": Diagonal,
    "spherical": Spherical,
    "compound_symmetry": CompoundSymmetry,
    "toeplitz": Toeplitz,
    "ar1": AR1,
    "antedependence": Antedependence,
    "circular": Circular,
    "huynh_feldt": HuynhFeldt,
    "equal_means": EqualMeans,
    "equal_covariances": EqualCovariances,
    "proportional_covariances": ProportionalCovariances,
    "equal_correlations": EqualCorrelations,
    "proportional_means": ProportionalMeans,
}


def as_list(constraints: Constraints) -> list[Constraint]:
    """Return the constraints as a list of objects."""
    if constraints is None:
        return []
    if isinstance(constraints, list | tuple):
        return [member for each in constraints for member in as_list(each)]
    if isinstance(constraints, Constraint):
        return [constraints]
    if isinstance(constraints, str) and constraints in SHORTHANDS:
        return [SHORTHANDS[constraints]()]
    raise ValueError(
        f"Unknown constraint {constraints!r}. Pass an instance from skcovcon.constraints (wrap a "
        f"function in Equation), a list of them, or one of {', '.join(map(repr, SHORTHANDS))}."
    )


def may_involve_means(constraint: Constraint) -> bool:
    """Say, without any data, whether a constraint could restrict the means."""
    built_in = isinstance(constraint, NamedConstraint)
    return not built_in or isinstance(constraint, EqualMeans | ProportionalMeans)


def describe(constraints: Sequence[Constraint]) -> str:
    """Name the constraints, for a message."""
    return " and ".join(map(str, constraints)) or "no constraint"


def build_model(constraints: Sequence[Constraint], context: Context, centered: bool) -> Model:
    """Apply the constraints to the data."""
    restrictions = [_restrict(each, context) for each in constraints]
    try:
        model = assemble(context.space, restrictions + known_means(context.space, centered))
    except InfeasibleError as error:
        raise infeasible(constraints, error) from None
    if context.space.k > 1 and not any(each._spans_groups(context) for each in constraints):
        single = build_model(
            constraints, replace(context, sample=context.sample.select(0)), centered
        )
        return replace(model, each_group=single)
    return model


def infeasible(constraints: Sequence[Constraint], error: InfeasibleError) -> ValueError:
    """Return the error for constraints that cannot be met."""
    return ValueError(f"The constraints {describe(constraints)} cannot be met: {error}.")


def _restrict(constraint: Constraint, context: Context) -> Restriction:
    if constraint.across_groups and not context.grouped:
        raise ValueError(
            f"{constraint} compares groups, so it needs MultiGroupCovariance, or by= in "
            "RepeatedMeasuresGLM."
        )
    if not isinstance(constraint, NamedConstraint):
        return constraint._restrict(context)
    try:
        return constraint._restrict(context)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{constraint} does not apply to these data: {str(error).rstrip('.')}."
        ) from None
