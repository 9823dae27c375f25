"""The workflow for tensors. DIPY's parser builds the command's flags and help from `run`."""

import os

from dipy_rician.model import RicianBayesModel
from dipy_rician.priors.learned import LearnedPrior
from dipy_rician.workflows.base_flow import RicianFlow
from dipy_rician.workflows.flag_help import with_shared_help
from dipy_rician.workflows.subjects import Pattern


class ReconstRicianFlow(RicianFlow):
    """The workflow of ``dipy_fit_rician``, which takes the place of DIPY's ``ReconstDtiFlow``.

    Parameters
    ----------
    output_strategy : {"absolute", "append", "prepend"}, optional
        How each subject's output folder follows from ``out_dir``, as in any DIPY workflow.
    mix_names : bool, optional
        Start each output's name with the names of the inputs.
    force : bool, optional
        Overwrite existing outputs.

    Attributes
    ----------
    last_generated_outputs : dict
        The first subject's outputs, under keys such as ``"out_fa"``.

    Examples
    --------
    >>> flow = ReconstRicianFlow()
    >>> flow.run("dwi.nii.gz", "dwi.bval", "dwi.bvec", "mask.nii.gz")  # doctest: +SKIP
    """

    @classmethod
    def get_short_name(cls) -> str:
        """Give the prefix of this workflow's flags inside a combined workflow."""
        return "rician"

    @with_shared_help
    def run(
        self,
        input_files: Pattern,
        bvalues_files: Pattern,
        bvectors_files: Pattern,
        mask_files: Pattern | None,
        fit_method: str = "WLS",
        b0_threshold: float = 50,
        bvecs_tol: float = 0.01,
        npeaks: int | None = None,
        sigma: float | str | os.PathLike | None = None,
        save_metrics: list[str] | None = None,
        nifti_tensor: bool = True,
        extract_pam_values: bool = False,
        out_dir: str | os.PathLike = "",
        *,
        order: int = 2,
        bvec_frame: str = "voxel",
        n_coils: float = 1,
        positive: bool | str = True,
        prior: str | os.PathLike | LearnedPrior = "weak",
        outliers: str | None = None,
        outlier_map: Pattern | None = None,
        grad_dev: Pattern | None = None,
        diffusivity_scale: float | None = None,
        regularization: str | None = None,
        eta: float | None = None,
        lam: float | None = None,
        gamma: float | None = None,
        spectrum: list[float | None] | None = None,
        rho: float | None = None,
        smooth_s0: bool | str | None = None,
        voxel_size: list[float] | None = None,
        sampler: str = "auto",
        block_radius: int | None = None,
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
        return_S0_hat: bool = False,
        min_signal: float | None = None,
        step: int | None = None,
        out_tensor: str = "tensors.nii.gz",
        out_fa: str = "fa.nii.gz",
        out_ga: str = "ga.nii.gz",
        out_rgb: str = "rgb.nii.gz",
        out_md: str = "md.nii.gz",
        out_ad: str = "ad.nii.gz",
        out_rd: str = "rd.nii.gz",
        out_mode: str = "mode.nii.gz",
        out_evec: str = "evecs.nii.gz",
        out_eval: str = "evals.nii.gz",
        out_pam: str = "peaks.pam5",
        out_peaks_dir: str = "peaks_dirs.nii.gz",
        out_peaks_values: str = "peaks_values.nii.gz",
        out_peaks_indices: str = "peaks_indices.nii.gz",
        out_sphere: str = "sphere.txt",
        out_qa: str = "qa.nii.gz",
        out_s0: str = "s0.nii.gz",
        out_tensor_std: str | None = None,
        out_fa_std: str | None = None,
        out_md_std: str | None = None,
        out_ad_std: str | None = None,
        out_rd_std: str | None = None,
        out_sigma: str = "sigma.nii.gz",
        out_cone: str = "cone.nii.gz",
        out_ess: str = "ess.nii.gz",
        out_flags: str = "flags.nii.gz",
        out_dic: str = "dic.nii.gz",
        out_outlier_counts: str = "outlier_counts.nii.gz",
        out_outlier_table: str = "outlier_table.tsv",
        out_shm: str = "shm.nii.gz",
        out_diffusivity_sh: str = "diffusivity_sh.nii.gz",
        out_coefficients: str = "coefficients.nii.gz",
        out_boundaries: str = "boundaries.nii.gz",
        out_mrtrix_tensor: str = "mrtrix_tensors.nii.gz",
        out_mrtrix_shm: str = "mrtrix_shm.nii.gz",
        out_fit: str = "fit.h5",
        out_prior: str = "prior.json",
        out_report: str = "report.html",
        out_record: str = "record.json",
        out_verdicts: str = "verdicts.tsv",
    ) -> None:
        """Fit diffusion tensors under the exact Rice noise model, with their uncertainty.

        Takes the arguments of dipy_fit_dti and writes its outputs, and also posterior standard
        deviations, the noise level, diagnostics and a report.

        Parameters
        ----------
        npeaks : int, optional
            The most peaks in a voxel: unless given, 1 at order 2 and 3 above.
        sigma : string, optional
            The noise's standard deviation, if known: a number, or a NIfTI map (or a pattern of
            maps). pooled estimates one that is smooth in space. Else each voxel has its own.
        save_metrics : variable string, optional
            Write only these maps, each with its standard deviation if it has one: tensor, fa,
            md, ad, rd, ga, mode, rgb, evec, eval, s0, sigma, cone, ess, flags, dic, shm,
            diffusivity_sh, coefficients, boundaries.
        nifti_tensor : bool, optional
            Write tensors as a 5-D NIfTI symmetric matrix, not in FSL's 4-D layout. On the
            command line this is off unless given.
        order : int, optional
            The order of the diffusivity function: 2, 4, 6 or 8.
        positive : string, optional
            true rejects diffusivities that are not positive; filter samples freely and keeps
            the positive draws; false has no constraint.
        prior : string or Path, optional
            weak matters only near the noise floor, and flat is the paper's. learned is learned
            from each scan, and cohort once from all of them. Or the prior.json of an earlier run.
        regularization : string, optional
            Tie neighbouring voxels: gaussian as in the paper, or edge to keep borders.
        eta : float, optional
            Fix the paper's eta, at order 2 or 4. What is not fixed is learned.
        lam : float, optional
            Fix the paper's lambda, at order 2 or 4. Write a negative one as --lam=-1e6.
        gamma : float, optional
            Fix the paper's gamma, at order 4.
        spectrum : variable float, optional
            Fix the variance of neighbours' differences for each even degree; none learns one.
        rho : float, optional
            Fix the precision of neighbours' differences in log S0.
        smooth_s0 : string, optional
            true or false: whether to smooth S0 too. Unless given, edge does.
        voxel_size : variable float, optional
            Three spacings for the regularization, in place of the header's.
        block_radius : int, optional
            The radius of the blocks that a regularized fit updates jointly.
        interval : float, optional
            Write the bounds of credible intervals of this probability, such as 0.9, for FA,
            MD, AD and RD.
        mrtrix : bool, optional
            Also write the tensors and the ODF in MRtrix's conventions and frame.
        return_S0_hat : bool, optional
            Has no effect.
        min_signal : float, optional
            Has no effect.
        step : int, optional
            Has no effect.
        out_tensor : string, optional
            The tensors; above order 2, their projection on order 2.
        out_tensor_std : string, optional
            Standard deviations of the tensors: unless given, out_tensor with _std added.
        out_shm : string, optional
            Spherical harmonics of the ODF, above order 2.
        out_diffusivity_sh : string, optional
            Spherical harmonics of the diffusivity, above order 2.
        out_coefficients : string, optional
            The distinct entries of the tensor, above order 2.
        out_boundaries : string, optional
            The borders that edge regularization found.
        """
        self._run(RicianBayesModel, dict(locals()))
