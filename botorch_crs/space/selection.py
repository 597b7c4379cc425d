"""What every procedure returns: an arm per context, as a table and as a policy."""

from abc import ABC, abstractmethod
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from botorch_crs._utils.frames import html_table, join_columns
from botorch_crs.space.labels import label_column
from botorch_crs.space.space import Space, axes_of
from botorch_crs.space.tables import with_arm_columns


def best_arms(merit: Tensor, feasible: Tensor) -> Tensor:
    """The feasible arm of largest `merit` (`... x K x C`) in each context, `... x C`."""
    lowest = torch.finfo(merit.dtype).min
    return merit.clamp_min(lowest).masked_fill(~feasible, -torch.inf).argmax(-2)


class Policy(ABC):
    """Maps contexts to arms, without the simulator.

    In a context that is not in the space, the feasible arms are those of the nearest one that is.
    """

    def __init__(self, space: Space) -> None:
        self.space = space

    def __call__(self, contexts: Any) -> list[Any]:
        """The labels of the arms for n contexts, given as for `Space`."""
        return [self.space.arm_at(index) for index in self.indices(contexts).tolist()]

    def indices(self, contexts: Any) -> Tensor:
        """The indices of the arms for n contexts, `n`."""
        return self._choose(self.space.features_of(contexts))

    @abstractmethod
    def _choose(self, points: Tensor) -> Tensor:
        """Arm indices, `n`, for `n x d` features."""

    def _feasible_at(self, points: Tensor) -> Tensor:
        """`K x n` booleans for `n x d` features."""
        if self.space.feasible.all():
            return self.space.feasible[:, :1].expand(-1, len(points))
        return self.space.feasible[:, self.space.locate(points)[0]]


class Selection:
    """The arm chosen for each context.

    Attributes:
        space: The arms and contexts.
        best_index: The chosen arms' indices, `C`.
        mean: The estimated means in the user's units and sign, `K x C`.
        counts: The samples taken, `K x C` integers.
        policy: Called with n contexts, it returns n arms.
    """

    def __init__(
        self,
        space: Space,
        best_index: Tensor,
        mean: Tensor,
        counts: Tensor,
        policy: Policy,
        *,
        maximize: bool,
    ) -> None:
        self.space = space
        self.best_index = best_index
        self.mean = mean
        self.counts = counts
        self.policy = policy
        self._maximize = maximize

    @property
    def best(self) -> list[Any]:
        """The chosen arms' labels, C of them."""
        return [self.space.arm_at(index) for index in self.best_index.tolist()]

    def to_frame(self) -> pd.DataFrame:
        """A row per context: its arm and mean, the runner-up and how far behind it is."""
        contexts = axes_of(self.space)[1]
        index = None if contexts.counted else contexts.index
        table = join_columns(self.space.context_frame(), self._columns(), index)
        return with_arm_columns(table, axes_of(self.space)[0], self.best_index.tolist())

    def __repr__(self) -> str:
        table = self._shown().to_string(index=False, max_rows=40, float_format="{:.4g}".format)
        return f"{self._headline()}\n{table}"

    def _repr_html_(self) -> str:
        return html_table(self._headline(), self._shown())

    def _shown(self) -> pd.DataFrame:
        """The table, without the tuples that repeat its other columns."""
        arms, contexts = axes_of(self.space)
        repeated = ["context"] * contexts.shows_whole + ["arm"] * (arms.columns is not None)
        return self.to_frame().drop(columns=repeated)

    def _headline(self) -> str:
        return f"Selection from {int(self.counts.sum()):,} samples."

    def _columns(self) -> dict[str, Any]:
        best = self.best_index[None]
        merit = (self.mean if self._maximize else -self.mean).nan_to_num(nan=-torch.inf)
        rivals = self.space.feasible.scatter(0, best, False)
        second, contested = best_arms(merit, rivals), rivals.any(0)
        gap = (merit.gather(0, best) - merit.gather(0, second[None]))[0]
        return {
            "arm": label_column(self.space.arms, self.best_index.tolist()),
            "mean": self.mean.gather(0, best)[0],
            "runner_up": label_column(self.space.arms, second.where(contested, -1).tolist()),
            "gap": gap.where(contested, torch.nan),
            "samples": self.counts.sum(0),
        }
