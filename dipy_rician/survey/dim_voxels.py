"""Whether some voxels lie at the noise floor, where the weak prior would misplace their MD.

Their data give little more than a lower bound. A prior that is learned from the scan knows its
noise level, its tissue and its fluid, and so tells which of them such a voxel is likely to hold.
"""

from dipy_rician import kernels
from dipy_rician.sampling.problem import pilot_problem
from dipy_rician.signals.tensor import TENSORS
from dipy_rician.survey.state import Survey

VOXELS = 1000
# For a smaller share of the voxels, learning a prior is not worth its time.
LEAST_SHARE = 0.005


def decide_dim_voxels(survey: Survey) -> None:
    """Record their share, for tensors under the weak prior whose voxels are fitted one by one."""
    scan, options = survey.scan, survey.options
    if (
        not survey.repairing
        or options.prior != "weak"
        or options.is_field
        or scan.scheme.signal != TENSORS
    ):
        return
    rows, scale = scan.sample(VOXELS), survey.fitted_scale().value
    problem = pilot_problem(
        scan.scheme, scale, options.noise_model, sigma_known=scan.sigma is not None
    )
    voxels = scan.signal(rows, scan.maxima[rows]), scan.log_sigma(rows, scan.maxima[rows])
    modes = kernels.load(kernels.preferred()).find_modes(problem, *voxels)
    if len(rows) and (share := problem.is_dim(modes).mean()) >= LEAST_SHARE:
        evidence = (
            "This share lies at the noise floor, and gets a prior that is learned from the scan."
        )
        survey.decide("dim_voxels", round(share, 3), evidence)
