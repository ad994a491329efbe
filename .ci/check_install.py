"""Install the package as a user would, outside the checkout, and run the demo and the README's first example."""

import re
import subprocess
import sys
import tempfile
import venv
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def build_wheel(folder: Path) -> Path:
    """Build the wheel, and make sure that it holds only the package's code."""
    subprocess.run([sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", "-w", folder, ROOT], check=True)
    (wheel,) = folder.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        names = archive.namelist()
    strays = [name for name in names if not re.fullmatch(r"scml_sc/(.*\.py|py\.typed)|scml_sc-.*\.dist-info/.*", name)]
    if strays or "scml_sc/py.typed" not in names:
        sys.exit(f"The wheel lacks py.typed or holds strays: {strays}")
    return wheel


def try_out(requirement: str, folder: Path) -> None:
    """Install `requirement` into an empty environment in `folder`, and use it there."""
    venv.create(folder, with_pip=True)
    example = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[0]
    python = folder / "bin" / "python"
    for command in (
        [python, "-m", "pip", "install", "-q", requirement],
        [folder / "bin" / "scml-sc", "demo"],
        [python, "-c", f"import matplotlib; matplotlib.use('Agg')\n{example}"],
    ):
        subprocess.run(command, cwd=folder, check=True)
    if not all((folder / name).stat().st_size for name in ("scml_demo.h5ad", "scml_demo.png")):
        sys.exit("The demo wrote an empty file.")
    print(f"{requirement}: the demo and the example run")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        try_out(str(build_wheel(Path(name))), Path(name) / "wheel")
        try_out(f"git+{ROOT.as_uri()}", Path(name) / "git")
