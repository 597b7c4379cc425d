"""Write a release's part of `recorded/`. Run this only against a release, never to make a failing
test pass.

PYTHONPATH=<a checkout of the release> python tests/compatibility/record_release.py
"""

import doctest
import hashlib
import importlib
import inspect
import json
import math
import pkgutil
import re
import shutil
import tempfile
import textwrap
from functools import cached_property, partial
from pathlib import Path

import cases_of_0_2
import numpy as np
import released_cases as cases

import botorch_crs as crs

# By the digest of their source. They are the commits 3ad2735 and d3bf0f7.
RELEASES = {"7f814bb4915ff1a1": "0.1", "5ed8e62c55129960": "0.2"}
ROOT = Path(crs.__file__).parents[1]
SOURCE = b"".join(path.read_bytes() for path in sorted(ROOT.glob("botorch_crs/**/*.py")))
RELEASE = RELEASES.get(hashlib.sha256(SOURCE).hexdigest()[:16])
FOLDER = cases.FOLDERS.get(RELEASE)
MODULES = [
    "",
    ".acquisition",
    ".models",
    ".study",
    ".baselines",
    ".problems",
    ".benchmark",
    ".plot",
]
EXTENSIBLE = [crs.Rule, crs.GridModel, crs.LikelihoodModel, crs.problems.Problem]
# An example that holds one of these starts processes, or takes seconds.
SLOW = [
    "n_jobs=",
    "benchmark.compare(",
    "import ciw",
    "import simpy",
    "budget=100_000",
    "budget=1000, vectorized=True",
    "from ax.",
    "strategy.adapter",
]


def write(name, data):
    """JSON with a line per entry of the second level, which keeps it short and readable."""

    def lines(value, depth):
        if not isinstance(value, dict) or not value or depth == 2:
            return json.dumps(value, ensure_ascii=False)
        entries = [
            f"{' ' * (depth + 1)}{json.dumps(k)}: {lines(v, depth + 1)}" for k, v in value.items()
        ]
        return "{\n" + ",\n".join(entries) + f"\n{' ' * depth}}}"

    (FOLDER / f"released_{name}.json").write_text(lines(data, 0) + "\n", "utf-8")


def new_api():
    api = {"exports": {"botorch_crs.space": ["Space"]}, "calls": {}, "attributes": {}, "bases": {}}
    for module in (f"botorch_crs{suffix}" for suffix in MODULES):
        api["exports"][module] = importlib.import_module(module).__all__
    return api


def add_bases(api, name):
    thing = pkgutil.resolve_name(name)
    module = name.partition(":")[0]
    bases = [x for x in EXTENSIBLE if inspect.isclass(thing) and x in thing.__mro__[1:]]
    if bases:
        api["bases"][name] = [f"{module}:{x.__name__}" for x in bases]


def write_sessions(sessions):
    text = "\n".join(f"# %% {name}\n{code}" for name, code in sessions.items())
    (FOLDER / "api_examples.txt").write_text(text, "utf-8")


def record_pages():
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]:
        text, name = page.read_text("utf-8"), page.stem.lower().replace("-", "_")
        if blocks := re.findall(r"^```python\n(.*?)^```", text, re.M | re.S):
            cells = [f"# %%{' slow' * any(x in code for x in SLOW)}\n{code}" for code in blocks]
            (FOLDER / f"page_{name}.txt").write_text("\n".join(cells), "utf-8")


def record_columns(tables):
    write("columns", {name: cases.column_kinds(frame) for name, frame in tables.items()})


def record_studies(stored, record_one):
    with tempfile.TemporaryDirectory() as folder:
        write("studies", {case: record_one(case, Path(folder, case)) for case in stored})


def what_follows(study, case, module):
    """The study's model and its next trials, as far as the `module` of its case fixes them."""
    result, feasible = study.result(), study.space.feasible
    found = {"model": type(study.model).__name__, "counts": result.counts.tolist()}
    if case in module.FIXED_POSTERIORS:
        found["mean"] = result.mean[feasible].tolist()
        found["variance"] = result.variance[feasible].tolist()
    # A paired trial's seed follows from its pair.
    paired = "stream" in study.trials_frame()
    following = study.ask(6)
    if case in module.FIXED_DECISIONS or not paired:
        found["next_seeds"] = [trial.seed for trial in following]
    if case in module.FIXED_DECISIONS:
        found["next_pairs"] = [[trial.arm_index, trial.context_index] for trial in following]
    return found


# Release 0.1, whose API page spells everything out


def record_api_page():
    api = new_api()
    for section in (ROOT / "docs" / "api.md").read_text("utf-8").split("\n## ")[1:]:
        module, *entries = section.split("\n### ")
        for entry in entries:
            module, name = module.strip(), entry.split()[0]
            for call, parameters in re.findall(
                rf"^(?:#### )?`({name}[.\w]*)\((.*)\)`$", entry, re.M
            ):
                api["calls"][f"{module}:{call}"] = parameters
            attributes = re.findall(rf"^#### `{name}\.(\w+)`$", entry, re.M)
            for listed in re.findall(r"\*\*Attributes\*\*\n\n(.*?)(?:\n\n|\Z)", entry, re.S):
                attributes += ", ".join(re.findall(r"^- `(.*?)`:", listed, re.M)).split(", ")
            if attributes:
                api["attributes"][f"{module}:{name}"] = sorted(set(attributes))
            add_bases(api, f"{module}:{name}")
    write("api", api)


