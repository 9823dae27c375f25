"""The JSON record: what it takes to repeat a run, and how the run went."""

import json

import numpy as np

from dipy_rician import kernels
from dipy_rician.workflows.fitted_subject import FLAGS, FittedSubject, versions

FORMAT = 1


def record(result: FittedSubject) -> str:
    subject, fit = result.subject, result.fit
    means = {name: trace.mean(axis=0) for name, trace in fit.hyperparameters.items()}
    content = {
        "format": FORMAT,
        "versions": versions(),
        "instruction_set": kernels.preferred(),
        "inputs": {key: str(path.absolute()) for key, path in subject.inputs.items()},
        "shape": result.data.shape,
        "options": result.options_used,
        "seconds": round(result.seconds, 2),
        "voxels": result.evidence.counts,
        "flag_bits": FLAGS,
        "dic": float(fit.dic.sum()),
        "hyperparameters": {name: np.asarray(mean).tolist() for name, mean in means.items()},
        "warnings": result.warnings,
        "outputs": {key: subject.outputs[key].name for key in result.written},
    }
    return json.dumps(content, indent=2, default=str) + "\n"
