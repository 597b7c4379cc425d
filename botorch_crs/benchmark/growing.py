"""Replications that sample for a population. Each grows its own space, so none shares a batch."""

import numpy as np
import torch
from tqdm import tqdm

from botorch_crs._utils.seeds import Purpose, derive
from botorch_crs.benchmark.experiment import Experiment
from botorch_crs.benchmark.scoring import Scores, concatenate
from botorch_crs.observations.outcomes import failed_names, joined
from botorch_crs.study.coverage import check_reach, cover_population
from botorch_crs.study.loop import Loop
from botorch_crs.study.options import read_noise
from botorch_crs.study.state import State
from botorch_crs.study.stopping import next_look


class GrowingExperiment(Experiment):
    """Runs each replication as `Study.optimize(pcs_measure="population")` would."""

    def run(self, replications: range, bar: tqdm | None = None) -> list[Scores]:
        runs = [self._run_one(number, bar) for number in replications]
        return [concatenate(list(scores)) for scores in zip(*runs, strict=True)]

    def chunk_size(self, replications: int) -> int:
        return 1

    def _run_one(self, number: int, bar: tqdm | None) -> list[Scores]:
        problem = self.problem
        seed = derive(derive(self.seed, Purpose.NOISE), number)
        arguments = self._with_known_noise(problem.noise_variance)
        noise = arguments.get("noise_variance")
        arguments["noise_variance"] = read_noise(problem.space, noise, self.question.goal)
        truth = {name: means.to(self.device) for name, means in problem.outcome_means.items()}
        state = State(Loop(problem.space.to(self.device), seed=seed, **arguments))
        check_reach(state.loop)
        self._check_design(state.loop)
        results = []
        stopped = False
        before = 0
        for checkpoint in self.checkpoints:
            while not stopped and state.log.done < checkpoint:
                cover_population(state, since=before)
                before = state.log.done
                self._sample_one(state, min(checkpoint, next_look(before)) - before)
                if self.target:
                    spent = state.log.done == self.budget
                    look = state.loop.look(since=before, budget_spent=spent)
                    stopped = bool(self.target.reached(look))
            scores = self._score(truth, state.loop, state.ledger.spending)
            flag = {"stopped": torch.tensor([stopped], device=self.device)} if self.target else {}
            results.append(scores | flag)
        if bar is not None:
            bar.update(self.checkpoints[-1])
        return results

    def _sample_one(self, state: State, most: int) -> None:
        """One decision, and at most `most` samples of its pair."""
        [trial] = state.ask(1, 1 if state.loop.initial_left() else min(self.samples_per_step, most))
        rng = np.random.default_rng(trial.seed)
        outcomes = (self.problem.simulate(trial.arm, trial.context, rng) for _ in range(trial.size))
        values = joined([state.reader.trial(each, 1, "simulate's value") for each in outcomes])
        if not set(state.loop.models.by_name).isdisjoint(failed_names(values)):
            raise ValueError("The simulator returned NaN; `replicate` needs every outcome.")
        state.tell(trial.number, values)
