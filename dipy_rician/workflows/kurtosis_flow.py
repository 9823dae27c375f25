"""The workflow for kurtosis. DIPY's parser builds the command's flags and help from `run`."""

import os

from dipy_rician.kurtosis import RicianKurtosisModel
from dipy_rician.priors.learned import LearnedPrior
from dipy_rician.workflows.base_flow import RicianFlow
from dipy_rician.workflows.flag_help import with_shared_help
from dipy_rician.workflows.subjects import Pattern

# dipy_fit_dki takes a tensor's eigenvectors for its peaks, so its files never hold more.
MOST_PEAKS = 3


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

    @with_shared_help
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
        bvecs_tol: float = 0.01,
        bvec_frame: str = "voxel",
        n_coils: float = 1,
        positive: bool | str = True,
        prior: str | os.PathLike | LearnedPrior = "learned",
        outliers: str | None = None,
        outlier_map: Pattern | None = None,
        grad_dev: Pattern | None = None,
        diffusivity_scale: float | None = None,
        sampler: str = "auto",
        target_ess: float = 400,
        max_sweeps: int | None = None,
        n_samples: int = 100,
        random_seed: int = 0,
        interval: float | None = None,
        mrtrix: bool = False,
        save_fit: bool = False,
        strict: bool = False,
        num_threads: int | None = None,
        verbose: bool = False,
        checkpoint: str | os.PathLike | None = None,
        engine: str = "threads",
        scheduler: str | None = None,
        out_s0: str = "s0.nii.gz",
        out_dt_tensor_std: str | None = None,
        out_dk_tensor_std: str | None = None,
        out_fa_std: str | None = None,
        out_md_std: str | None = None,
        out_ad_std: str | None = None,
        out_rd_std: str | None = None,
        out_mk_std: str | None = None,
        out_ak_std: str | None = None,
        out_rk_std: str | None = None,
        out_sigma: str = "sigma.nii.gz",
        out_cone: str = "cone.nii.gz",
        out_ess: str = "ess.nii.gz",
        out_flags: str = "flags.nii.gz",
        out_dic: str = "dic.nii.gz",
        out_outlier_counts: str = "outlier_counts.nii.gz",
        out_outlier_table: str = "outlier_table.tsv",
        out_mrtrix_tensor: str = "mrtrix_tensors.nii.gz",
        out_mrtrix_dkt: str = "mrtrix_dkt.nii.gz",
        out_mrtrix_shm: str = "mrtrix_shm.nii.gz",
        out_fit: str = "fit.h5",
        out_prior: str = "prior.json",
        out_report: str = "report.html",
        out_record: str = "record.json",
        out_verdicts: str = "verdicts.tsv",
    ) -> None:
        """Fit diffusion kurtosis under the exact Rice noise model, with its uncertainty.

        Takes the arguments of dipy_fit_dki and writes its outputs, and also posterior standard
        deviations, the noise level, diagnostics and a report.

        Parameters
        ----------
        sigma : string, optional
            The noise's standard deviation, if known: a number, or a NIfTI map (or a pattern of
            maps). Else each voxel has its own.
        save_metrics : variable string, optional
            Write only these maps, each with its standard deviation if it has one: dt_tensor,
            dk_tensor, fa, md, ad, rd, mk, ak, rk, ga, mode, rgb, evec, eval, s0, sigma, cone,
            ess, flags, dic.
        npeaks : int, optional
            Places for peaks in a voxel. More than 3 count as 3. The first holds the main
            eigenvector.
        positive : string, optional
            true keeps the diffusivity, MK and the mean of the kurtosis tensor positive; filter
            samples freely and keeps such draws; false has no constraint.
        prior : string or Path, optional
            learned is learned from each scan, and cohort once from all of them. Or the
            prior.json of an earlier run. weak and flat give too low a kurtosis below an SNR of
            about 50.
        interval : float, optional
            Write the bounds of credible intervals of this probability, such as 0.9, for FA,
            MD, AD, RD, MK, AK and RK.
        mrtrix : bool, optional
            Also write both tensors, and the diffusion tensor's ODF, in MRtrix's conventions and
            frame.
        out_dt_tensor : string, optional
            The diffusion tensors, in FSL's layout.
        out_dk_tensor : string, optional
            The kurtosis tensors, in DIPY's order.
        out_mk : string, optional
            Mean kurtosis.
        out_ak : string, optional
            Axial kurtosis.
        out_rk : string, optional
            Radial kurtosis.
        out_dt_tensor_std : string, optional
            Standard deviations of the diffusion tensors: unless given, out_dt_tensor with _std
            added.
        out_dk_tensor_std : string, optional
            Likewise of the kurtosis tensors.
        out_mk_std : string, optional
            Likewise of MK.
        out_ak_std : string, optional
            Likewise of AK.
        out_rk_std : string, optional
            Likewise of RK.
        out_mrtrix_dkt : string, optional
            The kurtosis tensors for MRtrix, as dwi2tensor -dkt writes them.
        """
        npeaks = npeaks and min(npeaks, MOST_PEAKS)
        self._run(RicianKurtosisModel, dict(locals()))
