"""Successive halving, which spends a fixed budget and guarantees nothing."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from botorch_crs._utils.checks import as_flag, as_integer
from botorch_crs._utils.limits import as_size
from botorch_crs.baselines.baseline import Baseline, Decision
from botorch_crs.baselines.classifiers import NeighborPolicy
from botorch_crs.baselines.sampling import Floats, Integers, Sampler
from botorch_crs.space import Space

_LARGEST_BUDGET = 2**53  # Counts of samples stay exact as floats.


class SuccessiveHalving(Baseline[Integers]):
    """Successive halving (Karnin, Koren and Somekh, 2013) in every context. It has no guarantee.

    The contexts get equal shares of the budget. One with k feasible arms plays ⌈log₂ k⌉ rounds.
    A round divides what is left of the share by the rounds to come, and spreads that evenly over
    the surviving arms: at least one sample each, if the share still has that many. Then the better
    half, rounded up, goes on, by the mean of all their samples so far. On a tie, the first does.

    Args:
        budget: The samples over all contexts, at least one per feasible pair. All are spent, or all
            but one, unless no context has a choice. With None, `benchmark.compare` gives its own.
        common_random_numbers: Give every arm of a context the same generator in each replication.

    Examples:
        >>> def simulate(arm, context, rng):
        ...     return rng.normal(arm * context)
        >>> result = SuccessiveHalving(160).run(simulate, Space([1, 2, 3, 4], [-2.0, 2.0]), seed=0)
        >>> result.best, result.counts[:, 1].tolist()
        ([1, 4], [10, 10, 30, 30])
    """

    def __init__(self, budget: int | None = None, *, common_random_numbers: bool = False) -> None:
        self.budget = None if budget is None else as_integer("budget", budget, minimum=1)
        self.common_random_numbers = as_flag("common_random_numbers", common_random_numbers)

    def __repr__(self) -> str:
        paired = ", common_random_numbers=True" if self.common_random_numbers else ""
        return f"{type(self).__name__}(budget={self.budget}{paired})"

    def _plan(self, space: Space) -> Integers:
        if self.budget is None:
            raise ValueError(
                "budget=None leaves `run` nothing to spend; give one, as in "
                "SuccessiveHalving(budget=1000). Only `benchmark.compare` supplies its own."
            )
        return plan_rounds(space.feasible.sum(0).cpu().numpy(), self.budget)

    def _select(self, sampler: Sampler, plan: Integers, sign: float) -> Decision:
        record = sampler.record
        feasible = sampler.space.feasible.cpu().numpy()
        needed = _samples_in(plan, feasible.sum(0))
        if needed > sampler.remaining:
            raise sampler.limit_error(needed, fewer="a smaller budget")
        sampler.expect(needed)

        def merits_after(more: Integers) -> Floats:
            sampler.fill(record.counts + more)
            return sign * record.means(record.counts)

        best = play_rounds(plan, feasible, merits_after)
        means = record.means(record.counts)
        return Decision(best, means, record.counts, NeighborPolicy(sampler.space, best))


def plan_rounds(arms: Integers, budget: int) -> Integers:
    """The new samples of each survivor, `rounds x C`, for contexts with `arms` feasible arms."""
    if budget < arms.sum():
        raise ValueError(
            f"budget={budget:,} is too small for successive halving, whose first round samples "
            f"each of the {arms.sum():,} feasible pairs; give at least that many, or use a `Study` "
            'with model="shared", which need not sample every pair.'
        )
    left = as_size("budget", budget, most=_LARGEST_BUDGET)
    plan = np.zeros((max(1, _rounds_for(int(arms.max()))), len(arms)), dtype=np.int64)

    # A lone arm needs no round. One sample gives it a mean.
    plan[0, arms == 1] = 1
    left -= int((arms == 1).sum())

    # Contexts with many arms go first, since their first round may take more than an equal share.
    contested = [context for context in np.argsort(-arms, kind="stable") if arms[context] > 1]
    for done, context in enumerate(contested):
        survivors = int(arms[context])
        share = max(survivors, left // (len(contested) - done))
        rounds = _rounds_for(survivors)
        for number in range(rounds):
            each = share // (survivors * (rounds - number))
            if not each and share >= survivors:
                each = 1
            plan[number, context] = each
            share -= each * survivors
            left -= each * survivors
            survivors -= survivors // 2
    return plan


def play_rounds(
    plan: Integers, feasible: NDArray[np.bool_], merits_after: Callable[[Integers], Floats]
) -> Integers:
    """The arm that is left in each context, `... x C`.

    Args:
        plan: That of `plan_rounds`.
        feasible: `... x K x C`. Leading dimensions are independent runs.
        merits_after: Draws `... x K x C` further samples, and gives the means of all so far, with
            the sign that makes larger better.
    """
    alive = feasible
    for each in plan:
        merits = np.where(alive, merits_after(alive * each), -np.inf)
        ranks = np.argsort(-merits, axis=-2, kind="stable").argsort(axis=-2)
        survivors = alive.sum(axis=-2, keepdims=True)
        alive = ranks < survivors - survivors // 2
    return alive.argmax(axis=-2)


def _rounds_for(arms: int) -> int:
    """⌈log₂ arms⌉."""
    return (arms - 1).bit_length()


def _samples_in(plan: Integers, arms: Integers) -> int:
    total = 0
    for each in plan:
        total += int(each @ arms)
        arms = arms - arms // 2
    return total
