"""Readers of text and JSON files, with one encoding and with limits on size."""

import json
from pathlib import Path
from typing import Any

from dipy_rician.support.placeholders import require_content

MEGABYTE = 2**20
# The limit on a text file, in bytes. It allows for the participants.tsv of the largest studies, and
# such a file is parsed in about a second.
LARGEST_TEXT = 16 * MEGABYTE
# The limit on a table of numbers, which takes longer to parse. It allows for the directions of
# 20,000 volumes.
LARGEST_NUMBERS = 2 * MEGABYTE


def too_large(path: Path, limit: int, remedy: str) -> ValueError:
    """Make the error for a file that has more than `limit` bytes."""
    return ValueError(f"{path} is too large: the limit is {limit // MEGABYTE} MB. {remedy}")


def read_text(path: Path, remedy: str = "", limit: int = LARGEST_TEXT) -> str:
    """Return the text of a UTF-8 file of up to `limit` bytes, without any byte-order mark.

    If the file is too large or is not such text, the error ends with the advice in `remedy`.
    """
    require_content(path)
    with path.open("rb") as file:
        content = file.read(limit + 1)
    if len(content) > limit:
        raise too_large(path, limit, remedy or "Check that it is the right file.")
    try:
        text = content.decode("utf-8-sig")
        # UTF-16 without a byte-order mark decodes too, but with a zero beside each character.
        if "\0" not in text.rstrip("\0"):
            return text
    except UnicodeDecodeError:
        pass
    raise ValueError(f"{path} is not text in UTF-8. Save it as UTF-8. {remedy}".strip())


def read_json(path: Path) -> dict[str, Any]:
    """Read a JSON object, or raise a ValueError that names the file."""
    text = read_text(path)
    try:
        content = json.loads(text)
    except json.JSONDecodeError as error:
        raise ValueError(f"{path}, line {error.lineno}: this is not valid JSON. Fix it.") from None
    except (ValueError, RecursionError):
        raise ValueError(f"{path} is nested too deeply, or a number is too long. Fix it.") from None
    if not isinstance(content, dict):
        raise ValueError(f"{path} is not a JSON object. Fix it.")
    return content
