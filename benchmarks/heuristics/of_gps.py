"""The heuristics of the GPs and of wild values."""

HEURISTICS = ()
NEEDS = {}
