"""The fully sequential procedure of Kim and Nelson."""

import math
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from botorch_crs._utils.checks import as_flag_or_bit, as_integer
from botorch_crs._utils.limits import LARGEST_BLOCK, check_memory
from botorch_crs.baselines.baseline import Decision
from botorch_crs.baselines.classifiers import NeighborPolicy
from botorch_crs.baselines.procedure import Procedure
from botorch_crs.baselines.sampling import UP_TO, Floats, Sampler, room_for_samples
from botorch_crs.space import Space

_LARGEST_SCREEN = 2**20  # Comparisons held in memory at once.


class KN(Procedure):
    """Kim and Nelson's (2001) fully sequential procedure in every context.

    With h² = (n0 − 1) [(2α / (k − 1))^(−2 / (n0 − 1)) − 1], and S² the first-stage variance of two
    arms' differences, an arm leaves in round r if its sum trails a survivor's by more than
    max(0, h² S² / δ² − r) δ / 2. Survivors get one more sample per round. If they are still tied
    when all of those margins are zero, the first wins.

    With normal outputs, a context whose best arm leads by at least δ gets that arm with
    probability at least 1 − α.

    Args:
        delta: The smallest difference of means that matters, in the outcome's units.
        alpha: The chance of a wrong selection that is tolerated in each context.
        n0: The first stage's samples per pair.
        h: The critical constant, in place of the formula's.
        common_random_numbers: Give every arm of a context the same generator in each round.
        lookahead: How many rounds a vectorized simulator is asked for at once. Samples that come
            after an arm has left are wasted, and counted in the result's `unused`. By default it
            is the number of rounds so far, which wastes less than half. A simulator that is not
            vectorized never runs ahead.

    Examples:
        >>> def simulate(arm, context, rng):
        ...     return rng.normal(len(arm))
        >>> KN(delta=0.5).run(simulate, Space(["a", "abc"], ["only"]), seed=0).best
        ['abc']
    """

    def __init__(
        self,
        delta: float,
        alpha: float = 0.05,
        n0: int = 20,
        *,
        h: float | None = None,
        common_random_numbers: bool = False,
        lookahead: int | None = None,
    ) -> None:
        super().__init__(delta, alpha, n0, h=h)
        self.common_random_numbers = as_flag_or_bit("common_random_numbers", common_random_numbers)
        self.lookahead = None if lookahead is None else as_integer("lookahead", lookahead, 1)

    def _check(self, space: Space) -> None:
        arms = space.feasible.sum(0)
        most = int(arms.max())
        # Every race keeps a number for each two arms. One at a time needs several times that.
        numbers = int(arms.square().sum()) + 6 * most**2 + 3 * most * self.n0
        instead = "fewer arms or contexts, or a smaller n0"
        if self.n0 * int(arms.sum()) <= room_for_samples(space):
            instead = f'IZ (in RSCC, procedure="iz"), {instead}'
        check_memory(f"KN with n0={self.n0:,}", space.shape, numbers, instead)

    def _solve(self, arms: int, space: Space) -> float:
        freedom = self.n0 - 1
        return math.sqrt(freedom * ((2 * self.alpha / (arms - 1)) ** (-2 / freedom) - 1))

    def _decide(self, sampler: Sampler, constants: Floats, sign: float) -> Decision:
        record = sampler.record
        races = []
        for context, h in enumerate(constants):
            arms = np.flatnonzero(record.counts[:, context])
            first_stage = np.array([record.values(arm, context) for arm in arms.tolist()])
            races.append(_Race(arms, context, first_stage, sign, h, self.delta))
        sampler.expect(None)
        work = [(partial(race.run, self.lookahead), race.most_draws_left()) for race in races]
        try:
            for race in sampler.run(work):
                races[race.context] = race  # A worker returns a copy.
        except _OutOfSamples as error:
            races[error.args[0].context] = error.args[0]
            needed = record.total + sum(race.most_samples_left() for race in races)
            raise sampler.limit_error(needed, UP_TO) from None
        counts = np.zeros_like(record.counts)
        for race in races:
            counts[race.arms, race.context] = race.counts
        best = np.array([race.arms[race.alive[0]] for race in races])
        return Decision(best, record.means(counts), counts, NeighborPolicy(sampler.space, best))


