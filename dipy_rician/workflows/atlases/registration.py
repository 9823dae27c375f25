"""Register an FA template to a scan's FA with DIPY: first by an affine, and then by SyN.

Both images are first centred and scaled to one size. So the result depends neither on where their
headers put them, nor on whether they are of a mouse or of a human.
"""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from nibabel.affines import apply_affine, from_matvec, voxel_sizes
from scipy import ndimage

from dipy_rician.workflows.atlases.anatomy import Anatomy
from dipy_rician.workflows.atlases.transforms import PointMap
from dipy_rician.workflows.files import images
from dipy_rician.workflows.files.placing import has_orientation

# Each image is scaled until its FA has this standard deviation along its longest axis. It is that
# of an adult's brain in mm, for which DIPY's optimisers are tuned.
BRAIN_SPREAD = 37.0
# A finer scan is registered at about this many voxels, which hold a brain at 2 mm. More would take
# minutes, and a template is no sharper than that.
MOST_VOXELS = 500_000
# This many voxels are kept around the mask, so that the brain's edge is in view.
MARGIN = 4
# SyN compares the images in windows of this radius, in voxels.
WINDOW_RADIUS = 2
# Both stages run at these reductions of the resolution in turn, as far as the image is large
# enough.
REDUCTIONS = (4, 2, 1)
# At those resolutions, the affine takes at most this many evaluations for each kind of motion.
# Real scans converge well within these limits. A search that is cut short is not repeatable: the
# sampler's own noise in the FA then moves the labels.
AFFINE_ITERATIONS = (1000, 300, 100)
# At those resolutions, SyN takes at most this many steps. It stops sooner once it has converged,
# for which 30, 30 and 20 were too few on real scans.
SYN_ITERATIONS = (100, 100, 50)
# SyN smooths each step by a Gaussian with this standard deviation, in mm of an adult's brain. That
# is DIPY's default of two voxels on a scan of 2 mm. Counted in voxels, it would make the warp of a
# coarser scan too stiff to follow its tracts.
STEP_SMOOTHING = 4.0
# An image's contrast compares the voxels whose FA in the scan is under the first of these
# quantiles, which are mostly grey matter, with those over the second, which are dense tracts.
GREY_AND_WHITE = (0.5, 0.9)
# A template's background is what lies under this share of its largest value.
BACKGROUND = 0.02


class Registration(NamedTuple):
    """A template that has been registered to a scan."""

    to_template: PointMap
    # This is the correlation between the registered template and the scan's FA.
    similarity: float
    # This is the template's contrast between grey and white matter, as a share of the FA's.
    contrast: float


def read_template(path: Path) -> tuple[np.ndarray, Any]:
    """Return a template's values, in any unit of FA, and its image."""
    image = images.open_image(path, "Give --template a NIfTI or MGZ image of FA.")
    shape = images.spatial_shape(image)
    if np.prod(image.shape) != np.prod(shape) or 1 in shape:
        raise ValueError(f"The template {path} has shape {image.shape}. Give a 3-D image of FA.")
    if not has_orientation(image):
        raise ValueError(
            f"The header of the template {path} has no orientation, so its left cannot be told "
            f"from its right. Give the template as it was published."
        )
    values = np.nan_to_num(images.read_values(image).reshape(shape), posinf=0).clip(0)
    if len(np.unique(values[::2, ::2, ::2])) < 3:
        raise ValueError(f"The template {path} is blank, or a mask. Give an image of FA.")
    return (values / values.max()).astype(np.float32), image


def _to_standard_size(values: np.ndarray, affine: np.ndarray) -> np.ndarray:
    """Return the affine that moves an image's centre of mass to 0, and gives it `BRAIN_SPREAD`."""
    points, weights = apply_affine(affine, np.argwhere(values)), values[values > 0]
    centre = np.average(points, axis=0, weights=weights)
    spread = np.sqrt(np.linalg.eigvalsh(np.cov(points.T, aweights=weights))[-1])
    return from_matvec(BRAIN_SPREAD / spread * np.eye(3), -BRAIN_SPREAD / spread * centre)


