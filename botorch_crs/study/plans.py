"""The events that each change of a study consists of. `State` commits them.

Making new trials takes the loop and the ledger's streams ahead of the log.
"""

import math
from collections.abc import Sequence

from botorch_crs.observations.log import ASKED, DISCARDED, TOLD, Event, Log, PendingTrial
from botorch_crs.observations.outcomes import UNNAMED, failed_names
from botorch_crs.study.budget import UNLIMITED, Allowance, Budget
from botorch_crs.study.ledger import Ledger
from botorch_crs.study.loop import Alone, Decision, Loop, Pending, Sizer
from botorch_crs.study.one_context import OneContext
from botorch_crs.study.proof_sampling import ProofSampler
from botorch_crs.study.reading.contexts import Place
from botorch_crs.study.reading.readings import Reading
from botorch_crs.study.reading.twins import Outcomes
from botorch_crs.study.spending import Spending
from botorch_crs.study.stream_index import StreamIndex


def ask(loop: Loop, ledger: Ledger, count: int, size: int | None, budget: Budget) -> list[Event]:
    """`count` trials, or as many as the budget and the pools have room for, and a proof needs.

    Args:
        size: Their replications. None makes them grow with the study.
    """
    streams = ledger.streams
    first = len(ledger.log.trials)
    pending = ledger.log.pending_inside
    allowance = Allowance(budget, ledger.log.replications, _with_prices(loop, ledger))
    pairs = math.prod(loop.space.shape)
    prover = _prover(loop, ledger)

    def size_of(arm: int, context: int, planned: int, alone: Alone) -> int:
        wanted = size
        if prover is not None:
            room = max(1, allowance.room(arm, context))
            wanted = size or min(planned or prover.growing_size(arm, context), room)
            wanted = _in_order(prover, streams, PendingTrial(arm, context, wanted), room)
        elif wanted is None:
            room = max(1, allowance.room(arm, context))
            average = allowance.used_as_samples_of(arm, context) // pairs
            shared = None if alone else streams.size_to_join(arm, context, room)
            wanted = shared or streams.growing_size(arm, context, planned, average, room)
        return _within_pool(loop, arm, context, wanted)

    events = []
    for number in range(first, first + count):
        if allowance.samples >= budget.samples or loop.is_exhausted:
            break
        if prover is None:
            decision = loop.next_trial(number, pending, size_of)
        elif (for_proof := _next_for_proof(loop, prover, number, pending, size_of)) is not None:
            decision = for_proof
        else:
            break
        trial = PendingTrial(decision.arm, decision.context, decision.size)
        # Cheaper pairs might still fit, but the rule has found them worth less.
        if not allowance.room(trial.arm, trial.context):
            loop.replan()
            break
        pending.append(trial)
        events.append(streams.ask(trial, ledger.seed_for, alone=bool(decision.alone)))
        allowance.take(trial)
        if prover is not None:
            prover.take(trial)
    return events


def ask_initial(loop: Loop, ledger: Ledger, count: int) -> list[Event]:
    """Up to `count` trials of an unpaired study's initial design, as `ask` would make them."""
    first = len(ledger.log.trials)
    arms, contexts = loop.next_initial(count, ledger.log.pending_inside)
    numbers = range(first, first + len(arms))
    trials = zip(numbers, arms, contexts, ledger.seeds_for(numbers), strict=True)
    return [Event(ASKED, number, arm, context, seed) for number, arm, context, seed in trials]


def ask_at(loop: Loop, ledger: Ledger, count: int, size: int, given: Place) -> list[Event]:
    """`count` trials in one context, or as many as its pool has room for."""
    streams = ledger.streams
    _with_prices(loop, ledger)
    place, point = ledger.outside.place(given)
    here = OneContext(loop, place.context, point, ledger.failures, ledger.outside.features)
    first = len(ledger.log.trials)
    pending = list(ledger.log.pending.values())
    prover = _prover(loop, ledger)
    events = []
    for number in range(first, first + count):
        if not here.open_arms().any():
            break
        arm, alone = here.choose_arm(number, pending, prover)
        trial = PendingTrial(arm, place.context, _within_pool(loop, arm, place.context, size))
        if prover is not None:
            trial = trial._replace(size=_in_order(prover, streams, trial, UNLIMITED.samples))
            alone = not prover.proof.paired
            prover.take(trial)
        pending.append(trial)
        event = streams.ask(trial, ledger.seed_for, alone=alone)
        events.append(event._replace(details=place.details))
    loop.replan()
    return events


