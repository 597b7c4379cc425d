"""A selection, with how sure it is."""

import math
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor

from botorch_crs._utils.checks import as_bounded, as_flag
from botorch_crs._utils.limits import as_size
from botorch_crs._utils.seeds import read_seed
from botorch_crs.beliefs import Belief
from botorch_crs.beliefs.paired import PairedBelief
from botorch_crs.beliefs.pooled import PooledBelief
from botorch_crs.models import GridModel
from botorch_crs.models.noise.covariance import variance_cut
from botorch_crs.observations.log import Event
from botorch_crs.observations.outcomes import UNNAMED
from botorch_crs.results.diagnosis import Diagnosis
from botorch_crs.results.findings import Findings
from botorch_crs.results.guarantee import Guarantee
from botorch_crs.results.outcome_columns import of_chosen, outcome_columns, sample_means, top_labels
from botorch_crs.results.policy import PosteriorPolicy, pcs_population
from botorch_crs.results.simulator import Simulator, attempt, check_simulator
from botorch_crs.results.validation import validate
from botorch_crs.space.labels import Label, plain
from botorch_crs.space.selection import Selection, best_arms
from botorch_crs.space.texts import brief_texts

_REASONS = {
    "budget": "the budget is spent",
    "target_pcs": "the target PCS is reached",
    "guarantee": "the guarantee is proven",
    "unprovable": "pairs that always fail block the guarantee; mend them, or make them infeasible",
    "cost_budget": "the cost budget is spent",
    "exhausted": "no item is left to run",
    "timeout": "time ran out",
    "callback": "a callback stopped it",
    "failures": "stopped because every trial fails",
}
_ENOUGH_OUTSIDE = 30  # Samples per arm, which speak for the noise in the space too.
_LEAST_USEFUL_CUT = 1.25
_LEAST_GOOD_CUT = 2.0
_LARGEST_CUT_SHOWN = 1000


class Record(NamedTuple):
    """What a study knows beyond its model. A rule knows none of it.

    Attributes:
        failed: How many of the `unit` failed.
        set_aside: The indices of the pairs that always failed.
        initial_left: How many samples the initial design still lacks.
        outcomes: The names of all that are stored.
        failed_outcomes: How often each has failed while others did not.
        spent: What the finished trials have cost, if there are prices.
        gave_rng: Whether it has run a simulator with a generator.
        guarantee: What is proven, if the goal asks for that.
    """

    finished: Sequence[Event] = ()
    failed: int = 0
    unit: str = "trial"
    set_aside: Collection[tuple[int, int]] = ()
    stop_reason: str | None = None
    initial_left: int = 0
    outcomes: Sequence[str] = ()
    failed_outcomes: Mapping[str, int] = {}
    spent: float | None = None
    gave_rng: bool = False
    guarantee: Guarantee | None = None


