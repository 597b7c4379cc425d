"""The heuristics of the rules and of the stop."""

HEURISTICS = ()
NEEDS = {}
