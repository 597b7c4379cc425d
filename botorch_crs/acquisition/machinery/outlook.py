"""What samples off the grid would tell, one after another."""

from typing import NamedTuple

import torch
from torch import Tensor

from botorch_crs.beliefs import Belief, JointBelief, PerArmBelief
from botorch_crs.beliefs.belief import inverse_sample_sd
from botorch_crs.beliefs.on_demand import OnDemandBelief
from botorch_crs.models.interop.adapter.tally import borne_out
from botorch_crs.models.interop.points import Points
from botorch_crs.models.interop.source import Source

_LEAST_NOISE = 1e-100
"""Of an outcome that is known exactly, whose gradient would overflow with less."""


class Outlook(NamedTuple):
    """For n samples, each taken after p pending ones, and all arms in m contexts.

    Attributes:
        mean, variance: Of those arms, given the pending samples; `K x m`.
        own_variance, noise: Of each sample's mean given the pending ones, and of its outcome; `n`.
        moves: How far each moves those arms' means, per standard normal variate; `n x K x m`.
        pending_moves: The same for the pending samples, each after the earlier; `p x K x m`.
    """

    mean: Tensor
    variance: Tensor
    own_variance: Tensor
    noise: Tensor
    moves: Tensor
    pending_moves: Tensor

    @classmethod
    def of(
        cls, source: Source, pending: Points, points: Points, features: Tensor | None = None
    ) -> "Outlook":
        """At `m x d` features, by default the grid's. A sample has the nearest pair's noise."""
        space = source.space
        every = pending.followed_by(points)
        # One context of the grid is enough to show that the model has been fitted anew.
        known = space.features if features is None else space.features[:1]
        asked = known if features is None else torch.cat([known, features])
        cross = source.adapter.cross(every, asked)
        source.adapter.check_unchanged(cross.mean[:, : len(known)])
        judged = slice(0 if features is None else 1, None)
        noise = source.belief.noise[every.arms, space.locate(every.features)[0]]
        noise = noise.clamp_min(_LEAST_NOISE)

        # Not by `Belief.expect`, which works in place and so passes no gradients.
        among = cross.among
        rows = cross.covariance[..., judged]
        variance = cross.variance[:, judged]
        pending_moves = [rows[:0]]
        for own_noise in noise[: len(pending.arms)]:
            scale = inverse_sample_sd(among[0, 0].clamp_min(0), own_noise)
            of_later = among[0, 1:] * scale
            move = rows[0] * scale
            among = among[1:, 1:] - of_later[:, None] * of_later
            rows = rows[1:] - of_later[:, None, None] * move
            variance = (variance - move.square()).clamp_min(0)
            pending_moves.append(move[None])
        noise = noise[len(pending.arms) :]
        own_variance = among.diagonal().clamp_min(0)
        moves = rows * inverse_sample_sd(own_variance, noise)[:, None, None]
        mean = cross.mean[:, judged]
        return cls(mean, variance, own_variance, noise, moves, torch.cat(pending_moves))


@torch.no_grad()
def belief_expecting(source: Source, pending: Points) -> Belief:
    """The belief on the grid, if pending samples anywhere came out as predicted."""
    none = Points(*(field[:0] for field in pending))
    outlook = Outlook.of(source, pending, none)
    moves = outlook.pending_moves
    count = count_with(source, pending, outlook.variance)
    noise = source.belief.noise
    belief = source.adapter.belief
    if isinstance(belief, OnDemandBelief):
        after = belief.after(moves)
        after.count = count
        return after
    mean = belief.mean.clone()
    if isinstance(belief, PerArmBelief):
        removed = torch.einsum("pkc,pkd->kcd", moves, moves)
        return PerArmBelief(mean, belief.covariance - removed, count, noise)
    assert isinstance(belief, JointBelief)
    flat = moves.flatten(1)
    return JointBelief(mean, belief.covariance - flat.T @ flat, count, noise)


def count_with(source: Source, pending: Points, variance: Tensor) -> Tensor:
    """The counts, in which pending samples count as a model's training rows do; `K x C`."""
    belief = source.belief
    if not len(pending.arms):
        return belief.count
    pairs = pending.arms, source.space.locate(pending.features)[0]
    on_grid = source.on_grid(pending).to(belief.count)
    own = belief.count.index_put(pairs, on_grid, accumulate=True)
    near = belief.count.index_put(pairs, torch.ones_like(on_grid), accumulate=True)
    return borne_out(own, near, belief.noise, variance.detach())
