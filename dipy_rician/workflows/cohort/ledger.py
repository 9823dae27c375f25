"""Writing a study's tables and pages, without replacing anything that a user made or edited.

A hidden file in their folder, the ledger, holds a digest of each as it was written.
"""

import contextlib
import hashlib
import itertools
import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from dipy_rician.support.atomic import clear_parts, write_text
from dipy_rician.support.text_files import read_json
from dipy_rician.workflows.messages import logger, taking_turns

NAME = ".dipy_rician.json"
SET_ASIDE = ".old"
# How the files of version 0.3 begin. It kept no ledger, so they may have been edited since.
RELEASED = (
    b"participant_id\tsession_id\tindex\tname\tmap\tmean\tstd\tlow\thigh\tvoxels\tmodel\t",
    b"participant_id\tsession_id\tscan\tmodel\tverdict\tfindings\t",
    b"subject\tindex\tname\tmap\tmean\tstd\tlow\thigh\tvoxels\n",
    b"subject\tverdict\tfindings\treport\n",
    b"# Methods\n\nThe scans ",
    b'<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n<meta name="viewport" '
    b'content="width=device-width, initial-scale=1">\n<title>Rician fits of /',
)


class Ledger:
    """What was written in one folder. A damaged ledger vouches for nothing."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._digests: dict[str, list[str]] = {}
        self.cohorts: dict[str, Any] = {}  # The subjects of each table of verdicts.
        with contextlib.suppress(OSError, ValueError, LookupError, TypeError, AttributeError):
            content = read_json(folder / NAME)
            self._digests = {name: list(each) for name, each in content["files"].items()}
            self.cohorts = dict(content["cohorts"])

    def _digest(self, name: str) -> str | None:
        if not (self.folder / name).is_file():
            return None
        with (self.folder / name).open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()

    def _may_be_the_users(self, name: str) -> bool:
        return self._digest(name) not in (None, *self._digests.get(name, []))

    def _is_of_the_release(self, name: str) -> bool:
        with (self.folder / name).open("rb") as file:
            return name not in self._digests and file.read(256).startswith(RELEASED)

    def check(self, names: Iterable[str]) -> None:
        """Refuse to replace a file, unless it is as an earlier run wrote it."""
        for name in names:
            if self._may_be_the_users(name) and not self._is_of_the_release(name):
                raise FileExistsError(
                    f"{self.folder / name} is not as dipy_rician wrote it, so it was left as it "
                    f"is. Move it, or give --force, which keeps it as {name}{SET_ASIDE}."
                )

    def _set_aside(self, path: Path) -> None:
        names = (Path(f"{path}{SET_ASIDE}{n or ''}") for n in itertools.count())
        kept = path.rename(next(name for name in names if not name.exists()))
        logger.info(f"The earlier {path.name} is kept as {kept}")

    def _save(self) -> None:
        content = {"files": self._digests, "cohorts": self.cohorts}
        write_text(self.folder / NAME, json.dumps(content, indent=1) + "\n")

    def write(self, texts: dict[str, str], force: bool) -> None:
        """Write these files. Whatever may be the user's is refused, or kept under another name."""
        if not force:
            self.check(texts)
        for name, text in texts.items():
            new = hashlib.sha256(text.encode("utf-8", "backslashreplace")).hexdigest()
            if self._may_be_the_users(name) and self._digest(name) != new:
                self._set_aside(self.folder / name)
            # Both versions are listed before either changes, in case this run is killed.
            self._digests[name] = [*filter(None, [self._digest(name)]), new]
        self._save()
        for name, text in texts.items():
            (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
            write_text(self.folder / name, text)


@contextlib.contextmanager
def open_ledger(folder: Path) -> Iterator[Ledger]:
    """Hold a folder's ledger for this run alone."""
    folder.mkdir(parents=True, exist_ok=True)
    with taking_turns(folder / "tables", "write the tables"):
        clear_parts(folder)
        yield Ledger(folder)
