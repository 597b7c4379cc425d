"""A study's space and goal at its stages: a change of either as an event, and back."""

import json
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import NamedTuple

from botorch_crs._utils.checks import brief, warn
from botorch_crs.goals.goal import Goal
from botorch_crs.models import GridModel
from botorch_crs.observations.log import CHANGES, EXTENDED, GOAL, Event, Log
from botorch_crs.observations.named_input import nearest_outcome
from botorch_crs.space.growth import IF_ANOTHER_SPACE
from botorch_crs.space.space import Space, on_device
from botorch_crs.study.loop import Loop
from botorch_crs.study.options import Noises
from botorch_crs.study.outside import check_trials_fit
from botorch_crs.study.pools import Pools
from botorch_crs.study.prices import SampleCost
from botorch_crs.study.reading.outcome_reader import OutcomeReader
from botorch_crs.study.storage import spaces
from botorch_crs.study.storage.file import StudyFile
from botorch_crs.study.storage.stored_goals import describe_goal, read_goal
from botorch_crs.study.storage.stored_pools import describe_pools, read_pools
from botorch_crs.study.storage.values import to_text


class Growth(NamedTuple):
    """What a study is to go on with: the arguments of `Loop.changed`."""

    space: Space
    noise_variance: Noises
    goal: Goal | None
    sample_cost: SampleCost = None
    pools: Pools | None = None


class Stage(NamedTuple):
    """A loop, and how many of the log's changes its space and its goal have."""

    loop: Loop
    changes: int

    def after(self, events: Sequence[Event], originals: Space) -> "Stage":
        """The stage that a whole log leads to. `originals` has the labels that it cannot hold."""
        changes = [event for event in events if event.kind in CHANGES]
        if self.changes == len(changes):
            return self
        space = self.loop.space
        noise = self.loop.known_noise
        goal = self.loop.goal_by_position
        sample_cost = None
        pools = None
        growths = []
        for event in changes[self.changes :]:
            details = json.loads(event.details or "")
            noise = details.get("noise_variance", noise)
            goal = read_goal(details.get("goal")) or goal
            sample_cost = details.get("sample_cost", sample_cost)
            if "items" in details and self.loop.options.pools is not None:
                pools = read_pools(details["items"], self.loop.options.pools.retries)
            growths += [details] * (event.kind == EXTENDED)
        if growths:
            description = reduce(spaces.after_growth, growths, spaces.describe_space(space))
            larger = max(originals, space, key=lambda each: sum(each.shape))
            space = on_device(spaces.read_space(description, larger, space.device), space.device)
        return Stage(self.loop.changed(space, noise, goal, sample_cost, pools), len(changes))


def extension(loop: Loop, log: Log, growth: Growth) -> Event:
    """The event of a growth, unless the model, the rule or the trials so far refuse it."""
    goal = loop.changed(*growth).goal_by_position
    check_trials_fit(log, growth.space)
    details = spaces.describe_growth(loop.space, growth.space)
    if growth.noise_variance != loop.known_noise:
        details["noise_variance"] = growth.noise_variance
    if goal is not None and goal != loop.goal_by_position:
        details["goal"] = describe_goal(goal)
    if growth.sample_cost not in (None, loop.options.sample_cost):
        details["sample_cost"] = growth.sample_cost
    if growth.pools is not None:
        details["items"] = describe_pools(growth.pools)
    return Event.change(EXTENDED, to_text(details))


def new_goal(loop: Loop, log: Log, goal: Goal) -> list[Event]:
    """The event of a goal, unless the model, the rule or the trials so far refuse it. The goal
    that the study has already needs none."""
    check_answerable(log, goal)
    changed = loop.changed(loop.space, loop.known_noise, goal)
    check_values(log, goal, changed.models.by_name)
    by_position = changed.question.by_position()
    if by_position == loop.question.by_position():
        return []
    return [Event.change(GOAL, to_text({"goal": describe_goal(by_position)}))]


def check_answerable(log: Log, goal: Goal) -> None:
    """Refuse a goal about an outcome that no trial has had, once there are trials."""
    for name in goal.simulated:
        if log.outcomes and name not in log.outcomes:
            present = [*log.outcomes, *(goal.known or ())]
            raise ValueError(
                f"goal names the outcome {name!r}, and the trials have "
                f"{brief(list(log.outcomes))}. {nearest_outcome(name, present, goal.outcomes)}Mend "
                "the name, give it as `known`, or first record a trial that has it."
            )


def check_values(log: Log, goal: Goal, models: Mapping[str, GridModel]) -> None:
    """Refuse a goal whose models cannot take the values that are stored."""
    reader = OutcomeReader(goal, models, log.outcomes)
    for trial in log.finished:
        reader.check(trial.values, f"Trial {trial.number}'s value")


def check_renaming(old: Space, new: Space, log: Log, file: StudyFile | None) -> None:
    """Refuse new names where events rest on the old ones, and otherwise warn of them."""
    outgrows_record = new.shape != old.shape and (file is not None or log.changes)
    if log.extensions or log.outside or outgrows_record:
        raise ValueError(
            "space has new names for arms or contexts, which a study cannot take once it has "
            f"grown or has history outside its space. {IF_ANOTHER_SPACE}"
        )
    kept = "" if file is None else f" {file.path} keeps the old ones; `save` a copy."
    warn(f"space has new names, and the trials go to them by position.{kept}")
