"""Options that are declared once, as fields of a dataclass, and the signatures that follow."""

import dataclasses
import functools
import inspect
import re
import textwrap
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

Function = TypeVar("Function", bound=Callable)
PARAMETERS = "Parameters\n----------\n"
ENTRY = re.compile(r"(?m)^([*\w].*?)(?: : .*)?\n(?: .*\n)+")


def _unchanged(value: Any) -> Any:
    return value


class Option(NamedTuple):
    default: Any
    help: str
    check: Callable | None = None  # of the name, the value and the `limits`; returns the value
    limits: tuple = ()
    changes_result: bool = True
    # To and from what a file can hold: an array, or else what JSON can.
    to_plain: Callable = _unchanged
    from_plain: Callable = _unchanged
    annotation: str = "str"

    def read(self, name: str, value: Any) -> Any:
        if self.check is None or (value is None and self.default is None):
            return value
        return self.check(name, value, *self.limits)


def option(
    default: Any, help: str, check: Callable | None = None, *limits: Any, **more: Any
) -> Any:
    """A field of a dataclass, whose annotation is the option's type. `more` goes to `Option`."""
    declaration = Option(default, help, check, limits, **more)
    return dataclasses.field(default=default, metadata={"option": declaration})


def declared_in(holder: type) -> dict[str, Option]:
    """Its module must keep annotations as text, by ``from __future__ import annotations``."""
    return {
        field.name: field.metadata["option"]._replace(annotation=str(field.type))
        for field in dataclasses.fields(holder)
        if "option" in field.metadata
    }


def read_all(options: Mapping[str, Option], given: Mapping[str, Any]) -> dict[str, Any]:
    """Each option's checked value. One that is not `given` has its default."""
    return {name: each.read(name, given.get(name, each.default)) for name, each in options.items()}


def taking(options: Mapping[str, Option], function: Function) -> Function:
    """Give a function these keywords, after its own and in a signature that lists them all.

    It gets their values through its ``**kwargs``, which still takes other keywords too.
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


def documenting(options: Mapping[str, Option], function: Callable, doc: str | None) -> str | None:
    """Complete a numpydoc docstring with an entry for each of a method's parameters, in order.

    The entries that `doc` has stay. The rest are made from the options' help.
    """
    if not doc:  # python -OO drops it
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
