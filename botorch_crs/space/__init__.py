"""Arms and contexts: users' labels on one side, indices and tensors on the other."""

from botorch_crs.space.space import Space

__all__ = ["Space"]
