"""Serving a whole population: which contexts to add for it."""

import math
from typing import Any

import torch
from torch import Tensor

from botorch_crs._utils.checks import brief
from botorch_crs.models import GridModel
from botorch_crs.results.policy import PosteriorPolicy, choose, pcs_population
from botorch_crs.space.growth import grown
from botorch_crs.space.members import member_features, population_of
from botorch_crs.space.space import Space, columns_of, layout_of
from botorch_crs.study.loop import Loop

SAMPLE_GROWTH_BETWEEN_ADDITIONS = 1.5
_ADDED_SHARE = 0.5
_LEAST_EXCESS = 1.3  # Of the population's chance of an error over that of the space's contexts.
_MOST_CONTEXTS = 192


def check_reach(model: GridModel) -> None:
    """Refuse to sample for a population that the model can say nothing of."""
    space, who = model.space, 'pcs_measure="population"'
    members = member_features(space, population_of(space, who))
    if not (model.has_kernel or space.locate(members)[1].all()):
        raise ValueError(
            f"{who} needs a model that predicts between contexts, and "
            f'{brief(type(model).__name__)} does not; use model="gp" or "shared".'
        )


def room_for_contexts(model: Any) -> int:
    """How many contexts a study may still add. Each makes every step dearer."""
    if not model.has_kernel:
        return 0
    return min(_MOST_CONTEXTS, model.most_quick_contexts) - len(model.space.contexts)


def with_doubtful_members(loop: Loop) -> tuple[Space, Any] | None:
    """The space and its known noise, with some members of which the policy is least sure, if any.

    None are added while the space's own contexts are about as doubtful as the population. Otherwise
    they are taken in turn by weight · (1 − PCS) · the distance to the nearest context, so that they
    spread over the doubtful regions. Each context then weighs what the members nearest to it do.
    """
    space, (model, confidence) = loop.space, loop.confidence()
    policy = PosteriorPolicy(model, confidence)
    if 1 - pcs_population(policy) < _LEAST_EXCESS * (1 - confidence.mean):
        return None
    population = population_of(space, "pcs_measure")
    members, part = member_features(space, population), population.offered
    weights, offered = members.new_tensor(population.weights), members[part]
    doubt = weights[part] * (1 - choose(policy, offered).pcs) * ~space.locate(offered)[1]
    size = min(room_for_contexts(model), math.ceil(_ADDED_SHARE * len(space.contexts)))
    if not (taken := _spread_over(space, offered, doubt, size)):
        return None

    contexts = torch.cat([space.features, offered[taken]])
    nearest = columns_of(space).distances(members, contexts, space.features).argmin(-1)
    shares = weights.new_zeros(len(contexts)).index_add_(0, nearest, weights / weights.sum())
    table = population.table.iloc[part].iloc[taken].set_axis(space.feature_names, axis=1)
    alike, noise = space.locate(offered[taken])[0], loop.noise_variance
    if isinstance(noise, list):
        noise = [row + [row[context] for context in alike.tolist()] for row in noise]
    weights = shares * (layout_of(space).weight_total or 1.0)
    return grown(space, contexts=table, weights=weights, feasible=space.feasible[:, alike]), noise


def _spread_over(space: Space, points: Tensor, doubt: Tensor, size: int) -> list[int]:
    """Up to `size` of the points, each of the largest doubt times distance from all before it."""
    distances, taken = columns_of(space).distances, []
    apart = distances(points, space.features, space.features).amin(-1)
    for _ in range(size):
        worth, row = (doubt * apart).max(0)
        if worth <= 0:
            break
        taken.append(int(row))
        apart = apart.minimum(distances(points, points[row, None], space.features)[:, 0])
    return taken
