"""The second draw of top-two Thompson sampling, in bounded time.

"Redraw until some leader changes" never ends once the posterior is sharp. The same law comes from
the estimator of Karp, Luby and Madras (1989) for a union of events. Let p(j, c) be the chance that
arm j beats the leader in context c. Pick one event in proportion to p, draw all else given it, and
accept with probability 1 / (the number of events that hold). Where Σp ≥ 1, plain redrawing is
as quick.
"""

import math

import torch
from torch import Tensor

from botorch_crs.acquisition.base import masked
from botorch_crs.beliefs import Belief
from botorch_crs.normal import beyond, upper_tail
from botorch_crs.seeds import standard_uniform


def categorical(weights: Tensor, uniform: Tensor) -> Tensor:
    """For `... x n` weights and `... x m` uniform variates: `... x m` indices drawn by weight."""
    cumulative = weights.cumsum(-1)
    chosen = torch.searchsorted(cumulative, uniform * cumulative[..., -1:], right=True)
    return chosen.clamp_max_(weights.shape[-1] - 1)


def event_weights(z: Tensor) -> tuple[Tensor, Tensor]:
    """Weights in proportion to P(Z > z) along the last dimension, and the probabilities' sum."""
    weights = upper_tail(z)
    total = weights.sum(-1)
    if (faint := total < 1e-200).any():
        logs = torch.special.log_ndtr(-z[faint].clamp_max(1e150))
        weights[faint] = (logs - logs.amax(-1, keepdim=True)).exp() * (z[faint] < math.inf)
    return weights, total


def draw_challenger(
    belief: Belief,
    leader: Tensor,
    excluded: Tensor | None,
    delta: float,
    generator: torch.Generator,
) -> tuple[Tensor, Tensor, Tensor]:
    """Given that a second draw beats a `leader` (`... x 1 x C`) by more than delta: a context
    chosen evenly among those where it does, its best arm there, and whether that can happen at all.
    Each is `... x 1`.
    """
    lead = belief.mean.gather(-2, leader) + delta - masked(belief.mean, excluded)
    deviation = belief.difference_variance(leader).sqrt()
    z = (lead / deviation).nan_to_num_(nan=math.inf, posinf=math.inf).scatter_(-2, leader, math.inf)
    z = z.flatten(-2)
    weights, total = event_weights(z)
    possible = z.amin(-1) < math.inf

    context, arm = (
        torch.zeros_like(total, dtype=torch.long),
        torch.zeros_like(total, dtype=torch.long),
    )
    waiting, attempts = possible.clone(), 1
    while count := int(waiting.sum()):
        part, own = belief, (leader, z, weights, total < 1)
        if count < waiting.numel():
            part, own = belief.take(waiting), tuple(x[waiting] for x in own)  # type: ignore[assignment]
        accepted, *choice = _attempt(part, *own, excluded, delta, attempts, generator)
        done, first = accepted.max(0, keepdim=True)
        context[waiting], arm[waiting] = (x.gather(0, first).flatten() for x in choice)
        waiting = waiting.masked_scatter(waiting, ~done)
        # The stragglers of a batch try several times at once, so that few rounds are needed.
        attempts = min(16, max(2, waiting.numel() // (4 * max(1, int(waiting.sum())))))
    return context[..., None], arm[..., None], possible[..., None]


def _attempt(
    belief: Belief,
    leader: Tensor,
    z: Tensor,
    weights: Tensor,
    rare: Tensor,
    excluded: Tensor | None,
    delta: float,
    attempts: int,
    generator: torch.Generator,
) -> tuple[Tensor, Tensor, Tensor]:
    """Whether each attempt is accepted, and its context and arm; all `attempts x ...`."""
    contexts = belief.mean.shape[-1]
    draw = belief.draw(attempts, generator)
    uniform = standard_uniform((4, attempts, *rare.shape), generator)
    leader = leader.expand(attempts, *leader.shape)

    event = categorical(weights, uniform[0].movedim(0, -1).contiguous()).movedim(-1, 0)[..., None]
    rival, context = event // contexts, event % contexts
    own_leader = leader.squeeze(-2).gather(-1, context)
    direction = belief.covariance_with_difference(
        rival[..., 0], own_leader[..., 0], context[..., 0]
    )
    ends = torch.cat([event, own_leader * contexts + context], -1)

    def difference(grid: Tensor) -> Tensor:
        return -grid.flatten(-2).expand(*event.shape[:-1], -1).gather(-1, ends).diff()

    variance, threshold = difference(direction), z.expand(attempts, *z.shape).gather(-1, event)
    wanted = difference(belief.mean) + variance.sqrt() * beyond(
        threshold, 1 - uniform[1, ..., None]
    )
    shift = ((wanted - difference(draw)) / variance).where(rare[..., None], 0.0)
    draw = masked(draw.addcmul_(direction, shift[..., None]), excluded)

    beats = (draw > draw.gather(-2, leader) + delta).flatten(-2)
    # Far in the tail, rounding may hide the very event that was imposed.
    beats.scatter_(-1, event, beats.gather(-1, event) | rare[..., None])
    events = beats.view_as(draw).sum(-2, dtype=torch.float64)
    holding = events.sum(-1)
    accepted = torch.where(rare, uniform[2] * holding < 1, holding > 0)
    context = categorical(events.clamp_max_(1), uniform[3, ..., None])
    column = context[..., None].expand(*draw.shape[:-1], 1)
    challengers = draw.gather(-1, column).masked_fill_(
        ~beats.view_as(draw).gather(-1, column), -math.inf
    )
    return accepted, context[..., 0], challengers[..., 0].argmax(-1)
