"""The state of a survey in progress, which each of its steps reads and adds to."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dipy_rician.findings.finding import Finding, plain
from dipy_rician.inputs.exclusions import pack_marks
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
    repairs = "overflow", "gain", "pulsation", "dim_voxels"
    decisions = {name: Decision(None, "default") for name in repairs}
    for name, fallback in FALLBACKS.items():
        value = getattr(options, name)
        is_open = value == OPTIONS[name].default
        decisions[name] = (
            Decision(fallback, "default") if is_open else Decision(plain(value), "given")
        )
    return decisions


class Survey:
    """A scan as it is being repaired, with the decisions and the findings so far.

    There are two versions of the scan. The steps examine `view`, in which every fault found so far
    is repaired, so that one fault does not set off the tests for others. The sampler gets `scan`,
    which lacks the repairs that an option forbids. A repair that reaches `scan` gives a note, and
    one that does not gives a finding.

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
        # The fibres favour a table with x negated over the given one by so many standard errors.
        self.mirror_lead = 0.0
        self._cache: dict[tuple, Any] = {}

    def is_open(self, name: str) -> bool:
        """Tell whether the survey may make this decision, which it may not if the user has."""
        return self.repairing and self.decisions[name].source != "given"

    def decide(self, name: str, value: Any, evidence: str) -> Any:
        """Record a measured value, unless the user or the study has one. Return the one used."""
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
        """Leave the marked volumes out of the view, and out of the scan if that is allowed."""
        marks = pack_marks(self.view.scheme.in_table(bad))[None]
        self.change(
            lambda scan: scan.without(scan.voxels, marks.repeat(len(scan.voxels), axis=0)),
            applied=self.rejects,
        )

    def _cached(self, key: tuple, compute: Callable[[], Any]) -> Any:
        if key not in self._cache:
            self._cache[key] = compute()
        return self._cache[key]

    def measured_scale(self, scan: Scan) -> float:
        """Return the diffusivity scale that suits this version of the scan."""
        noise_model = self.options.noise_model
        # The scale moves in factors of 2, so repairs of gain and outliers are taken not to move it.
        key = (scan.scheme, scan.repairs.period, noise_model)
        return self._cached(key, lambda: diffusivity_scale(scan, noise_model))

    def fitted_scale(self) -> Decision:
        """Return the diffusivity scale to fit with: the prior's, the user's or a measured one."""
        prior = self.options.prior
        if isinstance(prior, LearnedPrior):
            return Decision(prior._scale / self.scan.scheme.unit, "given", "It is the prior's own.")
        if self.options.diffusivity_scale:
            return Decision(self.options.diffusivity_scale, "given")
        return Decision(self.measured_scale(self.scan), "measured", "It suits the tissue's decay.")

    def pilot(self, signal: SignalModel = TENSORS, most: int | None = None) -> Pilot:
        """Return the pilot fit of the view as it is now. `most` replaces the usual sample size."""
        view, noise_model = self.view, self.options.noise_model
        size = min(most or sample_size(view, signal), len(view.voxels))

        def fit() -> Pilot:
            # Only the tensors are compared between neighbours. Otherwise, scattered voxels are a
            # fairer sample than blocks.
            rows = rows_in_blocks(view, size) if signal == TENSORS else view.sample(size)
            return fit_pilot(view, signal, noise_model, self.measured_scale(view), rows)

        return self._cached((view, noise_model, signal, size), fit)
