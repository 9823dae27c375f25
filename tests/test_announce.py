"""A finding reaches its own thread's listener, or else becomes a warning."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from subjects import read_record, run, save, scan, write_subject

from dipy_rician.findings.announce import announce, findings_ignored, findings_to
from dipy_rician.findings.finding import FindingWarning, finding


def about(reason):
    return finding("input.unused_raw", "caution", reason=reason)


def test_only_the_innermost_listener_hears_and_without_one_it_warns():
    heard = []
    with findings_to(heard.append):
        with findings_ignored():
            announce(about("dropped"))
        announce(about("heard"))
    with pytest.warns(FindingWarning, match="unheard") as warned:
        announce(about("unheard"))
    assert heard == [about("heard")] and warned[0].filename == __file__


def test_subjects_on_two_threads_are_not_mixed_up():
    both = threading.Barrier(2, timeout=60)

    def subject(name):
        heard = []
        with findings_to(heard.append):
            both.wait()
            announce(about(name))
            both.wait()
        return heard

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(subject, "ab")) == [[about("a")], [about("b")]]


@pytest.mark.filterwarnings("error:b0_threshold", "error:.*another affine")
def test_the_record_holds_a_files_fault_as_data_without_its_folder(tmp_path, capsys):
    files = write_subject(tmp_path / "two  spaces")
    save(files[3], scan()[2], np.eye(4))
    assert run(files, tmp_path, "--b0_threshold", 200) == 0
    record = read_record(tmp_path)
    assert {each["cause"]: each["details"] for each in record["verdict"]["findings"]} == {
        "high_b0_threshold": {"threshold": 200},
        "off_the_scan": {"name": "mask", "path": "mask.nii.gz"},
    }
    assert len(record["warnings"]) == 2 and "spaces" not in str(record["warnings"])
    assert capsys.readouterr().err.count("another affine") == 1
