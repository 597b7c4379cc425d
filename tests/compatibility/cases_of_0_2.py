"""The programs whose results were recorded from release 0.2, as `released_cases.py` has 0.1's."""

import datetime as dt
import enum
import math
from collections import Counter
from functools import partial

import numpy as np
import pandas as pd
from released_cases import LINES, contents, noisy_lines, plain, trial_rows
from scipy import stats

import botorch_crs as crs
from botorch_crs import baselines, benchmark, problems


def noise(arm, context, rng, size=None):
    """A simulator for any space, vectorized or not."""
    return rng.normal(size=size)


def outcomes(trial):
    return noise(trial.arm, trial.context, np.random.default_rng(trial.seed), trial.size).tolist()


def finish(study, trials):
    for trial in trials:
        study.tell(trial, outcomes(trial))


def customers():
    """A column of each kind. The order of the tiers is not that of their names or their rows."""
    tiers = pd.CategoricalDtype(["bronze", "silver", "gold", "platinum"], ordered=True)
    return pd.DataFrame(
        {
            "region": ["south", "north", "south"],
            "tier": pd.Categorical(["gold", "bronze", "silver"], dtype=tiers),
            "joined": pd.to_datetime(["2023-01-14", "2021-06-30", "2024-02-29"]),
            "wait": pd.to_timedelta([90, 30, 600], unit="s"),
            "member": [True, False, True],
            "visits": [4, 1, 9],
            "spend": [12.5, 40.0, 71.25],
        },
        index=["ann", "bo", "cy"],
    )


def treatments():
    return pd.DataFrame({"drug": ["new", "old", "new"], "dose": [0.5, 1.0, 2.0], "days": [3, 7, 7]})


def shoppers():
    return pd.DataFrame({"region": ["north", "south"] * 6, "spend": np.arange(12) * 7.5 + 5})


# Tables

LINE = [0.0, 0.5, 1.0]


def tables():
    """The tables that 0.2 added, or to which it added columns."""
    return _tables_of_spaces() | _tables_of_trials() | _tables_of_experiments()


def _tables_of_spaces():
    taken_names = pd.DataFrame({"state": ["ohio", "utah"], "mean": [0.5, 1.5]})
    spaces = {
        "mixed contexts": crs.Space(["a", "b"], customers()),
        "a column of levels": crs.Space(["a", "b"], customers()[["region"]].head(2)),
        "a column of dates": crs.Space(["a", "b"], customers()[["joined"]]),
        "table of arms": crs.Space(treatments(), LINE),
        "both tables": crs.Space(treatments(), customers()),
        "population": crs.Space.from_population([1, 2], shoppers(), size=3),
        "distribution": crs.Space.from_distribution([1, 2], [stats.norm(), stats.expon()], size=2),
        "features with taken names": crs.Space(["a", "b"], taken_names),
        "arms with taken names": crs.Space(taken_names, LINE),
    }
    found = {}
    for kind, space in spaces.items():
        study = crs.Study(space, model="independent", seed=0)
        result = study.optimize(noise, budget=2 * math.prod(space.shape))
        selection = baselines.IZ(delta=5.0, n0=3, h=2.0).run(noise, space, seed=0)
        contexts = space.context_frame()[space.feature_names]
        if kind == "mixed contexts":
            contexts = customers()  # With its index.
        found |= {
            f"Space.context_frame, {kind}": space.context_frame(),
            f"Study.trials_frame, {kind}": study.trials_frame(),
            f"Result.to_frame, {kind}": result.to_frame(),
            f"policy.to_frame, {kind}": result.policy.to_frame(contexts),
            f"Result.validate, {kind}": result.validate(noise, samples=10, seed=0),
            f"baseline to_frame, {kind}": selection.to_frame(),
            f"baseline samples, {kind}": selection.samples,
        }
    return found


