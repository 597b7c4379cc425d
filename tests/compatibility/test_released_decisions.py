"""The published rules decide as released, and a seed gives the run that it gave."""

import pytest
from released_cases import (
    BASELINES,
    DECISIONS,
    STUDY_SEEDS,
    baseline_run,
    decisions,
    recorded,
    trial_seeds,
)


@pytest.mark.parametrize("case", DECISIONS)
def test_a_rule_decides_as_released(case):
    assert decisions(case) == recorded("decisions")[case]


@pytest.mark.parametrize("seed", STUDY_SEEDS)
def test_trials_get_the_released_seeds(seed):
    assert trial_seeds(seed) == recorded("seeds")[str(seed)]


@pytest.mark.parametrize("case", BASELINES)
def test_a_baseline_runs_as_released(case):
    found, released = baseline_run(case), recorded("baselines")[case]
    assert found.pop("h") == pytest.approx(released.pop("h"), rel=1e-6)
    assert found.pop("mean") == pytest.approx(released.pop("mean"), rel=1e-9)
    assert found == released
