"""Tools to declare an option once, and derive its keyword, its check and its help from that.

An option is a field of a dataclass that is made with `option`. `declared_in` collects such fields,
`with_keywords` adds them to a function's signature, and `complete_docstring` to its docstring.
"""

import dataclasses
import functools
import inspect
import re
import textwrap
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

Function = TypeVar("Function", bound=Callable)
PARAMETERS = "Parameters\n----------\n"
# This matches one parameter in a numpydoc list: the line with its name, and the indented text.
ENTRY = re.compile(r"(?m)^([*\w].*?)(?: : .*)?\n(?: .*\n)+")


def _unchanged(value: Any) -> Any:
    return value


class Option(NamedTuple):
    """The declaration of one option."""

    default: Any
    help: str
    # This is called as check(name, value, *limits). It returns the value to use, or raises.
    check: Callable | None = None
    limits: tuple = ()
    # Whether the option can change a fit's numbers. A checkpoint is valid only while those options
    # stay the same.
    changes_result: bool = True
    # These convert a value to and from what a file can hold, which is an array or a JSON value.
    to_plain: Callable = _unchanged
    from_plain: Callable = _unchanged
    # The option's type, as it is written in the source.
    annotation: str = "str"

    def read(self, name: str, value: Any) -> Any:
        """Return the checked value. None needs no check if it is the default."""
        if self.check is None or (value is None and self.default is None):
            return value
        return self.check(name, value, *self.limits)


def option(
    default: Any, help: str, check: Callable | None = None, *limits: Any, **more: Any
) -> Any:
    """Declare an option as a dataclass field. `more` sets further fields of its `Option`."""
    declaration = Option(default, help, check, limits, **more)
    return dataclasses.field(default=default, metadata={"option": declaration})


def declared_in(holder: type) -> dict[str, Option]:
    """Return the options that a dataclass declares, by their names.

    Its module needs ``from __future__ import annotations``, which keeps their types as text.
    """
    return {
        field.name: field.metadata["option"]._replace(annotation=str(field.type))
        for field in dataclasses.fields(holder)
        if "option" in field.metadata
    }


def read_all(options: Mapping[str, Option], given: Mapping[str, Any]) -> dict[str, Any]:
    """Return each option's checked value, or its default if it is not `given`."""
    return {name: each.read(name, given.get(name, each.default)) for name, each in options.items()}


def with_keywords(options: Mapping[str, Option], function: Function) -> Function:
    """Wrap a function so that its signature lists the options as keywords, after its own.

    The function must end with ``**kwargs``. Through that it receives every option, with defaults
    filled in, and any other keywords.
    """
    own = inspect.signature(function)
    *named, rest = own.parameters.values()
    named += [
        inspect.Parameter(name, rest.KEYWORD_ONLY, default=each.default, annotation=each.annotation)
        for name, each in options.items()
        if name not in own.parameters
    ]
    signature = own.replace(parameters=[*named, rest])

    @functools.wraps(function)
    def with_defaults(*args: Any, **kwargs: Any) -> Any:
        call = signature.bind(*args, **kwargs)
        call.apply_defaults()
        return function(*call.args, **call.kwargs)

    with_defaults.__signature__ = signature  # type: ignore[attr-defined]
    return with_defaults  # type: ignore[return-value]


def describe_parameter(name: str, kind: str, text: str) -> str:
    """Return one entry of a numpydoc list of parameters."""
    lines = textwrap.wrap(text, 88, break_on_hyphens=False)
    return f"{name} : {kind}\n" + "".join(f"    {line}\n" for line in lines)


def complete_docstring(
    options: Mapping[str, Option], function: Callable, doc: str | None
) -> str | None:
    """Complete a numpydoc docstring with an entry for each of a method's parameters, in order.

    The entries that `doc` already has are kept. The rest are made from the options' help.
    """
    if not doc:  # python -OO removes docstrings.
        return None
    summary, _, rest = (inspect.cleandoc(doc) + "\n").partition(PARAMETERS)
    own, blank, later = rest.partition("\n\n")
    entries = {entry[1].lstrip("*"): entry[0] for entry in ENTRY.finditer(own.rstrip() + "\n")}
    text = ""
    for name in list(inspect.signature(function).parameters)[1:]:
        if name in entries:
            text += entries[name]
            continue
        kind = options[name].annotation.replace(" |", " or")
        text += describe_parameter(name, f"{kind}, optional", options[name].help)
    return summary + PARAMETERS + text + blank[1:] + later
