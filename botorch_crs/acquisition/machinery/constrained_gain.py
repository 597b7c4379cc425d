"""The knowledge gradient of a selection that must meet constraints."""

import math
from collections.abc import Callable, Mapping
from functools import cache

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from botorch_crs._utils.batching import in_chunks
from botorch_crs._utils.normal import NO_GAIN, TINY, upper_tail
from botorch_crs.acquisition.machinery.candidate_belief import CandidateBelief
from botorch_crs.goals.goal_belief import GoalBelief

Envelope = Callable[[Tensor, Tensor], Tensor]
"""`log_envelope_gain`, or a bound on it."""

_NODES = 16  # For one constrained outcome. Each further one doubles them.
_MOST_NODES = 128


def log_constrained_gain(
    belief: GoalBelief, moves: Mapping[str, Tensor], envelope: Envelope
) -> Tensor:
    """log(E[max_k U'(k, c)] − max_k U(k, c)) for n samples, `n x ... x C`.

    U = (μ − floor) · P(the constraints are met) is an arm's expected worth, and U' that after the
    sample. The objective's news is integrated exactly, and the constraints' by quadrature.

    Args:
        moves: How far each sample moves each outcome's belief, `n x ... x K x C`.
    """
    goal = belief.question.goal
    feasible = belief.question.space.feasible
    judge = belief.judge()
    worth = judge.merit - judge.merit.masked_fill(~feasible, math.inf).amin(-2, keepdim=True)
    constrained = list(dict.fromkeys(x.outcome for x in goal.limits if x.outcome in moves))
    nodes, log_weights = (x.to(worth) for x in _nodes(len(constrained)))

    def by_nodes(nodes: Tensor) -> tuple[Tensor]:
        chance_now = feasible.to(worth)
        chance = chance_now
        for limit, slack in zip(goal.limits, judge.slacks, strict=True):
            if limit.outcome not in moves:
                chance_now = chance_now * (slack >= 0)
                chance = chance * (slack >= 0)
                continue
            own = belief.outcomes[limit.outcome]
            variance = own.judged_variance if isinstance(own, CandidateBelief) else own.variance
            move = limit.sign * belief.signs[limit.outcome] * moves[limit.outcome]
            news = nodes[:, constrained.index(limit.outcome)].view(-1, *[1] * move.ndim)
            chance_now = chance_now * _chance_met(slack, variance)
            chance = chance * _chance_met(slack + move * news, variance - move.square())

        leader = (worth * chance_now).masked_fill(~feasible, -math.inf).argmax(-2, keepdim=True)
        handicap = torch.full_like(worth, belief.question.delta).scatter(-2, leader, 0.0)
        slope = (moves[goal.target] * chance).expand(len(nodes), *moves[goal.target].shape)
        height = (worth * chance - handicap).masked_fill(~feasible, -math.inf).expand_as(slope)
        # The leader's U' averages to its U, so each node's excess over it adds up to the gain.
        top = height.amax(-2, keepdim=True)
        overtaken = (top - height.gather(-2, leader.expand_as(top)))[..., 0, :]
        log_overtaken = overtaken.clamp_min(TINY).log().where(overtaken > 0, 2 * NO_GAIN)
        return (envelope((height - top).mT, slope.mT).logaddexp(log_overtaken),)

    (gains,) = in_chunks(by_nodes, nodes, numbers_each=8 * moves[goal.target].numel())
    return (gains.movedim(0, -1) + log_weights).logsumexp(-1)


def _chance_met(slack: Tensor, variance: Tensor) -> Tensor:
    return upper_tail(-slack * variance.clamp_min(1e-100).rsqrt())


@cache
def _nodes(width: int) -> tuple[Tensor, Tensor]:
    """Quasi-random nodes of the standard normal, `nodes x width`, and the logs of their weights.

    They are spread wider than it is and weighted back, since the gain often lies in its tails.
    """
    with torch.device("cpu"), torch.inference_mode(False):
        if not width:
            return torch.zeros(1, 0, dtype=torch.float64), torch.zeros(1, dtype=torch.float64)
        size = min(_MOST_NODES, _NODES * 2 ** (width - 1))
        midpoints = SobolEngine(width).draw(size, dtype=torch.float64) + 0.5 / size
        normal = torch.special.ndtri(midpoints)
        nodes = (1 + 0.7 / width) * normal
        log_ratio = (normal.square() - nodes.square()).sum(-1) / 2
        return nodes, log_ratio.log_softmax(0)
