"""Which question an experiment asks: the problem's, unless its arguments state another."""

from collections.abc import Mapping
from typing import Any

import torch

from botorch_crs._utils.checks import as_option, brief
from botorch_crs.goals.goal import Goal, check_stated_once
from botorch_crs.goals.question import Question
from botorch_crs.observations.named_input import nearest_outcome
from botorch_crs.problems import Problem
from botorch_crs.study.prices import SampleCost, read_sample_cost

ASKING = ("goal", "direction", "delta")
"""The arguments of `Study` that decide what counts as right."""


def with_question(problem: Problem, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Arguments of `Study` with the problem's defaults: either a goal, or a direction and delta."""
    short = {name: arguments[name] for name in ("direction", "delta") if name in arguments}
    goal = arguments.get("goal")
    check_stated_once(goal, **short)
    merged = {
        "direction": problem.direction,
        "delta": problem.delta,
        **problem.settings,
        **arguments,
    }
    if "sample_cost" in merged:
        merged["sample_cost"] = _read_prices(problem, merged["sample_cost"])
    others = {name: value for name, value in merged.items() if name not in ASKING}
    if goal is None and problem.stated_goal is None:
        return others | {"direction": merged["direction"], "delta": merged["delta"]}
    if goal is None:
        deltas = problem.goal.deltas | {problem.goal.target: merged["delta"]}
        goal = problem.goal.replace(direction=merged["direction"], delta=deltas)
    return others | {"goal": goal}


def question_for(problem: Problem, arguments: Mapping[str, Any], device: torch.device) -> Question:
    """That of `with_question`'s arguments. The problem must know its outcomes' means."""
    goal = arguments.get("goal") or Goal(direction=arguments["direction"], delta=arguments["delta"])
    present = list(problem.outcome_means)
    for name in goal.simulated:
        if name not in present:
            raise ValueError(
                f"goal names the outcome {name!r}, and the problem has means of {brief(present)}. "
                f"{nearest_outcome(name, present, goal.outcomes)}Mend the name, or give the "
                "Problem its means."
            )
    return Question.of(goal, problem.space.to(device))


def _read_prices(problem: Problem, given: object) -> SampleCost:
    sample_cost = read_sample_cost(problem.space, given, problem.stated_goal)
    if isinstance(sample_cost, str):
        as_option("sample_cost", sample_cost, problem.outcome_means)
    return sample_cost
