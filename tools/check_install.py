"""Install into a clean environment outside the checkout, and run the README's example."""

import argparse
import re
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
DATA_IS_SHIPPED = """
from importlib import resources
assert resources.files("botorch_crs").joinpath("py.typed").is_file()
assert crs.problems.TTTSCKnownVariance().space.shape == (10, 10)
"""


def check(source: str, torch: str) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder, target = Path(name), f"git+{ROOT.as_uri()}"
        if source == "wheel":
            build = [sys.executable, "-m", "build", "--outdir", folder, ROOT]
            subprocess.run(build, check=True, stdout=subprocess.DEVNULL)
            target = str(next(folder.glob("*.whl")))
        venv.create(folder / "env", with_pip=True)
        python = folder / "env" / "bin" / "python"
        subprocess.run(
            [python, "-m", "pip", "install", "--quiet", "--no-compile", torch, target], check=True
        )
        example = re.findall(
            r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL
        )[0]
        subprocess.run([python, "-I", "-c", example + DATA_IS_SHIPPED], check=True, cwd=folder)
    print(f"Installed from {source}, and ran the README's example.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--source", choices=["wheel", "git"], default="wheel")
    parser.add_argument("--torch", default="torch", help="the requirement for PyTorch")
    options = parser.parse_args()
    check(options.source, options.torch)
