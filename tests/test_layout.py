"""Imports run one way, in the order that doc/development.md shows."""

import ast
import importlib
import re
from pathlib import Path

import pytest

from dipy_rician.signals.registry import MODELS

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "dipy_rician"
# For each folder: its parts, each of which may import only those before it.
ORDERS = {
    "": "support kernels signals priors findings inputs noise plan options sampling survey raw "
    "results diagnostics posterior unshrunk verdict fit model models study comparison load "
    "regions tracking viz workflows",
    "workflows": "messages files options atlases subject cohort bids commands",
}


def imported_names(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import, which this test cannot follow"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def parts_of(folder):
    found = {}
    for path in folder.rglob("*.py"):
        found.setdefault(path.relative_to(folder).parts[0].removesuffix(".py"), []).append(path)
    del found["__init__"]
    return found


@pytest.mark.parametrize("folder", ORDERS)
def test_no_part_imports_a_later_one(folder):
    order, parts = ORDERS[folder].split(), parts_of(PACKAGE / folder)
    assert set(parts) == set(order)
    prefix = ".".join(["dipy_rician", *Path(folder).parts, ""])
    upward = [
        f"{path.relative_to(PACKAGE)} imports {name}"
        for rank, part in enumerate(order)
        for path in parts[part]
        for name in imported_names(path)
        if name.startswith(prefix)
        and name.removeprefix(prefix).split(".")[0] not in order[: rank + 1]
    ]
    assert not upward


def texts_in(path):
    """All strings in the code, and all attributes that it reads."""
    nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
    strings = {n.value for n in nodes if isinstance(n, ast.Constant) and isinstance(n.value, str)}
    return strings | {n.attr for n in nodes if isinstance(n, ast.Attribute)}


@pytest.mark.parametrize(
    "model", [each for each in MODELS.values() if each.signal_type.own_scalars]
)
def test_no_file_outside_the_models_names_a_model_or_its_maps(model):
    signal = model.signal_type
    names = {signal.name, model.__name__, model.command.name, model.command.label}
    names |= {each.name for each in signal.own_scalars} | {each.key for each in signal.own_arrays}
    names.discard("f")  # NumPy calls its floats so.
    naming = {
        path.relative_to(PACKAGE).as_posix()
        for path in PACKAGE.rglob("*.py")
        if names & texts_in(path) or any(model.__module__ in name for name in imported_names(path))
    }
    # A model may build on another, as free water does on kurtosis.
    outside = {path for path in naming if not path.startswith("models/")}
    assert outside <= {"__init__.py", "workflows/__init__.py"}
    assert model.__module__.removeprefix("dipy_rician.").replace(".", "/") + ".py" in naming


def test_the_manual_shows_the_same_order():
    page = (ROOT / "doc" / "development.md").read_text("utf-8")
    assert re.findall(r"(?m)^  (\w+)(?:/|\.py) ", page) == ORDERS[""].split()


def test_every_name_of_the_api_page_imports():
    page = (ROOT / "doc" / "api.md").read_text("utf-8")
    rows = re.findall(r"(?m)^\| `(dipy_rician[\w.]*)`[^|]*\|(.*)\|$", page)
    assert len(rows) >= 5
    for module, names in rows:
        for name in re.findall(r"`(\w+)`", names):
            assert hasattr(importlib.import_module(module), name), f"{module}.{name}"
