"""The samples that come before a rule takes over."""

import torch
from torch import Tensor

from botorch_crs.seeds import derive, uniform


def missing_samples(
    count: Tensor, feasible: Tensor, per_pair: int, per_arm: int, keys: Tensor
) -> tuple[Tensor, Tensor]:
    """The arms and contexts, both `... x n`, that complete the design, in the order to run them.

    The order depends only on the counts, so a study that is resumed halfway continues as it would
    have. An arm's samples go to its least sampled contexts, and among those in a random order.

    Args:
        count: `K x C`: samples taken or pending, the same in every study.
        keys: One integer per study, of the batch's shape, which fixes that random order.
    """
    arms, contexts = count.shape
    pairs = torch.arange(arms * contexts, device=count.device)
    if per_pair:
        flat = _round_by_round(count.flatten(), (per_pair - count).flatten() * feasible.flatten())
        flat = flat.expand(*keys.shape, -1)
        return flat // contexts, flat % contexts

    lacking = (per_arm - count.sum(-1)) * feasible.any(-1)
    arm = _round_by_round(count.sum(-1), lacking)
    if not len(arm):
        return arm.expand(*keys.shape, 0), arm.expand(*keys.shape, 0)
    turn = (arm[:, None] == pairs[:arms]).cumsum(0).gather(1, arm[:, None])[:, 0] - 1
    priority = uniform(derive(keys[..., None], pairs)).unflatten(-1, (arms, 1, contexts))
    rounds = torch.arange(per_arm, device=count.device)[:, None]
    slots = (count.masked_fill(~feasible, torch.inf)[:, None] + rounds + priority).flatten(-2)
    context = slots.argsort(dim=-1, stable=True)[..., arm, turn] % contexts
    return arm.expand_as(context), context


def _round_by_round(have: Tensor, lacking: Tensor) -> Tensor:
    """Each index as often as it is `lacking`, those that `have` least first."""
    lacking = lacking.clamp_min(0).long()
    index = torch.repeat_interleave(lacking)
    turn = torch.arange(len(index), device=index.device) - (lacking.cumsum(0) - lacking)[index]
    return index[(have[index] + turn).argsort(stable=True)]
