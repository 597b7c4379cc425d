"""The base of models that give every pair a posterior of its own, under any likelihood."""

import dataclasses
import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.posteriors import Posterior
from torch import Tensor

from botorch_crs._utils.batching import Index, Pair, UpdatedInPlace, in_chunks
from botorch_crs._utils.checks import brief
from botorch_crs.beliefs import Belief
from botorch_crs.beliefs.quantile_tables import KNOTS, Table, tabulate
from botorch_crs.beliefs.tabulated import Shapes, TabulatedBelief
from botorch_crs.models.fit import Fit, Solution
from botorch_crs.models.grid_model import GridModel
from botorch_crs.models.independent_model import IndependentModel
from botorch_crs.models.interop.posteriors import through_tables
from botorch_crs.observations.observation import Observation
from botorch_crs.observations.statistics import Moments
from botorch_crs.space import Space


class PairData(NamedTuple):
    """What is known of some pairs, a row each. All is float64, in the user's units and sign.

    Attributes:
        samples: The number of outcomes, `n x 1`. It may be 0.
        mean: Their mean, `n x 1`; 0 if there are none.
        squares: The sum of their squared deviations from it, `n x 1`.
        totals: Their summaries, combined, `n x S`; 0 if there are none.
        prior: The tensors that `LikelihoodModel.prior` returned, each `n x 1`.
    """

    samples: Tensor
    mean: Tensor
    squares: Tensor
    totals: Tensor
    prior: tuple[Tensor, ...]


class _Tabulated(NamedTuple):
    """A belief, and the parameters of the prior that its tables were made with."""

    prior: Tensor
    belief: TabulatedBelief


