"""The commands summarise the draws as they come, and hold neither those nor the whole image."""

import tracemalloc
from pathlib import Path

import nibabel as nib
import numpy as np
import phantom
import pytest
from subjects import AFFINE, SHAPE, load, read_record, run, save, scan, write_subject, write_tissue

from dipy_rician import RicianBayesModel, load_fit
from dipy_rician.inputs.excerpt import Excerpt
from dipy_rician.inputs.scan import read_scan
from dipy_rician.noise.floor import find_floors
from dipy_rician.noise.model import chi_noise
from dipy_rician.noise.tissue import sample_tissue
from dipy_rician.regions import region_table
from dipy_rician.sampling import memory, voxelwise
from dipy_rician.verdict.inspection import Inspection
from dipy_rician.verdict.shrinkage import measure_shrinkage
from dipy_rician.workflows import main, main_dki
from dipy_rician.workflows.files import images
from dipy_rician.workflows.subject import unshrunk

LABELS = np.array([0, 7, 7, 7, 9, 9], np.int16)[np.indices(SHAPE)[0]]
REGIONS = "--unshrunk", "--labels", "atlas.nii"
ALL = *REGIONS, "--interval", 0.8
CASES = {
    "tensors": (main, ALL),
    "kurtosis": (main_dki, ALL),
    "order 4": (main, (*ALL, "--order", 4)),
    "as acquired": (main, (*ALL, "--runs", 21, 22, "--outliers", "reject", "--grad_dev", "L.nii")),
    "edge": (main, (*ALL, "--regularization", "edge", "--max_sweeps", 64)),
    "pooled": (main, (*ALL, "--sigma", "pooled", "--max_sweeps", 64)),
    "no draws": (main_dki, ("--n_samples", 0, "--prior", "weak")),
}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save("atlas.nii", LABELS)
    save("L.nii", np.random.default_rng(0).normal(0, 0.02, (*SHAPE, 9)))
    return write_tissue("in")


def results(folder):
    """The bytes of the maps and tables, and the verdict."""
    paths = [path for path in Path(folder).iterdir() if path.suffix in (".gz", ".tsv")]
    return {path.name: path.read_bytes() for path in paths}, read_record(folder)["verdict"]


