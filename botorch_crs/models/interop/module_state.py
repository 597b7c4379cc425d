"""`state_dict` and `to` for models whose state is data and a belief, and no parameters."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import torch
from botorch.models.model import Model
from torch import Tensor
from torch.nn import Module

from botorch_crs._utils.contents import moved, packed, unpacked
from botorch_crs.beliefs import NORMAL_BELIEFS
from botorch_crs.beliefs.tails import Tails
from botorch_crs.models.evidence import Evidence
from botorch_crs.models.fit import Fit, GaussianFit, Level, Solution
from botorch_crs.models.noise.noise import NoiseFit
from botorch_crs.models.noise.sample_noise import Correlated, Uncorrelated
from botorch_crs.models.progress import Progress
from botorch_crs.models.schedule import Schedule
from botorch_crs.models.wild import Wild
from botorch_crs.observations.statistics import Statistics
from botorch_crs.observations.streams import Streams
from botorch_crs.space import Space
from botorch_crs.space.labels import plain
from botorch_crs.space.matching import without_addresses

_KEY = "_extra_state"  # PyTorch's name for what `get_extra_state` returns.

# All that a state may hold, beside plain data. Loading one runs no other code.
_OF_EVIDENCE = (Evidence, Statistics, Streams)
_OF_FITS = (Progress, Schedule, Fit, GaussianFit, Level, NoiseFit, Wild)
_OF_SOLUTIONS = (Solution, Tails, Uncorrelated, Correlated, *NORMAL_BELIEFS)


class StatefulModel(Model):
    """Puts its evidence and its progress into the state dict, and moves all that it holds."""

    space: Space
    maximize: bool
    _evidence: Evidence

    def get_extra_state(self) -> Tensor:
        return packed((self._kind(), self._state()))

    def set_extra_state(self, state: Tensor) -> None:
        kind, attributes = unpacked(
            state, (*_OF_EVIDENCE, *_OF_FITS, *_OF_SOLUTIONS), self.space.device
        )
        for name, own in self._kind().items():
            if kind[name] != own:
                raise ValueError(
                    f"state_dict is of a model with another {name}; load it into one that is built "
                    "as the saved one was."
                )
        self._take_state(attributes)

    def load_state_dict(
        self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False, **_: Any
    ) -> Any:
        """Take the data and the fit of a model that was built alike, in the same release."""
        if _KEY not in state_dict:
            raise ValueError(
                f"state_dict has no {_KEY!r}, and so not the data that a {type(self).__name__} is "
                "made of; give the `state_dict()` of one, or tell this one the data with `observe`."
            )
        # Any other entries describe the BoTorch modules that follow from this one.
        self.set_extra_state(state_dict[_KEY])
        return Module.load_state_dict(Module(), {})

    def _kind(self) -> dict[str, object]:
        """What a model must share with this one to take its state."""
        return {
            "class": type(self).__name__,
            "space": (len(self.space.arms), self.space.features.tolist()),
            "list of arms": _as_text(self.space.arms),
            "list of contexts": "" if self.space.has_metric else _as_text(self.space.contexts),
            "batch_shape": list(self.batch_shape),
            "maximize": self.maximize,
            "common_random_numbers": self._evidence.streams is not None,
        }

    def _state(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in ("_evidence", "_progress", "noise_variance")}

    def _take_state(self, attributes: dict[str, object]) -> None:
        vars(self).update(attributes)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Where `to`, `cuda`, `float` and their kin all end up, also from a parent module."""
        probe = fn(torch.empty(0, dtype=torch.float64, device=self.space.device))
        if probe.dtype != torch.float64:
            raise TypeError(
                f"{type(self).__name__} computes in float64, and cannot become {probe.dtype}; "
                "move it with `to(device)`, and convert your own tensors."
            )
        if probe.device != self.space.device:
            vars(self).update(moved(vars(self), probe.device, {id(self): self}))
        return self


def _as_text(labels: Sequence[object]) -> str:
    """The same in every process, so without the addresses of objects."""
    return without_addresses(repr([plain(label) for label in labels]))