class LikelihoodModel(UpdatedInPlace, IndependentModel[Fit]):
    """An independent posterior per pair. To add a likelihood, override `log_density`.

    `support`, `check_outcome`, `summarize`, `combine`, `prior` and `moments` are optional. The
    density is integrated numerically, and TTTS-C and every measure of a `Result` use it as it is.

    Args:
        space, maximize, refit_every, batch_shape: As for `GridModel`.
        noise_variance: Must be None, since the likelihood says what the noise is.

    Examples:
        >>> class Poisson(LikelihoodModel):
        ...     def support(self, data):
        ...         return 0.0, math.inf
        ...     def log_density(self, rate, data):  # Under an exponential prior of mean 1.
        ...         return data.samples * (data.mean * rate.log() - rate) - rate
        >>> model = Poisson(Space(2, 1))
        >>> model.observe(0, 0, 4)
        >>> round(model.belief.mean[0, 0].item(), 6)
        2.5
    """

    automatic_rule: ClassVar[str] = "ttts-c"
    nearly_gaussian: ClassVar[bool] = False
    _fit_type = Fit

    def __init__(
        self,
        space: Space,
        *,
        noise_variance: object = None,
        maximize: bool = True,
        refit_every: int | None = None,
        batch_shape: Sequence[int] = (),
    ) -> None:
        if noise_variance is not None:
            raise ValueError(
                f"noise_variance={brief(noise_variance)} has no use in {type(self).__name__}, "
                'whose likelihood gives the noise. Leave it out, or use model="independent".'
            )
        super().__init__(space, maximize=maximize, refit_every=refit_every, batch_shape=batch_shape)
        self._unread = torch.zeros_like(self.statistics.count, dtype=torch.bool).contiguous()
        self._totals: Tensor | None = None
        self._latest: _Tabulated | None = None

    @abstractmethod
    def log_density(self, mean: Tensor, data: PairData) -> Tensor:
        """The log posterior density of each pair's true mean, up to a constant per pair.

        `mean` and the result are `n x m`. The density should be smooth and have one mode.
        """

    def support(self, data: PairData) -> tuple[Tensor | float, Tensor | float]:
        """The least and the largest possible mean: numbers, or `n x 1` tensors."""
        return -math.inf, math.inf

    def summarize(self, value: Tensor) -> Tensor | None:
        """S further statistics of each outcome, `n x S` for `n x 1`, to keep in `totals`."""
        return None

    def combine(self, totals: Tensor, summary: Tensor) -> Tensor:
        """A pair's totals with one more outcome's summary; all three are `... x S`."""
        return totals + summary

    def prior(self, data: PairData) -> Sequence[Tensor]:
        """Parameters of the prior that differ between pairs or depend on the data.

        Here `data` has the shape `... x K x C x 1`, to which each result must broadcast. It is
        called again whenever a refit is due.
        """
        return ()

    def moments(self, data: PairData) -> tuple[Tensor, Tensor, Tensor] | None:
        """The posterior's mean and variance and one outcome's variance, each `n x 1`, if they have
        a closed form. That spares the integration wherever a rule needs nothing else."""
        return None

    @classmethod
    def numbers_held(cls, arms: int, contexts: int) -> int:
        return 5 * KNOTS * arms * contexts

    @property
    def initial_per_pair(self) -> int:
        return 1

    @property
    def belief(self) -> TabulatedBelief:
        belief = super().belief
        assert isinstance(belief, TabulatedBelief)
        # Many samples of a pair between two decisions cost one integration.
        if len(pairs := self._unread.view(-1).nonzero()[:, 0]):
            self._revise(belief, pairs)
        return belief

    def record(self, observation: Observation) -> None:
        if self.statistics.rows and type(self).check_outcome is not GridModel.check_outcome:
            for extreme in observation.values.aminmax():
                self.check_outcome("value", extreme.item())
        self._summarize(
            (*self.statistics.rows, observation.arm, observation.context), observation.values
        )
        super().record(observation)

    def fork(self) -> Self:
        other = super().fork()
        if self._latest is not None:
            other._latest = self._latest._replace(belief=self._latest.belief.expecting(()))
            if other._progress.solution is not None:
                other._progress.solution = Solution(other._latest.belief)
        return other

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """K outputs at `... x q x d` contexts, or one at `... x q x (1 + d)` arms and contexts.

        Samples follow the posterior itself. With `observation_noise` or a `posterior_transform`,
        they are normal with the same mean and variance.
        """
        normal = super().posterior(X, output_indices, observation_noise, posterior_transform)
        if observation_noise is not False or posterior_transform is not None:
            return normal
        return through_tables(normal, self.space, self.belief, self.sign, X, output_indices)

    def _state(self) -> dict[str, object]:
        # The belief follows from the rest, exactly.
        without_belief = dataclasses.replace(self._progress, solution=None)
        return super()._state() | {"_progress": without_belief, "_totals": self._totals}

    def _take_state(self, attributes: dict[str, object]) -> None:
        super()._take_state(attributes | {"_latest": None})

    def _guess(self) -> Fit:
        statistics = self.statistics
        data = PairData(
            samples=statistics.count[..., None],
            mean=statistics.mean[..., None],
            squares=statistics.squares[..., None],
            totals=self._current_totals(),
            prior=(),
        )
        prior = [part.expand_as(data.samples) for part in self.prior(data)]
        # An unsampled pair's outcomes may be on quite another scale than the prior expects.
        unsampled = ((statistics.count == 0) & self.space.feasible).any(-1)
        return Fit(
            parameters=torch.cat([data.samples[..., :0], *prior], -1),
            awaited_arms=unsampled if prior and unsampled.any() else None,
            wild=None,
        )

    def _solve(self, fit: Fit) -> Solution:
        count = self.statistics.count
        if self._latest is not None and torch.equal(self._latest.prior, fit.parameters):
            belief = self._latest.belief.renewed()  # Nothing drifts, so the tables are still good.
        else:
            pairs = torch.arange(count.numel(), device=count.device)
            shapes = Shapes(self._records(pairs, fit.parameters), self._table_of)
            mean, variance, samples, noise = (torch.ones_like(count) for _ in range(4))
            belief = TabulatedBelief(mean, variance, samples, noise, shapes)
            self._unread.fill_(True)
        self._latest = _Tabulated(fit.parameters, belief)
        return Solution(belief)

    def _update(self, belief: Belief, arm: Index, context: Index, added: Moments) -> None:
        belief.changes.append((arm, context))

    def _store_all(self, observations: Sequence[Observation]) -> None:
        by_pair: dict[Pair, list[float]] = {}
        for observation in observations:
            by_pair.setdefault((observation.arm, observation.context), []).extend(
                observation.values
            )
        for pair, values in by_pair.items():
            self._summarize(pair, values)
        super()._store_all(observations)

    def _summarize(self, pair: Pair, values: Tensor | Sequence[float]) -> None:
        """Bring a pair's totals up to date with values that the statistics have yet to take."""
        self._unread[pair] = True
        if not (totals := self._current_totals()).shape[-1]:
            return
        values = torch.as_tensor(values, dtype=torch.float64, device=self.space.device)
        values = values if self.statistics.rows else values[~values.isnan()]
        total = totals[pair]
        seen = self.statistics.count[pair][..., None] > 0
        for block in values.split(1024):
            for summary in self._summaries(block).view(*block.shape, -1):
                total = self.combine(total, summary).where(seen, summary)
                seen = seen | True
        totals[pair] = total

    def _summaries(self, values: Tensor | Sequence[float]) -> Tensor:
        column = torch.as_tensor(values, dtype=torch.float64, device=self.space.device)
        summaries = self.summarize(column := column.reshape(-1, 1))
        return column[:, :0] if summaries is None else summaries.to(column)

    def _current_totals(self) -> Tensor:
        # Not made at once, since `summarize` may need a subclass's options.
        if self._totals is None:
            count = self.statistics.count
            self._totals = count.new_zeros(*count.shape, self._summaries([]).shape[-1])
        return self._totals

    def _records(self, pairs: Tensor, prior: Tensor) -> Tensor:
        """All that the posteriors of some pairs depend on, `n x width`."""
        statistics = self.statistics
        own = [
            x.take(pairs[:, None]) for x in (statistics.count, statistics.mean, statistics.squares)
        ]
        further = [x.flatten(0, -2)[pairs] for x in (self._current_totals(), prior)]
        return torch.cat(own + further, -1)

    def _data(self, records: Tensor) -> PairData:
        end = 3 + self._current_totals().shape[-1]
        columns = records[..., None]
        samples, mean, squares = columns[:, :3].unbind(1)
        return PairData(samples, mean, squares, records[:, 3:end], columns[:, end:].unbind(1))

    def _revise(self, belief: TabulatedBelief, pairs: Tensor) -> None:
        records = self._records(pairs, self._fitted()[0].parameters)
        data = self._data(records)
        table = None
        if (moments := self.moments(data)) is None:
            mean, variance, *columns = in_chunks(self._integrate, records, numbers_each=512 * KNOTS)
            moments = mean, variance, variance * data.samples.clamp_min(1)
            table = Table(*columns)
        mean, variance, noise = moments
        belief.revise(pairs, (self.sign * mean, variance, data.samples, noise), records, table)
        self._unread.view(-1)[pairs] = False

    def _table_of(self, records: Tensor) -> Table:
        return Table(*in_chunks(self._integrate, records, numbers_each=32 * KNOTS)[2:])

    def _integrate(self, records: Tensor) -> tuple[Tensor, ...]:
        """The posterior means and variances, and the columns of their standardised tables."""
        data = self._data(records)
        low, high = (end + torch.zeros_like(data.mean) for end in self.support(data))
        if not (low < high).all():
            raise ValueError(
                f"{type(self).__name__}.support is empty; return the lower end, then the upper."
            )
        if (known := self.moments(data)) is None:
            guess = data.mean
            width = data.squares.sqrt() / data.samples.clamp_min(1)
            width = width.where(width > 0, guess.abs().where(guess != 0, 1.0))
        else:
            guess, variance, _ = known
            width = variance.sqrt()
        table, *found = tabulate(
            lambda mean, rows: self._checked_density(mean, records[rows]), low, high, guess, width
        )
        mean, variance = found if known is None else known[:2]
        return mean, variance, *table.standardized(mean, variance.sqrt(), self.sign)

    def _checked_density(self, mean: Tensor, records: Tensor) -> Tensor:
        logs = self.log_density(mean, self._data(records))
        name = type(self).__name__
        if not isinstance(logs, Tensor) or logs.shape != mean.shape:
            raise ValueError(
                f"{name}.log_density returned shape {getattr(logs, 'shape', None)}; return a "
                f"tensor of the shape of its first argument, {tuple(mean.shape)}."
            )
        wrong = logs[:, 1:-1].isnan().any(-1) | ~logs.isfinite().any(-1)
        if wrong.any():
            raise ValueError(
                f"{name}.log_density is NaN, or nowhere finite, for a pair with "
                f"{records[wrong][0, 0]:g} outcome(s). Give a `support` on which it is defined, "
                "and a prior that is proper without data."
            )
        return logs
