"""The two draws of top-two Thompson sampling, in bounded time.

"Redraw until some leader changes" never ends once the posterior is sharp. So a few plain redraws
come first, and then a sampler of the same law. For normal posteriors that is the estimator of Karp,
Luby and Madras (1989) for a union of events. Let p(j, c) be the chance that arm j beats the leader
in context c. Pick one event in proportion to p, draw all else given it, and accept with probability
1 / (the number of events that hold). Where Σp ≥ 1, plain redrawing is as quick.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_crs._utils.batching import batch_rows
from botorch_crs._utils.normal import beyond, upper_tail
from botorch_crs._utils.seeds import standard_uniform
from botorch_crs.acquisition.machinery.standings import masked
from botorch_crs.beliefs import Belief

_CHEAP_NUMBERS = 4000  # Plain redraws of this many numbers cost less than one Karp-Luby round.
_MOST_TRIES = 32


class Challenge(NamedTuple):
    """Whether a second draw beat a leader, a context where it did, and its best arm there."""

    found: Tensor
    context: Tensor
    arm: Tensor

    def fill(self, studies: Tensor, later: "Challenge") -> "Challenge":
        """These, with those of the `studies` of a mask replaced."""
        return Challenge(*(x.masked_scatter(studies, y) for x, y in zip(self, later, strict=True)))


class Upsets(NamedTuple):
    """The events that an arm beats its leader by more than delta, under a normal belief.

    Attributes:
        z: How many standard deviations each is away, `... x KC`.
        weights: In proportion to their probabilities.
        log_total: The log of the probabilities' sum, `...`.
    """

    z: Tensor
    weights: Tensor
    log_total: Tensor


class TopTwo:
    """Draws leaders and a challenger from a normal belief.

    Args:
        excluded: The pairs that take no part, `K x C`, or None.
        delta: By how much a challenger must win.
    """

    def __init__(self, excluded: Tensor | None, delta: float, generator: torch.Generator) -> None:
        self.excluded = excluded
        self.delta = delta
        self.generator = generator

    def draw(self, belief: Belief) -> tuple[Tensor, Challenge]:
        """The leaders (`... x 1 x C`), and a challenge (`...`) wherever one is possible."""
        tries = max(1, min(_MOST_TRIES, _CHEAP_NUMBERS // belief.mean.numel()))
        draws = masked(belief.draw(1 + tries, self.generator), self.excluded)
        leader = draws[0].max(-2, keepdim=True).indices
        challenge = self._first_upset(draws[1:], leader)
        if challenge.found.all():
            return leader, challenge
        waiting = ~challenge.found
        return leader, challenge.fill(waiting, self._finish(belief, leader, waiting))

    def _finish(self, belief: Belief, leader: Tensor, studies: Tensor) -> Challenge:
        """Challenges for the `studies` of a mask, whose plain redraws found none."""
        belief, leader = of_studies(belief, leader, studies)
        upsets = find_upsets(belief, leader, self.excluded, self.delta)

        def round_for(waiting: Tensor, tries: int) -> Challenge:
            own = upsets if waiting.all() else Upsets(*(x[waiting] for x in upsets))
            part, its_leader = of_studies(belief, leader, waiting)
            draws, beats, accepted = self._attempt(
                part, its_leader, own, self.excluded, self.delta, tries
            )
            return self._pick(beats & accepted[..., None], draws)

        return until_found(round_for, upsets.log_total > -math.inf)

    def _first_upset(self, draws: Tensor, leader: Tensor) -> Challenge:
        leading = draws.gather(-2, leader.expand(len(draws), *leader.shape))[..., 0, :]
        return self._pick(draws.amax(-2) > leading + self.delta, draws)

    def _pick(self, upset: Tensor, draws: Tensor) -> Challenge:
        """From the first of the `tries x ... x K x C` draws with an upset (`tries x ... x C`)."""
        found, attempt, context = first_at_random(upset, self.generator)
        column = draws.mT[(attempt, *batch_rows(found.shape, found.device), context)]
        return Challenge(found, context, column.max(-1).indices)

    def _attempt(
        self,
        belief: Belief,
        leader: Tensor,
        upsets: Upsets,
        excluded: Tensor | None,
        delta: float,
        tries: int,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """`tries` draws, the contexts where each has an upset, and whether it is accepted.

        A draw is accepted and has an upset with probability P(an upset) / min(1, Σp).
        """
        contexts = belief.mean.shape[-1]
        rare = upsets.log_total[..., None] < 0
        draws = belief.draw(tries, self.generator)
        uniform = standard_uniform((3, tries, *rare.shape), self.generator)
        leader = leader.expand(tries, *leader.shape)

        event = categorical(upsets.weights, uniform[0, ..., 0].movedim(0, -1).contiguous())
        threshold = upsets.z.gather(-1, event).movedim(-1, 0)[..., None]
        event = event.movedim(-1, 0)[..., None]
        context = event % contexts
        ends = torch.cat([leader[..., 0, :].gather(-1, context) * contexts + context, event], -1)

        def difference(grid: Tensor) -> Tensor:
            return grid.flatten(-2).expand(*event.shape[:-1], -1).gather(-1, ends).diff()

        # Moving along its covariances sets the difference, and leaves the rest conditioned on it.
        own, rival = (ends // contexts).unbind(-1)
        direction = belief.covariance_with_difference(rival, own, context[..., 0])
        variance = difference(direction)
        wanted = variance.sqrt() * beyond(threshold, 1 - uniform[1])
        shift = (wanted + difference(belief.mean - draws)) / variance
        draws = masked(draws, excluded).addcmul_(direction, shift.where(rare, 0.0)[..., None])

        beats = (draws > draws.gather(-2, leader) + delta).flatten(-2)
        # Far in the tail, rounding may hide the very event that was imposed.
        beats.scatter_(-1, event, beats.gather(-1, event) | rare)
        events = beats.view_as(draws).sum(-2)
        accepted = (uniform[2] * events.sum(-1, keepdim=True) < 1) | ~rare
        return draws.masked_fill_(~beats.view_as(draws), -math.inf), events > 0, accepted[..., 0]


def find_upsets(belief: Belief, leader: Tensor, excluded: Tensor | None, delta: float) -> Upsets:
    """The ways to beat a `leader` (`... x 1 x C`)."""
    gap = belief.mean.gather(-2, leader) + delta - masked(belief.mean, excluded)
    z = gap.div_(belief.difference_variance(leader).sqrt_())
    z = z.nan_to_num_(nan=math.inf, posinf=math.inf).scatter_(-2, leader, math.inf).flatten(-2)
    weights = upper_tail(z)
    log_total = weights.sum(-1).log()
    faint = log_total < -500
    if faint.any():
        logs = torch.special.log_ndtr(-z[faint].clamp_max(1e150))
        logs.masked_fill_(z[faint] == math.inf, -math.inf)
        weights[faint] = logs.softmax(-1).nan_to_num()
        log_total[faint] = logs.logsumexp(-1)
    return Upsets(z, weights, log_total)


def until_found(round_for: Callable[[Tensor, int], Challenge], possible: Tensor) -> Challenge:
    """Call `round_for(waiting, tries)` until every study where it is `possible` has a challenge."""
    nowhere = torch.zeros_like(possible, dtype=torch.long)
    challenge = Challenge(torch.zeros_like(possible), nowhere, nowhere)
    waiting = possible
    tries = 1 if possible.numel() > 64 else 3
    while waiting.any():
        challenge = challenge.fill(waiting, round_for(waiting, tries))
        waiting = possible & ~challenge.found
        # The stragglers try several times at once, so that few rounds are needed.
        tries = min(_MOST_TRIES, 5 * tries)
    return challenge


def of_studies(belief: Belief, leader: Tensor, studies: Tensor) -> tuple[Belief, Tensor]:
    """The part of a batch that a mask picks, without a copy if that is all of it."""
    return (belief, leader) if studies.all() else (belief.take(studies), leader[studies])


def first_at_random(upset: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor, Tensor]:
    """For `tries x ... x C` booleans: whether any holds, the first try in which one does, and one
    of those, chosen evenly."""
    tries = len(upset)
    contexts = upset.shape[-1]
    upset = upset.movedim(0, -2)
    earlier = torch.arange(tries, 0, -1, device=upset.device)[:, None]
    rank = standard_uniform(upset.shape, generator).add_(earlier).mul_(upset)
    top, place = rank.flatten(-2).max(-1)
    return top > 0, place // contexts, place % contexts


def categorical(weights: Tensor, uniform: Tensor) -> Tensor:
    """For `... x n` weights and `... x m` uniform variates: `... x m` indices drawn by weight."""
    cumulative = weights.cumsum(-1)
    chosen = torch.searchsorted(cumulative, uniform * cumulative[..., -1:], right=True)
    return chosen.clamp_max_(weights.shape[-1] - 1)


def at_least_one(log_chance: Tensor, generator: torch.Generator) -> Tensor:
    """Independent events of these log probabilities (`n x C`), given that some of them happen."""
    count, contexts = log_chance.shape
    uniform = standard_uniform((count, contexts + 1), generator)
    chance = log_chance.exp()
    # The first to happen is drawn by its exact law, and each later one freely.
    weights = (log_chance - log_chance.amax(-1, keepdim=True)).exp_()
    weights[:, 1:] *= (1 - chance[:, :-1]).cumprod(-1)
    first = categorical(weights, uniform[:, -1:])
    later = torch.arange(contexts, device=first.device) > first
    return (later & (uniform[:, :-1] < chance)).scatter_(-1, first, True)
