"""IKG: Section 5.2 of Cakmak, Zhou and Gao (2021)."""

from collections.abc import Callable

import torch
from torch import Tensor

from botorch_crs._utils.batching import Index, in_chunks
from botorch_crs._utils.normal import log_expected_gain
from botorch_crs.acquisition.machinery.candidate_belief import CandidateBelief
from botorch_crs.acquisition.machinery.chooser import shortcut
from botorch_crs.acquisition.machinery.constrained_gain import Envelope, log_constrained_gain
from botorch_crs.acquisition.machinery.envelope import (
    log_envelope_bounds,
    log_envelope_ceiling,
    log_envelope_gain,
)
from botorch_crs.acquisition.machinery.off_grid import OffGridRule
from botorch_crs.acquisition.machinery.standings import masked
from botorch_crs.beliefs import Belief
from botorch_crs.beliefs.on_demand import OnDemandBelief, blocks_of_pairs
from botorch_crs.goals.goal import Goal
from botorch_crs.goals.goal_belief import GoalBelief

_TRIED_AT_ONCE = 32


class IKG(OffGridRule):
    """The integrated knowledge gradient (Pearce and Branke, 2018; Cakmak, Zhou and Gao, 2021).

    IKG(k, c) = Σ_c' w(c') KG(k, c; c'), where KG is the expected rise of the best mean in c' from
    one sample of (k, c). With independent arms only arm k moves, so KG = s h(−g / s), where
    s = |Σ_k(c, c')| / √(Σ_k(c, c) + σ²(k, c)), g is the distance at c' from arm k's mean to the
    best other, and h(u) = φ(u) + u Φ(u). With correlated arms it is computed from the upper
    envelope of K lines. With prices, it is divided by the pair's. `forward` returns the log, as
    `LogExpectedImprovement` does.

    Under constraints, an arm's worth takes the place of its mean: the mean's lead over the
    context's worst, times the chance that the arm meets them. The outcomes count as independent,
    and only the objective's `delta` plays a part. The objective must be simulated, and the limits
    numbers.

    Unlike the paper, `delta` is added to g, samples are spread evenly if none has any worth, and on
    a GP c may be any context, and k any design. `PerArmGP` says which options give the paper's
    model. Arguments are `Rule`'s.

    Examples:
        >>> import torch
        >>> from botorch.models import ModelListGP, SingleTaskGP
        >>> contexts = torch.tensor([[0.0], [0.5], [1.0]], dtype=torch.float64)
        >>> model = ModelListGP(*[SingleTaskGP(contexts, y) for y in (contexts, 1 - contexts)])
        >>> arm_index, context_index = IKG(model, contexts).select()[0]
        >>> int(context_index)
        1
    """

    @shortcut(lambda rule, belief: rule._highest(belief))
    def scores(self, belief: Belief) -> Tensor:
        if isinstance(belief, GoalBelief):
            return self._per_price(self._under_constraints(belief), belief)
        lead = self._standings(belief).lead
        log_gain = belief.look_ahead(log_integrated_gradient, lead, self._log_weights(belief))
        return self._per_price(log_gain, belief)

    @classmethod
    def _serves(cls, goal: Goal) -> bool:
        against_numbers = not any(limit.factor for limit in goal.limits)
        return goal.top == 1 and against_numbers and goal.target in goal.simulated

    def _under_constraints(self, belief: GoalBelief) -> Tensor:
        outcomes = belief.outcomes
        moves = {name: x.moves for name, x in outcomes.items() if isinstance(x, CandidateBelief)}
        if not moves:
            return self._of_all_pairs(belief, log_envelope_gain)
        return self._weighted(belief, moves, log_envelope_gain)[:, None, None].expand_as(
            belief.mean
        )

    def _of_all_pairs(self, belief: Belief, envelope: Envelope) -> Tensor:
        found = [self._of_pairs(belief, envelope, pairs) for pairs in blocks_of_pairs(belief.mean)]
        return torch.cat(found).movedim(0, -1).reshape(belief.mean.shape)

    def _of_pairs(self, belief: Belief, envelope: Envelope, pairs: Tensor) -> Tensor:
        """The log scores of n pairs, given by flat position, or bounds on them; `n x ...`."""
        outcomes = belief.outcomes if isinstance(belief, GoalBelief) else {"": belief}

        def of_moves(*moves: Tensor) -> tuple[Tensor]:
            return (self._weighted(belief, dict(zip(outcomes, moves, strict=True)), envelope),)

        moves = [own.moved_by(pairs) for own in outcomes.values()]
        return in_chunks(of_moves, *moves, numbers_each=16 * belief.mean.numel())[0]

    def _weighted(self, belief: Belief, moves: dict[str, Tensor], envelope: Envelope) -> Tensor:
        if isinstance(belief, GoalBelief):
            log_gains = log_constrained_gain(belief, moves, envelope)
        else:
            height = self._standings(belief).lead.clamp_max(0)
            log_gains = envelope(height.mT.contiguous(), moves[""].mT.contiguous())
        return (log_gains + self._log_weights(belief)[0]).logsumexp(-1)

    def _highest(self, belief: Belief) -> tuple[Index, Index]:
        """The pair of highest score, without the envelopes of pairs that bounds rule out."""
        has_goal = isinstance(belief, GoalBelief)
        if isinstance(belief, OnDemandBelief) or (has_goal and not belief.rows):
            return self._chooser.highest(self._exact_at_the_top, belief)
        is_even = self._chooser.excluded is None and self.prices is None
        if belief.independent_arms or has_goal or not is_even:
            return self._chooser.by_context(self.scores, belief)

        def where_needed(belief: Belief) -> Tensor:
            lead = self._standings(belief).lead
            return belief.look_ahead(_exact_for_contenders, lead, self._log_weights(belief))

        return self._chooser.by_context(where_needed, belief)

    @torch.no_grad()
    def _exact_at_the_top(self, belief: Belief) -> Tensor:
        bonus = self._per_price(torch.zeros_like(belief.mean), belief)
        ceilings = self._of_all_pairs(belief, log_envelope_ceiling) + bonus
        ceilings = masked(ceilings, ~self.space.feasible)

        def exact(pairs: Tensor) -> Tensor:
            return self._of_pairs(belief, log_envelope_gain, pairs) + bonus.take(pairs)

        return _best_first(ceilings.flatten(), exact).view_as(ceilings)


