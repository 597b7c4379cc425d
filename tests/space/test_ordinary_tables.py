"""Tables as users have them: of polars and Arrow, with blanks, times and a spreadsheet's text."""

import asyncio
import dataclasses
import datetime as dt
import functools
import io
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from pandas.testing import assert_frame_equal
from tiers import xfail_on_pandas_2

import botorch_crs as crs
from botorch_crs.space.labels import plain

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TIERS = ["bronze", "silver", "gold"]
CUSTOMERS = pd.DataFrame(
    {
        "tier": pd.Categorical(["silver", "bronze", "gold", "gold"], TIERS, ordered=True),
        "store": pd.Categorical(["20", "10", "10", "30"]),
        "region": ["north", "south", "north", "west"],
        "visits": [3, 1, 4, 2],
        "member": [True, False, True, True],
        "since": pd.date_range("2024-01-01", periods=4, tz="Europe/Paris"),
        "born": [dt.date(1990, 1, day) for day in range(1, 5)],
        "opens": [dt.time(hour, 30) for hour in range(8, 12)],
        "wait": pd.to_timedelta([1, 2, 3, 4], "min"),
    }
)


def arrow(frame):
    return pa.Table.from_pandas(frame, preserve_index=False)


def polars(frame):
    table = pl.from_pandas(frame)
    return table.cast({"tier": pl.Enum(TIERS)}) if "tier" in frame else table


FORMS = {
    "polars": polars,
    "lazy polars": lambda frame: polars(frame).lazy(),
    "Arrow": arrow,
    "Arrow batch": lambda frame: arrow(frame).to_batches()[0],
    "pandas on Arrow": lambda frame: arrow(frame).to_pandas(types_mapper=pd.ArrowDtype),
    "nullable pandas": pd.DataFrame.convert_dtypes,
}


def noise(arm, context, rng):
    return rng.normal()


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_any_kind_of_table_is_read_as_the_dataframe_is(form, tmp_path, request):
    xfail_on_pandas_2(request)
    arms = pd.DataFrame({"drug": ["A", "B"], "dose": [1.0, 2.0]})
    log = CUSTOMERS.assign(drug="B", dose=2.0, value=[1.0, 2.0, None, 4.0])
    found = []
    for each in (pd.DataFrame.copy, form):
        population = crs.Space.from_population(each(arms), each(CUSTOMERS), size=3)
        path = tmp_path / f"{len(found)}.db"
        study = crs.Study(crs.Space(each(arms), each(CUSTOMERS[:3])), seed=0, storage=path)
        study.extend(contexts=each(CUSTOMERS[3:]))
        study.add_frame(each(log))
        study.discard(each(study.trials_frame()[["number", "value"]][:1]))
        study.ask(context=each(CUSTOMERS[1:2]))
        study = crs.Study.load(path)
        answer = study.result().policy.to_frame(each(CUSTOMERS))
        found.append((population.features, study.space.features, study.trials_frame(), answer))
    own, other = found
    assert own[1][:, 0].tolist() == [1, 0, 2, 2] and own[1][0, 7] == 8.5 * 3600
    assert torch.equal(own[0], other[0]) and torch.equal(own[1], other[1])
    assert_frame_equal(own[2], other[2], check_dtype=False)
    assert_frame_equal(own[3], other[3], check_dtype=False)


@pytest.mark.parametrize("form", [polars, arrow])
def test_columns_and_tables_with_labels_are_read_by_them(form):
    allowed = pd.DataFrame({"b": [True, False, True], "a": [True, True, False]})
    table = form(pd.DataFrame({"x": [0.0, 1.0, 2.0], "w": [2, 1, 1]}))
    space = crs.Space(["a", "b"], table["x"], table["w"], form(allowed))
    assert space.feasible.tolist() == [[True, True, False], [True, False, True]]
    assert space.contexts == [0, 1, 2] and space.weights.tolist() == [0.5, 0.25, 0.25]
    box = form(pd.DataFrame({"upper": [2.0], "lower": [1.0]}))
    assert 1 < crs.Space.from_bounds(2, box).features.min() < 1.1


