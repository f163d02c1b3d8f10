"""Hypotheses about means and covariances.

An estimator's `constraints` is one of these, a list of them that all hold at once, or the
name of one that needs no argument, such as ``"toeplitz"``. Variables are column names or
positions.
"""

from ._base import Constraint, Equation
from ._blocks import (
    BlockExchangeable,
    EqualBlocks,
    IndependentBlocks,
    Kronecker,
    ProportionalBlocks,
)
from ._entries import Banded, LinearPattern, Pattern, Zeros
from ._groups import (
    EqualCorrelations,
    EqualCovariances,
    EqualMeans,
    ProportionalCovariances,
    ProportionalMeans,
)
from ._serial import AR1
from ._stationary import Circular, CompoundSymmetry, Diagonal, Spherical, Toeplitz

__all__ = [
    "AR1",
    "Banded",
    "BlockExchangeable",
    "Circular",
    "CompoundSymmetry",
    "Constraint",
    "Diagonal",
    "EqualBlocks",
    "EqualCorrelations",
    "EqualCovariances",
    "EqualMeans",
    "Equation",
    "IndependentBlocks",
    "Kronecker",
    "LinearPattern",
    "Pattern",
    "ProportionalBlocks",
    "ProportionalCovariances",
    "ProportionalMeans",
    "Spherical",
    "Toeplitz",
    "Zeros",
]
