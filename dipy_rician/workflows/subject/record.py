"""Build record.json, which holds what it takes to repeat a run, and how the run went.

doc/saving.md describes its keys, and earlier.py reads it back.
"""

import dataclasses
from typing import Any

import numpy as np

from dipy_rician import kernels
from dipy_rician.plan import plan_as_plain
from dipy_rician.support.paths import place_of
from dipy_rician.workflows.atlases.entries import with_atlases
from dipy_rician.workflows.files.digests import checksum
from dipy_rician.workflows.options.prior_choice import fingerprint
from dipy_rician.workflows.subject.earlier import listed_files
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


def _input_facts(result: FittedSubject) -> dict[str, Any]:
    """Return the record's entries on the scan's noise and origin, and on what was used of it."""
    facts: dict[str, Any] = {"noise": result.fit._estimates.noise._asdict()}
    if result.subject.bids:
        # The identity has superseded these checksums, but no key may be removed from the format.
        checksums = {key: checksum(path) for key, path in result.subject.inputs.items()}
        facts["bids"] = result.subject.bids | {"checksums": checksums}
    if "mask" in result.subject.outputs:
        facts["auto_mask"] = True
    if not result.fit._scheme.kept.all():
        facts["volumes"] = result.fit.plan["volumes"].value
    if result.request.mrtrix:
        facts["mrtrix_bvec_frame"] = result.options_used["bvec_frame"]
    facts["outliers"] = result.left_out.facts
    if "grad_dev" in result.subject.inputs:
        facts["grad_dev"] = result.gradient_deviations
    return facts


def _outputs(result: FittedSubject) -> dict[str, str]:
    """Return the names of the files that belong to this fit, by their keys."""
    subject, given = result.subject, result.request.prior.file
    paths = {key: subject.outputs[key] for key in result.written}
    # If --prior named an earlier run's output, it stays listed, so that a later run can remove it.
    if given and place_of(given) in map(place_of, listed_files(subject)):
        paths["given_prior" if "prior" in paths else "prior"] = given
    return {key: subject.name_of(path) for key, path in paths.items()}


def record(result: FittedSubject) -> dict[str, Any]:
    """Return the content of a fitted subject's record."""
    subject, fit = result.subject, result.fit
    means = {name: trace.mean(axis=0) for name, trace in fit.hyperparameters.items()}
    content = {
        "format": FORMAT,
        "versions": versions(),
        "instruction_set": kernels.preferred(),
        "inputs": {key: subject.shared_name(path) for key, path in subject.inputs.items()},
        "identity": result.identity,
        "shape": result.loaded.series.shape,
        "signal_model": fit._signal.name,
        "options": result.options_used,
        "plan": plan_as_plain(fit.plan)["decisions"],
        "prior": _prior(result),
        "diffusivity_scale": fit.diffusivity_scale,
        "seconds": round(result.seconds, 2),
        "voxels": result.inspection.counts,
        "flag_bits": FLAG_BITS,
        **result.quality,
        **_input_facts(result),
        "dic": float(fit.dic.sum()),
        "hyperparameters": {name: np.asarray(mean).tolist() for name, mean in means.items()},
        "verdict": {
            "level": result.verdict.level,
            "findings": [dataclasses.asdict(each) for each in result.verdict.findings],
            "notes": [dataclasses.asdict(each) for each in result.verdict.notes],
        },
        "warnings": result.warnings,
        "outputs": _outputs(result),
    }
    # The atlases that are added to a finished fit enter its record in later_atlas.py.
    tabulations = [] if subject.is_fitted else result.tabulations
    return with_atlases(content, {each.atlas.name: each.entry for each in tabulations})


def extended(earlier: dict[str, Any], new: dict[str, Any]) -> dict[str, Any]:
    """Merge the record of a run that only adds outputs into the earlier record of the same fit.

    At every depth, the earlier value is kept unless it is missing, empty, 0 or false.
    """
    merged = new | earlier
    for key, value in merged.items():
        if isinstance(value, dict) and isinstance(new.get(key), dict):
            merged[key] = extended(value, new[key])
        elif not value:
            merged[key] = new.get(key, value)
    return merged
