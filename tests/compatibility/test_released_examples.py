"""The examples of the released README and docs still run, and print what they did."""

import doctest
import math
import re
import runpy
import tempfile

import pytest
import torch
from released_cases import RECORDED, recorded

import botorch_crs as crs


def cells(path):
    """The `(title, code)` of each example in a file."""
    parts = re.split(r"^# %% ?(.*)\n", path.read_text("utf-8"), flags=re.MULTILINE)
    return list(zip(parts[1::2], parts[2::2], strict=True))


def scripts():
    """Each page without its slow examples, and if it has any, whole."""
    for page in ["readme", "studies", "botorch", "likelihoods", "baselines", "long_runs"]:
        examples = cells(RECORDED / f"page_{page}.txt")
        quick = [code for title, code in examples if title != "slow"]
        yield pytest.param(quick, id=page)
        if len(quick) < len(examples):
            whole = [code for _, code in examples]
            yield pytest.param(whole, id=f"{page}-whole", marks=pytest.mark.slow)


@pytest.mark.parametrize("examples", list(scripts()))
def test_the_examples_of_a_released_page_run(examples, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    script = tmp_path / "examples.py"
    script.write_text("\n".join(examples), "utf-8")
    with torch.random.fork_rng():  # BoTorch's optimisers draw from the global generator.
        assert runpy.run_path(str(script), run_name="__main__")["crs"] is crs


API_EXAMPLES = dict(cells(RECORDED / "api_examples.txt"))


@pytest.mark.parametrize("name", API_EXAMPLES)
def test_an_example_of_the_released_api_page_prints_what_it_did(name):
    names, exports = {"math": math}, recorded("api")["exports"]
    for module in (crs, crs.baselines, crs.problems, crs.benchmark):
        names |= {each: getattr(module, each) for each in exports[module.__name__]}
    example = doctest.DocTestParser().get_doctest(API_EXAMPLES[name], names, name, None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert attempted and not failed
