"""Tables of region names, as tools and people write them."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dipy_rician.workflows.files.region_names import find_names, read_names

SPACED = {0: "Clear Label", 4: "Left area 4", 17: "3rd ventricle, é"}
JOINED = {0: "Unknown", 4: "ctx-lh-cuneus", 17: "Left-Thalamus"}


def fsl_xml(kind, names, image="/JHU/labels-2mm"):
    labels = "".join(
        f'<label index="{i}" x="1" y="2" z="3">{n}</label>\n' for i, n in names.items()
    )
    return (
        f'<?xml version="1.0" encoding="ISO-8859-1"?>\n<atlas version="1.0"><header>'
        f"<type>{kind}</type><images><summaryimagefile>{image}</summaryimagefile></images>"
        f"</header><data>{labels}</data></atlas>"
    ).encode("latin-1")


def names_in(folder, content):
    path = folder / "names"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_names(path)


LAYOUTS = {
    "itksnap": ("# IDX R G B A VIS MSH LABEL\n", '{0:5}  255  0  12   0.5  1  1  "{1}"\n'),
    "fsleyes": ("", "{0} 0.80392 0.5 1.00000 {1}\n"),
    "freesurfer": ("#No. Label Name: R G B A\n\n", "{0}\t{1}   220 20\t100 0 # a note\n"),
    "bids": ("color\tname\tindex\n", "#ff0000\t{1}\t{0}\n"),
    "qsirecon": ("index\tlabel\tnetwork\n", "{0}\t{1}\tn/a\n"),
    "tabs": ("", "{0}\t{1}\r\n"),
    "spaces": ("My regions\nindex name\n", " {0} {1}\n"),
    "typed": ("", "{0}: {1}\n"),
    "commas": ("ID,Region\n", '{0},"{1}"\n'),
    "pandas": (",index,name\n", '9,{0}.0,"{1}"\n'),
    "semicolons": ("Atlas;\n;\nIndex;Name\n", "{0};{1}\n"),
    "index last": ("", "{1}\t{0}\n"),
}


def written(layout, names):
    heading, row = LAYOUTS[layout]
    return heading + "".join(row.format(*each) for each in names.items())


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("names", [SPACED, JOINED, {1: "Left thalamus", 2: "Corpus callosum"}])
def test_each_layout_gives_the_whole_names(tmp_path, layout, names):
    assert names_in(tmp_path, written(layout, names)) == names


WORDS = st.sampled_from(["Left", "right", "gyrus", "3rd", "(part)", "Heschl's", "ctx-lh-a", "é"])
NAMES = st.lists(WORDS, min_size=3, max_size=5).map(" ".join) | WORDS


@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.sampled_from(list(LAYOUTS)), st.dictionaries(st.integers(0, 20_000), NAMES, min_size=1))
def test_any_names_come_back(tmp_path_factory, layout, names):
    if layout != "index last" or not any(name[0].isdigit() for name in names.values()):
        assert names_in(tmp_path_factory.getbasetemp(), written(layout, names)) == names


@pytest.mark.parametrize(
    ("text", "names"),
    [
        (
            "0 ??? Unknown 0 0 0 0\n4 L.CU ctx-lh-cuneus 220 20 100 255\n"
            "17 L.TH Left-Thalamus 0 118 14 255\n17 L.TH Left-Thalamus-Proper 0 118 14 255\n",
            JOINED,
        ),
        ("1 L thalamus 1 2 3 0\n2 R thalamus 1 2 3 0\n", {1: "L thalamus", 2: "R thalamus"}),
        ("1 Area 4 1 2 3 0\n2 Area 6 1 2 3 0\n", {1: "Area 4", 2: "Area 6"}),
        ("1 Precentral_L 2001\n2 Precentral_R 2002\n", {1: "Precentral_L", 2: "Precentral_R"}),
        ("FAG\tPrecentral_L\t2001\n", {2001: "Precentral_L"}),
        ("1 Area 4\n2 lesion #2\n3 Area 4\n", {1: "Area 4", 2: "lesion #2", 3: "Area 4"}),
        ("1 0.5 0.9 0.1 1\n2 0.1 0.6 0.2 2\n", {1: "1", 2: "2"}),
        ("index\tname\n1\tn/a\n2\tpons\n", {2: "pons"}),
    ],
)
def test_names_are_told_from_abbreviations_and_numbers(tmp_path, text, names):
    assert names_in(tmp_path, text) == names


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("thalamus\nArea 4\n", "line 1.*count from 0 or from 1"),
        ("1 pons\nthalamus\n", "line 2.*not a number and a name"),
        ("1 pons\n1 thalamus\n", "line 2.*second name"),
        ("1\tthalamus\tleft\n2\tthalamus\tright\n", "line 1.*several columns"),
        ("1 2001 pons\n2 2002 thalamus\n", "line 1.*meaning is not clear"),
        ('1 9 9 9 1 1 1 "a"\n2 9 9 9 1 1 1 "b"\n3 9 9 9 1 1 "c"\n', "line 3.*fewer numbers"),
        ("index,name\n1,thalamus, left\n", "line 2.*more cells"),
        ("index\tname\n1.5\tpons\n", "line 2.*not a number and a name"),
        ("index\tcolor\n1\t#ff0000\n", "names no region"),
        ("# nothing\n", "names no region"),
        (fsl_xml("", JOINED), "how its regions are counted"),
        (fsl_xml("Label", {"x": "pons"}), "not a whole number"),
        (fsl_xml("Label", JOINED)[:-3], "not valid XML"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><atlas/>', "entities"),
        ("<html/>", "does not describe an atlas"),
    ],
)
def test_what_is_ambiguous_or_damaged_is_refused(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        names_in(tmp_path, content)


@pytest.mark.parametrize(
    ("kind", "offset"), [("Label", 0), ("Probabilistic", 1), ("Probabalistic", 1)]
)
def test_fsl_counts_by_the_type_of_the_atlas(tmp_path, kind, offset):
    expected = {index + offset: name for index, name in SPACED.items()}
    assert names_in(tmp_path, fsl_xml(kind, SPACED)) == expected


def test_fsl_keeps_the_names_above_the_image(tmp_path):
    (tmp_path / "JHU").mkdir()
    (tmp_path / "JHU/other.xml").write_text("<report/>")
    (tmp_path / "labels.xml").write_bytes(fsl_xml("Label", JOINED))
    (tmp_path / "tracts.xml").write_bytes(fsl_xml("Probabilistic", JOINED, "/JHU/max-thr25-2mm"))
    assert find_names(tmp_path / "JHU/labels-2mm.nii.gz") == tmp_path / "labels.xml"
    assert find_names(tmp_path / "JHU/max-thr0-2mm.nii.gz") == tmp_path / "tracts.xml"
    assert find_names(tmp_path / "JHU/other.nii.gz") is None
    (tmp_path / "edited.xml").write_bytes(fsl_xml("Label", SPACED))
    with pytest.raises(ValueError, match="Choose one with --label_names"):
        find_names(tmp_path / "JHU/labels-2mm.nii.gz")
