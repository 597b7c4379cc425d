"""What a study shows of its state: its result, and the facts that it prints."""

from botorch_crs.goals.goal import Goal, check_goal
from botorch_crs.goals.question import Question
from botorch_crs.results.findings import Findings
from botorch_crs.results.goal_result import result_of
from botorch_crs.results.result import Record, Result
from botorch_crs.space.narrowing import without_pairs
from botorch_crs.study import stages
from botorch_crs.study.failures import Failures
from botorch_crs.study.state import State


def result(
    state: State, selection: str, stop_reason: str | None = None, goal: Goal | None = None
) -> Result:
    """The selection from the data so far, for the study's goal or another."""
    with state.lock:
        log = state.log
        if goal is None:
            failures = state.ledger.failures
            findings = state.loop.findings(selection)
        else:
            failures = Failures(state.loop.space, check_goal(goal).simulated)
            failures.follow(log)
            findings = _findings_for(state, goal, failures, selection)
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
        )
        return result_of(findings, record)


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
    stages.check_answerable(ledger.log, goal)
    models = state.loop.models_for(
        goal, ledger.streams.observations(ledger.log.finished), ledger.outside.features
    )
    stages.check_values(ledger.log, goal, models)
    selectable = without_pairs(question.space, failures.set_aside, keep_last=True)
    return Findings.of(question.within(selectable), models, selection)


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
