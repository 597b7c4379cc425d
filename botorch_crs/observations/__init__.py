"""The log of a study, and the statistics that derive from it."""
