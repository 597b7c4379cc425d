"""The proof of a study's guarantee, as an index of its log."""

import math
from collections import Counter
from itertools import takewhile

import numpy as np

from botorch_crs.goals.claim_tests import ClaimTests
from botorch_crs.goals.claims import Claims, check_room_for_claims
from botorch_crs.goals.context_proof import Certain, ContextProof
from botorch_crs.goals.question import Question
from botorch_crs.observations.log import ADDED, DISCARDED, Log
from botorch_crs.study.counted import counted_for
from botorch_crs.study.stream_index import StreamIndex

_KEPT_FOR_DISCARDS = 0.02  # Of α.


class Proof:
    """What the counted values prove in each context. Those of positive weight share α equally.

    A pair that was set aside stays in the question: it may have failed by chance, and be the best.

    Attributes:
        question: Its goal has a guarantee.
        contexts: By position; those of weight 0 have none.
        unproven: `C` booleans.
        asked: Each pair's rows up to the first that is still to be asked for, `K x C`.
        paired: As for `Counted`.
    """

    def __init__(self, question: Question, log: Log, streams: StreamIndex) -> None:
        goal = question.goal
        assert goal.guarantee is not None
        space = question.space
        check_room_for_claims(goal, space.shape)
        self.question = question
        self._counted = counted_for(goal, log, streams)
        self.paired = self._counted.paired
        self._claims = Claims(goal, len(space.arms), paired=self.paired)
        self._certain = Certain.of(question)
        self._feasible = space.feasible.cpu().numpy()
        self._pools = streams.pools
        self.unproven = (space.weights > 0).cpu().numpy()
        self._alpha = (1 - goal.guarantee) / self.unproven.sum()
        self.asked = np.zeros(space.shape, dtype=np.intp)
        self.contexts: dict[int, ContextProof] = {}
        self._discards = _discards(question, log)
        self._blocks_taken: Counter[tuple[int, int]] = Counter()
        self._told_early: dict[tuple[int, int], int] = {}
        self._trials = 0
        self._finished = 0
        for context in np.flatnonzero(self.unproven).tolist():
            self._start(context)
            self._judge(context)

    @property
    def is_complete(self) -> bool:
        """Whether every context is proven."""
        return not self.unproven.any()

    @property
    def held_up(self) -> int:
        """How many values are told, and wait for an earlier one that is pending."""
        return sum(self._told_early.values())

    def follow(self, log: Log) -> None:
        """Take the values that have come to count since the last call."""
        new = [trial for trial in log.trials[self._trials :] if not trial.is_outside]
        for trial in new:
            self._counted.note(log, trial)
        pairs = {(trial.arm, trial.context) for trial in [*new, *log.finished[self._finished :]]}
        self._trials = len(log.trials)
        self._finished = len(log.finished)
        changed = set()
        if self._pools is not None:  # An added value may replace one that counted as lost.
            added = {trial.context for trial in new if trial.kind == ADDED} & self.contexts.keys()
            changed = {context for context in added if self.contexts[context].tests.lost.any()}
        for context in changed:
            self._start(context)
            pairs |= {(arm, context) for arm in range(len(self.asked))}
        for arm, context in pairs:
            if context in self.contexts and self._take(log, arm, context):
                changed.add(context)
        for context in changed:
            self._judge(context)

    def _start(self, context: int) -> None:
        pool = math.inf if self._pools is None else self._pools.sizes[context]
        alpha = self._alpha * _share_after(self._discards, context)
        tests = ClaimTests(self._claims, self._feasible[:, context], alpha, pool)
        self.contexts[context] = ContextProof(tests, self._certain[context])
        for arm in range(len(self.asked)):
            del self._blocks_taken[arm, context]

    def _take(self, log: Log, arm: int, context: int) -> bool:
        """Give a context the pair's next values, and say if there were any."""
        if not self._feasible[arm, context]:
            return False
        proof = self.contexts[context]
        blocks = list(self._counted.blocks(log, arm, context, self._blocks_taken[arm, context]))
        self.asked[arm, context] = proof.tests.rows[arm] + sum(block.size for block in blocks)
        told = list(takewhile(lambda values: values is not None, (x.values for x in blocks)))
        later = blocks[len(told) :]
        self._told_early[arm, context] = sum(x.size for x in later if x.values is not None)
        if told:
            proof.extend(arm, np.concatenate([np.array(values) for values in told], axis=1))
            self._blocks_taken[arm, context] += len(told)
        return bool(told)

    def _judge(self, context: int) -> None:
        arms = np.arange(len(self.asked))
        self.unproven[context] = self.contexts[context].proven_selection(arms) is None


def _discards(question: Question, log: Log) -> Counter[int] | None:
    """By context, those of trials that may have counted. None if every outcome has bounds, since a
    discard then only lowers the evidence."""
    if question.goal.ranges.keys() >= set(question.goal.simulated):
        return None
    discarded = (x for x in log.trials if x.kind == DISCARDED) if log.discarded else ()
    return Counter(x.context for x in discarded if x.number in log.asked or x.seed is not None)


def _share_after(discards: Counter[int] | None, context: int) -> float:
    """Each discard makes a new series of values, with a new chance to err. The shares sum to 1."""
    if discards is None:
        return 1.0
    count = discards[context]
    return _KEPT_FOR_DISCARDS / (count * (count + 1)) if count else 1 - _KEPT_FOR_DISCARDS