def record_api_page_examples():
    sessions = {}
    for entry in re.split(r"\n####? ", (ROOT / "docs" / "api.md").read_text("utf-8")):
        for code in re.findall(r"^```pycon\n(.*?)^```", entry, re.M | re.S):
            sessions[re.search(r"[\w.]+", entry)[0]] = code
    write_sessions(sessions)


def record_decisions():
    found = {case: cases.decisions(case) for case in cases.DECISIONS}
    for case, decided in found.items():
        for jitter in (-1e-6, 1e-6):
            assert cases.decisions(case, jitter) == decided, f"{case} hangs on a near-tie"
    write("decisions", found)


def record_study_of_0_1(case, path):
    stored = cases.STORED[case]
    space, simulate = stored["space"](), stored["simulate"]
    study = crs.Study(space, seed=11, storage=path, **stored["settings"])
    arm, context, rng = space.arms[0], space.contexts[0], np.random.default_rng(0)
    study.add(arm, context, [simulate(arm, context, rng) for _ in range(2)])
    study.optimize(simulate, budget=24)
    first, pending, failed, last, _ = study.ask(5)
    study.tell(last, cases.outcome(case, last))
    study.tell(failed, math.nan, message="the node's disk was full")
    study.add(arm, context, [math.nan, simulate(arm, context, rng)])
    study.tell(first, cases.outcome(case, first))
    assert study.pending_trials()[0].number == pending.number
    shutil.copyfile(path, cases.study_file(case, RELEASE))
    return cases.contents(study) | what_follows(study, case, cases)


def record_0_1():
    record_api_page()
    record_api_page_examples()
    record_columns(cases.tables())
    write("seeds", {str(seed): cases.trial_seeds(seed) for seed in cases.STUDY_SEEDS})
    write("baselines", {case: cases.baseline_run(case) for case in cases.BASELINES})
    record_studies(cases.STORED, record_study_of_0_1)
    record_decisions()


# Release 0.2, whose API page is filled from the docstrings


def reference():
    """What mkdocstrings shows: each entry's name, its object, and its members by name."""
    filters = re.findall(r'- "!(.*)"', (ROOT / "mkdocs.yml").read_text("utf-8"))
    hidden = re.compile("|".join(filters))
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    for module, name, options in re.findall(r"^::: (.*)\.(\w+)\n((?: .*\n)*)", page, re.M):
        thing = pkgutil.resolve_name(f"{module}:{name}")
        own = vars(thing) if inspect.isclass(thing) else {}
        shown = [x for x in own if not hidden.search(x) and has_docstring(own[x])]
        for inherited in re.findall(r"inherited_members: \[(.*)\]", options):
            shown += inherited.split(", ")
        yield f"{module}:{name}", thing, {member: getattr(thing, member) for member in shown}


def has_docstring(member):
    is_code = inspect.isfunction(member) or isinstance(
        member, classmethod | staticmethod | property | cached_property
    )
    return is_code and bool(member.__doc__)


def parameters_of(function):
    """As they would be written in a lambda."""
    listed = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in listed if p.name != "self"]
    return str(inspect.Signature(bare))[1:-1]


def attributes_in(docstring):
    section = re.search(r"^Attributes:\n((?: .*\n?)*)", inspect.cleandoc(docstring), re.M)
    lines = re.findall(r"^    (\w[\w, ]*):", section[1], re.M) if section else []
    return [name for line in lines for name in line.split(", ")]


def record_reference():
    api = new_api()
    for name, thing, members in reference():
        if thing is not crs.Result:  # Only the package makes one.
            api["calls"][name] = parameters_of(thing)
        attributes = attributes_in(thing.__doc__)
        for member_name, member in members.items():
            if callable(member):
                api["calls"][f"{name}.{member_name}"] = parameters_of(member)
            else:
                attributes.append(member_name)
        if attributes:
            api["attributes"][name] = sorted(set(attributes))
        add_bases(api, name)
    write("api", api)


def record_docstring_examples():
    sessions = {}
    for name, thing, members in reference():
        title = name.partition(":")[2]
        documented = {title: thing} | {f"{title}.{x}": member for x, member in members.items()}
        for owner, each in documented.items():
            docstring = inspect.cleandoc(each.__doc__ or "")
            if doctest.DocTestParser().get_examples(docstring):
                sessions[owner] = textwrap.dedent(docstring.partition("Examples:\n")[2]) + "\n"
    write_sessions(sessions)


def record_study_of_0_2(case, path):
    study = cases_of_0_2.STORED[case](partial(crs.Study, seed=11, storage=path))
    assert len(study.pending_trials()) >= 2
    shutil.copyfile(path, cases.study_file(case, RELEASE))
    found = cases_of_0_2.full_contents(study, case)
    if case in cases_of_0_2.WITH_POPULATION:
        found["population"] = cases_of_0_2.population_shares(study)
    return found | what_follows(study, case, cases_of_0_2)


def record_0_2():
    record_reference()
    record_docstring_examples()
    record_columns(cases_of_0_2.tables())
    record_studies(cases_of_0_2.STORED, record_study_of_0_2)


def main():
    if RELEASE is None:
        raise SystemExit(f"{ROOT} is not a release; put a checkout of one on PYTHONPATH.")
    FOLDER.mkdir(exist_ok=True)
    record_pages()
    {"0.1": record_0_1, "0.2": record_0_2}[RELEASE]()


if __name__ == "__main__":
    main()
