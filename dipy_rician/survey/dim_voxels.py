"""Decides whether voxels at the noise floor get a learned prior in place of the weak one.

Their data give little more than a lower bound on MD, so the weak prior would misplace it. A prior
that is learned from the scan knows the scan's noise level, its tissue and its fluid, and so can
tell which of the two such a voxel is likely to hold.
"""

from dipy_rician import kernels
from dipy_rician.sampling.problem import pilot_problem
from dipy_rician.signals.tensor import TENSORS
from dipy_rician.support.significance import SAMPLE_VOXELS
from dipy_rician.survey.state import Survey

# For a smaller share of the voxels, learning a prior is not worth its time.
LEAST_SHARE = 0.005


def decide_dim_voxels(survey: Survey) -> None:
    """Record the share of voxels at the noise floor, if they are to get a learned prior.

    This applies only to tensors under the weak prior, in a fit that does not couple its voxels.
    """
    scan, options = survey.scan, survey.options
    if (
        not survey.repairing
        or options.prior != "weak"
        or options.is_field
        or scan.scheme.signal != TENSORS
    ):
        return
    rows, scale = scan.sample(SAMPLE_VOXELS), survey.fitted_scale().value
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
