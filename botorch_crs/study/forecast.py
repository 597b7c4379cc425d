"""How many more samples a study needs, were its means those of a posterior draw.

Each draw has a selection, which rests on some claims. A claim takes samples of both its arms until
it is proven, or sure enough. The draws give the range. This is an estimate, and proves nothing.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, Self

import numpy as np
import torch
from scipy import optimize, special
from torch import Tensor

from botorch_crs._utils.normal import TINY
from botorch_crs.goals.claim_tests import ClaimTests
from botorch_crs.goals.claims import Claims
from botorch_crs.goals.context_proof import Certain, ContextProof
from botorch_crs.goals.goal_belief import GoalBelief
from botorch_crs.goals.sequential_tests import Floats, Indices, Mask
from botorch_crs.results.findings import Findings
from botorch_crs.study.proof import Proof
from botorch_crs.study.proof_sampling import column

_DRAWS = 64
_QUANTILES = (0.5, 0.1, 0.9)
_MOST_ROWS = 1e9


class SamplesNeeded(int):
    """An estimate, with the `low` and `high` ends of its range."""

    low: int
    high: int

    @classmethod
    def of(cls, draws: Floats) -> Self:
        """The median, and the middle 80%."""
        median, low, high = map(math.ceil, np.quantile(draws, _QUANTILES))
        needed = cls(median)
        needed.low = low
        needed.high = high
        return needed

    def __repr__(self) -> str:
        return f"about {int(self):,} more samples ({self.low:,} to {self.high:,})"

    def __str__(self) -> str:
        return int.__repr__(self)


class _Draw(NamedTuple):
    """The simulated outcomes' means, and what the goal makes of them; `K x C` each."""

    means: Mapping[str, Tensor]
    merit: Floats
    meets: Mask

    def aim(self, proof: ContextProof, context: int) -> Indices:
        return proof.aim(self.merit[:, context], self.meets[:, context])


def to_guarantee(proof: Proof, findings: Findings) -> Floats:
    """The further samples in each draw."""
    noises = {
        name: _covariance(x.noise, x.difference_noise if proof.paired else None)
        for name, x in findings.beliefs.items()
    }
    rng = np.random.default_rng(0)

    def in_context(draw: _Draw, context: int) -> float:
        own = proof.contexts[context]
        tests = own.tests

        def rows(claims: Indices, luck: Floats | float = 0.0) -> Floats:
            gap = tests.claims.gaps(claims, column(draw.means, context))
            guess = tests.claims.variances(claims, column(noises, context))
            return tests.rows_to_prove(claims, gap, tests.variances(claims, guess), luck)

        claims = own.lacking(draw.aim(own, context), rows)
        further = rows(claims, rng.standard_normal((len(claims), 1)))
        wanted = _most_per_arm(tests, claims, tests.rows_of(claims) + further)
        return np.maximum(wanted - tests.rows, 0).sum()

    contexts = np.flatnonzero(proof.unproven).tolist()
    return np.array([sum(in_context(draw, c) for c in contexts) for draw in _draws(findings)])


