"""All the tensors inside an object: moving them to a device, and packing them as bytes."""

import copy
import io
from collections.abc import Sequence
from types import MethodType
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module, Parameter


def moved(value: Any, device: torch.device, done: dict[int, object]) -> Any:
    """A copy on `device`, through containers, modules and this package's objects.

    Args:
        done: The copies so far by `id`, so that what was one object stays one.
    """
    if id(value) in done:
        return done[id(value)]
    result = value
    if isinstance(value, Parameter):
        result = Parameter(value.detach().to(device), value.requires_grad)
    elif isinstance(value, Tensor):
        result = value.to(device)
    elif isinstance(value, Module):
        result = copy.deepcopy(value).to(device)
        for module in result.modules():  # `to` passes over tensors that are plain attributes.
            plain = {k: v for k, v in vars(module).items() if isinstance(v, Tensor)}
            vars(module).update(moved(plain, device, {}))
    elif isinstance(value, MethodType):
        result = MethodType(value.__func__, moved(value.__self__, device, done))
    elif type(value) is dict:
        result = {moved(k, device, done): moved(v, device, done) for k, v in value.items()}
    elif type(value) in (list, tuple):
        result = type(value)(moved(x, device, done) for x in value)
    elif type(value).__module__.startswith("botorch_crs."):
        if isinstance(value, tuple) and hasattr(value, "_make"):
            result = value._make(moved(x, device, done) for x in value)
        elif hasattr(value, "__dict__"):
            result = done[id(value)] = copy.copy(value)
            vars(result).update({k: moved(v, device, done) for k, v in vars(value).items()})
    done[id(value)] = result
    return result


def packed(state: object) -> Tensor:
    """`state` as a tensor of bytes, since much code expects only tensors in a state dict."""
    buffer = io.BytesIO()
    torch.save(state, buffer)
    return torch.frombuffer(bytearray(buffer.getbuffer()), dtype=torch.uint8)


def unpacked(data: Tensor, classes: Sequence[type], device: torch.device) -> Any:
    """What was `packed`. It may hold plain data and instances of `classes`, and runs no code."""
    with torch.serialization.safe_globals(list(classes)):
        return torch.load(io.BytesIO(data.cpu().numpy().tobytes()), device, weights_only=True)
