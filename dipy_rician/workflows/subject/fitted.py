"""A fitted subject, with the maps that both the files and the report need."""

import dataclasses
import functools
import importlib.metadata
import platform
from concurrent.futures import wait
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from dipy.direction.peaks import PeaksAndMetrics
from numpy.typing import DTypeLike

from dipy_rician.findings.finding import Finding, reworded
from dipy_rician.fit import BayesFit
from dipy_rician.inputs.frames import left_handed
from dipy_rician.kernels.eigen import eigensystems
from dipy_rician.options import DECIDED
from dipy_rician.posterior import map_of
from dipy_rician.regions.sums import Averager
from dipy_rician.regions.table import atlas_weights, table_rows
from dipy_rician.sampling.engines import count_threads, thread_pool
from dipy_rician.support.arrays import chunks
from dipy_rician.survey.shells import within
from dipy_rician.verdict.inspection import Inspection
from dipy_rician.verdict.judge import Verdict, data_findings, posterior_findings, verdict_of
from dipy_rician.workflows.files.atlas import Atlas
from dipy_rician.workflows.files.images import affine_in_mm, slice_axis
from dipy_rician.workflows.options.flags import FLAGS
from dipy_rician.workflows.options.request import Request
from dipy_rician.workflows.subject.frame import about_the_file
from dipy_rician.workflows.subject.identity import USUAL_LEVEL
from dipy_rician.workflows.subject.left_out import LeftOut, count_left_out
from dipy_rician.workflows.subject.paths import Subject
from dipy_rician.workflows.subject.raw_runs import raw_files
from dipy_rician.workflows.subject.reading import Loaded
from dipy_rician.workflows.subject.summaries import chosen_scalars
from dipy_rician.workflows.subject.unshrunk import unshrink

# The bits of the map of flags.
FLAG_BITS = {
    "not_converged": 1,
    "noise_limited": 2,
    "nonpositive": 4,
    "unfitted": 8,
    "constrained": 16,
}
PEAKS_ABOVE_ORDER_2 = 3
# DIPY's kurtosis maps take a tenth of a second for this many, so Ctrl-C need not wait longer.
VOXELS_AT_ONCE = 2000
PACKAGES = ("dipy_rician", "dipy", "numpy", "scipy", "nibabel")


def _median(values: np.ndarray) -> float:
    return float(f"{np.median(values):.5g}")


