"""The rules that share an ability, beside all of them in `builders.RULES`."""

from builders import RULES

import botorch_crs as crs

OFF_GRID_RULES = [crs.IKG, crs.LEVI]
CONSTRAINED_RULES = [rule for rule in RULES if rule.serves_goals or rule is crs.IKG]
