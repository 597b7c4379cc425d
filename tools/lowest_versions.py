"""Print the lowest version of each dependency that pyproject.toml allows, as pip's constraints.

PyTorch is left out, so that the caller can choose a build that suits the machine.
"""

import re
import tomllib
from pathlib import Path

PROJECT = Path(__file__).parents[1] / "pyproject.toml"


def main() -> None:
    for requirement in tomllib.loads(PROJECT.read_text("utf-8"))["project"]["dependencies"]:
        name, floor = re.match(r"([\w-]+)>=([\d.]+)", requirement).groups()
        if name != "torch":
            print(f"{name}=={floor}")


if __name__ == "__main__":
    main()
