"""Random sequences of runs, atlases, edits and kills never lose a file or leave a wrong row."""

import contextlib
import functools
import os
import random
import re
import tempfile
from pathlib import Path

import dataset
import numpy as np
import pytest
from studies import LABELS, MASK, ONE_SHELL, fit, group, read_tsv, tissue
from subjects import save

SUBJECTS = ("01", "02", "03")
COMMON = ("--log_level", "CRITICAL")
ATLASES = (("lobes",), ("halves",), ("halves", "lobes"))
METHODS = ((), (), (), ("--n_coils", "4"), ("--interval", "0.5"))
OUTPUTS = ((), (), ("--save_fit",), ("--mrtrix",))
MAPS = (("md",), ("md", "ga"))
NUMBERS = ("index", "map", "mean", "voxels")


class Killed(BaseException):
    pass


@contextlib.contextmanager
def killed_after(n_changes):
    """As after SIGKILL, no handler gets to rename or remove another file."""
    left = [n_changes]

    def dying(change, *arguments, **keywords):
        left[0] -= change is replace
        if left[0] < 0:
            raise Killed
        return change(*arguments, **keywords)

    replace = os.replace
    with pytest.MonkeyPatch.context() as patch, contextlib.suppress(Killed):
        for name in "replace", "rename", "unlink":
            patch.setattr(os, name, functools.partial(dying, getattr(os, name)))
        yield


def write_scan(root, label, seed, has_mask, b_factor, border):
    folder = dataset.add_scan(root, f"sub-{label}", None, tissue(seed, ONE_SHELL), MASK, LABELS)
    halves = np.where(np.indices(MASK.shape)[1] < border, 1, 2).astype(np.int16)
    save(folder / f"sub-{label}_seg-halves_dseg.nii.gz", halves, dataset.LPS)
    own = folder / f"sub-{label}_desc-preproc_dwi.bval"
    if b_factor == 1:
        own.unlink(missing_ok=True)
    else:
        np.savetxt(own, b_factor * ONE_SHELL.bvals[None], "%g")
    if not has_mask:
        (folder / f"sub-{label}_desc-brain_mask.nii.gz").unlink()


def start_dataset(root):
    dataset.describe(root, "a pipeline")
    dataset.write_table(root / "dwi", ONE_SHELL)


@functools.cache
def fresh_rows(scan, method):
    with tempfile.TemporaryDirectory() as folder:
        root, out = Path(folder, "bids"), Path(folder, "out")
        start_dataset(root)
        write_scan(root, "01", *scan)
        assert fit(root, out, *COMMON, "--save_metrics", "md", "--atlas", *ATLASES[2], *method) == 0
        return {name: read_tsv(*out.rglob(f"*{name}_regions.tsv")) for name in ATLASES[2]}


def are_alike(rows, fresh):
    """A table that was added later has nearly the same intervals, and else the same numbers."""
    return len(rows) == len(fresh) and all(
        all(row[key] == other[key] for key in NUMBERS)
        and float(row["high"]) - float(row["low"])
        == pytest.approx(float(other["high"]) - float(other["low"]), rel=0.1)
        for row, other in zip(rows, fresh, strict=True)
    )


class Study:
    def __init__(self, folder, seed):
        self.root, self.out, self.random = folder / "bids", folder / "out", random.Random(seed)
        self.scans = {label: (int(label), True, 1, 2) for label in SUBJECTS}
        self.atlases_checked = set()
        start_dataset(self.root)
        for label, scan in self.scans.items():
            write_scan(self.root, label, *scan)
        for flags in ("--save_fit", "--atlas", "lobes"), ("--atlas", "halves"):
            assert fit(self.root, self.out, *COMMON, "--save_metrics", "md", *flags) == 0

    def results(self):
        """Read the files of whole fits. Those of an unfinished one were given up by --force."""
        unfinished = {path.parent for path in self.out.rglob("*.unfinished")}
        unfinished |= {
            p.parent for p in self.out.rglob("*record.json") if "unfinished" in p.read_text()
        }
        files = (path for path in self.out.glob("sub-*/dwi/sub-*") if path.parent not in unfinished)
        # A record and a report grow with what is added. An atlas is whole once it has its table.
        return {
            p: b"" if p.name.endswith(("record.json", "report.html")) else p.read_bytes()
            for p in files
            if p.with_name(re.sub("(_seg-[a-z]+)_.*", r"\1_regions.tsv", p.name)).exists()
        }

    def edit(self):
        label, which = self.random.choice(SUBJECTS), self.random.randrange(4)
        seed, has_mask, b_factor, border = self.scans[label]
        changed = (seed + 3) % 6, not has_mask, 1.05 if b_factor == 1 else 1, 5 - border
        self.scans[label] = tuple(
            changed[i] if i == which else self.scans[label][i] for i in range(4)
        )
        write_scan(self.root, label, *self.scans[label])

    def delete_table(self):
        tables = sorted(self.out.rglob("*_regions.tsv"))
        for path in self.random.sample(tables, min(len(tables), 1)):
            path.unlink()

    def run(self):
        choose, before = self.random.choice, self.results()
        force = choose([(), ("--force",)])
        flags = *choose(METHODS), *choose(OUTPUTS), "--save_metrics", *choose(MAPS), *force
        labels = "--participant_label", *self.random.sample(SUBJECTS, choose([1, 1, 3]))
        with killed_after(choose([np.inf, self.random.randrange(20)])):
            fit(self.root, self.out, *COMMON, *flags, *labels, "--atlas", *choose(ATLASES))
        assert force or before.items() <= self.results().items()

    def tabulate(self):
        before = self.results()
        with killed_after(self.random.choice([np.inf, self.random.randrange(5)])):
            group(self.root, self.out, *COMMON)
        code = group(self.root, self.out, *COMMON)
        assert before == self.results() and not list(self.out.glob("*.old*"))
        rows = read_tsv(self.out / "regions.tsv") if code == 0 else []
        current = [row for row in rows if "inputs" not in row["stands_out"]]
        tables = dict.fromkeys((row["participant_id"][4:], row["atlas"]) for row in current)

        def fresh(method):
            return [row for k, name in tables for row in fresh_rows(self.scans[k], method)[name]]

        # One and the same method must explain all the rows.
        assert any(are_alike(current, fresh(method)) for method in METHODS)
        self.atlases_checked |= {name for _, name in tables}


@pytest.mark.parametrize("seed", range(3))
def test_no_sequence_loses_a_file_or_leaves_a_wrong_row(tmp_path, seed):
    study = Study(tmp_path, seed)
    for _ in range(10):
        study.random.choice([study.edit, study.delete_table, study.run, study.run, study.run])()
        study.tabulate()
    assert study.atlases_checked == {"lobes", "halves"}