def _coarsened(
    values: np.ndarray, affine: np.ndarray, voxel_size: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return an image and its affine, blurred and resampled where it is finer than `voxel_size`."""
    steps = np.maximum(voxel_size / voxel_sizes(affine), 1)
    # A box of width w has the variance w² / 12, so this blur turns old voxels into new ones.
    blurred = ndimage.gaussian_filter(values.astype(float), np.sqrt((steps**2 - 1) / 12))
    shape = tuple((np.array(values.shape) - 1) // steps.clip(1) + 1)
    coarse = ndimage.affine_transform(blurred, steps, 0, tuple(map(int, shape)), order=1)
    return coarse, affine @ np.diag([*steps, 1])


def _target(anatomy: Anatomy) -> tuple[np.ndarray, np.ndarray]:
    """Return the scan's FA in a box around the mask, and the affine of that box."""
    # The outermost voxels of a brain have a high FA from noise and ringing, which templates lack.
    fa = anatomy.fa * ndimage.binary_erosion(anatomy.has_signal, border_value=1)
    if (
        min(fa.shape) <= 2 * WINDOW_RADIUS + 1
        or np.count_nonzero(fa) < (2 * WINDOW_RADIUS + 1) ** 3
    ):
        raise ValueError(
            "The scan has too few slices, or its mask too few voxels, for a template to be "
            "registered to it. Give an atlas in the scan's space."
        )
    voxels = np.argwhere(fa)
    start, stop = (voxels.min(axis=0) - MARGIN).clip(0), voxels.max(axis=0) + 1 + MARGIN
    fa, affine = fa[*map(slice, start, stop)], anatomy.affine @ from_matvec(np.eye(3), start)
    return _coarsened(fa, affine, np.cbrt(abs(np.linalg.det(affine)) * fa.size / MOST_VOXELS))


def _affine_stage(
    fa: np.ndarray,
    known: np.ndarray,
    grid: np.ndarray,
    template: np.ndarray,
    template_grid: np.ndarray,
) -> Any:
    """Return DIPY's affine map from the scan's points to the template's, by mutual information.

    `known` is 1 where the FA was fitted.
    """
    from dipy.align import imaffine, transforms

    reductions = [each for each in REDUCTIONS if each == 1 or min(fa.shape) >= 3 * each]
    search = imaffine.AffineRegistration(
        metric=imaffine.MutualInformationMetric(),
        level_iters=list(AFFINE_ITERATIONS[-len(reductions) :]),
        sigmas=[(each - 1) / 2 for each in reductions],
        factors=reductions,
        verbosity=0,
    )
    grids, start = {"static_grid2world": grid, "moving_grid2world": template_grid}, np.eye(4)
    # The brain's outline guides the rigid motion. It must not guide the scaling, since a mask that
    # misses a part of the brain would squeeze the template.
    stages = (transforms.RigidTransform3D(), None), (transforms.AffineTransform3D(), known)
    for motion, mask in stages:
        found = search.optimize(
            fa, template, motion, None, starting_affine=start, static_mask=mask, **grids
        )
        start = found.affine
    return found


def _syn_stage(fa: np.ndarray, template: np.ndarray, sizes: np.ndarray) -> tuple:
    """Warp a template that lies on the scan's grid to the FA, by cross-correlation.

    Return the warped template, and the displacement from each voxel to its place in the template,
    in voxels.
    """
    from dipy.align import imwarp, metrics

    n_levels = sum(min(fa.shape) / each > 2 * WINDOW_RADIUS + 1 for each in REDUCTIONS)
    search = imwarp.SymmetricDiffeomorphicRegistration(
        metrics.CCMetric(3, sigma_diff=STEP_SMOOTHING / sizes.min(), radius=WINDOW_RADIUS),
        level_iters=list(SYN_ITERATIONS[-max(n_levels, 1) :]),
    )
    search.verbosity, grid = 0, np.diag([*sizes, 1])
    warp = search.optimize(fa, template, static_grid2world=grid, moving_grid2world=grid)
    return warp.transform(template), warp.get_forward_field() / sizes


def _contrast(values: np.ndarray, fa: np.ndarray) -> float:
    """Return the share by which some voxels' `values` are lower in grey matter than in tracts."""
    low, high = np.quantile(fa, GREY_AND_WHITE)
    return 1 - np.median(values[fa <= low]) / np.median(values[fa >= high])


def register(path: Path, anatomy: Anatomy) -> Registration:
    """Register the template in a file to a scan. The same inputs give the same result."""
    template, image = read_template(path)
    fa, affine = _target(anatomy)
    template_affine = images.affine_in_mm(image)
    from_scan = _to_standard_size(fa, affine)
    from_template = _to_standard_size(template, template_affine)
    grid = from_scan @ affine
    sizes = voxel_sizes(grid)
    template, template_grid = _coarsened(template, from_template @ template_affine, sizes.min())

    # Fluid has no FA, and leaves holes and clefts that the template should match.
    closed = ndimage.grey_closing((fa > 0).astype(np.int32), 3, mode="nearest")
    known = ndimage.binary_fill_holes(closed).astype(np.int32)
    linear = _affine_stage(fa, known, grid, template, template_grid)
    # The template is cut to the same outline, or the edge of the mask would attract its tracts.
    warped, displacement = _syn_stage(fa, linear.transform(template) * known, sizes)
    voxels_to_template = np.linalg.inv(from_template) @ linear.affine @ grid

    def to_template(points: np.ndarray) -> np.ndarray:
        voxels = apply_affine(np.linalg.inv(affine), points)
        shifts = [
            ndimage.map_coordinates(component, voxels.T, order=1, mode="nearest")
            for component in np.moveaxis(displacement, -1, 0)
        ]
        return apply_affine(voxels_to_template, voxels + np.transpose(shifts))

    warped, fa, brain = warped[fa > 0], fa[fa > 0], template[template > BACKGROUND]
    with np.errstate(invalid="ignore", divide="ignore"):  # The template may have left the scan.
        # The registration can feign a contrast, by shrinking a uniformly bright brain onto the
        # white matter. So the template's own darker and brighter voxels must differ as well.
        contrast = np.minimum(_contrast(warped, fa), _contrast(brain, brain)) / _contrast(fa, fa)
        measures = np.corrcoef(warped, fa)[0, 1], contrast
    return Registration(to_template, *np.nan_to_num(measures).tolist())
