"""Print a pip constraint that pins each dependency in pyproject.toml to its lower bound."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for requirement in sorted({*project["dependencies"], *sum(project["optional-dependencies"].values(), [])}):  # noqa: RUF017
    if bound := re.fullmatch(r"([\w-]+)(?:\[.*\])?>=([\d.]+)(?:;.*)?", requirement):
        print(f"{bound[1]}=={bound[2]}")
