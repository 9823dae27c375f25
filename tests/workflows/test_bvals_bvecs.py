"""Gradient tables, however they were saved."""

import contextlib
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dipy_rician.workflows.files.bvals_bvecs import read_bvals, read_bvecs, read_gradients

BVALS = np.array([0, 995.5, 1000, 1000, 2000, 2000, 2004.25])
BVECS = np.array(
    [[0, 0, 0], [1, 0, 0], [0, -1, 0], [0, 0, 1], [0.6, -0.8, 0], [0, 0.6, 0.8], [-0.8, 0, 0.6]]
)
N = len(BVALS)
SEPARATORS = {".": [" ", "   ", "\t", ",", ", ", ";", "\u00a0"], ",": [";", "; ", "\t", " "]}
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)


def text(table, separator=" ", point=".", newline="\n", cell="{}"):
    cells = [[cell.format(repr(float(x)).replace(".", point)) for x in row] for row in table]
    return "".join(separator.join(row) + newline for row in cells)


def read(reader, content, n=N):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.txt"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return reader(path, n)


@st.composite
def saved(draw, table):
    point = draw(st.sampled_from(".,"))
    cell = draw(st.sampled_from(["{}", '"{}"']))
    separator = draw(st.sampled_from(SEPARATORS[point] + ([] if cell == "{}" else [","])))
    newline = draw(st.sampled_from(["\n", "\r\n", "\r", "\n\n", " \n", " # note\n"]))
    before = draw(st.sampled_from(["", "\n", "# scan 12\n", "Subject 1\n", "Résumé\n", "sep=;\n"]))
    after = draw(st.sampled_from(["", ";;\n", "End of the table\n", "\x1a"]))
    body = text(table.T if draw(st.booleans()) else table, separator, point, newline, cell)
    encodings = ["utf-8", "utf-8-sig"]
    return (before + body + after).encode(draw(st.sampled_from(encodings)))


@seeded
@given(st.data(), st.lists(st.floats(100, 2e4), min_size=6, max_size=30))
def test_any_way_of_saving_gives_the_same_numbers(data, weighted):
    bvals = np.r_[0, weighted]
    triple = st.tuples(*[st.floats(-1, 1)] * 3)
    bvecs = np.array(data.draw(st.lists(triple, min_size=len(bvals), max_size=len(bvals))))
    for reader, table in ((read_bvals, bvals[None]), (read_bvecs, bvecs)):
        found = read(reader, data.draw(saved(table)), len(bvals))
        np.testing.assert_array_equal(found, table.squeeze())


@seeded
@given(
    st.binary(max_size=60) | st.text('0123456789.,;-+e#"nai \t\n', max_size=60), st.integers(1, 4)
)
def test_any_file_gives_a_table_of_the_right_shape_or_a_value_error(content, n):
    for reader, shape in ((read_bvals, (n,)), (read_bvecs, (n, 3))):
        with contextlib.suppress(ValueError):
            assert read(reader, content, n).shape == shape


@pytest.mark.parametrize(
    "content",
    [
        text(BVECS).replace("-", "\u2212"),
        "".join(f"{axis}: {text([row])}" for axis, row in zip("xyz", BVECS.T, strict=True)),
        "gz,gx,gy\n" + text(BVECS[:, [2, 0, 1]], ","),
        str(BVECS.T.tolist()).replace("],", "],\n"),
        text(BVECS, ",", newline=",,\n"),
    ],
    ids=["minus sign", "labelled rows", "named columns", "brackets", "empty columns"],
)
def test_directions_as_typed(content):
    np.testing.assert_array_equal(read(read_bvecs, content), BVECS)


def test_wrapped_b_values_and_numpy_files(tmp_path):
    np.testing.assert_array_equal(read(read_bvals, text([BVALS[:4], BVALS[4:]])), BVALS)
    np.save(tmp_path / "b.npy", BVALS)
    np.save(tmp_path / "g.npy", BVECS.T)
    np.testing.assert_array_equal(read_bvals(tmp_path / "b.npy", N), BVALS)
    np.testing.assert_array_equal(read_bvecs(tmp_path / "g.npy", N), BVECS)


