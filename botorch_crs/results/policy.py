"""The posterior's choice at any contexts, and how sure it is there."""

from collections.abc import Iterable
from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor

from botorch_crs._utils.foreign import as_pandas
from botorch_crs._utils.frames import join_columns
from botorch_crs._utils.limits import as_size, check_bytes
from botorch_crs.beliefs.normal_pcs import chance_right
from botorch_crs.beliefs.pcs import Confidence
from botorch_crs.beliefs.tails import stretched_moments
from botorch_crs.models.predictor import Predictor
from botorch_crs.results.tree_policy import TreePolicy
from botorch_crs.space.axis import Axis
from botorch_crs.space.labels import cells_of, label_column, without_empty_rows
from botorch_crs.space.members import judged_members, members_of, population_of
from botorch_crs.space.queries import index_of, read_table
from botorch_crs.space.selection import Policy, best_arms
from botorch_crs.space.tables import context_table, with_arm_columns

_MOST_DEPTH = 12
_NUMBERS_AT_ONCE = 2**24
_BYTES_PER_MOMENTS = 32  # A mean and a variance, in blocks and then joined.


class Choice(NamedTuple):
    """For n contexts: an arm's index, its mean in the user's sign, and its PCS; each `... x n`."""

    arm: Tensor
    mean: Tensor
    pcs: Tensor


class PosteriorPolicy(Policy):
    """The selected arm in a context of the space, and the arm of best posterior mean elsewhere."""

    def __init__(self, model: Predictor, confidence: Confidence) -> None:
        super().__init__(confidence.space)
        self._model = model
        self._confidence = confidence

    def to_frame(self, contexts: object) -> pd.DataFrame:
        """A row per context: the `arm`, its posterior `mean`, and its `pcs`.

        With constraints or a `top`, it also has those columns of `Result.to_frame` that say what
        is selected, the goal's outcomes, and `p_met`.
        The table keeps the index of a DataFrame or Series of contexts, less its empty rows.

        A model without a kernel knows nothing between its contexts. There it gives the nearest
        one's arm and mean, and a `pcs` of NaN.
        """
        contexts = as_pandas(contexts)
        if isinstance(contexts, pd.DataFrame):
            contexts = without_empty_rows(contexts)
        space = self.space
        axis = space.context_axis
        points = space.features_of(contexts)
        columns = self._columns_at(points)
        if not space.has_metric:
            where = space.context_frame(space.locate(points)[0].tolist())
        elif space.columns.are_numbers and not _has_booleans(axis):
            where = pd.DataFrame(points.cpu().numpy(), columns=space.feature_names)
        else:
            rows = space.columns.read("contexts", read_table("contexts", contexts, axis)).rows
            where = context_table(
                axis, list(map(axis.row_like, rows)), range(len(rows)), has_metric=True
            )
        arms = columns["arm"].tolist()
        columns["arm"] = label_column(space.arms, arms)
        table = join_columns(where, columns, index_of(contexts, axis, has_metric=space.has_metric))
        return with_arm_columns(table, space.arm_axis, arms)

    def posterior(self, contexts: object) -> tuple[Tensor, Tensor]:
        """Every arm's posterior mean and variance at n contexts, both `K x n`."""
        points = self.space.features_of(contexts)
        arms = len(self.space.arms)
        fault = f"contexts has {len(points):,} rows, which is too many for {arms:,} arms"
        check_bytes(_BYTES_PER_MOMENTS * arms * len(points), fault, "Give fewer at a time")
        return self._moments(points)

    def rules(self, max_depth: int = 3) -> TreePolicy:
        """A tree of at most `max_depth` questions that loses little against this policy.

        It prints as if-then rules, is called as a policy is, and has the `expected_loss` that its
        simplicity costs, in the outcome's units. It needs the extra `rules`.
        """
        max_depth = as_size("max_depth", max_depth, most=_MOST_DEPTH)
        members = members_of(self.space)
        return TreePolicy(self, members, self._merit(members.points), max_depth)

    def _choose(self, points: Tensor) -> Tensor:
        arms = [self._best(block, self._model.predict(block)[0]) for block in self._blocks(points)]
        return torch.cat(arms, -1)

    def _columns_at(self, points: Tensor) -> dict[str, pd.Series | Tensor]:
        """Those of `to_frame`, with the arms as indices."""
        return choose(self, points)._asdict()

    def _choose_at_once(self, points: Tensor) -> Choice:
        model = self._model
        confidence = self._confidence
        nearest, matches = self.space.locate(points)
        mean, second = model.predict(points)
        arm = self._best(points, mean)
        feasible = self._feasible_at(points)
        second = stretched_moments(second, confidence.stretch[..., nearest])
        pcs = chance_right(mean, second.nan_to_num(), arm, feasible, confidence.delta)
        pcs = pcs.where(second.flatten(0, -2)[0].isfinite(), torch.nan)
        if matches.any():
            pcs = confidence.each[..., nearest].where(matches, pcs)
        return Choice(arm, model.sign * mean.gather(-2, arm[..., None, :])[..., 0, :], pcs)

    def _merit(self, points: Tensor) -> Tensor:
        """The posterior mean of each of `allowed_at`'s choices, of which larger is better."""
        return self._model.sign * self._moments(points)[0]

    def _moments(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return predicted(self._model, self._blocks(points))

    def _blocks(self, points: Tensor) -> tuple[Tensor, ...]:
        """Few enough points at a time for their second moments to fit in memory."""
        belief = self._confidence.belief
        per_arm = 1 if belief.independent_arms else len(self.space.arms)
        return points.split(max(1, _NUMBERS_AT_ONCE // (belief.mean[..., 0].numel() * per_arm)))

    def _best(self, points: Tensor, mean: Tensor) -> Tensor:
        nearest, matches = self.space.locate(points)
        return self._confidence.best[..., nearest].where(
            matches, best_arms(mean, self._feasible_at(points))
        )


def _has_booleans(axis: Axis) -> bool:
    return any(isinstance(cell, bool) for cell in cells_of(axis.labels[0]))


def choose(policy: PosteriorPolicy, points: Tensor) -> Choice:
    """The choice at `n x d` features, of a single study or of each in a batch."""
    choices = [policy._choose_at_once(block) for block in policy._blocks(points)]
    return Choice(*(torch.cat(parts, -1) for parts in zip(*choices, strict=True)))


def predicted(model: Predictor, blocks: Iterable[Tensor]) -> tuple[Tensor, Tensor]:
    """Means in the user's sign, and variances, at some blocks of features; both `K x n`."""
    means = []
    variances = []
    for block in blocks:
        mean, second = model.predict(block)
        means.append(model.sign * mean)
        variances.append(second.diagonal().T.clone() if second.ndim == 3 else second)
    return torch.cat(means, -1), torch.cat(variances, -1)


def pcs_population(policy: PosteriorPolicy) -> Tensor:
    """The policy's PCS, averaged over the members that the population is judged by."""
    members = judged_members(policy.space, population_of(policy.space, "pcs_population"))
    return (choose(policy, members.points).pcs @ members.weights).clamp_max(1)
