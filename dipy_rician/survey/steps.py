"""Runs the survey's steps in their order, from checked options and data to a job for the sampler.

A step is a function of the `Survey`. It measures something, repairs it if it may, and records its
decision and its findings.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from numpy.typing import ArrayLike

from dipy_rician.findings.finding import Finding, RefusalError, finding
from dipy_rician.inputs.excerpt import Data
from dipy_rician.inputs.gradients import Scheme, require_residual_dof
from dipy_rician.inputs.scan import Scan, read_scan
from dipy_rician.noise.provenance import UNTOLD, Provenance
from dipy_rician.options import Options
from dipy_rician.plan import Decision, Plan
from dipy_rician.priors.learned import LearnedPrior
from dipy_rician.sampling.field.schedule import check_scan
from dipy_rician.sampling.pipeline import Job, pose_job
from dipy_rician.support.blas import one_blas_thread
from dipy_rician.support.significance import FEWEST_FOR_MEAN, FEWEST_TO_SURVEY
from dipy_rician.support.threads import count_threads
from dipy_rician.support.wording import list_volumes
from dipy_rician.survey import clipping, gain, no_decay, table, volumes
from dipy_rician.survey.constraint import decide_constraint
from dipy_rician.survey.dim_voxels import decide_dim_voxels
from dipy_rician.survey.dropout import leave_out_outliers
from dipy_rician.survey.gradient_axes import find_wrong_axes
from dipy_rician.survey.highest_shells import decide_highest_shells, find_cold_fluid
from dipy_rician.survey.lowest_shells import decide_lowest_shells
from dipy_rician.survey.noise import allow_negative_values, decide_noise
from dipy_rician.survey.pulsation import decide_pulsation
from dipy_rician.survey.shells import chosen_shells
from dipy_rician.survey.state import Survey

# A learned prior suits a scan whose highest b-value is within this factor of its own. Beyond that,
# apparent diffusivities change by over a tenth.
SIMILAR_B = 1.4

# Faults in how the values were stored come first, since every later step reads those values.
STORAGE_STEPS = (
    clipping.unwrap_overflow,
    clipping.leave_out_clipped,
    clipping.find_wrapped,
    allow_negative_values,
    volumes.leave_out_empty_b0,
)
# Each of these faults can pass for another, which sets their order. Large steps in gain and wrong
# b-values would pass for outliers. Outliers would pass for small steps, or for wrong directions.
ACQUISITION_STEPS = (
    gain.undo_large_changes,
    table.refuse_wrong_b_values,
    leave_out_outliers,
    gain.decide_gain,
    table.refuse_wrong_directions,
)
# These come after the noise has been chosen, because a wrong floor also curves the log signal.
TISSUE_STEPS = (
    find_wrong_axes,
    decide_lowest_shells,
    decide_highest_shells,
    find_cold_fluid,
    decide_pulsation,
    decide_constraint,
    decide_dim_voxels,
)


class Surveyed(NamedTuple):
    """The result of a survey."""

    job: Job
    mirror_lead: float  # See `Survey.mirror_lead`.


def given_scheme(options: Options, whole: Scheme) -> Scheme:
    """Apply the options that choose among the volumes of a table, or say why they cannot be."""
    if not options.survey and (traces := ~whole.kept).any():
        raise ValueError(
            f"There is a b-value above 0 but no direction for {list_volumes(traces)}. Scanners "
            f"append such trace images. Leave the survey on, which leaves them out, or remove them "
            f"from the image and from both tables."
        )
    scheme = chosen_shells(whole, options.bmin, options.bmax).with_runs(options.runs)
    if options.known_sigma is None:
        require_residual_dof(scheme)
    return scheme


def _has_enough_voxels(scan: Scan, fewest: int) -> bool:
    """Tell whether the scan has so many distinct voxels.

    Copies of one voxel share their noise, which would pass for a fault of whole volumes.
    """
    if len(scan.voxels) < fewest:
        return False
    sample = scan.read(scan.sample(10 * fewest))
    return len({row.tobytes() for row in sample}) >= fewest


def _run(survey: Survey, steps: tuple) -> None:
    for step in steps:
        if len(survey.view.voxels):  # A repair may leave no voxel that can be fitted.
            step(survey)


def _examine(survey: Survey) -> None:
    """Run the steps, but skip those that assume diffusion if the signal does not decay."""
    _run(survey, STORAGE_STEPS)
    if is_tissue := len(survey.view.voxels) > 0 and no_decay.decays(survey):
        _run(survey, ACQUISITION_STEPS)
    if survey.repairing:
        decide_noise(survey)
    if is_tissue:
        _run(survey, TISSUE_STEPS)


def _prior(survey: Survey) -> Decision:
    """Return the plan's entry for the prior, and report one that is from another protocol."""
    prior, scheme = survey.options.prior, survey.scan.scheme
    if not isinstance(prior, LearnedPrior):
        return Decision(prior, "default" if prior == scheme.signal.default_prior else "given")
    largest = scheme.bvals.max() / scheme.unit
    if prior.n_voxels and not 1 / SIMILAR_B < largest / prior._largest_b < SIMILAR_B:
        found = finding("input.other_protocol", "caution", theirs=prior._largest_b, own=largest)
        survey.findings.append(found)
    evidence = f"It was learned from {prior.n_voxels:,} voxels before this fit, as a study's is."
    return Decision("learned", "given", evidence)


