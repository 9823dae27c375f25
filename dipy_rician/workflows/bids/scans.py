"""Decides which of the *_dwi images in one folder are scans to fit, and which form one scan.

Such a folder may also hold phase images, a scanner's ADC or trace maps, short series with reversed
phase encoding, and several copies of one scan. Images that share a MultipartID are the parts of one
scan.
"""

import contextlib
from pathlib import Path
from typing import NamedTuple

from dipy_rician.workflows.bids.names import as_label, entities, inherited, name_of
from dipy_rician.workflows.files.bvals_bvecs import FEWEST_VOLUMES, read_bvals
from dipy_rician.workflows.files.images import ANY_KIND, open_image
from dipy_rician.workflows.files.provenance import read_sidecars

# A volume counts as b=0 up to this b-value, in s/mm². It is DIPY's default threshold.
HIGHEST_B0 = 50.0
# A scan needs this many diffusion-weighted volumes, since a tensor has six unknowns.
FEWEST_WEIGHTED = 6
# A series of b=0 volumes for distortion correction is seldom this long. If the b-values of such a
# long one are all 0, its table is more likely to be wrong.
MANY_UNWEIGHTED = 20
# This is the order in which BIDS writes the entities of a diffusion scan.
ENTITY_ORDER = ("sub", "ses", "acq", "rec", "dir", "run", "part", "chunk", "space", "res", "desc")
# Images that differ in these entities are versions of a scan, and never parts of the same one.
VERSION_KEYS = ("rec", "part", "space", "res", "desc")


class Found(NamedTuple):
    """The scans among some images, and the images that are skipped."""

    # This maps each scan to its image files. A scan of several files goes by a path that need not
    # exist, whose name has the entities that they share.
    scans: dict[Path, list[Path]]
    # This gives the reason for each image that is not fitted.
    skipped: dict[Path, str]


class Size(NamedTuple):
    """An image's number of volumes, and how many of them are diffusion-weighted.

    Either is None if the header or the b-values cannot be read, which the fit will report.
    """

    volumes: int | None
    weighted: int | None

    @property
    def is_short(self) -> bool:
        """Whether the image is known to have too few volumes for a tensor fit."""
        few_weighted = self.weighted is not None and self.weighted < FEWEST_WEIGHTED
        return few_weighted or (self.volumes is not None and self.volumes < FEWEST_VOLUMES)


def _size(image: Path, root: Path) -> Size:
    """Count an image's volumes, from its header and its bval file."""
    volumes = weighted = None
    with contextlib.suppress(OSError, ValueError, IndexError):
        shape = open_image(image, kinds=ANY_KIND).shape
        volumes = shape[3] if len(shape) > 3 else 1
        bvals = read_bvals(inherited(image, root, ".bval")[-1], volumes)
        weighted = int((bvals > HIGHEST_B0).sum())
    return Size(volumes, weighted)


def _multipart_id(image: Path, root: Path) -> str | None:
    """Return the MultipartID in an image's sidecars, if it has one."""
    label = read_sidecars(inherited(image, root, ".json")).get("MultipartID")
    return None if label in (None, "", "n/a") else str(label)


def _why_no_scan(image: Path, size: Size, has_main_scan: bool, is_part: bool) -> str | None:
    """Return the reason to skip an image, or None if it is to be fitted.

    `has_main_scan` says whether the folder has an image that is long enough, and `is_part` whether
    this one has a MultipartID. A short weighted series without a main scan is kept, so that its fit
    fails and names the fault.
    """
    if size.weighted == 0 and size.volumes:
        looks_like_field_map = size.volumes < MANY_UNWEIGHTED or "dir" in entities(image)
        is_skipped = (has_main_scan and looks_like_field_map) or size.volumes < FEWEST_VOLUMES
        return "b=0 volumes alone" if is_skipped else None
    if not (size.is_short and has_main_scan) or (is_part and size.weighted):
        return None
    return "a map, not a series" if size.volumes == 1 else "too few weighted volumes for a fit"


def _why_superseded(image: Path, images: list[Path]) -> str | None:
    """Return the reason to skip an image in favour of another in its folder, if there is one."""
    own, others = entities(image), [entities(each) for each in images]
    if image.with_name(f"{image.name}.gz") in images:
        return "also stored as .nii.gz"
    if own.get("desc") != "preproc" and any(each.get("desc") == "preproc" for each in others):
        return "beside a desc-preproc scan"
    if own.get("part") == "real" and own | {"part": "mag"} in others:
        return "also stored as a magnitude"
    return None


def _joined_name(parts: list[Path], label: str, taken: list[dict[str, str]]) -> Path:
    """Return a path that names a scan of several files, by the entities that they share.

    If another scan has `taken` those entities, the MultipartID `label` is added to the entity acq.
    """
    own = entities(parts[0])
    shared = {k: v for k, v in own.items() if all(entities(each).get(k) == v for each in parts)}
    if shared in taken:
        shared["acq"] = shared.get("acq", "") + as_label(label)
    ordered = {key: shared[key] for key in ENTITY_ORDER if key in shared} | shared
    return parts[0].with_name(f"{name_of(ordered)}_dwi.nii.gz")


def find_scans(images: list[Path], root: Path) -> Found:
    """Return the scans among the *_dwi images of one folder.

    Phase and imaginary images are dropped without being listed as skipped.
    """
    images = [each for each in images if entities(each).get("part", "mag") in ("mag", "real")]
    skipped = {each: why for each in images if (why := _why_superseded(each, images))}
    sizes = {each: _size(each, root) for each in images if each not in skipped}
    has_main_scan = not all(size.is_short for size in sizes.values())
    # The parts of a scan share the key (MultipartID, *version). Any other image is its own key.
    parts_by_key: dict[tuple, list[Path]] = {}
    for image, size in sizes.items():
        label = _multipart_id(image, root) if len(sizes) > 1 else None
        if why := _why_no_scan(image, size, has_main_scan, label is not None):
            skipped[image] = why
        else:
            version = (entities(image).get(key) for key in VERSION_KEYS)
            parts_by_key.setdefault((label, *version) if label else (image,), []).append(image)
    scans = {parts[0]: parts for parts in parts_by_key.values() if len(parts) == 1}
    for (label, *_), parts in parts_by_key.items():
        if len(parts) > 1:
            taken = [entities(each) for each in scans]
            scans[_joined_name(parts, label, taken)] = parts
    return Found(dict(sorted(scans.items())), skipped)
