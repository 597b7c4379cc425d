"""Returned tables keep their columns, in their order and of their kind. More may be added."""

import pytest
from released_cases import column_kinds, recorded, tables

COLUMNS = recorded("columns")


@pytest.fixture(scope="module")
def returned():
    return tables()


@pytest.mark.parametrize("table", COLUMNS)
def test_a_table_keeps_its_columns(table, returned):
    kept = [
        column for column in column_kinds(returned[table]).items() if column[0] in COLUMNS[table]
    ]
    assert kept == list(COLUMNS[table].items())
