"""What a study shows of its state: its result, and the facts that it prints."""

from botorch_crs.results.result import Record, Result
from botorch_crs.study.state import State


def result(state: State, selection: str, stop_reason: str | None = None) -> Result:
    """The selection from the data so far."""
    with state.lock:
        failures = state.ledger.failures
        record = Record(
            finished=state.log.finished,
            failed=failures.total,
            unit="replication" if failures.in_blocks else "trial",
            set_aside=failures.set_aside,
            stop_reason=stop_reason,
            initial_left=state.loop.initial_unobserved(),
        )
        model, confidence = state.loop.confidence(selection)
        return Result(model, confidence, record)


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
            "direction": direction,
            **loop.options.pairing,
            "complete": log.done - log.failed - log.discarded,
            "pending": log.replications - log.done,
            "failed": log.failed,
            **({"discarded": log.discarded} if log.discarded else {}),
        }
