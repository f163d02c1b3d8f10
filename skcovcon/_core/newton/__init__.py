"""The one optimiser: Fisher scoring, then Newton steps, inside a trust region.

It takes a stack of b independent problems; a single fit is a stack of one. A model supplies
points that know their own derivatives. Steps come from preconditioned conjugate gradients,
so no Hessian need be formed. docs/models/optimiser.md has the derivation.
"""

from .descent import minimize
from .point import Point

__all__ = ["Point", "minimize"]
