"""Find and read the XML file that describes one of FSL's atlases."""

import codecs
import contextlib
import re
from pathlib import Path
from xml.etree import ElementTree

from dipy_rician.support.text_files import LARGEST_TEXT, too_large

# This many bytes are searched for the header, which takes under 2,000 in FSL's own files.
HEADER_BYTES = 2**16
# The header lists the atlas's images like this, with their folders and usually with no extension.
IMAGE_FILE = re.compile(r"<(?:summary)?imagefile>([^<]*)<")
# A probabilistic atlas comes with images of labels at several thresholds, and lists only one.
THRESHOLD = re.compile(r"-thr\d+")
# This is what must be added to a region's index to get its label, by the type of the atlas. Except
# in a Label atlas, the index counts the volumes of a 4-D image from 0, and the image of labels
# keeps 0 for the background. Some of FSL's own files have the misspelt type.
OFFSETS = {"label": 0, "probabilistic": 1, "probabalistic": 1, "statistic": 1}


def _header(path: Path) -> str:
    """Return the start of a file, or nothing if it cannot be read."""
    with contextlib.suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                start = file.read(HEADER_BYTES).removeprefix(codecs.BOM_UTF8)
            return start.decode(errors="replace")
    return ""


def is_xml(path: Path) -> bool:
    """Tell whether a file's content is XML, whatever its name."""
    return _header(path).lstrip().startswith("<")


def _image_name(listed: str) -> str:
    """Return an image's name without its folders, its extension and any threshold."""
    name = listed.strip().rpartition("/")[2]
    return THRESHOLD.sub("", name.removesuffix(".gz").removesuffix(".nii"))


def descriptions_of(folder: Path, stem: str) -> list[Path]:
    """Return the XML files that describe the image with this stem in this folder.

    FSL keeps them one folder above their images, and under other names. So a file counts if its
    header lists the image, or if it lies beside the image and has its name.
    """
    own = folder / f"{stem}.xml"
    if "<atlas" in _header(own):
        return [own]
    for place in folder, folder.resolve().parent:
        if found := [
            path
            for path in sorted(place.glob("*.xml"))
            if _image_name(stem) in map(_image_name, IMAGE_FILE.findall(_header(path)))
        ]:
            return found
    return []


def _parse(path: Path, remedy: str) -> ElementTree.Element:
    """Parse a file in the encoding that it declares, which is Latin-1 in FSL's own."""
    if path.stat().st_size > LARGEST_TEXT:
        raise too_large(path, LARGEST_TEXT, remedy)
    content = path.read_bytes().removeprefix(codecs.BOM_UTF8).strip()
    if b"<!ENTITY" in content:  # Entities can expand a small file beyond any limit.
        raise ValueError(f"{path} defines XML entities, which FSL's atlases do not. {remedy}")
    try:
        return ElementTree.fromstring(content)
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise ValueError(f"{path} is not valid XML: {error}. Correct it.") from None


def read_description(path: Path, remedy: str) -> dict[int, str]:
    """Return the regions' names by their labels in the atlas's 3-D image."""
    root = _parse(path, remedy)
    if root.tag != "atlas":
        raise ValueError(f"{path} is XML, but does not describe an atlas as FSL does. {remedy}")
    offset = OFFSETS.get(root.findtext("header/type", "").strip().lower())
    if offset is None:
        raise ValueError(
            f"{path} does not say how its regions are counted. In its header, put "
            f"<type>Label</type> if each index is the region's number in the image, or "
            f"<type>Probabilistic</type> if it is one less."
        )
    names: dict[int, str] = {}
    for label in root.iterfind("data/label"):
        # SPM's variant of the format has elements for the index and the name.
        name = " ".join(label.findtext("name", label.text or "").split())
        try:
            index = int(label.get("index") or label.findtext("index", ""))
        except ValueError:
            raise ValueError(
                f"{path}: the index of {name[:40]!r} is not a whole number. Correct it."
            ) from None
        if name and names.setdefault(index + offset, name) != name:
            raise ValueError(f"{path} has two names for the index {index}. Keep one of them.")
    return names
