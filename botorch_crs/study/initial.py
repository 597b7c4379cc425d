"""The samples that come before a rule takes over."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from botorch_crs._utils.batching import Index
from botorch_crs._utils.seeds import derive, uniform

Sizer = Callable[[Index, Index, int], int]
"""A trial's size, from its arm, its context, and what the initial design still wants of them."""


class InitialSizes(NamedTuple):
    """The samples that an initial design needs. `per_arm` counts only if `per_pair` is 0."""

    per_pair: int
    per_arm: int


class InitialDesign:
    """The samples that are still to take, in order.

    The order depends only on the counts, so a study that is resumed halfway continues as it would
    have. Samples that failed are made up for after all others were tried, by when it is known how
    often a sound pair fails.

    Args:
        paired: Whether all arms take the contexts in the same order, and so share their streams.
        keys: One integer per study, of the batch's shape, which fixes any random order.

    Attributes:
        left: How many samples are planned. None if there must be a new `plan`.
    """

    def __init__(self, sizes: InitialSizes, paired: bool, keys: Tensor) -> None:
        self._per_pair = sizes.per_pair
        self._per_arm = sizes.per_arm
        self._paired = paired
        self._arms_in_turn = False
        self._keys = keys
        self.left: int | None = None
        self._order: Tensor | NDArray[np.int64] = np.empty(0, dtype=np.int64)  # Flat pair indices.
        self._next = 0
        self._planned: NDArray[np.int64] | None = None  # What a single study has left, by pair.
        self._early: Counter[int] = Counter()  # Those taken before their turn, in a block.
        self._contexts = 1
        self._first_pass = False  # Whether the plan is of first tries, or makes up for failures.

    def plan(
        self,
        count: Tensor,
        room: Tensor,
        pending: Iterable[tuple[Index, ...]],
        failures: Mapping[tuple[int, int], int],
    ) -> int:
        """Order what `count` (`K x C`, the same in every study) lacks, and say how much it is.

        Any further columns are contexts outside the space, whose samples count for their arm.

        Args:
            room: How many more samples each pair can take, `K x C`.
        """
        outside = count[:, room.shape[-1] :].sum(-1)
        count = count[:, : room.shape[-1]].clone()
        for arm, context, *size in pending:
            count[arm, context] += size[0] if size else 1
        tried = count.clone()
        if failures:
            arms, contexts = torch.tensor(list(failures), device=count.device).T
            tried[arms, contexts] += count.new_tensor(list(failures.values()))
        order = self._missing(tried, tried, room, outside)
        self._first_pass = bool(order.shape[-1])
        if failures and not self._first_pass:
            order = self._missing(count, tried, room, outside)
        self._order = order.movedim(-1, 0) if order.ndim > 1 else order.cpu().numpy()
        self._contexts = count.shape[-1]
        self._next = 0
        self._early = Counter()
        self._planned = None if isinstance(self._order, Tensor) else np.bincount(self._order)
        self.left = len(self._order)
        return self.left

    def lacking(self, count: Tensor, room: Tensor) -> int:
        """How many samples a `count` as for `plan` still lacks. The plan stays as it is."""
        contexts = room.shape[-1]
        lacking = self._lacking(count[:, :contexts], room, count[:, contexts:].sum(-1))
        return int(lacking.clamp_min(0).sum())

    def take(self, size_of: Sizer) -> tuple[Index, Index, int]:
        """The next `(arm, context, size)`. A block serves the pair's later turns too."""
        assert self.left
        flat = self._next_in_order()
        arm = flat // self._contexts
        context = flat % self._contexts
        size = 1
        served = 1
        if self._planned is not None:
            planned = int(self._planned[flat])
            size = size_of(arm, context, planned)
            served = min(size, planned)
            self._planned[flat] -= served
            if served > 1:
                self._early[flat] += served - 1
        self.left -= served
        # A block changes which contexts an arm is still to visit.
        if (self._first_pass and not self.left) or (size > 1 and not self._per_pair):
            self.left = None
        return arm, context, size

    def take_many(self, count: int) -> tuple[list[int], list[int]]:
        """The arms and contexts of a single study's next samples: `count`, but never the last."""
        assert self.left and self._planned is not None
        count = 0 if +self._early else min(count, self.left - 1)
        flat = self._order[self._next : self._next + count]
        np.subtract.at(self._planned, flat, 1)
        self._next += count
        self.left -= count
        return (flat // self._contexts).tolist(), (flat % self._contexts).tolist()

    def note_agreement(self, all_agree: bool) -> None:
        """While the replicates all agree, the arms take turns, since another may have noise."""
        if all_agree != self._arms_in_turn:
            self._arms_in_turn = all_agree
            self.left = None

    def note_failure(self) -> None:
        """A pending sample has failed. It is made up for once all have had their first try."""
        if not self._first_pass:
            self.left = None

    def _next_in_order(self) -> Index:
        while True:
            entry = self._order[self._next]
            self._next += 1
            if isinstance(entry, Tensor):
                return entry
            flat = int(entry)
            if not self._early[flat]:
                return flat
            self._early[flat] -= 1

    def _lacking(self, count: Tensor, room: Tensor, outside: Tensor) -> Tensor:
        """What each pair lacks, or if the design goes by arms, each arm. A surplus is negative."""
        if self._per_pair:
            return (self._per_pair - count).minimum(room)
        return (self._per_arm - count.sum(-1) - outside).minimum(room.sum(-1))

    def _missing(self, count: Tensor, tried: Tensor, room: Tensor, outside: Tensor) -> Tensor:
        """Flat pair indices, `... x n`. An arm's samples go to its least tried contexts, and among
        those in a random order."""
        arms, contexts = count.shape
        keys = self._keys
        lacking = self._lacking(count, room, outside)
        if self._per_pair and self._arms_in_turn:
            return _with_arms_in_turn(tried, lacking).expand(*keys.shape, -1)
        if self._per_pair:
            return _round_by_round(tried.flatten(), lacking.flatten()).expand(*keys.shape, -1)

        arm = _round_by_round(tried.sum(-1), lacking)
        if not len(arm):
            return arm.expand(*keys.shape, 0)
        pairs = torch.arange(arms * contexts, device=count.device)
        turn = (arm[:, None] == pairs[:arms]).cumsum(0).gather(1, arm[:, None])[:, 0] - 1
        priority = uniform(
            derive(keys[..., None], pairs % contexts if self._paired else pairs)
        ).unflatten(-1, (arms, 1, contexts))
        rounds = torch.arange(self._per_arm, device=count.device)[:, None]
        visits = tried[:, None] + rounds
        slots = (visits.masked_fill(rounds >= room[:, None], torch.inf) + priority).flatten(-2)
        return arm * contexts + slots.argsort(dim=-1, stable=True)[..., arm, turn] % contexts


def _with_arms_in_turn(tried: Tensor, lacking: Tensor) -> Tensor:
    """Flat pair indices, for `K x C` grids. First samples go arm by arm. Replicates go context by
    context, so that the first few show whether any arm has noise."""
    arms, contexts = tried.shape
    is_first = (tried == 0) & (lacking > 0)
    later = _round_by_round((tried + is_first).T.flatten(), (lacking - 1 * is_first).T.flatten())
    return torch.cat([is_first.flatten().nonzero()[:, 0], later % arms * contexts + later // arms])


def _round_by_round(have: Tensor, lacking: Tensor) -> Tensor:
    """Each index as often as it is `lacking`, those that `have` least first."""
    lacking = lacking.clamp_min(0).long()
    index = torch.repeat_interleave(lacking)
    turn = torch.arange(len(index), device=index.device) - (lacking.cumsum(0) - lacking)[index]
    return index[(have[index] + turn).argsort(stable=True)]
