"""Writing measured tables into the docs."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path

DOCS = Path(__file__).resolve().parent.parent / "docs"


def with_error(value: float, error: float, digits: int = 3) -> str:
    """A figure and its standard error."""
    return f"{value:,.{digits}f} ± {error:,.{digits}f}"


def markdown(rows: Iterable[Mapping[str, object]]) -> str:
    """A Markdown table with a column per key."""
    rows = list(rows)
    columns = list(dict.fromkeys(key for row in rows for key in row))
    lines = [columns, ["---"] * len(columns), *([row.get(c, "") for c in columns] for row in rows)]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(page: str, block: str, text: str) -> None:
    """Print `text`, and put it between `<!-- block -->` and `<!-- /block -->` in docs/`page`."""
    print(f"\n{block}\n{text}\n", flush=True)
    path = DOCS / page
    start, end = f"<!-- {block} -->", f"<!-- /{block} -->"
    pattern = re.compile(f"{re.escape(start)}.*?{re.escape(end)}", re.DOTALL)
    updated, found = pattern.subn(lambda _: f"{start}\n{text}\n{end}", path.read_text("utf-8"))
    if found != 1:
        raise ValueError(f"{path} needs the markers {start} and {end} exactly once.")
    path.write_text(updated, "utf-8")
