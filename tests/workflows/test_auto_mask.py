"""The mask ``auto``, and what the report and the record say of a scan."""

import numpy as np
import phantom
import pytest
from subjects import load, read_record, run, save, scan, write_subject

from dipy_rician.workflows.subject.auto_mask import auto_mask

GTAB = scan()[0]
HEAD = np.linalg.norm(np.moveaxis(np.indices((20, 20, 14)), 0, -1) - [9, 10, 7], axis=-1) < 6
CLEAN = phantom.signal(GTAB, 0.8e-3 * np.eye(3))


def test_the_command_finds_the_head_and_tells_of_it(tmp_path):
    *files, _ = write_subject(tmp_path)
    save(files[0], phantom.add_noise(HEAD[..., None] * CLEAN, 25, 0).astype(np.float32))
    out = tmp_path / "out"
    assert run([*files, "auto"], out) == 0
    mask, record = load(out / "mask.nii.gz") > 0, read_record(out)
    assert (mask & HEAD).sum() > 0.8 * (mask | HEAD).sum()
    assert (mask == (load(out / "md.nii.gz") > 0)).all()
    assert (record["sigma"], record["snr"]) == pytest.approx((40, 25), rel=0.1)
    report = (out / "report.html").read_text()
    assert "local brightness" in report and "Gasbarra et al." in report and "Jensen" not in report


@pytest.mark.parametrize("right", [1, 2.4], ids=["uniform", "half fluid"])
def test_an_image_without_background_is_kept_whole(right):
    brightness = np.where(np.indices(HEAD.shape)[0] < 10, 1, right)
    data = phantom.add_noise(brightness[..., None] * CLEAN, 25, 0)
    assert auto_mask(data[..., 0]).all()


def overlap(found, truth):
    return (found & truth).sum() / (found | truth).sum()


def test_both_legs_are_kept_and_a_speck_is_not():
    x, y, _ = np.indices((44, 22, 6))
    legs = (np.hypot(x - 10, y - 10) < 8) | (np.hypot(x - 31, y - 10) < 6.5)
    speck = np.hypot(x - 41, y - 19) < 1.6
    assert overlap(auto_mask(phantom.add_noise(1000.0 * (legs | speck), 25, 0)), legs) > 0.95


@pytest.mark.parametrize("fall", [1, 5, 10])
def test_a_head_under_a_surface_coil_is_kept_whole(fall):
    x, y, _ = np.indices((40, 40, 8))
    radius = np.hypot(x - 19.5, y - 19.5)
    clean = np.select([radius < 4, radius < 12, radius < 17], [2400, 1000, 1250]) * fall ** (
        -y / 39
    )
    assert overlap(auto_mask(phantom.add_noise(clean, 100, 0)), radius < 17) > 0.95
