"""The `Atlas`, which holds the paths of one atlas's inputs and outputs for one scan."""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from dipy_rician.support.declarations import Option
from dipy_rician.workflows.files.region_names import find_names

# These are the keys of the files that an atlas may be read from.
ATLAS_INPUTS = ("labels", "label_names", "template", "transform")
# Each atlas has these outputs, with the default name and the help of each one's flag --out_<key>.
ATLAS_OUTPUTS = {
    "regions": Option("regions.tsv", "The means over the regions of the labels."),
    "region_map": Option("region_map.nii.gz", "The labels on the scan's grid."),
    "region_names": Option("region_map.tsv", "The names of those labels."),
    "overlay": Option("region_map.png", "A picture of the regions over the FA."),
}
# This matches an image's extension, with that of any compression.
EXTENSION = re.compile(r"(\.\w+)?\.(gz|bz2)$|\.\w+$")
# An atlas reaches the scan by its header alone, by a pipeline's transform, or by the registration
# of an FA template.
Route = Literal["header", "transform", "template"]


def _entity(path: Path, *keys: str) -> str | None:
    """Return the value of the first of these BIDS entities that a file's name has."""
    found = (re.search(rf"(?:^|_){key}-([^_.]+)", path.name) for key in keys)
    return next((match[1] for match in found if match), None)


def name_of_atlas(path: Path) -> str:
    """Return the name of the atlas in a file: its entity atlas- or seg-, or else its stem."""
    return _entity(path, "atlas", "seg") or EXTENSION.sub("", path.name)


def space_of(path: Path) -> str | None:
    """Return the space that a file's name gives, as QSIPrep spells it, such as "MNIInfant+2"."""
    space, cohort = _entity(path, "tpl", "space"), _entity(path, "cohort")
    return f"{space}+{cohort}" if space and cohort else space


def template_space_of(path: Path) -> str | None:
    """Return the space that a file's name gives, if that is a template's and not a subject's."""
    space = space_of(path)
    return space if space and (_entity(path, "tpl") or space.upper().startswith("MNI")) else None


def is_of_one_subject(path: Path) -> bool:
    """Tell whether a file's name says whose it is."""
    return _entity(path, "sub") is not None


@dataclass(frozen=True)
class Atlas:
    """An atlas that one scan is to be averaged over."""

    name: str
    # The keys are among `ATLAS_INPUTS`. "label_names" is there only if the user gave that flag.
    inputs: dict[str, Path]
    # The keys are those of `ATLAS_OUTPUTS`.
    outputs: dict[str, Path] = field(default_factory=dict)
    # This is the value of --atlas_check.
    is_checked: bool = True
    # This names the atlas's space, if that is known and is not the scan's.
    space: str | None = None
    # Whether the atlas was found by its name among the subject's own files in a BIDS dataset.
    in_dataset: bool = False
    # The outputs with these keys exist and are up to date, so they are not written again.
    kept: tuple[str, ...] = ()
    # If a fit is replaced, its other atlases are carried over to the new one. Their inputs are then
    # the labels that were written for the earlier fit, and this is their entry in its record.
    carried: dict[str, Any] | None = None

    @property
    def route(self) -> Route:
        if "template" in self.inputs:
            return "template"
        return "transform" if "transform" in self.inputs else "header"

    @property
    def names_table(self) -> Path | None:
        """The table of the regions' names: the one that was given, or else one near the atlas."""
        return self.inputs.get("label_names") or find_names(self.inputs["labels"])

    @property
    def files_read(self) -> list[Path]:
        """The files that must not be overwritten. Those of a carried atlas are our own outputs."""
        return [] if self.carried else [*self.inputs.values(), *filter(None, [self.names_table])]

    def absolute(self) -> "Atlas":
        """Return a copy with absolute paths, for a worker that has another working directory."""
        return replace(
            self,
            inputs={key: path.absolute() for key, path in self.inputs.items()},
            outputs={key: path.absolute() for key, path in self.outputs.items()},
        )
