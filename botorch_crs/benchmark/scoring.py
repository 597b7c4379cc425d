"""Scoring selections against the truth, and summing the scores up with their standard errors."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from botorch_crs._utils.checks import is_maximizing
from botorch_crs.problems import Problem

Scores = dict[str, Tensor]
"""Measurements with a row per replication: `right` is `R x C`, and the others are `R`."""


def score(problem: Problem, means: Tensor, best: Tensor, direction: str, delta: float) -> Scores:
    """Where the arms `best` (`R x C`) are right, and their regret, for true `R x K x C` means."""
    feasible, weights = problem.space.feasible.to(means.device), problem.space.weights.to(means)
    merit = (means if is_maximizing(direction) else -means).masked_fill(~feasible, -math.inf)
    top = merit.amax(-2)
    behind = top - merit.gather(-2, best[:, None])[:, 0]
    # The margin keeps rounding from breaking a tie, or from excusing a gap of exactly delta.
    margin = 1e-13 * means.where(feasible, 0.0).abs().amax(-2) + 1e-9 * delta
    return {"right": behind <= (delta - margin).maximum(margin), "regret": behind @ weights}


def summarize(scores: Mapping[str, Tensor], weights: Tensor) -> dict[str, float]:
    """The three measures of PCS, the regret and any other score, each with its `_se`."""
    right, weights = scores["right"].cpu().double(), weights.cpu()
    counted = right[:, weights > 0]
    columns = {
        "pcs_joint": counted.amin(-1),
        "pcs_worst": counted[:, counted.mean(0).argmin()],
        "pcs_mean": 1 - (1 - right) @ weights,
        **{name: values.cpu().double() for name, values in scores.items() if name != "right"},
    }
    row = {}
    for name, values in columns.items():
        row[name] = values.mean().item()
        row[f"{name}_se"] = (
            (values.var() / len(values)).sqrt().item() if len(values) > 1 else math.nan
        )
    return row


def concatenate(parts: list[Scores]) -> Scores:
    """The scores of several chunks of replications, as one."""
    return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