def log_integrated_gradient(slope: Tensor, lead: Tensor, log_weight: Tensor) -> Tensor:
    """log Σ_c' w(c') KG(k, c; c'). The arguments end in C' x K', as `Belief.look_ahead` has them.

    After a sample of (k, c), the mean of (k', c') is its present one plus `slope` times a standard
    normal Z. So KG(k, c; c') = E[max_k' (mean + slope Z)] − max_k' mean.
    """
    if slope.shape[-1] == 1:  # Independent arms: KG = s h(−g / s), for s = |slope| and g = |lead|.
        log_gradient = log_expected_gain(lead.abs(), slope.abs())[..., 0]
    else:  # The lines' heights are each mean minus the best.
        log_gradient = log_envelope_gain(lead.clamp_max(0), slope)
    return (log_gradient + log_weight[..., 0]).logsumexp(-1)


def _best_first(ceilings: Tensor, exact: Callable[[Tensor], Tensor]) -> Tensor:
    """The `exact` scores of the positions that may have the highest, and −∞ for the others."""
    scores = torch.full_like(ceilings, -torch.inf)
    for block in ceilings.argsort(descending=True).split(_TRIED_AT_ONCE):
        block = block[ceilings[block] > scores.max() - 1e-9]
        if not len(block):
            break
        scores[block] = exact(block)
    return scores


def _exact_for_contenders(slope: Tensor, lead: Tensor, log_weight: Tensor) -> Tensor:
    """`log_integrated_gradient` of the pairs along the first dimension that may have the highest,
    and a lower bound for the others."""
    low, high = log_envelope_bounds(lead.clamp_max(0), slope)
    low = (low + log_weight[..., 0]).logsumexp(-1)
    high = (high + log_weight[..., 0]).logsumexp(-1)
    contends = high >= low.amax(0)
    lead = lead.expand_as(slope)
    log_weight = log_weight.expand_as(slope[..., :1])
    exact = log_integrated_gradient(slope[contends], lead[contends], log_weight[contends])
    return low.masked_scatter(contends, exact)
