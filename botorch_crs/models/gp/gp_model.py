"""What `PerArmGP` and `SharedGP` share as models: they hold a `GaussianProcess`, and its sites."""

import math
from abc import abstractmethod
from collections.abc import Sequence

from torch import Tensor

from botorch_crs._utils.internal import internal
from botorch_crs.models.fit import GaussianFit, Refit, Solution
from botorch_crs.models.gp.gaussian_process import GaussianProcess
from botorch_crs.models.gp.history import Room, find_sites
from botorch_crs.models.gp.prediction import Prediction
from botorch_crs.models.gp.prior import Prior
from botorch_crs.models.gp.solver import Solver, System
from botorch_crs.models.grid_model import GridModel
from botorch_crs.models.noise.choice import noise_for
from botorch_crs.models.noise.learned_noise import Learned, OneLevel
from botorch_crs.models.noise.noise import Noise
from botorch_crs.models.noise.per_pair_noise import PerPair
from botorch_crs.observations.observation import Observation


class GPModel(GridModel[GaussianFit]):
    """Its evidence and its prior are on the sites, and its belief on the space alone."""

    isolates_wild_pairs = True
    noise_per_pair: bool
    _fit_type = GaussianFit
    _process: GaussianProcess

    @property
    @internal
    def initial_per_arm(self) -> int:
        """2(d + 1), as in the experiments of Cakmak, Zhou and Gao (2021)."""
        contexts, width = self.space.features.shape
        return min(2 * (width + 1), 2 * contexts)

    @property
    def has_kernel(self) -> bool:  # type: ignore[override]
        return self.space.has_metric

    @property
    @abstractmethod
    def most_quick_contexts(self) -> int:
        """The contexts up to which a step takes only milliseconds."""

    @internal
    def place(self, points: Tensor, observations: Sequence[Observation]) -> list[Observation]:
        """Make room in a new model for observations outside the space, and give them their sites.

        Args:
            points: `n x d` features. An observation with the context −1 − j is at the j-th.
        """
        pairs = {(x.arm, x.context) for x in observations if x.context < 0}
        used = sorted({context for _, context in pairs})
        own_points = points[[-1 - context for context in used]]
        sites = find_sites(self.space, own_points, self._room_outside(len(pairs)))
        site_of = dict(zip(used, sites.of_points, strict=True))
        placed = [
            x._replace(context=site_of[x.context]) if x.context < 0 else x for x in observations
        ]
        outside = (x.values for x in placed if x.context >= len(self.space.contexts))
        samples_outside = sum(not math.isnan(value) for values in outside for value in values)
        self._evidence = self._evidence.on_sites(sites.features, samples_outside)
        self._assemble()
        return placed

    @internal
    def learned_noise(self, positions: Tensor) -> Learned:
        """The model of the noise, unless its variances are given."""
        return PerPair(positions) if self.noise_per_pair else OneLevel(positions)

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        belief = self.belief
        nearest, matches = self.space.locate(points)
        known_mean = belief.mean[..., nearest]
        known_second = belief.second_moments[..., nearest]
        if matches.all():
            return known_mean, known_second
        mean, covariance = Prediction.of(self._process.prior, self._system()).at(points)
        return (
            known_mean.where(matches, mean.view(known_mean.shape)),
            known_second.where(matches, covariance.reshape(known_second.shape)),
        )

    @abstractmethod
    def _new_prior_and_solver(self) -> tuple[Prior, Solver]:
        """For the sites of the evidence."""

    @abstractmethod
    def _room_outside(self, pairs: int) -> Room:
        """For the sites outside the space, if so many pairs there have data."""

    def _new_noise(self, positions: Tensor) -> Noise:
        """A site outside the space has the known noise of the nearest context."""
        known = self.noise_variance
        if known is not None and known.shape != self._evidence.count.shape:
            known = known[:, self.space.locate(self._evidence.sites)[0]]
        return noise_for(self.space, self._evidence, known, self.learned_noise(positions))

    def _assemble(self) -> None:
        prior, solver = self._new_prior_and_solver()
        noise = self._new_noise(prior.positions)
        self._process = GaussianProcess(prior, noise, solver, self.space.feasible.any(-1))

    def _guess(self) -> GaussianFit:
        return self._process.start(self._evidence).fit

    def _refit(self, previous: GaussianFit | None) -> Refit[GaussianFit]:
        return self._process.refit(self._evidence, previous)

    def _solve(self, fit: GaussianFit) -> Solution:
        return self._process.solve(self._evidence, fit)

    def _system(self) -> System:
        """The equations that `belief` is the solution of."""
        fit, solution = self._fitted()
        assert solution.noise is not None
        return self._process.system(self._evidence, fit, solution.noise, solution.exceptions)