@pytest.mark.parametrize("form", [polars, arrow])
def test_seeds_beside_a_blank_keep_their_digits(form):
    study, other = crs.Study(crs.Space(2, 2), seed=0), crs.Study(crs.Space(2, 2))
    study.add(0, 0, 1.0)
    study.optimize(noise, 9)
    other.add_frame(form(study.trials_frame()))
    assert_frame_equal(other.trials_frame(), study.trials_frame())


def test_a_table_goes_through_parquet_without_its_tuples():
    arms = pd.DataFrame({"drug": ["A", "B"], "visits": [1, 2]})
    space = crs.Space(arms, CUSTOMERS[["region", "visits"]])
    study, other = crs.Study(space, seed=0), crs.Study(space)
    study.optimize(noise, 14)
    study.trials_frame().drop(columns=["arm", "context"]).to_parquet(file := io.BytesIO())
    other.add_frame(pd.read_parquet(file))
    assert_frame_equal(other.trials_frame(), study.trials_frame())


@pytest.mark.parametrize(
    "values",
    [
        [1.0, pd.NA],
        pd.array([1, None], "Int64"),
        pd.Series([True, None], dtype="boolean"),
        pl.Series([True, None]),
        pa.array([1, None]),
        list(pa.array([1.0, None])),
    ],
    ids=lambda values: type(values).__name__,
)
def test_a_blank_outcome_is_a_failure(values):
    study = crs.Study(crs.Space(2, 1))
    study.add(0, 0, values)
    study.tell(study.ask(size=2), values)
    study.tell(study.ask(), pd.NA)
    with pytest.warns(RuntimeWarning, match="every trial fails"):
        crs.Study(study.space).optimize(lambda *_: pd.NA, 4)
    assert study.trials_frame().state.tolist() == ["complete", "failed"] * 2 + ["failed"]


@pytest.mark.parametrize("options", [{}, {"keep_default_na": False, "dtype": {"plan": str}}])
def test_empty_rows_are_left_out_and_change_no_type(options):
    def read(text):
        return pd.read_csv(io.StringIO(text), **options)

    table = read("plan,visits,member,w\na,1,True,1\n,,,\nb,4,False,3\n,,,\n")
    cases, weights = table.drop(columns="w"), pd.to_numeric(table.w)
    if options:  # Blanks that stay text make text of the numbers too.
        cases = cases.assign(visits=pd.to_numeric(cases.visits), member=[True, None, False, None])
    spaces = [
        crs.Space(2, cases, weights),
        crs.Space(2, cases, weights.to_numpy()),
        crs.Space.from_population(2, cases, weights=weights),
        crs.Space.from_population(2, cases, weights=[1, 3]),
    ]
    for space in spaces:
        assert repr([row.tolist() for row in space.contexts]) == "[['a', 1, True], ['b', 4, False]]"
        assert space.weights.tolist() == [0.25, 0.75]
    assert crs.Space(cases, 1).shape == (2, 1)
    allowed = [[True] * 4, [True, False, False, False]]
    for feasible in (allowed, dict(enumerate(allowed)), pd.DataFrame(allowed).T.rename_axis("row")):
        for make in (crs.Space, crs.Space.from_population):
            space = make([0, 1], cases, weights=weights.tolist(), feasible=feasible)
            assert space.feasible.tolist() == [[True, True], [True, False]]
    policy = crs.Study(space, seed=0).optimize(lambda arm, *_: arm, 8).policy
    assert policy(cases) == [1, None, 0, None] and policy.to_frame(cases).index.tolist() == [0, 2]


def test_a_category_of_no_weight_is_known():
    cases = pd.DataFrame({"region": ["north", "west", "north", "south"]})
    space = crs.Space.from_population(2, cases, weights=[1, 0, 2, 1])
    assert space.weights.tolist() == [0.75, 0, 0.25]
    study = crs.Study(space, seed=0)
    result = study.optimize(lambda arm, row, rng: arm * (row.region == "west") - arm / 2, 12)
    assert result.policy(cases) == [0, 1, 0, 0] and 0 < result.pcs_population <= 1


