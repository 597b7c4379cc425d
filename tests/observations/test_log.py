"""The log's indexes, against a plain reading of its events."""

import math

from hypothesis import given
from hypothesis import strategies as st

from botorch_crs.observations.log import ADDED, ASKED, TOLD, Event, Log

VALUES = st.sampled_from([math.nan, 0.0, 1.5])


@given(st.data())
def test_the_indexes_follow_from_the_events(data):
    log, rows, finished = Log(), [], []  # A row per trial: arm, context, values.
    sizes = []
    for kind in data.draw(st.lists(st.sampled_from([ASKED, TOLD, ADDED]), max_size=30)):
        pending = [number for number, row in enumerate(rows) if not row[2]]
        if kind == TOLD and not pending:
            continue
        number = data.draw(st.sampled_from(pending)) if kind == TOLD else len(rows)
        if kind != TOLD:
            rows.append([number % 2, number % 3, ()])
            sizes.append(data.draw(st.integers(1, 3)))
        if kind != ASKED:
            rows[number][2] = data.draw(st.tuples(*[VALUES] * sizes[number]))
            finished.append(rows[number])
        arm, context, values = rows[number]
        log.extend([Event(kind, number, arm, context, number, values, size=sizes[number])])

    for each in (log, Log(log.events)):
        assert [[trial.arm, trial.context, trial.values] for trial in each.trials] == rows
        assert each.pending == {
            n: (k, c, sizes[n]) for n, (k, c, values) in enumerate(rows) if not values
        }
        assert [[trial.arm, trial.context, trial.values] for trial in each.finished] == finished
        assert each.failed == sum(math.isnan(x) for _, _, values in finished for x in values)
        assert each.done == sum(len(values) for _, _, values in finished)
        assert each.replications == sum(sizes)
        assert len(each) == len(rows) + len(finished) - each.seeds_added
