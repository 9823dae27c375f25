"""Gathers the thumbnails of each atlas on each scan, which templates/gallery.html lays out."""

import base64
from typing import NamedTuple

from dipy_rician.workflows.atlases.overlay import thumbnail
from dipy_rician.workflows.bids.quality import Fitted
from dipy_rician.workflows.subject.report.atlases import overlay_of

# A scan stands out in these ways if an atlas lies badly on it. Each has its caption here.
OF_AN_ATLAS = {
    "atlas": "check the atlas",
    "labelled": "unusual share labelled",
    "covered": "a region is poorly covered",
}


class Thumbnail(NamedTuple):
    """One atlas on one scan."""

    scan: str
    # This leads to the scan's own report, and is empty if there is none.
    href: str
    # This is a JPEG file in a data URI.
    image: str
    # This says what is suspect about the atlas on this scan, and is empty if nothing is.
    concern: str


def galleries(fits: list[Fitted], hrefs: list[str]) -> dict[str, list[Thumbnail]]:
    """Return the thumbnails of each of the study's atlases. Those to look at come first."""
    found: dict[str, list[Thumbnail]] = {}
    for fit, href in zip(fits, hrefs, strict=True):
        for name, entry in fit.atlases.items():
            is_in_study = name in fit.tables or name in fit.concerned.get("atlas", ())
            if is_in_study and (overlay := overlay_of(entry, fit.folder)):
                image = f"data:image/jpeg;base64,{base64.b64encode(thumbnail(overlay)).decode()}"
                concerns = [OF_AN_ATLAS[key] for key in fit.reasons(name) if key in OF_AN_ATLAS]
                concern = ", ".join(concerns) if name in fit.tables else "no rows"
                found.setdefault(name, []).append(Thumbnail(fit.name, href, image, concern))
    return {name: sorted(found[name], key=lambda each: not each.concern) for name in sorted(found)}
