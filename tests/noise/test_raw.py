"""The noise of a processed scan, from its raw one."""

import functools

import living
import numpy as np
import pytest
import slab
from dipy.core.gradients import GradientTable
from dipy.reconst.dti import TensorModel
from faults import rough_fit
from nibabel.affines import from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

from dipy_rician import noise_from_raw
from dipy_rician.regions import region_table

TWO, ONE = living.shells(4, (1000, 24), (2000, 24)), living.shells(3, (1000, 24))
SHAPE, SIGMA = (18, 18, 8), 1000 / 12
# The correction of a bias field, which every pipeline here ends with.
GAIN = np.linspace(2, 4, SHAPE[0])[:, None, None] * np.ones(SHAPE)


@functools.cache
def brain(gtab=TWO):
    return slab.slab(gtab, SHAPE, 5)


@functools.cache
def scan(pipeline, gtab=TWO):
    if pipeline == "corrected":
        return np.sqrt((scan("denoised") ** 2 - SIGMA**2).clip(0))
    return slab.acquired(brain(gtab).signal, 12, 6, pipeline)


def upsampled(image, order=1):
    return ndimage.zoom(
        image, (2, 2, 1, 1)[: image.ndim], order=order, mode="nearest", grid_mode=True
    )


@pytest.mark.parametrize(
    ("pipeline", "noise", "lowered"),
    [
        ("raw", "rice", False),
        ("spline", "resampled", False),
        ("denoised_spline", "denoised", False),
        ("corrected", "denoised", True),
        ("real", "gaussian", None),
    ],
)
def test_each_pipeline_gets_its_options_and_a_map_of_sigma(pipeline, noise, lowered):
    measured = noise_from_raw(TWO, scan(pipeline) * GAIN[..., None], raw=scan("raw"))
    assert (measured.options["noise"], measured.options.get("rice_corrected")) == (noise, lowered)
    assert ("sigma" in measured.options) == (noise in ("resampled", "denoised"))
    assert np.median(measured.sigma / GAIN, axis=(1, 2)) == pytest.approx(SIGMA, rel=0.1)
    assert (measured.floor_left > 0.8) == (lowered is False)


def test_intervals_hold_after_denoising_at_b1000():
    data, truth = scan("denoised", ONE), TensorModel(ONE).fit(brain(ONE).signal).md
    options = noise_from_raw(ONE, data, raw=0.3 * scan("raw", ONE)).options
    low, high = rough_fit(ONE, data, n_samples=60, **options).posterior.interval("md")
    assert 0.88 < np.mean(((low < truth) & (truth < high))[brain(ONE).fluid < 0.2]) < 0.995


def test_upsampling_makes_no_region_more_precise():
    x, y, z = np.indices(SHAPE)
    labels = (1 + x // 6 + 3 * (y // 6) + 9 * (z // 4)) * (brain(ONE).fluid < 0.2)
    # This denoiser leaves no trace of the noise in the residuals, as MRtrix's hardly does.
    raw, fit = scan("raw", ONE), TensorModel(ONE, return_S0_hat=True).fit(scan("raw", ONE))
    data = upsampled(0.9 * fit.predict(ONE, S0=None) + 0.1 * raw)
    finer = from_matvec(np.diag([0.5, 0.5, 1]), [-0.25, -0.25, 0])
    options = noise_from_raw(ONE, data, raw=raw, affine=finer, raw_affine=np.eye(4)).options
    errors = [
        [
            row["std"]
            for row in region_table("md", atlas, fit=rough_fit(ONE, d, n_samples=20, **o), data=d)
        ]
        for d, atlas, o in ((raw, labels, {}), (data, upsampled(labels, 0), options))
    ]
    assert 0.75 < np.median(np.divide(*errors[::-1])) < 1.25


def test_runs_on_other_grids_are_registered():
    head = np.pad(slab.slab(ONE, (16, 20, 12), 5).signal, [(5, 5), (5, 5), (5, 5), (0, 0)])
    inside, data = head[..., 0] > 0, slab.acquired(head, 20, 1, "linear")
    turn = Rotation.from_euler("zx", [12, 6], degrees=True).as_matrix()
    centre = (np.array(inside.shape) - 1) / 2
    moved = np.stack(
        [
            ndimage.affine_transform(e, turn, centre - turn @ centre, order=1)
            for e in head.T.transpose(0, 3, 2, 1)
        ],
        -1,
    )
    halves = np.r_[0, 3:27:2], np.r_[1, 4:27:2], np.r_[2, 3]
    runs = [
        gain * slab.acquired(moved, 20, 2)[:, ::-1][..., v]
        for gain, v in zip((0.1, 5, 1), halves, strict=True)
    ]
    measured = noise_from_raw(
        ONE,
        data,
        raw=runs,
        mask=inside,
        raw_gtab=[GradientTable(ONE.gradients[each]) for each in halves],
        affine=np.diag([2, 2, 2, 1]),
        raw_affine=from_matvec(np.diag([2, -2, 2]), [30, 40, -25]),
    )
    assert np.median(measured.sigma[inside]) == pytest.approx(50, rel=0.1)
    assert not measured.sigma[~inside].any() and not measured.options["rice_corrected"]


def test_a_scan_that_was_rebuilt_from_a_model_is_not_called_ok():
    raw = scan("raw", ONE)
    data = TensorModel(ONE, return_S0_hat=True).fit(raw).predict(ONE, S0=None)
    fit = rough_fit(ONE, data, **noise_from_raw(ONE, data, raw=raw).options)
    assert "regressed" in [each.cause for each in fit.check(data).findings]


@pytest.mark.parametrize(
    ("given", "reason"),
    [
        (lambda: {"raw": scan("raw")[::-1, ::-1]}, "not show the same head"),
        (lambda: {"raw": scan("denoised")}, "seems denoised itself"),
        (lambda: {"raw": scan("raw")[:9]}, "with affine and raw_affine"),
        (lambda: {"raw": scan("raw")[..., :30]}, "The raw scan cannot be used"),
        (lambda: {"raw": scan("raw"), "affine": np.eye(4)}, "both affine and raw_affine"),
        (lambda: {"raw": [scan("raw")] * 2, "raw_gtab": [TWO]}, "for each of the 2 raw runs"),
        (lambda: {"raw": []}, "empty list"),
        (lambda: {"raw": scan("raw"), "mask": np.zeros(SHAPE)}, "100 voxels"),
    ],
)
def test_what_cannot_be_compared_is_refused(given, reason):
    with pytest.raises(ValueError, match=reason):
        noise_from_raw(TWO, scan("denoised"), **given())
