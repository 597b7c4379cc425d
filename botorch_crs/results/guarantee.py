"""What a study has proven of its selection, as of one moment."""

import math
from collections.abc import Collection, Iterator, Mapping
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from botorch_crs.goals.context_proof import ContextProof
from botorch_crs.goals.judging import NO_ARM
from botorch_crs.goals.sequential_tests import LEAST_VALUES, Floats, Indices
from botorch_crs.results.findings import Findings

_LARGEST_ATOM = 0.4  # The share of a claim's margins that may be one and the same value.
_LEAST_FIT = 0.9  # Shapiro and Wilk's W. A long series may differ surely, and yet harmlessly.
_RISK_OF_A_FALSE_ALARM = 1e-3
_MOST_VALUES_TESTED = 5000
_DIGITS = 9


class Guarantee:
    """The models' selection, but for contexts in which only another is proven.

    Args:
        proofs: By context. Those of weight 0 have none.
        pooled: Whether the study has pools.
        held_up: How many values do not count yet, because an earlier one is pending.

    Attributes:
        top: That selection, `m x C`.
        proven: `C` booleans.
    """

    def __init__(
        self,
        proofs: Mapping[int, ContextProof],
        findings: Findings,
        *,
        pooled: bool = False,
        held_up: int = 0,
    ) -> None:
        self._goal = findings.question.goal
        self._normal = [name for name in self._goal.simulated if name not in self._goal.ranges]
        self._pooled = pooled
        self._held_up = held_up
        self._proofs = {context: proof.frozen() for context, proof in proofs.items()}
        confidence = findings.confidence
        top = confidence.top.cpu().numpy().copy()
        orders = np.argsort(-confidence.belief.mean.cpu().numpy(), axis=0, kind="stable")
        proven = np.zeros(top.shape[1], dtype=bool)
        self._members: dict[int, Indices] = {}
        for context, proof in self._proofs.items():
            members = top[top[:, context] != NO_ARM, context]
            found = members if proof.proves(members) else proof.proven_selection(orders[:, context])
            if found is not None:
                proven[context] = True
                members = found
                top[:, context] = NO_ARM
                top[: len(found), context] = found
            self._members[context] = members
        self.top = confidence.top.new_tensor(top)
        self._overruled = int((self.top != confidence.top).any(0).sum())
        self.proven = torch.as_tensor(proven, device=self.top.device)

    @property
    def is_complete(self) -> bool:
        """Whether every context of positive weight is proven."""
        return int(self.proven.sum()) == len(self._proofs)

    @cached_property
    def smallest_delta(self) -> Tensor:
        """`C`; ∞ where none is proven."""
        deltas = torch.full_like(self.proven, math.inf, dtype=torch.float64)
        for context, proof in self._proofs.items():
            deltas[context] = proof.smallest_delta(self._members[context])
        return deltas

    @property
    def note(self) -> str:
        """What is proven, and on which assumptions."""
        total = len(self._proofs)
        count = f"all {total:,}" if self.is_complete else f"{int(self.proven.sum()):,} of {total:,}"
        sentences = [
            f"Guarantee at {self._goal.guarantee}: proven in {count} context(s), from the raw "
            "samples.",
            f"It assumes that {', and that '.join(self._assumptions())}.",
        ]
        if lost := self._lost(self._goal.ranges):
            sentences.append(f"{lost:,} missing value(s) count as the worst possible.")
        if self._held_up and not self.is_complete:
            sentences.append(
                f"{self._held_up:,} sample(s) count only once earlier pending trials are told."
            )
        if self._overruled:
            sentences.append(
                f"In {self._overruled:,} context(s) the proven selection is not the model's, whose "
                "means and PCS are shown."
            )
        return " ".join([*sentences, self.doubt]).rstrip()

    @cached_property
    def doubt(self) -> str:
        """A warning, if a proof or a δ rests on data that are plainly not normal."""
        goal = self._goal
        if not self._normal:
            return ""
        series = [
            (context, margins)
            for context, proof in self._proofs.items()
            if self.proven[context] or self.smallest_delta[context].isfinite()
            for claim in proof.support(self._members[context])
            if goal.simulated[proof.tests.claims.outcome[claim]] in self._normal
            and len(margins := proof.tests.margins(claim)) >= LEAST_VALUES
        ]
        risk = _RISK_OF_A_FALSE_ALARM / max(1, len(series))
        doubted = {context for context, margins in series if _is_plainly_not_normal(margins, risk)}
        if not doubted:
            return ""
        return (
            f"In {len(doubted):,} context(s) the samples are plainly not normal, so the guarantee "
            "may fall short; give the goal `bounds`, or let a sample be the mean of several runs."
        )

    def _assumptions(self) -> Iterator[str]:
        if self._pooled:
            yield "an arm has one value on each item"
        else:
            yield "runs are independent and alike"
        for name, (low, high) in self._goal.ranges.items():
            yield f"{name!r} is from {low:g} to {high:g}"
        for name in self._normal:
            yield f"{name!r} is normal"
        if lost := self._lost(self._normal):
            yield f"{lost:,} value(s) are missing regardless of what they were"

    def _lost(self, outcomes: Collection[str]) -> int:
        among = np.isin(self._goal.simulated, list(outcomes))
        return sum(int(proof.tests.lost[among].sum()) for proof in self._proofs.values())


def _is_plainly_not_normal(margins: Floats, risk: float) -> bool:
    from scipy import stats  # It is slow to import.

    scaled = margins[:_MOST_VALUES_TESTED] / np.abs(margins).max()
    _, repeats = np.unique(scaled.round(_DIGITS), return_counts=True)
    if repeats.max() > _LARGEST_ATOM * len(scaled):
        return True
    fit, p_value = stats.shapiro(scaled)
    return bool(fit < _LEAST_FIT and p_value < risk)
