"""Replications that go one at a time, each as a study with a log."""

from abc import ABC, abstractmethod

from torch import Tensor
from tqdm import tqdm

from botorch_crs._utils.seeds import Purpose, derive
from botorch_crs.benchmark.experiment import Experiment
from botorch_crs.benchmark.scoring import Scores, concatenate
from botorch_crs.observations.outcomes import Values, failed_names
from botorch_crs.study.loop import Loop
from botorch_crs.study.options import read_noise
from botorch_crs.study.state import State


class SingleRuns(Experiment, ABC):
    """For what a batch cannot do."""

    def run(self, replications: range, bar: tqdm | None = None) -> list[Scores]:
        runs = []
        for number in replications:
            runs.append(self._run_one(number))
            if bar is not None:
                bar.update(self.checkpoints[-1])
        return [concatenate(list(scores)) for scores in zip(*runs, strict=True)]

    def chunk_size(self, replications: int) -> int:
        return 1

    @abstractmethod
    def _run_one(self, number: int) -> list[Scores]:
        """The scores of one replication at each checkpoint."""

    def _new_state(self, number: int, true_noise: Tensor | None) -> State:
        space = self.problem.space
        seed = derive(derive(self.seed, Purpose.NOISE), number)
        arguments = self._with_known_noise(true_noise)
        noise = arguments.get("noise_variance")
        arguments["noise_variance"] = read_noise(space, noise, self.question.goal)
        return State(Loop(space.to(self.device), seed=seed, **arguments))

    def _step_size(self, state: State, most: int) -> int:
        return 1 if state.loop.initial_left() else min(self.samples_per_step, most)

    def _tell(self, state: State, number: int, values: Values) -> None:
        if not set(state.loop.models.by_name).isdisjoint(failed_names(values)):
            raise ValueError("The simulator returned NaN; `replicate` needs every outcome.")
        state.tell(number, values)
