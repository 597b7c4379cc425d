"""What common random numbers save, and what they cost where the arms share nothing."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from scipy import stats

from benchmarks.experiments import SEED, beside_claim, cell, measure, run_parts
from benchmarks.report import DOCS, markdown, publish, with_error
from botorch_crs import Space, baselines, problems
from botorch_crs._utils.seeds import derive
from botorch_crs.benchmark.scoring import concatenate, score, summarize
from botorch_crs.benchmark.world import World

PAGE, RUNS = "evidence.md", 200


class Unrelated(problems.Stress):
    """Each arm makes its own use of a seed."""

    def outcomes(self, instances, index, keys):
        return super().outcomes(instances, index, derive(keys, index[1]))


def by_hand(problem: problems.Problem, each: int, delta: float) -> dict[str, float]:
    """The scores of the best sample mean, after `each` shared seeds for every feasible pair."""
    space = problem.space
    world = World(problem, SEED, range(RUNS), space.device, paired=True)
    feasible = space.feasible.expand(RUNS, -1, -1)
    sign = 1 if problem.direction == "maximize" else -1
    merit = torch.full(feasible.shape, -torch.inf, dtype=torch.float64)
    merit[feasible] = sign * sum(world.sample(feasible.nonzero().unbind(1))[0] for _ in range(each))
    found = score(problem, world.instances.means, merit.argmax(-2), problem.direction, delta)
    return summarize(found, space.weights)


def savings() -> None:
    cases = {
        "Restocking": (problems.Restocking(), 1.0, (2, 4, 8)),
        "Inventory": (problems.Inventory(), 0.0, (1, 2)),
        "Staffing": (problems.Staffing(), 0.0, (2, 5, 10)),
    }
    rows = []
    for label, (problem, delta, per_pair) in cases.items():
        budgets = [each * int(problem.space.feasible.sum()) for each in per_pair]
        paired = measure(
            problem, budgets, RUNS, delta=delta, common_random_numbers=True, claims=True
        )
        unpaired = measure(problem, budgets, RUNS, delta=delta)
        for each, budget in zip(per_pair, budgets, strict=True):
            equal = by_hand(problem, each, delta)
            rows.append(
                {
                    "Problem": f"{label}, δ = {delta:g}",
                    "Samples": f"{budget:,}",
                    "PCS, paired (claimed)": beside_claim(paired, budget),
                    "PCS, by hand": with_error(equal["pcs_mean"], equal["pcs_mean_se"]),
                    "PCS, unpaired": cell(unpaired, budget),
                    "Regret, paired": cell(paired, budget, "regret"),
                    "Regret, by hand": with_error(equal["regret"], equal["regret_se"]),
                }
            )
    publish(PAGE, "pairing-savings", markdown(rows))


def first_example() -> problems.Problem:
    """The README's simulator. Its truth is the mean over 10,000 shared seeds."""
    readme, names = (DOCS.parent / "README.md").read_text("utf-8"), {}
    exec(readme.split("```python")[1].split("study =")[0], names)
    space, simulate = names["space"], names["simulate"]

    def mean(arm: int, context: int) -> float:
        return np.mean([simulate(arm, context, np.random.default_rng(i)) for i in range(10_000)])

    return problems.Problem(space, simulate, mean, direction="minimize", delta=0.5)


def stopping(block: str, build: Callable[[], problems.Problem], vectorized: bool) -> None:
    problem, cap, rows = build(), 8000, []
    for label, paired in {"`Study`, paired": True, "`Study`, unpaired": False}.items():
        frame = measure(problem, [cap], RUNS, target_pcs=0.95, common_random_numbers=paired)
        rows.append(
            {
                "Method": label,
                "Stopped": f"{frame.stopped[cap]:.0%}",
                "Samples": cell(frame, cap, "used", 0),
                "Right, of those stopped": cell(frame, cap, "stopped_right"),
            }
        )
    # KN's α is per context, so it is split to give the same joint target.
    alpha = 1 - 0.95 ** (1 / len(problem.space.contexts))
    for n0 in (5, 10, 20):
        kn = baselines.KN(problem.delta, alpha, n0, common_random_numbers=True)
        runs = [
            kn.run(
                problem.simulate, problem.space, direction="minimize", seed=i, vectorized=vectorized
            )
            for i in range(RUNS)
        ]
        scores = [
            score(problem, problem.means[None], run.best_index[None], "minimize", problem.delta)
            for run in runs
        ]
        found = summarize(concatenate(scores), problem.space.weights)
        used = np.array([float(run.counts.sum()) for run in runs])
        rows.append(
            {
                "Method": f"KN, shared seeds, n0 = {n0}",
                "Stopped": "100%",
                "Samples": with_error(used.mean(), used.std(ddof=1) / RUNS**0.5, 0),
                "Right, of those stopped": with_error(found["pcs_joint"], found["pcs_joint_se"]),
            }
        )
    publish(PAGE, block, markdown(rows))


def newsvendor_problem() -> problems.Problem:
    """A hard case for a stop: several gaps are just over delta."""
    levels, shape = [60, 80, 100, 120, 140], 10

    def simulate(stock: int, forecast: int, rng: np.random.Generator) -> float:
        return 2 * min(stock, rng.gamma(shape, forecast / shape)) - stock

    def mean(stock: int, forecast: int) -> float:
        demand = stats.gamma(shape, scale=forecast / shape)
        return 2 * (demand.expect(ub=stock) + stock * demand.sf(stock)) - stock

    return problems.Problem(Space(levels, levels), simulate, mean, delta=2.0)


def newsvendor() -> None:
    problem = newsvendor_problem()
    frame = measure(problem, [2000], RUNS, target_pcs=0.95, common_random_numbers=True)
    used, right = cell(frame, 2000, "used", 0), cell(frame, 2000, "stopped_right")
    publish(
        PAGE, "newsvendor", f"It stops at {used} samples, and is then right in {right} of runs."
    )


def unrelated() -> None:
    """Paired runs get 15% more samples."""
    cases = {kind: Unrelated(kind) for kind in problems.Stress.KINDS}
    cases["smooth, as categories"] = Unrelated("smooth", categorical=True)
    rows = []
    for label, problem in cases.items():
        paired = measure(problem, [600, 690], RUNS, common_random_numbers=True)
        rows.append(
            {
                "Problem": label,
                "Unpaired, 600": cell(measure(problem, [600], RUNS), 600),
                **{f"Paired, {budget}": cell(paired, budget) for budget in paired.samples},
            }
        )
    publish(PAGE, "pairing-unrelated", markdown(rows))


PARTS = {
    "savings": savings,
    "stopping": partial(stopping, "pairing-stopping", problems.Restocking, True),
    "readme": partial(stopping, "pairing-readme", first_example, False),
    "newsvendor": newsvendor,
    "unrelated": unrelated,
}

if __name__ == "__main__":
    run_parts(__doc__, PARTS)
