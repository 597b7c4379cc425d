"""A policy that is small enough to read: a tree, fitted to the posterior regret."""

import math
from collections.abc import Iterator, Sequence
from datetime import timedelta
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from botorch_crs._utils.checks import import_extra
from botorch_crs._utils.normal import TINY
from botorch_crs.goals.judging import NO_ARM
from botorch_crs.space.columns import DATE, DURATION, LEVELS, ORDERED, TIME, ZONED_DATE, Column
from botorch_crs.space.labels import Label, cells_of, plain
from botorch_crs.space.members import WeightedMembers
from botorch_crs.space.queries import Features
from botorch_crs.space.selection import Policy
from botorch_crs.space.space import Space
from botorch_crs.space.texts import label_texts

Floats = NDArray[np.float64]
_MOST_INDICATORS = 16
_MOMENTS = (DATE, ZONED_DATE, TIME)


class Question(NamedTuple):
    """Whether a feature is at most `limit`, or if there are `codes`, one of them.

    Attributes:
        cell: The largest value that answers yes, as the user's column has it.
    """

    feature: int
    limit: float = math.nan
    codes: tuple[float, ...] = ()
    cell: Label = None

    def holds(self, points: Floats) -> NDArray[np.bool_]:
        values = points[:, self.feature]
        return np.isin(values, self.codes) if self.codes else values <= self.limit


class Branch(NamedTuple):
    """A question, and the tree for each answer."""

    question: Question
    yes: "Tree"
    no: "Tree"


Tree = int | Branch
"""A leaf is an arm's index, or K for no arm."""


class _FittedTree(Protocol):
    """What is used of scikit-learn's `tree_`. Each array has an entry per node."""

    feature: NDArray[np.int64]
    threshold: Floats
    children_left: NDArray[np.int64]
    children_right: NDArray[np.int64]


