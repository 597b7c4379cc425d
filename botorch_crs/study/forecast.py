"""How many more samples a study needs, were its means those of a posterior draw.

Each draw has a selection, which rests on some claims. A claim takes samples of both its arms until
it is proven, or sure enough. The draws give the range. This is an estimate, and proves nothing.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import torch
from scipy import optimize, special
from torch import Tensor

from botorch_crs._utils.normal import TINY
from botorch_crs.goals.claim_tests import ENDLESS, ClaimTests
from botorch_crs.goals.goal_belief import GoalBelief
from botorch_crs.goals.sequential_tests import LEAST_VALUES, Floats, Indices, Mask
from botorch_crs.results.findings import Findings
from botorch_crs.study.proof import Proof
from botorch_crs.study.proof_sampling import column

_DRAWS = 48
_QUANTILES = (0.5, 0.05, 0.95)
_OUT_OF_SIGHT = ENDLESS / 2

_SHARE_TAKEN = 0.75
"""Of the rows that one selection's claims would take. A run has other ways to its end: any right
selection will do, and an arm may fall to its neighbour. Fitted to runs of eight problems."""

_SHARE_OF_BORROWED = 0.25
"""Of what a posterior owes to other pairs. Most of it fades as the model is refitted."""


class SamplesNeeded(int):
    """An estimate, with the `low` and `high` ends of its range."""

    low: int
    high: int

    @classmethod
    def of(cls, draws: Floats) -> Self:
        """The median, and the middle 90%."""
        median, low, high = map(math.ceil, np.quantile(draws, _QUANTILES))
        if median > _OUT_OF_SIGHT:
            raise ValueError(
                "No end is in sight: arms tie, or too many values with bounds are lost. Give the "
                "goal a larger `delta`, or mend the failures."
            )
        needed = cls(median)
        needed.low = low
        needed.high = high
        return needed

    def __repr__(self) -> str:
        high = "no end in sight" if self.high > _OUT_OF_SIGHT else f"{self.high:,}"
        return f"{int(self):,} ({self.low:,} to {high})"


class _Draw(NamedTuple):
    """The simulated outcomes' means, and what the goal makes of them; `K x C` each."""

    means: Mapping[str, Tensor]
    merit: Floats
    meets: Mask


