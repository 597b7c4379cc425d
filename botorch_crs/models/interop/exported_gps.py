"""Our GPs as BoTorch sees them: as `SingleTaskGP`s, and as a posterior that has gradients."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Any

import torch
from botorch.models import SingleTaskGP
from botorch.posteriors import Posterior
from botorch.utils.transforms import normalize
from torch import Tensor
from torch.nn import Module

from botorch_crs.beliefs import Belief
from botorch_crs.models.gp.gp_model import GPModel
from botorch_crs.models.gp.prediction import Prediction
from botorch_crs.models.interop.conditioned import Conditioning
from botorch_crs.models.interop.export import SampledPairs, single_task_gp
from botorch_crs.models.interop.kernel_modules import prior_module
from botorch_crs.models.interop.posteriors import Request, on_grid
from botorch_crs.space.columns import warped


class ExportedGPs(Conditioning, GPModel):
    """A `GPModel` that builds its BoTorch modules, which is slow, only when they are asked for."""

    _exported_at: tuple[Belief, int] | None = None

    def named_modules(self, *args: Any, **kwargs: Any) -> Iterator[tuple[str, Module]]:
        self._export()
        return super().named_modules(*args, **kwargs)

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        self._export()
        return super().state_dict(*args, **kwargs)

    @abstractmethod
    def _as_modules(self, gps: list[SingleTaskGP]) -> dict[str, Module]:
        """The model's BoTorch modules by name, from a `SingleTaskGP` for each GP."""

    def _take_state(self, attributes: dict[str, object]) -> None:
        super()._take_state(attributes)
        self._assemble()
        self._export()  # A parent module goes on to load these.

    def _refuse_batch(self) -> None:
        if self.batch_shape:
            raise ValueError(
                f"batch_shape={tuple(self.batch_shape)} has no BoTorch posterior; read `belief` "
                "instead."
            )

    def _exported(self, name: str) -> Any:
        """One of `_as_modules`."""
        self._refuse_batch()
        if self.streams is not None:
            raise ValueError(
                "A SingleTaskGP cannot hold the correlated noise of common_random_numbers=True; "
                "use this model's own `posterior`."
            )
        self._export()
        return self._modules[name]

    def _export(self) -> None:
        if self.batch_shape or self.streams is not None:
            return
        version = self.belief, len(self.belief.changes)
        if self._exported_at != version:
            with torch.device(self.space.device):
                self._modules.update(self._as_modules(self._single_task_gps()))
            self._exported_at = version

    def _single_task_gps(self) -> list[SingleTaskGP]:
        prior = self._process.prior
        evidence = self._evidence
        system = self._system()
        _, solution = self._fitted()
        assert solution.noise is not None
        shape = -1, prior.arms_per_gp, prior.sites
        means = evidence.statistics.mean.reshape(shape)
        noise = solution.noise.marginal.reshape(shape)
        excess = system.excess.reshape(shape)
        gps = []
        for gp, count in enumerate(evidence.count.reshape(shape)):
            arms, sites = count.nonzero(as_tuple=True)
            pairs = SampledPairs(
                inputs=prior.inputs(arms, evidence.sites[sites]),
                means=means[gp, arms, sites],
                noise=noise[gp, arms, sites],
                replicates=count[arms, sites],
            )
            variance = system.level_variance[gp]
            kernel = prior_module(prior, system.parameters[gp], variance, excess[gp])
            gps.append(
                single_task_gp(pairs, kernel, prior, self.sign * system.centre[gp], variance)
            )
        return gps

    def _joint_posterior(self, request: Request) -> Posterior:
        """That of one GP of all arms. Categories are known only on the grid."""
        self._refuse_batch()
        belief = self.belief
        moments = (
            self._moments_anywhere if self.has_kernel else on_grid(self.space, belief, self.sign)
        )
        return request.answer(self.space, moments, belief.noise)

    def _moments_anywhere(self, arms: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and covariance of `... x n` pairs, with gradients."""
        prior = self._process.prior
        system = self._system()
        prediction = Prediction.of(prior, system)
        variance = system.level_variance[0]
        excess = system.excess.view(-1, prior.sites)
        with torch.device(self.space.device):
            kernel = prior_module(prior, system.parameters[0], variance, excess)

        def in_unit_cube(arms: Tensor, points: Tensor) -> Tensor:
            return normalize(warped(prior.inputs(arms, points), prior.log_scales), prior.box)

        position = system.rows.position[0]
        known = in_unit_cube(position // prior.sites, self._evidence.sites[position % prior.sites])
        new = in_unit_cube(arms, points)
        cross = variance * kernel(new.flatten(0, -2), known).to_dense() * system.rows.seen
        cross = torch.linalg.solve_triangular(prediction.factor[0], cross.T, upper=False).T
        cross = cross.unflatten(0, arms.shape)
        mean = self.sign * (system.centre[0] + cross @ prediction.whitened[0, :, 0])
        return mean, variance * kernel(new).to_dense() - cross @ cross.mT