DAYS = pd.date_range("2024-01-01 08:30", periods=3)
COLUMNS = {
    "ISO days": (list(DAYS.strftime("%Y-%m-%d")), [DAYS[2].normalize(), DAYS[2].date()]),
    "ISO minutes": (list(DAYS.strftime("%Y-%m-%dT%H:%M")), [DAYS[2]]),
    "dates": (list(DAYS.date), ["2024-01-03", DAYS[2].normalize()]),
    "timestamps": (list(DAYS), ["2024-01-03 08:30", DAYS[2].to_pydatetime()]),
    "zoned": (list(DAYS.tz_localize("Asia/Tokyo")), ["2024-01-02 23:30Z"]),
    "times": ([dt.time(8), dt.time(10), dt.time(9, 30)], ["9:30", "09:30:00"]),
    "times as text": (["08:00", "10:00", "09:30"], [dt.time(9, 30)]),
    "months": (list(pd.period_range("2024-01", periods=3, freq="M")), ["2024-03"]),
    "durations": (
        list(pd.to_timedelta([1, 3, 2], "h")),
        [dt.timedelta(hours=2), "0 days 02:00:00"],
    ),
    "counts": ([1, 5, 3], [3.0, "3"]),
    "reals": ([1.5, 5.0, 3.0], [3]),
    "flags": ([True, False, True], [1, "TRUE"]),
}


@pytest.mark.parametrize(("cells", "spellings"), COLUMNS.values(), ids=COLUMNS)
def test_a_column_has_one_type_however_a_cell_is_given(cells, spellings, tmp_path, request):
    if cells is COLUMNS["zoned"][0]:
        xfail_on_pandas_2(request)
    table = pd.DataFrame({"own": cells[:2], "x": [0.0, 1.0]})
    for j, spelling in enumerate([cells[2], *spellings]):
        study = crs.Study(crs.Space(2, table), storage=tmp_path / f"{j}.db")
        new = pd.DataFrame({"own": pd.Series([spelling], dtype=object), "x": 0.5})
        found = [study.ask(context=new).context.own]
        [answered] = study.result().policy.to_frame(new).own.tolist()
        # A policy answers for any numbers, so its table of them has floats.
        found += [int(answered) if type(cells[0]) is int else answered]
        found += study.trials_frame().own.tolist()
        study.extend(contexts=new)
        found += [crs.Study.load(study.storage).space.contexts[2].own]
        found += study.trials_frame().own.tolist()
        assert [repr(plain(cell)) for cell in found] == [repr(cells[2])] * 5


def test_a_policy_is_split_at_a_time_of_day():
    visits = pd.DataFrame({"start": [dt.time(hour) for hour in range(8, 20)]})
    study = crs.Study(crs.Space(["early", "late"], visits.start), seed=0)
    policy = study.optimize(lambda arm, x, rng: (arm == "late") * (x.hour - 13.5), 40).policy
    assert policy([dt.time(9, 15), "17:45"]) == ["early", "late"]
    assert str(policy.rules()).startswith("if context <= 13:00:00: 'early'")


FORMATS = [
    *(
        list(pd.to_datetime(["2023-01-14 08:30", "2023-02-03 17:05"]).strftime(pattern))
        for pattern in [
            "%d-%b-%y",
            "%b-%y",
            "%d-%b",
            "%d %B",
            "%m/%d",
            "%m/%d/%y %I:%M %p",
            "%B %d, %Y",
            "%A, %B %d, %Y",
            "%Y/%m/%d",
            "%d.%m.%y",
            "%d. %m. %Y",
            "%m/%Y",
            "%Y-W%U",
            "%I:%M %p",
            "%d/%m/%Y %H:%M:%S",
            "%d%b%Y",
            "%Y年%m月%d日",
        ]
    ),
    ["Q1 2023", "Q2 2023"],
    ["14 janv. 23", "3 févr. 23"],
    ["1:10", "1:20"],
    ["25:30:00", "31:15:00"],
    ["(1,234.50)", "(17.00)"],
    ["1 234,5", "12 000"],
    ["1\u00a0234", "12\u202f000"],
    ["1'234.50", "2'000"],
    ["−5", "−12"],
    ["5-", "12-"],
    ["¥1200", "¥80"],
    [" $ 12.50 ", "-$3.00"],
    ["12,50 €", "USD 3"],
    ["12.5%", "-3 %"],
    ["1,5E+03", "2,1E+04"],
    ["1 1/2", "2 3/4"],
    ["12 kg", "7 kg"],
    ["'12", "'7"],
    ["12", "340"],
]


