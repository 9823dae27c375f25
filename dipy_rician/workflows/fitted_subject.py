"""A fitted subject, with the maps that both the files and the report need."""

import dataclasses
import functools
import importlib.metadata
import platform
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from dipy.direction.peaks import PeaksAndMetrics
from dipy.reconst import dti

from dipy_rician.checks.evidence import Evidence
from dipy_rician.checks.finding import Finding
from dipy_rician.checks.verdict import Verdict, judge
from dipy_rician.fit import RicianBayesFit
from dipy_rician.inputs.frames import left_handed
from dipy_rician.results.summaries import central_interval, standard_deviation
from dipy_rician.support.arrays import CHUNK_VALUES, chunks
from dipy_rician.workflows.request import Request
from dipy_rician.workflows.subjects import Subject

# The bits of the map of flags.
FLAGS = {"not_converged": 1, "noise_limited": 2, "nonpositive": 4, "unfitted": 8}
SCALARS = {
    "fa": dti.fractional_anisotropy,
    "md": dti.mean_diffusivity,
    "ad": dti.axial_diffusivity,
    "rd": dti.radial_diffusivity,
}
CONE_PROBABILITY = 0.9
PEAKS_ABOVE_ORDER_2 = 3
PACKAGES = ("dipy_rician", "dipy", "numpy", "scipy", "nibabel")


@dataclass
class FittedSubject:
    subject: Subject
    request: Request
    fit: RicianBayesFit
    data: np.ndarray
    affine: np.ndarray
    seconds: float
    warnings: list[str]  # all that was logged
    cautions: list[Finding]  # those of them that no check of the fit would find
    voxel_frame: bool = False  # the fit's directions are known to follow the image's axes
    written: list[str] = field(default_factory=list)

    @property
    def fsl_affine(self) -> np.ndarray:
        """The affine under which the fit's directions follow FSL's convention."""
        return left_handed(self.affine) if self.voxel_frame else self.affine

    @functools.cached_property
    def uncertainty(self) -> dict[str, np.ndarray]:
        """Maps such as ``fa_std``, and ``fa_low`` and ``fa_high`` if an interval was asked for.

        They share one pass over the draws: a pass for each would take longer than the fit.
        """
        posterior, prob = self.fit.posterior, self.request.interval
        if not posterior.n_samples:
            return {f"{name}_std": posterior.std(name) for name in SCALARS}
        endings = ("std", "low", "high") if prob else ("std",)
        maps = {
            f"{n}_{end}": np.zeros(self.fit.shape, np.float32) for n in SCALARS for end in endings
        }
        voxels = np.argwhere(self.fitted)
        for part in chunks(len(voxels), CHUNK_VALUES // posterior.n_samples):
            index = tuple(voxels[part].T)
            evals = self.fit[index].posterior.draws("evals")
            for name, of_evals in SCALARS.items():
                draws = of_evals(evals)
                maps[f"{name}_std"][index] = standard_deviation(draws, 1)
                if prob:
                    low, high = central_interval(draws, prob, 1)
                    maps[f"{name}_low"][index], maps[f"{name}_high"][index] = low, high
        return maps

    @functools.cached_property
    def fa(self) -> np.ndarray:
        """A tensor that is not positive can have an FA above 1."""
        return np.clip(self.fit.fa, 0, 1)

    @functools.cached_property
    def cone(self) -> np.ndarray:
        return self.fit.posterior.cone(prob=CONE_PROBABILITY)

    @functools.cached_property
    def peaks(self) -> PeaksAndMetrics:
        default = 1 if self.fit.model.order == 2 else PEAKS_ABOVE_ORDER_2
        return self.fit.peaks(npeaks=self.request.npeaks or default, affine=self.affine)

    @functools.cached_property
    def fitted(self) -> np.ndarray:
        return self.fit.mask & ~self.fit.diagnostics.unfitted

    @functools.cached_property
    def flags(self) -> np.ndarray:
        diagnostics = self.fit.diagnostics
        flags = np.zeros(self.fit.shape, np.uint8)
        flags[self.fitted & ~diagnostics.converged] |= FLAGS["not_converged"]
        for name in ("noise_limited", "nonpositive", "unfitted"):
            flags[getattr(diagnostics, name)] |= FLAGS[name]
        return flags

    @functools.cached_property
    def evidence(self) -> Evidence:
        return self.fit._evidence(self.data)

    @functools.cached_property
    def verdict(self) -> Verdict:
        return judge(self.evidence, self.cautions)

    @property
    def options_used(self) -> dict[str, Any]:
        """By the names of their flags."""
        model, request = self.fit.model, self.request
        used = model._arguments
        if "sigma" in self.subject.inputs:
            used["sigma"] = str(self.subject.inputs["sigma"])
        if (spatial := model._options.spatial) is not None:
            details = dataclasses.asdict(spatial)
            used |= {"regularization": details.pop("kind"), **details}
        own = ("b0_threshold", "bvecs_tol", "npeaks", "nifti_tensor", "interval", "engine")
        return used | {name: getattr(request, name) for name in own}


def versions() -> dict[str, str]:
    found = {name: importlib.metadata.version(name) for name in PACKAGES}
    return {**found, "python": platform.python_version()}
