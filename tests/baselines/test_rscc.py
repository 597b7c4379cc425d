from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier
from sklearn.preprocessing import FunctionTransformer, MinMaxScaler, StandardScaler

from botorch_crs import Space
from botorch_crs.baselines import IZ, KN, RSCC, FDHom


def select(design, winners, feasible=None, **arguments):
    """RSCC on a problem without noise, whose best arms are `winners`."""
    space = Space(3, design, feasible=feasible)

    def simulate(arm, context, rng):
        return arm == winners[space.context_index(context)]

    return RSCC(0.5, n0=2, **arguments).run(simulate, space)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(
    st.integers(0, 10**6),
    st.sampled_from([1, 3, 5]),
    st.sampled_from(
        [
            ("range", MinMaxScaler()),
            ("std", StandardScaler()),
            (None, FunctionTransformer()),
            ([2, 30], FunctionTransformer(lambda x: x / [2, 30])),
        ]
    ),
)
def test_neighbours_vote_as_in_scikit_learn(seed, neighbors, scaling):
    (scale, scaler), rng = scaling, np.random.default_rng(seed)
    design, points = np.split(rng.normal(5, [1, 100], (60, 2)), [10])
    winners, reference = rng.integers(0, 2, 10), KNeighborsClassifier(neighbors)
    own = select(design, winners, neighbors=neighbors, scale=scale)
    given_one = select(design, winners, classifier=reference, scale=scale)
    assert not hasattr(reference, "classes_")
    expected = reference.fit(scaler.fit_transform(design), winners).predict(
        scaler.transform(points)
    )
    assert own.policy(points) == given_one.policy(points) == expected.tolist()
    assert own.best == winners.tolist()


def test_a_tied_vote_goes_to_the_nearer_point():
    assert select([0.0, 1.0], [2, 1], neighbors=2).policy([0.4, 0.6]) == [2, 1]


@pytest.mark.parametrize("arguments", [{"neighbors": 3}, {"classifier": KNeighborsClassifier(3)}])
def test_the_policy_never_names_an_infeasible_arm(arguments):
    result = select([0.0, 1.0, 2.0], [0, 0, 1], [[1, 1, 0], [1, 1, 1], [1, 1, 1]], **arguments)
    assert result.policy([1.4, 1.6, 9.0]) == [0, 1, 1]


def test_one_winner_everywhere_needs_no_classifier():
    assert select([0.0, 1.0], [2, 2], classifier=LogisticRegression()).policy([5.0]) == [2]


@pytest.mark.parametrize(
    ("procedure", "alone"),
    [
        ("kn", KN(0.5)),
        ("iz", IZ(0.5)),
        (partial(IZ, h=2), IZ(0.5, h=2)),
        (partial(KN, common_random_numbers=True), KN(0.5, common_random_numbers=True)),
    ],
)
def test_the_samples_are_those_of_the_procedure(procedure, alone):
    inside, outside = (
        p.run(lambda arm, x, rng: rng.normal(arm * x), Space(3, [-0.3, 0.3]), seed=0)
        for p in (RSCC(0.5, procedure=procedure), alone)
    )
    assert inside.samples.equals(outside.samples) and inside.best == outside.best


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"neighbors": 3}, "neighbors=3"),
        ({"neighbors": 2, "classifier": LogisticRegression()}, "neighbors=2"),
        ({"classifier": LogisticRegression}, "classifier="),
        ({"procedure": FDHom}, "procedure="),
        ({"procedure": KN(1)}, "procedure="),
        ({"scale": "unit"}, "scale='unit'"),
        ({"scale": [1, 2]}, "scale="),
        ({"scale": 0}, "scale=0"),
    ],
)
def test_bad_arguments_are_named_before_any_simulation(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        RSCC(1, **arguments).run(lambda *_: pytest.fail("Simulated."), Space(2, [0.0, 1.0]))