def _tables_of_trials():
    new_study = partial(crs.Study, crs.Space([2, 3], LINE), model="shared", seed=0)
    found = {}
    for pairing in ("unpaired", "paired"):
        paired = pairing == "paired"
        empty = crs.Study(crs.Space(["a", "b"], LINE), common_random_numbers=paired)
        found[f"{pairing}, empty"] = empty.trials_frame()
        study = new_study(common_random_numbers=paired)
        finish(study, study.ask(2))
        study.discard(0)
        study.tell(study.ask(2)[0], math.nan, message="lost")
        found[f"{pairing}, in every state"] = study.trials_frame()
        study.ask(size=3)
        found[f"{pairing}, vectorized"] = study.trials_frame()
        study.add(2, 0.25, 1.5)
        found[f"{pairing}, vectorized, with history"] = study.trials_frame()
        study.extend(arms=[4], contexts=[0.25])
        found[f"{pairing}, vectorized, extended"] = study.trials_frame()

    study = new_study(common_random_numbers=True)
    study.add(2, 0.5, [1.5, 2.5], stream=["Monday", "Tuesday"])
    found["labels"] = study.trials_frame()
    study.ask(size=3)
    found["labels, vectorized"] = study.trials_frame()

    study = crs.Study(crs.Space(treatments(), customers()), common_random_numbers=True, seed=0)
    history = customers().assign(spend=20.5, drug="old", dose=1.0, days=7, value=[0.1, 0.2, 0.3])
    study.add_frame(history.assign(day=[1, 2, 3]), stream="day")
    study.ask(size=2)
    found["both tables, with everything"] = study.trials_frame()
    named = {f"Study.trials_frame, {form}": frame for form, frame in found.items()}

    model = crs.IndependentNormal(LINES, noise_variance=1.0, prior_variance=1.0)
    named["Rule.result().to_frame"] = crs.DSCO(model, LINES).result().to_frame()
    return named


def _tables_of_experiments():
    space = crs.Space.from_bounds([-1, 1], [[0.0], [1.0]], size=2)
    problem = problems.Problem(space, noisy_lines, lambda arm, x: arm * (x - 0.4))
    listed = problems.TableProblem([[0.0, 1.0], [1.0, 0.0]], noise_sd=0.1)
    size = {"budget": 10, "replications": 2, "seed": 0}
    replicate = partial(benchmark.replicate, **size)
    compare = partial(benchmark.compare, **size)
    paired = {"model": "independent", "common_random_numbers": True}
    return {
        "replicate, paired": replicate(listed, **paired),
        "replicate, bayes": replicate(listed, selection="bayes", checkpoints=[8, 10]),
        "replicate, population": replicate(problem),
        "replicate, population with claims and a target": replicate(
            problem, claims=True, target_pcs=0.9, pcs_measure="population"
        ),
        "compare, paired": compare(listed, {"paired": paired, "plain": "equal"}, claims=True),
        "compare, population": compare(problem, ["equal", baselines.KN(1.0, n0=5)]),
    }


# Stored studies. Each function writes one, and leaves at least two trials pending.

KNOWN_PRIOR = partial(crs.IndependentNormal, prior_mean=1.0, prior_variance=4.0)
LABELS = ["Monday", 7, (1, "b"), dt.date(2024, 2, 29)]
TIMES = [dt.time(14, 30), dt.time(8), dt.time(9, 15)]
SHORT_DATES = ["14-Jan-23", "03-Feb-23", "22-Dec-22"]


class Rota(enum.Enum):
    """Arms that are not plain data, so that `load` needs the space again."""

    EARLY = 1
    LATE = 2


def rotas():
    return crs.Space(list(Rota), pd.DataFrame({"start": TIMES, "load": LINE}), [1, 2, 5])


def _leave_every_state(study, size=1):
    """Fail, discard and leave pending some trials, and tell others out of order."""
    first, _, failed, wrong, _ = study.ask(5, size=size)
    finish(study, [wrong])
    study.tell(failed, math.nan, message="the node's disk was full")
    finish(study, [first])
    study.discard(wrong)
    return study


def _run(space, new_study):
    study = new_study(space())
    study.optimize(noise, budget=16)
    return _leave_every_state(study)


def _paired(new_study):
    space = crs.Space(["a", "b", "c"], ["north", "south"])
    study = new_study(space, model="independent", acquisition="equal", common_random_numbers=True)
    study.add("a", "north", [0.11, 0.52, -0.33, 0.94], stream=LABELS)
    study.add("b", "north", [0.25, math.nan, 0.77], stream=["Monday", 7, None])
    study.optimize(noise, budget=24)
    return _leave_every_state(study)