def tell(log: Log, number: int, values: tuple[float, ...], message: str | None = None) -> Event:
    """The outcome of a pending trial."""
    reason = _why_it_failed(values, message)
    return log.recorded(number)._replace(kind=TOLD, values=values, message=reason)


def tell_initial(log: Log, outcomes: Outcomes) -> list[Event]:
    """`tell` for trials of `ask_initial` without failures, as far as they are still pending."""
    trials = (log.trials[number] for number in outcomes if number in log.pending)
    return [Event(TOLD, x.number, x.arm, x.context, x.seed, outcomes[x.number]) for x in trials]


def add(ledger: Ledger, new: Sequence[Reading], awaited: Outcomes) -> list[Event]:
    """What `Ledger.sift` has made of some readings."""
    streams = ledger.streams
    told = [tell(ledger.log, number, values) for number, values in awaited.items()]
    added = [streams.add(reading, _why_it_failed(reading.values)) for reading in new]
    return told + added


def discard(log: Log, numbers: Sequence[int]) -> list[Event]:
    """Finished trials, taken back. One that was discarded before needs no event."""
    for number in numbers:
        if number >= len(log.trials) or number in log.pending:
            fault = "is pending; tell it first" if number in log.pending else "is no trial's"
            raise ValueError(
                f"numbers has {number}, which {fault}. Take them from the column `number` "
                "of `trials_frame`."
            )
    kept = (log.recorded(number) for number in numbers if log.trials[number].kind != DISCARDED)
    return [trial._replace(kind=DISCARDED, values=(), message="Discarded.") for trial in kept]


def _prover(loop: Loop, ledger: Ledger) -> ProofSampler | None:
    proof = ledger.proof(loop)
    return None if proof is None else ProofSampler(proof, loop)


def _next_for_proof(
    loop: Loop, prover: ProofSampler, number: int, pending: Pending, size_of: Sizer
) -> Decision | None:
    """The initial design comes first. Each trial is of the kind that counts."""
    alone = not prover.proof.paired
    if not prover.proof.is_complete and loop.initial_left(pending):
        return loop.next_trial(number, pending, size_of)._replace(alone=alone)
    pair = prover.next_pair()
    return None if pair is None else Decision(*pair, size_of(*pair, 0, alone), alone)


def _in_order(prover: ProofSampler, streams: StreamIndex, wanted: PendingTrial, room: int) -> int:
    """The size of a trial for a proof. No later stream counts until the arm has run the first that
    it lacks, so it takes that one's size."""
    if not prover.proof.paired:
        return wanted.size
    return streams.size_to_join(wanted.arm, wanted.context, room) or wanted.size


def _with_prices(loop: Loop, ledger: Ledger) -> Spending | None:
    """Give the rule the latest prices, if there are any."""
    spending = ledger.spending
    if spending is not None:
        loop.take_prices(spending.prices)
    return spending


def _within_pool(loop: Loop, arm: int, context: int, size: int) -> int:
    return size if loop.items_left is None else min(size, int(loop.items_left[arm, context]))


def _why_it_failed(values: tuple[float, ...], message: str | None = None) -> str | None:
    """None if no outcome did."""
    failed = failed_names(values)
    if not failed:
        return None
    if not message:
        which = "" if failed == [UNNAMED] else f" {', '.join(map(repr, failed))}"
        message = f"The outcome{which} was NaN."
    # A message may quote an undecodable file name, which UTF-8 cannot hold.
    return message.encode(errors="backslashreplace").decode()
