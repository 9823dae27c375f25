"""The report: its verdict, its numbers and its pictures."""

import base64
import io
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from html.parser import HTMLParser
from pathlib import Path

import matplotlib
import numpy as np
import phantom
import pytest
from matplotlib.image import imread
from scipy.spatial.transform import Rotation
from subjects import AXIS, SNR, run, save, scan, write_subject

from dipy_rician.verdict import judge as verdict
from dipy_rician.viz.prior_views import COLOURS, View
from dipy_rician.workflows.bids.group_page import group_page
from dipy_rician.workflows.bids.quality import Fitted
from dipy_rician.workflows.subject.methods import Methods
from dipy_rician.workflows.subject.report import charts, pictures
from dipy_rician.workflows.subject.report import page as scan_page


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text("utf-8"))
        self.text = " ".join(self.text.split())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def decode(uri):
    return imread(io.BytesIO(base64.b64decode(uri.partition(",")[2])))[..., :3]


def pixels_of(colour, picture):
    return np.argwhere(np.isclose(picture, pictures.rgb(colour), atol=0.01).all(axis=-1))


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
    affine, gtab = np.eye(4), scan()[0]
    affine[:3, :3] = 2 * Rotation.from_rotvec([0, 0, 0.5]).as_matrix()
    dwi, _, _, mask = write_subject(tmp_path, affine)
    np.savetxt(table := tmp_path / "dwi.b", np.c_[gtab.bvecs, gtab.bvals])
    assert run([dwi, table, table, mask], tmp_path, "--save_metrics", "fa") == 0
    page = (tmp_path / "report.html").read_text("utf-8")
    content = re.search(r'alt="Main direction[^>]*src="([^"]*)', page)[1]
    colour = decode(content).mean(axis=(0, 1))
    np.testing.assert_allclose(colour / np.linalg.norm(colour), AXIS, atol=0.03)


def test_a_slice_has_a_pixel_for_each_voxel_and_is_black_outside_the_mask():
    colours = np.random.default_rng(0).integers(0, 256, (1, 5, 7, 3)) / 255
    mask = np.ones((7, 5, 1), bool)
    mask[0, -1] = False
    (image,) = pictures.Slices(mask, np.eye(4)).figure("", [], colours).images
    colours[0, 0, 0] = 0
    np.testing.assert_allclose(decode(image), colours[0], atol=1e-6)


def test_the_priors_contours_have_md_along_x():
    x = y = np.linspace(0, 1, 60)
    wide = -np.hypot((x[:, None] - 0.5) / 4, y - 0.5)
    view = View("fa", np.array([[0, 1], [0, 1]]), np.zeros((0, 2)), x, y, wide, [-0.1, -0.05])
    picture = decode(scan_page._prior_chart(view).image)
    outer, inner = (np.ptp(pixels_of(colour, picture), axis=0) for colour in COLOURS)
    assert outer[1] > 4 * outer[0] and outer == pytest.approx(2 * inner, rel=0.1)


def chart(seed):
    axes = charts.new_axes("left out, %", "σ")
    axes.plot(np.random.default_rng(seed).normal(size=20))
    return charts.finish(axes).image


def test_charts_are_the_same_on_threads():
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(chart, range(4))) == list(map(chart, range(4)))


def test_charts_ignore_a_users_wish_for_latex_or_a_dark_ground():
    usual = chart(0)
    with matplotlib.rc_context({"text.usetex": True, "figure.facecolor": "black"}):
        assert chart(0) == usual


def test_the_commands_start_without_importing_what_only_some_runs_need():
    late = {"matplotlib", "filelock"}
    code = f"import sys, dipy_rician.workflows; assert not {late} & set(sys.modules)"
    subprocess.run([sys.executable, "-P", "-c", code], check=True)


def study_page(folder, text="plain"):
    fits = [
        Fitted(Path(f"sub-{text}{i}_dwi.nii.gz"), {"verdict": text, "noise": text, "snr": snr})
        for i, snr in enumerate([30, 9, np.nan, 33, 31])
    ]
    for fit in fits:
        fit.protocol = "b = 0, 1000"
    fits[1].oddities["snr"] = text
    (folder / "report.html").write_text(
        group_page(fits, Methods(text, [text]), folder, None), "utf-8"
    )
    return folder / "report.html"


def test_a_studys_page_keeps_names_as_text(tmp_path):
    text = '"><script>alert(1)&amp;<i>'
    page = Page(study_page(tmp_path, text))
    assert not page.tags & {"script", "i"}
    assert page.text.count(text) == Page(study_page(tmp_path)).text.count("plain") > 15


def test_a_scans_link_lies_on_its_dot(tmp_path):
    page = study_page(tmp_path).read_text("utf-8")
    picture = decode(re.search(r'src="([^"]*)', page)[1])
    links = re.findall(r'left:([\d.]+)%;top:([\d.]+)%"\s+title="(.*?)"', page)
    left, top, title = links[-1]
    assert len(links) == 4 and title == "sub-plain1: 9"
    centre = 100 * (pixels_of(charts.ORANGE, picture).mean(axis=0) + 0.5) / picture.shape[:2]
    assert centre == pytest.approx([float(top), float(left)], abs=0.4)


def test_slices_are_upright_however_the_image_is_stored():
    volume = np.zeros((6, 7, 5))
    volume[0, -1] = 1  # front left, in an image stored as RAS
    sagittal = np.array([[0, 0, -1, 0], [-1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0, 1]])
    stored = volume[::-1, ::-1].transpose(1, 2, 0)
    for values, affine in ((volume, np.eye(4)), (stored, sagittal)):
        cut = pictures.Slices(np.ones(values.shape, bool), affine).cut(values)
        assert cut.shape == (5, 7, 6) and cut[:, 0, 0].all() and cut.sum() == 5