def _vectorized(new_study):
    space = crs.Space([2, 3], [0.5, 1.0], feasible=[[True, True], [True, False]])
    settings = {"direction": "minimize", "delta": 0.1, "noise_variance": 1.5, "initial": 4}
    study = new_study(space, model=KNOWN_PRIOR, acquisition="dsco", **settings)
    study.optimize(noise, budget=24, vectorized=True)
    study.tell(study.ask(size=3), [0.5, math.nan, -0.25], message="one run diverged")
    return _leave_every_state(study, size=2)


def _paired_and_vectorized(new_study):
    space = crs.Space(treatments(), [0.0, 1.0])
    other = crs.Study(space, common_random_numbers=True, seed=12)
    finish(other, other.ask(4, size=2))
    study = new_study(space, common_random_numbers=True, initial=3)
    study.add_frame(other.trials_frame())
    study.optimize(noise, budget=24, vectorized=True)
    return _leave_every_state(study, size=2)


def _extended(new_study):
    space = crs.Space(["a", "b"], ["north", "south"], weights=[3, 1])
    noise_variance = [[0.5, 1.3], [0.9, 0.7]]
    study = new_study(space, model=KNOWN_PRIOR, acquisition="dsco", noise_variance=noise_variance)
    study.optimize(noise, budget=6)
    early, _ = study.ask(2)
    study.extend(arms=["c"], feasible=[[True, False]], noise_variance=2.0)
    finish(study, [early, *study.ask(3)])
    study.extend(contexts=["west"], weights=[4], noise_variance=0.25)
    finish(study, study.ask(4))
    return _leave_every_state(study)


def _history(new_study, paired=False):
    """0.4 joins the space, with trials there before and after. 0.2 and 0.7 stay outside."""
    study = new_study(crs.Space([2, 3], [0.0, 1.0]), common_random_numbers=paired)

    def add(arm, context, values, days):
        study.add(arm, context, values, stream=days if paired else None)

    add(2, 0.2, [0.31, -0.42], ["Mon", "Tue"])
    add(2, 0.4, [0.53, 1.64], ["Mon", "Tue"])
    add(3, 0.4, [0.75, math.nan], ["Mon", "Tue"])
    add(3, 0.7, [-0.86], ["Mon"])
    study.optimize(noise, budget=12)
    told_before, discarded_after, told_after, _ = study.ask(4, context=0.4)
    finish(study, [told_before, discarded_after])

    study.extend(contexts=[0.4])
    finish(study, [told_after])
    study.discard(discarded_after)
    add(2, 0.4, [0.97], ["Wed"])
    add(3, 0.4, [-1.08], ["Wed"])
    add(3, 0.7, [0.19], ["Wed"])
    finish(study, study.ask(2, context=0.4))
    study.ask(context=0.4)
    study.ask(context=0.7)
    return study


def _label_across_extension(new_study):
    study = new_study(crs.Space([2, 3], [0.0, 1.0]), common_random_numbers=True)
    study.add(2, 0.4, [0.53, 1.64], stream=["Mon", "Tue"])
    study.extend(contexts=[0.4])
    study.add(3, 0.4, [0.75, 1.86], stream=["Mon", "Tue"])
    return _leave_every_state(study)


def _weighted_shoppers():
    return crs.Space.from_population([1, 2], shoppers(), size=3, weights=range(1, 13))


def _population_run(new_study):
    study = new_study(_weighted_shoppers(), delta=0.1)
    study.add_frame(shoppers().assign(arm=[1, 1, 2] * 4, value=np.sin(np.arange(12))))
    study.optimize(noise, budget=70, pcs_measure="population")
    assert len(study.space.contexts) > 3
    return _leave_every_state(study)


def _mixed(new_study):
    table = customers().assign(renewed=["2024-03-01", "2023-11-20", "2025-01-05"])
    study = new_study(crs.Space(["a", "b"], table, weights=[5, 3, 2]))
    study.optimize(noise, budget=12)
    study.add_frame(table.head(2).assign(renewed="2024-07-04", arm="b", value=[0.31, -0.42]))
    study.extend(contexts=table.head(1).assign(region="west").set_axis(["di"]))
    return _leave_every_state(study)


def _visits():
    return pd.DataFrame({"start": TIMES * 2, "joined": sorted(SHORT_DATES * 2), "load": LINE * 2})


