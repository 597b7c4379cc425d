"""The two-stage procedures of Shen, Hong and Zhang for means that are linear in the context."""

import math
from abc import abstractmethod

import numpy as np

from botorch_crs._utils.checks import as_option
from botorch_crs.baselines.baseline import Decision
from botorch_crs.baselines.constants import Slippage, averaged_constant, rinott_constant
from botorch_crs.baselines.covariates import (
    Covariates,
    in_feature_order,
    is_distribution,
    parts_of,
    support_box,
    weighted_points,
)
from botorch_crs.baselines.procedure import Procedure
from botorch_crs.baselines.regression import LinearPolicy, Regression
from botorch_crs.baselines.sampling import Floats, Record, Sampler
from botorch_crs.space import Space


class _FixedDesign(Procedure):
    def __init__(
        self,
        delta: float,
        alpha: float = 0.05,
        n0: int = 20,
        *,
        covariates: Covariates = None,
        criterion: str = "mean",
        h: float | None = None,
    ) -> None:
        """Set the guarantee.

        Args:
            delta: The smallest difference of means that matters, in the outcome's units.
            alpha: The chance of a wrong selection that is tolerated.
            n0: The first stage's samples per pair.
            covariates: The contexts that the policy will meet: an `n x d` sample, a distribution,
                or a list of independent ones. By default, the space's contexts and weights.
            criterion: "mean" bounds the chance of a wrong selection on average over the
                covariates. "worst" bounds it at every point of a sample, or of the box that holds
                a distribution.
            h: The critical constant. By default it is computed from the arguments above.
        """
        super().__init__(delta, alpha, n0, h=h)
        self.covariates = covariates
        self.criterion = as_option("criterion", criterion, ("mean", "worst"))
        self._question: object = None
        self._answer = math.nan

    def _check(self, space: Space) -> None:
        Regression(space)
        if not space.feasible.all():
            raise ValueError(
                f"The space's feasible excludes some pairs, and {type(self).__name__}'s guarantee "
                "needs every arm at every design point; allow all pairs, or use RSCC."
            )

    def _solve(self, arms: int, space: Space) -> float:
        slippage = self._slippage(arms, *space.features.shape)
        covariates = in_feature_order(self.covariates, space)
        if not is_distribution(covariates):
            return self._integrate(slippage, covariates, space)
        # Sampling a distribution can take longer than a run, and users repeat runs.
        parts = parts_of(covariates)
        question = (slippage, self.alpha, self.criterion, parts, space.features.tolist())
        if question != self._question:
            self._answer = self._integrate(slippage, covariates, space)
            self._question = question
        return self._answer

    def _integrate(self, slippage: Slippage, covariates: Covariates, space: Space) -> float:
        regression = Regression(space)
        if self.criterion == "mean":
            points, weights = weighted_points(covariates, space)
            return averaged_constant(slippage, self.alpha, regression.leverages(points), weights)
        if is_distribution(covariates):
            leverage = regression.largest_leverage(support_box(covariates, space))
        else:
            leverage = regression.leverages(weighted_points(covariates, space)[0]).max()
        return rinott_constant(slippage, self.alpha) * math.sqrt(leverage)

    def _decide(self, sampler: Sampler, constants: Floats, sign: float) -> Decision:
        regression = Regression(sampler.space)
        means = self._second_stage(sampler, constants, self._variances(sampler.record, regression))
        fitted = regression.predict(means)
        policy = LinearPolicy(sampler.space, regression, means, sign)
        return Decision(np.argmax(sign * fitted, axis=0), fitted, sampler.record.counts, policy)

    @abstractmethod
    def _slippage(self, arms: int, points: int, features: int) -> Slippage:
        """The law of the variance estimates."""

    @abstractmethod
    def _variances(self, record: Record, regression: Regression) -> Floats:
        """The first stage's S², `K x C` or `K x 1`."""


class FDHom(_FixedDesign):
    """FDHom of Shen, Hong and Zhang (2017): linear means, and one noise level per arm.

    The space's m contexts are the design points. An arm's S² is the residual variance of its
    first-stage regression, with n0 m − 1 − d degrees of freedom, and the arm gets
    max(n0, ⌈h² S² / δ²⌉) samples at every point. The policy takes the best fitted plane. With
    independent normal noise, that arm is less than δ behind with probability at least 1 − α.

    Examples:
        >>> from scipy import stats
        >>> procedure = FDHom(delta=1.0, n0=50, covariates=stats.uniform(0, 1))
        >>> round(procedure.critical_constant(Space(5, [0.0, 0.5])), 3)
        4.612
    """

    def _slippage(self, arms: int, points: int, features: int) -> Slippage:
        return Slippage(arms, self.n0 * points - 1 - features)

    def _variances(self, record: Record, regression: Regression) -> Floats:
        means = record.means(record.counts)
        misfit = means - regression.predict(means)
        squares = (self.n0 - 1) * record.variances() + self.n0 * misfit**2
        freedom = self._slippage(len(means), *record.space.features.shape).freedom
        return squares.sum(axis=1, keepdims=True) / freedom


class FDHet(_FixedDesign):
    """FDHet of Shen, Hong and Zhang (2017): linear means, and noise that depends on the context.

    As `FDHom`, but each pair has its own S², and h allows for the smallest of an arm's m estimates.

    Examples:
        >>> def simulate(arm, context, rng):
        ...     return rng.normal(arm * context, 1 + abs(context))
        >>> result = FDHet(delta=0.5).run(simulate, Space([-1, 1], [-2.0, 2.0]), seed=0)
        >>> result.policy([-1.0, 1.5])
        [-1, 1]
    """

    def _slippage(self, arms: int, points: int, features: int) -> Slippage:
        return Slippage(arms, self.n0 - 1, smallest_of=points)

    def _variances(self, record: Record, regression: Regression) -> Floats:
        return record.variances()
