"""Choosing only the arm, where the world has chosen the context."""

from collections.abc import Sequence

import torch
from torch import Tensor

from botorch_crs.beliefs import Belief, IndependentBelief
from botorch_crs.beliefs.hierarchical import HierarchicalBelief
from botorch_crs.space.narrowing import without_pairs
from botorch_crs.study.loop import Loop, Pending


def choose_arm(
    loop: Loop,
    step: int,
    where: int | Tensor,
    pending: Pending,
    pending_here: Sequence[tuple[int, int]] = (),
) -> int:
    """What the study's rule would sample if this context were the only one.

    Args:
        where: The context's index, or the `1 x d` features of one outside the space. That takes the
            feasible arms and the noise of the nearest one inside.
        pending_here: The `(arm, size)` of the trials under way at a context outside the space.
    """
    space, model, inside = loop.space, loop.model, isinstance(where, int)
    context = where if isinstance(where, int) else int(space.locate(where)[0])
    feasible = without_pairs(space, loop.set_aside, keep_last=True).feasible[:, context]
    pending = [*pending, *((arm, context, size) for arm, size in pending_here)]

    count = model.statistics.count.clone()
    for arm, place, size in pending:
        count[arm, place] += size
    per_pair, per_arm = loop.initial_sizes
    have, needed = (
        (count[:, context], per_pair) if per_pair and inside else (count.sum(-1), per_arm)
    )
    fewest, arm = have.masked_fill(~feasible, torch.inf).min(0)
    if fewest < needed:
        return int(arm)

    belief = (
        model.belief_for_rules if isinstance(where, int) else _moved_belief(loop, context, where)
    )
    rule = loop.rule_for(context, feasible)
    return int(rule.decide(belief.expecting(pending) if pending else belief, step)[0])


def _moved_belief(loop: Loop, context: int, point: Tensor) -> Belief:
    """The belief with the moments at `point` in place of one context's. Contexts become
    independent, which is all that a choice within one of them needs."""
    belief, (mean, second) = loop.model.belief, loop.model.predict(point)
    means, seconds = belief.mean.clone(), belief.second_moments.clone()
    count, noise = belief.count.clone(), belief.noise.clone()
    means[:, context], seconds[..., context] = mean[:, 0], second[..., 0]
    variance = second[:, 0] if belief.independent_arms else second[..., 0].diagonal()
    # A rule that balances counts gets the number of samples that the variance is worth.
    count[:, context] = (noise[:, context] / variance).nan_to_num(1.0).clamp(1e-6, 1e15)
    if belief.independent_arms:
        return IndependentBelief(means, seconds, count, noise)
    own = seconds.movedim(-1, 0).contiguous()
    nothing_common = own[..., :0], own.new_zeros(0, 0)
    return HierarchicalBelief(means, own, *nothing_common, count, noise)
