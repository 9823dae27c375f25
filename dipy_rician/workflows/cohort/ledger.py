"""Writes a study's tables and pages, without replacing anything that a user made or edited.

A hidden file in their folder, the ledger, holds the SHA-256 digest of each file as it was written.
A file that has another digest may be the user's work. It is replaced only under --force, and is
then kept under another name.
"""

import contextlib
import hashlib
import itertools
import json
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from dipy_rician.support.atomic import clear_parts, write_text
from dipy_rician.support.text_files import read_json
from dipy_rician.support.wording import list_some
from dipy_rician.workflows.messages import logger, taking_turns

LEDGER_FILE = ".dipy_rician.json"
BACKUP_SUFFIX = ".old"
# The files of version 0.3 begin with one of these. That version kept no ledger, so its files are
# replaced without --force, but are backed up in case they were edited.
VERSION_0_3_BEGINNINGS = (
    b"participant_id\tsession_id\tindex\tname\tmap\tmean\tstd\tlow\thigh\tvoxels\tmodel\t",
    b"participant_id\tsession_id\tscan\tmodel\tverdict\tfindings\t",
    b"subject\tindex\tname\tmap\tmean\tstd\tlow\thigh\tvoxels\n",
    b"subject\tverdict\tfindings\treport\n",
    b"# Methods\n\nThe scans ",
    b'<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n<meta name="viewport" '
    b'content="width=device-width, initial-scale=1">\n<title>Rician fits of /',
)


class Ledger:
    """The record of what was written in one folder. If it is damaged, it counts as empty."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        # For each file's name, these are the digests that show it to be ours.
        self._digests: dict[str, list[str]] = {}
        # tables.py keeps each cohort's subjects here, by the name of its table of verdicts.
        self.cohorts: dict[str, Any] = {}
        with contextlib.suppress(OSError, ValueError, LookupError, TypeError, AttributeError):
            content = read_json(folder / LEDGER_FILE)
            self._digests = {name: list(each) for name, each in content["files"].items()}
            self.cohorts = dict(content["cohorts"])

    def _digest(self, name: str) -> str | None:
        """Return the digest of a file as it is now, or None if there is no such file."""
        if not (self.folder / name).is_file():
            return None
        with (self.folder / name).open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()

    def _may_be_the_users(self, name: str) -> bool:
        """Tell whether a file exists, and differs from what the ledger says was written."""
        return self._digest(name) not in (None, *self._digests.get(name, []))

    def _is_from_version_0_3(self, name: str) -> bool:
        with (self.folder / name).open("rb") as file:
            return name not in self._digests and file.read(256).startswith(VERSION_0_3_BEGINNINGS)

    def check(self, names: Iterable[str]) -> None:
        """Raise an error if any of these files exists and is not as an earlier run wrote it."""
        for name in names:
            if self._may_be_the_users(name) and not self._is_from_version_0_3(name):
                raise FileExistsError(
                    f"{self.folder / name} is not as dipy_rician wrote it, so it was left as it "
                    f"is. Move it, or give --force, which keeps it as {name}{BACKUP_SUFFIX}."
                )

    def _back_up(self, path: Path) -> Path:
        """Rename a file by adding ".old", or ".old1" and so on if that name is taken."""
        names = (Path(f"{path}{BACKUP_SUFFIX}{n or ''}") for n in itertools.count())
        return path.rename(next(name for name in names if not name.exists()))

    def _save(self) -> None:
        content = {"files": self._digests, "cohorts": self.cohorts}
        write_text(self.folder / LEDGER_FILE, json.dumps(content, indent=1) + "\n")

    def write(self, texts: dict[str, str], force: bool, derived: re.Pattern | None = None) -> None:
        """Write each text under its name in the folder.

        A file that may be the user's is an error, or with `force` is backed up first. `derived`
        matches the names of files that are only true of the texts that they were written with. If
        an earlier run wrote such a file and this one does not, it is renamed as a backup.
        """
        earlier = filter(derived.fullmatch, self._digests) if derived else ()
        stale = [name for name in earlier if name not in texts and (self.folder / name).is_file()]
        if not force:
            self.check([*texts, *stale])
        for name in stale:
            self._back_up(self.folder / name)
            del self._digests[name]
        if stale:
            logger.warning(
                f"This run does not write {list_some(stale)}. The files of the earlier run may be "
                f"out of date, so {BACKUP_SUFFIX} was added to their names."
            )
        for name, text in texts.items():
            new = hashlib.sha256(text.encode("utf-8", "backslashreplace")).hexdigest()
            if self._may_be_the_users(name) and self._digest(name) != new:
                kept = self._back_up(self.folder / name)
                logger.info(f"The earlier {Path(name).name} is kept as {kept}")
            # Both versions are listed before either changes, in case this run is killed.
            self._digests[name] = [*filter(None, [self._digest(name)]), new]
        self._save()
        for name, text in texts.items():
            (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
            write_text(self.folder / name, text)


@contextlib.contextmanager
def open_ledger(folder: Path) -> Iterator[Ledger]:
    """Lock a folder's tables against other runs, and yield its ledger."""
    folder.mkdir(parents=True, exist_ok=True)
    with taking_turns(folder / "tables", "write the tables"):
        clear_parts(folder)
        yield Ledger(folder)
