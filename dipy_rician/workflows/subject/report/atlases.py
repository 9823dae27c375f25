"""The section of a scan's report that shows its atlases.

It is made from the record and the overlays' files alone. So when an atlas is added later, this
section and that on the methods can be replaced in the finished page.
"""

import base64
import re
from pathlib import Path
from typing import NamedTuple

from markupsafe import Markup

from dipy_rician.workflows.atlases.entries import Entry
from dipy_rician.workflows.atlases.overlay import CAPTION, read_overlay
from dipy_rician.workflows.subject.identity import Record
from dipy_rician.workflows.subject.methods import methods
from dipy_rician.workflows.subject.report.markup import render_page

# The template sets these comments around the sections. No value can feign them, as all are escaped.
SECTIONS = re.compile(r"(?s)<!-- atlases and methods -->.*?<!-- end of atlases and methods -->\n")


class Shown(NamedTuple):
    """What the report shows of one atlas."""

    name: str
    entry: Entry
    # This is the overlay in a data URI, or None if there is none.
    image: str | None


def overlay_of(entry: Entry, folder: Path) -> bytes | None:
    """Return the overlay of an atlas whose outputs lie in this folder, if it has one."""
    name = entry["outputs"].get("overlay")
    return read_overlay(folder / name) if name else None


def renewable_sections(record: Record, folder: Path) -> Markup:
    """Return the HTML of the sections on the atlases and the methods."""
    atlases = []
    for name, entry in record["atlases"].items():
        png = overlay_of(entry, folder)
        image = f"data:image/png;base64,{base64.b64encode(png).decode()}" if png else None
        atlases.append(Shown(name, entry, image))
    values = {"atlases": atlases, "caption": CAPTION, "methods": methods([record])}
    return Markup(render_page("atlases.html", **values))


def with_renewed_sections(page: str, record: Record, folder: Path) -> str:
    """Return a scan's report with those sections as the record now calls for."""
    return SECTIONS.sub(lambda _: str(renewable_sections(record, folder)), page, count=1)
