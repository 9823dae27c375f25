"""Saved fits come back bit for bit, and bad files say what is wrong with them."""

import errno
import inspect
import io
import warnings

import h5py
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst import dti
from fits import SHAPE, assert_same_fit, masked_fit, quiet_fit, white_matter

from dipy_rician import RicianBayesFit, RicianBayesModel, SpatialPrior, load_fit, load_prior
from dipy_rician.options import OPTIONS
from dipy_rician.results import hdf5

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.h5"


def round_trip(fit, path):
    fit.save(path)
    return load_fit(path)


def with_model(fit, gtab=None, **options):
    model = RicianBayesModel(gtab or fit.model.gtab, **options)
    return RicianBayesFit(model, model._options, fit.plan, fit._estimates, fit._rows)


@pytest.mark.parametrize("options", [{}, {"order": 4}, {"n_samples": 0}])
@pytest.mark.parametrize(
    "index", [..., np.s_[1:4, ::-1, 2], (1, 1, 1), 0, (2, 2, 2), np.s_[:0], ([1, 1], [0, 0])]
)
def test_fits_and_their_slices_round_trip(path, options, index):
    fit = masked_fit(**options)[index]
    loaded = round_trip(fit, path)
    assert_same_fit(loaded, fit)
    np.testing.assert_array_equal(loaded.posterior.std("fa"), fit.posterior.std("fa"))


def test_a_single_draw_round_trips(path):
    draw = masked_fit().posterior.sample(3)
    assert_same_fit(round_trip(draw, path), draw)


def test_a_slice_is_saved_without_the_other_voxels(path):
    masked_fit()[1, 1].save(path)
    with h5py.File(path) as file:
        assert file["voxels/draws"].shape == (3, 100, 8)


def test_every_option_of_the_model_is_saved(path):
    masked_fit().save(path)
    with h5py.File(path) as file:
        saved = {"gtab", "args", "kwargs", *file["options"].attrs}
    assert saved == set(inspect.signature(RicianBayesModel).parameters)


def test_an_option_of_a_later_version_asks_for_an_upgrade(path):
    masked_fit().save(path)
    with h5py.File(path, "r+") as file:
        file["options"].attrs["colour"] = '"blue"'
    with pytest.raises(ValueError, match=r"has the option colour.*Upgrade"):
        load_fit(path)


@pytest.mark.parametrize(
    "options",
    [
        {"regularization": "edge", "sigma": "pooled", "block_radius": 2, "verbose": False},
        {"regularization": SpatialPrior(eta=1e8 / 3, lam=0, voxel_size=(2, 2, 5), rho=0.1)},
        {"regularization": SpatialPrior("edge", spectrum=[None, 1e-9 / 7], smooth_s0=np.True_)},
        {"sigma": np.linspace(40, 60, 60, dtype=np.float32).reshape(SHAPE), "n_coils": 2.5},
        {"sigma": 0.1 + 0.2, "positive": "filter", "prior": "flat", "sampler": "augmented"},
        {"random_seed": 2**64 - 1, "num_threads": -1, "max_sweeps": 99, "target_ess": 50.5},
        {"step": np.int64(5), "min_signal": np.float32(0.5), "diffusivity_scale": 2e-4},
    ],
)
def test_options_round_trip(path, options):
    fit = with_model(masked_fit(), **options)
    model = round_trip(fit, path).model
    for name in ("order", *OPTIONS):
        np.testing.assert_equal(getattr(model, name), getattr(fit.model, name))


@pytest.mark.parametrize("method", ["RWLS", dti.robust_fit_tensor_wls])
def test_a_robust_method_round_trips(path, method):
    model = round_trip(with_model(masked_fit(), fit_method=method), path).model
    assert (model.fit_method, model.outliers) == ("RWLS", "reject")


def test_the_gradient_table_round_trips(path):
    plain = masked_fit().model.gtab
    gtab = gradient_table(
        plain.bvals + 5, bvecs=plain.bvecs, b0_threshold=20, big_delta=0.04, btens="LTE"
    )
    loaded = round_trip(with_model(masked_fit(), gtab), path).model.gtab
    for name in (*hdf5.TABLE, "b0s_mask"):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(gtab, name), strict=True)


