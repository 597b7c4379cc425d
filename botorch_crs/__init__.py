"""Contextual ranking and selection for BoTorch."""

from botorch_crs.space import Space

__all__ = ["Space"]
