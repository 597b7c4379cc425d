"""Serving a whole population: when to add contexts for it, and which."""

import math
from typing import Any

import torch
from torch import Tensor

from botorch_crs._utils.checks import brief
from botorch_crs.observations.log import Log
from botorch_crs.results.policy import choose, pcs_population
from botorch_crs.space.growth import KnownNoise, grown
from botorch_crs.space.members import member_features, population_of
from botorch_crs.space.space import Space
from botorch_crs.study.loop import Loop
from botorch_crs.study.options import each_noise
from botorch_crs.study.outside import Outside, ruled_out_trials
from botorch_crs.study.stages import Growth
from botorch_crs.study.state import State
from botorch_crs.study.stopping import next_look

_GROWTH_BETWEEN_ADDITIONS = 1.5  # Of the samples.
_ADDED_SHARE = 0.5  # The most new contexts at a time, per context of the space.
_LEAST_EXCESS = 1.3  # Of the population's chance of an error over that of the space's contexts.
_MOST_CONTEXTS = 192
_SAME_PLACE = 1e-3  # In ranges of a column. It is more than any rounding that a space allows.


def check_reach(loop: Loop) -> None:
    """Refuse to sample for a population that the model can say nothing of."""
    model = loop.model
    space = model.space
    who = 'pcs_measure="population"'
    members = member_features(space, population_of(space, who))
    if not (model.has_kernel or space.locate(members)[1].all()):
        raise ValueError(
            f"{who} needs a model that predicts between contexts, and "
            f'{brief(type(model).__name__)} does not; use model="gp" or "shared".'
        )
    if model.has_pools:
        raise ValueError(f"{who} adds contexts, which would have no pool; use another measure.")
    prices = loop.options.sample_cost
    if isinstance(prices, list) and isinstance(prices[0], list):
        raise ValueError(
            f"{who} adds contexts, and sample_cost has prices only for those of the space; give "
            "it per arm, or have the simulator report it."
        )
    question = loop.question
    if question.goal.guarantee is not None:
        raise ValueError(
            f"{who} adds contexts, and a guarantee is for a fixed list of them; use another "
            "measure, or set the guarantee afterwards."
        )
    if question.goal.weights is not None:
        raise ValueError(f"{who} weighs the contexts itself; give a goal without `weights`.")
    for name, table in question.known.items():
        if table.shape[-1] > 1 and model.has_kernel:
            raise ValueError(
                f"{who} adds contexts, and the goal knows {name!r} only in those of the space; "
                "give it per arm, or have the simulator return it."
            )


def cover_population(state: State, since: int) -> None:
    """Add contexts for the population's sake, if a look is due and the samples have grown enough
    since the last addition. `since` is the count of samples at the last call."""
    loop = state.loop
    log = state.log
    samples = loop.model.samples_inside
    at_last = max(log.extended_at - loop.model.samples_outside, len(loop.space.contexts))
    due = next_look(since) <= samples and samples >= _GROWTH_BETWEEN_ADDITIONS * at_last
    if due and _room_for_contexts(loop.model) > 0 and not loop.initial_left(log.pending_inside):
        state.extend(lambda loop: _with_unsure_members(loop, state.ledger.outside, log))


def _room_for_contexts(model: Any) -> int:
    """How many contexts a study may still add. Each makes every step dearer."""
    if not model.has_kernel:
        return 0
    return min(_MOST_CONTEXTS, model.most_quick_contexts) - len(model.space.contexts)


def _with_unsure_members(loop: Loop, outside: Outside, log: Log) -> Growth | None:
    """The space and its known noise, with some members of which the policy is least sure, if any.

    None are added while the policy errs about as often in the space's own contexts as in the
    population. Otherwise they are taken in turn by weight · (1 − PCS) · the distance to the nearest
    context, so that they do not crowd. Each context then weighs what the members nearest to it do.
    """
    space = loop.space
    findings = loop.findings()
    policy = findings.policy
    if 1 - pcs_population(policy) < _LEAST_EXCESS * (1 - findings.confidence.mean):
        return None
    population = population_of(space, "pcs_measure")
    members = member_features(space, population)
    weights = members.new_tensor(population.weights)
    part = population.offered
    offered = members[part]
    risk = weights[part] * (1 - choose(policy, offered).pcs) * ~space.locate(offered)[1]
    feasible = space.feasible_at(offered)
    risk *= ~_has_ruled_out_trial(space, offered, outside, log)
    size = min(_room_for_contexts(loop.model), math.ceil(_ADDED_SHARE * len(space.contexts)))
    taken = _far_apart(space, offered, risk, size)
    if not taken:
        return None

    contexts = torch.cat([space.features, offered[taken]])
    nearest = space.columns.distances(members, contexts, space.features).argmin(-1)
    shares = weights.new_zeros(len(contexts)).index_add_(0, nearest, weights / weights.sum())
    table = population.table.iloc[part].iloc[taken].set_axis(space.feature_names, axis=1)
    alike = space.locate(offered[taken])[0].tolist()

    def with_nearest(_: str, noise: KnownNoise) -> KnownNoise:
        if not isinstance(noise, list):
            return noise
        return [row + [row[context] for context in alike] for row in noise]

    weights = shares * (space.layout.weight_total or 1.0)
    larger = grown(space, contexts=table, weights=weights, feasible=feasible[:, taken])
    return Growth(larger, each_noise(loop.known_noise, with_nearest), loop.goal_by_position)


def _has_ruled_out_trial(space: Space, points: Tensor, outside: Outside, log: Log) -> Tensor:
    """Which of `n x d` points have history of an arm that is infeasible there. A context of the
    space cannot have that."""
    trials = ruled_out_trials(log, ~space.feasible_at(outside.features))
    if not trials:
        return torch.zeros(len(points), dtype=torch.bool, device=points.device)
    barred = outside.features[[-1 - trial.context for trial in trials]].unique(dim=0)
    return space.columns.distances(points, barred, space.features).amin(-1) < _SAME_PLACE


def _far_apart(space: Space, points: Tensor, risk: Tensor, size: int) -> list[int]:
    """Up to `size` of the points, each of the largest risk times distance from all before it."""
    distances = space.columns.distances
    taken = []
    apart = distances(points, space.features, space.features).amin(-1)
    for _ in range(size):
        worth, row = (risk * apart).max(0)
        if worth <= 0:
            break
        taken.append(int(row))
        apart = apart.minimum(distances(points, points[row, None], space.features)[:, 0])
    return taken
