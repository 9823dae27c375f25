"""A survey in progress, which its steps read and add to."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dipy_rician.findings.finding import Finding, plain
from dipy_rician.inputs.exclusions import pack
from dipy_rician.inputs.scan import Scan
from dipy_rician.noise.choice import NoiseChoice
from dipy_rician.noise.provenance import UNTOLD, Provenance
from dipy_rician.options import OPTIONS, Options
from dipy_rician.plan import Decision
from dipy_rician.priors.learned import LearnedPrior
from dipy_rician.signals.signal_model import SignalModel
from dipy_rician.signals.tensor import TENSORS
from dipy_rician.survey.pilot import Pilot, fit_pilot, rows_in_blocks, sample_size
from dipy_rician.survey.scale import diffusivity_scale

# The options that the survey decides, with the value that each has if it decides nothing.
FALLBACKS = {
    "outliers": None,
    "runs": None,
    "bmin": None,
    "bmax": None,
    "noise": "rice",
    "n_coils": 1.0,
    "positive": True,
}


def undecided(options: Options) -> dict[str, Decision]:
    """Return the decisions of a fit that takes the scan as it is."""
    decisions = {name: Decision(None, "default") for name in ("overflow", "gain", "dim_voxels")}
    for name, fallback in FALLBACKS.items():
        value = getattr(options, name)
        is_open = value == OPTIONS[name].default
        decisions[name] = (
            Decision(fallback, "default") if is_open else Decision(plain(value), "given")
        )
    return decisions


class Survey:
    """The steps look at `view`, in which every fault found so far is repaired. `scan` is fitted.

    The two differ where an option forbids a repair. One fault would set off the tests for several
    others, and looking at the repaired view prevents that. A repair that reaches the scan gives a
    note, and one that does not gives a finding.

    If the survey is not `repairing`, it only diagnoses a scan that has been fitted already.
    `agreed` holds the decisions that were made once for all scans of a study's protocol.
    """

    def __init__(
        self,
        options: Options,
        scan: Scan,
        *,
        repairing: bool = True,
        agreed: Mapping[str, Decision] | None = None,
        voxel_size: tuple[float, ...] = (1, 1, 1),
        provenance: Provenance = UNTOLD,
    ) -> None:
        self.options, self.repairing, self.voxel_size = options, repairing, voxel_size
        self.scan = self.view = scan
        self.agreed, self.provenance = agreed or {}, provenance
        self.decisions = undecided(options)
        self.findings: list[Finding] = []
        self.noise = NoiseChoice()
        # By how many standard errors the fibres favour a table with x negated over this one.
        self.mirror_lead = 0.0
        self._cache: dict[tuple, Any] = {}

    def is_open(self, name: str) -> bool:
        """Tell whether the survey may decide this."""
        return self.repairing and self.decisions[name].source != "given"

    def decide(self, name: str, value: Any, evidence: str) -> Any:
        """Record a measured value, unless the user or the study has one. Return what holds."""
        if self.is_open(name):
            self.decisions[name] = self.agreed.get(
                name, Decision(plain(value), "measured", evidence)
            )
        return self.decisions[name].value

    def change(self, repair: Callable[[Scan], Scan], *, applied: bool) -> None:
        """Repair the view, and if the repair is `applied`, the scan too."""
        view = repair(self.view)
        if applied:
            self.scan = view if self.scan is self.view else repair(self.scan)
        self.view = view

    @property
    def rejects(self) -> bool:
        """Whether measurements that are found to be bad may be left out of the fit."""
        return self.repairing and self.options.outliers is not None

    def leave_out_volumes(self, bad: np.ndarray) -> None:
        """Mark these volumes of the view as bad in every voxel."""
        marks = pack(self.view.scheme.in_table(bad))[None]
        self.change(
            lambda scan: scan.without(scan.voxels, marks.repeat(len(scan.voxels), axis=0)),
            applied=self.rejects,
        )

    def _cached(self, key: tuple, compute: Callable[[], Any]) -> Any:
        if key not in self._cache:
            self._cache[key] = compute()
        return self._cache[key]

    def measured_scale(self, scan: Scan) -> float:
        noise_model = self.options.noise_model
        key = (
            scan.scheme,
            scan.repairs.period,
            noise_model,
        )  # Nothing else moves so coarse a number.
        return self._cached(key, lambda: diffusivity_scale(scan, noise_model))

    def fitted_scale(self) -> Decision:
        """Return the diffusivity that the sampler is to count in."""
        prior = self.options.prior
        if isinstance(prior, LearnedPrior):
            return Decision(prior._scale / self.scan.scheme.unit, "given", "It is the prior's own.")
        if self.options.diffusivity_scale:
            return Decision(self.options.diffusivity_scale, "given")
        return Decision(self.measured_scale(self.scan), "measured", "It suits the tissue's decay.")

    def pilot(self, signal: SignalModel = TENSORS, most: int | None = None) -> Pilot:
        """Return the pilot fit of the view as it is now. `most` asks for more voxels."""
        view, noise_model = self.view, self.options.noise_model
        size = min(most or sample_size(view, signal), len(view.voxels))

        def fit() -> Pilot:
            # Only tensors are followed through space, and scattered voxels are a fairer sample.
            rows = rows_in_blocks(view, size) if signal == TENSORS else view.sample(size)
            return fit_pilot(view, signal, noise_model, self.measured_scale(view), rows)

        return self._cached((view, noise_model, signal, size), fit)
