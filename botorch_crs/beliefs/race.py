"""Which arm of a context is best under tabulated posteriors, by sums over a grid that they share.

The grid is made of the arms' own knots, so it resolves a sure arm beside an unsure one.
"""

import math
from functools import cached_property

import torch
from torch import Tensor

from botorch_crs._utils.normal import upper_tail
from botorch_crs.beliefs.quantile_tables import Table

_GAUSS_NODE = 0.5 - 0.5 / math.sqrt(3)
BRIDGE_KNOTS = 48  # Further knots between the leader and its closest rival.


class Race:
    """n contexts, in each of which one given arm, the leader, has a head start of delta.

    Args:
        table: The standardised posteriors, `n x K x KNOTS`.
        mean, deviation: `n x K`.
        running: The arms that take part, `n x K`.
        leader: `n x 1`.
        stride: One in this many of the other arms' knots joins the grid.
    """

    def __init__(
        self,
        table: Table,
        mean: Tensor,
        deviation: Tensor,
        running: Tensor,
        leader: Tensor,
        head_start: float,
        stride: int,
    ) -> None:
        self._leader = leader
        self._rivals = running.scatter(-1, leader, False)
        self._running = running.scatter(-1, leader, True)
        centre = (mean - mean.gather(-1, leader) - head_start).scatter(-1, leader, 0.0)
        edges = self._edges(table.x * deviation[..., None] + centre[..., None], stride)
        z_of_gap = centre / deviation.hypot(deviation.gather(-1, leader))
        closest = z_of_gap.masked_fill(~self._rivals, -math.inf).argmax(-1, keepdim=True)
        # An unlikely upset happens between two arms, where neither has many knots.
        along = torch.arange(BRIDGE_KNOTS, device=mean.device).to(mean) / BRIDGE_KNOTS
        edges = torch.cat([edges, centre.gather(-1, closest) * along], -1).sort().values

        width = edges.diff()
        nodes = [edges[:, :-1] + _GAUSS_NODE * width, edges[:, 1:] - _GAUSS_NODE * width]
        points = torch.cat([*nodes, edges], -1)[:, None]
        z, slope = table.score((points - centre[..., None]) / deviation[..., None])
        self._length = width.repeat(1, 2) / 2
        size = self._length.shape[-1]
        self._z = z[..., :size]
        self._z_at_edges = z[..., size:]
        self._steps = slope[..., :size] * self._length[:, None] / deviation[..., None]

    def chance_right(self) -> Tensor:
        """The probability that the leader is best, `n`."""
        lost = self._of_leader(self._log_mass.exp()) * (1 - self._rivals_below())
        return (1 - lost.sum(-1)).clamp(0, 1)

    def regret(self) -> Tensor:
        """How far the leader is expected to be behind the best, `n`."""
        below = upper_tail(-self._of_leader(self._z))
        return (below * (1 - self._rivals_below()) * self._length).sum(-1)

    def chances_of_beating(self) -> Tensor:
        """Each rival's probability of beating the leader, `n x K`."""
        mass = self._of_leader(self._log_mass.exp())[:, None]
        return (mass * upper_tail(self._z)).sum(-1) * self._rivals

    def log_chances(self) -> Tensor:
        """The log of each arm's probability of being best, however small; `n x K`."""
        # The clamp keeps one arm's enormous term from swallowing the others in the sum.
        below = torch.special.log_ndtr(self._z.clamp_min(-1e6)) * self._running[..., None]
        logs = _log_sum(self._log_mass + (below.sum(1, keepdim=True) - below))
        return logs.masked_fill(~self._running, -math.inf).log_softmax(-1)

    def _edges(self, knots: Tensor, stride: int) -> Tensor:
        own = self._of_leader(knots)
        others = knots.where(self._rivals[..., None], own[:, None])
        return torch.cat([own, others[..., stride // 2 :: stride].flatten(1)], -1)

    @cached_property
    def _log_mass(self) -> Tensor:
        """The log of each arm's probability at each node."""
        logs = self._steps.clamp(1e-300, 1e300).log() - self._z.square() / 2
        logs = (logs - math.log(2 * math.pi) / 2).unflatten(-1, (2, -1))
        # Where an arm has its bulk, a cell gets its exact share, even if the arm is far narrower.
        left = self._z_at_edges[..., :-1]
        right = self._z_at_edges[..., 1:]
        exact = -upper_tail(self._z_at_edges.clamp(-30, 30)).diff()
        shared = exact.clamp_min(1e-300).log()[..., None, :] + logs.log_softmax(-2)
        return shared.where(((left < 4) & (right > -4))[..., None, :], logs).flatten(-2)

    def _rivals_below(self) -> Tensor:
        return upper_tail(-self._z).masked_fill(~self._rivals[..., None], 1.0).prod(1)

    def _of_leader(self, values: Tensor) -> Tensor:
        return values.take_along_dim(self._leader[..., None], 1)[:, 0]


def _log_sum(logs: Tensor) -> Tensor:
    """`logsumexp` along the last dimension, without the cost of exponentials that underflow."""
    top = logs.amax(-1, keepdim=True)
    return (logs - top).clamp_min_(-60).exp_().sum(-1).log() + top[..., 0]