def to_target(findings: Findings, error: float, items_left: Tensor | None) -> Floats:
    """The further samples in each draw, until the joint PCS is 1 − `error`.

    A claim of gap g, noise s and posterior variance v is wrong with the chance Φ(−z) after
    s (z² / g² − 1 / v) more rows. The cheapest shares of the error go by s / g².
    """
    question = findings.question
    space = question.space
    beliefs = findings.beliefs.items()
    noises = {name: _covariance(x.noise, x.difference_noise) for name, x in beliefs}
    posteriors = {name: _covariance(x.variance, x.difference_variance) for name, x in beliefs}
    table = Claims(question.goal, len(space.arms), paired=False)
    feasible = space.feasible.cpu().numpy()
    # A proof without values says which claims a selection rests on.
    blanks = {
        context: ContextProof(ClaimTests(table, feasible[:, context], error, math.inf), certain)
        for context, certain in enumerate(Certain.of(question))
        if space.weights[context] > 0
    }

    def support(draw: _Draw, context: int) -> tuple[Indices, Floats, Floats]:
        """The claims, the rows that each takes per z², and the rows that its posterior is worth."""

        def noise(claims: Indices) -> Floats:
            return table.variances(claims, column(noises, context))[:, 0]

        def difficulty(claims: Indices) -> Floats:
            gap = table.gaps(claims, column(draw.means, context))[:, 0]
            return noise(claims) / np.maximum(
                np.square(gap.clip(0)), noise(claims) / _MOST_ROWS + TINY
            )

        blank = blanks[context]
        claims = blank.lacking(draw.aim(blank, context), difficulty)
        variance = table.variances(claims, column(posteriors, context))[:, 0]
        return claims, difficulty(claims), noise(claims) / (variance + TINY)

    def in_draw(draw: _Draw) -> float:
        claims, difficulty, worth = zip(*(support(draw, c) for c in blanks), strict=True)
        rows = _rows_for_error(np.concatenate(difficulty), np.concatenate(worth), error)
        by_context = np.split(rows, np.cumsum(list(map(len, claims)))[:-1])
        total = 0.0
        for context, own, further in zip(blanks, claims, by_context, strict=True):
            wanted = _most_per_arm(blanks[context].tests, own, further)
            if items_left is not None:
                left = items_left[:, context].cpu().numpy()
                wanted = wanted * left / (wanted + left + TINY)
            total += wanted.sum()
        return total

    return np.array(list(map(in_draw, _draws(findings))))


def _rows_for_error(difficulty: Floats, worth: Floats, error: float) -> Floats:
    """Each claim's further rows, with which their chances of being wrong sum to `error`."""
    difficulty = difficulty + TINY
    now = special.ndtr(-np.sqrt(np.minimum(worth, _MOST_ROWS) / difficulty))
    if now.sum() <= error:
        return np.zeros_like(now)

    def chances(log_scale: float) -> Floats:
        return np.exp(np.minimum(np.log(now + TINY), log_scale + np.log(difficulty)))

    lowest = math.log(error / difficulty.sum()) - 1
    highest = -math.log(difficulty.min())
    chance = chances(optimize.brentq(lambda x: chances(x).sum() - error, lowest, highest))
    further = np.maximum(difficulty * np.square(special.ndtri(chance)) - worth, 0)
    return np.where(chance < now, further, 0.0)


def _most_per_arm(tests: ClaimTests, claims: Indices, rows: Floats) -> Floats:
    most = np.zeros(len(tests.rows))
    for arms in (tests.claims.arm, tests.claims.rival):
        np.maximum.at(most, arms[claims], np.minimum(rows, _MOST_ROWS))
    return most


def _draws(findings: Findings) -> Iterator[_Draw]:
    signs = {name: model.sign for name, model in findings.models.items()}
    belief = GoalBelief(findings.question, findings.beliefs, signs)
    generator = torch.Generator(findings.question.space.device).manual_seed(0)
    for _ in range(_DRAWS):
        means = {name: x[0] for name, x in belief.draw_outcomes(1, generator).items()}
        judge = belief.judge().with_means(means)
        yield _Draw(means, judge.merit.cpu().numpy(), judge.meets().cpu().numpy())


def _covariance(each: Tensor, of_difference: Callable[[Tensor], Tensor] | None) -> Tensor:
    """`K x K x C`, from the variance of `each` pair and of its difference from an arm, if any."""
    arms = torch.arange(len(each), device=each.device)
    between = each.new_zeros(len(each), *each.shape)
    if of_difference is not None:
        differences = [of_difference(arm.expand(1, each.shape[-1])) for arm in arms]
        between = (each + each[:, None] - torch.stack(differences)) / 2
    between[arms, arms] = each
    return between
