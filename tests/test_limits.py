"""Spaces that are too large are refused at once, and the documented sizes are the true limits."""

import re
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from builders import wave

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


def test_sizes_that_are_too_large_only_together_are_refused():
    study = crs.Study(crs.Space(1000, [0.0, 1.0]), model="independent")
    with pytest.raises(ValueError, match=r"n \* size=10,000,000,000 is too large"):
        study.ask(10**4, size=10**6)
    study.ask(90, size=10**6)
    with pytest.raises(ValueError, match=r"90,000,000 replications.*view `trials`"):
        study.trials_frame()
    with pytest.raises(ValueError, match="500,000 rows, which is too many for 1,000 arms"):
        study.result().policy.posterior(np.zeros(500_000))
    with pytest.raises(ValueError, match=r"batch_shape=\(100000,\) is too large"):
        crs.IndependentNormal(crs.Space(100, 100), batch_shape=[10**5])
    with pytest.raises(ValueError, match="size=1,000,000 is too large; give at most 600,000"):
        crs.Space.from_bounds(2, [[0] * 50, [1] * 50], size=10**6)


@pytest.mark.parametrize("model", ["gp", "shared"])
def test_a_policy_in_blocks_answers_as_at_once(model, monkeypatch):
    study = crs.Study(crs.Space(3, [0.0, 0.5, 1.0]), model=model, direction="minimize", seed=0)
    policy, contexts = study.optimize(wave, 20).policy, np.linspace(0, 1, 11)
    table, moments = policy.to_frame(contexts), policy.posterior(contexts)
    monkeypatch.setattr("botorch_crs.results.policy._NUMBERS_AT_ONCE", 10)
    pd.testing.assert_frame_equal(policy.to_frame(contexts), table)
    torch.testing.assert_close(policy.posterior(contexts), moments)
    assert policy(contexts) == table.arm.tolist()


def test_mps_is_refused_with_its_reason(tmp_path):
    space = crs.Study(crs.Space(2, 2), storage=tmp_path / "run.db").space
    for call in (partial(crs.Study, space), partial(crs.Study.load, tmp_path / "run.db"), space.to):
        with pytest.raises(ValueError, match="MPS has no float64"):
            call(device="mps")
