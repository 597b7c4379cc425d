"""What a study shows of its state: its result, the samples it needs, and the facts it prints."""

import numpy as np

from botorch_crs._utils.checks import warn
from botorch_crs.goals.goal import Goal, check_goal
from botorch_crs.goals.question import Question
from botorch_crs.goals.sequential_tests import Floats
from botorch_crs.results.findings import Findings
from botorch_crs.results.goal_result import result_of
from botorch_crs.results.guarantee import Guarantee
from botorch_crs.results.result import Record, Result
from botorch_crs.space.narrowing import without_pairs
from botorch_crs.study import stages
from botorch_crs.study.failures import Failures
from botorch_crs.study.forecast import Forecast, SamplesNeeded
from botorch_crs.study.proof import Proof
from botorch_crs.study.proof_sampling import MOST_TRIES
from botorch_crs.study.provable import check_provable
from botorch_crs.study.state import State
from botorch_crs.study.stopping import Target

_LEAST_REPLICATES = 20


def result(
    state: State, selection: str, stop_reason: str | None = None, goal: Goal | None = None
) -> Result:
    """The selection from the data so far, for the study's goal or another."""
    with state.lock:
        log = state.log
        if goal is None:
            failures = state.ledger.failures
            findings = state.loop.findings(selection)
            proof = state.ledger.proof(state.loop)
        else:
            failures = Failures(state.loop.space, check_goal(goal).simulated)
            failures.follow(log)
            findings = _findings_for(state, goal, failures, selection)
            proof = None if goal.guarantee is None else _proof_for(state, goal)
        guarantee = None
        if proof is not None:
            pooled = state.loop.options.pools is not None
            guarantee = Guarantee(proof.contexts, findings, pooled=pooled, held_up=proof.held_up)
            findings = findings.selecting(guarantee.top)
        record = Record(
            finished=log.finished,
            failed=failures.total,
            unit="replication" if failures.in_blocks else "trial",
            set_aside=failures.set_aside,
            stop_reason=stop_reason,
            initial_left=state.loop.initial_unobserved(),
            outcomes=tuple(log.outcomes),
            failed_outcomes=dict(log.failed_outcomes),
            spent=spent(state),
            gave_rng=state.gave_rng,
            guarantee=guarantee,
        )
        found = result_of(findings, record)
    is_final = guarantee is not None and (guarantee.is_complete or stop_reason is not None)
    if guarantee is not None and is_final and guarantee.doubt:
        warn(guarantee.doubt)
    return found


def samples_needed(state: State, target_pcs: float | None) -> SamplesNeeded:
    """To a joint PCS, or without one, to the goal's guarantee."""
    with state.lock:
        if target_pcs is None:
            draws = _draws_to_guarantee(state)
        else:
            draws = _draws_to_target(state, Target(target_pcs, "joint"))
    return SamplesNeeded.of(np.zeros(1) if draws is None else np.maximum(draws, 1))


def _draws_to_guarantee(state: State) -> Floats | None:
    """None if it is proven."""
    proof = state.ledger.proof(state.loop)
    if proof is None:
        raise ValueError(
            "target_pcs=None, and the goal has no guarantee; give a target, such as 0.95."
        )
    if proof.is_complete:
        return None
    for arm, context in state.loop.set_aside:
        if proof.unproven[context] and proof.asked[arm, context] >= MOST_TRIES:
            raise ValueError(
                "No number of samples will do while a pair always fails; mend it, or make it "
                "infeasible. `result().set_aside` lists those."
            )
    return _forecast(state, proof).to_guarantee()


def _draws_to_target(state: State, target: Target) -> Floats | None:
    """None if a run would stop here."""
    loop = state.loop
    if target.reached(loop.look(since=0, budget_spent=False)):
        return None
    goal = loop.question.goal.replace(guarantee=target.probability)
    forecast = _forecast(state, _proof_for(state, goal))
    return forecast.to_target(1 - target.probability, loop.items_left)


def _forecast(state: State, proof: Proof) -> Forecast:
    loop = state.loop
    if loop.initial_unobserved() or not loop.model.statistics.total:
        raise ValueError(
            "samples_needed has nothing to go by until the initial design is told; run that first."
        )
    if loop.is_exhausted and not state.log.pending:
        raise ValueError("No number of samples will do, since no item is left to run.")
    replicates = int((loop.model.count - 1).clamp_min(0).sum())
    if replicates < _LEAST_REPLICATES and loop.model.noise_variance is None:
        warn(
            f"Only {replicates} sample(s) repeat a pair, so the noise is all but unknown, and the "
            "estimate may be many times too high; ask again after more samples."
        )
    return Forecast(proof, loop.findings())


def spent(state: State) -> float | None:
    """What the finished trials have cost, without the rounding of a long sum."""
    with state.lock:
        spending = state.ledger.spending
        if spending is None:
            return None
        total = spending.spent.item() - spending.cost_of(state.log.pending.values())
    return max(0.0, float(f"{total:.11g}"))


def _findings_for(state: State, goal: Goal, failures: Failures, selection: str) -> Findings:
    ledger = state.ledger
    question = Question.of(goal, state.loop.space)
    if goal.guarantee is not None:
        check_provable(question, state.loop.options.pools)
    stages.check_answerable(ledger.log, goal)
    models = state.loop.models_for(
        goal, ledger.streams.observations(ledger.log.finished), ledger.outside.features
    )
    stages.check_values(ledger.log, goal, models)
    selectable = without_pairs(question.space, failures.set_aside, keep_last=True)
    return Findings.of(question.within(selectable), models, selection)


def _proof_for(state: State, goal: Goal) -> Proof:
    question = Question.of(goal, state.loop.space)
    proof = Proof(question, state.log, state.ledger.streams)
    proof.follow(state.log)
    return proof


def facts(state: State, direction: str) -> dict[str, object]:
    """The study's size, its method, and the counts of its replications."""
    with state.lock:
        loop = state.loop
        log = state.log
        return {
            "arms": len(loop.space.arms),
            "contexts": len(loop.space.contexts),
            "model": type(loop.model).__name__,
            "acquisition": type(loop.rule).__name__,
            **(
                {"direction": direction}
                if loop.options.goal is None
                else {"goal": loop.options.goal}
            ),
            **loop.options.pairing,
            "complete": log.done - log.failed - log.discarded,
            "pending": log.replications - log.done,
            "failed": log.failed,
            **({"discarded": log.discarded} if log.discarded else {}),
            **({} if loop.options.sample_cost is None else {"spent": spent(state)}),
        }