@pytest.mark.parametrize("cells", FORMATS, ids=lambda cells: ascii(cells[0]))
def test_a_spreadsheets_format_does_not_make_levels_in_silence(cells):
    with pytest.warns(UserWarning, match="column 'own'|Column 'own'"):
        crs.Space.from_population(2, pd.DataFrame({"own": cells, "x": [0, 1]}))


@pytest.mark.parametrize(
    "cells",
    [
        ["90210", "10001"],
        ["007", "12"],
        ["A1", "B2"],
        ["4G", "5G"],
        ["1B", "2B"],
        ["store 1", "store 2"],
        ["May", "June"],
    ],
)
def test_labels_with_digits_are_levels_without_a_word(cells):
    assert not crs.Space(2, pd.DataFrame({"own": cells})).has_metric


@pytest.mark.parametrize("side", ["arm", "context"])
def test_the_error_for_a_wide_table_has_the_call_that_mends_it(side):
    study = crs.Study(crs.Space(["a", "b"], ["x", "y"]))
    long = pd.DataFrame({"arm": list("aabb"), "context": list("xyxy"), "value": [1.0, 2, 3, 4]})
    other = "context" if side == "arm" else "arm"
    wide = long.pivot(index=other, columns=side, values="value").reset_index()
    with pytest.raises(ValueError, match="melt") as refusal:
        study.add_frame(wide)
    study.add_frame(eval(str(refusal.value).split(": ")[-1][:-1], {"frame": wide}))
    assert study.model.statistics.mean.tolist() == [[1, 2], [3, 4]]


async def remote(arm, context, rng):
    return rng.normal()


class Remote:
    __call__ = staticmethod(remote)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "simulate", [remote, functools.partial(remote), Remote(), lambda *trial: remote(*trial)]
)
def test_an_async_simulator_is_named_with_a_remedy_that_works(simulate):
    study = crs.Study(crs.Space(2, 1))
    with pytest.raises(TypeError, match=r"async.*asyncio\.run"):
        study.optimize(simulate, 4)
    assert study.optimize(lambda *trial: asyncio.run(simulate(*trial)), 4).counts.sum() == 4


def test_arms_are_known_after_their_class_is_defined_again():
    def define(decorate):
        @decorate
        class Rota:
            nurses: int

        return Rota

    before, after = define(dataclasses.dataclass), define(dataclasses.dataclass)
    assert crs.Space([after(2), after(3)], 1).arm_index(before(3)) == 1
    before, after = (define(lambda kind: kind) for _ in range(2))
    with pytest.raises(ValueError, match="class Rota was defined again"):
        crs.Space([after()], 1).arm_index(before())


def may_get(offer, customer):
    if offer == "call":
        return customer.age >= 30 and customer.region != "west"
    return offer == "none" or customer.spend < 3


@pytest.fixture(scope="module")
def population():
    rng = np.random.default_rng(0)
    cases = pd.DataFrame(
        {
            "region": rng.choice(["north", "west", "south"], 2500),
            "age": rng.integers(18, 70, 2500),
            "spend": rng.uniform(0, 100, 2500),
        },
        index=pd.RangeIndex(100, 2600),
    )
    offers = ["none", "call", "coupon"]
    allowed = {arm: [may_get(arm, row) for row in cases.itertuples()] for arm in offers}
    return offers, cases, pd.DataFrame(allowed, cases.index)


def test_feasibility_may_be_a_function_or_a_table(population):
    offers, cases, allowed = population
    for feasible in (may_get, allowed[::-1].iloc[:, ::-1], allowed.to_numpy().T, dict(allowed)):
        space = crs.Space.from_population(offers, cases, size=12, feasible=feasible)
        expected = [[may_get(arm, context) for context in space.contexts] for arm in offers]
        assert space.feasible.tolist() == expected and space.feasible.any(1).all()


