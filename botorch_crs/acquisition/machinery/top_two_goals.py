"""Top-two Thompson sampling for constraints and the top m."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_crs._utils.seeds import standard_uniform
from botorch_crs.acquisition.machinery.top_two import categorical
from botorch_crs.goals.comparisons import comparisons_of
from botorch_crs.goals.goal_belief import GoalBelief


class Pick(NamedTuple):
    """Whether any comparison may fail, and the pair to sample if so; each `... x 1`."""

    found: Tensor
    arm: Tensor
    context: Tensor


def draw_challenge(belief: GoalBelief, gamma: Tensor, generator: torch.Generator) -> Pick:
    """One side of a comparison that may overturn the selection of a posterior draw.

    Args:
        gamma: The chance, in each context, that it is the side of the comparison's reference.
    """
    draw = {name: x[0] for name, x in belief.draw_outcomes(1, generator).items()}
    comparisons = comparisons_of(belief, belief.judge().with_means(draw).select())
    arms, contexts = belief.count.shape[-2:]
    log_doubt = torch.cat([x.log_doubt for x in comparisons], -2).flatten(-2)
    found = log_doubt.amax(-1, keepdim=True) > -math.inf
    uniform = standard_uniform((2, *found.shape), generator)
    drawn = categorical(log_doubt.softmax(-1).nan_to_num(), uniform[0])
    which = drawn // (arms * contexts)
    context = drawn % contexts

    references = torch.cat([x.reference for x in comparisons], -2).flatten(-2)
    reference = references.gather(-1, which * contexts + context)
    has_two_sides = found.new_tensor([x.other != 0 for x in comparisons])[which]
    to_reference = has_two_sides & (uniform[1] < gamma[context])
    return Pick(found, reference.where(to_reference, drawn // contexts % arms), context)
