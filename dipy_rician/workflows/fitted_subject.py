"""A fitted subject, with the maps that both the files and the report need."""

import dataclasses
import functools
import importlib.metadata
import platform
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from dipy.direction.peaks import PeaksAndMetrics

from dipy_rician.checks.evidence import DirectionSource, Evidence
from dipy_rician.checks.finding import Finding
from dipy_rician.checks.reader import Reader
from dipy_rician.checks.verdict import Verdict, judge
from dipy_rician.fit import BayesFit
from dipy_rician.inputs.frames import left_handed
from dipy_rician.results.summaries import CHUNK_DRAWS, central_interval, standard_deviation
from dipy_rician.sampling.engines import count_threads, thread_pool
from dipy_rician.support.arrays import chunks
from dipy_rician.workflows.request import Request
from dipy_rician.workflows.subjects import Subject

# The bits of the map of flags.
FLAGS = {"not_converged": 1, "noise_limited": 2, "nonpositive": 4, "unfitted": 8, "constrained": 16}
KURTOSES = ("mk", "ak", "rk")
SCALARS = ("fa", "md", "ad", "rd", *KURTOSES)
# The outputs that are tensors, and their names in a fit.
TENSORS = {"tensor": "quadratic_form", "dt_tensor": "quadratic_form", "dk_tensor": "kt"}
CONE_PROBABILITY = 0.9
PEAKS_ABOVE_ORDER_2 = 3
PACKAGES = ("dipy_rician", "dipy", "numpy", "scipy", "nibabel")


@dataclass
class FittedSubject:
    subject: Subject
    request: Request
    fit: BayesFit
    data: np.ndarray
    affine: np.ndarray
    seconds: float
    warnings: list[str]  # all that was logged
    cautions: list[Finding]  # those of them that no check of the fit would find
    directions: DirectionSource
    written: list[str] = field(default_factory=list)

    @property
    def fsl_affine(self) -> np.ndarray:
        """The affine under which the fit's directions follow FSL's convention."""
        return self.affine if self.directions == "as given" else left_handed(self.affine)

    @functools.cached_property
    def uncertainty(self) -> dict[str, np.ndarray]:
        """Maps such as ``fa_std``, and ``fa_low`` and ``fa_high`` if an interval was asked for.

        They share one pass over the draws: a pass for each would take longer than the fit.
        """
        fit, prob = self.fit, self.request.interval
        names = {name: name for name in SCALARS if name in fit._signal.draw_names}
        names |= {
            key: name for key, name in TENSORS.items() if f"{key}_std" in self.subject.outputs
        }
        if not fit.posterior.n_samples:
            return {f"{key}_std": fit.posterior.std(name) for key, name in names.items()}

        def summarise(voxels: np.ndarray) -> dict[str, np.ndarray]:
            drawn, found = fit.posterior._maps_of_draws(fit._rows[*voxels.T]), {}
            for key, name in names.items():
                draws = getattr(drawn, name)
                found[f"{key}_std"] = standard_deviation(draws, 1)
                if prob and key in SCALARS:
                    found[f"{key}_low"], found[f"{key}_high"] = central_interval(draws, prob, 1)
            return found

        maps: dict[str, np.ndarray] = {}
        fitted = np.argwhere(self.fitted)
        parts = [
            fitted[part] for part in chunks(len(fitted), CHUNK_DRAWS // fit.posterior.n_samples)
        ]
        with thread_pool(count_threads(fit.model._options.num_threads)) as (pool, _):
            for voxels, found in zip(parts, pool.map(summarise, parts), strict=True):
                for key, values in found.items():
                    if key not in maps:
                        maps[key] = np.zeros(fit.shape + values.shape[1:], np.float32)
                    maps[key][*voxels.T] = values
        return maps

    @functools.cached_property
    def kurtoses(self) -> dict[str, np.ndarray]:
        """Empty for tensors. DIPY's methods are slow, and do not keep their results."""
        return {name: getattr(self.fit, name)() for name in KURTOSES if hasattr(self.fit, name)}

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
        for name in ("noise_limited", "nonpositive", "unfitted", "constrained"):
            flags[getattr(diagnostics, name)] |= FLAGS[name]
        return flags

    @functools.cached_property
    def evidence(self) -> Evidence:
        return dataclasses.replace(
            self.fit._evidence(self.data),
            affine=self.affine,
            reader=Reader.COMMAND,
            directions=self.directions,
        )

    @functools.cached_property
    def verdict(self) -> Verdict:
        return judge(self.evidence, self.cautions)

    @property
    def options_used(self) -> dict[str, Any]:
        """By the names of their flags."""
        model, request = self.fit.model, self.request
        used = model._arguments | {"prior": str(request.prior.file or request.prior.source)}
        if "sigma" in self.subject.inputs:
            used["sigma"] = str(self.subject.inputs["sigma"])
        if (spatial := model._options.spatial) is not None:
            details = dataclasses.asdict(spatial)
            used |= {"regularization": details.pop("kind"), **details}
        own = (
            "b0_threshold",
            "bvecs_tol",
            "bvec_frame",
            "npeaks",
            "nifti_tensor",
            "interval",
            "engine",
        )
        return used | {name: getattr(request, name) for name in own}


def versions() -> dict[str, str]:
    found = {name: importlib.metadata.version(name) for name in PACKAGES}
    return {**found, "python": platform.python_version()}
