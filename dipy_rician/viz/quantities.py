"""The maps that figures know by name, with their titles and colour scales."""

from typing import NamedTuple

import numpy as np

from dipy_rician.fit import BayesFit


class Style(NamedTuple):
    title: str
    colours: str = "magma"
    limits: tuple[float, float] | None = None


STYLES = {
    "fa": Style("FA", "gray", (0, 1)),
    "color_fa": Style("Colour FA"),
    **{name: Style(name.upper(), "gray") for name in ("md", "ad", "rd", "ga")},
    "S0_hat": Style("S0", "gray"),
    "sigma": Style("Noise level σ"),
    "variance": Style("Noise variance σ²"),
    "cone": Style("90% cone of direction (°)", limits=(0, 90)),
    "dic": Style("DIC", "viridis"),
    "effective_parameters": Style("Effective parameters", "viridis"),
    "boundaries": Style("Boundaries", limits=(0, 1)),
    "acceptance": Style("Acceptance rate", "viridis", (0, 1)),
    "ess": Style("Effective sample size", "viridis"),
    "rhat": Style("R-hat", "viridis", (1, 1.05)),
    "converged": Style("Converged", "viridis", (0, 1)),
    "noise_limited": Style("Noise-limited", "viridis", (0, 1)),
}
_WITH_STD = ("fa", "md", "ad", "rd", "ga")
STYLES |= {f"{name}_std": Style(f"Posterior sd of {name.upper()}") for name in _WITH_STD}


def named_map(fit: BayesFit, name: str) -> np.ndarray:
    if name not in STYLES:
        raise ValueError(f"There is no map {name!r}. Give one of {', '.join(STYLES)}.")
    if name.endswith("_std"):
        return fit.posterior.std(name.removesuffix("_std"))
    if name == "cone":
        return fit.posterior.cone(prob=0.9)
    if name == "variance":
        return fit.sigma**2
    return getattr(fit.diagnostics if hasattr(type(fit.diagnostics), name) else fit, name)
