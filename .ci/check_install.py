"""Install the package as a user would, outside the checkout, and run the demo and the README's examples."""

import re
import subprocess
import sys
import tempfile
import venv
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
WRITE_COUNTS = """
import anndata, numpy as np
rng = np.random.default_rng(0)
anndata.AnnData(rng.poisson(rng.gamma(1, size=(4, 1000)).repeat(100, axis=0))).write_h5ad("counts.h5ad")
"""


def build_wheel(folder: Path) -> Path:
    """Build the wheel, and make sure that it holds only the package's code."""
    subprocess.run([sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", "-w", folder, ROOT], check=True)
    (wheel,) = folder.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        names = archive.namelist()
    strays = [
        name for name in names if not re.fullmatch(r"scml_sc/(.*\.(pyi?|js)|py\.typed)|scml_sc-.*\.dist-info/.*", name)
    ]
    if strays or "scml_sc/py.typed" not in names:
        sys.exit(f"The wheel lacks py.typed or holds strays: {strays}")
    return wheel


def try_out(url: str, folder: Path) -> None:
    """Install from `url` into an empty environment in `folder`, and use it there."""
    venv.create(folder, with_pip=True)
    readme = (ROOT / "README.md").read_text()
    examples = ["import matplotlib; matplotlib.use('Agg')\n", *re.findall(r"```python\n(.*?)```", readme, re.DOTALL)]
    (command_line,) = re.findall(r"^scml-sc (.*)", readme, re.MULTILINE)
    python = folder / "bin" / "python"
    for command in (
        [python, "-m", "pip", "install", "-q", url],
        [folder / "bin" / "scml-sc", "demo"],
        [python, "-c", WRITE_COUNTS + "".join(examples)],
        [folder / "bin" / "scml-sc", *command_line.split()],
        [python, "-m", "pip", "install", "-q", "scml-sc[leiden]"],  # no example needs it, but it stays installable
    ):
        subprocess.run(command, cwd=folder, check=True)
    if not all((folder / name).stat().st_size for name in ("scml_demo.h5ad", "scml_demo.png")):
        sys.exit("The demo wrote an empty file.")
    print(f"{url}: the demo and the examples run")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        try_out(build_wheel(Path(name)).as_uri(), Path(name) / "wheel")
        try_out(f"git+{ROOT.as_uri()}", Path(name) / "git")
