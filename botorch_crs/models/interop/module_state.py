"""`state_dict` and `to` for models whose state is data and a belief, and no parameters."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import torch
from botorch.models.model import Model
from torch import Tensor
from torch.nn import Module

from botorch_crs._utils.contents import moved, packed, unpacked
from botorch_crs.space import Space

_KEY = "_extra_state"  # PyTorch's name for what `get_extra_state` returns.


class StatefulModel(Model):
    """Puts the attributes that `_state` gives into the state dict, and moves all that it holds."""

    space: Space
    _state_classes: ClassVar[tuple[type, ...]]

    def get_extra_state(self) -> Tensor:
        return packed((self._kind(), self._state()))

    def set_extra_state(self, state: Tensor) -> None:
        kind, attributes = unpacked(state, self._state_classes, self.space.device)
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

    def _kind(self) -> dict[str, Any]:
        """What a model must share with this one to take its state."""
        raise NotImplementedError

    def _state(self) -> dict[str, Any]:
        raise NotImplementedError

    def _take_state(self, attributes: dict[str, Any]) -> None:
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
