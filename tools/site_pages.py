"""An MkDocs hook that makes the README the site's first page."""

import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[1]


def on_files(files, config):
    text = (ROOT / "README.md").read_text("utf-8")
    # What is outside docs/ is not on the site, so its link becomes its path.
    text = re.sub(r"\[([^]]*)\]\((?!docs/|http|#)([^)]*)\)", r"\1 (`\2`)", text)
    files.append(File.generated(config, "index.md", content=text.replace("](docs/", "](")))
    return files
