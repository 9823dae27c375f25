"""The content of the JSON sidecar that the BIDS App writes beside each map."""

from typing import Any

from dipy_rician.workflows.subject.fitted import FittedSubject

# A map with this as its unit is in the inverse unit of the scan's b-values.
DIFFUSIVITY = "diffusivity"
# The name of that unit, by the value that 1 s/mm² has in the gradient table.
DIFFUSIVITY_UNITS = {1.0: "mm^2/s", 1e-3: "um^2/ms", 1e6: "m^2/s"}
# What each ending of a file's name adds to the description of its map.
ENDING_DESCRIPTIONS = {
    "": "",
    "std": "Posterior standard deviation.",
    "low": "Lower end of the {:.0%} credible interval.",
    "high": "Upper end of the {:.0%} credible interval.",
    "unshrunk": "With the prior's shrinkage taken out, to average. NaN where the data say too "
    "little.",
    "unshrunk_std": "Standard error of the unshrunk map.",
}


def sidecar(
    result: FittedSubject, description: str, ending: str, unit: str, encoding: dict | None
) -> dict[str, Any]:
    """Describe a map, or the file of its uncertainty that has an `ending` such as ``std``."""
    if unit == DIFFUSIVITY:
        unit = DIFFUSIVITY_UNITS.get(result.fit._scheme.unit, "arbitrary")
    addition = ENDING_DESCRIPTIONS[ending].format(result.request.interval)
    content = {
        "Description": f"{description} {addition}".strip(),
        "Units": unit,
        "Model": {
            "Description": f"Bayesian fit of {result.fit._signal.subject} by dipy_rician",
            "URL": "https://arxiv.org/abs/1403.5065",
            "Parameters": {"NoiseModel": result.fit.noise, "Prior": result.request.prior.identity},
        },
    }
    if encoding:
        content["OrientationEncoding"] = {**encoding, "EncodingAxis": 3, "Reference": "ijk"}
    return content
