"""Renders the messages of findings from their templates, which are in messages.toml."""

import enum
import functools
import importlib.resources
import tomllib
from typing import Any

from dipy_rician.support.wording import name_numbers, percent


class Reader(enum.Enum):
    """Who reads a message, which decides how its options are spelt."""

    LIBRARY = enum.auto()
    COMMAND = enum.auto()
    BIDS_APP = enum.auto()

    def option(self, name: str, value: object = "") -> str:
        """Spell an option as ``prior="weak"`` or as ``--prior weak``, or its name alone."""
        text = f"{value:.5g}" if isinstance(value, float) else str(value)
        if self is not Reader.LIBRARY:
            return f"--{name} {text.lower()}".strip()
        if not text:
            return name
        return f'{name}="{text}"' if isinstance(value, str) else f"{name}={text}"


def _change(factor: float) -> str:
    """Describe a factor as a change, such as "up by 3%"."""
    return f"{'up' if factor > 1 else 'down'} by {percent(abs(factor - 1))}"


@functools.cache
def _templates() -> Any:
    """Return the Jinja environment, in which each message is named "kind.cause"."""
    import jinja2  # A fit with nothing to say does not wait for this import.

    text = importlib.resources.files(__package__).joinpath("messages.toml").read_text("utf-8")
    sources = {
        f"{kind}.{cause}": source
        for kind, causes in tomllib.loads(text).items()
        for cause, source in causes.items()
    }
    templates = jinja2.Environment(
        loader=jinja2.DictLoader(sources), undefined=jinja2.StrictUndefined, cache_size=-1
    )
    templates.filters |= {
        "change": _change,
        "number": lambda value, form=".5g": format(value, form),
        "numbered": lambda numbers, noun: name_numbers(noun, numbers),
        "percent": percent,
        "volumes": lambda numbers: f"{name_numbers('volume', numbers)} (counting from 0)",
    }
    return templates


def render(
    kind: str, cause: str, level: str, details: dict[str, Any], reader: Reader = Reader.LIBRARY
) -> str:
    """Return the message as one line of plain text."""
    text = (
        _templates()
        .get_template(f"{kind}.{cause}")
        .render(
            details,
            repaired=level == "ok",
            option=reader.option,
            in_python=reader is Reader.LIBRARY,
            in_bids_app=reader is Reader.BIDS_APP,
        )
    )
    return " ".join(text.split())