@pytest.mark.parametrize(
    ("reader", "content", "message"),
    [
        (read_bvals, "", "no table of numbers"),
        (read_bvals, "0 1000 1000", "3 b-values, but the image has 7 volumes"),
        (read_bvals, text(BVECS), "may be the directions"),
        (read_bvals, "0\n1000\n1OOO\n1000", "line 3: '1OOO' is not a number"),
        (read_bvals, "#DIV/0!" + " 1000" * 6, "'#DIV/0!' is not a number"),
        (read_bvals, "0.001" + "\t1,000" * 6, "'1,000' may mean 1000 or 1"),
        (read_bvals, "0" + ";2.500" * 6, "'2.500' may mean 2500 or 2.5"),
        (read_bvals, "".join(f"{i},1000\n" for i in range(N)), "14 b-values"),
        (read_bvecs, text(BVECS).replace("-0.8", "(0.8)"), r"line 5: '\(0.8\)' is not a number"),
        (read_bvecs, text(BVECS) + "1 0\n", "line 1 has 3 numbers, but line 8 has 2"),
        (read_bvecs, text(np.c_[BVECS, BVALS].T), "4 by 7 numbers"),
        (read_bvecs, text(BVECS[1:]), "6 directions, but the image has 7"),
    ],
)
def test_a_doubtful_table_is_refused_with_the_cause(reader, content, message):
    with pytest.raises(ValueError, match=message):
        read(reader, content)


@pytest.fixture
def gradients(tmp_path):
    def from_arrays(bvals, bvecs, tolerance=0.01):
        np.savetxt(tmp_path / "bval", bvals)
        np.savetxt(tmp_path / "bvec", bvecs)
        return read_gradients(tmp_path / "bval", tmp_path / "bvec", N, 50, tolerance)

    return from_arrays


@pytest.mark.parametrize("unit", [1, 1e-3, 1e6])
def test_a_trace_image_is_told_from_a_nominal_zero_in_any_unit(gradients, unit):
    bvals, bvecs = unit * np.r_[5, BVALS[1:]], np.r_[[[np.nan] * 3], BVECS[1:]]
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        np.testing.assert_array_equal(gradients(bvals, bvecs).bvals, unit * BVALS)
    assert len(seen) == (unit != 1)
    bvecs[4] = 0
    with warnings.catch_warnings(action="ignore"):
        gtab = gradients(bvals, bvecs)
    assert gtab.bvals[4] == bvals[4] and not gtab.bvecs[4].any()


def test_the_tolerance_decides_on_short_directions(gradients):
    with pytest.raises(ValueError, match=r"volumes 1, 2, .* unit length .* --bvecs_tol"):
        gradients(BVALS, 0.8 * BVECS)
    gtab = gradients(BVALS, 0.8 * BVECS, tolerance=0.3)
    np.testing.assert_allclose(gtab.bvecs, BVECS)
    np.testing.assert_allclose(gtab.bvals, 0.64 * BVALS)


@pytest.mark.parametrize("direction", [[0, 0, 0], [1, 1, 1]])
def test_b0_stored_as_65_is_not_called_a_trace_image(gradients, direction):
    with pytest.raises(ValueError, match=r"volume 0 .* --b0_threshold 65,") as refusal:
        gradients(np.maximum(BVALS, 65), np.r_[[direction], BVECS[1:]])
    assert "trace" not in str(refusal.value)


@pytest.mark.parametrize(
    "token",
    ["1" * 10**6 + "x", "1," + "1" * 10**6 + "x", "1" + "\u0301\u0316" * 500_000],
    ids=["digits", "decimals", "accents"],
)
def test_a_long_token_is_refused_in_linear_time(token):
    """In quadratic time, each would take hours."""
    with pytest.raises(ValueError, match=r"line 1: '1.*' is not a number"):
        read(read_bvals, f"0 1000 1000 {token}")
