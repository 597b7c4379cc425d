"""Execute the tutorials in a scratch folder, and write their outputs back."""

import argparse
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

TUTORIALS = Path(__file__).parents[1] / "tutorials"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "notebooks", nargs="*", type=Path, default=sorted(TUTORIALS.glob("*.ipynb"))
    )
    parser.add_argument("--check", action="store_true", help="leave the files as they are")
    options = parser.parse_args()
    for path in options.notebooks:
        notebook, start = nbformat.read(path, as_version=4), time.monotonic()
        with tempfile.TemporaryDirectory() as folder:
            NotebookClient(notebook, timeout=900, record_timing=False).execute(cwd=folder)
        if not options.check:
            nbformat.write(notebook, path)
        print(f"{path.name}: ran in {time.monotonic() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main()
