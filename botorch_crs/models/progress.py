"""How far a model has come: its latest fit and belief, and when the next are due."""

import copy
from dataclasses import dataclass, field, replace
from typing import Generic

from torch import Tensor

from botorch_crs.models.fit import FitType, Plain, Solution
from botorch_crs.models.schedule import Schedule


@dataclass
class Progress(Generic[FitType]):
    """All of a model that changes but its evidence. A `Module` would be slow to set each of these.

    Attributes:
        fit: None before the first, and while parameters are `carried`.
        carried: The parameters of a fit that was made before the sites changed. The rest of that
            fit had an entry per site, and needs no optimisation.
        solution: None when the belief must be built again.
    """

    fit: FitType | None = None
    carried: Tensor | None = None
    solution: Solution | None = None
    schedule: Schedule = field(default_factory=Schedule)
    has_warned: bool = False

    def copy(self) -> "Progress[FitType]":
        """One with a belief and a schedule of its own."""
        solution = self.solution
        if solution is not None:
            solution = solution._replace(belief=solution.belief.expecting(()))
        return replace(self, solution=solution, schedule=copy.copy(self.schedule))

    def to_json(self) -> Plain:
        """All that does not follow from the evidence."""
        data: Plain = {"built_at": self.schedule.built_at, "next_fit": self.schedule.next_fit}
        if self.carried is not None:
            return data | {"fit": {"parameters": self.carried.tolist()}, "carried": True}
        return data | {"fit": None if self.fit is None else self.fit.to_json()}

    @classmethod
    def from_json(cls, data: Plain, kind: type[FitType], like: Tensor) -> "Progress[FitType]":
        """That of `to_json`. A caller adds `"carried": True` if the sites have changed since."""
        fit = data["fit"]
        if fit is None:
            return cls()
        if not data.get("carried"):
            schedule = Schedule(next_fit=data["next_fit"], built_at=data["built_at"])
            return cls(fit=kind.from_json(fit, like), schedule=schedule)
        # The new data may be the first of an arm that the fit was waiting for.
        next_fit = data["next_fit"] if fit.get("awaited_arms") is None else 0
        return cls(carried=like.new_tensor(fit["parameters"]), schedule=Schedule(next_fit=next_fit))
