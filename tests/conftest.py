import dataclasses

import pytest

from dipy_rician import kernels
from dipy_rician.sampling import pipeline


@pytest.fixture
def change_settings(monkeypatch):
    """Override the samplers' internal settings, to reach paths that options do not choose."""
    choose = pipeline.choose_settings

    def change(**changes):
        monkeypatch.setattr(
            pipeline, "choose_settings", lambda *args: dataclasses.replace(choose(*args), **changes)
        )

    return change


@pytest.fixture(params=kernels.available())
def samplers(request, monkeypatch):
    """Each build of the kernels that this machine runs. Fits in the test use it too."""
    monkeypatch.setenv(kernels.VARIABLE, request.param)
    return kernels.load(request.param)
