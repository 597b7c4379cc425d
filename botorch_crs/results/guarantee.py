"""What a study has proven of its selection, as of one moment."""

import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from botorch_crs.goals.context_proof import ContextProof
from botorch_crs.goals.judging import NO_ARM
from botorch_crs.goals.sequential_tests import Floats, Indices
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
        goal = self._goal
        total = len(self._proofs)
        count = f"all {total:,}" if self.is_complete else f"{int(self.proven.sum()):,} of {total:,}"
        assumed = [
            f"{name!r} is from {low:g} to {high:g}" for name, (low, high) in goal.ranges.items()
        ]
        normal = [repr(name) for name in goal.simulated if name not in goal.ranges]
        lost = sum(proof.tests.lost for proof in self._proofs.values())
        if normal:
            assumed.append(f"{' and '.join(normal)} {'is' if len(normal) == 1 else 'are'} normal")
        if normal and lost:
            assumed.append(
                f"{lost:,} sample(s) failed or were discarded regardless of their values"
            )
        about = " of the pools' means" if self._pooled else ""
        note = (
            f"Guarantee{about} at {goal.guarantee:g}: proven in {count} context(s), from the raw "
            f"samples. It assumes {'' if normal else 'only '}that {', and that '.join(assumed)}."
        )
        if lost and not normal:
            note += f" {lost:,} failed or discarded sample(s) count as the worst possible."
        if any(proof.tests.has_gaps for proof in self._proofs.values()):
            note += " It is about the means of the runs that give a value."
        if self._held_up and not self.is_complete:
            note += f" {self._held_up:,} sample(s) count only once earlier pending trials are told."
        return f"{note} {self.doubt}".rstrip()

    @cached_property
    def doubt(self) -> str:
        """A warning, if a proven context rests on data that are plainly not normal."""
        goal = self._goal
        series = [
            (context, proof.tests.margins(claim))
            for context, proof in self._proofs.items()
            if self.proven[context]
            for claim in proof.support(self._members[context])
            if goal.simulated[proof.tests.claims.outcome[claim]] not in goal.ranges
        ]
        risk = _RISK_OF_A_FALSE_ALARM / max(1, len(series))
        doubted = {context for context, margins in series if _is_plainly_not_normal(margins, risk)}
        if not doubted:
            return ""
        return (
            f"In {len(doubted):,} context(s) the samples are plainly not normal, so the guarantee "
            "may fall short; give the goal `bounds`, or let a sample be the mean of several runs."
        )


def _is_plainly_not_normal(margins: Floats, risk: float) -> bool:
    from scipy import stats  # It is slow to import.

    scaled = margins[:_MOST_VALUES_TESTED] / np.abs(margins).max()
    _, repeats = np.unique(scaled.round(_DIGITS), return_counts=True)
    if repeats.max() > _LARGEST_ATOM * len(scaled):
        return True
    fit, p_value = stats.shapiro(scaled)
    return bool(fit < _LEAST_FIT and p_value < risk)
