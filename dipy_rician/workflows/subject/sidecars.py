"""The JSON file that BIDS keeps beside a map."""

from typing import Any

from dipy_rician.workflows.subject.fitted import FittedSubject

DIFFUSIVITIES = (
    *("md", "ad", "rd", "eval", "tensor", "dt_tensor"),
    *("mrtrix_tensor", "coefficients", "diffusivity_sh"),
)
# By what 1 s/mm² is in the table's unit.
DIFFUSIVITY_UNITS = {1.0: "mm^2/s", 1e-3: "um^2/ms", 1e6: "m^2/s"}
UNITS = {"s0": "arbitrary", "sigma": "arbitrary", "cone": "deg"}
OF_A_MAP = {
    "std": "Posterior standard deviation.",
    "low": "Lower end of the {:.0%} credible interval.",
    "high": "Upper end of the {:.0%} credible interval.",
    "unshrunk": "With the prior's pull taken out, to average. NaN where the data say too little.",
    "unshrunk_std": "Standard error of the unshrunk map.",
}
TENSOR, VECTORS = {"Type": "tensor", "TensorRank": 2}, {"Type": "unit3vector"}
ENCODINGS: dict[str, dict[str, Any]] = {
    "tensor": TENSOR,
    "dt_tensor": TENSOR,
    "rgb": {"Type": "dec"},
    "peaks_dir": VECTORS,
    "eval": {"Type": "scalar"},
}


def sidecar(result: FittedSubject, metric: str, ending: str, description: str) -> dict[str, Any]:
    """Of a `metric`'s own map, or of the one with that `ending`, such as ``std``."""
    unit = UNITS.get(metric, "dimensionless")
    if metric in DIFFUSIVITIES:
        unit = DIFFUSIVITY_UNITS.get(result.fit._scheme.unit, "arbitrary")
    if ending:
        description += f" {OF_A_MAP[ending].format(result.request.interval)}"
    parameters = {"NoiseModel": result.fit.noise, "Prior": result.request.prior.identity}
    content = {
        "Description": description,
        "Units": unit,
        "Model": {
            "Description": f"Bayesian fit of diffusion {result.fit._signal.name} by dipy_rician",
            "URL": "https://arxiv.org/abs/1403.5065",
            "Parameters": parameters,
        },
    }
    if metric in ENCODINGS:
        content["OrientationEncoding"] = {
            **ENCODINGS[metric],
            "EncodingAxis": 3,
            "Reference": "ijk",
        }
    return content