class TreePolicy(Policy):
    """If-then rules in the contexts' own columns. It is called as a policy is, and prints as text.

    Where a rule's arm is infeasible, or its posterior means miss a constraint, the full policy
    chooses.

    Attributes:
        expected_loss: How far its arm's posterior mean is behind that of the full policy's arm, on
            average over the population, or without one over the weighted contexts.
    """

    def __init__(
        self, full: Policy, members: WeightedMembers, merit: Tensor, max_depth: int
    ) -> None:
        """`merit` is the posterior mean of each of the full policy's choices at the n members."""
        super().__init__(full.space)
        self._full = full
        self._members = members
        self._columns = _shown_columns(full.space)
        self._has_constraints = len(merit) > len(full.space.arms)
        best = merit.gather(0, full.indices(Features(members.points))[None] % len(merit))
        loss = (best - merit).clamp_min(0)
        allowed = full.allowed_at(members.points)
        # A rule should rather name any feasible arm than one that is not. A reader cannot tell
        # where an arm misses a constraint, so there one member outweighs the others' whole loss.
        penalty = loss[allowed].max() + TINY
        if self._has_constraints:
            penalty = len(members.points) * penalty.where(penalty > TINY, 1.0)
        loss = loss.where(allowed, penalty)
        self._points = members.points.cpu().numpy()
        self._weights = members.weights.cpu().numpy()
        self._loss = loss.T.cpu().numpy()
        self._tree = min(self._candidates(max_depth), key=self._cost)
        chosen = self._choose(members.points)[None] % len(merit)
        self.expected_loss = ((best - merit.gather(0, chosen))[0] @ members.weights).item()
        self._overruled = bool((chosen[0].cpu().numpy() != _arms(self._tree, self._points)).any())

    def __repr__(self) -> str:
        fault = (
            "a rule is wrong about the constraints"
            if self._has_constraints
            else "its arm is infeasible"
        )
        note = f" Where {fault}, the full policy chooses." if self._overruled else ""
        footer = f"Expected loss against the full policy: {self.expected_loss:.3g}.{note}"
        return "\n".join([*self._lines(self._tree), footer])

    def _choose(self, points: Tensor) -> Tensor:
        arms = torch.as_tensor(_arms(self._tree, points.cpu().numpy()), device=points.device)
        refused = ~self._full.allowed_at(points).gather(0, arms[None])[0]
        arms = arms.masked_fill(arms == len(self.space.arms), NO_ARM)
        if refused.any():
            arms[refused] = self._full.indices(Features(points[refused]))
        return arms

    def _cost(self, tree: Tree) -> float:
        return self._weights @ self._loss[np.arange(len(self._loss)), _arms(tree, self._points)]

    def _candidates(self, max_depth: int) -> Iterator[Tree]:
        """scikit-learn has no criterion for regret. So trees are grown to several stand-ins for it,
        and each leaf then gets the arm of least regret."""
        trees = import_extra("sklearn.tree", "rules", "policy.rules")
        features, inputs = zip(*self._inputs(), strict=True)
        table = np.column_stack(inputs)
        loss = self._loss
        weights = self._weights
        options = {"max_depth": max_depth, "random_state": 0}
        # A context matters as much as its runner-up is behind. TINY keeps weights from all being 0.
        stakes = np.sort(loss, axis=1)[:, min(1, loss.shape[1] - 1)]
        # Each row is given twice, which changes no split. Otherwise scikit-learn warns where most
        # contexts have another best arm.
        twice = np.arange(len(table)).repeat(2)
        # Regrets are capped, so that no split is spent on how bad the worst arms are.
        fitted = [
            trees.DecisionTreeClassifier(criterion=criterion, **options).fit(
                table[twice], loss.argmin(1)[twice], own[twice]
            )
            for criterion in ("gini", "entropy")
            for own in (weights * stakes + TINY, weights)
        ] + [
            trees.DecisionTreeRegressor(**options).fit(table, loss.clip(max=cap) / cap, weights)
            for cap in np.quantile(loss, [0.5, 0.75, 1]) + TINY
        ]

        def convert(tree: _FittedTree, node: int, rows: NDArray[np.int64]) -> Tree:
            column = tree.feature[node]
            if column < 0:
                return int((weights[rows] @ loss[rows]).argmin())
            holds = table[rows, column] <= tree.threshold[node]
            yes = convert(tree, tree.children_left[node], rows[holds])
            no = convert(tree, tree.children_right[node], rows[~holds])
            if yes == no:
                return yes
            return Branch(self._question(features[column], rows[holds], rows[~holds]), yes, no)

        return (convert(each.tree_, 0, np.arange(len(table))) for each in fitted)

    def _inputs(self) -> Iterator[tuple[int, np.ndarray]]:
        """Each feature as ranks, which survive scikit-learn's float32. Levels are ranked by their
        best arm, so that a split can part them by it."""
        for feature, column in enumerate(self._columns):
            values, rank = np.unique(self._points[:, feature], return_inverse=True)
            if column.kind != LEVELS:
                yield feature, rank
                continue
            totals = np.zeros((len(values), self._loss.shape[1]))
            np.add.at(totals, rank, self._weights[:, None] * self._loss)
            yield feature, totals.argmin(axis=1)[rank]
            if len(values) <= _MOST_INDICATORS:  # Each of a few levels may also go its own way.
                yield from ((feature, rank != level) for level in range(len(values)))

    def _question(self, feature: int, yes: NDArray[np.int64], no: NDArray[np.int64]) -> Question:
        first = self._points[yes, feature]
        second = self._points[no, feature]
        if self._columns[feature].kind == LEVELS:
            return Question(feature, codes=tuple(np.unique(first)))
        cell = cells_of(plain(self._members.context(yes[first.argmax()])))[feature]
        if self._columns[feature].kind in (ORDERED, *_MOMENTS):
            return Question(feature, first.max(), cell=cell)
        return Question(feature, _roundest(first.max(), second.min()), cell=cell)

    @cached_property
    def _arm_texts(self) -> list[str]:
        return [*label_texts(self.space.arms, quoted=True), "no arm"]

    def _lines(self, tree: Tree, indent: str = "") -> list[str]:
        if isinstance(tree, int):
            return [f"{indent}{self._arm_texts[tree]}"]
        lines = []
        for head, branch in ((f"if {self._text(tree.question)}:", tree.yes), ("else:", tree.no)):
            first, *rest = self._lines(branch, indent + "    ")
            lines += (
                [f"{indent}{head}", first, *rest] if rest else [f"{indent}{head} {first.lstrip()}"]
            )
        return lines

    def _text(self, question: Question) -> str:
        column = self._columns[question.feature]
        limit = question.limit
        names = label_texts(self.space.feature_names)
        name = names[question.feature] if len(names) == len(self._columns) else "context"
        if question.codes:
            levels = label_texts(column.levels, quoted=True)
            return f"{name} is {' or '.join(levels[int(code)] for code in question.codes)}"
        cell = question.cell
        if isinstance(cell, bool):
            return f"not {name}"
        if column.kind == ORDERED:
            shown = label_texts(column.levels, quoted=True)[int(limit)]
        elif column.kind in _MOMENTS:
            [shown] = label_texts([cell], quoted=True)
        elif column.kind == DURATION:
            shown = str(timedelta(seconds=limit))
        else:
            shown = repr(float(limit)).removesuffix(".0")
        return f"{name} <= {shown}"


def _shown_columns(space: Space) -> Sequence[Column]:
    """The space's columns. Categories are the levels of one."""
    axis = space.context_axis
    levels = [row[0] for row in axis.labels] if len(axis.columns or ()) == 1 else axis.labels
    return space.layout.columns or [Column(LEVELS, tuple(levels))]


def _arms(tree: Tree, points: Floats) -> NDArray[np.int64]:
    if isinstance(tree, int):
        return np.full(len(points), tree)
    return np.where(tree.question.holds(points), _arms(tree.yes, points), _arms(tree.no, points))


def _roundest(low: float, high: float) -> float:
    """A number of few digits in the middle half between two; between neighbouring whole numbers,
    the lower."""
    if high - low == 1 and low % 1 == 0:
        return float(low)
    middle = float(low + high) / 2
    rounded = (float(f"{middle:.{digits}g}") for digits in range(1, 18))
    return next(x for x in rounded if abs(x - middle) <= (high - low) / 4)
