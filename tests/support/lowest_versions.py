"""Prints each dependency at the lowest version that pyproject.toml permits, for pip."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
for requirement in (*project["dependencies"], *project["optional-dependencies"]["abci"]):
    print(requirement.partition(",")[0].replace(">=", "=="))
