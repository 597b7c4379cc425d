"""What every procedure returns: an arm per context, as a table and as a policy."""

from abc import ABC, abstractmethod

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from botorch_crs._utils.foreign import as_pandas
from botorch_crs._utils.frames import html_table, join_columns
from botorch_crs._utils.internal import internal
from botorch_crs.space.labels import Label, empty_rows, label_column, without_empty_rows
from botorch_crs.space.space import Space
from botorch_crs.space.tables import table_of, with_arm_columns
from botorch_crs.space.texts import as_texts, label_texts

_NO_ARM = "(none)"


def best_arms(merit: Tensor, feasible: Tensor) -> Tensor:
    """The feasible arm of largest `merit` (`... x K x C`) in each context, `... x C`."""
    lowest = torch.finfo(merit.dtype).min
    return merit.clamp_min(lowest).masked_fill(~feasible, -torch.inf).argmax(-2)


class Policy(ABC):
    """Maps contexts to arms, without the simulator.

    In a context that is not in the space, the feasible arms are those of the nearest one that is,
    or those that `Space.from_population` was given for it.
    """

    def __init__(self, space: Space) -> None:
        self.space = space

    def __call__(self, contexts: object) -> list[Label]:
        """The labels of the arms for n contexts, given as for `Space`. An empty row gets None,
        and so does a context in which no arm meets a goal's constraints."""
        contexts = as_pandas(contexts)
        empty = empty_rows(contexts) if isinstance(contexts, pd.DataFrame) else ()
        if np.any(empty):
            arms = iter(self(without_empty_rows(contexts)))
            return [None if is_empty else next(arms) for is_empty in empty]
        return _labels(self.space, self.indices(contexts))

    def indices(self, contexts: object) -> Tensor:
        """The indices of the arms for n contexts, `n`; −1 for none."""
        return self._choose(self.space.features_of(contexts))

    @internal
    def allowed_at(self, points: Tensor) -> Tensor:
        """Which choices it accepts at `n x d` features: `K x n` booleans, and if "no arm" is a
        choice, a last row for that."""
        return self._feasible_at(points)

    @internal
    def top_at(self, points: Tensor) -> Tensor:
        """The selected arms by place at `n x d` features, `m x n`. Here there is one place."""
        return self._choose(points)[..., None, :]

    @abstractmethod
    def _choose(self, points: Tensor) -> Tensor:
        """Arm indices, `n`, for `n x d` features."""

    def _feasible_at(self, points: Tensor) -> Tensor:
        """`K x n` booleans for `n x d` features."""
        return self.space.feasible_at(points)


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
    def best(self) -> list[Label]:
        """The chosen arms' labels, C of them."""
        return _labels(self.space, self.best_index)

    def to_frame(self) -> pd.DataFrame:
        """A row per context: its arm and mean, the runner-up and how far behind it is."""
        contexts = self.space.context_axis
        index = None if contexts.counted else contexts.index
        table = join_columns(self.space.context_frame(), self._columns(), index)
        return with_arm_columns(table, self.space.arm_axis, self.best_index.tolist())

    def __repr__(self) -> str:
        table = self._shown().to_string(index=False, max_rows=40, float_format="{:.4g}".format)
        return f"{self._headline()}\n{table}"

    def _repr_html_(self) -> str:
        return html_table(self._headline(), self._shown())

    def _shown(self) -> pd.DataFrame:
        """The table with its labels as text, and without the tuples that repeat other columns."""
        arms, contexts = self.space.axes
        best = self.best_index.tolist()
        texts = [*label_texts(arms.labels), _NO_ARM]
        runners_up = ["" if arm < 0 else texts[arm] for arm in self._runners_up().tolist()]
        table = self.to_frame().assign(arm=[texts[arm] for arm in best], runner_up=runners_up)
        _put(table, 0, as_texts(table.iloc[:, : len(contexts.shown)]))
        if arms.columns is not None:
            cells = as_texts(table_of(arms)).reindex(best, fill_value=_NO_ARM)
            _put(table, table.columns.get_loc("arm") + 1, cells)
        repeated = ["context"] * contexts.shows_whole + ["arm"] * (arms.columns is not None)
        return table.drop(columns=repeated)

    def _headline(self) -> str:
        return f"Selection from {int(self.counts.sum()):,} samples."

    def _columns(self) -> dict[str, pd.Series | Tensor]:
        has_arm = self.best_index >= 0
        best = self.best_index.clamp_min(0)[None]
        second = self._runners_up()
        merit = self._merit()
        gap = (merit.gather(0, best) - merit.gather(0, second.clamp_min(0)[None]))[0]
        return {
            "arm": label_column(self.space.arms, self.best_index.tolist()),
            "mean": self.mean.gather(0, best)[0].where(has_arm, torch.nan),
            "runner_up": label_column(self.space.arms, second.tolist()),
            "gap": gap.where(has_arm & (second >= 0), torch.nan),
            "samples": self.counts.sum(0),
        }

    def _runners_up(self) -> Tensor:
        """Their indices, `C`; −1 in a context with one feasible arm."""
        rivals = self.space.feasible.scatter(0, self.best_index[None], False)
        return best_arms(self._merit(), rivals).where(rivals.any(0), -1)

    def _merit(self) -> Tensor:
        return (self.mean if self._maximize else -self.mean).nan_to_num(nan=-torch.inf)


def _labels(space: Space, arms: Tensor) -> list[Label]:
    return [None if arm < 0 else space.arm_at(arm) for arm in arms.tolist()]


def _put(table: pd.DataFrame, first: int, columns: pd.DataFrame) -> None:
    """Replace some columns by position, since the table may have renamed them."""
    for position, (_, cells) in enumerate(columns.items(), first):
        table.isetitem(position, cells.to_numpy())