@pytest.mark.parametrize("case", CASES)
def test_the_results_do_not_depend_on_how_they_were_made(files, monkeypatch, case):
    command, options = CASES[case]

    def made(folder, *more):
        assert run(files, folder, *options, *more, command=command) == 0
        return results(folder)

    monkeypatch.setattr(unshrunk, "CHUNK_VALUES", 2**14)
    expected = made("plain")
    assert made("saved", "--save_fit") == expected
    monkeypatch.setattr(voxelwise, "chunk_size", lambda *args: 1)
    assert made("threads", "--num_threads", 3, "--checkpoint", "progress") == expected
    whole = Path("progress").read_bytes()
    Path("progress").write_bytes(whole[: len(whole) // 2])
    monkeypatch.setattr(voxelwise, "chunk_size", lambda *args: 7)
    assert made("resumed", "--checkpoint", "progress") == expected


def test_dask_gives_the_same_results(files):
    pytest.importorskip("distributed")
    for engine in ("threads", "dask"):
        assert run(files, engine, *ALL, "--engine", engine, command=main_dki) == 0
    assert results("dask") == results("threads")


@pytest.mark.parametrize("case", ["kurtosis", "as acquired", "edge"])
def test_summaries_serve_as_the_draws_do(files, monkeypatch, case):
    (command, options), found = CASES[case], []
    monkeypatch.setattr(
        "dipy_rician.verdict.shrinkage.measure_shrinkage",
        lambda i: found.append(measure_shrinkage(i)) or [],
    )
    options = *options, "--max_sweeps", 4000  # Only voxels that converge are averaged.
    # Noise that the slices share.
    save(files[0], data := load(files[0])[:, :, [0, 0, 0]] + np.arange(3, dtype="f")[:, None])
    assert run(files, "out", *options, "--save_fit", command=command) == 0
    fit = load_fit("out/fit.h5")
    assert fit.posterior.n_samples == 30 and not fit._estimates.summaries
    for ours, of_draws in zip(found[0], measure_shrinkage(Inspection(fit, data)), strict=True):
        for field in ("fitted", "unshrunk", "error_of_mean", "voxel_error"):
            assert getattr(ours, field) == pytest.approx(getattr(of_draws, field), rel=1e-5)
        assert ours.posterior_sd == pytest.approx(of_draws.posterior_sd, rel=0.02)
    table = np.genfromtxt("out/regions.tsv", names=True, dtype=None, encoding="utf-8")
    values, errors = (load(f"out/md_unshrunk{ending}.nii.gz") for ending in ("", "_std"))
    expected = region_table("md", LABELS, fit=fit, data=data)
    for row, library in zip(table[table["map"] == "md"], expected, strict=True):
        region = (row["index"] == LABELS) & np.isfinite(values)
        assert row["mean"] == pytest.approx(values[region].mean(), rel=1e-5)
        assert row["std"] == pytest.approx(library["std"], rel=1e-5)
        assert row["std"] > 1.3 * np.linalg.norm(errors[region]) / region.sum()


def test_a_checkpoint_holds_no_draws_and_serves_regions_too(files, monkeypatch, capsys):
    options = "--n_samples", 100, "--force", "--checkpoint"
    assert run(files, "out", *options, "large", "--save_fit") == 0
    assert run(files, "out", *options, "small") == 0
    saved = Path("large").stat().st_size - Path("small").stat().st_size
    assert saved == pytest.approx(load(files[3]).sum() * 100 * 8 * 4, rel=0.01)
    monkeypatch.setattr(voxelwise, "sample_chunk", None)  # nothing is left to sample
    assert run(files, "out", *options, "small", *REGIONS) == 0
    assert run(files, "new", *options[:2], "--checkpoint", "small", "--save_fit") == 1
    assert "of a run with other outputs (--save_fit" in capsys.readouterr().err


def test_memory_does_not_grow_with_the_draws(files, monkeypatch):
    monkeypatch.setattr(voxelwise, "chunk_size", lambda *args: 1)

    def peak(*options):
        tracemalloc.start()
        try:
            assert run(files, "out", "--force", *REGIONS, *options) == 0
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    draws = load(files[3]).sum() * 10_000 * 8 * 4
    assert peak("--n_samples", 10_000) < draws / 2


def test_the_refusal_counts_draws_only_if_they_are_held(files, monkeypatch, capsys):
    monkeypatch.setattr(memory, "UNCHECKED_BYTES", 0)
    monkeypatch.setattr(memory, "available_bytes", lambda: 2e6)
    assert run(files, "out", "--n_samples", 1000) == 0
    assert run(files, "saved", "--n_samples", 1000, "--save_fit") == 1
    assert "Lower n_samples" in capsys.readouterr().err
    monkeypatch.setattr(memory, "available_bytes", lambda: 1e5)
    assert run(files, "tight") == 1
    assert "are available. Give a tighter mask." in capsys.readouterr().err


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz", "a.img", "a.mgz"])
@pytest.mark.parametrize("stored", ["<i2", ">f4"])
def test_an_excerpt_holds_what_the_whole_image_would(name, stored):
    _, data, mask = scan()
    header = nib.Nifti1Header(endianness=stored[0])
    header.set_data_dtype(stored)
    nib.save(nib.Nifti1Image(data / 7, AFFINE, header), name)
    series = images.open_series(Path(name))
    excerpt = Excerpt(images.read_volumes(series), data.shape[3], mask > 0)
    expected = images.read_values(series) * mask[..., None]
    np.testing.assert_array_equal(excerpt[*np.indices(SHAPE)], expected)
    np.testing.assert_array_equal(excerpt[*np.indices(expected.shape)], expected)


def test_an_excerpt_has_the_air_that_a_fit_searches(monkeypatch):
    files, (gtab, voxels, _) = write_subject("head"), scan()
    clean, mask = np.zeros((40, 40, 20, voxels.shape[3])), np.zeros((40, 40, 20), np.uint8)
    clean[:6, :5, :3], mask[:6, :5, :3] = voxels, 1
    save(files[0], data := phantom.add_noise(clean, 40, 0))
    save(files[3], mask)
    seen, fit = [], RicianBayesModel._survey
    monkeypatch.setattr(
        RicianBayesModel, "_survey", lambda *a, **k: seen.append(a[1]) or fit(*a, **k)
    )
    assert run(files, "out") == 0
    scheme = RicianBayesModel(gtab)._scheme
    scans = (read_scan(each, mask, None, scheme) for each in (seen[0], data))
    (part,), (whole,) = (find_floors(each, sample_tissue(each)) for each in scans)
    assert part == whole and part.source == "background"
    assert part.sigma(chi_noise(1)) == pytest.approx(phantom.S0 / 40, rel=0.05)
