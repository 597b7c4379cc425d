"""Copies of a user's model: in float64, and safe from its later fits."""

import copy
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import torch
from botorch.models.model import Model
from linear_operator.utils.memoize import clear_cache_hook
from torch import Tensor
from torch.nn import Module
from torch.overrides import TorchFunctionMode

from botorch_crs.models.interop.adapter.training_data import members_of

AnyModule = TypeVar("AnyModule", bound=Module)


def copy_of(module: AnyModule) -> AnyModule:
    """A copy in float64, without what the module has cached."""
    with _PlainTensors(torch.float64):
        copied = copy.deepcopy(module)
    return copied.double().apply(clear_cache_hook)


def snapshot_of(module: AnyModule) -> AnyModule:
    """A copy in the module's own precision."""
    with _PlainTensors(dtype=None):
        return copy.deepcopy(module)


def in_float64(module: AnyModule) -> AnyModule:
    """The module, or a copy if it or one of its members is in another precision."""
    members = members_of(module) if isinstance(module, Model) else [module]
    tensors = map(first_tensor, members)
    is_double = all(tensor is None or tensor.dtype == torch.float64 for tensor in tensors)
    return module if is_double else copy_of(module)


def first_tensor(module: Module) -> Tensor | None:
    """One that shows the module's precision and device, if it has any."""
    attributes = (value for inner in module.modules() for value in vars(inner).values())
    held = itertools.chain(module.parameters(), module.buffers(), attributes)
    return next((x for x in held if isinstance(x, Tensor) and x.is_floating_point()), None)


class _PlainTensors(TorchFunctionMode):
    """Has `deepcopy` give tensors without their gradients' history, and in `dtype` if given.

    It refuses such a history, which any model may hold once it has predicted. And `Module.double`
    passes over tensors that are plain attributes.
    """

    def __init__(self, dtype: torch.dtype | None) -> None:
        super().__init__()
        self._dtype = dtype

    def __torch_function__(
        self,
        func: Callable[..., object],
        types: Sequence[type],
        args: Sequence[object] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        tensor = args[0] if func is Tensor.__deepcopy__ else None
        if isinstance(tensor, Tensor) and tensor.is_floating_point():
            return tensor.detach().to(self._dtype or tensor.dtype, copy=True)
        return func(*args, **(kwargs or {}))