@pytest.mark.parametrize("rows", [40, pytest.param(300, marks=pytest.mark.slow)])
def test_no_case_is_ever_given_an_infeasible_arm(rows, population, tmp_path):
    offers, cases, allowed = population

    def simulate(offer, customer, rng):
        assert may_get(offer, customer)
        return offers.index(offer) * np.sin(customer.age / 8) + rng.normal(0, 0.1)

    space = crs.Space.from_population(offers, cases, size=8, feasible=allowed)
    study = crs.Study(space, seed=0, storage=tmp_path / "run.db")
    history = cases.drop([row.name for row in space.contexts])[:rows]
    study.add_frame(history.assign(arm="call", value=np.sin(history.age / 8)))  # Allowed or not.
    study.optimize(simulate, rows + 80, pcs_measure="population")
    assert len(study.space.contexts) > 8
    study = crs.Study.load(study.storage)
    study.extend(contexts=pd.DataFrame({"region": ["west"], "age": 50, "spend": 50.0}))
    assert study.space.feasible[:, -1].tolist() == [True, False, False]
    for _, customer in cases[:10].iterrows():
        assert may_get(study.ask(context=customer).arm, customer)
    result = pickle.loads(pickle.dumps(study.result()))
    result.validate(simulate, 100, seed=0)
    for policy in (result.policy, result.policy.rules()):
        chosen = policy.indices(cases).numpy()
        assert allowed.to_numpy()[np.arange(len(cases)), chosen].all() and (chosen == 1).any()


@pytest.mark.parametrize(
    "feasible",
    [
        lambda arm, region: arm == "a" or region == "y",
        pd.DataFrame({"y": [True, True], "x": [True, False]}, index=["a", "b"]),
        pd.DataFrame({"a": True, "b": [False, True, False]}),
    ],
)
def test_the_feasibility_of_categories_goes_by_case_or_by_category(feasible):
    space = crs.Space.from_population(["a", "b"], pd.Series(["x", "y", "x"]), feasible=feasible)
    assert space.feasible.tolist() == [[True, True], [False, True]]


@pytest.mark.parametrize(
    ("feasible", "message"),
    [
        ([[1, 1, 0], [1, 1, 1]], "differs between the rows 0 and 2"),
        ([[1, 0, 1], [1, 0, 1]], "row 1 of contexts with no feasible arm"),
        ([[1, 1], [1, 1]], r"shape \(2, 3\)"),
        (lambda arm, x: None, "gave None for arm 0"),
    ],
)
def test_feasibility_that_cannot_hold_is_refused(feasible, message):
    with pytest.raises((TypeError, ValueError), match=message):
        crs.Space.from_population(2, [0.5, 1.5, 0.5], feasible=feasible)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("plan;visits\na;1\nb;2", "sep=';'"),
        ("plan\tvisits\na\t1\nb\t2", "several columns in one"),
        ("plan, member\na, True\nb, False", "looks like booleans"),
        (",plan\n0,a\n1,b", "index_col=0"),
        ("since\n45267\n45001\n44930", "origin="),
        ("since\n20231207\n20230315\n20240101", "format="),
    ],
)
def test_a_file_that_was_read_wrongly_gets_a_warning(text, message):
    with pytest.warns(UserWarning, match=message):
        crs.Space.from_population(2, pd.read_csv(io.StringIO(text)))


def test_a_separator_at_the_end_of_the_lines_changes_nothing():
    table = pd.read_csv(io.StringIO("pay,member,\n41000,True,\n45500,False,\n39000,True,"))
    assert crs.Space(2, table).features.tolist() == [[41000, 1], [45500, 0], [39000, 1]]


def test_a_limit_on_one_column_holds_for_new_cases_up_to_the_gap_around_it():
    rng = np.random.default_rng(0)
    cases, new = (pd.DataFrame(rng.random((200, 4)), columns=list("abcd")) for _ in range(2))
    space = crs.Space.from_population(2, cases, size=6, feasible=lambda k, x: not k or x.c > 0.3)
    policy = crs.Study(space, seed=0).optimize(lambda k, x, rng: k + rng.normal(0, 0.01), 24).policy
    new = new[~new.c.between(cases.c[cases.c <= 0.3].max(), cases.c[cases.c > 0.3].min())]
    assert policy(new) == (new.c > 0.3).tolist()
