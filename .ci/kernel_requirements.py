"""Print what the Makefile's KERNEL_TESTS need, so that pip can install it without a build."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
print(*project["dependencies"], *project["optional-dependencies"]["arviz"], "pytest", sep="\n")
