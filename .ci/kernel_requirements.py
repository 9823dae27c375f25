"""Print what the Makefile's KERNEL_TESTS need, so that pip can install it without a build."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for_tests = *project["optional-dependencies"]["arviz"], "pytest", "hypothesis"
print(*project["dependencies"], *for_tests, sep="\n")
