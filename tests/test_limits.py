"""Spaces that are too large are refused at once, and the documented sizes are the true limits."""

import re
from pathlib import Path
from types import SimpleNamespace

import pytest

import botorch_crs as crs
from botorch_crs._utils.limits import MEMORY_LIMIT
from botorch_crs.study.registry import MODELS


@pytest.mark.parametrize(
    ("model", "arms", "contexts", "instead"),
    [
        ("gp", 100, 20_000, "independent"),
        (crs.SharedGP, 100, 1000, '"gp"'),
        ("independent", 5000, 5000, "fewer"),
    ],
)
def test_a_large_space_is_refused_with_its_memory_and_a_remedy(model, arms, contexts, instead):
    with pytest.raises(ValueError, match=rf"about [\d,.]+ GB of memory.*{instead}"):
        crs.Study(crs.Space(arms, range(contexts)), model=model)


def test_a_space_too_large_to_hold_is_refused():
    with pytest.raises(ValueError, match=r"100,000 arms x 100,000 contexts.*149\.0 GB"):
        crs.Space(100_000, 100_000)


def test_the_documented_limits_are_the_true_ones():
    page = (Path(__file__).parents[1] / "docs" / "performance.md").read_text("utf-8")
    rows = re.findall(
        r'^\| `"([\w-]+)"`([a-z, ]*) \| ([\d,]+) \| ([\d,]+) \| ([\d,]+) \|', page, re.MULTILINE
    )
    assert {row[0] for row in rows} == set(MODELS)
    for name, variant, *largest in rows:
        for arms, text in zip((10, 100, 1000), largest, strict=True):
            contexts = int(text.replace(",", ""))
            spaces = (
                SimpleNamespace(shape=(arms, c), has_metric="categories" not in variant)
                for c in (contexts, contexts + 1)
            )
            fits, beyond = (
                8 * MODELS[name].numbers_needed(space, paired="paired" in variant)
                for space in spaces
            )
            assert fits <= MEMORY_LIMIT < beyond
