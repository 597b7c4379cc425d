"""The one GP under `PerArmGP` and `SharedGP`. Read a fit from `GaussianProcess.refit` downward."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor
from torch.linalg import LinAlgError

from botorch_crs.beliefs import Belief
from botorch_crs.models.evidence import Evidence
from botorch_crs.models.fit import GaussianFit, Level, Refit, Solution
from botorch_crs.models.gp.exceptions import exceptional_variance
from botorch_crs.models.gp.excess import excess_variance
from botorch_crs.models.gp.first_guess import first_guess, noise_fallback, outcome_level
from botorch_crs.models.gp.prior import Data, Prior
from botorch_crs.models.gp.solver import Solver, System
from botorch_crs.models.noise.noise import Noise, NoiseEstimate
from botorch_crs.models.noise.sample_noise import SampleNoise, as_covariance, by_gp
from botorch_crs.models.wild import Wild

_SAMPLES_TO_SCALE_AN_ARM = 2
# A user's kernel may raise any of these, and ValueError where its prior has no support. Other
# errors, such as a lack of memory, are no fault of the parameters, and must reach the user.
_NUMERICAL_FAILURES = (ArithmeticError, LinAlgError, NanError, NotPSDError, ValueError)


class Start(NamedTuple):
    """A fit whose kernel is only guessed, with the tame evidence and the noise that it rests on."""

    fit: GaussianFit
    tame: Evidence
    noise: NoiseEstimate


@dataclass(frozen=True, eq=False)
class GaussianProcess:
    """B separate GPs of N pairs each: one for each arm of a study, or one for the whole study.

    A GP's prior mean is the centre of its outcomes. Its covariance is that of the `prior`, plus a
    constant with the outcomes' variance, plus an excess at pairs that are unusually noisy, wild
    or exceptional. It holds no data: each method takes the evidence, and returns what it finds.

    Attributes:
        usable_arms: Those that are feasible anywhere, `K` booleans.
    """

    prior: Prior
    noise: Noise
    solver: Solver
    usable_arms: Tensor

    def refit(self, evidence: Evidence, previous: GaussianFit | None) -> Refit[GaussianFit]:
        """Fit the kernel, from the `previous` fit on, and build the belief."""
        start = self.start(evidence)
        warm = _warm_start(previous, start.fit.parameters)
        try:
            parameters = self._fitted_parameters(start, warm)
        except _NUMERICAL_FAILURES as error:
            kept = _last_good(previous, start.fit)
            return Refit(kept, self.solve(evidence, kept), failure=str(error))
        fit = replace(start.fit, parameters=parameters)
        return Refit(fit, self._solve(evidence, fit, start.noise))

    def start(self, evidence: Evidence) -> Start:
        """All of a fit that needs no optimisation."""
        arms = self.prior.arms_per_gp
        wild = Wild.of(evidence)
        if self.prior.has_metric:
            wild = wild.with_neighbours(evidence, self.prior.context_grid)
        tame = wild.tame(evidence)
        outcomes = outcome_level(tame, arms)
        noise_fit = self.noise.fit(tame, noise_fallback(tame, outcomes))
        noise = self.noise.estimate(tame, noise_fit, arms)
        fit = GaussianFit(
            parameters=self.prior.guess(first_guess(tame, outcomes, noise_fit, noise)),
            awaited_arms=self._awaited_arms(evidence),
            wild=wild,
            level=Level(evidence.sign * outcomes.centre, outcomes.variance),
            noise=noise_fit,
        )
        return Start(fit, tame, noise)

    def data(self, start: Start) -> Data:
        """What the kernel is fitted to. The excess counts as noise there."""
        arms = self.prior.arms_per_gp
        profile = start.noise.profile
        system = self.system(start.tame, start.fit, start.noise.expected)
        excess = system.rows.pick(as_covariance(system.excess.view_as(start.tame.count), arms))
        given = system.of_means * start.noise.is_given
        return Data(
            position=system.rows.position,
            seen=system.rows.seen,
            residual=system.residual,
            noise_profile=(system.of_means - given) / profile.guess.exp()[:, None, None],
            known_noise=given + excess,
            level_variance=start.fit.level.variance,
            degrees=profile.degrees,
            squares=profile.squares,
        )

    def solve(self, evidence: Evidence, fit: GaussianFit) -> Solution:
        """The belief between two fits. The noise follows the evidence, and the kernel stays."""
        estimate = self.noise.estimate(fit.wild.tame(evidence), fit.noise, self.prior.arms_per_gp)
        return self._solve(evidence, fit, estimate)

    def system(
        self,
        evidence: Evidence,
        fit: GaussianFit,
        noise: SampleNoise,
        exceptions: Tensor | float = 0.0,
    ) -> System:
        """The equations of the sampled pairs' means.

        Args:
            exceptions: The pairs' `exceptional_variance`, `... x K x S`.
        """
        arms = self.prior.arms_per_gp
        means = noise.of_means(evidence, arms)
        rows = self.solver.rows(by_gp(evidence.count, arms))
        residual = evidence.sign * by_gp(means.mean, arms) - fit.level.centre[:, None]
        return System(
            rows=rows,
            residual=rows.pick(residual),
            of_means=rows.pick(means.covariance),
            parameters=self.prior.per_gp(fit.parameters),
            centre=fit.level.centre,
            level_variance=fit.level.variance,
            excess=by_gp(self._excess(fit, noise) + exceptions, arms),
        )

    def _fitted_parameters(self, start: Start, warm: Tensor) -> Tensor:
        """The kernel and the contexts' scales are fitted in turn: once, or from a guess, twice."""
        data = self.data(start)
        guess = start.fit.parameters
        for _ in range(2 if warm is guess and self.prior.has_context_scales else 1):
            fitted = self.prior.fit(data, guess, warm, self.solver.likelihood)
            warm = self.solver.rescaled(fitted, data, start.noise.expected)
        return warm

    def _solve(self, evidence: Evidence, fit: GaussianFit, estimate: NoiseEstimate) -> Solution:
        log_level = self.prior.log_noise(self.prior.per_gp(fit.parameters))
        hyperparameters = self.prior.size_of(fit.parameters) / evidence.count.shape[:-2].numel()
        widening = self.noise.widening(evidence, hyperparameters)
        noise = self.noise.settle(estimate, evidence, fit.wild, log_level, widening)
        exceptions = self._exceptions(evidence, fit, noise)
        noise = self.noise.doubting(noise, evidence, exceptions)
        belief = self._belief(evidence, fit, noise, exceptions)
        belief.tails = estimate.tails
        return Solution(belief, noise, exceptions)

    def _belief(
        self, evidence: Evidence, fit: GaussianFit, noise: SampleNoise, exceptions: Tensor
    ) -> Belief:
        count = evidence.inside(evidence.count).clone()
        marginal = evidence.inside(noise.marginal).clone()
        belief = self.solver.belief(self.system(evidence, fit, noise, exceptions), count, marginal)
        return noise.looking_ahead(belief, evidence)

    def _exceptions(self, evidence: Evidence, fit: GaussianFit, noise: SampleNoise) -> Tensor:
        """The `exceptional_variance` of each pair, `... x K x S`."""
        if not self.prior.has_nugget:
            return evidence.count.new_zeros(evidence.count.shape)
        system = self.system(evidence, fit, noise)
        of_rows = exceptional_variance(self.solver.left_out(system))
        return system.rows.spread(of_rows, system.excess.shape[-1]).view_as(evidence.count)

    def _excess(self, fit: GaussianFit, noise: SampleNoise) -> Tensor:
        """Each pair's prior variance beyond the kernel's, `... x K x S`."""
        marginal = fit.wild.zeroed(noise.marginal)
        trend = (fit.noise.slope @ self.prior.positions.T).exp()[..., None, :]
        offered = self.prior.on_grid(self.prior.per_gp(fit.parameters)).view(marginal.shape)
        of_noisy_pairs = excess_variance(marginal, trend, offered) * self.prior.has_nugget
        return fit.wild.widened(of_noisy_pairs)

    def _awaited_arms(self, evidence: Evidence) -> Tensor | None:
        awaited = (evidence.count.sum(-1) < _SAMPLES_TO_SCALE_AN_ARM) & self.usable_arms
        return awaited if awaited.any() else None


def _warm_start(previous: GaussianFit | None, guess: Tensor) -> Tensor:
    """A fit made while an arm had next to no data says nothing of that arm's scale."""
    if previous is None or previous.awaited_arms is not None:
        return guess
    return previous.parameters


def _last_good(previous: GaussianFit | None, guessed: GaussianFit) -> GaussianFit:
    """The fit to go on with after a failure. Its masks are those of today's evidence."""
    if previous is None:
        return guessed
    return replace(previous, wild=guessed.wild, awaited_arms=guessed.awaited_arms)
