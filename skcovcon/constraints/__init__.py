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
from ._conditional import Antedependence, PrecisionZeros
from ._entries import Banded, HuynhFeldt, LinearPattern, Pattern, Zeros
from ._groups import (
    EqualCorrelations,
    EqualCovariances,
    EqualMeans,
    ProportionalCovariances,
    ProportionalMeans,
)
from ._latent import CommonPrincipalComponents, Factor
from ._serial import AR1
from ._stationary import Circular, CompoundSymmetry, Diagonal, Spherical, Toeplitz

__all__ = [
    "AR1",
    "Antedependence",
    "Banded",
    "BlockExchangeable",
    "Circular",
    "CommonPrincipalComponents",
    "CompoundSymmetry",
    "Constraint",
    "Diagonal",
    "EqualBlocks",
    "EqualCorrelations",
    "EqualCovariances",
    "EqualMeans",
    "Equation",
    "Factor",
    "HuynhFeldt",
    "IndependentBlocks",
    "Kronecker",
    "LinearPattern",
    "Pattern",
    "PrecisionZeros",
    "ProportionalBlocks",
    "ProportionalCovariances",
    "ProportionalMeans",
    "Spherical",
    "Toeplitz",
    "Zeros",
]
