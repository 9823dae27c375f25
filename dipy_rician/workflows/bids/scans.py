"""Which of the images in one folder are scans to fit, and which belong together."""

import contextlib
from pathlib import Path
from typing import NamedTuple

from dipy_rician.workflows.bids.names import as_label, entities, inherited, name_of
from dipy_rician.workflows.files.bvals_bvecs import FEWEST_VOLUMES, read_bvals
from dipy_rician.workflows.files.images import ANY_KIND, open_image
from dipy_rician.workflows.files.provenance import read_sidecars

# BIDS has its b-values in s/mm².
HIGHEST_B0 = 50.0
# A tensor has six unknowns.
FEWEST_WEIGHTED = 6
# A series of b=0 alone is seldom this long, so its table is more likely to be wrong.
MANY_UNWEIGHTED = 20
# The order in which BIDS writes the entities of a diffusion scan.
ORDER = ("sub", "ses", "acq", "rec", "dir", "run", "part", "chunk", "space", "res", "desc")


class Found(NamedTuple):
    # The files of each scan, by its name. That of several files has the entities that they share.
    scans: dict[Path, list[Path]]
    passed: dict[Path, str]  # Each image that is no scan, with the reason.


class Size(NamedTuple):
    """What a header and a table say. Either is None if it cannot be read, which the fit reports."""

    volumes: int | None
    weighted: int | None

    @property
    def is_short(self) -> bool:
        few_weighted = self.weighted is not None and self.weighted < FEWEST_WEIGHTED
        return few_weighted or (self.volumes is not None and self.volumes < FEWEST_VOLUMES)


def _size(image: Path, root: Path) -> Size:
    volumes = weighted = None
    with contextlib.suppress(OSError, ValueError, IndexError):
        volumes = (*open_image(image, kinds=ANY_KIND).shape, 1, 1)[3]
        weighted = int(
            (read_bvals(inherited(image, root, ".bval")[-1], volumes) > HIGHEST_B0).sum()
        )
    return Size(volumes, weighted)


def _multipart(image: Path, root: Path) -> str | None:
    label = read_sidecars(inherited(image, root, ".json")).get("MultipartID")
    return None if label in (None, "", "n/a") else str(label)


def _why_no_scan(image: Path, size: Size, has_main_scan: bool, is_part: bool) -> str | None:
    """A short series that stands alone is kept, so that its fit fails and names the fault."""
    if size.weighted == 0 and size.volumes:
        corrects = has_main_scan and (size.volumes < MANY_UNWEIGHTED or "dir" in entities(image))
        return "b=0 volumes alone" if corrects or size.volumes < FEWEST_VOLUMES else None
    if not (size.is_short and has_main_scan) or (is_part and size.weighted):
        return None
    return "a map, not a series" if size.volumes == 1 else "too few weighted volumes for a fit"


def _why_superseded(image: Path, images: list[Path]) -> str | None:
    """Tell whether another image in the folder is a better copy of the same scan."""
    own, others = entities(image), [entities(each) for each in images]
    if image.with_name(f"{image.name}.gz") in images:
        return "also stored as .nii.gz"
    if own.get("desc") != "preproc" and any(each.get("desc") == "preproc" for each in others):
        return "beside a desc-preproc scan"
    if own.get("part") == "real" and own | {"part": "mag"} in others:
        return "also stored as a magnitude"
    return None


def _joined_name(parts: list[Path], label: str, taken: list[dict[str, str]]) -> Path:
    """Name a scan of several files by what they share, and by its `label` if that is `taken`."""
    own = entities(parts[0])
    shared = {k: v for k, v in own.items() if all(entities(each).get(k) == v for each in parts)}
    if shared in taken:
        shared["acq"] = shared.get("acq", "") + as_label(label)
    ordered = {key: shared[key] for key in ORDER if key in shared} | shared
    return parts[0].with_name(f"{name_of(ordered)}_dwi.nii.gz")


def find_scans(images: list[Path], root: Path) -> Found:
    """Sort out the images named ``*_dwi`` of one folder. Phase images go without a word."""
    images = [each for each in images if entities(each).get("part", "mag") in ("mag", "real")]
    passed = {each: why for each in images if (why := _why_superseded(each, images))}
    sizes = {each: _size(each, root) for each in images if each not in passed}
    has_main_scan = not all(size.is_short for size in sizes.values())
    sets: dict[tuple, list[Path]] = {}
    for image, size in sizes.items():
        label = _multipart(image, root) if len(sizes) > 1 else None
        if why := _why_no_scan(image, size, has_main_scan, label is not None):
            passed[image] = why
        else:
            version = (entities(image).get(key) for key in ("rec", "part", "space", "res", "desc"))
            sets.setdefault((label, *version) if label else (image,), []).append(image)
    scans = {parts[0]: parts for parts in sets.values() if not parts[1:]}
    for (label, *_), parts in sets.items():
        if parts[1:]:
            taken = [entities(each) for each in scans]
            scans[_joined_name(parts, label, taken)] = parts
    return Found(dict(sorted(scans.items())), passed)
