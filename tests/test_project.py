"""The docs' examples run, the API page is whole, and imports follow the layers."""

import ast
import difflib
import json
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

import botorch_crs as crs

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = [
    {"_utils"},
    {"space"},
    {"observations"},
    {"beliefs"},
    {"goals"},
    {"models"},
    {"results"},
    {"acquisition"},
    {"study", "baselines"},
    {"problems", "plot"},
    {"benchmark"},
]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page)], ids=lambda page: page.name
)
def test_the_examples_of_a_page_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    script = tmp_path / "examples.py"
    script.write_text("\n".join(examples(page)), "utf-8")
    names = runpy.run_path(str(script), run_name="__main__")
    assert any(not name.startswith("__") for name in names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_no_table_is_empty(page):
    text = page.read_text("utf-8")
    for target, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor and linked.name != "api.md":  # Building the site checks those.
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
    assert not re.findall(r"<!-- (\S+) -->\s*<!-- /", text)


def test_the_second_tutorial_changes_at_most_five_lines_of_a_qlognei_loop():
    notebook = json.loads((ROOT / "tutorials" / "2_existing_botorch_loop.ipynb").read_text("utf-8"))
    before, after = (
        x["source"] for x in notebook["cells"] if "while len(X)" in "".join(x["source"])
    )
    assert "qLogNoisyExpectedImprovement" in "".join(before) and "crs" not in "".join(before)
    edits = difflib.SequenceMatcher(None, before, after).get_opcodes()
    assert 0 < sum(max(j - i, m - k) for kind, i, j, k, m in edits if kind != "equal") <= 5


def test_the_api_page_lists_what_is_exported():
    modules = crs, crs.baselines, crs.benchmark, crs.plot, crs.problems
    exported = {f"{module.__name__}.{name}" for module in modules for name in module.__all__}
    listed = re.findall(r"^::: (.*)", (ROOT / "docs" / "api.md").read_text("utf-8"), re.MULTILINE)
    assert set(listed) == exported - {module.__name__ for module in modules}


def test_imports_point_down_and_name_nothing_private():
    level = {name: height for height, names in enumerate(LAYERS) for name in names}
    for path in (ROOT / "botorch_crs").rglob("*.py"):
        own = path.relative_to(ROOT / "botorch_crs").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if not isinstance(node, ast.ImportFrom) or own == "__init__":
                continue
            for alias in node.names:
                parts = [*node.module.split("."), alias.name]
                private = [part for part in parts if part.startswith("_")]
                assert private in ([], ["_utils"]), (path, parts)
                if parts[0] == "botorch_crs" and parts[1] != own:
                    assert level[parts[1]] < level[own], (path, parts)


def test_no_two_files_share_a_name():
    names = [path.name for path in (ROOT / "botorch_crs").rglob("[a-z]*.py")]
    assert sorted(names) == sorted(set(names))


def test_a_study_loads_nothing_slow_and_the_rest_comes_on_first_use():
    script = """
import sys
import botorch

by_botorch = set(sys.modules)
import botorch_crs as crs

crs.Study(crs.Space(2, [0.0, 1.0])).ask()
slow = "baselines", "benchmark", "plot", "problems", "acquisition.constructors"
loaded = set(sys.modules) - by_botorch
assert not {"scipy.stats", "jax", *(f"botorch_crs.{name}" for name in slow)} & loaded
assert all(getattr(crs, name) for name in crs.__all__) and set(crs.__all__) <= set(dir(crs))
"""
    subprocess.run([sys.executable, "-c", script], check=True)
