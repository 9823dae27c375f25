"""A folder holds one whole fit or is marked unfinished, and no run costs the user an input."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
from subjects import NAMES, SHAPE, load, names_in, read_record, run, save, write_tissue

from dipy_rician.viz import prior_views
from dipy_rician.workflows import main, main_dki
from dipy_rician.workflows.subject.outputs import outputs_of

PATTERNS = [f"sub-*/{name}" for name in NAMES]
FIRST = [f"sub-0/{name}" for name in NAMES]
FA = ("--save_metrics", "fa", "--prior", "weak")
BESIDE = ("--out_strat", "append", *FA)
MUCH = ("--interval", 0.9, "--save_fit", "--prior", "learned", "--out_md", "more/md.nii")
OF_FA = {"fa.nii.gz", "fa_std.nii.gz", "peaks.pam5", "report.html", "record.json"}
MARKER = "record.json.unfinished"
FULL = OSError(28, "No space left on device")
both_commands = pytest.mark.parametrize("command", [main, main_dki])


@pytest.fixture(autouse=True)
def two_subjects(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(prior_views, "DRAWS", 1000)
    for i in range(2):
        write_tissue(f"sub-{i}", seed=i)


def contents(folder):
    files = filter(Path.is_file, Path(folder).rglob("*"))
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


def run_failing(key, error, *arguments, place="out", **keywords):
    def write(result, path):
        if place in str(path):
            raise error
        outputs_of(type(result.fit._signal))[key].write(result, path)

    def failing_outputs(signal):
        return outputs_of(signal) | {key: outputs_of(signal)[key]._replace(write=write)}

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("dipy_rician.workflows.subject.writing.outputs_of", failing_outputs)
        return run(*arguments, **keywords)


def verdicts():
    return [line.split("\t")[1] for line in Path("out/verdicts.tsv").read_text().splitlines()[1:]]


@both_commands
def test_a_rerun_removes_the_earlier_fit_and_nothing_else(command):
    assert run(FIRST, "moved", *MUCH, command=command) == 0
    Path("moved").rename("out")
    Path("out/mk_mine.nii.gz").write_text("mine")
    Path("out/record.json").chmod(0o600)
    assert run(FIRST, "out", *FA, "--force", command=command) == 0
    assert set(contents("out")) == OF_FA | {"mk_mine.nii.gz"}
    assert Path("out/record.json").stat().st_mode & 0o777 == 0o600


@both_commands
@pytest.mark.parametrize(
    ("key", "error"), [("fa", KeyboardInterrupt()), ("fa_std", FULL), ("record", FULL)]
)
def test_a_rerun_that_stops_is_marked_and_mixes_nothing(command, key, error, capsys):
    assert run(FIRST, "out", *MUCH, command=command) == 0
    before, options = contents("out"), (*FA, "--random_seed", 1)
    assert run_failing(key, error, FIRST, "out", *options, "--force", command=command) in (1, 130)
    assert "record.json" not in names_in("out") and MARKER in names_in("out")
    assert not before.items() & contents("out").items()
    assert run(FIRST, "out", *options, command=command) == 1
    assert "not written whole" in capsys.readouterr().err
    assert run(FIRST, "out", *options, "--force", command=command) == 0
    assert set(contents("out")) == OF_FA


def test_what_a_killed_run_left_is_removed_by_the_next(monkeypatch):
    assert run(FIRST, "out", *MUCH) == 0
    with monkeypatch.context() as patch:
        patch.setattr("dipy_rician.workflows.subject.folder._remove", lambda *arguments: None)
        run_failing("report", KeyboardInterrupt(), FIRST, "out", "--mrtrix", "--force")
    assert {"fit.h5", "mrtrix_shm.nii.gz", MARKER} <= names_in("out")
    assert run(FIRST, "out", *FA, "--force") == 0
    assert set(contents("out")) == OF_FA


def test_a_record_has_no_say_outside_its_folder():
    Path("out").mkdir()
    Path("out/link").symlink_to("../sub-1")
    record = json.loads((Path(__file__).parent / "data/record_format_1.json").read_text())
    outside = ["../sub-1/dwi.bval", os.path.abspath("sub-1/dwi.bvec"), "link/mask.nii.gz", ".."]
    record["outputs"] |= dict(enumerate(outside))
    Path("out/record.json").write_text(json.dumps(record))
    Path("out/md.nii.gz").write_text("of the first release")
    assert run(FIRST, "out", *FA, "--force") == 0
    assert names_in("sub-1") == set(NAMES) and names_in("out") == OF_FA | {"link"}


def test_earlier_outputs_that_are_now_inputs_stay():
    assert run(FIRST, "out", *MUCH) == 0
    given = "--prior", "out/prior.json", "--sigma", "out/sigma.nii.gz"
    assert run(FIRST, "out", *FA, *given, "--force") == 0
    assert set(contents("out")) == OF_FA | {
        "prior.json",
        "sigma.nii.gz",
        "fa_unshrunk.nii.gz",
        "fa_unshrunk_std.nii.gz",
    }
    assert run(FIRST, "out", *FA, "--force") == 0
    assert "prior.json" not in contents("out")


@pytest.mark.parametrize(
    "options",
    [
        ("--out_record", "../../p.json"),
        ("--out_report", "../../p.json"),
        ("--out_verdicts", "../p.json"),
        ("--out_regions", "../../atlas.tsv"),
        ("--out_cohort_regions", "../atlas.tsv"),
        ("--log_file", "p.json"),
        ("--log_file", "sub-1/dwi.bval"),
    ],
    ids=" ".join,
)
def test_no_output_replaces_an_input(options, capsys):
    assert run(FIRST, "a", *FA, "--prior", "learned", "--out_prior", "../p.json") == 0
    save("atlas.nii", np.ones(SHAPE, np.uint8))
    Path("atlas.tsv").write_text("index\tname\n1\tall\n")
    before, given = contents("."), ("--prior", "p.json", "--labels", "atlas.nii", "--force")
    assert run(PATTERNS, "out", *BESIDE, *given, *options) == 1
    assert " is also " in capsys.readouterr().err
    assert contents(".") == before


@pytest.mark.parametrize("released", [False, True])
def test_a_subject_that_was_not_written_never_becomes_ok(released):
    options = (*BESIDE, "--bmax", 1000)
    if released:  # which wrote the record all the same
        assert run(PATTERNS, "out", *options) == 0
        record = read_record("sub-1/out")
        Path("sub-1/out", record["outputs"].pop("fa")).unlink()
        del record["shells"], record["identity"]
        Path("sub-1/out/record.json").write_text(json.dumps(record))
    else:
        assert run_failing("fa", FULL, PATTERNS, "out", *options, place="sub-1") == 1
    write_tissue("sub-2", seed=2)
    assert run(PATTERNS, "out", *options) == 1
    assert verdicts() == ["ok", "failed", "ok"]


def test_a_cohorts_table_does_not_outlive_its_fits():
    options = (*BESIDE, "--bmax", 1000, "--force")
    assert run(PATTERNS, "out", *options) == 0
    assert run_failing("fa", KeyboardInterrupt(), PATTERNS, "out", *options, place="sub-1") == 130
    assert verdicts() == ["ok", "unfinished"]


@pytest.mark.parametrize(
    "damage",
    [
        lambda record: "[" * 10**5,
        lambda record: json.dumps(record)[:-50],
        lambda record: json.dumps(record | {"outputs": {"fa": "\0"}}),
        lambda record: json.dumps(record | {"outputs": {"fa": "x" * 300}}),
        lambda record: json.dumps(record | {"outputs": {"fa": "\ud800"}}),
        lambda record: json.dumps(record | {"prior": 3}),
        *(
            lambda record, finding=finding: json.dumps(
                record | {"verdict": {"findings": [finding]}}
            )
            for finding in (
                {"kind": [], "level": "caution", "message": ""},
                {"kind": "gain", "level": None, "message": ""},
            )
        ),
    ],
)
def test_a_damaged_record_fails_its_subject_alone(damage):
    options = (*BESIDE, "--bmax", 1000)
    assert run(FIRST, "out", *options) == 0
    Path("sub-0/out/record.json").write_text(damage(read_record("sub-0/out")))
    assert run(PATTERNS, "out", *options) == 1
    assert verdicts() == ["failed", "ok"]
    assert run(PATTERNS, "out", *options, "--force") == 0


@both_commands
@pytest.mark.parametrize("length", [50, 70, 235])
def test_mix_names_with_long_names(command, length):
    for i in range(2):
        for name in NAMES:
            Path(f"sub-{i}/{name}").rename(f"{'é' * 10}{'x' * (length - 22)}-{i}{name}")
    patterns = [f"é*-?{name}" for name in NAMES]
    options = "--mix_names", "--unshrunk", "--checkpoint", "progress"
    assert run(patterns, "out", *FA, *options, command=command) == 0
    first, second = Path("out").glob("é*__fa.nii.gz")
    assert load(first).any() and (load(first) != load(second)).any()
    assert ("mask__fa" in first.name) == (length == 50)  # DIPY's own name, where that fits
