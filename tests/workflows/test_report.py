"""The report: its verdict, its numbers and its pictures."""

import base64
import io
import re
from html.parser import HTMLParser

import numpy as np
import phantom
import pytest
from scipy.spatial.transform import Rotation
from subjects import AXIS, SNR, run, save, scan, write_subject

from dipy_rician.verdict import judge as verdict
from dipy_rician.workflows.subject.report import pictures


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_a_sound_fit_in_one_file_with_names_as_text(tmp_path):
    name = "<script>alert(1)&amp;<i>"
    files = [path.rename(path.with_name(name + path.name)) for path in write_subject(tmp_path)]
    save(files[3], scan()[2], np.eye(4))  # so that a warning quotes the name too
    assert run(files, tmp_path / "warned") == run(write_subject(tmp_path), tmp_path) == 0
    page = Page(tmp_path / "warned/report.html")
    assert page.text.count(name) >= 6 and not page.tags & {"script", "i", "link"}
    assert page.links and all(link.startswith("data:image/png") for link in page.links)
    assert verdict.HEADLINES["caution"] in page.text

    text = Page(tmp_path / "report.html").text
    assert "75 voxels in the mask, 100% converged and 0% are noise-limited" in text
    assert text.index(verdict.HEADLINES["ok"]) < text.index("Maps")


def dropout(gtab, data):
    data[..., 9] *= 0.4


def slow_tail(gtab, data):
    data[:] = phantom.add_noise(0 * data + 1000 / (1 + gtab.bvals / 500), SNR, 0)


def no_signal(gtab, data):
    data[..., gtab.bvals > 0] = phantom.add_noise(0 * data[..., gtab.bvals > 0], SNR, 0)


@pytest.mark.parametrize(
    ("corrupt", "options", "level", "advice"),
    [
        (dropout, ["--outliers", "none"], "caution", "out of line with its shell in volume 9 "),
        (slow_tail, ["--bmax", "inf"], "unreliable", "Leave them out, with --bmax 1000"),
        (no_signal, ["--sigma", 25], "unreliable", "the prior decides"),
        (None, ["--sigma", 5], "unreliable", "uncertainty is understated"),
        (None, ["--target_ess", 5000, "--max_sweeps", 100], "unreliable", "Raise --max_sweeps"),
    ],
)
def test_the_verdict_names_what_is_wrong(tmp_path, corrupt, options, level, advice):
    files = write_subject(tmp_path, protocol="multishell")
    gtab, data, _ = scan("multishell")
    if corrupt:
        corrupt(gtab, data := data.copy())
        save(files[0], data)
    assert run(files, tmp_path, *options) == 0
    text = Page(tmp_path / "report.html").text
    assert verdict.HEADLINES[level] in text and advice in text


def test_colours_are_anatomical_with_a_table_in_the_scanners_frame(tmp_path):
    image = pytest.importorskip("PIL.Image")
    affine, gtab = np.eye(4), scan()[0]
    affine[:3, :3] = 2 * Rotation.from_rotvec([0, 0, 0.5]).as_matrix()
    dwi, _, _, mask = write_subject(tmp_path, affine)
    np.savetxt(table := tmp_path / "dwi.b", np.c_[gtab.bvecs, gtab.bvals])
    assert run([dwi, table, table, mask], tmp_path, "--save_metrics", "fa") == 0
    page = (tmp_path / "report.html").read_text("utf-8")
    content = re.search(r'alt="Main direction[^>]*base64,([^"]*)', page)[1]
    colour = np.mean(image.open(io.BytesIO(base64.b64decode(content))), axis=(0, 1))
    np.testing.assert_allclose(colour / np.linalg.norm(colour), AXIS, atol=0.03)


def test_png_round_trip():
    image = pytest.importorskip("PIL.Image")
    pixels = np.random.default_rng(0).integers(0, 256, (5, 7, 3))
    content = base64.b64decode(pictures.png_uri(pixels).partition(",")[2])
    np.testing.assert_array_equal(image.open(io.BytesIO(content)), pixels)


def test_contours_follow_a_circle():
    x, y = np.linspace(-2, 2, 41), np.linspace(-2, 3, 60)
    ends = pictures.contour_segments(x, y, np.hypot(x[:, None], y - 1), 1.25) - [0, 1]
    np.testing.assert_allclose(np.linalg.norm(ends, axis=-1), 1.25, atol=0.002)
    length = np.linalg.norm(ends[:, 0] - ends[:, 1], axis=-1).sum()
    assert length == pytest.approx(2 * np.pi * 1.25, rel=0.002)


def test_slices_are_upright_however_the_image_is_stored():
    volume = np.zeros((6, 7, 5))
    volume[0, -1] = 1  # front left, in an image stored as RAS
    sagittal = np.array([[0, 0, -1, 0], [-1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0, 1]])
    stored = volume[::-1, ::-1].transpose(1, 2, 0)
    for values, affine in ((volume, np.eye(4)), (stored, sagittal)):
        cut = pictures.Slices(np.ones(values.shape, bool), affine).cut(values)
        assert cut.shape == (5, 7, 6) and cut[:, 0, 0].all() and cut.sum() == 5
