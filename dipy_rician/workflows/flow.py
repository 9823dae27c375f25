"""The DIPY workflow. DIPY's parser builds the command's flags and help from `run`."""

import os

from dipy.workflows.workflow import Workflow

from dipy_rician.workflows.cohort import run_cohort
from dipy_rician.workflows.files.outputs import output_names
from dipy_rician.workflows.request import read_request
from dipy_rician.workflows.subjects import Pattern, find_subjects


class ReconstRicianFlow(Workflow):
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
        n_coils: float = 1,
        positive: bool | str = True,
        prior: str = "weak",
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
        out_shm: str = "shm.nii.gz",
        out_diffusivity_sh: str = "diffusivity_sh.nii.gz",
        out_coefficients: str = "coefficients.nii.gz",
        out_boundaries: str = "boundaries.nii.gz",
        out_mrtrix_tensor: str = "mrtrix_tensors.nii.gz",
        out_mrtrix_shm: str = "mrtrix_shm.nii.gz",
        out_fit: str = "fit.h5",
        out_report: str = "report.html",
        out_record: str = "record.json",
    ) -> None:
        """Fit diffusion tensors under the exact Rice noise model, with their uncertainty.

        Takes the arguments of dipy_fit_dti and writes its outputs, and also posterior standard
        deviations, the noise level, diagnostics and a report.

        Parameters
        ----------
        input_files : string or Path
            The 4-D magnitude image. For several subjects, a pattern in quotes.
        bvalues_files : string or Path
            The b-values: one file, or a pattern that matches one for each image.
        bvectors_files : string or Path
            The gradient directions, likewise.
        mask_files : string or Path
            The voxels to fit, likewise; none fits them all.
        fit_method : string, optional
            Has no effect. A robust method warns that no outliers are rejected.
        b0_threshold : float, optional
            Volumes up to this b-value need no direction.
        bvecs_tol : float, optional
            How far the length of a direction may be from 1.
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
        extract_pam_values : bool, optional
            Also write the peaks as separate files.
        out_dir : string or Path, optional
            The folder for the outputs.
        order : int, optional
            The order of the diffusivity function: 2, 4, 6 or 8.
        n_coils : float, optional
            The effective number of coils in a sum of squares. 1 is Rice noise.
        positive : string, optional
            true rejects diffusivities that are not positive; filter samples freely and keeps
            the positive draws; false has no constraint.
        prior : string, optional
            weak, or flat as in the paper.
        diffusivity_scale : float, optional
            The centre of the weak prior: 0.001 mm^2/s, unless the data are far from that.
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
        sampler : string, optional
            augmented as in the paper, marginal, or auto for the faster.
        block_radius : int, optional
            The radius of the blocks that a regularized fit updates jointly.
        target_ess : float, optional
            Sample until each voxel has this many effective draws.
        max_sweeps : int, optional
            Flag a voxel that has not converged after this many draws.
        n_samples : int, optional
            Draws kept for each voxel. 0 saves memory, but gives no cone or intervals.
        random_seed : int, optional
            The same seed gives the same maps.
        interval : float, optional
            Write the bounds of credible intervals of this probability, such as 0.9, for FA,
            MD, AD and RD.
        mrtrix : bool, optional
            Also write the tensors and the ODF in MRtrix's conventions and frame.
        save_fit : bool, optional
            Also write the whole fit with its draws, for dipy_rician.load_fit.
        num_threads : int, optional
            Unless given, every core; -2 is all but one.
        verbose : bool, optional
            Show the progress bar even when not on a terminal.
        checkpoint : string or Path, optional
            A file to record progress in and resume from; for several subjects, a folder.
        engine : string, optional
            threads, or dask for a Dask cluster on this machine.
        scheduler : string, optional
            The address of a Dask scheduler whose workers see the same files.
        return_S0_hat : bool, optional
            Has no effect.
        min_signal : float, optional
            Has no effect.
        step : int, optional
            Has no effect.
        out_tensor : string, optional
            The tensors; above order 2, their projection on order 2.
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
        out_tensor_std : string, optional
            Standard deviations of the tensors: unless given, out_tensor with _std added.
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
            The sum of 1 (not converged), 2 (noise-limited), 4 (not positive), 8 (not fitted).
        out_dic : string, optional
            The deviance information criterion.
        out_shm : string, optional
            Spherical harmonics of the ODF, above order 2.
        out_diffusivity_sh : string, optional
            Spherical harmonics of the diffusivity, above order 2.
        out_coefficients : string, optional
            The distinct entries of the tensor, above order 2.
        out_boundaries : string, optional
            The borders that edge regularization found.
        out_mrtrix_tensor : string, optional
            The tensors for MRtrix.
        out_mrtrix_shm : string, optional
            The ODF for MRtrix.
        out_fit : string, optional
            The whole fit.
        out_report : string, optional
            The report.
        out_record : string, optional
            Versions, options and seed.

        Raises
        ------
        ValueError, OSError
            If an option or an input is wrong, or outputs exist, before any sampling.
        RuntimeError
            At the end, if an output could not be written or some of several subjects failed.
        """
        arguments = dict(locals())
        request = read_request(arguments)
        patterns = {
            "dwi": input_files,
            "bvals": bvalues_files,
            "bvecs": bvectors_files,
            "mask": mask_files,
            "sigma": request.sigma_files,
        }
        if missing := [key for key in ("dwi", "bvals", "bvecs") if not patterns[key]]:
            raise ValueError(f"Give the path of the {missing[0]} file. Only the mask may be none.")
        subjects = find_subjects(
            {key: pattern for key, pattern in patterns.items() if pattern is not None},
            output_names(arguments, request),
            out_dir,
            self._output_strategy,
            self._mix_names,
            checkpoint,
        )
        self.flat_outputs = [path for subject in subjects for path in subject.outputs.values()]
        self.last_generated_outputs = {f"out_{k}": path for k, path in subjects[0].outputs.items()}
        run_cohort(subjects, request, self._force_overwrite, scheduler)
