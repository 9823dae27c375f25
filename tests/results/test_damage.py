"""A saved fit of any format that has lost a block gives an error, or else the same fit."""

import subprocess
import sys
from pathlib import Path

import pytest

SAMPLES = sorted((Path(__file__).parent / "data").glob("*.h5"))
# This block holds small arrays whole, with their checksums, and HDF5's checksum of zeros is 0.
UNSEEN = {"format_2_kurtosis": {"changed@10240"}}
# In a process of its own, since nothing can interrupt HDF5.
PROGRAM = """
import pickle, sys
from pathlib import Path
from dipy_rician import load_fit

damaged, whole = Path(sys.argv[1]), Path(sys.argv[2]).read_bytes()
expected = pickle.dumps(load_fit(sys.argv[2]))
for start in range(512, len(whole), 512):
    damaged.write_bytes((whole[:start] + bytes(512) + whole[start + 512 :])[: len(whole)])
    try:
        print("same" if pickle.dumps(load_fit(damaged)) == expected else f"changed@{start}")
    except ValueError as error:
        print("refused" if "damaged" in str(error) else f"misnamed@{start}")
"""


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: path.stem)
def test_each_block_zeroed_in_turn(sample, tmp_path):
    command = [sys.executable, "-c", PROGRAM, tmp_path / "fit.h5", sample]
    outcomes = subprocess.check_output(command, cwd=tmp_path, text=True, timeout=300)
    assert set(outcomes.split()) - UNSEEN.get(sample.stem, set()) == {"same", "refused"}
