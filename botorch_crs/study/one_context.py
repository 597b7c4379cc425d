"""Choosing only the arm, where the world has chosen the context."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_crs.beliefs import Belief, IndependentBelief
from botorch_crs.beliefs.hierarchical import HierarchicalBelief
from botorch_crs.goals.goal_belief import belief_about
from botorch_crs.models import GridModel
from botorch_crs.observations.log import PendingTrial
from botorch_crs.space.space import Space
from botorch_crs.study.failures import FEWEST_FAILURES, Failures
from botorch_crs.study.loop import Loop
from botorch_crs.study.proof_sampling import ProofSampler


class _Trials(NamedTuple):
    """The finished trials of n pairs, as seen from one context; each field is `n`.

    Attributes:
        is_close: Whether the pair's context has the same nearest context of the space.
    """

    arm: Tensor
    trials: Tensor
    distance: Tensor
    is_close: Tensor

    def per_arm(self, arms: int, among: Tensor | bool = True) -> Tensor:
        """How many each arm has, `K`."""
        return self.trials.new_zeros(arms).index_add_(0, self.arm, self.trials * among)


class OneContext:
    """What the study's rule would sample if one context were the only one.

    Args:
        index: The context's. One outside the space takes the noise of the nearest one inside.
        point: Its features, `1 x d`.
        outside: Those of the contexts outside the space that have trials, `n x d`.
    """

    def __init__(
        self, loop: Loop, index: int, point: Tensor, failures: Failures, outside: Tensor
    ) -> None:
        self._loop = loop
        self._index = index
        self._point = point
        self._nearest = index if index >= 0 else int(loop.space.locate(point)[0])
        self._allowed = loop.selectable_space().feasible_at(point)[:, 0]
        self._failed = self._seen_from_here(failures.failed_trials, outside)
        self._good = self._seen_from_here(failures.good_trials, outside)

    def open_arms(self) -> Tensor:
        """Those that may run here, `K` booleans."""
        left = self._loop.items_left
        return self._allowed if left is None else self._allowed & (left[:, self._index] > 0)

    def choose_arm(
        self, step: int, pending: Collection[PendingTrial], prover: ProofSampler | None
    ) -> tuple[int, bool]:
        """The arm of trial number `step`, and whether it runs alone, with the trials under way in
        view."""
        loop = self._loop
        context = self._nearest
        in_view = [
            trial if trial.context >= 0 else trial._replace(context=context)
            for trial in pending
            if trial.context >= 0 or trial.context == self._index
        ]
        pending_arms = [trial.arm for trial in in_view if trial.context == context]
        working = self._allowed & ~self._resting(pending_arms)
        is_open = self.open_arms()
        if not (working & is_open).any():
            return _fewest(self._failed.per_arm(len(is_open)), is_open), loop.always_alone
        arm = self._initial_arm(in_view, working & is_open)
        if arm is not None:
            return arm, loop.always_alone
        arm = None if prover is None else prover.next_arm(self._index)
        if arm is not None and working[arm]:
            return arm, loop.always_alone

        models = loop.models.by_name
        if self._index >= 0:
            beliefs = {name: model.belief_for_rules for name, model in models.items()}
        else:
            beliefs = {name: _moved_belief(x, context, self._point) for name, x in models.items()}
        rule = loop.rule_for(context, working)
        belief = belief_about(loop.question.within(rule.space), beliefs, loop.models.signs)
        belief = belief.expecting(in_view) if in_view else belief
        chosen, _ = loop.decide(rule, belief, step)
        return int(chosen), bool(loop.runs_alone(belief, context))

    def _initial_arm(self, pending: list[PendingTrial], allowed: Tensor) -> int | None:
        """Of the arms that the initial design still wants, the one that was tried least."""
        count = self._loop.models.least_count.clone()
        for trial in pending:
            count[trial.arm, trial.context] += trial.size
        per_pair, per_arm = self._loop.initial_sizes
        if per_pair and self._index >= 0:
            have = count[:, self._index]
            lacking = have < per_pair
            failed = self._failed.per_arm(len(have), self._failed.distance == 0)
        else:
            have = count.sum(-1)
            lacking = have < per_arm
            failed = self._failed.per_arm(len(have))
        return _fewest(have + failed, lacking & allowed) if (lacking & allowed).any() else None

    def _resting(self, pending_arms: list[int]) -> Tensor:
        """The arms to pass over, `K` booleans.

        A failure teaches the model nothing, so a rule would choose a failing arm again and again.
        An arm rests if it has failed several times nearer to here than it has ever worked. It is
        tried again each time that the trials around here have doubled, in case that was chance.
        """
        failed = self._failed
        good = self._good
        arms = len(self._loop.space.arms)
        nearest_good = good.distance.new_full((arms,), torch.inf)
        nearest_good.scatter_reduce_(0, good.arm, good.distance, "amin")
        is_nearer = failed.distance < nearest_good[failed.arm]
        is_failing = failed.per_arm(arms, is_nearer) >= FEWEST_FAILURES

        tries = failed.per_arm(arms, failed.is_close & is_nearer)
        for arm in pending_arms:
            tries[arm] += 1
        around = failed.trials[failed.is_close].sum() + good.trials[good.is_close].sum()
        return is_failing & (around < arms * 2**tries)

    def _seen_from_here(self, trials: Mapping[tuple[int, int], int], outside: Tensor) -> _Trials:
        space = self._loop.space
        pairs = torch.tensor(list(trials), dtype=torch.long, device=space.device).view(-1, 2)
        # Reversed, the contexts outside the space have their negative indices as positions.
        points = torch.cat([space.features, outside.flip(0)])[pairs[:, 1]]
        count = points.new_tensor(list(trials.values()))
        is_close = space.locate(points)[0] == self._nearest
        return _Trials(pairs[:, 0], count, _distances(space, points, self._point), is_close)


def _fewest(counts: Tensor, among: Tensor) -> int:
    return int(counts.masked_fill(~among, torch.inf).argmin())


def _distances(space: Space, points: Tensor, point: Tensor) -> Tensor:
    """From `n x d` features to `1 x d`. All other categories are equally far."""
    if not space.has_metric:
        return (points != point)[:, 0].to(points)
    return space.columns.distances(points, point, space.features)[:, 0]


def _moved_belief(model: GridModel, context: int, point: Tensor) -> Belief:
    """The belief with the moments at `point` in place of one context's. Contexts become
    independent, which is all that a choice within one of them needs."""
    belief = model.belief
    mean, second = model.predict(point)
    means = belief.mean.clone()
    means[:, context] = mean[:, 0]
    seconds = belief.second_moments.clone()
    seconds[..., context] = second[..., 0]
    count = belief.count.clone()
    noise = belief.noise.clone()
    variance = second[:, 0] if belief.independent_arms else second[..., 0].diagonal()
    # A rule that balances counts gets the number of samples that the variance is worth.
    count[:, context] = (noise[:, context] / variance).nan_to_num(1.0).clamp(1e-6, 1e15)
    if belief.independent_arms:
        return IndependentBelief(means, seconds, count, noise)
    own = seconds.movedim(-1, 0).contiguous()
    nothing_common = own[..., :0], own.new_zeros(0, 0)
    return HierarchicalBelief(means, own, *nothing_common, count, noise)