def test_the_loaded_model_repeats_the_fit(path):
    gtab, data = white_matter((3,))
    fit = quiet_fit(gtab, data, random_seed=5, n_samples=7)
    assert_same_fit(round_trip(fit, path).model.fit(data), fit)


@pytest.mark.parametrize("share", [0, 1e-5, 0.01, 0.5, 0.999])
def test_a_truncated_file(path, share):
    masked_fit().save(path)
    whole = path.read_bytes()
    path.write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(ValueError, match="truncated or damaged"):
        load_fit(path)


def test_a_changed_byte_among_the_draws(path):
    masked_fit().save(path)
    with h5py.File(path) as file:
        offset = file["voxels/draws"].id.get_chunk_info(0).byte_offset
    damaged = bytearray(path.read_bytes())
    damaged[offset + 10] ^= 1
    path.write_bytes(damaged)
    with pytest.raises(ValueError, match="truncated or damaged"):
        load_fit(path)


def test_a_newer_format(path):
    masked_fit().save(path)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 5
    with pytest.raises(ValueError, match=r"format 5.*up to 4\. Upgrade"):
        load_fit(path)


def test_other_files(path):
    with pytest.raises(FileNotFoundError):
        load_fit(path)
    path.write_text("0 1000 1000")
    with pytest.raises(ValueError, match="is not a fit"):
        load_fit(path)
    with h5py.File(path, "w") as file:
        file["pam"] = [1, 2]
    with pytest.raises(ValueError, match="is not a fit"):
        load_fit(path)


def test_a_save_beyond_the_quota_leaves_the_old_file(path):
    resource, larger = pytest.importorskip("resource"), masked_fit(order=4)
    masked_fit().save(path)
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, usual[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            larger.save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert list(path.parent.iterdir()) == [path]
    assert_same_fit(load_fit(path), masked_fit())


def test_saving_into_a_missing_folder(tmp_path):
    with pytest.raises(FileNotFoundError, match="folder"):
        masked_fit().save(tmp_path / "missing" / "fit.h5")


def test_a_lock_that_is_refused(path):
    fcntl = pytest.importorskip("fcntl")
    masked_fit().save(path)
    with path.open("rb") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        assert_same_fit(load_fit(path), masked_fit())


def test_saving_takes_no_lock(path, monkeypatch):
    fcntl, write_group = pytest.importorskip("fcntl"), hdf5._write_group

    def lock_and_write(group, values):
        (temporary,) = path.parent.iterdir()
        with temporary.open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)  # raises if HDF5 holds one
        write_group(group, values)

    monkeypatch.setattr(hdf5, "_write_group", lock_and_write)
    assert_same_fit(round_trip(masked_fit(), path), masked_fit())


def test_an_error_of_the_disk_is_not_called_damage(path, monkeypatch):
    masked_fit().save(path)

    class FailingFile(io.FileIO):
        def readinto(self, buffer):
            if self.tell() > 2000:
                raise OSError(errno.EIO, "Input/output error")
            return super().readinto(buffer)

    monkeypatch.setattr(hdf5, "open", FailingFile, raising=False)
    with pytest.raises(OSError, match=f"Input/output error.*{path.name}"):
        load_fit(path)


@pytest.mark.parametrize("load", [load_fit, load_prior])
def test_a_name_whose_content_is_elsewhere(path, load):
    path.symlink_to("unmounted")
    with pytest.raises(FileNotFoundError, match="link to unmounted, which is missing"):
        load(path)
    path.unlink()
    path.write_text("version https://git-lfs.github.com/spec/v1")
    with pytest.raises(FileNotFoundError, match="only a pointer"):
        load(path)


def test_a_prior_from_other_b_values_is_warned_of_by_fits_and_not_by_loading(path):
    prior = quiet_fit(*white_matter((3,), "high_b"), prior="learned").prior
    gtab, data = white_matter((2,))
    with pytest.warns(UserWarning, match="learned from b-values"):
        fit = quiet_fit(gtab, data, prior=prior)
    with warnings.catch_warnings(action="error"):
        model = round_trip(fit, path).model
    with pytest.warns(UserWarning, match="learned from b-values"):
        assert_same_fit(model.fit(data), fit)