@dataclass
class FittedSubject:
    subject: Subject
    request: Request
    loaded: Loaded
    fit: BayesFit
    seconds: float
    warnings: list[str]  # all that was logged
    cautions: list[Finding]  # those of them that no check of the fit would find
    atlas: Atlas | None
    identity: dict[str, Any]  # It was taken before the inputs were read.
    written: list[str] = field(default_factory=list)
    uncertainty: dict[str, np.ndarray] = field(default_factory=dict)  # of `voxels`
    own_scalars: dict[str, np.ndarray] = field(default_factory=dict)  # likewise
    regions: list[dict[str, Any]] = field(default_factory=list)

    @property
    def affine(self) -> np.ndarray:
        return self.loaded.series.affine

    @property
    def header(self) -> Any:
        return self.loaded.series.header

    @property
    def fsl_affine(self) -> np.ndarray:
        """The affine under which the fit's directions, along the image's axes, follow FSL."""
        return left_handed(self.affine)

    @property
    def n_threads(self) -> int:
        return count_threads(self.fit._options.num_threads)

    def summarise(self) -> None:
        """Make on all threads what the writers share, so that no two of them make it at once."""
        rows, summaries = self.voxels._rows, self.fit._estimates.summaries
        with thread_pool(self.n_threads) as (pool, _):
            tasks = [pool.submit(getattr, self, name) for name in ("verdict", "peaks", "left_out")]
            if self.n_threads == 1:
                wait(tasks)
            # The long ones go by chunks from this thread, where Ctrl-C arrives.
            self._find_own_scalars()
            if self.request.unshrinks:
                self._unshrink()
            for task in tasks:
                task.result()
        del summaries["covariance"]  # it has served, and is larger than all the rest
        self.uncertainty |= {key: summaries.pop(key)[rows] for key in list(summaries)}
        if self.fit._estimates.noise.unknown_uncertainty:
            for key, values in self.uncertainty.items():
                if key.endswith(("_std", "_low", "_high", "cone")):
                    values[:] = np.nan

    def _find_own_scalars(self) -> None:
        """Compute on one thread the usual scalar maps that the model adds to the tensor's.

        They may be DIPY's functions, which take the GIL for each voxel, so that two threads would
        take three times as long.
        """
        names = [each.name for each in self.fit._signal.own_scalars if each.written == "always"]
        self.own_scalars = {name: np.zeros(self.voxels.shape) for name in names}
        for part in chunks(self.voxels.shape[0], VOXELS_AT_ONCE):
            some = self.fit._with(self.fit._estimates, self.voxels._rows[part])
            for name, values in self.own_scalars.items():
                values[part] = map_of(some, name)

    def _unshrink(self) -> None:
        names = chosen_scalars(self.fit._signal, self.subject.outputs)
        if not self.atlas:
            self.uncertainty |= unshrink(self.inspection, names, None)
            return
        indices, weights = atlas_weights(self.atlas.labels)
        averager, prob = Averager(self.fit, weights), self.request.interval or USUAL_LEVEL
        self.uncertainty |= unshrink(self.inspection, names, averager)
        sizes = weights.sum(axis=1) + [self.atlas.beyond.get(index, 0) for index in indices]
        self.regions = table_rows(names, averager.means(), indices, sizes, self.atlas.names, prob)

    @functools.cached_property
    def voxels(self) -> BayesFit:
        """The fitted voxels in a row. Most of an image is empty, so maps are made of these."""
        return self.fit[self.fitted]

    def on_grid(self, values: np.ndarray, dtype: DTypeLike = float, outside: int = 0) -> np.ndarray:
        """An image in NIfTI's order of storage, from a row for each of `voxels`."""
        image: np.ndarray = np.full(self.fit.shape + values.shape[1:], outside, dtype, order="F")
        image[self.fitted] = values
        return image

    def scalar(self, name: str) -> np.ndarray:
        """Return a scalar map of `voxels` within its bounds, which FA can otherwise exceed."""
        values = self.own_scalars[name] if name in self.own_scalars else map_of(self.voxels, name)
        bounds = self.fit._signal.scalars()[name].bounds
        return values.clip(*bounds) if bounds else values

    @functools.cached_property
    def peaks(self) -> PeaksAndMetrics:
        """Of `voxels`."""
        default = 1 if self.fit.model.order == 2 else PEAKS_ABOVE_ORDER_2
        return self.voxels.peaks(npeaks=self.request.npeaks or default, affine=self.affine)

    @functools.cached_property
    def fitted(self) -> np.ndarray:
        return self.fit.mask & ~self.fit.diagnostics.unfitted

    @functools.cached_property
    def flags(self) -> np.ndarray:
        diagnostics = self.fit.diagnostics
        flags = np.zeros(self.fit.shape, np.uint8)
        flags[self.fitted & ~diagnostics.converged] |= FLAG_BITS["not_converged"]
        for name in ("noise_limited", "nonpositive", "unfitted", "constrained"):
            flags[getattr(diagnostics, name)] |= FLAG_BITS[name]
        return flags

    @functools.cached_property
    def left_out(self) -> LeftOut:
        plan, table = self.fit.plan, self.fit.model._table
        volumes = table.volumes[within(table, plan["bmin"].value, plan["bmax"].value)]
        # Tools that turn an image often leave its header's slice axis behind, so that comes second.
        seen = [each.details["axis"] for each in plan.findings if each.cause == "slices"]
        axis = next(each for each in (*seen, slice_axis(self.header), 2) if each is not None)
        return count_left_out(self.voxels.outliers, self.fitted, volumes, self.loaded.exclude, axis)

    @functools.cached_property
    def gradient_deviations(self) -> dict[str, float]:
        """Over `voxels`, of the most by which any gradient is off, relative to its length."""
        matrices = self.fit._estimates.maps["gradient_deviations"][self.voxels._rows].astype(float)
        sizes = np.sqrt(eigensystems((matrices.mT @ matrices).reshape(-1, 9))[:, 0])
        return {
            "median": round(float(np.median(sizes)), 5),
            "largest": round(float(sizes.max()), 5),
        }

    @functools.cached_property
    def inspection(self) -> Inspection:
        return Inspection(self.fit, self.loaded.job.scan.data)

    @functools.cached_property
    def quality(self) -> dict[str, Any]:
        """Numbers by which the scans of a study can be compared. Medians are of `voxels`."""
        scheme, voxels = self.fit._scheme, self.voxels
        b, counts = np.unique(scheme.shell_bvals / scheme.unit, return_counts=True)
        in_mm = affine_in_mm(self.loaded.series)[:3, :3]
        scalars, maps = self.fit._signal.scalars(), {}
        for name in (*(each.name for each in self.fit._signal.main_scalars), *self.own_scalars):
            maps[name] = self.scalar(name) * (scheme.unit if scalars[name].is_diffusivity else 1)
        return {
            "snr": _median(voxels.S0_hat / voxels.sigma),
            "sigma": _median(voxels.sigma),
            "shells": [
                {"b": round(each), "volumes": int(n)} for each, n in zip(b, counts, strict=True)
            ],
            "mask_mm3": round(self.fit.mask.sum() * abs(np.linalg.det(in_mm)), 9),
            "medians": {name: _median(values) for name, values in maps.items()},
        }

    @functools.cached_property
    def verdict(self) -> Verdict:
        found = [*data_findings(self.inspection, self.affine), *posterior_findings(self.inspection)]
        frame, reader = self.loaded.frame, self.subject.reader
        return verdict_of(
            about_the_file(each, frame, reader)
            if each.cause == "turned"
            else reworded(each, reader)
            for each in (*found, *self.cautions)
        )

    @property
    def options_used(self) -> dict[str, Any]:
        """By the names of their flags."""
        fit, request, named = self.fit, self.request, self.subject.shared_name
        used = fit._signal.arguments | vars(fit._options)
        used |= {name: getattr(request, name) for name in FLAGS}
        used |= {name: fit.plan[name].value for name in DECIDED}
        used["bvec_frame"] = self.loaded.frame.decision.value.replace("scanner", "voxel")
        used["outlier_map"] = self.loaded.outlier_map and named(self.loaded.outlier_map)
        used |= {name: request.model[name] for name in ("noise", "sigma", "noise_extent")}
        used["raw"] = [named(files[0]) for files in raw_files(self.subject)] or None
        used["runs"] = request.run_lengths
        used |= {name: named(self.subject.inputs[name]) for name in request.extra_files}
        used["prior"] = named(request.prior.file) if request.prior.file else request.prior.source
        used["checkpoint"] = self.subject.checkpoint and self.subject.checkpoint.name
        used["scheduler"] = request.scheduler and "given"  # Its address names a machine.
        if (spatial := fit._options.spatial) is not None:
            details = dataclasses.asdict(spatial)
            used |= {"regularization": details.pop("kind"), **details}
        return used


@functools.cache
def versions() -> dict[str, str]:
    found = {name: importlib.metadata.version(name) for name in PACKAGES}
    return {**found, "python": platform.python_version()}