STORED = {
    "paired": _paired,
    "vectorized": _vectorized,
    "paired-vectorized": _paired_and_vectorized,
    "extended": _extended,
    "history": _history,
    "history-paired": partial(_history, paired=True),
    "label-across-extension": _label_across_extension,
    "population": partial(_run, _weighted_shoppers),
    "population-run": _population_run,
    "distribution": partial(
        _run, lambda: crs.Space.from_distribution([1, 2], stats.binom(4, 0.4), size=4)
    ),
    "mixed": _mixed,
    # 0.2 read times of day and dates such as "14-Jan-23" as levels, and alone as categories.
    "levels": partial(_run, lambda: crs.Space([1, 2], _visits().head(4), [4, 1, 2, 1])),
    "levels-population": partial(
        _run, lambda: crs.Space.from_population([1, 2], _visits(), size=3)
    ),
    "times-alone": partial(_run, lambda: crs.Space([1, 2], pd.DataFrame({"start": TIMES}))),
    "short-dates-alone": partial(
        _run, lambda: crs.Space([1, 2], pd.DataFrame({"joined": SHORT_DATES}))
    ),
    "times-given-again": partial(_run, rotas),
}
PAIRED = ["paired", "paired-vectorized", "history-paired", "label-across-extension"]
NEEDS_SPACE = {"times-given-again": rotas}
WITH_POPULATION = ["population", "population-run", "distribution", "levels-population"]
# The arguments fix these posteriors, and the next decisions of these rules.
FIXED_POSTERIORS = ["vectorized", "extended"]
FIXED_DECISIONS = ["paired", "vectorized", "extended"]


def _label(label):
    """`plain`, without the types that are no promise."""
    if isinstance(label, tuple):  # The class of a row of a table of arms is private.
        label = tuple(label)
    if isinstance(label, pd.Series) and "renewed" in label:
        # 0.2 kept some ISO dates as text and parsed others, where a release may give all one type.
        label = label.copy()
        label["renewed"] = pd.Timestamp(label["renewed"])
    return plain(label)


def _context_cells(context):
    """As text, in which a date is the same whether or not it was parsed."""
    return " | ".join(str(cell).removesuffix(" 00:00:00") for cell in context)


def _column(frame, name):
    return [None if cell is None or cell is pd.NA else cell for cell in frame.get(name, [])]


def _context_texts(frame, space):
    return list(map(_context_cells, frame[space.feature_names].itertuples(index=False)))


def indexed_rows(study):
    """`trial_rows`, in which every trial at a context of the space has that context's index.

    0.2 showed none for trials from before `extend` took the context in, and a release may.
    """
    space = study.space
    inside = _context_texts(space.context_frame(), space)
    rows = trial_rows(study)
    for row, context in zip(rows, _context_texts(study.trials_frame(), space), strict=True):
        if row[2] is None and context in inside:
            row[2] = inside.index(context)
    return rows


def full_contents(study, case):
    """`contents`, with what 0.2 added to a study."""
    space = study.space
    frame = study.trials_frame().astype(object)
    found = contents(study, show=_label) | {
        "features": space.features.tolist(),
        "index": study.result().to_frame().index.tolist(),
        "trials": indexed_rows(study),
        "trial_contexts": _context_texts(frame, space),
        "streams": _column(frame, "stream"),
        "stream_labels": list(map(plain, _column(frame, "stream_label"))),
        "replications": _column(frame, "replication"),
        "pending_details": [
            [trial.arm_index, trial.stream, trial.size] for trial in study.pending_trials()
        ],
        "samples_in_model": int(study.model.statistics.count.sum()),
    }
    if case == "label-across-extension":
        del found["streams"]  # 0.2 gave each label two streams here, which a release may join.
    return found


def population_shares(study):
    """The members of the population and their weights, as `validate` draws them."""
    samples = 200_000
    drawn = Counter()

    def simulate(arm, context, rng, size):
        if arm == study.space.arms[0]:
            drawn[_context_cells(np.atleast_1d(context))] += size
        return rng.normal(size=size)

    study.result().validate(simulate, samples, vectorized=True, seed=0)
    return {member: count / samples for member, count in sorted(drawn.items())}
