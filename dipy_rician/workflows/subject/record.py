"""The JSON record: what it takes to repeat a run, and how the run went."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from dipy_rician import kernels
from dipy_rician.checks.finding import Finding
from dipy_rician.checks.verdict import Verdict
from dipy_rician.workflows.options.prior_choice import fingerprint
from dipy_rician.workflows.subject.fitted import FLAG_BITS, FittedSubject, versions

# Keys may be added within a format, but none is removed or changes its type.
FORMAT = 1


def _prior(result: FittedSubject) -> dict[str, Any]:
    chosen, prior = result.request.prior, result.fit.prior
    if prior is None:
        return {"source": chosen.source}
    return {
        "source": chosen.source,
        "fingerprint": fingerprint(prior),
        "subjects": chosen.n_subjects,
        "voxels": prior.n_voxels,
        "converged": prior.converged,
    }


def _as_acquired(result: FittedSubject) -> dict[str, Any]:
    facts: dict[str, Any] = {"noise": result.fit._estimates.noise._asdict()}
    if result.chosen is not None:
        facts["volumes"] = result.volumes.tolist()
    if result.guessed_frame:
        facts["mrtrix_bvec_frame"] = result.guessed_frame
    if result.request.leaves_out:
        facts["outliers"] = result.left_out.facts
    if "grad_dev" in result.subject.inputs:
        facts["grad_dev"] = result.gradient_deviations
    return facts


def record(result: FittedSubject) -> str:
    subject, fit = result.subject, result.fit
    means = {name: trace.mean(axis=0) for name, trace in fit.hyperparameters.items()}
    content = {
        "format": FORMAT,
        "versions": versions(),
        "instruction_set": kernels.preferred(),
        "inputs": {key: str(path.absolute()) for key, path in subject.inputs.items()},
        "shape": result.data.shape,
        "signal_model": fit._signal.name,
        "options": result.options_used,
        "prior": _prior(result),
        "diffusivity_scale": fit.diffusivity_scale,
        "seconds": round(result.seconds, 2),
        "voxels": result.inspection.counts,
        "flag_bits": FLAG_BITS,
        **_as_acquired(result),
        "dic": float(fit.dic.sum()),
        "hyperparameters": {name: np.asarray(mean).tolist() for name, mean in means.items()},
        "verdict": {
            "level": result.verdict.level,
            "findings": [finding._asdict() for finding in result.verdict.findings],
        },
        "warnings": result.warnings,
        "outputs": {key: subject.outputs[key].name for key in result.written},
    }
    return json.dumps(content, indent=2, default=str) + "\n"


def recorded_prior(path: Path) -> str | None:
    """That of an earlier run, as `PriorChoice.identity` names it, if its record tells."""
    try:
        prior = json.loads(path.read_text("utf-8"))["prior"]
        return prior["fingerprint"] if "fingerprint" in prior else prior["source"]
    except (OSError, ValueError, KeyError, TypeError):
        return None


def recorded_verdict(path: Path) -> Verdict | None:
    """That of an earlier run, if its record is there and has one."""
    try:
        findings = json.loads(path.read_text("utf-8"))["verdict"]["findings"]
        return Verdict([Finding(*(each[key] for key in Finding._fields)) for each in findings])
    except (OSError, ValueError, KeyError, TypeError):
        return None
