"""The workflow for kurtosis. DIPY's parser builds the command's flags and help from `run`."""

from __future__ import annotations

import os
from typing import Any

from dipy_rician.kurtosis import RicianKurtosisModel
from dipy_rician.priors.learned import LearnedPrior
from dipy_rician.support.paths import Pattern
from dipy_rician.workflows.commands.flow import RicianFlow
from dipy_rician.workflows.commands.signature import with_flags

# dipy_fit_dki takes a tensor's eigenvectors for its peaks, so its files never hold more.
MOST_PEAKS = 3
OF_TENSORS_ALONE = (
    *("regularization", "block_radius"),
    *("nifti_tensor", "return_S0_hat", "min_signal", "step"),
)


class ReconstRicianDkiFlow(RicianFlow):
    """The workflow of ``dipy_fit_rician_dki``, which takes the place of DIPY's ``ReconstDkiFlow``.

    Its parameters and attributes are those of `ReconstRicianFlow`.

    Examples
    --------
    >>> flow = ReconstRicianDkiFlow()
    >>> flow.run("dwi.nii.gz", "dwi.bval", "dwi.bvec", "mask.nii.gz")  # doctest: +SKIP
    """

    @classmethod
    def get_short_name(cls) -> str:
        """Give the prefix of this workflow's flags inside a combined workflow."""
        return "rician_dki"

    @with_flags("kurtosis", without=OF_TENSORS_ALONE)
    def run(
        self,
        input_files: Pattern,
        bvalues_files: Pattern,
        bvectors_files: Pattern,
        mask_files: Pattern | None,
        fit_method: str = "WLS",
        b0_threshold: float = 50.0,
        sigma: float | str | os.PathLike | None = None,
        save_metrics: list[str] | None = None,
        extract_pam_values: bool = False,
        npeaks: int | None = 5,
        out_dir: str | os.PathLike = "",
        out_dt_tensor: str = "dti_tensors.nii.gz",
        out_fa: str = "fa.nii.gz",
        out_ga: str = "ga.nii.gz",
        out_rgb: str = "rgb.nii.gz",
        out_md: str = "md.nii.gz",
        out_ad: str = "ad.nii.gz",
        out_rd: str = "rd.nii.gz",
        out_mode: str = "mode.nii.gz",
        out_evec: str = "evecs.nii.gz",
        out_eval: str = "evals.nii.gz",
        out_dk_tensor: str = "dki_tensors.nii.gz",
        out_mk: str = "mk.nii.gz",
        out_ak: str = "ak.nii.gz",
        out_rk: str = "rk.nii.gz",
        out_pam: str = "peaks.pam5",
        out_peaks_dir: str = "peaks_dirs.nii.gz",
        out_peaks_values: str = "peaks_values.nii.gz",
        out_peaks_indices: str = "peaks_indices.nii.gz",
        out_sphere: str = "sphere.txt",
        *,
        prior: str | os.PathLike | LearnedPrior = "auto",
        **options: Any,
    ) -> None:
        """Fit diffusion kurtosis under the exact Rice noise model, with its uncertainty.

        Takes the arguments of dipy_fit_dki and writes its outputs, and also posterior standard
        deviations, the noise level, diagnostics and a report.

        Parameters
        ----------
        save_metrics : variable string, optional
            Write only these maps, each with its standard deviation if it has one: dt_tensor,
            dk_tensor, fa, md, ad, rd, mk, ak, rk, ga, mode, rgb, evec, eval, s0, sigma, cone,
            ess, flags, dic. Also mkt, rtk and kfa, which are not written otherwise.
        npeaks : int, optional
            Places for peaks in a voxel. More than 3 count as 3. The first holds the main
            eigenvector.
        """
        npeaks = npeaks and min(npeaks, MOST_PEAKS)
        self._run(RicianKurtosisModel, dict(locals()))
