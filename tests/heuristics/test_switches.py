"""Every heuristic has a problem, a test and a row in the docs, and its switch leaves no trace."""

import re
from pathlib import Path

import pytest

from benchmarks.heuristics import HEURISTICS, NEEDS, switched_off
from benchmarks.heuristics.heuristic import Heuristic
from benchmarks.report import DOCS
from benchmarks.scoreboard_problems import PROBLEMS
from botorch_crs.models.noise import covariance, shrinkage


def test_every_heuristic_has_a_problem_and_every_problem_a_heuristic():
    assert {heuristic.problem for heuristic in HEURISTICS.values()} | set(PROBLEMS) == set(NEEDS)


def test_every_heuristic_has_a_test_that_fails_without_it():
    tests = "".join(path.read_text("utf-8") for path in Path(__file__).parent.glob("test_*.py"))
    assert set(re.findall(r'^@guards\("(.+)"\)$', tests, re.MULTILINE)) == set(HEURISTICS)


def test_the_table_in_the_docs_has_every_heuristic():
    table = (DOCS / "methods.md").read_text("utf-8").split("<!-- heuristics -->")[1]
    rows = table.split("<!-- /heuristics -->")[0].strip().splitlines()[2:]
    assert [row.split(" | ")[0].removeprefix("| ") for row in rows] == list(HEURISTICS)


def register(monkeypatch, **replacements):
    patches = {f"{shrinkage.__name__}.{name}": new for name, new in replacements.items()}
    monkeypatch.setitem(HEURISTICS, "new", Heuristic("new", "nothing", patches, "equal noise"))


def test_a_missing_target_is_an_error_that_leaves_no_patch(monkeypatch):
    register(monkeypatch, _without_agreement=None, _renamed=None)
    with pytest.raises(AttributeError, match="_renamed"), switched_off(["new"]):
        pass
    assert shrinkage._without_agreement is not None


def test_a_patch_reaches_the_modules_that_imported_its_target(monkeypatch):
    original = shrinkage.moderated
    register(monkeypatch, moderated=min)
    with switched_off(["new"]):
        assert shrinkage.moderated is covariance.moderated is min
    assert shrinkage.moderated is covariance.moderated is original
