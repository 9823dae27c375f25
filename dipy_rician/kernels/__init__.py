"""The compiled samplers, in the best instruction set that this machine has. Not public.

Each folder builds on those before it: numerics, density, convergence, mixture, proposals, moves,
voxel, field, outliers. samplers.pyx gathers them into one module.
"""

import functools
import importlib
import importlib.util
import os
from types import ModuleType

from dipy_rician.kernels.processor import supported

VARIABLE = "DIPY_RICIAN_INSTRUCTION_SET"


@functools.cache
def available() -> tuple[str, ...]:
    """The instruction sets that were built and that run here, fastest first."""
    return tuple(s for s in supported() if importlib.util.find_spec(f"{__name__}.samplers_{s}"))


def preferred() -> str:
    """The instruction set that the environment asks for, or else the fastest."""
    return os.environ.get(VARIABLE) or available()[0]


def load(instruction_set: str) -> ModuleType:
    """The module that samplers.pyi describes."""
    if instruction_set not in available():
        raise ValueError(
            f"This machine cannot run the instruction set {instruction_set!r}. "
            f"Set {VARIABLE} to one of {', '.join(available())}."
        )
    return importlib.import_module(f"{__name__}.samplers_{instruction_set}")
