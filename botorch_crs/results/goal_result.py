"""The result of a goal with constraints, or of the top m."""

from functools import cached_property

import pandas as pd
import torch
from torch import Tensor

from botorch_crs.beliefs import Belief
from botorch_crs.goals.goal_confidence import GoalConfidence
from botorch_crs.goals.judging import NO_ARM
from botorch_crs.results.findings import Findings
from botorch_crs.results.result import Record, Result
from botorch_crs.space.texts import label_texts


class GoalResult(Result):
    """It differs from a plain one only in its table and its headline."""

    _confidence: GoalConfidence

    def _columns(self) -> dict[str, pd.Series | Tensor]:
        columns = super()._columns()
        first = {"arm": columns.pop("arm")}
        if self.goal.top > 1:
            first["top"] = pd.Series(self.top, dtype=object)
        names = list(columns)
        last = {name: columns.pop(name) for name in names[names.index("pcs") :]}
        if self.goal.constraints:
            columns["p_met"] = self._confidence.meeting.where(self.best_index != NO_ARM, torch.nan)
        return first | columns | last

    def _shown(self) -> pd.DataFrame:
        table = super()._shown()
        if self.goal.top == 1:
            return table
        texts = label_texts(self.space.arm_axis.labels)
        places = self._confidence.top.T.tolist()
        return table.assign(top=[", ".join(texts[k] for k in own if k != NO_ARM) for own in places])

    def _runners_up(self) -> Tensor:
        return self._second

    @cached_property
    def _second(self) -> Tensor:
        return self._confidence.belief.judge().runner_up(self._confidence.top)

    def _compared_belief(self) -> Belief | None:
        return self._findings.beliefs.get(self.goal.target)

    def _selection_note(self) -> str:
        held = (self._confidence.top != NO_ARM).sum(0)
        empty = int((held == 0).sum())
        short = int((held < self.goal.top).sum()) - empty
        note = ""
        if empty:
            note += f" In {empty:,} context(s) no arm meets the constraints."
        if short:
            note += f" In {short:,} context(s) fewer than {self.goal.top} arms qualify."
        return note


def result_of(findings: Findings, record: Record) -> Result:
    """Of a single study."""
    return (Result if findings.question.goal.is_plain else GoalResult)(findings, record)
