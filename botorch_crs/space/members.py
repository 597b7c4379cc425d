"""The contexts that a policy is meant for: a space's population, or else its own contexts."""

from typing import NamedTuple

import torch
from torch import Tensor

from botorch_crs.space.labels import Label
from botorch_crs.space.population import Population
from botorch_crs.space.space import Space


class WeightedMembers(NamedTuple):
    """n contexts: their `n x d` features, and `n` weights that sum to 1."""

    space: Space
    points: Tensor
    weights: Tensor

    def context(self, member: int) -> Label:
        """One of them, in the form that a simulator expects."""
        population = self.space.population
        if population is None or not self.space.has_metric:
            return self.space.context_at(int(self.space.locate(self.points[[member]])[0]))
        cells = next(population.table.iloc[[member]].itertuples(index=False, name=None))
        return self.space.context_axis.item_like(cells, population.table.index[member])


def members_of(space: Space) -> WeightedMembers:
    """All that the space keeps of its population, or without one, its contexts."""
    population = space.population
    if population is None:
        return WeightedMembers(space, space.features, space.weights)
    weights = space.weights.new_tensor(population.weights)
    return WeightedMembers(space, member_features(space, population), weights / weights.sum())


def judged_members(space: Space, population: Population) -> WeightedMembers:
    """The members that a policy is judged by."""
    points = member_features(space, population)[: population.judged]
    return WeightedMembers(space, points, points.new_tensor(population.weights[: len(points)]))


def member_features(space: Space, population: Population) -> Tensor:
    """The features of a population's members, `n x d`."""
    if not space.has_metric:
        return space.features_of(population.table.iloc[:, 0].tolist())
    features = space.columns.read("population", population.table).features
    return torch.as_tensor(features, device=space.device)


def population_of(space: Space, who: str) -> Population:
    """The space's population. `who` needs it."""
    population = space.population
    if population is None:
        raise ValueError(
            f"{who} needs a population, and this space is only a list of contexts; make it with "
            "Space.from_population, from_distribution or from_bounds, or use the mean PCS."
        )
    return population
