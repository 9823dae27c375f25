"""Print pip constraints that pin each of the users' dependencies to its declared lowest version."""

import re
import sys
import tomllib
from pathlib import Path

OUR_TOOLS = ("test", "dev")
# Their lowest versions have no wheels for later Pythons, so these stand in.
FOR_PYTHON_3_13 = {"numpy": "2.1.0", "matplotlib": "3.9.2"}

if sys.version_info >= (3, 14):
    sys.exit("The lowest versions have no wheels for this Python. Give make PYTHON=python3.11.")
project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = [each for name, each in project["optional-dependencies"].items() if name not in OUR_TOOLS]
for requirement in sum(extras, project["dependencies"]):
    if floor := re.fullmatch(r"([\w-]+)(?:\[.*\])?>=([\d.]+)", requirement):
        name, version = floor.groups()
        if sys.version_info >= (3, 13):
            version = FOR_PYTHON_3_13.get(name, version)
        print(f"{name}=={version}")
