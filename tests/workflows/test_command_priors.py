"""--prior learned, FILE and cohort."""

import weakref
from pathlib import Path

import numpy as np
import pytest
from subjects import NAMES, TWO_SHELLS, load, read_record, run, save, write_tissue

from dipy_rician import RicianBayesModel, RicianKurtosisModel, Verdict, learn_prior, load_prior
from dipy_rician.inputs.excerpt import Excerpt
from dipy_rician.model import BayesModel
from dipy_rician.sampling import learning
from dipy_rician.viz import prior_views
from dipy_rician.workflows import ReconstRicianFlow, main, main_dki
from dipy_rician.workflows.cohort import run as cohort

PATTERNS = [f"sub-*/{name}" for name in NAMES]
FIRST = [f"sub-0/{name}" for name in NAMES]
FA = ("--save_metrics", "fa")
BESIDE = ("--out_strat", "append", *FA)
COHORT = (*BESIDE, "--prior", "cohort")


@pytest.fixture(autouse=True)
def three_subjects(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(prior_views, "DRAWS", 1000)  # for the reports, which are many here
    for i in range(3):
        write_tissue(f"sub-{i}", seed=i)


def prior_of(*numbers, model=RicianBayesModel):
    folders = [f"sub-{i}" for i in numbers]
    return learn_prior(
        (model(TWO_SHELLS), load(f"{each}/dwi.nii.gz"), load(f"{each}/mask.nii.gz"))
        for each in folders
    )


def kinds_of_finding(folder):
    return [finding["kind"] for finding in read_record(folder)["verdict"]["findings"]]


def truncate(path):
    Path(path).write_bytes(Path(path).read_bytes()[:-200])


def blank(path):
    save(path, 0 * load(path))


def test_a_learned_prior_is_written_and_its_file_gives_the_same_maps():
    assert run(FIRST, "a", *FA, "--prior", "learned", "--out_prior", "mine.json") == 0
    assert load_prior("a/mine.json") == prior_of(0)
    assert run(FIRST, "b", *FA, "--prior", "a/mine.json") == 0
    np.testing.assert_array_equal(load("b/fa.nii.gz"), load("a/fa.nii.gz"))
    assert Path("b/prior.json").read_bytes() == Path("a/mine.json").read_bytes()

    learned, given = read_record("a"), read_record("b")
    assert (learned["options"]["prior"], learned["outputs"]["prior"]) == ("learned", "mine.json")
    assert given["options"]["prior"] == "mine.json"
    assert (learned["prior"]["source"], given["prior"]["source"]) == ("learned", "file")
    assert learned["prior"]["fingerprint"] == given["prior"]["fingerprint"]
    assert "prior" not in kinds_of_finding("a")
    report = Path("b/report.html").read_text("utf-8")
    assert f"read from {given['options']['prior']}" in report
    assert given["prior"]["fingerprint"] in report and "FA against MD" in report


def test_a_prior_that_is_given_from_python_or_lies_among_the_outputs():
    prior = prior_of(1)
    ReconstRicianFlow().run(*FIRST, prior=prior, save_metrics=["fa"], target_ess=20, out_dir="a")
    assert load_prior("a/prior.json") == prior
    Path("a/prior.json").rename("prior.json")
    assert run(FIRST, ".", *FA, "--prior", "prior.json") == 0
    assert read_record(".")["prior"]["fingerprint"] == read_record("a")["prior"]["fingerprint"]


def test_subjects_that_each_learn_their_own_are_cautioned(capsys):
    assert run(PATTERNS, "out", *BESIDE, "--prior", "learned", command=main_dki) == 0
    assert capsys.readouterr().err.count("--prior cohort") == 1
    folders = [Path(f"sub-{i}/out") for i in range(3)]
    assert len({read_record(folder)["prior"]["fingerprint"] for folder in folders}) == 3
    for folder in folders:
        assert "prior" in kinds_of_finding(folder)
        assert "<code>--prior cohort</code>" in (folder / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("command", "model", "corrupt", "cause"),
    [
        (main, RicianBayesModel, truncate, "is truncated"),
        (main_dki, RicianKurtosisModel, blank, "No voxel of the mask has signal"),
    ],
)
def test_a_cohort_shares_the_prior_of_its_sound_subjects(command, model, corrupt, cause, capsys):
    corrupt("sub-1/dwi.nii.gz")
    assert run(PATTERNS, "out", *COHORT, command=command) == 1
    printed = capsys.readouterr().err
    assert printed.count(cause) == 1 and "1 of 3 subjects failed: sub-1" in printed
    expected = prior_of(0, 2, model=model)
    for folder in ("sub-0/out", "sub-2/out"):
        assert load_prior(f"{folder}/prior.json") == expected
        assert read_record(folder)["prior"]["subjects"] == 2
        assert "prior" not in kinds_of_finding(folder)


def test_a_cohort_in_which_nothing_can_be_read(capsys):
    for i in range(3):
        truncate(f"sub-{i}/dwi.nii.gz")
    assert run(PATTERNS, "out", *COHORT) == 1
    assert "3 of 3 subjects failed" in capsys.readouterr().err


def test_a_cohort_is_learned_from_one_scan_at_a_time(monkeypatch):
    scans, held = [], []

    def watched(*arguments):
        held.append(sum(scan() is not None for scan in scans))
        scans.append(weakref.ref(data := Excerpt(*arguments)))
        return data

    monkeypatch.setattr("dipy_rician.workflows.subject.reading.Excerpt", watched)
    monkeypatch.setattr(
        cohort, "fit_subject", lambda *arguments: cohort.Outcome("", Verdict([]), [])
    )
    assert run(PATTERNS, "out", *COHORT) == 0
    assert held == [0] * 6  # Each is read to decide on the shells, and to learn from.


def test_a_cohort_that_is_run_again_keeps_its_prior_and_its_checkpoints(cluster, capsys):
    options = (*COHORT, "--checkpoint", "progress")
    assert run(PATTERNS, "out", *options, "--scheduler", cluster.scheduler_address) == 0
    Path("sub-2/out").rename("on_workers")
    # The other two are refused, as their outputs exist, but must still be learned from.
    assert run(PATTERNS, "out", *options) == 1
    assert "2 of 3 subjects failed" in capsys.readouterr().err
    assert load_prior("sub-2/out/prior.json") == load_prior("on_workers/prior.json")
    assert load_prior("on_workers/prior.json") == prior_of(0, 1, 2)
    np.testing.assert_array_equal(load("sub-2/out/fa.nii.gz"), load("on_workers/fa.nii.gz"))
    assert "prior" not in kinds_of_finding("sub-2/out")


@pytest.mark.parametrize(
    ("first", "then", "differs"),
    [
        ("cohort", "cohort", False),
        ("weak", "cohort", True),
        ("cohort", "weak", True),
        ("cohort", "sub-0/out/prior.json", False),
        ("weak", "weak", False),
    ],
)
def test_a_subject_that_is_added_under_another_prior_is_cautioned(first, then, differs, capsys):
    assert run([f"sub-[01]/{name}" for name in NAMES], "out", *BESIDE, "--prior", first) == 0
    assert run(PATTERNS, "out", *BESIDE, "--prior", then) == 1
    assert capsys.readouterr().err.count("under another prior") == differs
    assert ("prior" in kinds_of_finding("sub-2/out")) == differs


def test_a_cohort_whose_learning_did_not_converge_says_so(monkeypatch, capsys):
    monkeypatch.setattr(learning, "MOST_ROUNDS", 1)
    assert run(FIRST, "out", *FA, "--prior", "cohort") == 0
    assert capsys.readouterr().err.count("Learning the prior had not converged") == 1
    assert "prior" in kinds_of_finding("out")


@pytest.mark.parametrize(
    ("command", "options", "message"),
    [
        (main, ["--prior", "lerned"], "'lerned' is neither such a name nor a file"),
        (main, ["--prior", "sub-0/dwi.bval"], "dwi.bval is not a prior"),
        (main, ["--prior", "cut.json"], "cut.json is truncated"),
        (main, ["--prior", "p.json", "--order", 4], "for order 2, and cannot serve order 4"),
        (main_dki, ["--prior", "p.json"], "p.json was learned for order 2, and cannot serve kurt"),
        (main, ["--prior", "cohort", "--regularization", "edge"], "shrink the maps twice"),
    ],
)
def test_a_bad_prior_is_one_error_before_any_fit(command, options, message, monkeypatch, capsys):
    prior_of(0).save("p.json")
    Path("cut.json").write_bytes(Path("p.json").read_bytes()[:-200])
    monkeypatch.setattr(BayesModel, "_sample", lambda *a, **k: pytest.fail("It sampled."))
    assert run(PATTERNS, "out", *BESIDE, *options, command=command) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_a_prior_that_windows_saved_again():
    encoding = "utf-8-sig"
    prior, path = prior_of(0), Path("prior.json")
    prior.save(path)
    path.write_text(path.read_text(), encoding, newline="\r\n")
    assert load_prior(path) == prior
    path.write_text(path.read_text(encoding).replace("true,", "true,,"), encoding)
    with pytest.raises(ValueError, match="damaged: it is not valid JSON at line 11"):
        load_prior(path)


@pytest.mark.parametrize("command", [main, main_dki])
@pytest.mark.parametrize("others_unreadable", [False, True])
def test_a_cohort_of_one_is_cautioned(command, others_unreadable, capsys):
    truncate("sub-1/dwi.nii.gz"), truncate("sub-2/dwi.nii.gz")
    run(PATTERNS if others_unreadable else FIRST, "out", *COHORT, command=command)
    assert capsys.readouterr().err.count("only one subject to learn from") == 1
    assert "prior" in kinds_of_finding("sub-0/out")


@pytest.mark.parametrize("command", [main, main_dki])
@pytest.mark.parametrize(
    ("shells", "cautioned"),
    [
        ([(1000, 2000), (1010, 1980), (1500, 3000)], [False, False, True]),
        ([(1250, 2500), (1000, 2000), (1000, 2000)], [True, False, False]),
        ([(1000, 2000), (500, 2000), (1000, 2000)], [False, True, False]),
        ([(700, 1400), (1000, 2000), (1250, 2500)], [True, True, True]),
    ],
)
def test_the_subject_of_other_b_values_is_the_one_cautioned(command, shells, cautioned):
    for i, own in enumerate(shells):
        np.savetxt(f"sub-{i}/dwi.bval", np.repeat([0, *own], [3, 20, 20]))
    assert run(PATTERNS, "out", *COHORT, command=command) == 0
    kinds = [set(kinds_of_finding(f"sub-{i}/out")) for i in range(3)]
    assert [bool(each & {"prior", "input"}) for each in kinds] == cautioned


def test_a_checkpoint_blames_the_added_subject_and_starts_anew_with_force(capsys):
    options = (*COHORT, "--checkpoint", "progress")
    assert run([f"sub-[01]/{name}" for name in NAMES], "first", *options) == 0
    assert run(PATTERNS, "out", *options) == 1
    assert capsys.readouterr().err.count("whenever a subject is added") == 2
    assert run(PATTERNS, "out", *options, "--force") == 0
    assert load_prior("sub-0/out/prior.json") == prior_of(0, 1, 2)


def test_a_subject_that_is_added_later_gets_the_prior_of_the_others(capsys):
    for chosen in "0", "[01]", "*":
        run([f"sub-{chosen}/{name}" for name in NAMES], "out", *BESIDE, command=main_dki)
    assert len({read_record(f"sub-{i}/out")["prior"]["fingerprint"] for i in range(3)}) == 1
    assert "prior" not in kinds_of_finding("sub-2/out")
    assert "unlike" not in capsys.readouterr().err


def test_subjects_share_a_prior_and_get_unshrunk_maps_by_default(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed in 1, 2:
        write_tissue(f"sub-{seed}", seed)
    patterns = [f"sub-*/{name}" for name in NAMES]
    assert run(patterns, "dki", "--out_strat", "append", command=main_dki) == 0
    first, second = (read_record(f"sub-{i}/dki") for i in (1, 2))
    assert first["prior"] == second["prior"] and first["prior"]["source"] == "cohort"
    assert "mk_unshrunk.nii.gz" in first["outputs"].values()
