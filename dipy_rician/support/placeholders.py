"""Names that stand for a file whose content is not there."""

from pathlib import Path

# How the stand-ins of git-annex and of Git LFS begin.
POINTERS = (b"/annex/objects/", b"version https://git-lfs")
FETCH = "fetch its content with datalad get, git annex get or git lfs pull"


def require_content(path: Path) -> None:
    if path.is_symlink() and not path.exists():
        raise FileNotFoundError(
            f"{path} is a link to {path.readlink()}, which is missing. Mount that disk or mend "
            f"the link; in a versioned data set, {FETCH}."
        )
    if path.is_file():
        with path.open("rb") as file:
            if file.read(64).startswith(POINTERS):
                raise FileNotFoundError(f"{path} is only a pointer to the file: {FETCH}.")
