"""What pickles hold, and how those of earlier releases are opened."""

import sys
from types import ModuleType

# The private modules in which format 1 names the public classes.
_FORMAT_1_MODULES = [
    "_constrained",
    "_discriminant",
    "_exchangeable",
    "_lowner",
    "_multigroup",
    "_ordered",
    "_proportional",
    "_shrinkage",
]


def answer_to_old_paths(package: ModuleType) -> None:
    """Let the package stand in for the modules that old pickles name."""
    for name in _FORMAT_1_MODULES:
        sys.modules.setdefault(f"{package.__name__}.{name}", package)
