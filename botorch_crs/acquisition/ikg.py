"""IKG: Section 5.2 of Cakmak, Zhou and Gao (2021)."""

from torch import Tensor

from botorch_crs._utils.batching import Index
from botorch_crs._utils.normal import log_expected_gain
from botorch_crs.acquisition.machinery.chooser import shortcut
from botorch_crs.acquisition.machinery.envelope import log_envelope_bounds, log_envelope_gain
from botorch_crs.acquisition.machinery.off_grid import OffGridRule
from botorch_crs.beliefs import Belief


class IKG(OffGridRule):
    """The integrated knowledge gradient (Pearce and Branke, 2018; Cakmak, Zhou and Gao, 2021).

    IKG(k, c) = Σ_c' w(c') KG(k, c; c'), where KG is the expected rise of the best mean in c' from
    one sample of (k, c). With independent arms only arm k moves, so KG = s h(−g / s), where
    s = |Σ_k(c, c')| / √(Σ_k(c, c) + σ²(k, c)), g is the distance at c' from arm k's mean to the
    best other, and h(u) = φ(u) + u Φ(u). With correlated arms it is computed from the upper
    envelope of K lines. `forward` returns the log, as `LogExpectedImprovement` does.

    Unlike the paper, `delta` is added to g, samples are spread evenly if none has any worth, and on
    a GP c may be any context. `PerArmGP` says which options give the paper's model.
    Arguments are `Rule`'s.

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
        lead = self._standings(belief).lead
        return belief.look_ahead(log_integrated_gradient, lead, self._log_weights(belief))

    def _highest(self, belief: Belief) -> tuple[Index, Index]:
        """The pair of highest score, without the envelopes of pairs that bounds rule out."""
        if belief.independent_arms or self._chooser.excluded is not None:
            return self._chooser.by_context(self.scores, belief)

        def where_needed(belief: Belief) -> Tensor:
            lead = self._standings(belief).lead
            return belief.look_ahead(_exact_for_contenders, lead, self._log_weights(belief))

        return self._chooser.by_context(where_needed, belief)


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
