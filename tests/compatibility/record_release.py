"""Write `recorded/`. Run this only against a release, never to make a failing test pass.

PYTHONPATH=<a checkout of the release> python tests/compatibility/record_release.py
"""

import hashlib
import importlib
import inspect
import json
import math
import re
import shutil
import tempfile
from pathlib import Path

import numpy as np
import released_cases as cases

import botorch_crs as crs

RELEASE, SOURCE_DIGEST = "3ad2735", "7f814bb4915ff1a1"
ROOT = Path(crs.__file__).parents[1]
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
SLOW = ["n_jobs=", "benchmark.compare("]


def write(name, data):
    """JSON with a line per entry of the second level, which keeps it short and readable."""

    def lines(value, depth):
        if not isinstance(value, dict) or not value or depth == 2:
            return json.dumps(value, ensure_ascii=False)
        entries = [
            f"{' ' * (depth + 1)}{json.dumps(k)}: {lines(v, depth + 1)}" for k, v in value.items()
        ]
        return "{\n" + ",\n".join(entries) + f"\n{' ' * depth}}}"

    (cases.RECORDED / f"released_{name}.json").write_text(lines(data, 0) + "\n", "utf-8")


def record_api():
    api = {"exports": {"botorch_crs.space": ["Space"]}, "calls": {}, "attributes": {}, "bases": {}}
    for module in (f"botorch_crs{suffix}" for suffix in MODULES):
        api["exports"][module] = importlib.import_module(module).__all__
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
            thing = getattr(importlib.import_module(module), name)
            bases = [x for x in EXTENSIBLE if inspect.isclass(thing) and x in thing.__mro__[1:]]
            if bases:
                api["bases"][f"{module}:{name}"] = [f"{module}:{x.__name__}" for x in bases]
    write("api", api)


def record_examples():
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]:
        text, name = page.read_text("utf-8"), page.stem.lower().replace("-", "_")
        if blocks := re.findall(r"^```python\n(.*?)^```", text, re.M | re.S):
            cells = [f"# %%{' slow' * any(x in code for x in SLOW)}\n{code}" for code in blocks]
            (cases.RECORDED / f"page_{name}.txt").write_text("\n".join(cells), "utf-8")
    sessions = {}
    for entry in re.split(r"\n####? ", (ROOT / "docs" / "api.md").read_text("utf-8")):
        for code in re.findall(r"^```pycon\n(.*?)^```", entry, re.M | re.S):
            sessions[re.search(r"[\w.]+", entry)[0]] = code
    text = "\n".join(f"# %% {name}\n{code}" for name, code in sessions.items())
    (cases.RECORDED / "api_examples.txt").write_text(text, "utf-8")


def record_decisions():
    found = {case: cases.decisions(case) for case in cases.DECISIONS}
    for case, decided in found.items():
        for jitter in (-1e-6, 1e-6):
            assert cases.decisions(case, jitter) == decided, f"{case} hangs on a near-tie"
    write("decisions", found)


def record_study(case, path):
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
    shutil.copyfile(path, cases.RECORDED / f"study_{case.replace('-', '_')}.db")

    found, result = cases.contents(study), study.result()
    found["model"] = type(study.model).__name__
    found["counts"] = result.counts.tolist()
    if case in cases.FIXED_POSTERIORS:
        found["mean"] = result.mean[space.feasible].tolist()
        found["variance"] = result.variance[space.feasible].tolist()
    following = study.ask(6)
    found["next_seeds"] = [trial.seed for trial in following]
    if case in cases.FIXED_DECISIONS:
        found["next_pairs"] = [[trial.arm_index, trial.context_index] for trial in following]
    return found


def main():
    source = b"".join(path.read_bytes() for path in sorted(ROOT.glob("botorch_crs/**/*.py")))
    if not hashlib.sha256(source).hexdigest().startswith(SOURCE_DIGEST):
        raise SystemExit(f"{ROOT} is not the release; put a checkout of {RELEASE} on PYTHONPATH.")
    cases.RECORDED.mkdir(exist_ok=True)
    record_api()
    record_examples()
    write("columns", {name: cases.column_kinds(frame) for name, frame in cases.tables().items()})
    write("seeds", {str(seed): cases.trial_seeds(seed) for seed in cases.STUDY_SEEDS})
    write("baselines", {case: cases.baseline_run(case) for case in cases.BASELINES})
    with tempfile.TemporaryDirectory() as folder:
        write("studies", {case: record_study(case, Path(folder, case)) for case in cases.STORED})
    record_decisions()


if __name__ == "__main__":
    main()
