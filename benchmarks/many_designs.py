"""Time and memory of a rule and its result on many candidates, each case in a fresh process."""

import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import torch

import botorch_crs as crs
from benchmarks.continuous_designs import BUDGET, Instance, fit, spread
from benchmarks.report import markdown, publish

CANDIDATES = 1000
DELTA = 0.3  # So that the joint PCS is far from 0, and must be drawn.


def seconds(action: Callable[[], object]) -> float:
    start = time.process_time()
    action()
    return time.process_time() - start


def measure(contexts: int) -> dict[str, str]:
    torch.manual_seed(0)
    instance = Instance(0, outcomes=1)
    X = spread(instance.designs(BUDGET))
    model = fit(X, instance.observed(X))
    space = crs.Space(instance.designs(CANDIDATES), torch.linspace(0, 1, contexts).double())
    rules = {}

    @torch.no_grad()
    def own_posteriors() -> None:
        for inputs in rules[crs.IKG].choices.view(CANDIDATES, contexts, -1).unbind(1):
            _ = model.posterior(inputs).distribution.covariance_matrix

    def select(kind: type[crs.Rule]) -> None:
        rules.clear()
        rules[kind] = kind(model, space, arm_dim=[0, 1], delta=DELTA, seed=0)
        rules[kind].select()

    kinds = crs.GPCOCBA, crs.DoubtReduction, crs.TTTSC, crs.IKG
    times = {kind.__name__: seconds(lambda kind=kind: select(kind)) for kind in kinds}
    times["`print(result)`"] = seconds(lambda: repr(rules[crs.IKG].result()))
    unit = min(seconds(own_posteriors) for _ in range(3))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return (
        {"Space": f"{CANDIDATES:,} x {contexts}", "Its posteriors, s": f"{unit:.2f}"}
        | {name: f"{own / unit:.1f}" for name, own in times.items()}
        | {"Peak, GB": f"{peak:.1f}"}
    )


def main() -> None:
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        publish("performance.md", "many-designs", markdown(pool.map(measure, (5, 20))))


if __name__ == "__main__":
    main()
