"""Bad input gets an error that names it, and changes nothing."""

import functools

import numpy as np
import pandas as pd
import pytest
from builders import pairs_of
from gpytorch.kernels import RBFKernel

import botorch_crs as crs

SPACE = crs.Space(["small", "large"], [0.5, 1.5, 2.5], feasible=[[1, 1, 0], [1, 1, 1]])


def simulate(arm, context, rng):
    return len(arm) * context + rng.normal()


def frame(**changes):
    return pd.DataFrame(
        {"arm": ["small", "large"], "context": [0.5, 1.5], "value": [1.0, 2.0]} | changes
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((["a", "a"], 2), "arms has the duplicate 'a'"),
        ((2, [1, 1.0]), "contexts has the duplicate 1.0"),
        ((2, [[0, 1], [0, 1]]), "duplicate"),
        ((2, [0.0, np.nan]), r"contexts\[1\]=nan"),
        ((2, ["a", None]), r"contexts\[1\]=None"),
        ((2, [0.0, np.inf]), "contexts contains inf"),
        ((2, [[0, 1], [2]]), "ragged"),
        ((2, np.zeros((1, 2, 2))), "contexts"),
        ((0, 2), "arms=0"),
        (([], 2), "arms is empty"),
        (("abc", 2), "arms='abc' is not a sequence"),
        (({"a", "b"}, 2), "not a sequence"),
        ((2, 2, [1, -1]), "weights=.*negative"),
        ((2, 2, [0, 0]), "weights=.*positive"),
        ((2, 2, [1, 1, 1]), r"weights has shape \(3,\)"),
        ((2, 3, None, np.ones((3, 2))), r"shape \(2, 3\)"),
        ((2, ["x", "y"], None, [[1, 0], [1, 0]]), "context 'y' with no feasible arm"),
    ],
)
def test_a_bad_space(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        crs.Space(*arguments)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"acquisition": "ocba"}, "Did you mean 'c-ocba'"),
        ({"model": "GP"}, "Did you mean 'gp'"),
        ({"model": crs.PerArmGP(SPACE)}, "not an instance"),
        ({"acquisition": print}, "subclass of botorch_crs.Rule"),
        ({"direction": "minimise"}, "Did you mean 'minimize'"),
        ({"noise_variance": -1}, "noise_variance contains -1"),
        ({"noise_variance": [1, 2, 3]}, r"noise_variance has shape \(3,\)"),
        ({"initial": 1.5}, "initial=1.5"),
        ({"initial": 10**9}, "initial=.*at most 2,000,000"),
        ({"delta": -0.1}, "delta=-0.1"),
        ({"delta": np.nan}, "delta=nan"),
        (
            {"model": functools.partial(crs.PerArmGP, maximize=False)},
            "give the study a `direction`",
        ),
        ({"seed": "x"}, "seed='x'"),
        (
            {"model": functools.partial(crs.PerArmGP, kernel=RBFKernel(ard_num_dims=3))},
            "ard_num_dims",
        ),
        ({"model": functools.partial(crs.PerArmGP, kernel="rbf")}, "kernel='rbf'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        crs.Study(SPACE, **options)


def test_a_gp_on_categories_names_what_to_use():
    with pytest.raises(ValueError, match="independent"):
        crs.Study(crs.Space(2, ["a", "b"]), model="gp")


def started():
    study = crs.Study(SPACE, seed=0)
    study.tell(study.ask(2)[0], 1.0)
    return study


@pytest.fixture(scope="module")
def untouched():
    """A started study's trials, and then its means and pairs once it has gone on."""
    study = started()
    return study.trials_frame(), study.optimize(simulate, 12).mean, pairs_of(study)


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda s: s.tell(1, np.inf), "value=inf"),
        (lambda s: s.tell(1, "3.5"), "value='3.5' is not numeric"),
        (lambda s: s.tell(1, None), "value=None"),
        (lambda s: s.tell(1, 1j), "not numeric"),
        (lambda s: s.tell(1, [1.0, 2.0]), "2 elements"),
        (lambda s: s.tell(0, 1.0), "already told"),
        (lambda s: s.tell(7, 1.0), "never asked"),
        (lambda s: s.tell(-1, 1.0), "trial=-1"),
        (lambda s: s.tell(crs.Study(SPACE, seed=9).ask(2)[1], 1.0), "another study"),
        (lambda s: s.ask(0), "n=0"),
        (lambda s: s.ask(10**9), "n=1,000,000,000 .*at most 1,000,000"),
        (lambda s: s.optimize(simulate, 10**12), "budget=.*at most 100,000,000"),
        (lambda s: s.optimize(simulate, 10**400, timeout=1), "budget=.*at most"),
        (lambda s: s.optimize(simulate, 50, batch_size=10**9), "batch_size=.*at most"),
        (lambda s: s.optimize(simulate, 50, n_jobs=10**6), "n_jobs=.*at most 1,024"),
        (lambda s: s.add("lrage", 0.5, 1.0), "Unknown arm 'lrage'.*nearest is 'large'"),
        (lambda s: s.add("small", np.nan, 1.0), "nan in column 'context'.*fill it in"),
        (lambda s: s.add("small", "1.5", 1.0), "Unknown context '1.5'"),
        (lambda s: s.add("small", [0.5, 1.5], 1.0), "context"),
        (lambda s: s.add("small", 2.5, 1.0), "not feasible"),
        (lambda s: s.add("small", 0.5, [1.0, -np.inf]), "value=-inf"),
        (lambda s: s.add("small", 0.5, np.ones((2, 2))), r"shape \(2, 2\)"),
        (lambda s: s.add_frame(frame(value=[1.0, "x"])), "Row 1.*value='x'"),
        (lambda s: s.add_frame(frame(arm=["small", "huge"])), "Row 1.*Unknown arm"),
        (lambda s: s.add_frame(frame(), value="vaule"), "nearest is 'value'"),
        (lambda s: s.optimize(simulate, 5), "budget=5 is below the 8"),
        (lambda s: s.optimize(None, 50), "simulate=None"),
        (lambda s: s.optimize(simulate, 50, batch_size=0), "batch_size=0"),
        (lambda s: s.optimize(simulate, 50, target_pcs=95), "target_pcs=95"),
        (lambda s: s.optimize(lambda *_: "oops", 50), "'oops' is not numeric"),
        (lambda s: s.result().policy([[1.0, 2.0]]), "1 feature"),
        (lambda s: s.result().policy([np.nan]), "contains nan"),
    ],
)
def test_misuse_leaves_the_study_as_it_was(misuse, message, untouched):
    study, (trials, mean, pairs) = started(), untouched
    with pytest.raises((ValueError, TypeError), match=message):
        misuse(study)
    pd.testing.assert_frame_equal(study.trials_frame(), trials)
    assert study.optimize(simulate, 12).mean.equal(mean)
    assert pairs_of(study) == pairs
