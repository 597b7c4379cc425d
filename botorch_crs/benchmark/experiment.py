"""Running a chunk of replications as one batch, and scoring it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import torch
from torch import Tensor
from tqdm import tqdm

from botorch_crs._utils.checks import as_flag, as_option
from botorch_crs._utils.limits import check_bytes
from botorch_crs.benchmark.asking import question_for
from botorch_crs.benchmark.scoring import (
    FreshContexts,
    Scores,
    check_room_for_scores,
    score_goal,
    summarize,
)
from botorch_crs.benchmark.world import World
from botorch_crs.goals.question import Question, for_each_outcome
from botorch_crs.models import GridModel
from botorch_crs.observations.observation import NO_STREAM, Observation
from botorch_crs.observations.outcomes import UNNAMED
from botorch_crs.problems import Problem
from botorch_crs.results.findings import Findings
from botorch_crs.results.policy import pcs_population
from botorch_crs.study.loop import Decision, Loop
from botorch_crs.study.prices import Account
from botorch_crs.study.registry import resolve_model
from botorch_crs.study.stopping import Target, next_look

_CHUNK_BYTES = 2**29
# Replications are split into up to 16 chunks, for workers to share. But a chunk is not made smaller
# than 64 MB, or 32 replications of a Python simulator, because that would slow a serial run down.
_CHUNKS_WANTED = 16
_EFFICIENT_CHUNK_BYTES = 2**26
_EFFICIENT_SIMULATED_CHUNK = 32
_BYTES_PER_DRAW = 64

StudyArguments = dict[str, Any]
"""Passed on by name to `Loop`, which checks them."""


@dataclass(frozen=True)
class Experiment:
    """The checked arguments of `replicate`.

    Attributes:
        checkpoints: Counts of samples; in a `MoneyExperiment`, amounts.
        claims_by_context: Also keep each context's claim, as the score `claimed`. `replicate` has
            no column for it.
    """

    problem: Problem
    fresh: FreshContexts | None
    arguments: StudyArguments
    budget: int
    checkpoints: list[Any]
    seed: int
    device: torch.device
    claims: bool
    target: Target | None
    samples_per_step: int
    selection: str
    claims_by_context: bool = False

    @cached_property
    def question(self) -> Question:
        """What the runs are scored by."""
        return question_for(self.problem, self.arguments, self.device)

    @property
    def paired(self) -> bool:
        """Whether the arms of a context share their random numbers."""
        return as_flag("common_random_numbers", self.arguments.get("common_random_numbers", False))

    @property
    def stop_measure(self) -> str | None:
        """The PCS by which the runs that stop are scored. None if all go on to the budget."""
        return None if self.target is None else self.target.measure

    def run(self, replications: range, bar: tqdm | None = None) -> list[Scores]:
        """The scores of some replications at each checkpoint."""
        world = World(self.problem, self.seed, replications, self.device, self.paired)
        loop = self._loop(world, replications)
        account = self._account(loop)
        self._check_design(loop)
        statistics = loop.model.statistics
        results = []
        # A run that stops keeps its scores of that moment, though it goes on with the batch.
        stopped = torch.zeros(len(replications), dtype=torch.bool, device=self.device)
        kept: Scores = {}
        for checkpoint in self.checkpoints:
            while (before := statistics.total) < checkpoint and not (kept and stopped.all()):
                until = min(checkpoint, next_look(before)) if self.target else checkpoint
                self._sample(world, loop, account, self._decide(loop, account, until - before))
                if bar is not None:
                    bar.update((statistics.total - before) * len(replications))
                if self.target:
                    spent = statistics.total == self.budget
                    look = loop.look(since=before, budget_spent=spent)
                    sure = self.target.reached(look, among=~stopped)
                    if sure is not None and sure.any():
                        kept = with_kept(
                            stopped, kept, self._score(world.instances.by_name, loop, account)
                        )
                        stopped = stopped | sure
            scores = with_kept(stopped, kept, self._score(world.instances.by_name, loop, account))
            results.append(scores | {"stopped": stopped} if self.target else scores)
        return results

    def chunk_size(self, replications: int) -> int:
        """The default. It must not depend on the workers, or the table would."""
        each = self._bytes_per_study()
        efficient = _EFFICIENT_CHUNK_BYTES // each
        if type(self.problem).outcomes is Problem.outcomes:
            efficient = _EFFICIENT_SIMULATED_CHUNK
        elif self.device.type != "cpu":
            efficient = replications
        chunks = min(_CHUNKS_WANTED, max(1, replications // max(1, efficient)))
        return max(1, min(math.ceil(replications / chunks), _CHUNK_BYTES // each))

    def check_memory(self, replications: int, chunk: int) -> None:
        """Refuse sizes that take too much memory. The model checks that of a single study."""
        if self.paired and not self.stop_measure:  # A target may end the runs long before.
            arms = len(self.problem.space.arms)
            check_bytes(
                8 * self._last_count * arms,
                f"budget={self.budget:,} is too large for {arms:,} paired arms",
                "Give a smaller budget",
            )
        check_bytes(
            (chunk - 1) * self._bytes_per_study(),
            f"chunk_size={chunk:,} is too large",
            "Give a smaller one, or none",
        )
        draws = min(self.samples_per_step, self.budget)
        check_bytes(
            chunk * draws * _BYTES_PER_DRAW,
            f"samples_per_step={draws:,} is too large for chunks of {chunk:,}",
            "Give a smaller one, or a smaller chunk_size",
        )
        check_room_for_scores(self.problem, replications, len(self.checkpoints), chunk)

    def summarize(self, scores: Scores) -> dict[str, float]:
        """One row of the table."""
        weights = self.question.space.weights
        row = summarize(scores, weights)
        if self.stop_measure:
            right = {name: values[scores["stopped"]] for name, values in scores.items()}
            among = summarize(right, weights) if scores["stopped"].any() else {}
            for suffix in ("", "_se"):
                row[f"stopped_right{suffix}"] = among.get(
                    f"pcs_{self.stop_measure}{suffix}", torch.nan
                )
        return row

    @property
    def _last_count(self) -> int:
        """Of samples."""
        return self.checkpoints[-1]

    def _account(self, loop: Loop) -> Account | None:
        sample_cost = loop.options.sample_cost
        return (
            None
            if sample_cost is None
            else Account(sample_cost, loop.space, loop.model.batch_shape)
        )

    def _check_design(self, loop: Loop) -> None:
        if (needed := loop.initial_left()) > self.checkpoints[0]:
            raise ValueError(
                f"The budget or first checkpoint, {self.checkpoints[0]}, is below the initial "
                f"design of {needed} samples; raise it, or lower `initial`."
            )

    def _bytes_per_study(self) -> int:
        space = self.problem.space
        factory = resolve_model(
            self.arguments.get("model", "auto"),
            space,
            self.paired,
            has_goal="goal" in self.arguments,
        )
        model = cast(type[GridModel], factory.func)
        streams = self.paired * 4 * self.budget * len(space.arms)
        numbers = model.numbers_needed(space, paired=self.paired) + streams
        return 8 * numbers * len(self.question.goal.simulated)

    def _decide(self, loop: Loop, account: Account | None, most: int) -> Decision:
        """One decision in each replication, for at most `most` samples of its pair."""
        if account is not None:
            loop.take_prices(account.prices)
        size = 1 if loop.initial_left() else min(self.samples_per_step, most)
        return loop.next_trial(loop.model.statistics.total)._replace(size=size)

    def _sample(self, world: World, loop: Loop, account: Account | None, trial: Decision) -> None:
        statistics = loop.model.statistics
        arm, context, size, alone = trial
        outcomes = world.sample_all((statistics.rows[0], arm, context), size, alone)
        if not all(outcomes[name].sum().isfinite() for name in loop.models.by_name):
            raise ValueError("The simulator returned NaN; `replicate` needs every outcome.")
        if account is not None:
            pair = *statistics.rows, arm, context
            account.order(pair, size)
            if account.outcome is not None:
                account.report(pair, size, outcomes[account.outcome].clamp_min(0).sum(0))
        stream = loop.model.next_stream(arm, context)
        if stream is not None:
            stream = stream.masked_fill(torch.as_tensor(alone, device=self.device), NO_STREAM)
        loop.observe(Observation(arm, context, outcomes, stream))

    def _loop(self, world: World, replications: range) -> Loop:
        arguments = self._with_known_noise(world.instances.noise_variance)
        space = self.problem.space.to(self.device)
        noise = for_each_outcome(
            "noise_variance", arguments.get("noise_variance"), self.question.goal
        )
        arguments["noise_variance"] = noise
        return Loop(space, seed=self.seed, replications=replications, **arguments)

    def _with_known_noise(self, true_noise: Tensor | None) -> StudyArguments:
        """The study's arguments, with the true noise in place of "known"."""
        if not isinstance(noise := self.arguments.get("noise_variance"), str):
            return dict(self.arguments)
        as_option("noise_variance", noise, ["known"])
        if true_noise is None or self.question.goal.simulated != (UNNAMED,):
            raise ValueError(
                f'noise_variance="known", but {type(self.problem).__name__} does not know its '
                "noise; leave the argument out, or give numbers."
            )
        return self.arguments | {"noise_variance": true_noise}

    def _score(
        self,
        truth: Mapping[str, Tensor],
        loop: Loop,
        account: Account | None,
        findings: Findings | None = None,
    ) -> Scores:
        """For each outcome's true means. A single study counts as a batch of one."""
        findings = findings or loop.findings(self.selection)
        confidence = findings.confidence
        policy = findings.policy
        runs = math.prod(loop.model.batch_shape)
        contexts = len(self.problem.space.contexts)
        top = confidence.top.reshape(runs, self.question.goal.top, -1)[..., :contexts]
        scores = score_goal(self.question, truth, top)
        if self.claims:
            each = confidence.each.view(runs, -1)[:, :contexts]
            scores["claimed_pcs_mean"] = each @ self.question.space.weights
            if self.claims_by_context:
                scores["claimed"] = each.clone()
        if self.fresh is not None:
            scores |= self.fresh.score(policy, runs, self.question)
        if self.fresh is not None and self.claims:
            scores["claimed_pcs_population"] = pcs_population(policy).view(runs)
        if account is not None:
            scores["spent"] = account.spent.view(runs)
        if self.stop_measure:
            scores["used"] = torch.full_like(scores["regret"], loop.model.statistics.total)
        return scores


def with_kept(stopped: Tensor, kept: Scores, current: Scores) -> Scores:
    """The `kept` scores of the runs that have stopped, and the `current` ones of the rest."""
    for name, values in kept.items():
        current[name][stopped] = values[stopped]
    return current
