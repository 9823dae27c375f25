"""The help of the flags that both commands have.

DIPY's parser takes each flag's type and help from the docstring of ``run``, which must list every
argument in the order of the signature.
"""

import inspect
import re
from collections.abc import Callable
from typing import TypeVar

Run = TypeVar("Run", bound=Callable)
PARAMETERS = "Parameters\n----------\n"
SHARED = """\
input_files : string or Path
    The 4-D magnitude image. For several subjects, a pattern in quotes.
bvalues_files : string or Path
    The b-values: one file, or a pattern that matches one for each image.
bvectors_files : string or Path
    The gradient directions, likewise. For MRtrix's four-column table, give it for both.
mask_files : string or Path
    The voxels to fit, likewise; none fits them all.
fit_method : string, optional
    A robust one, such as RESTORE, stands for --outliers reject. The others have no effect.
outliers : string, optional
    reject finds bad measurements, such as slices that motion has darkened, and fits without
    them.
outlier_map : string or Path, optional
    Measurements to leave out: eddy's .eddy_outlier_map, or a 4-D NIfTI image with 1 for each.
    For several subjects, a pattern in quotes.
grad_dev : string or Path, optional
    Each voxel's gradient deviations, as FSL's NIfTI image of 9 volumes, in the frame of the
    bvec file. For several subjects, a pattern in quotes.
b0_threshold : float, optional
    Volumes up to this b-value need no direction.
bvecs_tol : float, optional
    How far the length of a direction may be from 1. Its square multiplies the b-value.
bvec_frame : string, optional
    voxel takes the directions along the image's axes, as DIPY does. fsl negates x where the
    affine's determinant is positive, as FSL and dcm2niix mean it. A four-column table is
    always in the scanner's frame.
strict : bool, optional
    Exit with code 3 unless every verdict is ok. All outputs are still written.
out_verdicts : string, optional
    For several subjects, the table of their verdicts, in out_dir.
extract_pam_values : bool, optional
    Also write the peaks as separate files.
out_dir : string or Path, optional
    The folder for the outputs.
n_coils : float, optional
    The effective number of coils in a sum of squares. 1 is Rice noise.
diffusivity_scale : float, optional
    The centre of the weak prior, and where learning starts: 0.001 mm^2/s, unless the data
    are far from that.
sampler : string, optional
    marginal, or augmented: the paper's, with one more step for sigma. Both sample the
    same posterior. auto is marginal.
target_ess : float, optional
    Sample until each voxel has this many effective draws.
max_sweeps : int, optional
    Flag a voxel that has not converged after this many draws.
n_samples : int, optional
    Draws kept for each voxel. 0 saves memory, but gives no cone or intervals.
random_seed : int, optional
    The same seed gives the same maps.
save_fit : bool, optional
    Also write the whole fit with its draws, for dipy_rician.load_fit.
num_threads : int, optional
    Unless given, OMP_NUM_THREADS or else every core; -2 is all but one.
verbose : bool, optional
    Show the progress bar even when not on a terminal.
checkpoint : string or Path, optional
    A file to record progress in and resume from; for several subjects, a folder.
engine : string, optional
    threads, or dask for a Dask cluster on this machine.
scheduler : string, optional
    The address of a Dask scheduler whose workers see the same files.
out_fa : string, optional
    Fractional anisotropy.
out_ga : string, optional
    Geodesic anisotropy.
out_rgb : string, optional
    Colour FA.
out_md : string, optional
    Mean diffusivity.
out_ad : string, optional
    Axial diffusivity.
out_rd : string, optional
    Radial diffusivity.
out_mode : string, optional
    The tensor's mode.
out_evec : string, optional
    Eigenvectors.
out_eval : string, optional
    Eigenvalues.
out_pam : string, optional
    Peaks and the ODF, for dipy_track.
out_peaks_dir : string, optional
    The peaks' directions.
out_peaks_values : string, optional
    The peaks' values.
out_peaks_indices : string, optional
    The peaks' vertices on the sphere.
out_sphere : string, optional
    The vertices of that sphere.
out_qa : string, optional
    The peaks' quantitative anisotropy.
out_s0 : string, optional
    The signal at b=0.
out_fa_std : string, optional
    Likewise of FA.
out_md_std : string, optional
    Likewise of MD.
out_ad_std : string, optional
    Likewise of AD.
out_rd_std : string, optional
    Likewise of RD.
out_sigma : string, optional
    The noise's standard deviation.
out_cone : string, optional
    The angle in degrees that holds the main direction with probability 0.9.
out_ess : string, optional
    Effective sample size.
out_flags : string, optional
    The sum of 1 (not converged), 2 (noise-limited), 4 (not positive), 8 (not fitted) and
    16 (the data call for a negative kurtosis).
out_dic : string, optional
    The deviance information criterion.
out_outlier_counts : string, optional
    How many of each voxel's measurements were left out, with outliers or outlier_map.
out_outlier_table : string, optional
    Likewise the share of each slice that was left out of each volume.
out_mrtrix_tensor : string, optional
    The tensors for MRtrix.
out_mrtrix_shm : string, optional
    The ODF for MRtrix.
out_fit : string, optional
    The whole fit.
out_report : string, optional
    The report.
out_record : string, optional
    Versions, options, seed and the verdict.
out_prior : string, optional
    The prior that was used, unless it is weak or flat. --prior takes this file.
"""
RAISES = """
Raises
------
ValueError, OSError
    If an option or an input is wrong, or outputs exist, before any sampling.
RuntimeError
    At the end, if an output could not be written or some of several subjects failed; with
    `strict`, also if a verdict is not ok.
"""


def _by_name(parameters: str) -> dict[str, str]:
    return {entry[1]: entry[0] for entry in re.finditer(r"(?m)^(\w+) : .*\n( .*\n)+", parameters)}


def with_shared_help(run: Run) -> Run:
    """Complete a docstring that ends with the parameters that are the command's own."""
    if run.__doc__:  # python -OO drops it
        summary, _, own = inspect.cleandoc(run.__doc__).partition(PARAMETERS)
        entries = _by_name(SHARED) | _by_name(f"{own}\n")
        _, *names = inspect.signature(run).parameters
        run.__doc__ = summary + PARAMETERS + "".join(entries[name] for name in names) + RAISES
    return run
