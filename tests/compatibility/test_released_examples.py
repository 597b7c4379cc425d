"""The examples of the released README and docs still run, and print what they did."""

import doctest
import math
import runpy
import tempfile

import pandas as pd
import pytest
import torch
from released_cases import FOLDERS, cells, recorded

import botorch_crs as crs


def first_released(examples_in):
    """Each `(release, name, example)`, but for those that an earlier release has word for word."""
    seen = []
    for release, folder in FOLDERS.items():
        for name, example in examples_in(folder):
            if example not in seen:
                seen.append(example)
                yield release, name, example


def pages_in(folder):
    return [(x.stem.removeprefix("page_"), cells(x)) for x in sorted(folder.glob("page_*.txt"))]


def sessions_in(folder):
    return [(name, code.strip()) for name, code in cells(folder / "api_examples.txt")]


def scripts():
    """Each page without its slow examples, and if it has any, whole."""
    for release, page, examples in first_released(pages_in):
        quick = [code for title, code in examples if title != "slow"]
        if quick:
            yield pytest.param(quick, id=f"{release}-{page}")
        if len(quick) < len(examples):
            whole = [code for _, code in examples]
            yield pytest.param(whole, id=f"{release}-{page}-whole", marks=pytest.mark.slow)


@pytest.mark.parametrize("examples", list(scripts()))
def test_the_examples_of_a_released_page_run(examples, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    script = tmp_path / "examples.py"
    script.write_text("\n".join(examples), "utf-8")
    with torch.random.fork_rng():  # BoTorch's optimisers draw from the global generator.
        assert runpy.run_path(str(script), run_name="__main__")["crs"] is crs


SESSIONS = {(release, name): code for release, name, code in first_released(sessions_in)}


@pytest.mark.parametrize(("release", "name"), SESSIONS)
def test_an_example_of_the_released_api_page_prints_what_it_did(release, name):
    names = {"math": math, "pd": pd, "torch": torch}
    exports = recorded("api", release)["exports"]
    for module in (crs, crs.baselines, crs.problems, crs.benchmark):
        names |= {each: getattr(module, each) for each in exports[module.__name__]}
    example = doctest.DocTestParser().get_doctest(SESSIONS[release, name], names, name, None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert attempted and not failed
