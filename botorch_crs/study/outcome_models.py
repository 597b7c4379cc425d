"""A model for each outcome that a goal needs simulated. The other outcomes are only stored."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from botorch_crs.models import GridModel
from botorch_crs.observations.log import Json
from botorch_crs.observations.observation import Observation
from botorch_crs.observations.outcomes import UNNAMED, NamedValues, has_a_number


class OutcomeModels:
    """Models of one kind on one space, which share nothing.

    Attributes:
        by_name: In the goal's order.
        first: The objective's, or if that is known, the first constraint's.
        signs: Each one's `sign`.
    """

    def __init__(self, outcomes: Iterable[str], new_model: Callable[[str], GridModel]) -> None:
        self.by_name = {name: new_model(name) for name in outcomes}
        self.first = next(iter(self.by_name.values()))
        self.signs = {name: model.sign for name, model in self.by_name.items()}
        self._outside = dict.fromkeys(self.by_name, 0)  # Observations outside the space.

    @property
    def least_count(self) -> Tensor:
        """The samples that all outcomes have, `... x K x S`. Columns beyond the space's contexts
        hold those outside it."""
        if len(self.by_name) == 1:
            return self.first.statistics.count
        counts = []
        for model in self.by_name.values():
            outside = model.statistics.count[..., model.count.shape[-1] :].sum(-1, keepdim=True)
            counts.append(torch.cat([model.count, outside], -1))
        return torch.stack(counts).amin(0)

    def record(self, observations: Sequence[Observation]) -> None:
        """Give each model the values of its outcome."""
        for name, model in self.by_name.items():
            own = of_outcome(name, observations)
            if len(own) == 1:  # Perhaps of a batch of studies.
                model.record(own[0])
            else:
                model.record_all(own)

    @property
    def checkpoint_key(self) -> object:
        """Changes whenever `checkpoint` does."""
        return [model.checkpoint_key for model in self.by_name.values()]

    def checkpoint(self) -> dict[str, Json]:
        """Plain data from which, with the observations, `restore` repeats the models."""
        states = {}
        for name, model in self.by_name.items():
            outside = {"outside": self._outside[name]} if self._outside[name] else {}
            states[name] = model.checkpoint() | outside
        return states[UNNAMED] if states.keys() == {UNNAMED} else {"outcomes": states}

    def restore(
        self,
        checkpoint: dict[str, Json],
        observations: Sequence[Observation],
        points: Tensor | None,
    ) -> None:
        """Bring new models to a checkpoint, which may be empty, and the observations in order.

        Args:
            points: The features of the contexts outside the space.
        """
        states = checkpoint.get("outcomes", {UNNAMED: checkpoint})
        for name in self.by_name:
            model: Any = self.by_name[name]  # Only a GP has `place`.
            own = of_outcome(name, observations)
            outside = self._outside[name] = sum(observation.context < 0 for observation in own)
            if outside:
                own = model.place(points, own)
            state = states.get(name)
            if not state:
                model.record_all(own)
            elif state.get("outside", 0) == outside:
                model.restore(state, own)
            else:
                model.restore(state | {"carried": True}, own)


def of_outcome(name: str, observations: Iterable[Observation]) -> list[Observation]:
    """The observations that have a value of one outcome, with its values alone."""
    own = []
    for observation in observations:
        values = observation.values
        if isinstance(values, NamedValues):
            if has_a_number(values.by_name.get(name, ())):
                own.append(observation._replace(values=values.by_name[name]))
        elif isinstance(values, dict):
            own.append(observation._replace(values=values[name]))
        elif name == UNNAMED:
            own.append(observation)
    return own
