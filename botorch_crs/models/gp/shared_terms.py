"""The effects of which `SharedGP`'s prior is the sum."""

from torch import Tensor

from botorch_crs.models.arm_places import FEWEST_FOR_A_SHAPE, arm_places, in_unit_cube
from botorch_crs.models.gp.kernels import (
    Constant,
    Factor,
    Linear,
    Matern,
    MaternByIndex,
    OwnScale,
    Scaled,
    Table,
)
from botorch_crs.models.gp.prior import Prior, Term
from botorch_crs.space import Space

OWN_PAIR = "own pair"

_ROUGH = 3e-4  # The share of a term that makes arms differ at random, unless the data ask for more.


class SharedTerms:
    """A context effect, an arm effect and an interaction; smooth wherever there are features.

    Each arm also has effects of its own, on its own scale. With these alone, arms are unrelated.

    Attributes:
        terms, shares: Each effect, and its share of the outcomes' variance before any fit.
        smooth: The factors that have lengthscales, by name.
        own_arm, resemblance: The factors of the arms' own scales, and of their paired noise.
        resembles: Whether any term has the second.
        scaled: The factors that take the categories' scales.
    """

    def __init__(self, prior: Prior, space: Space, paired: bool, prices: Tensor | None) -> None:
        self.terms: list[Term] = []
        self.shares: list[float] = []
        self.smooth: dict[str, Factor] = {}
        indices = prior.arm_grid[:, :1]
        self.own_arm = OwnScale(indices)
        self.resemblance = Table(indices)
        any_arm = Constant(prior.arm_grid)
        any_context: Factor = Constant(prior.context_grid)
        own_context: Factor = prior.own_context
        self.scaled: list[Factor] = []
        if not space.has_metric:
            any_context = Scaled(any_context, prior.context_columns)
            own_context = Scaled(own_context, prior.context_columns)
            self.scaled = [any_context, own_context]
        smooth_arms = space.arm_features is not None
        smooth_contexts = space.has_metric

        self._add("own context", any_arm, prior.own_context, 0.01 if smooth_contexts else 0.3)
        self._add("own arm", self.own_arm, any_context, _ROUGH if smooth_arms else 0.3)
        own_pair = 0.1 if not smooth_contexts else _ROUGH if smooth_arms else 0.003
        self._add(OWN_PAIR, self.own_arm, own_context, own_pair)

        interacting = own_context
        if smooth_contexts:
            interacting = self._smooth("interaction's lengthscales", prior.context_kernel())
            common = self._smooth("context's lengthscales", prior.context_kernel())
            self._add("context", any_arm, common, 0.3)
            self._add("own interaction", self.own_arm, interacting, _ROUGH if smooth_arms else 0.1)

        differing: Factor = self.own_arm
        if smooth_arms:
            features = prior.arm_grid[:, 1:]
            columns = range(1, prior.arm_grid.shape[-1])
            level = self._smooth("arm's lengthscales", Matern(features, columns))
            differing = self._smooth("differences' lengthscales", Matern(features, columns))
            self._add("arm", level, any_context, 0.3)
            self._add("interaction", differing, interacting, 0.03)
        elif (labels := _ordering(space, prices)) is not None:
            # The order may mean much, or nothing. The data will tell.
            ordered = self._smooth("labels' lengthscale", MaternByIndex(labels, [0]))
            self._add("arm", ordered, any_context, 0.09)
            self._add("interaction", ordered, interacting, 0.03)

        if prior.quantities:
            linear = Linear(prior.context_grid, prior.context_columns, prior.quantities)
            self._add("linear context", any_arm, linear, 0.1)
            self._add("linear interaction", differing, linear, _ROUGH)
        self.resembles = paired and not smooth_arms
        if self.resembles:
            self._add_resemblance(any_context, interacting)

    def _add_resemblance(self, any_context: Factor, interacting: Factor) -> None:
        """Arms that are near in fact move together, and often the user has not said which are."""
        self._add("resembling arm", self.resemblance, any_context, 0.1)
        self._add("resembling interaction", self.resemblance, interacting, 0.1)

    def _add(self, name: str, arms: Factor, contexts: Factor, share: float) -> None:
        self.terms.append(Term(name, arms, contexts))
        self.shares.append(share)

    def _smooth(self, name: str, factor: Factor) -> Factor:
        self.smooth[name] = factor
        return factor


def _ordering(space: Space, prices: Tensor | None) -> Tensor | None:
    """The arms in the unit interval, `K x 1`, if there are enough to show a shape: by their labels
    if those are numbers, or else by their prices, since arms of like price are often alike."""
    places = arm_places(space)
    if places is not None or prices is None or len(space.arms) < FEWEST_FOR_A_SHAPE:
        return places
    return in_unit_cube(prices.log()[:, None])
