"""A goal's selection, and the posterior chance that it is right, from fixed draws."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from botorch_crs._utils.batching import WORKING_NUMBERS
from botorch_crs._utils.normal import covariance_root
from botorch_crs._utils.seeds import standard_normal
from botorch_crs.beliefs import Belief, TabulatedBelief
from botorch_crs.beliefs.pcs import Confidence
from botorch_crs.beliefs.tails import stretched_draws, stretched_moments
from botorch_crs.goals.comparisons import stretch_of
from botorch_crs.goals.goal_belief import GoalBelief
from botorch_crs.goals.judging import Judge, members
from botorch_crs.goals.question import Question

_DRAWS = 4096

Draws = Iterator[dict[str, Tensor]]
"""Blocks of draws of the simulated outcomes' means, each `draws x ... x K x C`."""


class Normal(NamedTuple):
    """An outcome's means in the user's sign, `... x K x C`, and `Belief.second_moments`."""

    mean: Tensor
    second: Tensor


class GoalConfidence(Confidence):
    """`Confidence` for constraints and the top m. `best` is the first place of `top`."""

    belief: GoalBelief

    def __init__(self, belief: GoalBelief, selection: str = "mean") -> None:
        question = belief.question
        super().__init__(belief, question.space, question.delta, selection)
        if selection != "mean":
            raise ValueError(
                f"selection={selection!r} is for the best arm without constraints, and the goal is "
                f'{question.goal!r}; use selection="mean".'
            )

    @cached_property
    def top(self) -> Tensor:
        return self.belief.judge().select()

    @cached_property
    def best(self) -> Tensor:
        return self.top[..., 0, :]

    @cached_property
    def stretch(self) -> Tensor:
        return stretch_of(self.belief, self.top)

    @cached_property
    def each(self) -> Tensor:
        return self._average(lambda judge: judge.is_right(self.top))

    @cached_property
    def meeting(self) -> Tensor:
        """The probability that the selected arms meet the constraints as stated, `... x C`."""
        return self._average(lambda judge: judge.all_meet(self.top))

    @cached_property
    def regret(self) -> Tensor:
        return self._average(lambda judge: judge.regret(self.top))

    @property
    def threats(self) -> Tensor:
        """The probability that the selection is wrong, and that each other arm belongs in it."""
        arms = len(self.space.arms)
        others = ~members(self.top, arms)

        def upsets(judge: Judge) -> Tensor:
            wrong = ~judge.is_right(self.top)[..., None, :]
            return wrong & others & members(judge.select(), arms)

        return self._average(upsets)

    @property
    def _has_independent_contexts(self) -> bool:
        return all(belief.independent_contexts for belief in self.belief.outcomes.values())

    def _of_studies(self, studies: Tensor) -> "GoalConfidence":
        return GoalConfidence(self.belief.take(studies))

    def _all_right_in_draws(self) -> Iterator[Tensor]:
        ignored = self.space.weights == 0
        judge = self.belief.judge()
        for draws in self._joint_draws():
            yield (judge.with_means(draws).is_right(self.top) | ignored).all(-1)

    def _average(self, measure: Callable[[Judge], Tensor]) -> Tensor:
        """Of a measure that concerns each context by itself."""
        outcomes = self.belief.outcomes
        if any(isinstance(belief, TabulatedBelief) for belief in outcomes.values()):
            blocks = self._joint_draws()
        else:
            means = self.belief.means
            normals = {name: Normal(means[name], x.second_moments) for name, x in outcomes.items()}
            blocks = draws_by_context(normals, self.stretch)
        judge = self.belief.judge()
        return average(measure(judge.with_means(draws)) for draws in blocks)

    def _joint_draws(self) -> Draws:
        generator = torch.Generator(self.space.device).manual_seed(0)
        means = self.belief.means
        for size in self._blocks_of_draws():
            draws = self.belief.draw_outcomes(size, generator)
            yield {name: stretched_draws(x, means[name], self.stretch) for name, x in draws.items()}


def confidence_in(
    question: Question, belief: Belief, selection: str = "mean", top: Tensor | None = None
) -> Confidence:
    """For what `belief_about` gives. A selection `top`, `m x C`, replaces the belief's own."""
    if not isinstance(belief, GoalBelief):
        plain = Confidence(belief, question.space, question.delta, selection)
        if top is not None:
            plain.best = top[0]
        return plain
    confidence = GoalConfidence(belief, selection)
    if top is not None:
        confidence.top = top
    return confidence


def draws_by_context(outcomes: Mapping[str, Normal], stretch: Tensor) -> Draws:
    """Quasi-random draws that have the posterior's law in each context, but not across them."""
    like = next(iter(outcomes.values())).mean
    arms = like.shape[-2]
    spreaders = {name: _spreader(normal, stretch) for name, normal in outcomes.items()}
    size = max(1, min(_DRAWS, WORKING_NUMBERS // like.numel()))
    for variates in _normal_variates(len(outcomes) * arms, size):
        by_outcome = variates.to(like).split(arms, dim=-1)
        yield {name: spreaders[name](own) for name, own in zip(outcomes, by_outcome, strict=True)}


def average(blocks: Iterator[Tensor]) -> Tensor:
    """Over the first dimension of all blocks, in float64."""
    first = next(blocks)
    total = first.sum(0, dtype=torch.float64)
    count = len(first)
    for block in blocks:
        total += block.sum(0)
        count += len(block)
    return total / count


def _spreader(normal: Normal, stretch: Tensor) -> Callable[[Tensor], Tensor]:
    """Turns `draws x K` standard normal variates into draws of the means."""
    mean = normal.mean
    second = stretched_moments(normal.second, stretch)
    if second.ndim > mean.ndim:
        root = covariance_root(second.movedim(-1, -3))
        return lambda variates: mean + torch.einsum("...ckj,dj->d...kc", root, variates)
    deviation = second.sqrt()
    ones = [1] * (mean.ndim - 2)
    return lambda variates: mean + deviation * variates.view(len(variates), *ones, -1, 1)


def _normal_variates(width: int, block: int) -> Iterator[Tensor]:
    sizes = [min(block, _DRAWS - start) for start in range(0, _DRAWS, block)]
    if width > SobolEngine.MAXDIM:
        generator = torch.Generator("cpu").manual_seed(0)
        return (standard_normal((size, width), generator) for size in sizes)
    with torch.device("cpu"):
        engine = SobolEngine(width, scramble=True, seed=0)
    uniforms = (engine.draw(size, dtype=torch.float64) for size in sizes)
    return (torch.special.ndtri(uniform.clamp(1e-10, 1 - 1e-10)) for uniform in uniforms)
