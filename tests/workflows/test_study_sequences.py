"""Random sequences of runs, flags, edits and kills never lose a file or leave a wrong row."""

import contextlib
import functools
import os
import random
import tempfile
from pathlib import Path

import dataset
import numpy as np
import pytest
from studies import LABELS, MASK, ONE_SHELL, fit, group, read_tsv, tissue

SUBJECTS = ("01", "02", "03")
COMMON = ("--atlas", "lobes", "--log_level", "CRITICAL")
METHODS = ((), (), (), ("--n_coils", "4"), ("--interval", "0.5"))
OUTPUTS = ((), (), ("--save_fit",), ("--mrtrix",))
MAPS = (("md",), ("md", "ga"))
NUMBERS = ("index", "map", "mean", "std", "low", "high", "voxels")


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


def write_scan(root, label, seed, has_mask, b_factor):
    folder = dataset.add_scan(root, f"sub-{label}", None, tissue(seed, ONE_SHELL), MASK, LABELS)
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
        assert fit(root, out, *COMMON, "--save_metrics", "md", *method) == 0
        (path,) = out.rglob("*_regions.tsv")
        return [[row[key] for key in NUMBERS] for row in read_tsv(path)]


class Study:
    def __init__(self, folder, seed):
        self.root, self.out, self.random = folder / "bids", folder / "out", random.Random(seed)
        self.scans = {label: (int(label), True, 1) for label in SUBJECTS}
        self.rows_checked = 0
        start_dataset(self.root)
        for label, scan in self.scans.items():
            write_scan(self.root, label, *scan)
        assert fit(self.root, self.out, *COMMON, "--save_metrics", "md", "--save_fit") == 0

    def results(self):
        """Read the files of whole fits. Those of an unfinished one were given up by --force."""
        unfinished = {path.parent for path in self.out.rglob("*.unfinished")}
        unfinished |= {
            p.parent for p in self.out.rglob("*record.json") if "unfinished" in p.read_text()
        }
        files = (path for path in self.out.glob("sub-*/dwi/sub-*") if path.parent not in unfinished)
        # A record grows with the outputs that are added.
        return {p: b"" if p.name.endswith("record.json") else p.read_bytes() for p in files}

    def edit(self):
        label, which = self.random.choice(SUBJECTS), self.random.randrange(3)
        seed, has_mask, b_factor = self.scans[label]
        changed = (seed + 3) % 6, not has_mask, 1.05 if b_factor == 1 else 1
        self.scans[label] = tuple(
            changed[i] if i == which else self.scans[label][i] for i in range(3)
        )
        write_scan(self.root, label, *self.scans[label])

    def run(self):
        choose, before = self.random.choice, self.results()
        force = choose([(), ("--force",)])
        flags = *choose(METHODS), *choose(OUTPUTS), "--save_metrics", *choose(MAPS), *force
        labels = "--participant_label", *self.random.sample(SUBJECTS, choose([1, 1, 3]))
        with killed_after(choose([np.inf, self.random.randrange(14)])):
            fit(self.root, self.out, *COMMON, *flags, *labels)
        assert force or before.items() <= self.results().items()

    def tabulate(self):
        before = self.results()
        with killed_after(self.random.choice([np.inf, self.random.randrange(5)])):
            group(self.root, self.out, *COMMON)
        code = group(self.root, self.out, *COMMON)
        assert before == self.results() and not list(self.out.glob("*.old*"))
        rows = read_tsv(self.out / "regions.tsv") if code == 0 else []
        current = [row for row in rows if "inputs" not in row["stands_out"]]
        labels = dict.fromkeys(row["participant_id"].removeprefix("sub-") for row in current)
        found = [[row[key] for key in NUMBERS] for row in current]
        # One and the same method must explain all the rows.
        assert any(
            found == [row for label in labels for row in fresh_rows(self.scans[label], method)]
            for method in METHODS
        )
        self.rows_checked += len(found)


@pytest.mark.parametrize("seed", range(4))
def test_no_sequence_loses_a_file_or_leaves_a_wrong_row(tmp_path, seed):
    study = Study(tmp_path, seed)
    for _ in range(12):
        study.random.choice([study.edit, study.run, study.run])()
        study.tabulate()
    assert study.rows_checked
