"""The question that a study answers: what is selected, what is right, and what that rests on."""

from botorch_crs.goals.goal import Goal

__all__ = ["Goal"]
