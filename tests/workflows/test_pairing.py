"""A cohort's files are paired by what the wildcards matched, or not at all."""

import contextlib
import tempfile
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dipy_rician.workflows.cohort.pairing import pair_files


def pairs(files, dwi, mask):
    """The image and the mask of each subject, in a folder that holds `files`."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for path in map(Path, files):
            path.parent.mkdir(parents=True, exist_ok=True)
            path.touch()
        found = pair_files({"dwi": dwi, "mask": mask})
    return {a.as_posix(): b.as_posix() for a, b in zip(found["dwi"], found["mask"], strict=True)}


LAYOUTS = [
    ("d/s{0}.nii", "d/s*.nii", "m/s{0}_mask.nii", "m/s*_mask.nii"),
    ("d/s{0}.nii", "d", "m/s{0}_mask.nii", "m"),
    ("sub-{0}/dwi.nii", "sub-*/dwi.nii", "masks/sub-{0}_mask.nii", "masks/*.nii"),
    ("sub-{0}/sub-{0}_dwi.nii", "sub-*/sub-*_dwi.nii", "m/sub-{0}/mask.nii", "./m//sub-*/mask.nii"),
    ("p{0}/dwi.nii", "*/dwi.nii", "p{0}/nodif_mask.nii", "*/*mask*"),
    ("s{0}/dwi.nii", "s[0-9]*/dwi.nii", "s{0}/mask.nii", "s?*/mask.nii"),
    ("sub-{0}/ses-1/d.nii", "sub-*/ses-*/d.nii", "m/sub-{0}_ses-1.nii", "m/*.nii"),
]
NUMBERS = st.sets(st.sampled_from([1, 2, 3, 10, 11, 100]), min_size=1)


@pytest.mark.parametrize(("dwi", "dwi_pattern", "mask", "mask_pattern"), LAYOUTS)
@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(scanned=NUMBERS, masked=NUMBERS)
def test_each_gets_its_own_or_none_is_fitted(dwi, dwi_pattern, mask, mask_pattern, scanned, masked):
    right = {dwi.format(i): mask.format(i) for i in scanned}
    assert pairs([*right, *right.values()], dwi_pattern, mask_pattern) == right
    if masked != scanned:
        with pytest.raises(ValueError, match="do not match the same subjects"):
            pairs([*right, *map(mask.format, masked)], dwi_pattern, mask_pattern)


@pytest.mark.parametrize(
    ("files", "dwi", "mask", "message"),
    [
        ("d1 d2 d3 m1 m3 m4", "d*", "m*", "no mask file belongs to d2, and no dwi file .* m4"),
        ("a/d b/d b/m", "*/d", "*/m", "no mask file belongs to a/d.* without wildcards"),
        ("s1_d s2_d x1_m", "*_d", "*_m", "subjects: x1_m is the only mask file"),
        ("ann/d bob/m", "*/d", "*/m", "ann/d would be fitted with bob/m"),
        ("ann_d bob_d ann_m cy_m", "*_d", "*_m", "bob_d would be fitted with cy_m"),
        ("ctl1_d ctl2_d pat1_m pat2_m", "*_d", "*_m", "ctl1_d would be fitted with pat1_m"),
        ("1/pre/d 2/pre/d 1/post/m 2/post/m", "*/*/d", "*/*/m", "belongs to 1/pre/d"),
        ("s1/v2/d s2/v1/d v1/s2/m v2/s1/m", "s*/v*/d", "v*/s*/m", "s1/v2/d would be fitted"),
        ("a/d b/d a/m b/m", ["a/d", "b/d"], ["b/m", "a/m"], "another subject's folder"),
        ("a b c m n", ["a", "b", "c"], ["m", "n"], "3 dwi and 2 mask"),
    ],
)
def test_a_mismatch_names_the_files(files, dwi, mask, message):
    with pytest.raises(ValueError, match=message):
        pairs(files.split(), dwi, mask)


@pytest.mark.parametrize(
    ("dwi", "mask", "right"),
    [
        ("d*", "m[1]", {"d1": "m[1]", "d2": "m[1]"}),
        ("*.nii", "*.msk", {"dwi.nii": "brain.msk"}),
        ("d0*", "m*", {"d01": "m01", "d02": "m02"}),
        ("d/*", "m/*", {"d/dwi_1": "m/mask_1", "d/dwi_2": "m/mask_2"}),
        (["b", "a"], ["m", "n"], {"b": "m", "a": "n"}),
        (["d2", "d10"], "m*", {"d2": "m2", "d10": "m10"}),
        ("s*/v*/d", "s*_v*", {f"s{s}/v{v}/d": f"s{s}_v{v}" for s in (1, 2) for v in (1, 2)}),
    ],
)
def test_plain_names_lists_and_sessions(dwi, mask, right):
    assert pairs([*right, *right.values()], dwi, mask) == right
