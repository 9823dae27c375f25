"""A fit keeps to the cores, the memory, the ports and the files that are its own."""

import errno
import fcntl
import os
import stat
import sys
import threading
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
import threadpoolctl
from fits import assert_same_fit, white_matter
from numpy._core._multiarray_umath import __cpu_features__

from dipy_rician import RicianBayesModel
from dipy_rician.kernels import processor
from dipy_rician.sampling import engines, memory, voxelwise
from dipy_rician.sampling.checkpoint import Checkpoint
from dipy_rician.sampling.lock import exclusive
from dipy_rician.support import cgroups, threads
from dipy_rician.support.atomic import atomic_path
from dipy_rician.support.blas import one_blas_thread
from dipy_rician.survey import pilot

pytestmark = pytest.mark.filterwarnings("ignore::dipy_rician.ConvergenceWarning")
GTAB, DATA = white_matter((2, 2, 2), "short")
MODEL = RicianBayesModel(GTAB, target_ess=20, n_samples=10)
MB = 10**6


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """One of 64 cores, with mock control groups."""

    def make(memberships="", files=()):
        for name, content in {"memberships": memberships, **dict(files)}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n" if content else "")

    monkeypatch.setattr(cgroups, "MEMBERSHIPS", tmp_path / "memberships")
    monkeypatch.setattr(cgroups, "MOUNT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64), raising=False)
    monkeypatch.setattr(threads, "_quota", cgroups.cpu_quota)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    return make


def test_the_instruction_sets_are_those_that_numpy_finds():
    needs = {"avx2": "AVX2 FMA3", "portable": ""}
    if sys.platform != "darwin":
        needs["avx512"] = "AVX512F AVX512DQ AVX512VL"
    for name, features in needs.items():
        assert (name in processor.supported()) == all(map(__cpu_features__.get, features.split()))


@pytest.mark.parametrize(
    ("variable", "option", "expected"),
    [("3", None, 3), ("4,2", None, 4), ("3", 5, 5), ("3", -2, 63), ("0", None, 64), ("", None, 64)],
)
def test_omp_num_threads_is_the_default(machine, monkeypatch, variable, option, expected):
    monkeypatch.setenv("OMP_NUM_THREADS", variable)
    assert threads.count_threads(option) == expected


@pytest.mark.parametrize(
    ("memberships", "files", "cores"),
    [
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/", {"cpu.max": "5000 100000"}, 1),
        ("0::/job/step", {"job/cpu.max": "400000 100000", "job/step/cpu.max": "max 100000"}, 4),
        ("0::/job", {"other/cpu.max": "100000 100000"}, 64),
        ("2:cpu,cpuacct:/unseen", {"cpu/cpu.cfs_quota_us": 200, "cpu/cpu.cfs_period_us": 100}, 2),
        *(
            ("2:cpu,cpuacct:/", {f"{at}/cpu.cfs_quota_us": 300, f"{at}/cpu.cfs_period_us": 100}, 3)
            for at in ("cpu,cpuacct", "cpuacct,cpu")
        ),
        ("2:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100}, 64),
    ],
)
def test_a_cpu_quota_counts_as_the_cores(machine, memberships, files, cores):
    machine(memberships, files)
    assert threads.count_threads(None) == cores
    assert threads.count_threads(-2) == max(cores - 1, 1)


VERSION_2 = {
    "job/memory.max": 300 * MB,
    "job/memory.current": 280 * MB,
    "job/memory.stat": f"anon {200 * MB}\nactive_file {30 * MB}\ninactive_file {50 * MB}",
    "job/step/memory.max": "max",
}
VERSION_1 = {
    "memory/memory.limit_in_bytes": 2**63 - 4096,
    "memory/job/memory.limit_in_bytes": 300 * MB,
    "memory/job/memory.usage_in_bytes": 280 * MB,
    "memory/job/memory.stat": f"inactive_file 0\ntotal_inactive_file {80 * MB}",
}


def too_large():
    RicianBayesModel(GTAB, n_samples=10**6).fit(DATA)


@pytest.mark.parametrize(
    ("memberships", "files"),
    [
        ("0::/job/step", VERSION_2),
        ("0::/job", VERSION_2 | {"job/memory.max": "max", "job/memory.high": 300 * MB}),
        ("0::/job", VERSION_2 | {"job/memory.max": 900 * MB, "job/memory.high": 300 * MB}),
        ("0::/job", VERSION_2 | {"job/memory.stat": f"slab_reclaimable {80 * MB}"}),
        ("5:cpuset:/\n4:memory:/job/step\n0::/", VERSION_1),
    ],
)
def test_the_memory_left_to_the_job_decides(machine, memberships, files):
    machine(memberships, files)
    assert memory.available_bytes() == 100 * MB
    with pytest.raises(MemoryError, match=r"0\.1 GB are available.* for the job"):
        too_large()


def test_the_memory_left_to_a_dask_worker_decides():
    pytest.importorskip("distributed")
    with engines.dask_client(1) as client:
        (worker,) = client.cluster.workers.values()
        assert client.submit(memory.available_bytes, pure=False).result() > 200 * MB
        worker.monitor.get_process_memory = lambda: 100 * MB
        worker.memory_manager.memory_limit = 200 * MB
        with pytest.raises(MemoryError, match=r"0\.1 GB are available.* --memory-limit"):
            client.submit(memory.require_memory, 150 * MB, 8, 100).result()


def test_the_local_cluster_listens_on_no_port():
    pytest.importorskip("distributed")

    def listening():
        connections = psutil.Process().net_connections()
        return {each.laddr for each in connections if each.status == psutil.CONN_LISTEN}

    before = listening()
    with engines.dask_client(1) as client:
        assert client.submit(abs, -2).result() == 2
        assert not listening() - before


def test_the_local_cluster_looks_up_no_route(monkeypatch):
    inproc = pytest.importorskip("distributed.comm.inproc")
    lookups = []
    monkeypatch.setattr(inproc, "get_ip", lambda: lookups.append(1) or "127.0.0.1")
    monkeypatch.setattr(inproc.global_manager, "_ip", None)
    with engines.dask_client(1):
        assert not lookups


def test_a_task_of_a_pool_starts_no_pool_of_its_own():
    def threads_used():
        (used,) = threads.by_rows(lambda _: [[threading.get_ident()]], 4, threads.TASK_VALUES, 2)
        return set(used), threading.get_ident()

    used, caller = threads_used()
    assert caller not in used
    with threads.thread_pool(1) as (pool, _):
        used, caller = pool.submit(threads_used).result()
    assert used == {caller}


def blas_threads():
    return {
        each["num_threads"]
        for each in threadpoolctl.threadpool_info()
        if each["user_api"] == "blas"
    }


@pytest.fixture
def two_blas_threads():
    if not blas_threads():
        pytest.skip("threadpoolctl cannot control this BLAS.")
    with threadpoolctl.threadpool_limits(2, "blas"):
        yield


@pytest.mark.parametrize(
    ("module", "step"), [(pilot, "product"), (voxelwise, "_sample_and_reduce")]
)
def test_blas_has_one_thread_during_a_fit(two_blas_threads, monkeypatch, module, step):
    function, seen = getattr(module, step), set()
    monkeypatch.setattr(module, step, lambda *args: seen.update(blas_threads()) or function(*args))
    MODEL.fit(white_matter((6, 6, 3), "short")[1])
    assert seen == {1} and blas_threads() == {2}


def test_overlapping_fits_leave_the_users_blas_threads(two_blas_threads):
    first, second = one_blas_thread(), one_blas_thread()
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    second.__exit__(None, None, None)
    assert blas_threads() == {2}


def test_a_run_waits_its_turn_and_then_holds_the_lock_alone(tmp_path):
    path, waiting, holding, checked = tmp_path / "prior", *(threading.Event() for _ in range(3))

    def second_run():
        with exclusive(path, "busy", lambda message: waiting.set()):
            holding.set()
            checked.wait(60)

    with ThreadPoolExecutor(1) as pool:
        with exclusive(path, "busy"):
            second = pool.submit(second_run)
            assert waiting.wait(60) and not holding.is_set()
        assert holding.wait(60)
        with pytest.raises(ValueError, match="busy"), exclusive(path, "busy"):
            pass
        checked.set()
        second.result()
    assert not list(tmp_path.iterdir())


def test_a_lock_file_that_cannot_be_opened_is_an_error(tmp_path):
    (tmp_path / ".run.lock").mkdir()
    with pytest.raises(IsADirectoryError), exclusive(tmp_path / "run", "busy"):
        pass


@pytest.mark.parametrize("regularization", [None, "gaussian"])
def test_two_runs_do_not_share_a_checkpoint(tmp_path, monkeypatch, regularization):
    model = RicianBayesModel(GTAB, target_ess=20, n_samples=10, regularization=regularization)
    path, alias, records = tmp_path / "run", tmp_path / "alias", Checkpoint.records
    alias.symlink_to(path)

    def start_a_second_run(self):
        patch.undo()
        with pytest.raises(ValueError, match="alias is in use by another run"):
            model.fit(DATA, checkpoint=alias)
        return records(self)

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "records", start_a_second_run)
        first = model.fit(DATA, checkpoint=path)
    assert_same_fit(model.fit(DATA, checkpoint=alias), first)
    assert sorted(tmp_path.iterdir()) == [alias, path]


def test_resuming_where_savez_takes_every_keyword_for_an_array(tmp_path, monkeypatch):
    """As that of NumPy 2.0 does."""

    def savez(file, **arrays):
        with zipfile.ZipFile(file, "w") as archive:
            for name, values in arrays.items():
                with archive.open(f"{name}.npy", "w") as member:
                    np.save(member, values)

    monkeypatch.setattr(np, "savez", savez)
    assert_same_fit(*(MODEL.fit(DATA, checkpoint=tmp_path / "run") for _ in range(2)))


def test_a_disk_without_locks_still_takes_a_checkpoint(tmp_path, monkeypatch):
    def refuse(file, operation):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", refuse)
    with pytest.warns(UserWarning, match="refuses locks .* uses .*/run at"):
        fit = MODEL.fit(DATA, checkpoint=tmp_path / "run")
    assert_same_fit(fit, MODEL.fit(DATA))


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o440], ids=oct)
def test_overwriting_keeps_the_mode(tmp_path, mode):
    path = tmp_path / "fit.h5"
    path.touch()
    path.chmod(mode)
    MODEL.fit(DATA).save(path)
    assert stat.S_IMODE(path.stat().st_mode) == mode
    with atomic_path(path) as temporary:
        temporary.write_text("private")
        assert not temporary.stat().st_mode & 0o077
