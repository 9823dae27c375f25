"""Signals that do not fall with b."""

import living
import numpy as np
import pytest
from faults import by_kind, refusal, rough_fit, told, uniform

from dipy_rician import RicianBayesModel, RicianKurtosisModel

GTAB = living.shells(4, (1000, 15), (2000, 15))
ANGLES = np.random.default_rng(0).uniform(-1, 1, (6, 6, 4, 34))
OFFSETS = np.pi * ANGLES[0, 0, 0] * ~GTAB.b0s_mask - 1
OIL = uniform(GTAB, 0.007e-3, 0, 40, (6, 6, 4))
PHASES = {
    "of 12 bits": (2048 * (ANGLES + 1)).astype(int),
    "signed": (4096 * ANGLES).astype(np.int16),
    "smooth": np.angle(np.exp(1j * (0.4 * np.indices(ANGLES.shape)[0] + OFFSETS))),
    "in radians": np.pi * ANGLES,
}
MODELS = pytest.mark.parametrize("model", [RicianBayesModel, RicianKurtosisModel])


@MODELS
@pytest.mark.parametrize("name", PHASES)
def test_a_phase_image_is_refused(name, model):
    assert refusal(GTAB, PHASES[name], model=model).cause == "phase"


@pytest.mark.parametrize("offset", range(-3, 4))
@pytest.mark.parametrize("shift", [0, 1], ids=["signed", "unsigned"])
def test_whatever_its_phase_at_b0(offset, shift):
    rng = np.random.default_rng(offset + 3)
    smooth = offset + np.linspace(-0.8, 0.8, 6)[:, None, None, None]
    by_slice = ~GTAB.b0s_mask * rng.normal(0, 2, ANGLES.shape[2:])
    angles = np.angle(np.exp(1j * (smooth + by_slice + rng.normal(0, 0.1, ANGLES.shape))))
    assert refusal(GTAB, np.round(2048 * (angles / np.pi + shift))).cause == "phase"


@MODELS
def test_oil_is_fitted_with_a_warning(model):
    with pytest.warns(UserWarning) as caught:
        fit = model(GTAB, target_ess=20, max_sweeps=100).fit(OIL)
    found = fit.check(OIL).findings[0]
    assert (found.cause, found.level) == ("scan", "unreliable")
    assert found.message in [str(each.message) for each in caught]


@pytest.mark.parametrize("ceiling", [250, 300])
def test_a_ceiling_that_reaches_the_top_shell_is_no_lack_of_decay(ceiling):
    assert list(told(GTAB, np.minimum(uniform(GTAB, 0.9e-3, 1, 30), ceiling))) == [
        "clipping.ceiling"
    ]


@MODELS
def test_a_vial_of_oil_among_others(model):
    data = uniform(GTAB, 1e-3, 0.5, 40, (6, 6, 4))
    assert "no_decay" not in by_kind(rough_fit(GTAB, data, model=model), data)
    data[..., 0, :] = OIL[..., 0, :]
    finding = by_kind(rough_fit(GTAB, data, model=model), data)["no_decay"]
    assert finding.level == "caution" and finding.details["share"] == pytest.approx(0.25, abs=0.03)