def _volumes(survey: Survey) -> Decision:
    """Return the plan's entry for the volumes that are fitted."""
    scheme = survey.scan.scheme
    others = ~scheme.kept
    by_survey = any(each.level == "ok" and "volumes" in each.details for each in survey.findings)
    if not others.any():
        return Decision(scheme.volumes.tolist(), "default", "All are fitted.")
    evidence = f"All are fitted but {list_volumes(others)}."
    return Decision(scheme.volumes.tolist(), "measured" if by_survey else "given", evidence)


@one_blas_thread()
def survey_scan(
    options: Options,
    whole: Scheme,
    data: ArrayLike | Data,
    mask: ArrayLike | None,
    exclude: ArrayLike | None = None,
    grad_dev: ArrayLike | None = None,
    *,
    agreed: Mapping[str, Decision] | None = None,
    voxel_size: tuple[float, ...] = (1, 1, 1),
    provenance: Provenance = UNTOLD,
) -> Surveyed:
    """Decide how a scan is to be fitted, or refuse it. `whole` is the scheme of its whole table."""
    scheme, n_threads = given_scheme(options, whole), count_threads(options.num_threads)
    scan = read_scan(data, mask, options.known_sigma, scheme, exclude, grad_dev, n_threads)
    if options.is_field:
        scan = check_scan(scan, options.spatial)
    scan = replace(scan, signed=not options.noise_model.has_floor)
    survey = Survey(options, scan, agreed=agreed, voxel_size=voxel_size, provenance=provenance)
    volumes.note_trace_images(survey, whole)
    if options.survey:
        volumes.leave_out_copies(survey)
        if len(survey.view.voxels) >= FEWEST_TO_SURVEY:
            no_decay.refuse_phase(survey)
    if examined := bool(options.survey) and _has_enough_voxels(survey.scan, FEWEST_TO_SURVEY):
        _examine(survey)
    else:
        if options.outliers == "reject":
            _run(survey, (leave_out_outliers,))
        decide_noise(survey)
    for name in whole.signal.apparent_maps:
        survey.findings.append(finding("misfit.apparent", "ok", map=name))
    decisions = {"volumes": _volumes(survey), **survey.decisions, "prior": _prior(survey)}
    decisions["diffusivity_scale"] = survey.fitted_scale()
    plan = Plan(decisions, tuple(survey.findings), examined)
    used = options.following(plan).under(survey.noise)
    return Surveyed(pose_job(used, plan, survey.noise, survey.scan, voxel_size), survey.mirror_lead)


def diagnose(options: Options, scan: Scan, voxel_size: tuple[float, ...]) -> list[Finding]:
    """Return what a survey finds in a scan that was fitted without one, under these options."""
    if len(scan.voxels) < FEWEST_FOR_MEAN:
        return []
    survey = Survey(replace(options, survey=True), scan, repairing=False, voxel_size=voxel_size)
    try:
        no_decay.refuse_phase(survey)
        if _has_enough_voxels(scan, FEWEST_FOR_MEAN):
            volumes.leave_out_copies(survey)
            _examine(survey)
    except RefusalError as refusal:
        survey.findings.append(refusal.finding)
    return survey.findings
