"""`fit.check`, on any fit."""

import numpy as np
import phantom
import pytest
from dipy.core.gradients import gradient_table
from faults import fibres, named, rough_fit, table, told
from fits import quiet_fit
from living import voxels

from dipy_rician import Finding, Verdict, load_fit

pytestmark = pytest.mark.filterwarnings("error")
GTAB = table()
TABLES = {
    "short": phantom.protocol("short"),
    "high b": phantom.protocol("high_b"),
    "two shells": table(3, (1000, 20), (2000, 20)),
    "six directions": table(3, (1000, 6)),
    "no b=0": table(0, (1000, 30), (1500, 30)),
}
TISSUES = {
    "brain": lambda gtab: phantom.signal(gtab, phantom.brain((8, 8, 2)).tensors),
    "living": lambda gtab: voxels(gtab, 128, 0).signal.reshape(8, 8, 2, -1),
    "one bundle": lambda gtab: phantom.signal(gtab, phantom.cylinders(np.array([0.0, 0, 1]))),
    "crossing": lambda gtab: phantom.signal(gtab, phantom.cylinders(np.eye(3)[:2])).mean(axis=0),
}


@pytest.fixture(scope="module")
def corrupted():
    data, mask = fibres(GTAB), np.ones((6, 6, 6), bool)
    data[:, :, 2, 7] *= 0.2
    data[..., 20] *= 0.5
    mask[0] = False
    return quiet_fit(GTAB, data, mask, target_ess=50, n_samples=0, survey=False), data


@pytest.mark.parametrize("protocol", TABLES)
@pytest.mark.parametrize("tissue", TISSUES)
@pytest.mark.parametrize("snr", [8, 100])
def test_sound_data_are_not_accused(protocol, tissue, snr):
    gtab = TABLES[protocol]
    clean = np.broadcast_to(TISSUES[tissue](gtab), (8, 8, 2, len(gtab.bvals)))
    data = phantom.add_noise(clean, snr, 0).round()
    assert set(told(gtab, data)) <= {"misfit.high_shells"}


def test_a_sound_fit_is_ok():
    data = fibres(GTAB, (4, 4, 3))
    verdict = quiet_fit(GTAB, data, target_ess=60).check(data)
    assert isinstance(verdict, Verdict) and (verdict.level, verdict.findings) == ("ok", [])
    assert str(verdict).startswith("Verdict: ok.")


def test_it_prints_each_finding(corrupted):
    verdict = corrupted[0].check(corrupted[1])
    assert verdict.level == "caution" and all(isinstance(f, Finding) for f in verdict.findings)
    printed = " ".join(str(verdict).split())
    assert [f"- dropout (caution): {f.message}" in printed for f in verdict.findings] == [1, 1]


def test_a_loaded_fit_has_the_same_verdict(corrupted, tmp_path):
    fit, data = corrupted
    fit.save(tmp_path / "fit.h5")
    assert load_fit(tmp_path / "fit.h5").check(data) == fit.check(data)


@pytest.mark.parametrize(
    ("index", "places"),
    [
        (np.s_[:, :, 1:], [{"volumes": [20]}, {"slices": [1], "volumes": [7]}]),
        (np.s_[:, :, 3:], [{"volumes": [20]}]),
        (np.s_[:, :, 4], [{"volumes": [20]}]),
        (np.indices((6, 6, 6))[2] > 2, [{"volumes": [20]}]),
        (np.s_[3, 3, 3], []),
    ],
    ids=["shifted", "cropped", "2-D", "1-D", "one voxel"],
)
def test_a_slice_of_a_fit_is_judged_by_its_own_voxels(corrupted, index, places):
    fit, data = corrupted
    for finding, place in zip(
        named(fit[index].check(data[index])).values(), places[::-1], strict=True
    ):
        assert place.items() <= finding.details.items()


@pytest.mark.parametrize("index", [0, np.s_[:0]], ids=["outside the mask", "empty"])
def test_a_fit_without_voxels_is_unreliable(corrupted, index):
    assert corrupted[0][index].check(corrupted[1][index]).level == "unreliable"


def test_other_data_and_a_wrong_affine_are_refused(corrupted):
    fit, data = corrupted
    for other in (data[1:], data[..., 1:], data.reshape(-1, 34)):
        with pytest.raises(ValueError, match=r"this fit is of data of shape \(6, 6, 6, 34\)"):
            fit.check(other)
    with pytest.raises(ValueError, match="4 × 4"):
        fit.check(data, np.zeros((4, 4)))


def test_remedies_are_in_the_words_of_the_library():
    data = fibres(GTAB, (3, 3, 2))
    printed = str(quiet_fit(GTAB, data, sigma=5.0, target_ess=5000, max_sweeps=100).check(data))
    assert "max_sweeps" in printed and "check sigma" in printed and "--" not in printed


def test_notes_are_printed_and_leave_the_level_ok(corrupted):
    verdict = quiet_fit(GTAB, corrupted[1], target_ess=60).check(corrupted[1])
    assert verdict.level == "ok" and [note.kind for note in verdict.notes] == ["dropout"] * 2
    assert str(verdict).count("- dropout (note): ") == 2


def test_the_fit_warns_of_what_makes_the_verdict_unreliable():
    data = fibres(GTAB)
    with pytest.warns(UserWarning, match="Residuals are up to") as caught:
        fit = quiet_fit(GTAB, data, sigma=5.0, target_ess=20)
    grave = [each.message for each in fit.check(data).findings if each.level == "unreliable"]
    assert [str(each.message) for each in caught] == grave


def dark_b0(data):
    data[:, :, 3, 0] *= 0.2


def overflow(data):
    data[:] = (4.5 * data).round() % 4096


@pytest.mark.parametrize(
    ("corrupt", "left_out", "said"),
    [
        (None, [50, 1400], "misfit.high_shells"),
        (dark_b0, [50], "dropout.slices"),
        (overflow, [50, 700], "clipping.wrapped"),
    ],
)
def test_excluded_shells_are_judged_as_if_never_measured(corrupt, left_out, said):
    gtab = table(1, (50, 6), (700, 20), (1400, 20), (2500, 30))
    data = phantom.add_noise(voxels(gtab, 800, 0).signal.reshape(10, 10, 8, -1), 30, 0)
    if corrupt:
        corrupt(data)
    dropped = np.isin(gtab.bvals, left_out)
    fewer, rest = (
        gradient_table(gtab.bvals[~dropped], bvecs=gtab.bvecs[~dropped]),
        data[..., ~dropped],
    )
    found = named(rough_fit(gtab, data, exclude=dropped, survey=False).check(data))
    expected = named(rough_fit(fewer, rest, survey=False).check(rest))
    assert said in found and {k: e.level for k, e in found.items()} == {
        k: e.level for k, e in expected.items()
    }