class Forecast:
    """Of a study as it is now.

    Args:
        proof: At the probability that is asked for. A context that it has proven needs no more.
    """

    def __init__(self, proof: Proof, findings: Findings) -> None:
        signs = {name: model.sign for name, model in findings.models.items()}
        self._belief = GoalBelief(findings.question, findings.beliefs, signs)
        self._proof = proof
        self._contexts = np.flatnonzero(proof.unproven).tolist()
        self._noises = {
            name: _covariance(x.noise, x.difference_noise if proof.paired else None)
            for name, x in findings.beliefs.items()
        }

    def to_guarantee(self) -> Floats:
        """The further samples in each draw. The tests follow the raw means, so the draws do too."""
        rng = np.random.default_rng(0)
        draws = self._draws(self._raw_means())
        return np.array([sum(self._to_prove(x, c, rng) for c in self._contexts) for x in draws])

    def to_target(self, error: float, items_left: Tensor | None) -> Floats:
        """The further samples in each draw, until the joint PCS is 1 − `error`.

        A claim of gap g and noise s is wrong with the chance Φ(−z) once it rests on s z² / g² rows.
        The cheapest shares of the error go by s / g².
        """
        totals = np.zeros(_DRAWS)
        for number, draw in enumerate(self._draws(self._belief.means) if self._contexts else ()):
            supports = [self._support(draw, context) for context in self._contexts]
            claims, difficulty, worth = zip(*supports, strict=True)
            rows = _rows_for_error(np.concatenate(difficulty), np.concatenate(worth), error)
            by_context = np.split(_SHARE_TAKEN * rows, np.cumsum(list(map(len, claims)))[:-1])
            for context, own, further in zip(self._contexts, claims, by_context, strict=True):
                wanted = _most_per_arm(self._proof.contexts[context].tests, own, further)
                if items_left is not None:
                    left = items_left[:, context].cpu().numpy()
                    wanted = wanted * left / (wanted + left + TINY)
                totals[number] += wanted.sum()
        return totals

    def _to_prove(self, draw: _Draw, context: int, rng: np.random.Generator) -> float:
        tests = self._proof.contexts[context].tests

        def rows(claims: Indices, luck: float = 0.0) -> Floats:
            gap = tests.gaps(claims, column(draw.means, context))
            return tests.rows_to_prove(claims, gap, self._variances(context, claims), luck)

        claims = self._lacking(draw, context, rows)
        have = tests.rows_of(claims)
        further = rows(claims, rng.standard_normal())
        taken = np.maximum(have + _SHARE_TAKEN * further, np.minimum(have + further, LEAST_VALUES))
        return np.maximum(_most_per_arm(tests, claims, taken) - tests.rows, 0).sum()

    def _support(self, draw: _Draw, context: int) -> tuple[Indices, Floats, Floats]:
        """The claims, the rows that each takes per z², and the rows that it rests on so far."""
        table = self._proof.contexts[context].tests.claims

        def difficulty(claims: Indices) -> Floats:
            gap = table.gaps(claims, column(draw.means, context))
            noise = self._variances(context, claims)
            return (noise / np.maximum(np.square(gap.clip(0)), noise / ENDLESS + TINY))[:, 0]

        claims = self._lacking(draw, context, difficulty)
        count = self._belief.count[:, context].cpu().numpy()
        own = np.minimum(count[table.arm[claims]], count[table.rival[claims]])
        noise = table.variances(claims, column(self._noises, context))[:, 0]
        variance = table.variances(claims, column(self._posteriors, context))[:, 0]
        borrowed = noise / (variance + TINY) - own
        return claims, difficulty(claims), own + _SHARE_OF_BORROWED * borrowed

    def _lacking(self, draw: _Draw, context: int, cost: Callable[[Indices], Floats]) -> Indices:
        proof = self._proof.contexts[context]
        return proof.lacking(proof.aim(draw.merit[:, context], draw.meets[:, context]), cost)

    def _variances(self, context: int, claims: Indices) -> Floats:
        """Those of n claims' further margins, `n x 1`."""
        tests = self._proof.contexts[context].tests
        table = tests.claims
        modelled = table.variances(claims, column(self._noises, context))
        guess = modelled * self._corrections[table.outcome[claims], None]
        return tests.variances(claims, guess)

    @cached_property
    def _corrections(self) -> Floats:
        """By outcome: the variance of the margins so far, over that which the model expects. A
        model's noise errs on the high side, and by far while samples are few."""
        seen = np.ones(len(self._noises))
        expected = np.ones(len(self._noises))
        for context, proof in self._proof.contexts.items():
            table = proof.tests.claims
            claims = np.flatnonzero(table.start == 0)
            modelled = table.variances(claims, column(self._noises, context))[:, 0]
            freedom, deviations = (x[:, 0] * (modelled > 0) for x in proof.tests.deviations(claims))
            np.add.at(seen, table.outcome[claims], deviations / (modelled + TINY))
            np.add.at(expected, table.outcome[claims], freedom)
        return seen / expected

    @cached_property
    def _posteriors(self) -> dict[str, Tensor]:
        beliefs = self._belief.outcomes
        return {name: _covariance(x.variance, x.difference_variance) for name, x in beliefs.items()}

    def _raw_means(self) -> dict[str, Tensor]:
        """Those of the counted values, or the model's for a pair that has none."""
        means = {name: self._belief.means[name].clone() for name in self._belief.outcomes}
        for outcome, grid in enumerate(means.values()):
            for context in self._contexts:
                tests = self._proof.contexts[context].tests
                modelled = grid[:, context].cpu().numpy()
                residuals = tests.residuals(outcome, modelled, paired=self._proof.paired)
                grid[:, context] += grid.new_tensor(residuals)
        return means

    def _draws(self, centres: Mapping[str, Tensor]) -> Iterator[_Draw]:
        belief = self._belief
        modelled = belief.means
        generator = torch.Generator(belief.mean.device).manual_seed(0)
        for _ in range(_DRAWS):
            drawn = belief.draw_outcomes(1, generator)
            means = {name: centres[name] + x[0] - modelled[name] for name, x in drawn.items()}
            judge = belief.judge().with_means(means)
            yield _Draw(means, judge.merit.cpu().numpy(), judge.meets().cpu().numpy())


def _rows_for_error(difficulty: Floats, worth: Floats, error: float) -> Floats:
    """Each claim's further rows, with which their chances of being wrong sum to `error`."""
    difficulty = difficulty + TINY
    now = special.ndtr(-np.sqrt(np.minimum(worth, ENDLESS) / difficulty))
    if now.sum() <= error:
        return np.zeros_like(now)

    def chances(log_scale: float) -> Floats:
        return np.minimum(now, np.exp(np.minimum(log_scale + np.log(difficulty), 0)))

    lowest = math.log(error / difficulty.sum()) - 1
    highest = -math.log(difficulty.min())
    chance = chances(optimize.brentq(lambda x: chances(x).sum() - error, lowest, highest))
    further = difficulty * np.square(special.ndtri(chance + TINY)) - worth
    return np.where(chance < now, further.clip(0), 0.0)


def _most_per_arm(tests: ClaimTests, claims: Indices, rows: Floats) -> Floats:
    most = np.zeros(len(tests.rows))
    for arms in (tests.claims.arm, tests.claims.rival):
        np.maximum.at(most, arms[claims], np.minimum(rows, ENDLESS))
    return most


def _covariance(each: Tensor, of_difference: Callable[[Tensor], Tensor] | None) -> Tensor:
    """`K x K x C`, from the variance of `each` pair and of its difference from an arm, if any."""
    arms = torch.arange(len(each), device=each.device)
    between = each.new_zeros(len(each), *each.shape)
    if of_difference is not None:
        differences = [of_difference(arm.expand(1, each.shape[-1])) for arm in arms]
        between = (each + each[:, None] - torch.stack(differences)) / 2
    between[arms, arms] = each
    return between