class _OutOfSamples(Exception):
    """The next round of the race in `args` would pass the limit."""


class _Race:
    """KN in one context.

    Attributes:
        alive: The survivors' positions in `arms`.
        horizons: h² S² / δ² for each two survivors: the round in which their margin is zero.
        counts: For each of `arms`, the round in which it left.
    """

    def __init__(
        self,
        arms: NDArray[np.int64],
        context: int,
        first_stage: Floats,
        sign: float,
        h: float,
        delta: float,
    ) -> None:
        self.arms = arms
        self.context = context
        self._sign = sign
        self._delta = delta
        self._origin = first_stage[0, 0]  # Sums about this keep their digits, and exact ties.
        self._round = n0 = first_stage.shape[1]
        merits = self._merits(first_stage)
        sums = merits.sum(axis=1, keepdims=True)
        deviations = merits - sums / n0
        self.horizons = (h / delta * cdist(deviations, deviations)) ** 2 / (n0 - 1)
        self.alive = np.arange(len(arms))
        self.counts = np.zeros(len(arms), dtype=np.int64)
        self._screen(sums)

    def run(self, lookahead: int | None, sampler: Sampler) -> "_Race":
        """Sample the survivors until one is left."""
        if len(self.alive) == 1:
            return self
        streams = {
            position: sampler.stream(int(self.arms[position]), self.context, self._round)
            for position in self.alive.tolist()
        }
        while (survivors := len(self.alive)) > 1:
            wanted = (lookahead or self._round) if sampler.vectorized else 1
            rounds = min(
                wanted,
                math.ceil(min(self.horizons.max() - self._round, LARGEST_BLOCK)),
                max(1, _LARGEST_SCREEN // survivors**2),
                sampler.remaining // survivors,
            )
            if not rounds:
                raise _OutOfSamples(self)
            merits = self._merits(np.array([streams[p](rounds) for p in self.alive.tolist()]))
            merits[:, 0] += self._sums
            self._round += rounds
            self._screen(merits.cumsum(axis=1))
        return self

    def most_samples_left(self) -> float:
        """The samples still to come if no arm leaves before it must."""
        return float((np.ceil(self.horizons.max(axis=1)) - self._round).clip(0).sum())

    def most_draws_left(self) -> float:
        """A bound on the samples still to be simulated, those ahead included."""
        return float(len(self.alive) * max(0, np.ceil(self.horizons.max()) - self._round))

    def _merits(self, values: Floats) -> Floats:
        return self._sign * (values - self._origin)

    def _screen(self, sums: Floats) -> None:
        """Play the latest B rounds in order, given the survivors' running sums, `k x B`."""
        now = self._round - sums.shape[1] + 1
        rounds = np.arange(now, self._round + 1.0)
        margins = np.maximum(self.horizons[:, :, None] - rounds, 0) * (self._delta / 2)
        trails = sums - sums[:, None] > margins
        self._sums = sums[:, -1]
        if not trails.any() and margins[:, :, -1].any():
            return
        # The round in which the row's arm first falls to the column's, if both last that long.
        falls = np.where(trails.any(axis=2), rounds[trails.argmax(axis=2)], np.inf)
        while True:
            exits = falls.min(axis=1)
            next_exit = exits.min()
            last_round = max(now, np.ceil(self.horizons.max()))
            if min(next_exit, last_round) > self._round:
                return
            if last_round < next_exit:
                self.counts[self.alive] = last_round
                self.alive = self.alive[:1]
                self.horizons = self.horizons[:1, :1]
                return
            now = next_exit
            stays = (exits > next_exit).nonzero()[0]
            self.counts[self.alive] = now
            self.alive = self.alive[stays]
            self._sums = self._sums[stays]
            falls = falls.take(stays, 0).take(stays, 1)
            self.horizons = self.horizons.take(stays, 0).take(stays, 1)
