"""What every procedure must do, and the two-stage procedures' formulas."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from botorch_crs import Space
from botorch_crs.baselines import IZ, KN, RSCC, FDHet, FDHom, SamplingError

every_procedure = pytest.mark.parametrize("kind", [IZ, KN, FDHom, FDHet, RSCC])
SLOPES = {"down": -3.0, ("flat", 0): 0.0, 7: 3.0}
SPACE = Space(list(SLOPES), [-2.0, -1.0, 1.0, 2.0])


def simulate(arm, context, rng, size=None):
    return rng.normal(SLOPES[arm] * context, 1, size)


def test_a_simulator_that_lacks_an_argument_is_refused_as_in_a_study():
    with pytest.raises(TypeError, match=r"called with \(arm, context, rng, size\)"):
        IZ(delta=1.0).run(lambda arm, context, rng: 0.0, SPACE, vectorized=True)


@every_procedure
@pytest.mark.parametrize(
    ("direction", "left", "right"), [("maximize", "down", 7), ("minimize", 7, "down")]
)
def test_the_table_and_the_policy(kind, direction, left, right):
    result = kind(delta=0.5, n0=10).run(simulate, SPACE, direction=direction, seed=0)
    assert result.best == result.policy(SPACE.contexts) == [left, left, right, right]
    assert result.policy([-1.5, 30.0]) == [left, right] and result.policy([]) == []
    frame = result.to_frame()
    assert frame["runner_up"].tolist() == [("flat", 0)] * 4
    assert frame["samples"].sum() == len(result.samples)
    truth = np.outer(list(SLOPES.values()), SPACE.contexts)
    assert result.mean.numpy() == pytest.approx(truth, abs=1.2)
    assert result.h == kind(delta=0.5, n0=10).critical_constant(SPACE)
    assert pickle.loads(pickle.dumps(result)).policy([-1.5]) == [left]


@every_procedure
def test_a_seed_fixes_the_run_whether_or_not_it_is_vectorized(kind):
    first = kind(0.5).run(simulate, SPACE)
    again = kind(0.5).run(simulate, SPACE, seed=first.seed, vectorized=True)
    assert first.counts.equal(again.counts) and first.mean.equal(again.mean)
    assert not first.mean.equal(kind(0.5).run(simulate, SPACE).mean)
    assert first.samples["value"].is_unique


@every_procedure
@pytest.mark.parametrize("means", [[0.1], [0.1, 0.7, 0.7], [0.0, 0.0]])
def test_one_arm_zero_variance_and_ties_end_after_the_first_stage(kind, means):
    result = kind(0.01, n0=3).run(lambda arm, *_: means[arm], Space(len(means), [0.0, 1.0, 3.0]))
    assert result.best == result.policy([0.0, 1.0, 3.0]) == [np.argmax(means)] * 3
    assert (result.counts == 3).all()


@every_procedure
@pytest.mark.parametrize(("unit", "origin"), [(1e-12, 0), (1, 1e9), (1e100, 0)])
def test_the_outcomes_units_change_nothing(kind, unit, origin):
    plain = kind(0.5).run(simulate, SPACE, seed=0, vectorized=True)
    moved = kind(0.5 * unit).run(
        lambda *arguments: simulate(*arguments) * unit + origin, SPACE, seed=0, vectorized=True
    )
    assert plain.counts.equal(moved.counts) and plain.best == moved.best


@pytest.mark.parametrize("kind", [IZ, KN, RSCC])
def test_categories_with_arms_of_their_own(kind):
    space = Space.from_arms_by_context({"x": [1, 2], "y": [2, 3, 4], "z": [1]})
    result = kind(0.5).run(lambda arm, _, rng: rng.normal(-arm), space, seed=0)
    assert result.best == [1, 2, 1] and result.policy(["y", "x"]) == [2, 1]
    assert (result.counts > 0).equal(space.feasible) and result.mean.isnan().equal(~space.feasible)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([IZ, FDHom, FDHet]), st.integers(2, 6))
def test_two_stage_procedures_follow_their_formulas(seed, kind, n0):
    design = np.random.default_rng(seed).normal(size=(5, 2))
    result = kind(0.7, n0=n0, h=2.0).run(
        lambda arm, x, rng: rng.normal(arm * x[0] ** 2, 1 + abs(x[1])), Space(2, design), seed=seed
    )
    matrix = np.column_stack([np.ones(5), design])
    for arm, rows in result.samples.groupby("arm"):
        values = [rows["value"][rows["context_0"] == x].to_numpy() for x in design[:, 0]]
        first, means = np.array([v[:n0] for v in values]), [v.mean() for v in values]
        variances = first.var(axis=1, ddof=1)
        if kind is FDHom:
            squares = np.linalg.lstsq(matrix.repeat(n0, axis=0), first.ravel())[1][0]
            variances = [squares / (5 * n0 - 3)] * 5
        sizes = [max(n0, math.ceil(2.0**2 * variance / 0.7**2)) for variance in variances]
        assert result.counts[arm].tolist() == [len(v) for v in values] == sizes
        if kind is not IZ:
            coefficients = np.linalg.lstsq(matrix, means)[0]
            assert result.policy.coefficients[arm].numpy() == pytest.approx(coefficients)
            means = matrix @ coefficients
        assert result.mean[arm].numpy() == pytest.approx(means)


@pytest.mark.parametrize("kind", [IZ, FDHom, FDHet])
def test_max_samples_names_the_number_needed_and_keeps_the_first_stage(kind):
    needed = int(kind(0.3, n0=5).run(simulate, SPACE, seed=0).counts.sum())
    with pytest.raises(SamplingError, match=f"needs {needed} samples") as caught:
        kind(0.3, n0=5).run(simulate, SPACE, seed=0, max_samples=needed - 1)
    error = pickle.loads(pickle.dumps(caught.value))
    assert (error.needed, len(error.samples)) == (needed, 60)
    assert kind(0.3, n0=5).run(simulate, SPACE, seed=0, max_samples=needed).counts.sum() == needed


def test_impossible_sizes_are_refused_before_they_are_drawn():
    with pytest.raises(SamplingError, match="at least 240") as caught:
        IZ(1).run(simulate, SPACE, max_samples=100)
    assert caught.value.samples.empty
    with pytest.raises(SamplingError, match="larger delta"):
        IZ(1e-12).run(simulate, SPACE)


def test_a_long_second_stage_comes_in_blocks_that_do_not_repeat():
    result = IZ(0.01).run(simulate, Space([7, "down"], [0.0]), seed=0, vectorized=True)
    assert result.counts.min() > 2**14 and result.samples["value"].is_unique


@every_procedure
@pytest.mark.parametrize(
    ("bad", "raised", "message", "kept"),
    [
        (lambda: math.nan, SamplingError, "NaN for arm 'down' in context -1.0", 26),
        (lambda: -math.inf, SamplingError, "-inf for arm", 26),
        (lambda: "3", TypeError, "simulate's value='3'", 25),
        (lambda: 1 / 0, ZeroDivisionError, "25 samples drawn", 25),
    ],
)
def test_a_failure_keeps_every_sample_drawn(kind, bad, raised, message, kept):
    good = list(range(25, 0, -1))
    with pytest.raises(raised, match=message) as caught:
        kind(1).run(lambda *_: good.pop() if good else bad(), SPACE)
    samples = caught.value.samples
    assert len(samples) == kept and samples["value"][:25].tolist() == list(range(1, 26))
    assert samples["context"].tolist() == [-2.0] * 20 + [-1.0] * (kept - 20)


def test_a_vectorized_simulator_is_checked_and_may_reuse_its_buffer():
    with pytest.raises(ValueError, match=r"shape \(\) for size=20"):
        IZ(1).run(lambda *_: 1.0, SPACE, vectorized=True)
    with pytest.raises(SamplingError, match="NaN"):
        IZ(1).run(lambda *_: [0.0] * 19 + [math.nan], SPACE, vectorized=True)
    buffer = torch.zeros(20, 1, device="cpu")
    result = IZ(1).run(lambda arm, *_: buffer.fill_(arm), Space(3, 1), vectorized=True)
    assert result.mean[:, 0].tolist() == [0, 1, 2]


def test_a_simulator_may_spawn_generators_and_read_named_features():
    def spawning(arm, context, rng):
        return rng.spawn(1)[0].normal(arm * context["rate"], 0.1)

    result = IZ(1).run(spawning, Space(2, pd.DataFrame({"rate": [-1.0, 1.0]})), seed=0)
    assert result.best == [0, 1] and result.samples["value"].is_unique
    assert list(result.samples) == ["rate", "arm", "value"]


def test_progress_is_shown_on_request(capsys):
    IZ(1).run(simulate, SPACE, seed=0)
    assert not capsys.readouterr().err
    IZ(1).run(simulate, SPACE, seed=0, progress=True)
    assert "100%" in capsys.readouterr().err


@every_procedure
@pytest.mark.parametrize(
    "wrong",
    [{"delta": 0}, {"delta": math.nan}, {"alpha": 0}, {"alpha": 0.7}, {"n0": 1}, {"h": -1}],
    ids=str,
)
def test_bad_arguments_are_named(kind, wrong):
    [(name, value)] = wrong.items()
    with pytest.raises(ValueError, match=f"{name}={value}"):
        kind(**{"delta": 1, **wrong}).run(simulate, SPACE)


@pytest.mark.parametrize("kind", [FDHom, FDHet])
@pytest.mark.parametrize(
    ("space", "arguments", "message"),
    [
        (Space(2, [[0, 0], [1, 2], [2, 4]]), {"h": 2}, "rank-deficient"),
        (Space(2, [[0, 0.1], [1, 0.1], [2, 0.1]]), {}, "rank 2, not 3"),
        (Space(2, [1.0]), {}, "rank 1, not 2"),
        (Space(2, ["a", "b"]), {}, "categories"),
        (Space(2, [0.0, 1.0], feasible=[[1, 1], [1, 0]]), {}, "feasible"),
        (SPACE, {"covariates": stats.norm(), "criterion": "worst"}, "bounded"),
        (SPACE, {"covariates": [stats.norm()] * 2}, "covariates has shape"),
        (SPACE, {"covariates": []}, "covariates is empty"),
        (SPACE, {"criterion": "min"}, "criterion='min'"),
    ],
)
def test_linear_procedures_refuse_before_they_simulate(kind, space, arguments, message):
    with pytest.raises(ValueError, match=message):
        kind(1, **arguments).run(lambda *_: pytest.fail("The simulator was called."), space)
