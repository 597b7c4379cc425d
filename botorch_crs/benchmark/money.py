"""Replications whose budget and checkpoints are in money."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from tqdm import tqdm

from botorch_crs._utils.checks import as_bounded, as_floats, brief
from botorch_crs.benchmark.experiment import Experiment, with_kept
from botorch_crs.benchmark.scoring import Scores
from botorch_crs.benchmark.world import World
from botorch_crs.problems import Problem
from botorch_crs.study.prices import SampleCost, price_table, with_rounding
from botorch_crs.study.stopping import MOST_SAMPLES


@dataclass(frozen=True)
class MoneyExperiment(Experiment):
    """Each run is scored just before the first sample that it could not pay for. It then goes on
    with its batch, until the thriftiest has got as far. `budget` only bounds their samples."""

    def run(self, replications: range, bar: tqdm | None = None) -> list[Scores]:
        world = World(self.problem, self.seed, replications, self.device, self.paired)
        loop = self._loop(world, replications)
        account = self._account(loop)
        assert account is not None
        statistics = loop.model.statistics
        limits = account.spent.new_tensor(list(map(with_rounding, self.checkpoints)))[:, None]
        passed = account.spent > limits
        kept: list[Scores] = [{} for _ in self.checkpoints]
        while not passed.all():
            is_initial = bool(loop.initial_left())
            trial = self._decide(loop, account, self.samples_per_step)
            price = account.prices[(*statistics.rows, trial.arm, trial.context)]
            passing = ~passed & (account.spent + trial.size * price > limits)
            if passing.any():
                self._check_paid_for(is_initial)
                scores = self._score(world.instances.by_name, loop, account)
                scores["samples"] = torch.full_like(price, statistics.total)
                for j in passing.any(-1).nonzero()[:, 0].tolist():
                    current = {name: values.clone() for name, values in scores.items()}
                    kept[j] = with_kept(passed[j], kept[j], current)
                passed |= passing
            self._sample(world, loop, account, trial)
        if bar is not None:
            bar.update(self.checkpoints[-1] * len(replications))
        return kept

    @property
    def _last_count(self) -> int:
        return self.budget

    def _check_paid_for(self, is_initial: bool) -> None:
        if is_initial:
            raise ValueError(
                f"The cost_budget or first checkpoint, {self.checkpoints[0]:g}, does not pay for "
                "the initial design; raise it, or lower `initial`."
            )


def read_amounts(checkpoints: object, cost_budget: float) -> list[float]:
    """The argument `checkpoints`, in money."""
    given = [cost_budget] if checkpoints is None else as_floats("checkpoints", checkpoints).ravel()
    amounts = sorted({as_bounded("checkpoints", amount) for amount in given})
    if not amounts or amounts[-1] > cost_budget:
        raise ValueError(
            f"checkpoints={brief(amounts)} must be amounts up to cost_budget={cost_budget:g}."
        )
    return amounts


def mean_prices(problem: Problem, sample_cost: SampleCost) -> Tensor | None:
    """The true ones, `K x C`."""
    if isinstance(sample_cost, str):
        return problem.outcome_means[sample_cost]
    return None if sample_cost is None else price_table(sample_cost, problem.space)


def most_samples(problem: Problem, sample_cost: SampleCost, cost_budget: float) -> int:
    """About how many the cheapest pair would give."""
    prices = mean_prices(problem, sample_cost)
    assert prices is not None
    lowest = prices[problem.space.feasible].min().item()
    if cost_budget > MOST_SAMPLES * lowest:
        raise ValueError(
            f"cost_budget={cost_budget:g} buys over {MOST_SAMPLES:,} samples at the lowest price, "
            f"{lowest:g}; give a smaller one."
        )
    return math.ceil(cost_budget / lowest)
