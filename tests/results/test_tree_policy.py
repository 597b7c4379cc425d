"""`policy.rules()`, against brute force and against its own text."""

import pickle
import sys

import numpy as np
import pandas as pd
import pytest
from builders import numpy

import botorch_crs as crs


def exact_policy(contexts, means, **options):
    """The policy of a study that knows the `K x C` means."""
    space = crs.Space(list("abcd")[: len(means)], contexts, **options)
    study = crs.Study(space, model="independent", noise_variance=1.0)
    for arm, context in space.feasible.nonzero().tolist():
        study.add(space.arms[arm], space.contexts[context], means[arm][context])
    return study.result().policy


@pytest.mark.parametrize(
    ("cells", "question"),
    [
        ([0.11, 0.27, 0.34, 0.9], "x <= 0.3"),
        ([1, 2, 3, 4], "x <= 2"),
        (1e9 + np.array([0, 1, 3, 4]), "x <= 1000000002"),
        (
            pd.to_datetime(["2024-01-01", "2024-01-30", "2024-01-31", "2024-03-01"]),
            "x <= 2024-01-30",
        ),
        (pd.to_timedelta([1, 2, 8, 9], "min"), "x <= 0:05:00"),
        (pd.Categorical(list("zyxw"), list("zyxw"), ordered=True), "x <= 'y'"),
        (pd.period_range("2024-01", periods=4, freq="M"), "x <= 2024-02"),
        (list("pqrs"), "x is 'p' or 'q'"),
    ],
)
def test_a_rule_speaks_in_the_users_column(cells, question):
    rules = exact_policy(
        contexts := pd.DataFrame({"x": cells}), [[1, 1, 0, 0], [0, 0, 1, 1]]
    ).rules()
    assert str(rules).splitlines()[:2] == [f"if {question}: 'a'", "else: 'b'"]
    assert rules(contexts) == list("aabb") and rules.expected_loss == 0


@pytest.mark.parametrize("seed", range(5))
def test_the_expected_loss_is_exact_and_one_question_is_nearly_the_best_one(seed):
    rng = np.random.default_rng(seed)
    points, weights = rng.random((60, 2)), rng.dirichlet(np.ones(60))
    means = rng.normal(size=(3, 2)) @ (points - 0.5).T
    policy = exact_policy(points, means, weights=weights)
    loss = (means.max(axis=0) - means) * weights
    splits = (column <= limit for column in points.T for limit in column)
    least = min(loss[:, yes].sum(1).min() + loss[:, ~yes].sum(1).min() for yes in splits)
    shallow, deep = policy.rules(1), policy.rules(4)
    assert shallow.expected_loss == pytest.approx(
        loss[numpy(shallow.indices(points)), range(60)].sum()
    )
    assert (
        least - 1e-12 <= shallow.expected_loss <= least + 0.1 * (loss.sum(1).min() - least) + 1e-12
    )
    assert deep.expected_loss <= shallow.expected_loss


def test_the_text_is_the_policy_for_a_population():
    rng = np.random.default_rng(0)
    customers = pd.DataFrame(
        {"region": rng.choice(["n", "s", "w"], 400), "age": rng.uniform(20, 80, 400)}
    )

    def simulate(arm, customer, rng):
        return arm * ((customer.age - 50) / 10 if customer.region == "s" else -1) + rng.normal(
            0, 0.05
        )

    study = crs.Study(crs.Space.from_population([0, 1], customers, size=24), seed=0)
    rules = pickle.loads(pickle.dumps(study.optimize(simulate, 100).policy.rules(max_depth=2)))
    *lines, footer = (
        str(rules).replace(" is ", " == ").replace(" or ", " or region == ").splitlines()
    )
    code = "\n".join(
        line[:-1] + f"arm = {line[-1]}" if line[-1] in "01" else line for line in lines
    )

    def by_the_text(row):
        exec(code, row)
        return row["arm"]

    assert rules(customers) == list(map(by_the_text, customers.to_dict("records")))
    assert np.mean(rules(customers) == (customers.region == "s") & (customers.age > 50)) > 0.97
    assert f"{rules.expected_loss:.3g}" in footer


def test_an_infeasible_arm_is_never_chosen():
    feasible = [[1, 1, 0, 1, 1], [1, 1, 1, 1, 1]]
    rules = exact_policy([0.0, 1, 2, 3, 4], [[5] * 5, [0] * 5], feasible=feasible).rules(1)
    assert rules([0, 1, 2, 3, 4]) == list("aabaa") and "infeasible" in str(rules)


def test_a_missing_extra_and_a_bad_depth_are_named(monkeypatch):
    policy = exact_policy(["x", "y"], [[1, 1]])
    assert str(policy.rules()).startswith("'a'\n")
    with pytest.raises(ValueError, match="max_depth=0"):
        policy.rules(0)
    monkeypatch.setitem(sys.modules, "sklearn.tree", None)
    with pytest.raises(ImportError, match=r"\.\[rules\]"):
        policy.rules()
