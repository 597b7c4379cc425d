"""Ranking and selection with covariates as classification."""

from collections.abc import Callable

from botorch_crs._utils.checks import as_integer, as_option, brief
from botorch_crs.baselines.baseline import Decision
from botorch_crs.baselines.classifiers import (
    Classifier,
    ClassifierPolicy,
    NeighborPolicy,
    Scale,
    read_scale,
)
from botorch_crs.baselines.iz import IZ
from botorch_crs.baselines.kn import KN
from botorch_crs.baselines.procedure import Procedure
from botorch_crs.baselines.sampling import Floats, Sampler
from botorch_crs.space import Space
from botorch_crs.space.selection import Policy

_PROCEDURES: dict[str, Callable[..., Procedure]] = {"kn": KN, "iz": IZ}


class RSCC(Procedure):
    """The classifier of Keslin, Nelson, Plumlee, Pagnoncelli and Rahimian.

    A procedure selects an arm at each of the space's contexts, which gives `best` and carries that
    procedure's guarantee. A classifier trained on those arms is the `policy`. Unless it is the
    single nearest neighbour, it may overrule `best` at a design point.

    Args:
        delta: The smallest difference of means that matters, in the outcome's units.
        alpha: The chance of a wrong selection that is tolerated at each design point.
        n0: The first stage's samples per pair.
        procedure: "kn", "iz", `KN`, `IZ`, or a `functools.partial` of either class.
        neighbors: How many of the nearest design points vote, by Euclidean distance.
        classifier: In place of that vote, anything with scikit-learn's `fit` and `predict`. A copy
            is fitted to the scaled features and the arms' indices.
        scale: "range" maps the design onto the unit box, "std" standardises it, None keeps the
            user's units, and d numbers divide the features.
        h: The procedure's critical constant.

    Examples:
        >>> def simulate(arm, context, rng):
        ...     return rng.normal(-abs(arm - context), 0.1)
        >>> result = RSCC(delta=0.1).run(simulate, Space([0, 1], [0.0, 0.3, 0.7, 1.0]), seed=0)
        >>> result.policy([0.4, 0.9])
        [0, 1]
    """

    def __init__(
        self,
        delta: float,
        alpha: float = 0.05,
        n0: int = 20,
        *,
        procedure: str | Callable[..., Procedure] = "kn",
        neighbors: int = 1,
        classifier: Classifier | None = None,
        scale: Scale = "range",
        h: float | None = None,
    ) -> None:
        super().__init__(delta, alpha, n0, h=h)
        if isinstance(procedure, str):
            procedure = _PROCEDURES[as_option("procedure", procedure, _PROCEDURES)]
        made = procedure(delta=delta, alpha=alpha, n0=n0) if callable(procedure) else None
        if not isinstance(made, KN | IZ):
            raise TypeError(
                f"procedure={brief(procedure)} is not the class of a per-context procedure; give "
                "KN, IZ, or one like functools.partial(KN, common_random_numbers=True)."
            )
        self.procedure = made
        self.h = self.h or made.h
        self.common_random_numbers = made.common_random_numbers
        self.neighbors = as_integer("neighbors", neighbors, minimum=1)
        self.classifier = classifier
        self.scale = scale
        if classifier is None:
            return
        if isinstance(classifier, type) or not all(
            hasattr(classifier, method) for method in ("fit", "predict")
        ):
            raise TypeError(
                f"classifier={brief(classifier)} is not a classifier; give an object with "
                "fit(X, y) and predict(X)."
            )
        if self.neighbors > 1:
            raise ValueError(f"neighbors={neighbors} has no effect on a classifier; give only one.")

    def _check(self, space: Space) -> None:
        self.procedure._check(space)
        read_scale(self.scale, space)
        if not space.has_metric and (self.neighbors > 1 or self.classifier is not None):
            raise ValueError(
                "The space's contexts are categories, which have no neighbors to learn from; give "
                "numeric contexts, or use KN or IZ."
            )
        if self.neighbors > len(space.contexts):
            raise ValueError(
                f"neighbors={self.neighbors} is more than the space has contexts; give at most "
                f"{len(space.contexts)}."
            )

    def _solve(self, arms: int, space: Space) -> float:
        return self.procedure._solve(arms, space)

    def _decide(self, sampler: Sampler, constants: Floats, sign: float) -> Decision:
        decision = self.procedure._decide(sampler, constants, sign)
        space = sampler.space
        best = decision.best_index
        policy: Policy
        # Many classifiers refuse to be fitted to a single class.
        if self.classifier is None or (best == best[0]).all():
            policy = NeighborPolicy(space, best, self.scale, self.neighbors)
        else:
            policy = ClassifierPolicy(space, best, self.scale, self.classifier)
        return decision._replace(policy=policy)
