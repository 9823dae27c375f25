"""Memory follows the masked voxels, and a fit that cannot have enough is refused."""

import os
import tracemalloc

import numpy as np
import pytest
from fits import quiet_fit, white_matter

from dipy_rician import RicianBayesModel, posterior
from dipy_rician.sampling import memory, voxelwise
from dipy_rician.support import threads


def peak_bytes(function):
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.fixture
def small_chunks(monkeypatch):
    """So that the working memory of a chunk is the same for small images as for large."""
    monkeypatch.setattr(threads, "TASK_VALUES", 2**13)
    monkeypatch.setattr(posterior, "CHUNK_DRAWS", 2000)
    monkeypatch.setattr(voxelwise, "chunk_size", lambda *args: 50)


@pytest.mark.parametrize("layout", ["C", "F"])
def test_the_input_is_not_copied_and_draws_are_of_masked_voxels(layout):
    gtab, voxel = white_matter(())
    data = np.empty((60, 60, 40, 65), np.int16, layout)
    data[:] = voxel
    mask = np.zeros(data.shape[:-1], bool)
    mask[30, 30] = True
    quiet_fit(gtab, voxel)
    assert peak_bytes(lambda: quiet_fit(gtab, data, mask).posterior.std("fa")) < data.nbytes / 4


def test_an_unmasked_image_is_read_in_chunks(small_chunks):
    gtab, voxel = white_matter(())
    data = np.zeros((40, 40, 40, 65), np.int16, "F")
    data[0, 0, 0] = voxel
    quiet_fit(gtab, voxel)
    assert peak_bytes(lambda: quiet_fit(gtab, data)) < data.nbytes / 2


def test_a_fit_and_an_interval_take_under_5_kb_a_voxel(small_chunks):
    def peak(n):
        gtab, data = white_matter((n,))
        options = {"target_ess": 100, "num_threads": 1}
        return peak_bytes(lambda: quiet_fit(gtab, data, **options).posterior.interval("fa"))

    peak(1)
    assert 3200 < (peak(1500) - peak(500)) / 1000 < 5000


def test_the_moments_of_a_function_do_not_hold_all_its_draws():
    fit = quiet_fit(*white_matter((2,)))
    assert peak_bytes(lambda: fit.posterior.std(lambda draw: np.ones(10**5))) < 10 * 8 * 10**5


def test_a_fit_too_large_is_refused_with_its_size_and_the_remedy(monkeypatch):
    gtab, data = white_matter((100,))
    monkeypatch.setattr(memory, "available_bytes", lambda: 2e9)
    message = r"100 voxels.* about 3\d\.\d GB.* 2\.0 GB are available\. Lower n_samples"
    with pytest.raises(MemoryError, match=message) as raised:
        RicianBayesModel(gtab, n_samples=10**7, num_threads=1).fit(data)
    assert isinstance(raised.value, ValueError)


def test_a_long_trace_counts_with_its_control_variates(monkeypatch):
    gtab, voxel = white_matter(())
    monkeypatch.setattr(memory, "available_bytes", lambda: 1.5e8)
    # For each sweep, the kernels allocate 19 floats: 159 MB in all.
    with pytest.raises(MemoryError):
        RicianBayesModel(gtab, max_sweeps=2**21, num_threads=1).fit(voxel)


def test_available_memory_is_within_what_the_machine_has():
    assert 0 < memory.available_bytes() <= os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
