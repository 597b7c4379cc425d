"""Outcomes and selections as the columns of a result's tables."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from statistics import fmean

import torch
from torch import Tensor

from botorch_crs._utils.frames import free_names
from botorch_crs.goals.goal import Goal
from botorch_crs.goals.judging import NO_ARM, at_places
from botorch_crs.observations.log import Event
from botorch_crs.observations.outcomes import UNNAMED, by_name
from botorch_crs.space.labels import Label
from botorch_crs.space.space import Space

_OWN_COLUMNS = (
    "context",
    "arm",
    "top",
    "mean",
    "runner_up",
    "gap",
    "samples",
    "own_samples",
    "p_met",
    "pcs",
)
_GUARANTEE_COLUMNS = ("guaranteed", "guaranteed_delta")


def outcome_columns(goal: Goal, means: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """An outcome that has the name of one of the tables' own columns gets `outcome_`."""
    if goal.target == UNNAMED:  # The column `mean` has it.
        means = {name: own for name, own in means.items() if name != UNNAMED}
    names = free_names(list(means), "outcome", _OWN_COLUMNS + _GUARANTEE_COLUMNS)
    return dict(zip(names, means.values(), strict=True))


def of_chosen(grid: Tensor, top: Tensor) -> Tensor:
    """The entries of a `... x K x C` grid for the first place of `top`; NaN where it is empty."""
    first = top[..., :1, :]
    return at_places(grid, first).where(first != NO_ARM, torch.nan)[..., 0, :]


def top_labels(space: Space, top: Tensor) -> list[list[Label]]:
    """For each context, the arms of an `m x C` selection."""
    return [[space.arm_at(arm) for arm in arms if arm != NO_ARM] for arms in top.T.tolist()]


def sample_means(
    finished: Iterable[Event], names: Sequence[str], arms: Tensor
) -> dict[str, Tensor]:
    """Of one arm in each context, `C` for each outcome; NaN where it has no value."""
    chosen = arms.tolist()
    samples: defaultdict[tuple[str, int], list[float]] = defaultdict(list)
    for trial in finished:
        if not trial.is_outside and trial.arm == chosen[trial.context]:
            for name, values in by_name(trial.values).items():
                samples[name, trial.context] += [x for x in values if not math.isnan(x)]
    means = {
        name: [fmean(samples[name, context] or [math.nan]) for context in range(len(chosen))]
        for name in names
    }
    return {name: arms.new_tensor(own, dtype=torch.float64) for name, own in means.items()}
