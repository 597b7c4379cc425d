"""Replications that sample for a guarantee. Its proof reads a log, so none shares a batch."""

import torch

from botorch_crs.benchmark.scoring import Scores
from botorch_crs.benchmark.singly import SingleRuns
from botorch_crs.benchmark.world import World
from botorch_crs.results.guarantee import Guarantee
from botorch_crs.study.budget import Budget
from botorch_crs.study.state import State


class ProvingExperiment(SingleRuns):
    """Runs each replication as `Study.optimize` would, for a goal with a guarantee."""

    @property
    def stop_measure(self) -> str:
        return "joint"

    def _run_one(self, number: int) -> list[Scores]:
        world = World(self.problem, self.seed, range(number, number + 1), self.device, self.paired)
        noise = world.instances.noise_variance
        state = self._new_state(number, None if noise is None else noise[0])
        self._check_design(state.loop)
        results = []
        for checkpoint in self.checkpoints:
            while state.log.done < checkpoint and self._sample_one(world, state, checkpoint):
                pass
            results.append(self._score_proof(world, state))
        return results

    def _sample_one(self, world: World, state: State, checkpoint: int) -> bool:
        """Run the next trial, and say if the proof needed one."""
        size = self._step_size(state, checkpoint - state.log.done)
        trials = state.ask(1, size, Budget(checkpoint))
        if not trials:
            return False
        trial = state.log.trials[trials[0].number]
        row, arm, context = torch.tensor([[0], [trial.arm], [trial.context]], device=self.device)
        alone = self.paired and trial.stream is None
        outcomes = world.sample_all((row, arm, context), trial.size, alone)
        output = {name: values[:, 0].cpu().numpy() for name, values in outcomes.items()}
        self._tell(state, trial.number, state.reader.trial(output, trial.size, "simulate's value"))
        return True

    def _score_proof(self, world: World, state: State) -> Scores:
        loop = state.loop
        proof = state.ledger.proof(loop)
        assert proof is not None
        findings = loop.findings(self.selection)
        guarantee = Guarantee(proof.contexts, findings)
        findings = findings.selecting(guarantee.top)
        scores = self._score(world.instances.by_name, loop, state.ledger.spending, findings)
        weights = self.question.space.weights
        return scores | {
            "guaranteed": guarantee.proven[None].to(weights) @ weights,
            "guaranteed_wrong": (guarantee.proven & ~scores["right"]).any(-1),
            "stopped": torch.tensor([guarantee.is_complete], device=self.device),
        }