class Result(Selection):
    """The best arm for each context, as of one moment. Later samples do not change it.

    Every probability is a posterior one: it holds as far as the model does. Only `guaranteed` and
    `guaranteed_delta` rest on no model. An arm that ties with the best, or is less than `delta`
    behind, is right; `Goal` says what is right under constraints.

    Attributes:
        goal: The question that it answers.
        best: The chosen arms' labels, C of them. None where no arm meets the goal's constraints.
        best_index: Their indices, `C`; −1 for none.
        mean, variance: The posterior of the objective's means, `K x C`, in the user's units and
            sign. Entries of infeasible pairs mean nothing.
        counts: The observations in the space, `K x C` integers.
        policy: `policy(contexts)` gives arms for any contexts, and `policy.to_frame(contexts)`
            their confidence too. `policy.rules()` is a small tree to read.
        stop_reason: Why `optimize` returned: "budget", "cost_budget", "target_pcs", "guarantee",
            "timeout", "callback", "failures", "exhausted" if no item is left, or "unprovable" if
            pairs that always fail block a guarantee. None for `Study.result()` and
            `Rule.result()`.
        spent: What the finished trials have cost, in the units of `sample_cost`; else None.
        set_aside: The `(arm, context)` of each pair that always failed. Such a pair is selected
            only in a context that has no other, and there the choice is the model's guess.
    """

    policy: PosteriorPolicy

    def __init__(self, findings: Findings, record: Record) -> None:
        confidence = findings.confidence
        belief = confidence.belief
        space = confidence.space
        goal = findings.question.goal
        super().__init__(
            space,
            confidence.best,
            mean=goal.sign * belief.mean,
            counts=torch.stack([model.count for model in findings.models.values()]).amax(0).long(),
            policy=findings.policy,
            maximize=goal.sign > 0,
        )
        self.goal = goal
        self.variance = belief.variance.clone()
        self.stop_reason = record.stop_reason
        self.spent = record.spent
        pairs = sorted(record.set_aside)
        self.set_aside = [(space.arms[arm], space.context_at(context)) for arm, context in pairs]
        self._unserved = len({context for arm, context in pairs if space.feasible[arm, context]})
        self._record = record._replace(finished=tuple(record.finished))
        self._findings = findings
        self._confidence = confidence
        self._outside = max(model.samples_outside for model in findings.models.values())
        self._diagnoses = [
            Diagnosis(model, name, self._record.finished)
            for name, model in findings.models.items()
            if isinstance(model, GridModel)
        ]

    @property
    def top(self) -> list[list[Label]]:
        """Per context, the goal's `top` arms, best first; fewer where fewer qualify."""
        return top_labels(self.space, self._confidence.top)

    @cached_property
    def means(self) -> dict[str, Tensor]:
        """The posterior means of each outcome that the goal names or knows, `K x C`."""
        findings = self._findings
        means = {name: x.expand(self.space.shape) for name, x in findings.question.known.items()}
        means |= {name: x.sign * findings.beliefs[name].mean for name, x in findings.models.items()}
        return {name: means[name].clone() for name in findings.question.names}

    @cached_property
    def variances(self) -> dict[str, Tensor]:
        """The posterior variances of those `means`."""
        known = {name: torch.zeros_like(mean) for name, mean in self.means.items()}
        return known | {name: x.variance.clone() for name, x in self._findings.beliefs.items()}

    @property
    def guaranteed(self) -> Tensor:
        """Whether the selection is proven to be right, `C` booleans.

        The chance that any context is ever marked here and wrong is at most 1 − `goal.guarantee`.
        It is False where the weight is 0, and everywhere if the goal has no guarantee. Where only
        another selection than the model's is proven, the result has that one.
        """
        guarantee = self._record.guarantee
        if guarantee is None:
            return torch.zeros_like(self.best_index, dtype=torch.bool)
        return guarantee.proven

    @property
    def guaranteed_delta(self) -> Tensor:
        """The smallest δ of the objective for which the selection is proven, `C`.

        The same guarantee covers it. It is ∞ while the samples are too few, or do not prove that
        the selection meets the constraints. If one of those is on the objective, it is the goal's δ
        or ∞.
        """
        guarantee = self._record.guarantee
        if guarantee is None:
            return torch.full_like(self.best_index, math.inf, dtype=torch.float64)
        return guarantee.smallest_delta

    @property
    def pcs(self) -> Tensor:
        """The probability that the chosen arm is right, per context, `C`."""
        return self._confidence.each

    @property
    def pcs_joint(self) -> float:
        """The probability that every context of positive weight is right at once."""
        return self._confidence.joint.item()

    @property
    def pcs_worst(self) -> float:
        """The lowest `pcs` among the contexts of positive weight."""
        return self._confidence.worst.item()

    @property
    def pcs_mean(self) -> float:
        """The weighted average of `pcs`."""
        return self._confidence.mean.item()

    @cached_property
    def pcs_population(self) -> float:
        """The probability that the policy is right for a random member of the space's population.

        It is the average of `policy.to_frame(members).pcs` over a stratified sample of 1,024
        members, or over all if there are at most 2,048. It is NaN for a model without a kernel.
        """
        return pcs_population(self.policy).item()

    @property
    def expected_regret(self) -> float:
        """How far the chosen arm is expected to be behind the best, averaged with the weights."""
        return (self._confidence.regret @ self.space.weights).item()

    @cached_property
    def contenders(self) -> list[list[Label]]:
        """Per context: the chosen arm, then those with at least a 1% chance of beating it by more
        than `delta`, likeliest first. For other goals: the selected arms, then those with such a
        chance that the selection is wrong and that they belong in it."""
        chances, order = self._confidence.threats.sort(dim=0, descending=True, stable=True)
        rows = zip(self.top, order.T.tolist(), (chances >= 0.01).sum(0).tolist(), strict=True)
        return [[*top, *(self.space.arms[k] for k in arms[:size])] for top, arms, size in rows]

    @property
    def suspect_trials(self) -> list[int]:
        """The numbers of the trials with a value far from all others, such as a penalty or a fault.

        `study.discard` takes them. Until then they count in their own pairs, and unless three or
        more pairs have had such an event among ordinary values, nowhere else.
        """
        return sorted({number for diagnosis in self._diagnoses for number in diagnosis.suspects})

    def to_frame(self) -> pd.DataFrame:
        """A row per context: its arm and mean, the runner-up and how far behind it is, the
        `samples` taken there, the chosen arm's `own_samples` among them, and the PCS.

        Each named outcome has a column for the chosen arm: its posterior mean, or if the goal does
        not name it, the mean of that pair's samples. With constraints, `p_met` is the chance that
        the selection meets them, and the runner-up is the next arm that does, or else the one that
        comes closest, whose `gap` may be negative. With a `top`, that column lists the arms, the
        runner-up is the next, and `gap` is its distance from the first. A guarantee adds the
        columns `guaranteed` and `guaranteed_delta`.
        """
        return super().to_frame()

    def validate(
        self,
        simulate: Simulator,
        samples: int,
        *,
        alpha: float = 0.05,
        vectorized: bool = False,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Check the policy by new simulations, with intervals that rest on no prior.

        Contexts are drawn from the space's population, or without one from its own by their
        weights. In each, every arm runs on the same seed, so this takes up to K · `samples` runs.

        Args:
            simulate, vectorized: As for `Study.optimize`.
            samples: How many contexts to draw, from 10 to 10⁷.
            alpha: Each interval misses with about this probability, or less. None allows for a
                large outcome that is too rare to have shown up.
            seed: Fixes the draws. They are never those of a study, even one with this seed.

        Returns:
            The mean outcome's `value`, `low` and `high`: for "policy", for each arm in all
            contexts, and for the policy's "gain" over the best such arm, which is positive if it is
            better. If that is about 0, contexts do not matter (Remark 2 of Shen, Hong and Zhang,
            2017). An arm that is not feasible everywhere has NaN. One that is itself called
            "policy" or "gain" gets the prefix `arm_`.

            With constraints, those columns are the objective's, and each other outcome has three
            more. Contexts without an arm are left out, and an arm that is believed to miss a
            constraint anywhere has NaN. The table pools all contexts, so a warning names any in
            which the policy clearly misses a limit that is a number. A known outcome is averaged
            exactly, so its intervals are points. Of a `top`, the first is run.
        """
        if any(isinstance(belief, PooledBelief) for belief in self._findings.beliefs.values()):
            raise ValueError(
                "validate needs fresh samples, and a pool has none; run the chosen arms on the "
                "rest of the items, whose means are then exact."
            )
        vectorized = as_flag("vectorized", vectorized)
        check_simulator(simulate, vectorized)

        def outcomes_of(arm: Label, context: Label, size: int, seed: int) -> object:
            output, _ = attempt(simulate, vectorized, (), arm, context, size, seed)
            return output

        return validate(
            self.policy,
            self._findings.question,
            outcomes_of,
            as_size("samples", samples, 10, 10**7),
            alpha=as_bounded("alpha", alpha, 0, 1),
            seed=read_seed(seed),
            in_blocks=vectorized,
        )

    def _columns(self) -> dict[str, pd.Series | Tensor]:
        columns = super()._columns()
        first = {name: columns.pop(name) for name in ("arm", "mean")}
        outcomes = outcome_columns(self.goal, self._outcomes_of_chosen)
        own = of_chosen(self.counts.double(), self._confidence.top).nan_to_num().long()
        columns = first | outcomes | columns | {"own_samples": own, "pcs": self.pcs}
        if self._record.guarantee is None:
            return columns
        return columns | {"guaranteed": self.guaranteed, "guaranteed_delta": self.guaranteed_delta}

    @cached_property
    def _outcomes_of_chosen(self) -> dict[str, Tensor]:
        tracked = [name for name in self._record.outcomes if name not in self.means]
        found = {name: of_chosen(mean, self._confidence.top) for name, mean in self.means.items()}
        if tracked:
            found |= sample_means(self._record.finished, tracked, self.best_index)
        return found

    def _shown(self) -> pd.DataFrame:
        table = super()._shown()
        return table if self.goal.target == UNNAMED else table.drop(columns="mean")

    def _headline(self) -> str:
        reason = f" ({_REASONS[self.stop_reason]})" if self.stop_reason else ""
        outside = f", and {self._outside:,} outside the space" if self._outside else ""
        cost = "" if self.spent is None else f", at a cost of {self.spent:,.6g}"
        has_population = self.space.population and not math.isnan(self.pcs_population)
        population = f", population {self.pcs_population:.3f}" if has_population else ""
        warnings = "".join(diagnosis.note for diagnosis in self._diagnoses)
        is_plain = self.goal.is_plain and self.goal.objective is None
        question = "" if is_plain else f" Goal: {self.goal.in_words()}."
        guarantee = self._record.guarantee
        proven = "" if guarantee is None else f"\n{guarantee.note}"
        return (
            f"Result of {int(self.counts.sum()):,} samples{outside}{cost}{reason}.{question} "
            f"Posterior PCS: mean {self.pcs_mean:.3f}, worst {self.pcs_worst:.3f}, joint "
            f"{self.pcs_joint:.3f}{population}.{self._selection_note()}{self._initial_note()}"
            f"{self._pairing_note()}{self._failure_note()}{warnings}{proven}"
        )

    def _selection_note(self) -> str:
        return ""

    def _compared_belief(self) -> Belief | None:
        """The one whose differences decide. Only those gain from pairing."""
        return self._confidence.belief

    def _initial_note(self) -> str:
        if not self._record.initial_left:
            return ""
        return (
            f" The initial design still lacks {self._record.initial_left:,} sample(s), so neither "
            "the selection nor its PCS can be trusted yet."
        )

    def _pairing_note(self) -> str:
        """The median cut, over the contexts in which the two leading arms have been replicated."""
        belief = self._compared_belief()
        best = self.best_index.clamp_min(0)
        if not isinstance(belief, PairedBelief):
            return ""
        known = (self.counts > 1) | (self._outside >= _ENOUGH_OUTSIDE * len(self.counts))
        rivals = self.space.feasible.scatter(0, best[None], False) & known
        sampled = rivals.any(0) & known.gather(0, best[None])[0] & (self.best_index >= 0)
        if not sampled.any():
            return " There are too few samples to tell whether pairing helps."
        cuts = variance_cut(belief.noise_covariance, best, best_arms(belief.mean, rivals))
        cut = cuts[sampled].median().item()
        advice = "check that all arms use `rng` alike, and no other random numbers."
        if cut < 1 / _LEAST_USEFUL_CUT and not isinstance(belief, PooledBelief):
            return (
                f" Pairing is not helping: the arms move against each other (variance cut {cut:.2g}"
                " times), so a study without it would need fewer samples."
            )
        if cut < _LEAST_USEFUL_CUT:
            ending = f": {advice}" if self._record.gave_rng else "."
            return f" Pairing is not helping (variance cut {cut:.2g} times){ending}"
        times = f"{cut:.1f}" if cut < 10 else f"{cut:.0f}"
        times = times if cut <= _LARGEST_CUT_SHOWN else f"over {_LARGEST_CUT_SHOWN:,}"
        note = f" Pairing cut the variance of the leading arms' difference {times} times."
        if cut >= _LEAST_GOOD_CUT or not self._record.gave_rng:
            return note
        return f"{note} If you expected more, {advice}"

    def _failure_note(self) -> str:
        record = self._record
        note = f" {record.failed:,} {record.unit}(s) failed." if record.failed else ""
        for name, count in record.failed_outcomes.items():
            note += f" {name!r} alone failed {count:,} time(s)."
        if self.set_aside:
            pairs = brief_texts([(arm, plain(context)) for arm, context in self.set_aside])
            note += f" {len(self.set_aside):,} pair(s) always failed and were set aside: {pairs}."
        if self._unserved:
            note += f" In {self._unserved:,} context(s) no arm works, and the choice is a guess."
        return note
