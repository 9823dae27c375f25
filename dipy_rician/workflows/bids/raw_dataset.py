"""The raw dataset that a derivative was made from, and a scan's runs in it."""

from pathlib import Path

from dipy_rician.workflows.bids.names import IMAGES, entities, inherited

# A pipeline adds these to a name, so they do not tell which runs a scan was made from.
DERIVED = ("space", "desc", "res", "cohort", "part")


def raw_runs(scan: Path, root: Path) -> list[tuple[Path, Path, Path]]:
    """Return the image and the tables of each run whose name agrees with the scan's.

    QSIPrep merges the runs of a session, and drops from the name whatever they differ in.
    """
    own = {key: value for key, value in entities(scan).items() if key not in DERIVED}
    folders = [f"{key}-{own[key]}" for key in ("sub", "ses") if key in own]
    runs = {}
    for image in sorted(
        p for e in IMAGES for p in root.joinpath(*folders).glob(f"dwi/sub-*_dwi{e}")
    ):
        theirs = entities(image)
        if theirs.get("part", "mag") == "mag" and own.items() <= theirs.items():
            bvals, bvecs = (inherited(image, root, each) for each in (".bval", ".bvec"))
            if bvals and bvecs:  # A scanner's map of the ADC has none.
                runs[tuple(theirs.items())] = image, bvals[-1], bvecs[-1]
    return list(runs.values())
