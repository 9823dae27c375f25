"""The same seed gives the same bits: across threads, chunks, engines, and kills."""

import ctypes
import os
import platform
import signal
import subprocess
import sys
import threading
import time
import warnings
from pathlib import Path

import distributed
import numpy as np
import phantom
import pytest
from faults import ring
from fits import quiet_fit

from dipy_rician import RicianBayesModel, RicianFreeWaterModel, RicianKurtosisModel, kernels
from dipy_rician.sampling import voxelwise
from dipy_rician.sampling.checkpoint import Checkpoint
from dipy_rician.sampling.field import chain as field_chain
from dipy_rician.sampling.field import schedule
from dipy_rician.support import threads

pytestmark = pytest.mark.filterwarnings("ignore::dipy_rician.ConvergenceWarning")

GTAB = phantom.protocol("short")
DATA = phantom.add_noise(phantom.signal(GTAB, phantom.brain((12, 10, 3)).tensors), 12, 0)
SHORT = {"target_ess": 50, "max_sweeps": 200}
FIELDS = [
    {"regularization": "edge", "positive": "filter"},
    {"regularization": "gaussian", "sampler": "augmented", "block_radius": 2},
    {"sigma": "pooled"},
]


@pytest.fixture
def short_pilot(monkeypatch):
    """So that a short run too gives its slow voxels extra updates, and retires others."""
    monkeypatch.setattr(schedule, "RETIRING_FROM", 0)
    monkeypatch.setattr(schedule, "PILOT_BATCHES", 8)
    monkeypatch.setattr(schedule, "PILOTS_IN_A_RUN", 1)
    monkeypatch.setattr(schedule, "is_settled", lambda trace, negligible: True)


def assert_same_bits(a, b):
    a, b = a._estimates, b._estimates
    np.testing.assert_array_equal(a.parameters, b.parameters)
    np.testing.assert_array_equal(a.draws, b.draws)
    np.testing.assert_equal([a.maps, a.traces, a.moments], [b.maps, b.traces, b.moments])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"n_samples": 0},
        {"sampler": "augmented", **SHORT},
        {"order": 4, "positive": "filter", **SHORT},
    ],
    ids=str,
)
def test_threads_and_chunks(options, monkeypatch):
    data = DATA[3:9, 3:7, :2]
    expected = quiet_fit(GTAB, data, num_threads=1, **options)
    for size in (1, 7, 1000):
        monkeypatch.setattr(voxelwise, "chunk_size", lambda *args, size=size: size)
        assert_same_bits(quiet_fit(GTAB, data, num_threads=2, **options), expected)
    assert (quiet_fit(GTAB, data, random_seed=1, **options).md != expected.md).all()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_survey_in_parts_on_threads(monkeypatch):
    data = ring(GTAB)
    data[:, :, 4, 9] *= 0.3
    data[:6, ..., 3] = np.nan  # Some parts then lack a volume that others have.
    whole = RicianBayesModel(GTAB, num_threads=1, **SHORT).fit(data)
    monkeypatch.setattr(threads, "TASK_VALUES", 1000)
    one, three = (RicianBayesModel(GTAB, num_threads=n, **SHORT).fit(data) for n in (1, 3))
    assert_same_bits(three, one)
    assert three.outliers[:, :, 4, 9].all() and len(three.plan["volumes"].value) == len(GTAB.bvals)
    np.testing.assert_array_equal(three.outliers, whole.outliers)


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="It needs glibc's mallopt.")
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("kind", "protocol", "options"),
    [
        (RicianBayesModel, "high_b", {}),
        (RicianBayesModel, "high_b", {"survey": False, "outliers": "reject"}),
        (RicianBayesModel, "short", {**FIELDS[1], **SHORT}),
        (RicianKurtosisModel, "multishell", SHORT),
        (RicianFreeWaterModel, "multishell", SHORT),
    ],
    ids=["dim", "weak", "blocks", "kurtosis", "free water"],
)
def test_nothing_is_read_from_fresh_memory_or_earlier_voxels(kind, protocol, options, monkeypatch):
    gtab = phantom.protocol(protocol)
    data = phantom.add_noise(phantom.signal(gtab, phantom.brain((12, 10, 3)).tensors), 15, 0)
    expected = kind(gtab, **options).fit(data)
    monkeypatch.setattr(voxelwise, "chunk_size", lambda *args: 7)
    # With this setting, malloc fills its memory with the byte 0xff, which reads as NaN.
    mallopt, m_perturb = ctypes.CDLL(None).mallopt, -6
    mallopt(m_perturb, 256)
    try:
        poisoned = kind(gtab, **options).fit(data)
    finally:
        mallopt(m_perturb, 0)
    assert_same_bits(poisoned, expected)


