"""Replications that sample for a population. Each grows its own space, so none shares a batch."""

import numpy as np
import torch

from botorch_crs.benchmark.scoring import Scores
from botorch_crs.benchmark.singly import SingleRuns
from botorch_crs.observations.outcomes import joined
from botorch_crs.study.coverage import check_reach, cover_population
from botorch_crs.study.state import State
from botorch_crs.study.stopping import next_look


class GrowingExperiment(SingleRuns):
    """Runs each replication as `Study.optimize(pcs_measure="population")` would."""

    def _run_one(self, number: int) -> list[Scores]:
        problem = self.problem
        truth = {name: means.to(self.device) for name, means in problem.outcome_means.items()}
        state = self._new_state(number, problem.noise_variance)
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
        return results

    def _sample_one(self, state: State, most: int) -> None:
        """One decision, and at most `most` samples of its pair."""
        [trial] = state.ask(1, self._step_size(state, most))
        rng = np.random.default_rng(trial.seed)
        outcomes = (self.problem.simulate(trial.arm, trial.context, rng) for _ in range(trial.size))
        values = joined([state.reader.trial(each, 1, "simulate's value") for each in outcomes])
        self._tell(state, trial.number, values)
