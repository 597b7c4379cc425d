"""Returned tables keep their columns, in their order and of their kind. More may be added."""

import cases_of_0_2
import pytest
import released_cases
from released_cases import LINES, column_kinds, recorded

import botorch_crs as crs

TABLES = {"0.1": released_cases.tables, "0.2": cases_of_0_2.tables}
COLUMNS = {release: recorded("columns", release) for release in TABLES}


@pytest.fixture(scope="module")
def returned():
    return {release: tables() for release, tables in TABLES.items()}


@pytest.mark.parametrize(
    ("release", "table"), [(release, table) for release in COLUMNS for table in COLUMNS[release]]
)
def test_a_table_keeps_its_columns(release, table, returned):
    released = COLUMNS[release][table]
    found = column_kinds(returned[release][table])
    kept = [(name, kind) for name, kind in found.items() if name in released]
    assert kept == list(released.items())


def test_the_rows_of_validate_are_the_policy_the_arms_and_the_gain(returned):
    table = returned["0.2"]["Result.validate, mixed contexts"]
    assert table.index.tolist() == ["policy", "a", "b", "gain"]


@pytest.mark.parametrize("table", ["Result.to_frame", "policy.to_frame", "baseline to_frame"])
def test_a_table_keeps_the_index_of_its_contexts(table, returned):
    assert returned["0.2"][f"{table}, mixed contexts"].index.tolist() == ["ann", "bo", "cy"]


def test_a_table_of_trials_is_read_back_in_any_order_and_a_missing_row_keeps_its_place():
    study = crs.Study(LINES, model="independent", seed=0)
    first, second = study.ask(2, size=3)
    study.tell(first, [0.25, 0.5, 0.75])
    study.tell(second, [1.25, 1.5, 1.75])
    merged = crs.Study(LINES, model="independent", seed=1)
    merged.add_frame(study.trials_frame().loc[[2, 5, 1, 0, 4]])

    found = merged.trials_frame()
    assert found.seed.tolist() == [first.seed] * 3 + [second.seed] * 3
    assert found.replication.tolist() == [0, 1, 2, 0, 1, 2]
    assert found.index[found.state == "failed"].tolist() == [3]
    assert found.value.dropna().tolist() == [0.25, 0.5, 0.75, 1.5, 1.75]