def test_slow_voxels_still_start_in_whole_groups(monkeypatch):
    lanes, sizes, sample = kernels.load(kernels.preferred()).N_LANES, [], voxelwise.sample_chunk

    def counted(problem, settings, signal, *rest):
        sizes.append(len(signal))
        return sample(problem, settings, signal, *rest)

    monkeypatch.setattr(voxelwise, "sample_chunk", counted)
    monkeypatch.setattr(voxelwise, "voxels_per_second", lambda *args: 1)
    quiet_fit(GTAB, DATA[3:9].reshape(-1, DATA.shape[-1])[: 8 * lanes], num_threads=2)
    assert sizes == [lanes] * 8


@pytest.mark.parametrize("options", FIELDS, ids=str)
def test_threads_in_a_field(options, monkeypatch, short_pilot):
    expected = quiet_fit(GTAB, DATA, num_threads=1, **options, **SHORT)
    monkeypatch.setattr(field_chain, "WORTH_A_THREAD", 1)
    for n, long_sweep in ((2, 0), (5, np.inf)):
        monkeypatch.setattr(field_chain, "LONG_SWEEP", long_sweep)
        assert_same_bits(quiet_fit(GTAB, DATA, num_threads=n, **options, **SHORT), expected)


def test_a_torn_checkpoint_resumes(tmp_path, monkeypatch):
    path, model = tmp_path / "run.ckpt", RicianBayesModel(GTAB, **SHORT)
    expected = model.fit(DATA, checkpoint=path)
    assert_same_bits(expected, model.fit(DATA))
    whole = path.read_bytes()
    for share in (0.02, 0.4, 0.999):
        path.write_bytes(whole[: int(share * len(whole))])
        assert_same_bits(model.fit(DATA, checkpoint=path), expected)
    monkeypatch.setattr(voxelwise, "sample_chunk", None)  # nothing is left to sample
    assert_same_bits(model.fit(DATA, checkpoint=path), expected)


@pytest.mark.parametrize("options", FIELDS, ids=str)
def test_a_field_resumes_from_any_sweep(options, tmp_path, monkeypatch, short_pilot):
    model = RicianBayesModel(GTAB, **options, target_ess=20, max_sweeps=200)
    expected = model.fit(DATA)
    for name in ("passes", "sweeps"):
        assert (np.ptp(expected._estimates.maps[name]) > 0) == ("block_radius" not in options)
    advance, sweeps = schedule.FieldRun.advance, []

    def advance_or_die(run):
        sweeps.append(len(run.chain.trace))
        if len(sweeps) % 23 == 0:
            Checkpoint.replace(opened[-1], run.snapshot())
            raise KeyboardInterrupt
        advance(run)

    opened, open_it = [], Checkpoint.__init__
    monkeypatch.setattr(
        Checkpoint, "__init__", lambda self, *a: opened.append(self) or open_it(self, *a)
    )
    monkeypatch.setattr(schedule.FieldRun, "advance", advance_or_die)
    for _ in range(40):
        try:
            fit = model.fit(DATA, checkpoint=tmp_path / "run.ckpt")
            break
        except KeyboardInterrupt:
            continue
    assert sweeps == sorted(sweeps) and len(opened) > 4
    assert_same_bits(fit, expected)


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"data": DATA[:2] + np.eye(22)[3]}, "other data"),
        ({"mask": np.arange(60).reshape(2, 10, 3) > 0}, "another mask"),
        ({"random_seed": 1}, "other options"),
        ({"sigma": 80.0}, "other options"),
        ({"regularization": "edge"}, "other options"),
    ],
)
def test_a_checkpoint_of_another_run_is_refused(tmp_path, change, complaint):
    path, change = tmp_path / "run.ckpt", dict(change)
    RicianBayesModel(GTAB, **SHORT).fit(DATA[:2], checkpoint=path)
    before = path.read_bytes()
    data, mask = change.pop("data", DATA[:2]), change.pop("mask", None)
    with pytest.raises(ValueError, match=complaint):
        RicianBayesModel(GTAB, **SHORT, **change).fit(data, mask, checkpoint=path)
    assert path.read_bytes() == before


