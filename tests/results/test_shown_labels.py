"""Different labels never look alike, in print or in a picture."""

import html
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

import botorch_crs as crs
from botorch_crs.space.texts import label_texts


class Anonymous:
    pass


PAIRS = {
    "prices": [149.99, 150.0],
    "computed": [1 / 3, 1 / 3 + 1e-6],
    "large": [123456789.0, 123456788.0],
    "a number and its text": [1, "1"],
    "spaces": ["a b", "a  b"],
    "padding": ["a", "a "],
    "accents": ["Z\u00fcrich", "Zu\u0308rich"],
    "tuples": [("a", 0.123451), ("a", 0.123452)],
    "dicts": [dict.fromkeys("abcdef", 1) | {"lr": lr} for lr in (0.1, 0.01)],
    "long": [f"{'x' * 90}{letter}{'y' * 90}" for letter in "AB"],
    "objects": [Anonymous(), Anonymous()],
}


def look(text):
    return " ".join(text.split())


def crossed(space):
    """A result in which arm j is the best in context j."""
    study = crs.Study(space, model="independent")
    for arm, context in np.ndindex(2, 2):
        study.add(space.arms[arm], space.context_at(context), [arm == context] * 2)
    return study.result()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("labels", PAIRS.values(), ids=PAIRS)
def test_two_labels_differ_wherever_they_are_shown(labels):
    result = crossed(crs.Space(labels, labels))
    first, second = label_texts(labels)
    assert look(first) != look(second)
    assert look(f"{first} {first} 1 {second}") in look(repr(result))
    for shown in (result, result.space):
        cells = list(map(html.unescape, re.findall("<td>(.*?)</td>", shown._repr_html_())))
        assert look(first) in map(look, cells) and look(second) in map(look, cells)
    yes, no, _ = str(result.policy.rules()).splitlines()
    assert look(yes).split(": ", 1)[1] != look(no).split(": ", 1)[1]

    ax = crs.plot.allocation(result, ax=Figure().subplots())
    legend = crs.plot.posterior(result, ax=Figure().subplots()).get_legend()
    for texts in (ax.get_xticklabels(), ax.get_yticklabels(), legend.get_texts()):
        assert {text.get_text() for text in texts} == {first, second}


def test_a_number_is_shown_as_it_was_typed_and_a_computed_one_briefly():
    labels = [149.99, 12345.678, 0.1 + 0.2, 2.0, 1e-7, np.pi, 1e5 * np.pi]
    assert label_texts(labels) == ["149.99", "12345.678", "0.3", "2", "1e-07", "3.142", "314159"]


def test_the_cells_of_tables_are_told_apart():
    table = pd.DataFrame({"kind": "a", "price": [149.99, 150.0]})
    assert look(repr(crossed(crs.Space(table, table)))).count("a 149.99 a 149.99") == 1


cells = st.floats(allow_nan=False) | st.integers() | st.text("1 .#'a\u00a0\u200b", max_size=4)


@given(st.lists(cells | st.tuples(cells, cells), unique=True, max_size=12), st.booleans())
def test_any_labels_get_texts_of_their_own(labels, quoted):
    texts = label_texts(labels * 2, quoted=quoted)
    assert len(set(map(look, texts))) == len(labels) and texts[: len(labels)] * 2 == texts


@pytest.mark.parametrize("model", ["independent", "gp"])
def test_a_result_says_how_much_of_the_initial_design_is_missing(model):
    study = crs.Study(crs.Space(2, [0.0, 1.0]), model=model, seed=0)
    for told, trial in enumerate(study.ask(8)):
        assert f"initial design still lacks {8 - told} sample" in repr(study.result())
        study.tell(trial, told)
    assert "initial design" not in repr(study.result())


def test_rules_for_as_many_arms_as_contexts_come_without_a_warning(recwarn):
    space = crs.Space(24, np.arange(24.0))
    study = crs.Study(space, model="independent", noise_variance=1e-6, initial=1)
    policy = study.optimize(lambda arm, x, rng: -abs(arm - x), 24**2).policy
    assert policy.rules(max_depth=8)(space.contexts) == space.arms
    assert not [warning for warning in recwarn if warning.category is UserWarning]
