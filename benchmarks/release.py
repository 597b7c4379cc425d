"""`replicate` as release 0.1 ran it. Each table is kept in build/, since it never changes."""

import hashlib
import io
import json
import os
import subprocess
import sys
import tarfile
from pathlib import Path
from typing import Any

import pandas as pd

COMMIT = "3ad2735"
ROOT = Path(__file__).resolve().parent.parent
FOLDER = ROOT / "build" / "release"


def as_released(problem: str, **arguments: Any) -> pd.DataFrame:
    """The table for one of `families.PROBLEMS`, indexed by its counts of samples."""
    request = json.dumps([problem, arguments], sort_keys=True)
    path = FOLDER / f"{hashlib.sha256(request.encode()).hexdigest()[:16]}.csv"
    if not (FOLDER / "botorch_crs").exists():
        archive = subprocess.check_output(["git", "archive", COMMIT, "botorch_crs"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(FOLDER, filter="data")
    if not path.exists():
        environment = os.environ | {"PYTHONPATH": str(FOLDER)}
        path.write_bytes(
            subprocess.check_output([sys.executable, __file__, request], env=environment)
        )
    return pd.read_csv(path).set_index("samples", drop=False)


if __name__ == "__main__":
    from families import PROBLEMS

    import botorch_crs as crs

    assert Path(crs.__file__).is_relative_to(FOLDER)
    name, options = json.loads(sys.argv[1])
    crs.benchmark.replicate(PROBLEMS[name](), **options).to_csv(sys.stdout, index=False)
