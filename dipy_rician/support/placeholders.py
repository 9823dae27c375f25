"""A check for files whose content has not been fetched, as in DataLad and Git LFS data sets."""

from pathlib import Path

# The pointer files of git-annex and of Git LFS begin with these bytes.
POINTERS = (b"/annex/objects/", b"version https://git-lfs")
FETCH = "fetch its content with datalad get, git annex get or git lfs pull"


def require_content(path: Path) -> None:
    """Raise a FileNotFoundError with advice if the path is a broken link or a pointer file."""
    if path.is_symlink() and not path.exists():
        raise FileNotFoundError(
            f"{path} is a link to {path.readlink()}, which is missing. Mount that disk or repair "
            f"the link; in a versioned data set, {FETCH}."
        )
    if path.is_file():
        with path.open("rb") as file:
            if file.read(64).startswith(POINTERS):
                raise FileNotFoundError(f"{path} is only a pointer to the file: {FETCH}.")
