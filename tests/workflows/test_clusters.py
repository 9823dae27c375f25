"""Disks and networks that others share."""

import contextlib
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import h5py
import pytest
from subjects import read_record, run, write_subject

MANUAL = Path(__file__).parents[2] / "doc/large.md"
# These stand in for the cluster, and keep everything on loopback. The command first tries the
# scheduler as another user would, without the key.
STAND_INS = """
hostname() { echo 127.0.0.1; }
srun() { shift; "$@"; }
dask() { "$PYTHON" -m dask "$@"; }
dipy_fit_rician() { shift; "$PYTHON" client.py "$@"; }
"""
CLIENT = """
import json, socket, ssl, sys
from dipy_rician.workflows import main

scheduler = json.load(open(sys.argv[2]))
protocol, port = scheduler["address"].split("://127.0.0.1:")
stranger = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
stranger.check_hostname, stranger.verify_mode = False, ssl.CERT_NONE
try:
    with stranger.wrap_socket(socket.create_connection(("127.0.0.1", int(port)), 20)) as link:
        answered = bool(link.recv(1))
except (ssl.SSLError, ConnectionError):
    answered = False
assert protocol == "tls" and not answered
sys.exit(main(["dwi.nii.gz", "dwi.bval", "dwi.bvec", "mask.nii.gz", *sys.argv[1:]]))
"""


def test_a_disk_that_refuses_locks_takes_all_outputs(tmp_path, monkeypatch):
    class Refusing(h5py.File):
        def __init__(self, target, *arguments, **keywords):
            if isinstance(target, str | os.PathLike):  # HDF5 locks only what it opens itself.
                raise OSError(37, "No locks available")
            super().__init__(target, *arguments, **keywords)

    monkeypatch.setattr(h5py, "File", Refusing)
    assert run(write_subject(tmp_path), tmp_path, "--save_fit") == 0
    assert {"pam", "fit"} <= set(read_record(tmp_path)["outputs"])


@pytest.mark.skipif(not shutil.which("openssl"), reason="The recipe needs openssl.")
def test_the_manuals_dask_recipe_works_and_admits_no_stranger(tmp_path):
    pytest.importorskip("distributed")
    (recipe,) = re.findall(r"```sh\n([^`]*dask scheduler[^`]*)```", MANUAL.read_text("utf-8"))
    write_subject(tmp_path)
    (tmp_path / "client.py").write_text(CLIENT)
    slurm = {"SLURM_CPUS_PER_TASK": "1", "SLURM_MEM_PER_CPU": "2000", "PYTHON": sys.executable}
    command, log = ["bash", "-c", STAND_INS + recipe], tmp_path / "log"
    with log.open("w") as file:
        job = subprocess.Popen(
            command, cwd=tmp_path, env=os.environ | slurm, stderr=file, start_new_session=True
        )
    try:
        assert job.wait(120) == 0, log.read_text()
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(job.pid, signal.SIGKILL)  # SLURM would end what is left of the job.
    assert read_record(tmp_path)["options"]["engine"] == "dask"
    assert not list(tmp_path.glob("dask-*"))
