"""Make each atlas's table of regions for one scan, and write it with its labels and its overlay.

An atlas that does not fit the scan is refused. It then gets only its overlay, and changes nothing
for the maps or for the other atlases.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from dipy_rician.fit import BayesFit
from dipy_rician.regions.sums import Averager
from dipy_rician.regions.table import COLUMNS, atlas_weights, table_rows
from dipy_rician.workflows.atlases.anatomy import Anatomy
from dipy_rician.workflows.atlases.atlas import Atlas
from dipy_rician.workflows.atlases.checks import find_fault
from dipy_rician.workflows.atlases.entries import Entry, start_entry
from dipy_rician.workflows.atlases.overlay import draw_overlay
from dipy_rician.workflows.atlases.placement import Placed, Placer
from dipy_rician.workflows.atlases.position import share_in_mask
from dipy_rician.workflows.files.images import write_image
from dipy_rician.workflows.files.tsv import write_tsv
from dipy_rician.workflows.messages import describe
from dipy_rician.workflows.subject.paths import Subject


@dataclass
class Tabulation:
    """One atlas on one scan. Unless it is refused, feed its `averager`, and then call `finish`."""

    atlas: Atlas
    # This is the atlas's entry in the record.
    entry: Entry
    # This is the scan's image, of which only the header is used.
    series: Any
    # These two are None if the atlas could not even be placed.
    placed: Placed | None = None
    overlay: bytes | None = None
    # This is None if the atlas is refused.
    averager: Averager | None = None
    # These are the rows of the table.
    rows: list[dict[str, Any]] = field(default_factory=list)

    @property
    def refusal(self) -> str | None:
        """The error that the user gets if the atlas is refused."""
        fault = self.entry["refusal"]
        return fault and f"The atlas {self.atlas.name} gave no table. {fault}"

    @property
    def outputs(self) -> dict[str, Path]:
        """The atlas's files, in the order of writing. The table is last, as it shows them whole."""
        keys = ["overlay"] if self.overlay else []
        if not self.refusal:
            keys += ["region_map", "region_names", "regions"]
        return {key: self.atlas.outputs[key] for key in keys}

    def finish(self, maps: Sequence[str], prob: float) -> None:
        """Make the table's rows from the sums of these maps, with intervals of this probability."""
        if self.placed and self.averager:
            labels, names, beyond, *_ = self.placed
            indices, sizes = np.unique(labels[labels != 0], return_counts=True)
            # A region's size includes any part of it outside the scan's field of view.
            sizes = sizes + np.array([beyond.get(index, 0) for index in indices.tolist()])
            self.rows = table_rows(maps, self.averager.means(), indices, sizes, names, prob)

    def write(self, key: str, path: Path) -> None:
        """Write one of the `outputs` at this path."""
        assert self.placed and self.overlay
        labels = self.placed.labels
        if key == "overlay":
            path.write_bytes(self.overlay)
        elif key == "region_map":
            kind = next(
                t for t in (np.int16, np.int32, np.int64) if (labels.astype(t) == labels).all()
            )
            image = nib.Nifti1Image(labels.astype(kind), self.series.affine, dtype=kind)
            write_image(image, self.series.header, path)
        elif key == "region_names":
            names = {row["index"]: row["name"] for row in self.rows}
            write_tsv(path, [("index", "name"), *names.items()])
        else:
            write_tsv(path, [COLUMNS, *(list(row.values()) for row in self.rows)])


def _place(own: Tabulation, placer: Placer, anatomy: Anatomy) -> str | None:
    """Place and draw an atlas, and return why it is refused, if it is."""
    own.placed = placed = placer(own.atlas)
    own.overlay = draw_overlay(placed.labels, anatomy)
    own.entry["in_mask"] = round(share_in_mask(placed, anatomy.mask), 4)
    own.entry["beyond"] = {str(index): volume for index, volume in placed.beyond.items()}
    if placed.similarity is not None:
        own.entry["similarity"] = round(placed.similarity, 4)
    return find_fault(own.atlas, placed, anatomy)


def start_tabulations(subject: Subject, fit: BayesFit, anatomy: Anatomy) -> list[Tabulation]:
    """Place and check each of a subject's atlases, and give those that pass an averager."""
    placer, tabulations = Placer(anatomy), []
    for atlas in subject.atlases:
        own = Tabulation(atlas, start_entry(atlas, subject.shared_name), anatomy.series)
        try:
            fault = _place(own, placer, anatomy)
        except Exception as error:  # Whatever goes wrong with an atlas must not cost the fit.
            fault = describe(error)
        own.entry["refusal"] = fault and subject.without_folders(fault)
        own.entry["outputs"] = {key: subject.name_of(path) for key, path in own.outputs.items()}
        if own.placed and not fault:
            own.averager = Averager(fit, atlas_weights(own.placed.labels)[1])
        tabulations.append(own)
    return tabulations
