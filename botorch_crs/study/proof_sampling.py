"""Where a sample serves a proof. The models choose what to prove, and so cannot make it wrong."""

from collections.abc import Mapping
from functools import cached_property, partial

import numpy as np
from torch import Tensor

from botorch_crs._utils.limits import LARGEST_BLOCK
from botorch_crs.goals.judging import Judge
from botorch_crs.goals.sequential_tests import LEAST_VALUES, Floats, Indices, Mask
from botorch_crs.observations.log import PendingTrial
from botorch_crs.study.loop import Loop
from botorch_crs.study.proof import Proof

_ROWS_PER_NEW_ROW = 10  # A vectorized run may overshoot a proof by one block.
MOST_TRIES = 30  # Of a pair that has only ever failed. Its context may then stay unproven.


class ProofSampler:
    """For the trials of one `ask`.

    The unproven context with the fewest samples is next, so that easy ones finish first, and a run
    that is cut short has proven something everywhere. There the models name a selection, and the
    cheapest way to dismiss each other arm. Of the arms in those claims, the one that lags is run.
    """

    def __init__(self, proof: Proof, loop: Loop) -> None:
        self.proof = proof
        self._loop = loop
        self._asked = proof.asked.copy()
        self._lacking: dict[int, Indices] = {}

    def next_pair(self) -> tuple[int, int] | None:
        """None if no sample can help, as when all is proven."""
        contexts = np.flatnonzero(self.proof.unproven)
        order = np.argsort(self._asked[:, contexts].sum(0), kind="stable")
        for context in contexts[order].tolist():
            arm = self.next_arm(context)
            if arm is not None:
                return arm, context
        return None

    def next_arm(self, context: int) -> int | None:
        """The same, within any one context."""
        if context < 0 or not self.proof.unproven[context]:
            return None
        tests = self.proof.contexts[context].tests
        asked = self._asked[:, context]
        is_open = self._open_arms(context)
        claims = self._lacking_in(context)
        arm = tests.claims.arm[claims]
        rival = tests.claims.rival[claims]
        lagging = np.where(asked[arm] <= asked[rival], arm, rival)
        arms = lagging[is_open[lagging]]
        if not len(arms) and self._loop.items_left is not None and (asked == tests.rows).all():
            # These claims have used up the pool. Another selection may yet be proven.
            arms = np.flatnonzero(is_open)
        return int(arms[asked[arms].argmin()]) if len(arms) else None

    def growing_size(self, arm: int, context: int) -> int:
        """The size of a pair's next trial in a vectorized run."""
        rows = int(self._asked[arm, context])
        return min(max(1, LEAST_VALUES - rows, rows // _ROWS_PER_NEW_ROW), LARGEST_BLOCK)

    def take(self, trial: PendingTrial) -> None:
        """Count a trial as asked."""
        if trial.context >= 0:
            self._asked[trial.arm, trial.context] += trial.size

    def _open_arms(self, context: int) -> Mask:
        is_open = self.proof.contexts[context].tests.feasible.copy()
        is_open &= ~self._set_aside(context) | (self._asked[:, context] < MOST_TRIES)
        left = self._loop.items_left
        return is_open if left is None else is_open & (left[:, context] > 0).cpu().numpy()

    def _set_aside(self, context: int) -> Mask:
        is_set_aside = np.zeros(len(self._asked), dtype=bool)
        is_set_aside[[arm for arm, own in self._loop.set_aside if own == context]] = True
        return is_set_aside

    def _lacking_in(self, context: int) -> Indices:
        if context not in self._lacking:
            proof = self.proof.contexts[context]
            merit, meets = self._view
            working = np.where(self._set_aside(context), -np.inf, merit[:, context])
            members = proof.aim(working, meets[:, context])
            self._lacking[context] = proof.lacking(members, partial(self._cost, context))
        return self._lacking[context]

    def _cost(self, context: int, claims: Indices) -> Floats:
        tests = self.proof.contexts[context].tests
        if not tests.claims.misses.size:  # Then all ways to dismiss an arm take the same samples.
            return np.zeros(len(claims))
        gap = tests.gaps(claims, column(self._means, context))
        unpaired = {name: np.diag(x) for name, x in column(self._noises, context).items()}
        guess = tests.claims.variances(claims, unpaired)
        return tests.rows_to_prove(claims, gap, tests.variances(claims, guess))

    @cached_property
    def _means(self) -> dict[str, Tensor]:
        return {name: x.sign * x.belief.mean for name, x in self._loop.models.by_name.items()}

    @cached_property
    def _noises(self) -> dict[str, Tensor]:
        return {name: model.belief.noise for name, model in self._loop.models.by_name.items()}

    @cached_property
    def _view(self) -> tuple[Floats, Mask]:
        question = self.proof.question
        judge = Judge(question.goal, self._means | dict(question.known), question.space.feasible)
        return judge.merit.cpu().numpy(), judge.meets().cpu().numpy()


def column(grids: Mapping[str, Tensor], context: int) -> dict[str, Floats]:
    """One context of each outcome's `... x C` grid."""
    return {name: grid[..., context].cpu().numpy() for name, grid in grids.items()}
