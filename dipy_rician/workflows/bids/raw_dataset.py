"""Finds the raw runs that a preprocessed scan was made from, since they still show its noise."""

from pathlib import Path

from dipy_rician.workflows.bids.names import IMAGES, entities, inherited

# A pipeline adds these to a name, so they do not tell which runs a scan was made from.
DERIVED = ("space", "desc", "res", "cohort", "part")


def raw_runs(scan: Path, root: Path) -> list[tuple[Path, Path, Path]]:
    """Return the image, bval and bvec files of each of a scan's runs in the raw dataset `root`.

    QSIPrep merges the runs of a session, and drops from the name the entities in which they differ.
    So a run belongs to the scan if it has all of the scan's entities, other than the `DERIVED`
    ones.
    """
    own = {key: value for key, value in entities(scan).items() if key not in DERIVED}
    folders = [f"{key}-{own[key]}" for key in ("sub", "ses") if key in own]
    session = root.joinpath(*folders)
    # The runs are keyed by their entities, so that one stored as .nii and .nii.gz counts once.
    runs = {}
    for image in sorted(path for end in IMAGES for path in session.glob(f"dwi/sub-*_dwi{end}")):
        theirs = entities(image)
        if theirs.get("part", "mag") == "mag" and own.items() <= theirs.items():
            bvals, bvecs = (inherited(image, root, each) for each in (".bval", ".bvec"))
            if bvals and bvecs:  # A scanner's ADC map has no gradient table.
                runs[tuple(theirs.items())] = image, bvals[-1], bvecs[-1]
    return list(runs.values())