def test_another_file_is_not_taken_for_a_checkpoint(tmp_path):
    (path := tmp_path / "notes.txt").write_text("keep me")
    with pytest.raises(ValueError, match="not a checkpoint"):
        RicianBayesModel(GTAB).fit(DATA[0, 0], checkpoint=path)
    assert path.read_text() == "keep me"


def start_fit(options, call=""):
    code = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "import phantom, dipy_rician.sampling.field.schedule as field\n"
        "from dipy_rician import RicianBayesModel\n"
        "field.SECONDS_BETWEEN_SAVES = 0\n"
        "gtab = phantom.protocol('short')\n"
        "clean = phantom.signal(gtab, phantom.brain((12, 10, 3)).tensors)\n"
        "data = phantom.add_noise(clean, 12, 0)\n"
        f"RicianBayesModel(gtab, verbose=True, **{options}).fit(data, {call})"
    )
    folder = Path(phantom.__file__).parent
    return subprocess.Popen([sys.executable, "-c", code], cwd=folder, stderr=subprocess.PIPE)


@pytest.mark.parametrize(
    "options", [{"target_ess": 4000}, {"regularization": "edge", "max_sweeps": 2000}], ids=str
)
def test_a_killed_run_resumes(options, tmp_path):
    path = tmp_path / "run.ckpt"
    with start_fit(options, f"checkpoint={str(path)!r}") as process:
        while process.poll() is None and not (path.exists() and path.stat().st_size > 10_000):
            time.sleep(0.002)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    model = RicianBayesModel(GTAB, **options)
    assert_same_bits(model.fit(DATA, checkpoint=path), model.fit(DATA))


@pytest.mark.parametrize("options", [{"sampler": "augmented"}, {"regularization": "edge"}], ids=str)
def test_ctrl_c_ends_a_run_that_would_take_an_hour(options):
    with start_fit({**options, "target_ess": 10**5 if "sampler" in options else 10**7}) as process:
        process.stderr.read(8)  # the progress bar has begun
        time.sleep(0.3)
        process.send_signal(signal.SIGINT)
        try:
            assert b"KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()


def test_dask_without_a_client():
    model = RicianBayesModel(GTAB, **SHORT)
    assert_same_bits(model.fit(DATA, engine="dask"), model.fit(DATA))


def test_dask_survives_a_killed_worker(monkeypatch):
    model = RicianBayesModel(GTAB, target_ess=2000)
    expected = model.fit(DATA)
    monkeypatch.setattr(voxelwise, "chunk_size", lambda *args: 10)
    run_tasks, killed = voxelwise.run_tasks, threading.Event()

    def killing(work, tasks, *rest):
        def tasks_then_kill():
            for i, task in enumerate(tasks):
                if i == 12:
                    os.kill(victim, signal.SIGKILL)
                    killed.set()
                yield task

        return run_tasks(work, tasks_then_kill(), *rest)

    monkeypatch.setattr(voxelwise, "run_tasks", killing)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        warnings.catch_warnings(action="ignore"),
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        victim = next(iter(client.run(os.getpid).values()))
        with distributed.get_task_stream(client) as stream:
            fit = model.fit(DATA, engine="dask")
    assert killed.is_set() and len(stream.data) >= 20
    assert_same_bits(fit, expected)
