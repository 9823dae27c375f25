import dataclasses

import pytest

from dipy_rician import fitting


@pytest.fixture
def change_settings(monkeypatch):
    """Override the samplers' internal settings, to reach paths that options do not choose."""
    choose = fitting.choose_settings

    def change(**changes):
        monkeypatch.setattr(
            fitting, "choose_settings", lambda *args: dataclasses.replace(choose(*args), **changes)
        )

    return change
