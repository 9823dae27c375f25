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
    assert "median_otsu" in report and "Gasbarra et al." in report and "Jensen" not in report


@pytest.mark.parametrize("right", [1, 2.4], ids=["uniform", "half fluid"])
def test_an_image_without_background_is_kept_whole(right):
    brightness = np.where(np.indices(HEAD.shape)[0] < 10, 1, right)
    data = phantom.add_noise(brightness[..., None] * CLEAN, 25, 0)
    assert auto_mask(np.moveaxis(data, -1, 0), GTAB).all()
