"""Models and rules by name, and what "auto" means."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

from botorch_crs import models
from botorch_crs._utils.checks import as_option, brief
from botorch_crs._utils.limits import MEMORY_LIMIT, check_memory
from botorch_crs.acquisition import (
    Rule,
    c_ocba,
    doubt_reduction,
    dsco,
    equal,
    gp_c_ocba,
    ikg,
    kg_star,
    levi,
    ttts_c,
)
from botorch_crs.goals.goal import Goal
from botorch_crs.models import GridModel
from botorch_crs.space.space import Space

Made = TypeVar("Made")

Choice = str | Callable[..., GridModel | Rule]
"""A model or a rule as a user gives it: a name, a class, or a `functools.partial` of a class."""

MODELS: dict[str, type[GridModel]] = {
    "gp": models.PerArmGP,
    "independent": models.IndependentNormal,
    "normal-gamma": models.NormalGamma,
    "bernoulli": models.BetaBernoulli,
    "weibull": models.CensoredWeibull,
    "shared": models.SharedGP,
}
RULES: dict[str, type[Rule]] = {
    "dsco": dsco.DSCO,
    "ttts-c": ttts_c.TTTSC,
    "c-ocba": c_ocba.COCBA,
    "gp-c-ocba": gp_c_ocba.GPCOCBA,
    "ikg": ikg.IKG,
    "levi": levi.LEVI,
    "kg-star": kg_star.KGStar,
    "doubt-reduction": doubt_reduction.DoubtReduction,
    "equal": equal.EqualAllocation,
}
_KINDS: dict[str, tuple[Mapping[str, Callable[..., GridModel | Rule]], type]] = {
    "model": (MODELS, GridModel),
    "acquisition": (RULES, Rule),
}


class Factories(NamedTuple):
    """The classes that a study's `model` and `acquisition` stand for, with their options."""

    model: functools.partial[GridModel]
    acquisition: functools.partial[Rule]


def resolve_model(
    model: Choice, space: Space, paired: bool, *, has_goal: bool = False
) -> functools.partial[GridModel]:
    """The class that `model` names, with the options that it comes with."""
    automatic = "gp" if space.has_metric else "independent"
    if paired or (has_goal and _fits(models.SharedGP, space, paired)):
        automatic = "shared"
    # Mere numbers that are too many for a GP are refused, since the user may count on having one.
    may_fall_back = paired or not space.columns.are_numbers
    if not _fits(MODELS[automatic], space, paired) and may_fall_back:
        automatic = "independent"
    is_shared_on_numbers = isinstance(model, str) and model == "shared" and space.has_metric
    if is_shared_on_numbers and not paired and not _fits(models.SharedGP, space, paired):
        model = "gp"  # Its special case of unrelated arms.
    factory = _resolve("model", model, automatic)
    if "common_random_numbers" in factory.keywords:
        raise ValueError("model sets `common_random_numbers`; give that to the study instead.")
    kind = factory.func
    assert isinstance(kind, type) and issubclass(kind, GridModel)
    alternatives = _alternatives(space, paired)
    if paired and not kind.can_pair:
        name = repr(model) if isinstance(model, str) else kind.__name__
        unpaired = ", or leave pairing off" if _fits(kind, space, paired=False) else ""
        raise ValueError(
            f"model={name} keeps its arms independent, so it cannot use "
            f"common_random_numbers=True, which `items` implies. Use {alternatives}{unpaired}."
        )
    who = f"{kind.__name__} with pairing" if paired else kind.__name__
    check_memory(who, space.shape, kind.numbers_needed(space, paired=paired), alternatives)
    return factory


def resolve_rule(rule: Choice, model: GridModel, goal: Goal) -> functools.partial[Rule]:
    """The class that `rule` names, with the options that it comes with."""
    automatic = model.automatic_rule
    try:
        RULES[automatic].check_serves(goal)
    except ValueError:
        automatic = "doubt-reduction"  # It serves every goal.
    return _resolve("acquisition", rule, automatic)


def build(factory: functools.partial[Made], *arguments: object, **defaults: object) -> Made:
    """Call a resolved class. Its own options win over the study's."""
    return factory(*arguments, **{k: v for k, v in defaults.items() if k not in factory.keywords})


def check(name: str, given: object) -> None:
    """Refuse what cannot be the argument `name`, which is "model" or "acquisition"."""
    known, base = _KINDS[name]
    if isinstance(given, str):
        as_option(name, given, ["auto", *known])
        return
    kind = given.func if isinstance(given, functools.partial) else given
    if not (isinstance(kind, type) and issubclass(kind, base)):
        shown = type(given).__name__ + "(...)" if isinstance(given, base) else brief(given)
        raise TypeError(
            f"{name}={shown} is not usable; give one of {', '.join(map(repr, known))}, or a "
            f"subclass of botorch_crs.{base.__name__} (not an instance), or a "
            "functools.partial of one."
        )
    if isinstance(given, functools.partial) and "goal" in given.keywords:
        raise ValueError(f"{name} sets `goal`; give that to the study instead.")
    if isinstance(given, functools.partial) and "maximize" in given.keywords:
        raise ValueError(
            f"{name} sets `maximize`; leave that out, and give the study a `direction`."
        )


def _fits(kind: type[GridModel], space: Space, paired: bool) -> bool:
    return 8 * kind.numbers_needed(space, paired=paired) <= MEMORY_LIMIT


def _alternatives(space: Space, paired: bool) -> str:
    """What to use in place of a model that is refused. None of it is refused in turn."""
    general = ["shared", "independent"]
    if space.has_metric and not paired:
        general.insert(0, "gp")
    names = [f'"{name}"' for name in general if _fits(MODELS[name], space, paired)]
    if names:
        return f"model={' or '.join(names)}"
    smaller = "fewer arms or contexts, or a study for each group of contexts"
    if paired and _fits(models.IndependentNormal, space, paired=False):
        return f'model="independent" without common_random_numbers, {smaller}'
    return smaller


def _resolve(name: str, given: Choice, automatic: str) -> functools.partial[Any]:
    check(name, given)
    if isinstance(given, str):
        known, _ = _KINDS[name]
        return functools.partial(known[automatic if given == "auto" else given])
    return functools.partial(given)
