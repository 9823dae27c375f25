"""The compiled samplers, and the choice of the build that suits this processor. Not public.

The algorithms are inline functions in .pxd files, on SIMD vectors that numerics/lanes.pxd
describes. Each folder builds on those before it: numerics, density, convergence, mixture,
proposals, moves, voxel, field, outliers, draws. samplers.pyx gathers them into one module.

All files share the notation of doc/method.md:

    y, S    a measured magnitude, and its noise-free signal
    m       the number of measurements of a voxel
    θ       the p parameters of the signal: θ₀ is log S0, and θ₁ the mean diffusivity (MD)
    Z, zᵢ   the design matrix and its rows; without a fluid, log Sᵢ = zᵢᵀθ
    σ, L    the noise level, and the number of coils (in linear algebra, L is a Cholesky factor)
    x       all unknowns, (θ, log σ)
    π       the posterior density
    N       the latent Poisson counts of the augmented sampler

MD is in units of the diffusivity scale, and b in units of its inverse, so that column 1 of Z is −b.
"The paper" is that of Gasbarra, Liu and Railavo (2014).

A tuning constant whose comment gives no source or derivation is a judgement, and the comment says
what it trades off.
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
    """Return the instruction sets that were built and that run here, fastest first."""
    return tuple(s for s in supported() if importlib.util.find_spec(f"{__name__}.samplers_{s}"))


def preferred() -> str:
    """Return the instruction set that the environment asks for, or else the fastest."""
    return os.environ.get(VARIABLE) or available()[0]


def load(instruction_set: str) -> ModuleType:
    """Import the samplers' build for this instruction set. samplers.pyi describes it."""
    if instruction_set not in available():
        raise ValueError(
            f"This machine cannot run the instruction set {instruction_set!r}. "
            f"Set {VARIABLE} to one of {', '.join(available())}."
        )
    return importlib.import_module(f"{__name__}.samplers_{instruction_set}")
